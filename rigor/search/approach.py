"""Lines a leaf's starts up for a kink in the field, so that they all pass it in a few short steps.

A kink costs the square of the range over which its argument straddles zero. If each start's clock
leads or lags by as much as it does on the way there, only terms of second order are left of that.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rigor.kernels.rigorous.space import Space, cached_with_spaces
from rigor.kernels.rigorous.tape import Tape
from rigor.proof.slabs import Floats
from rigor.search.probes import kinks_of
from rigor.search.shapes import TINY

# With more kinks than this, no one clock suits them.
FEW_KINKS = 8


class Approach(NamedTuple):
    """From the end of the last step, and in its lengths."""

    # Until the first start may reach the kink, once they are lined up.
    clearance: float
    # By axis, the change of the clocks that lines them up.
    shift: Floats


def next_kink(tape: Tape) -> Approach | None:
    """The one that the leaf is passing, or else will reach first."""
    arguments = [kink.arg for kink in kinks_of(tape)]
    if not 0 < sum(argument.width for argument in arguments) <= FEW_KINKS:
        return None
    terms = np.hstack([argument.value.floats() for argument in arguments])
    at_end, is_curved = _at_the_end(arguments[0].value.space)
    value, rate, *slopes = at_end @ terms
    rate = np.copysign(2 * abs(rate) + TINY, rate)
    deviations = np.hstack([argument.gaps()[1] for argument in arguments])
    blur = (is_curved @ abs(terms) + deviations) / abs(rate)
    arrival, shifts = -value / rate, -np.reshape(slopes, (len(slopes), len(rate))) / rate
    ahead = (arrival > -blur - abs(shifts).sum(axis=0)) & (abs(arrival) < 1e6)
    if not ahead.any():
        return None
    first = int(np.where(ahead, abs(arrival), np.inf).argmin())
    return Approach(float(arrival[first] - blur[first]), shifts[:, first])


@cached_with_spaces
def _at_the_end(space: Space) -> tuple[Floats, Floats]:
    """Rows that give a polynomial's value, rate and slopes at the step's end, for the centre; and
    which monomials they leave out."""
    starts, time = space.exponents[:, :-1], space.exponents[:, -1]
    degree = starts.sum(axis=1)
    rows = np.vstack([degree == 0, (degree == 0) * time, (starts * (degree == 1)[:, None]).T])
    return rows.astype(float), (degree > 1).astype(float)
