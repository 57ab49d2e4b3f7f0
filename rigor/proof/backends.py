"""Chooses the coefficient arithmetic."""

from __future__ import annotations

import logging
from functools import cache
from numbers import Integral

from rigor.errors import InputError
from rigor.kernels.rigorous.arb_backend import ArbBackend
from rigor.kernels.rigorous.backend import Backend, require_default_rounding

ARITHMETICS = ("binary64", "arb")
DEFAULT_ARB_PRECISION = 64

_log = logging.getLogger(__name__)


def backend_for(arithmetic: str = "binary64", precision: int | None = None) -> Backend:
    """The one shared back end of that kind. Refuses a thread whose rounding has been changed."""
    require_default_rounding()
    if arithmetic not in ARITHMETICS:
        raise InputError(f"arithmetic {arithmetic!r} is unknown; use binary64 or arb")
    if arithmetic == "binary64":
        if precision not in (None, 53):
            raise InputError(f"binary64 has 53 bits; a precision of {precision} needs arb")
        return _backend(None)
    if precision is not None and not isinstance(precision, int | Integral):
        raise InputError(f"precision: must be a whole number of bits, but is {precision!r}")
    if precision is not None and precision < 2:
        raise InputError(f"a precision of {precision} bits is too low; the least is 2")
    return _backend(precision or DEFAULT_ARB_PRECISION)


@cache
def _backend(arb_precision: int | None) -> Backend:
    if arb_precision is None:
        return Backend()
    backend = ArbBackend(arb_precision)
    if not backend.linked:
        _warn_of_slow_arb()
    return backend


@cache
def _warn_of_slow_arb() -> None:
    _log.warning(
        "Arb's C functions cannot be used in this build of python-flint, so Arb runs through "
        "Python objects: as rigorous, but about 15 times slower"
    )
