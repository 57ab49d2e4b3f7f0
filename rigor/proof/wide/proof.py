"""One leaf's proof by the wide flow: flights, and between them the rule "contain"."""

from __future__ import annotations

from collections.abc import Mapping
from functools import lru_cache
from math import inf, ulp
from typing import NamedTuple, Self

import numpy as np

from rigor.errors import Cause, EnclosureError, Failure
from rigor.kernels.rigorous.flight import Flight
from rigor.kernels.rigorous.model import Model, from_floats
from rigor.kernels.rigorous.space import space
from rigor.kernels.rigorous.strand import WideStrand
from rigor.kernels.rigorous.track import Observations
from rigor.model import kinds
from rigor.model.constants import approximate
from rigor.model.graph import Node
from rigor.model.problem import Signal
from rigor.proof.evidence import Branch, Evidence
from rigor.proof.given import Box
from rigor.proof.slabs import Track
from rigor.proof.system import System
from rigor.proof.wide.loop import WideSystem, wide_system
from rigor.proof.wide.monitor import Floats, Record, WideMonitor, joined
from rigor.proof.wide.noise import Draws, sum_up
from rigor.proof.wide.records import Leg, TargetSet


class Ending(NamedTuple):
    """A strand that goes no further: its box of starts, and its record of each requirement."""

    box: Floats
    records: tuple[Record, ...]


