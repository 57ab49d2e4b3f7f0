"""Simulation as a user asks for it: named starts in, named columns out."""

from __future__ import annotations

import logging
from numbers import Integral

import numpy as np

from rigor.errors import InputError
from rigor.model.constants import approximate
from rigor.model.messages import quoted
from rigor.model.problem import Problem
from rigor.simulation.arguments import read_signals, read_starts
from rigor.simulation.diagnosis import diagnose
from rigor.simulation.floats import Floats
from rigor.simulation.long_runs import followed_until_settled
from rigor.simulation.result import Simulation
from rigor.simulation.signals import RandomSignals, schedule_of
from rigor.simulation.simulate import domain_box, sample_starts, simulate
from rigor.simulation.watch import TIE

MAX_SAMPLES = 10_000_000
# Without a horizon, so many of the starts decide how long all are followed.
_PILOTS = 256

_log = logging.getLogger(__name__)


def simulate_starts(
    problem: Problem, at: object, samples: int | None, seed: int, signals: object = None
) -> Simulation:
    if signals is None:
        signals = {} if samples is None else "random"
    if samples is not None or problem.noise or (isinstance(signals, str) and signals == "random"):
        _require_whole("seed", seed)
        if seed < 0:
            raise InputError(f"seed: must not be negative, but is {seed}")
    if samples is None:
        starts = read_starts(problem, at)
    elif at is not None:
        raise InputError("give either a start or a number of samples, not both")
    else:
        starts = _drawn(problem, samples, seed)
    chosen = read_signals(problem, signals, seed)
    if problem.forever:
        given = None if isinstance(chosen, RandomSignals) else schedule_of(problem, chosen)
        problem = followed_until_settled(problem, starts[:_PILOTS], given)
        _log.info(
            "the horizon is forever; runs are followed to t = %g", approximate(problem.horizon)
        )
    outcome = simulate(problem, starts, signals=chosen)
    names = [requirement.name for requirement in problem.requirements]
    result = Simulation(
        _columns([axis.name for axis in problem.domain], starts),
        _columns(names, outcome.values),
        _columns(names, outcome.event_times),
        np.asarray(outcome.holds.all(axis=1)),
        np.asarray(outcome.violated.any(axis=1)),
        _columns(names, np.where(abs(outcome.excesses) <= TIE, 0, -outcome.excesses)),
        problem,
        chosen,
    )
    if (unsettled := np.flatnonzero(~result.holds & ~result.violated)).size:
        first = int(unsettled[0])
        reason = diagnose(problem, starts[first], result.signals(first))
        which = f"{unsettled.size:,} of {len(starts):,} starts broke down; in the first, "
        _log.warning("%s%s", which * (len(starts) > 1), reason or "the flow stopped")
    return result


def _drawn(problem: Problem, count: int, seed: int) -> Floats:
    """Starts that follow the distribution, whose tails go on outside the domain."""
    _require_whole("samples", count)
    if not 1 <= count <= MAX_SAMPLES:
        raise InputError(f"samples: must be from 1 to {MAX_SAMPLES:,}, but is {count}")
    starts, names = sample_starts(problem, count, seed), [axis.name for axis in problem.domain]
    for name, normal in (problem.distribution or {}).items():
        random = np.random.default_rng([seed, 2, names.index(name)])
        mean, sigma = approximate(normal.mean), approximate(normal.sigma)
        starts[:, names.index(name)] = random.normal(mean, sigma, count)
    low, high = domain_box(problem).T
    if outside := int(((starts < low) | (starts > high)).any(axis=1).sum()):
        _log.warning("%s of the %s samples lie outside the domain", f"{outside:,}", f"{count:,}")
    return starts


def _require_whole(name: str, value: object) -> None:
    if not isinstance(value, Integral):
        raise InputError(f"{name}: must be a whole number, but is {quoted(value)}")


def _columns(names: list[str], table: Floats) -> dict[str, Floats]:
    return dict(zip(names, table.T, strict=True))
