"""The run from a leaf's centre with its linearisation, from which the charts are planned.

A *point* here is the coordinates of the leaf that the dynamics read, then the states, then time.
Deviations are rows, and `flows[i]` takes one at sample i to the next sample.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import inf

import numpy as np

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.functions import SmoothFunction
from rigor.kernels.rigorous.model import from_floats
from rigor.kernels.rigorous.piece import Piece
from rigor.kernels.rigorous.space import space
from rigor.kernels.rigorous.states import Enclosure, Moment, Slab
from rigor.proof.charts.cells import chart_system
from rigor.proof.charts.polynomials import affine
from rigor.proof.charts.proof import ChartProof
from rigor.proof.extremum import Extremum
from rigor.proof.finding import SlabMonitor
from rigor.proof.leaf import rules_of
from rigor.proof.slabs import Floats
from rigor.search.charts.tuning import CHARTING
from rigor.search.traits import traits_of
from rigor.search.tuning import TINY, TUNING


@dataclass(frozen=True)
class Pilot:
    """Each array has an entry for each sample."""

    points: Floats
    rates: Floats
    flows: Floats
    # A quadratic form: the mean square by which a deviation moves the network's neurons.
    metrics: Floats
    # The deviation for each of the leaf's axes.
    spreads: Floats
    # The last landmark, and the samples that are on one.
    marks: list[int]
    landmarks: list[int]
    # The sample by which every requirement is decided for the centre.
    needed: int

    @property
    def times(self) -> Floats:
        return self.points[:, -1]

    def up_to(self, last: int) -> Pilot:
        arrays = self.points, self.rates, self.flows, self.metrics, self.spreads
        points, rates, flows, metrics, spreads = (each[: last + 1] for each in arrays)
        marks, on_marks = self.marks[: last + 1], [s for s in self.landmarks if s <= last]
        return Pilot(points, rates, flows, metrics, spreads, marks, on_marks, self.needed)

    def flows_from(self, first: int, last: int) -> Floats:
        """From one sample to each up to the last."""
        products = [np.eye(self.points.shape[1])]
        for flow in self.flows[first:last]:
            products.append(products[-1] @ flow)
        return np.array(products)


def piece_at(
    proof: ChartProof, monitor: SlabMonitor, point: Floats, mark: int, rows: Floats, box: Floats
) -> Piece:
    """A requirement near a point: its states deviate by a row for each axis, and within a box."""
    backend, count = proof.system.backend, len(proof.read)
    target = space((1,) * len(rows) + (0,), 2)
    states = affine(backend, point[count:-1].tolist(), rows[:, count:-1]).into(target)
    given = proof.given.at(proof.given.clock([point[-1]] + [0.0] * len(rows)), target)
    slab = Slab((Enclosure(states, box.tolist()),), given, Moment(mark, False))
    return monitor.evaluator.on(slab)


class _PilotStepper:
    """Sums the flow's series from a point, with its first derivatives. Nothing is validated."""

    def __init__(self, start: ChartProof) -> None:
        system = chart_system(start.system)
        field, self.backend = system.groups[0].field, system.backend
        assert field is not None
        self.tape, self.size, self.count = (
            field.tape(field.roots),
            len(system.starts),
            len(start.read),
        )
        order = CHARTING.pilot_order
        self.space = space((order + 1,) * self.size + (1,), 2 * order + 1)
        self.constant = space(self.space.weights, 0)
        *self.slots, self.tau = self.space.locate(np.eye(self.size + 1, dtype=np.int64)).tolist()
        exponents = self.space.exponents
        self.at_end = np.vstack([exponents[:, :-1].sum(axis=1) == 0, exponents[:, :-1].T]) * 1.0
        self.highest = np.flatnonzero(self.at_end[0] * (exponents[:, -1] >= 2 * order))
        outer = start.given.at(start.time(), start.given.linear)
        lanes = [2 + axis for axis in start.read]
        values, slots = outer.floats(), outer.space.locate(np.eye(start.given.axes + 1, dtype=int))
        self.given = np.zeros((self.space.size, len(system.given)))
        self.given[0, 2 : 2 + self.count] = values[0, lanes]
        self.given[0, 2 + self.size :] = values[0, 2 + start.given.axes :]
        self.given[self.slots[: self.count], range(2, 2 + self.count)] = values[
            slots[start.read], lanes
        ]
        self.given[self.slots[-1], 0] = 1
        self.layers = [
            op for op in self.tape.operations if isinstance(op, SmoothFunction) and op.width > 1
        ]

    def step(self, point: Floats, length: float) -> tuple[Floats, Floats, Floats, Floats, float]:
        """The next point, the rate, the flow and the metric; and the factor on the length."""
        states, inner = (
            np.zeros((self.space.size, self.size - self.count - 1)),
            slice(self.count, -1),
        )
        states[0], states[self.slots[inner]] = point[inner], np.eye(states.shape[1])
        self.given[0, :2], self.given[self.tau, 0] = (point[-1], length), length
        centre, given = (from_floats(self.backend, self.space, x) for x in (states, self.given))
        series = self.tape.expand(centre, given, self.constant).floats()
        ends, after, rate, flow = self.at_end @ series, point.copy(), 0 * point, np.eye(self.size)
        after[inner], after[-1], flow[:, inner] = ends[0], point[-1] + length, ends[1:]
        rate[inner], rate[-1] = series[self.tau] / length, 1
        neurons = np.hstack([layer.arg.value.floats() for layer in self.layers])
        slopes, sizes = neurons[self.slots], abs(series).sum(axis=0) + TINY
        error = max(
            abs(self.layers[-1].value.floats()[self.highest]).sum(axis=0).mean(),
            (abs(series[self.highest]).sum(axis=0) / sizes).max() / TUNING.vanishing,
        )
        stretch = (CHARTING.pilot_error / (error + TINY)) ** (1 / self.space.order)
        return after, rate, flow, slopes @ slopes.T / slopes.shape[1], stretch


