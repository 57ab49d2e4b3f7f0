"""The way of advancing by charts. docs/charts.md derives the rule.

A *point* is a run's states and then its time. For each start xi of the leaf, every run passes
through the point X(xi) + z, for some z in a zonotope. A chart is a box that holds all those points.
Its cells' flows are merged into one polynomial map, and that is composed with X.
"""

from __future__ import annotations

from collections.abc import Mapping
from copy import copy
from math import inf
from typing import NamedTuple

import numpy as np

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.model import Model, from_floats, join
from rigor.kernels.rigorous.space import Space, space
from rigor.kernels.rigorous.step import thinned
from rigor.kernels.rigorous.zonotope import Zonotope, from_rows
from rigor.model.problem import Signal
from rigor.proof import cover, leaf
from rigor.proof.charts.cells import CellProof, cells_of, chart_system
from rigor.proof.charts.merging import in_powers, merged
from rigor.proof.charts.monitors import charted
from rigor.proof.charts.polynomials import (
    LinearMap,
    affine,
    chebyshev,
    composition,
    derivatives,
    there_and_back,
)
from rigor.proof.charts.records import Chart, Monomials
from rigor.proof.evidence import Branch, Evidence
from rigor.proof.given import Box, Given, Time
from rigor.proof.leaf import LeafProof, half_of
from rigor.proof.records import Shape, Step
from rigor.proof.slabs import Enclosure, Floats, Moment, Slab, Track, halved
from rigor.proof.state_sets import StateSet, gathered
from rigor.proof.system import System


def aided(chart: Chart) -> Chart:
    stages = (stage._replace(steps=tuple(map(leaf.aided, stage.steps))) for stage in chart.stages)
    return chart._replace(stages=tuple(stages))


class ChartEntry(NamedTuple):
    """Each run's coordinates in a chart are these polynomials, plus a point of `errors` in those
    that are not the leaf's own. The `start` is the chart's flow before its first step."""

    coordinates: Model
    errors: Zonotope
    start: LeafProof


