"""Simulation as a user asks for it: named starts in, named columns out."""

from __future__ import annotations

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from math import isfinite
from types import MappingProxyType

import numpy as np
from numpy.typing import NDArray

from rigor.errors import InputError
from rigor.model.messages import quoted, suggestion
from rigor.model.problem import Problem
from rigor.simulation.floats import Floats
from rigor.simulation.simulate import domain_box, sample_starts, simulate

MAX_SAMPLES = 10_000_000

_log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Simulation:
    """Each array has one entry for each start. None of it is a bound."""

    # By axis.
    starts: Mapping[str, Floats]
    # By requirement: its bounded value and the time of its event, or NaN where there is none.
    values: Mapping[str, Floats]
    event_times: Mapping[str, Floats]
    # Whether every requirement was met, and whether some one was violated. A start whose flow
    # broke down may be neither.
    holds: NDArray[np.bool_]
    violated: NDArray[np.bool_]


def simulate_starts(
    problem: Problem, at: Mapping[str, float] | None, samples: int | None, seed: int
) -> Simulation:
    if samples is None:
        starts = start_row(problem, at)[None]
    elif at is not None:
        raise InputError("give either a start or a number of samples, not both")
    elif not 1 <= samples <= MAX_SAMPLES:
        raise InputError(f"samples: must be from 1 to {MAX_SAMPLES:,}, but is {samples}")
    elif seed < 0:
        raise InputError(f"seed: must not be negative, but is {seed}")
    else:
        starts = sample_starts(problem, samples, seed)
    outcome = simulate(problem, starts)
    names = [requirement.name for requirement in problem.requirements]
    return Simulation(
        _columns([axis.name for axis in problem.domain], starts),
        _columns(names, outcome.values),
        _columns(names, outcome.event_times),
        np.asarray(outcome.holds.all(axis=1)),
        np.asarray(outcome.violated.any(axis=1)),
    )


def start_row(problem: Problem, at: Mapping[str, float] | None) -> Floats:
    """The start's values in the order of the axes. With None, the centre of the domain."""
    box, names = domain_box(problem), [axis.name for axis in problem.domain]
    if at is None:
        return box[:, 0] / 2 + box[:, 1] / 2
    for name in at:
        if name not in names:
            raise InputError(f"at: {quoted(name)} is not a range's name{suggestion(name, names)}")
    for name, (low, high) in zip(names, box, strict=True):
        if name not in at or not isfinite(at[name]):
            raise InputError(f"at: {name} needs a finite value")
        if not low <= at[name] <= high:
            _log.warning("%s = %s lies outside its range [%s, %s]", name, at[name], low, high)
    return np.array([at[name] for name in names], dtype=np.float64)


def _columns(names: list[str], table: Floats) -> Mapping[str, Floats]:
    return MappingProxyType(dict(zip(names, table.T, strict=True)))
