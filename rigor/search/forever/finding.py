"""Finds the sets that runs return to, and then proves that runs enter them."""

from __future__ import annotations

import logging
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from rigor.errors import Cause
from rigor.model.constants import approximate
from rigor.model.forever.lasting import is_lasting
from rigor.model.forever.records import Terms
from rigor.model.forever.unrolling import least_span
from rigor.model.problem import Problem
from rigor.proof.records import Lap
from rigor.runtime.stopping import Stopped, Stopper
from rigor.search.forever.approach import NO_SET, READS_TIME, ApproachPlan
from rigor.search.forever.attractors import Attractor, Guess, NoAttractorError
from rigor.search.forever.laps import LapProver, in_order
from rigor.search.forever.quantities import conserved_by
from rigor.search.forever.tuning import SETS
from rigor.search.goals import Options
from rigor.search.plan import GOAL_MET, VIOLATION_PROVED, Plan
from rigor.search.survey import corners_of
from rigor.search.tuning import TUNING
from rigor.simulation.floats import Floats
from rigor.simulation.long_runs import MODEST, LongRuns, Mask
from rigor.simulation.signals import SignalTable
from rigor.simulation.simulate import domain_box

# Drives a plan, and says whether it ended by itself.
Search = Callable[[Plan], bool]

_log = logging.getLogger(__name__)


def search_forever(
    problem: Problem, options: Options, search: Search, stopper: Stopper
) -> tuple[Plan, bool]:
    """The plan whose certificate is best, and whether the search ended by itself."""
    try:
        with stopper.interruptible():
            finder = _SetFinder(problem, options, search, stopper)
        span = finder.find()
    except Stopped:
        source = replace(problem.source, followed=least_span(problem) or 1.0)
        return ApproachPlan(source, options), False
    laps, runs = finder.laps, finder.runs
    obstacle, best = NO_SET if runs.loop else READS_TIME, None
    for _ in range(1 + SETS.doublings):
        plan = ApproachPlan(replace(problem.source, followed=span), options, laps, obstacle)
        finished, (undecided, unsettled) = search(plan), plan.shares()
        is_refuted = plan.is_refuted()
        is_open = unsettled > 0
        if is_refuted:
            is_open = not options.stop_at_refutation and undecided > options.undecided
            is_open &= unsettled > TUNING.noticeable * undecided
        if is_open and plan.stop_reason in (GOAL_MET, VIOLATION_PROVED):
            plan.stop_reason = Cause.UNSETTLED.value
        if best and not (is_refuted > best.is_refuted() or undecided < best.shares()[0]):
            return best, finished
        has_gained = not best or undecided < (1 - TUNING.noticeable) * best.shares()[0]
        best, longer = plan, runs.rounded(2 * span)
        if not (finished and is_open and has_gained and finder.may_settle and longer > span):
            break
        _log.info("some runs have not settled by t = %g; following them further", runs.time(span))
        span, options = longer, replace(options, stop_at_refutation=False)
    return plan, finished


class _Found(NamedTuple):
    attractor: Attractor
    guess: Guess
    # None if it holds only in simulation.
    lap: Lap | None