def fly(start: ChartProof, whole: bool = False) -> Pilot | None:
    """Until every requirement is decided for the centre, and None if it cannot be followed so far.
    A `whole` one then goes on for as long as it can."""
    stepper, landmarks = _PilotStepper(start), traits_of(start.system).landmarks
    states, count, axes = start.points.states, len(start.read), start.given.axes
    point = np.concatenate([np.zeros(count), states.floats()[0]])
    slots = states.space.locate(np.eye(axes, axes + 1, dtype=np.int64))
    spread = np.hstack([np.eye(axes)[:, start.read], states.floats()[slots]])
    watches = [_Watch(start, monitor) for monitor in rules_of(start.system).monitors]
    samples, marks, on_marks = [], [0], [0]
    length, needed = landmarks[-1] / TUNING.many_steps, None
    for _ in range(CHARTING.most_pilot_steps):
        mark, is_last = marks[-1], marks[-1] == len(landmarks) - 1
        remaining = inf if is_last else landmarks[mark + 1] - point[-1]
        used = remaining if remaining <= length else min(length, remaining / 2)
        try:
            after, rate, flow, metric, stretch = stepper.step(point, used)
        except EnclosureError:
            break
        if not (np.isfinite(after).all() and np.isfinite(flow).all()):
            break
        length = used * min(stretch, TUNING.growth)
        if stretch < 1 / 2:
            continue
        samples.append((point, rate, flow, metric, spread))
        if needed is None and (is_last or all([watch.is_over(point, mark) for watch in watches])):
            needed = len(samples) - 1
        if is_last or not (needed is None or whole):
            break
        point, spread = after, spread @ flow
        marks.append(mark + (used == remaining))
        if used == remaining:
            point[-1] = landmarks[mark + 1]
            on_marks.append(len(samples))
    if needed is None:
        return None
    points, rates, flows, metrics, spreads = map(np.array, zip(*samples, strict=True))
    pilot = Pilot(points, rates, flows, metrics, spreads, marks, on_marks, needed)
    return pilot.up_to(len(samples) - 1)


class _Watch:
    """Says when the pilot has gone a little past all that one requirement needs."""

    def __init__(self, start: ChartProof, monitor: SlabMonitor) -> None:
        self.start, self.monitor, self.best, self.since, self.calls = start, monitor, 0.0, 0, 0

    def is_over(self, point: Floats, mark: int) -> bool:
        monitor, self.calls = self.monitor, self.calls + 1
        if isinstance(monitor, Extremum) and not (monitor.least and mark < monitor.last):
            return mark >= monitor.last
        is_open = not isinstance(monitor, Extremum) or mark >= monitor.first
        if is_open and (self.best < 0 or self.calls % TUNING.patience == 0):
            rows = np.zeros((self.start.given.axes, len(point)))
            box = np.zeros(len(self.start.system.states))
            piece = piece_at(self.start, monitor, point, mark, rows, box)
            # A surface needs only to have been negative.
            value = piece.high if isinstance(monitor, Extremum) else np.sign(piece.whole[0][1])
            self.best, self.since = (value, 0) if value < self.best else (self.best, self.since + 1)
        return self.best < 0 and self.since >= CHARTING.pilot_overrun