class ChartProof:
    """A `replay.Proof`. The first chart's `composed` monomials serve for the start, to half
    their order."""

    def __init__(
        self, system: System, box: Box, first: Chart, signals: Mapping[str, Signal] | None = None
    ) -> None:
        self.system, self.read, self.taken = system, chart_system(system).read, 0
        order = (first.composed.order + 1) // 2
        weights = (*(min(weight, order) for weight in first.composed.weights), order)
        step = Step(None, (), Shape(weights, order, weights, 0), 1)
        start = LeafProof(system, box, step, signals)
        if len(start.front.strands) > 1:
            raise EnclosureError("charts cannot carry a start that forks")
        states, errors, _ = start.front.strands[0].sets[0]
        time = from_floats(system.backend, states.space, np.zeros((states.space.size, 1)))
        self.points = StateSet(join([states, time]), self._with_time(errors))
        self.given, self.moment = start.flow.given, Moment(0, True)
        self.monitors = tuple(map(charted, start.watches[0].monitors))
        # Those of the last chart's cells.
        self._slabs: list[Slab] = []
        # How far the cells of a closing chart got. The points are then those from before it.
        self._closed_at: float | None = None

    def take(self, chart: Chart) -> None:
        entry, slabs = self.enter(chart), list[Slab]()
        self.leave(chart, entry, cells_of(entry.start, chart.stages, slabs))
        self._slabs = slabs

    def enter(self, chart: Chart) -> ChartEntry:
        """Prove that the chart's box holds every run's point, or raise EnclosureError."""
        backend, axes, size = self.system.backend, self.given.axes, self.points.errors.size
        if self._closed_at is not None:
            raise EnclosureError("a chart follows a closing one")
        count, rows = len(self.read), (chart.centre, *chart.frame, *chart.error_frame)
        lengths = {len(chart.frame)}
        if chart.merged or chart.error_frame:
            lengths |= {
                len(chart.merged[0] if chart.merged else ()),
                len(chart.error_frame) + count,
            }
        if {*map(len, rows)} != {size} or lengths != {count + size}:
            raise EnclosureError("a chart does not fit the states")
        if len(chart.composed.weights) != axes:
            raise EnclosureError("a chart does not fit the domain's axes")
        frame, target = np.array(chart.frame), _space_of(chart.composed)
        _, inverse = there_and_back(backend, chart.frame[count:])
        chosen = np.eye(axes)[:, self.read]
        centre = affine(backend, chart.centre, chosen @ frame[:count])
        own = inverse.of_model(self.points.states - centre.into(self.points.states.space))
        own, errors, _ = gathered(own.into(target), inverse.of_errors(self.points.errors), None)
        if not (chebyshev(own).widened(errors.box()).magnitudes() <= 1).all():
            raise EnclosureError("the states are not proved to lie in a chart's box")
        coordinates = join([affine(backend, [0.0] * count, chosen).into(target), own])
        return ChartEntry(
            coordinates, errors, CellProof(self.given, self.moment, chart.centre, frame)
        )

    def leave(self, chart: Chart, entry: ChartEntry, cells: Mapping[str, LeafProof]) -> None:
        """Go on to where the flows from the cells, which tile the chart, have ended."""
        end = None
        if chart.merged is None:
            self._closed_at = min(cell.reach() for cell in cells.values())
        else:
            self._compose(chart, _space_of(chart.merged), entry, cells)
            end = self.end()
        times = entry.start.front.time.earliest, max(c.front.time.latest for c in cells.values())
        watches = [watch for cell in cells.values() for watch in cell.watches]
        self.taken += 1
        self.monitors = tuple(
            monitor.after([watch.monitors[index] for watch in watches], times, end)
            for index, monitor in enumerate(self.monitors)
        )

    def _compose(
        self, chart: Chart, monomials: Space, entry: ChartEntry, cells: Mapping[str, LeafProof]
    ) -> None:
        ends = {(cell.front.mark, cell.front.on_mark) for cell in cells.values()}
        if len(ends) != 1:
            raise EnclosureError("a chart's cells end on different sides of a landmark")
        backend = self.system.backend
        back, into_frame = there_and_back(backend, chart.error_frame)
        terms, distance = self._merged(cells, monomials, into_frame)
        # The box is convex, so G(p + e) - G(p) is e times a mean of G's derivative over it.
        axes = range(len(self.read), len(chart.frame))
        slopes = chebyshev(derivatives(from_floats(backend, monomials, terms), axes))
        errors = entry.errors.image(slopes).widened(distance)
        images = composition(monomials, terms, entry.coordinates)
        images, errors, _ = gathered(images, errors, None)
        self.points = gathered(back.of_model(images), thinned(back.of_errors(errors), True), None)
        self.moment = Moment(*ends.pop())

    def _merged(
        self, cells: Mapping[str, LeafProof], monomials: Space, frame: LinearMap
    ) -> tuple[Floats, Floats]:
        """The terms of a map G, and a bound on its distance from each run's end, in the frame."""
        ends: list[tuple[str, Model]] = []
        for path, cell in cells.items():
            time = frame.of_model(cell.front.time.model, len(self.system.states)).into(monomials)
            for strand in cell.front.strands:
                states, errors, _ = strand.sets[0]
                end = chebyshev(frame.of_model(states)).into(monomials) + time
                ends.append((path, end.widened(frame.of_errors(self._with_time(errors)).box())))
        terms, distances = in_powers(merged(dict(ends))), []
        for path, end in ends:
            part = from_floats(self.system.backend, monomials, terms)
            for letter in path:
                part = halved(part, *cover.turn(letter))
            distances.append((end - chebyshev(part)).magnitudes())
        return terms, np.max(distances, axis=0)

    def _with_time(self, errors: Zonotope) -> Zonotope:
        return from_rows(self.system.backend, np.pad(errors.rows(), (0, 1)))

    def end(self) -> Slab:
        """The states where the last chart ended."""
        points, errors, _ = self.points
        size = errors.size - 1
        errors = from_rows(self.system.backend, np.ascontiguousarray(errors.rows()[:-1, :-1]))
        states = Enclosure(points.take(range(size)), errors.box())
        given = self.given.at(self.time(), points.space)
        return Slab((states,), given, self.moment, (errors, np.zeros(size)))

    def time(self) -> Time:
        """Each run's time there."""
        if self.moment.instant:
            return self.given.landmark(self.moment.mark)
        points, errors, _ = self.points
        return _time(points.take([errors.size - 1]).widened(errors.box()[-1:]))

    def half(self, letter: str) -> ChartProof:
        child, (axis, upper) = copy(self), cover.turn(letter)
        child.given = Given(self.system, half_of(self.given.box, letter), self.given.signals)
        child.points, child._slabs = self.points.half(axis, upper), []
        child.monitors = tuple(monitor.half(axis, upper) for monitor in self.monitors)
        return child

    def evidence(self) -> Evidence:
        return Evidence((Branch((), self.monitors),), len(self.monitors))

    def tracks(self) -> list[Track]:
        """A box for each step of each cell. Together they hold every run from the leaf."""
        backend, linear, slabs = self.system.backend, self.given.linear, []

        def flat(model: Model) -> Model:
            terms = np.eye(linear.size, 1) * model.floats()
            return from_floats(backend, linear, terms).widened(model.errors())

        for ((states, box),), time, moment, _ in self._slabs:
            given = self.given.at(_time(flat(time)), linear)
            slabs.append(Slab((Enclosure(flat(states), box),), given, moment))
        return [Track(0, (), tuple(slabs))]

    def reach(self) -> float:
        if self._closed_at is not None:
            return self._closed_at
        return inf if self.moment.mark == self.system.schedule.last else self.time().earliest


def _space_of(monomials: Monomials) -> Space:
    return space((*monomials.weights, 0), monomials.order)


def _time(model: Model) -> Time:
    """No step starts from it, so it needs no clock."""
    return Time(model, np.zeros(0), *model.ranges()[0])