class WideProof:
    """It holds under every signal, and so under any given ones."""

    def __init__(
        self, system: System, box: Box, _first: Leg, _signals: Mapping[str, Signal] | None = None
    ) -> None:
        self.wide, self.box, self.taken = wide_system(system), box, 0
        # The landmark and the set from which the next flight goes on, and the record of its runs.
        self.mark = 0
        self.start: TargetSet | None = None
        self.past: tuple[Record, ...] | None = None
        self.endings: tuple[Ending, ...] = ()
        self.ended, self.followed = False, inf
        # Bounds the probability of the draws that its flights have left out.
        self.risk = 0.0

    def take(self, step: Leg) -> None:
        if self.start is not None and len(self.start.centre[0]) == 1:
            flight = _shared(self.wide, self.mark, self.start, step._replace(into=None))
        else:
            flight = flown(self.launched(step), step)
        self.absorb(flight, step.into)

    def launched(self, leg: Leg) -> Flight:
        """The next flight, at its start."""
        if self.start is not None:
            return from_set(self.wide, self.mark, self.start, leg)
        flight = _flight(self.wide, 0, leg)
        strand = _strand(self.wide, flight)
        for index, (axis, ends) in enumerate(zip(self.wide.problem.domain, self.box, strict=True)):
            terms = np.zeros(2 + index)
            terms[0], terms[-1] = map(approximate, ends)
            error = 2 * (ulp(terms[0]) + ulp(terms[-1]))
            strand.put(self.wide.names.index(axis.name), terms, error)
        flight.launch(strand, True)
        return flight

    def absorb(self, flight: Flight, into: TargetSet | None) -> None:
        """Take in a flight from `launched`. Its strands go on only if a set holds them."""
        if self.ended:
            raise EnclosureError("the flight has ended")
        if self.wide.noise and flight.draws:
            self.risk = sum_up(self.risk, flight.draws.risk)
            if not self.risk <= self.wide.noise.allowed:
                raise EnclosureError(f"noise rule: the risks add up to {self.risk:.3g}")
        going = flight.strands if into else []
        if into and going and not holds(self.wide, into, flight):
            raise EnclosureError("contain rule: the runs are not proved to lie in the set")
        ended = [*flight.done, *flight.lost, *([] if into else flight.strands)]
        self.endings += tuple(Ending(each.box, self._records(flight, each)) for each in ended)
        if going:
            columns = zip(*(self._records(flight, strand) for strand in going), strict=True)
            self.past = tuple(
                joined(list(records), requirement.when == "crossing")
                for requirement, records in zip(
                    self.wide.problem.requirements, columns, strict=True
                )
            )
        self.mark, self.start, self.ended = flight.mark, into, not going
        self.taken += 1
        if flight.loss:
            self.followed = min(self.followed, flight.loss[0])
        if flight.strands and not into:
            self.followed = min(self.followed, self._time())
        for begin, end in (strand.ranges()[0].tolist() for strand in flight.done):
            if end < approximate(self.wide.problem.horizon):
                self.followed = min(self.followed, begin)

    def _time(self) -> float:
        return approximate(self.wide.schedule.landmarks[self.mark])

    def _records(self, flight: Flight, strand: WideStrand) -> tuple[Record, ...]:
        records = []
        for index, track in enumerate(strand.tracks):
            obstacle = None
            if track.culprit >= 0:
                obstacle = failure_at(self.wide.node_at(self.wide.scores[index], track.culprit))
            elif flight.loss and not (track.crossed or track.covered) and strand in flight.lost:
                obstacle = loss_of(self.wide, flight)
            flags = track.crossed, track.covered, track.starts_low
            record = Record(track.table(len(self.box)), *flags, obstacle)
            records.append(self.past[index].then(record) if self.past else record)
        return tuple(records)

    def half(self, letter: str) -> Self:
        raise EnclosureError("the wide flow is not split in flight")

    def evidence(self) -> Evidence:
        requirements, axes, branches = self.wide.problem.requirements, len(self.box), []
        endings = list(self.endings)
        if not self.ended:
            if self.past is None:
                return Evidence((), len(requirements))
            endings.append(Ending(np.tile([-1.0, 1.0], (axes, 1)), self.past))
        for box, records in endings:
            monitors = (
                WideMonitor(*each, axes) for each in zip(requirements, records, strict=True)
            )
            branches.append(Branch(self._guards(box), tuple(monitors)))
        return Evidence(tuple(branches), len(requirements))

    def _guards(self, box: Floats) -> tuple[Model, ...]:
        """For each end of the box inside the leaf's, a line that is at most 0 on the box."""
        axes, guards = len(box), []
        for axis, side in zip(*np.nonzero(abs(box) < 1), strict=True):
            linear = space((1,) * axes + (0,), 1)
            rows, sign = np.zeros((linear.size, 1)), 1.0 if side else -1.0
            rows[linear.locate(np.eye(axes, axes + 1, dtype=np.int64))[axis]] = sign
            rows[0] = -sign * box[axis, side]
            guards.append(from_floats(self.wide.backend, linear, rows))
        return tuple(guards)

    def tracks(self) -> list[Track]:
        return []

    def reach(self) -> float:
        """A strand that has shown all that is asked is not followed further."""
        return self.followed if self.ended else min(self.followed, self._time())


def from_set(wide: WideSystem, mark: int, start: TargetSet, leg: Leg) -> Flight:
    """A flight from every state of the set. Its box and its basis become symbols."""
    flight = _flight(wide, mark, leg)
    strand, centre = _strand(wide, flight), _padded(wide, mark, start)
    generators = np.hstack([np.array(start.basis), np.diag(start.box)])
    terms = np.hstack([centre, generators[:, generators.any(axis=0)]])
    for state, row in enumerate(terms, 1):
        strand.put(state, np.ascontiguousarray(row), 0.0)
    flight.launch(strand, False)
    return flight


def holds(wide: WideSystem, into: TargetSet, flight: Flight) -> bool:
    """Whether the set holds each state of the flight's strands, for the same start."""
    if has_spent_event(flight):
        return False
    y, z = residuals(wide, into, flight)
    return bool((abs(y) <= 1).all() and (abs(z) <= np.array(into.box)[:, None]).all())


def has_spent_event(flight: Flight) -> bool:
    """A set does not say which events have fired, so it holds no strand on which one is spent."""
    return any(None in strand.sides for strand in flight.strands)