class _SetFinder:
    def __init__(self, problem: Problem, options: Options, search: Search, stopper: Stopper):
        self.problem, self.stopper = problem, stopper
        random, (low, high) = np.random.default_rng(0), domain_box(problem).T
        inner = random.random((SETS.starts * bool(len(low)), len(low)))
        self.starts = low + (high - low) * np.vstack([corners_of(len(low), random), inner])
        self.runs = runs = LongRuns(problem, self.starts)
        self.needs_sets = any(map(is_lasting, problem.requirements))
        self.prover = LapProver(replace(problem.source, followed=runs.rounded(0)), options, search)
        self.found: list[_Found] = []
        # By run, the span from which it has stayed in a set.
        self.entered = np.zeros(len(self.starts))
        # A map may leave out so many of the slowest runs.
        self._spare = int(SETS.slow_share * min(options.undecided, SETS.slow_share) * len(inner))
        self._failed_guesses = self._failed_proofs = 0

    @property
    def laps(self) -> tuple[Lap, ...]:
        return tuple(each.lap for each in self.found if each.lap)

    @property
    def may_settle(self) -> bool:
        """Whether following runs further could decide more."""
        return bool(self.laps) or not self.needs_sets

    def find(self) -> float:
        """The span for which runs are to be followed."""
        runs = self.runs
        while not (runs.is_over or self._has_enough_for_a_map()):
            with self.stopper.interruptible():
                runs.extend()
            if self.needs_sets and runs.loop and runs.span >= runs.switched:
                while self._add_set():
                    pass
            self._retire()
        spans = np.sort(np.maximum(self.entered, runs.judged))
        span = SETS.patience * spans[-1]
        if runs.failed.any():
            most = spans[-1 - max(self._spare - int(runs.going.sum()), 0)]
            span = SETS.boundary_patience * max(most, runs.judged[runs.failed].min())
        if (runs.going.any() or self.found) and not (self.laps or runs.failed.any()):
            with self.stopper.interruptible():
                span = max(span, MODEST * runs.unit, SETS.patience * self._latest_failure())
        return runs.rounded(span)

    def _has_enough_for_a_map(self) -> bool:
        return bool(self.runs.failed.any() and self.runs.going.sum() <= self._spare)

    def _inside(self, points: Floats) -> Mask:
        inside = np.zeros(points.shape[:-1], dtype=bool)
        for attractor, guess, _ in self.found:
            inside |= attractor.holds(guess, points)
        return inside

    def _retire(self) -> None:
        """Stop following the runs of which nothing more is to be seen."""
        runs = self.runs
        done = runs.going & ~runs.awaited.any(axis=1) & (runs.span >= runs.switched)
        if self.needs_sets:
            outside = ~self._inside(runs.points)
            done &= ~outside[-1]
            since = np.append(runs.spans[1:], 0)[:, None] * outside
            self.entered[done] = since.max(axis=0)[done]
        runs.going &= ~done

    def _add_set(self) -> bool:
        """Around a run that has calmed down, and is not on its way into a known set."""
        runs = self.runs
        may_try = self._failed_guesses < SETS.failed_guesses and len(self.found) < SETS.most_sets
        if not (may_try and self._failed_proofs < SETS.failed_proofs):
            return False
        with self.stopper.interruptible():
            is_late = runs.span >= MODEST * runs.unit
            calm = runs.recurring(SETS.calm) if is_late else runs.at_rest(SETS.calm)
            calm &= ~self._inside(runs.points[-1])
            if self.found and calm.any():
                later = runs.follow(runs.points[-1, calm], np.array([2 * runs.span])).points[0]
                calm[calm] = ~self._inside(later)
        if not calm.any():
            return False
        unproved = None
        for attractor in self._attractors(calm):
            found = self._best_around(attractor)
            if found and found.lap:
                self.found.append(found)
                return True
            unproved = unproved or found
            self._failed_proofs += bool(found)
            if self._failed_proofs >= SETS.failed_proofs:
                break
        # Its runs need not be followed further, even though the set is not proved.
        self.found += [unproved] if unproved else []
        self._failed_guesses += not unproved
        return False

    def _best_around(self, attractor: Attractor) -> _Found | None:
        tried: list[list[Guess]] = []
        with self.stopper.interruptible():
            for guess in islice(_each(in_order(attractor), tried), SETS.flights):
                if lap := self.prover.flown(guess):
                    return _Found(attractor, guess, lap)
        if not tried:
            return None
        # The best of the first shape, its larger neighbour, and the best of the other shapes.
        chosen = [guesses[0] for guesses in tried]
        chosen[1:1] = tried[0][1:][-1:]
        for guess in chosen[: SETS.searches]:
            if lap := self.prover.searched(guess):
                return _Found(attractor, guess, lap)
        return _Found(attractor, chosen[0], None)

    def _attractors(self, calm: Mask) -> Iterator[Attractor]:
        """Around one calm run: for all parameters, and then for those ever nearer to its own."""
        runs, pilot = self.runs, int(np.flatnonzero(calm)[-1])
        assert runs.loop
        choices = [(runs.going, np.zeros_like(calm))]
        if runs.loop.parameters:
            values = runs.points[0][:, runs.columns(runs.loop.parameters)]
            distances = (abs(values - values[pilot]) / np.ptp(values, axis=0)).max(axis=1)
            nearby = (calm & (distances <= 0.5**k) for k in range(TUNING.patience))
            choices += [(near, ~near) for near in nearby]
        for among, beyond in choices:
            with suppress(NoAttractorError, np.linalg.LinAlgError):
                with self.stopper.interruptible():
                    attractor = Attractor(runs, self._conserved, pilot, among, beyond)
                yield attractor

    @cached_property
    def _conserved(self) -> list[Terms]:
        assert self.runs.loop
        return conserved_by(self.runs.loop)

    def _latest_failure(self) -> float:
        """A steady push may take long to do its harm."""
        ends = [(approximate(w.low), approximate(w.high)) for w in self.problem.disturbances]
        if not ends:
            return 0.0
        (low, high), random = np.array(ends).T, np.random.default_rng(0)
        for corner in corners_of(len(ends), random, TUNING.patience):
            signals = SignalTable(np.zeros(1), (low + corner * (high - low))[None])
            runs = LongRuns(self.problem, self.starts[: TUNING.patience], signals)
            runs.extend()
            while not (runs.is_over or runs.have_settled()):
                runs.extend()
            if runs.failed.any():
                return float(runs.judged.max())
        return 0.0


def _each(groups: Iterator[list[Guess]], seen: list[list[Guess]]) -> Iterator[Guess]:
    for group in groups:
        seen.append(group)
        yield from group
