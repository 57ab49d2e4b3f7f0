"""The way of advancing by charts. docs/charts.md derives the rule.

A *point* is a run's states and then its time. For each start xi of the leaf, every run passes
through the point X(xi) + z, for some z in a zonotope. A chart is a box that holds all those points.
Its cells' flows are merged into one polynomial map, and that is composed with X.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from copy import copy
from itertools import chain
from math import inf
from typing import NamedTuple

import numpy as np

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.model import Model, from_floats, join
from rigor.kernels.rigorous.moves import gathered
from rigor.kernels.rigorous.shapes import Shape, Step
from rigor.kernels.rigorous.space import Space, space
from rigor.kernels.rigorous.states import Enclosure, Moment, Slab, StateSet, Time, halved
from rigor.kernels.rigorous.step import thinned
from rigor.kernels.rigorous.zonotope import Zonotope, from_rows
from rigor.model.problem import Signal
from rigor.proof import cover, leaf
from rigor.proof.charts.cells import CellProof, abreast, boxed, cells_of, chart_system
from rigor.proof.charts.merging import in_powers, merged
from rigor.proof.charts.monitors import ChartView, after, charted
from rigor.proof.charts.polynomials import (
    Substitution,
    affine,
    chebyshev,
    derivatives,
    there_and_back,
)
from rigor.proof.charts.records import Chart, Monomials
from rigor.proof.evidence import Branch, Evidence
from rigor.proof.given import Box, Given
from rigor.proof.leaf import LeafProof, half_of
from rigor.proof.slabs import Track
from rigor.proof.system import System


def aided(chart: Chart) -> Chart:
    stages = (stage._replace(steps=tuple(map(leaf.aided, stage.steps))) for stage in chart.stages)
    return chart._replace(stages=tuple(stages))


class ChartEntry(NamedTuple):
    """Each run's coordinates in a chart are these polynomials, plus a point of `errors` in those
    that are not the leaf's own. The `start` is the chart's flow before its first step."""

    coordinates: Model
    errors: Zonotope
    start: CellProof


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
        # The last chart's cells, and its slabs over the leaf if it was traced.
        self._cells: list[CellProof] = []
        self.traced: list[Slab] | None = None
        # How far the cells of a closing chart got. The points are then those from before it.
        self._closed_at: float | None = None

    def take(self, chart: Chart) -> None:
        entry = self.enter(chart)
        self.leave(chart, entry, cells_of(entry.start, chart.stages))

    def enter(self, chart: Chart, traceable: bool = False) -> ChartEntry:
        """Prove that the chart's box holds every run's point, or raise EnclosureError. A chart
        that is not traced yet can be left as a traced one only if it is entered as `traceable`."""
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
        counts = [len(chart.composed.weights)]
        if chart.traced:
            lengths |= {len(chart.traced[0].weights) - 1 if chart.merged else 0}
            counts.append(len(chart.traced[1].weights) - 1)
        if {*map(len, rows)} != {size} or lengths != {count + size}:
            raise EnclosureError("a chart does not fit the states")
        if set(counts) != {axes}:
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
        traceable = traceable or chart.traced is not None
        start = CellProof(self.given, self.moment, chart.centre, frame, traceable)
        return ChartEntry(coordinates, errors, start)

    def leave(self, chart: Chart, entry: ChartEntry, cells: Mapping[str, CellProof]) -> None:
        """Go on to where the flows from the cells, which tile the chart, have ended."""
        self._cells, self.traced, end = list(cells.values()), None, None
        if chart.merged is None:
            self._closed_at = min(cell.reach() for cell in self._cells)
        else:
            self._compose(chart, _space_of(chart.merged), entry)
            end = self.end()
        if chart.traced:
            self.traced = list(self._trace(chart.traced, entry))
        times = entry.start.front.time.earliest, max(c.front.time.latest for c in self._cells)
        watches = [watch for cell in self._cells for watch in cell.watches]
        self.taken += 1
        view = ChartView(times, self.traced, end)
        self.monitors = tuple(
            after(monitor, [watch.monitors[index] for watch in watches], view)
            for index, monitor in enumerate(self.monitors)
        )

    def _compose(self, chart: Chart, monomials: Space, entry: ChartEntry) -> None:
        moments = {(cell.front.mark, cell.front.on_mark) for cell in self._cells}
        if len(moments) != 1:
            raise EnclosureError("a chart's cells end on different sides of a landmark")
        back, frame = there_and_back(self.system.backend, chart.error_frame)
        ends: list[tuple[str, Model]] = []
        for cell in self._cells:
            time = frame.of_model(cell.front.time.model, len(self.system.states)).into(monomials)
            for strand in cell.front.strands:
                states, errors, _ = strand.sets[0]
                end = chebyshev(frame.of_model(states)).into(monomials) + time
                end = end.widened(frame.of_errors(self._with_time(errors)).box())
                ends.append((cell.path, end))
        starts = Substitution(monomials, entry.coordinates, entry.coordinates.space)
        images, errors, _ = _composed(ends, starts, entry.errors)
        self.points = gathered(back.of_model(images), thinned(back.of_errors(errors), True), None)
        self.moment = Moment(*moments.pop())

    def _trace(self, sets: tuple[Monomials, Monomials], entry: ChartEntry) -> Iterator[Slab]:
        """Each step is merged and composed as the end is, with its own time carried along."""
        monomials, target = (space(*each) for each in sets)
        starts, rows = Substitution(monomials, entry.coordinates, target), [*abreast(self._cells)]
        # A landmark at the end has been composed already.
        for moment, parts in rows[: len(rows) - rows[-1][0].instant]:
            series = [(path, chebyshev(points).into(monomials)) for path, points in parts]
            yield self._slab(_composed(series, starts, entry.errors), moment)

    def _with_time(self, errors: Zonotope) -> Zonotope:
        return from_rows(self.system.backend, np.pad(errors.rows(), (0, 1)))

    def end(self) -> Slab:
        """The states where the last chart ended."""
        return self._slab(self.points, self.moment)

    def time(self) -> Time:
        """Each run's time there."""
        return self._time_of(self.points, self.moment)

    def _slab(self, points: StateSet, moment: Moment) -> Slab:
        size, rows = points.errors.size - 1, points.errors.rows()
        errors = from_rows(self.system.backend, np.ascontiguousarray(rows[:-1, :-1]))
        states = Enclosure(points.states.take(range(size)), errors.box().tolist())
        given = self.given.at(self._time_of(points, moment), points.states.space)
        return Slab((states,), given, moment, (errors, [0.0] * size))

    def _time_of(self, points: StateSet, moment: Moment) -> Time:
        if moment.instant:
            return self.given.landmark(moment.mark)
        last = points.errors.size - 1
        return _time(points.states.take([last]).widened(points.errors.box()[-1:]))

    def half(self, letter: str) -> ChartProof:
        child, (axis, upper) = copy(self), cover.turn(letter)
        child.given = Given(self.system, half_of(self.given.box, letter), self.given.signals)
        child.points, child._cells, child.traced = self.points.half(axis, upper), [], None
        child.monitors = tuple(monitor.half(axis, upper) for monitor in self.monitors)
        return child

    def evidence(self) -> Evidence:
        return Evidence((Branch((), self.monitors),), len(self.monitors))

    def tracks(self) -> list[Track]:
        """The last chart's slabs if it is traced, and otherwise a box for each step of each cell.
        Together they hold every run from the leaf."""
        if self.traced is not None:
            return [Track(0, (), (*self.traced, *[self.end()] * self.moment.instant))]
        backend, linear, slabs = self.system.backend, self.given.linear, []

        def flat(model: Model) -> Model:
            terms = np.eye(linear.size, 1) * model.floats()
            return from_floats(backend, linear, terms).widened(model.errors())

        past = {id(each): each.slabs for cell in self._cells for each in cell.past}
        for ((states, box),), time, moment, _ in map(boxed, chain(*past.values())):
            given = self.given.at(_time(flat(time)), linear)
            slabs.append(Slab((Enclosure(flat(states), box),), given, moment))
        return [Track(0, (), tuple(slabs))]

    def reach(self) -> float:
        if self._closed_at is not None:
            return self._closed_at
        return inf if self.moment.mark == self.system.schedule.last else self.time().earliest


def _composed(parts: list[tuple[str, Model]], starts: Substitution, errors: Zonotope) -> StateSet:
    """A function of the chart, at each run's coordinates: the starts' polynomials plus the errors.

    On each cell, by path, it lies in one of some models in Chebyshev form. One polynomial G is
    guessed for them all, and its distance from each joins the errors.
    """
    backend, monomials, distances = parts[0][1].backend, starts.monomials, []
    terms = in_powers(merged(dict(parts)))
    whole = from_floats(backend, monomials, terms)
    for path, part in parts:
        own = whole
        for letter in path:
            own = halved(own, *cover.turn(letter))
        distances.append((part - chebyshev(own)).magnitudes())
    # The box is convex, so G(p + e) - G(p) is e times a mean of G's derivative over it.
    axes = len(monomials.weights) - 1
    slopes = chebyshev(derivatives(whole, range(axes - errors.size, axes)))
    distance = np.max(distances, axis=0)
    return gathered(starts.of(terms), errors.image(slopes).widened(distance), None)


def _space_of(monomials: Monomials) -> Space:
    return space((*monomials.weights, 0), monomials.order)


def _time(model: Model) -> Time:
    """No step starts from it, so it needs no clock."""
    return Time(model, (), *model.ranges()[0])
