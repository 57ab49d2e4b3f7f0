"""Reads the starts and signals that a user gives."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from rigor.errors import InputError
from rigor.model.constants import approximate
from rigor.model.messages import place, quoted, suggestion
from rigor.model.problem import Disturbance, Normal, Problem, Signal, Uniform
from rigor.simulation.floats import Floats
from rigor.simulation.signals import RandomSignals
from rigor.simulation.simulate import domain_box

_log = logging.getLogger(__name__)


def read_starts(problem: Problem, at: Any) -> Floats:
    """Rows in the order of the axes. With None, the centre of the domain."""
    box, names = domain_box(problem), [axis.name for axis in problem.domain]
    if at is None:
        return (box[:, 0] / 2 + box[:, 1] / 2)[None]
    with place("at"):
        # A pandas table is no Mapping, but its columns have names too.
        starts = _named(at, names) if hasattr(at, "keys") else _in_order(at, names)
        if not len(starts):
            raise InputError("there are no starts")
        for name, column in zip(names, starts.T, strict=True):
            if not np.isfinite(column).all():
                raise InputError(f"{name} needs a finite value")
    for name, column, (low, high) in zip(names, starts.T, box, strict=True):
        _warn_outside(name, column, low, high)
    return starts


def _named(at: Any, names: list[str]) -> Floats:
    given = list(at.keys())
    for name in given:
        if name not in names:
            raise InputError(f"{quoted(name)} is not a range's name{suggestion(str(name), names)}")
    columns = []
    for name in names:
        if name not in given:
            raise InputError(f"{name} needs a finite value")
        with place(name):
            columns.append(_numbers(at[name]))
    shapes = {column.shape for column in columns} - {()}
    if len(shapes) > 1 or any(len(shape) > 1 for shape in shapes):
        raise InputError("each name needs one number, or a list of the same length as the others")
    return np.column_stack(np.broadcast_arrays(*columns)) if columns else np.zeros((1, 0))


def _in_order(at: Any, names: list[str]) -> Floats:
    starts = _numbers(at)
    if starts.ndim == 1:
        starts = starts[:, None] if len(names) == 1 else starts[None]
    if starts.ndim != 2 or starts.shape[1] != len(names):
        raise InputError(
            f"each start needs one value for each of ({', '.join(names)}), "
            f"but the shape is {np.shape(at)}"
        )
    return starts


def _numbers(value: Any) -> Floats:
    """Numbers, or decimals as text, in a new array."""
    with suppress(TypeError, ValueError, OverflowError):
        if not np.iscomplexobj(value):
            return np.asarray(value).astype(np.float64)
    raise InputError(f"expected numbers, found {quoted(value)}")


def read_signals(problem: Problem, signals: object, seed: int) -> dict[str, Signal] | RandomSignals:
    if isinstance(signals, str) and signals in ("random", "middle"):
        return RandomSignals(seed) if signals == "random" else {}
    with place("signals"):
        if not isinstance(signals, Mapping):
            raise InputError(
                f"expected 'random', 'middle' or signals by name, found {quoted(signals)}"
            )
        known, read = {**{each.name: each for each in problem.disturbances}, **problem.noise}, {}
        for name, signal in signals.items():
            if name not in known:
                raise InputError(f"{quoted(name)} is no disturbance{suggestion(str(name), known)}")
            with place(name):
                read[name] = _signal(name, signal, known[name])
    return RandomSignals(seed, read) if problem.noise else read


def _signal(name: str, signal: object, law: Disturbance | Normal | Uniform) -> Signal:
    if isinstance(signal, Signal):
        signal = {"times": signal.times, "values": signal.values}
    if not isinstance(signal, Mapping) or signal.keys() != {"times", "values"}:
        raise InputError(f"expected 'times' and 'values', found {quoted(signal)}")
    times, values = _numbers(signal["times"]), _numbers(signal["values"])
    if times.ndim != 1 or times.shape != values.shape:
        raise InputError("the times and the values must be lists of one length")
    if not (len(times) and times[0] == 0 and (np.diff(times) > 0).all() and times[-1] < math.inf):
        raise InputError("the times must begin with 0, and increase")
    if not np.isfinite(values).all():
        raise InputError("the values must be finite")
    if not isinstance(law, Normal):
        _warn_outside(name, values, approximate(law.low), approximate(law.high))
    return Signal(tuple(times.tolist()), tuple(map(repr, values.tolist())))


def _warn_outside(name: str, values: Floats, low: float, high: float) -> None:
    if (outside := values[(values < low) | (values > high)]).size:
        more = f", as do {outside.size - 1:,} more" if outside.size > 1 else ""
        _log.warning("%s = %s lies outside its range [%s, %s]%s", name, outside[0], low, high, more)