def residuals(wide: WideSystem, into: TargetSet, flight: Flight) -> tuple[Floats, Floats]:
    """The ranges of the set's y and z over each strand, as [strand][entry][low, high]."""
    centre, rows = flight.strand(), len(into.box)
    for state, row in enumerate(_padded(wide, flight.mark, into), 1):
        centre.put(state, row, 0.0)
    if not np.isfinite(centre.ranges()[1 : rows + 1]).all():
        raise EnclosureError("contain rule: the set is too large")
    basis = np.zeros((wide.loop.size, len(into.basis[0])))
    basis[1 : rows + 1] = into.basis
    # Any matrix would be sound. This one is a left inverse, whatever the units of the states.
    scales = abs(basis).max(axis=1, initial=1e-200)
    with np.errstate(all="ignore"):
        inverse = np.linalg.pinv(basis / scales[:, None], rcond=1e-13) / scales
        inverse = np.ascontiguousarray(inverse * basis.any(axis=1))
    y, z = zip(*(each.residuals(centre, basis, inverse) for each in flight.strands), strict=True)
    return np.array(y), np.array(z)[:, 1 : rows + 1]


def loss_of(wide: WideSystem, flight: Flight) -> Failure:
    """Why its first strand was lost."""
    assert flight.loss is not None
    time, formula, value = flight.loss
    return (flight.obstacle or failure_at(wide.node_at(formula, value)))._replace(time=time)


def failure_at(node: Node | None, time: float | None = None) -> Failure:
    """Why a value may be undefined. The graph's own nodes do not travel with a failure."""
    if node is None or node.kind.is_total:
        return Failure.of(Cause.ERROR_TOO_LARGE)._replace(time=time)
    if cause := {kinds.RECIPROCAL: Cause.DIVISOR, kinds.POWER: Cause.ROOT_DOMAIN}.get(node.kind):
        return Failure.of(cause)._replace(time=time)
    if node.kind.table:
        return Failure(Cause.DOMAIN, "the argument of a table may leave its points", time)
    return Failure(Cause.DOMAIN, f"the argument of {node.kind.name} may leave its domain", time)


def _flight(wide: WideSystem, mark: int, leg: Leg) -> Flight:
    if not mark < (inf if leg.until is None else leg.until) or mark > wide.loop.last:
        raise EnclosureError("a leg must end after it begins")
    flight = Flight(
        wide.loop,
        mark,
        leg.degree,
        leg.symbols,
        leg.length or inf,
        leg.strands,
        leg.kinks,
        leg.halvings,
    )
    flight.draws = Draws(wide.noise, leg.pooled) if wide.noise else None
    return flight


def _strand(wide: WideSystem, flight: Flight) -> WideStrand:
    strand = flight.strand()
    strand.tracks = [Observations(last < flight.mark) for last in wide.window_ends]
    return strand


def _padded(wide: WideSystem, mark: int, target: TargetSet) -> Floats:
    """Its centre, in the columns of the flight whose strand was made last. It has none for noise,
    as those mean something else in each strand and each flight."""
    centre, fixed = np.array(target.centre), wide.polynomial
    if not (len(centre) == wide.rows_at(mark) >= len(target.basis[0]) and centre.shape[1] <= fixed):
        raise EnclosureError("contain rule: the set does not fit the states or the degree")
    return np.pad(centre, ((0, 0), (0, wide.algebra.fixed - centre.shape[1])))


def flown(flight: Flight, leg: Leg) -> Flight:
    flight.advance(flight.last + 1 if leg.until is None else leg.until)
    return flight


@lru_cache(maxsize=16)
def _shared(wide: WideSystem, mark: int, start: TargetSet, leg: Leg) -> Flight:
    """A set that is the same for every start is flown once, for all the leaves that enter it."""
    return flown(from_set(wide, mark, start, leg), leg)
