"""Every run from a box of starts, followed through steps, samples and updates."""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from flint import fmpq

from . import guesses
from .errors import limit
from .graph import Tape
from .models import Box, Model, Tube, Zonotope, place
from .monomials import Monomials, shape
from .problems import Kind, Problem
from .rounding import Number, ball, exact, require, split, up
from .steps import Front, Passage, Step
from .sweeps import Sweep, image

Line = list[Number]  # A constant, and then a coefficient for each axis.
Noise = list[tuple[Number, Number]]  # Each disturbance's ends.
Signals = list[tuple[list[fmpq], list[fmpq]]]  # For each: when it changes, and to which values.
ShapeKey = tuple[tuple[int, ...], int]  # Weights and an order.


@dataclass(frozen=True)
class Move:
    end: tuple[float, ...] | None  # Of a step. None is the next landmark.
    shapes: tuple[ShapeKey, ShapeKey]  # Of the flow, and of its Jacobian.
    extrapolate: bool
    generators: int
    shape = property(lambda self: shape(*self.shapes[0]))
    slope = property(lambda self: shape(*self.shapes[1]))


class Slab(NamedTuple):
    kind: Kind
    landmark: int
    inputs: Model  # Of the requirements: at a landmark, just after its jump, or over a step.
    tube: Tube
    depth: int  # It is in the coordinates of the box after so many of the flow's halvings.


class Flow:
    """For each start, the solutions exist up to the time `clock`, and are then in the front."""

    def __init__(self, problem: Problem, box: Box, signals: Signals | None, move: Move) -> None:
        """The first move gives the shapes at time 0."""
        self.problem, self.box, self.signals = problem, box, signals
        self.still: Line = [fmpq(0)] * (len(box) + 1)
        self.clock, self.landmark, self.stored, self.halvings = self.still, 0, 0, ""
        self.slabs: list[Slab] = []
        self.last: tuple[Move, Step, Line] | None = None  # With its half length.
        zeros = np.zeros((move.shape.timeless.size, problem.states))
        self.front = Front(Model(move.shape.timeless, zeros), Zonotope(zeros[:0], zeros[0]))
        self._apply(problem.initial, move)
        self._arrive(move)

    def advance(self, move: Move, cross: Callable[[Step], Passage]) -> None:
        """One step, which `cross` takes with the padding of its choice."""
        require(self.landmark + 1 < len(self.problem.landmarks), "it comes after the horizon")
        stop = self.problem.landmarks[self.landmark + 1]
        end = [stop, *self.still[1:]] if move.end is None else [exact(x) for x in move.end]
        half = [(b - a) / 2 for a, b in zip(self.clock, end, strict=True)]
        require(_ends(half)[0] > 0, "it does not run forwards")
        require(move.end is None or _ends(end)[1] < stop, "it does not end before a landmark")
        middle = [a + h for a, h in zip(self.clock, half, strict=True)]
        noise = self._noise(_ends(self.clock)[0], _ends(end)[1], is_instant=False)
        centre = Model(move.shape, self._centre(move, half, noise).to(move.shape).terms)
        guess = self._inputs(centre, middle, half, noise)
        passage = cross(step := Step(self.problem.field, self.front, guess, move.slope))
        require(passage.stray < passage.padding, "the error may pass its padding")
        states = Model(move.shape, step.sweep.values[:, : self.problem.states])
        self._record("step", self._inputs(states, middle, half), passage.tube)
        self.front = passage.front.thinned(move.generators)
        self.clock, self.last = end, (move, step, half)
        if move.end is None:
            self.landmark += 1
            self._arrive(move)

    def part(self, path: str) -> "Flow":
        """A new flow on a part of the box. All else is a claim for each start, so it carries on."""
        flow, (time, *tilts), parts = copy(self), self.clock, place(path, len(self.box))
        flow.box = [(a + c * b, r * b) for (a, b), (c, r) in zip(self.box, parts, strict=True)]
        pairs = [(c * b, r * b) for b, (c, r) in zip(tilts, parts, strict=True)]
        flow.clock = [time + sum(shift for shift, _ in pairs), *(tilt for _, tilt in pairs)]
        flow.front, flow.last = Front(self.front.states.on(path), self.front.errors), None
        flow.slabs, flow.halvings = list(self.slabs), self.halvings + path
        flow.stored += flow.front.states.terms.size + self.front.errors.rows.size + len(self.slabs)
        limit(flow.stored, 20_000_000, "numbers in a flow")
        return flow

    def _centre(self, move: Move, half: Line, noise: Noise) -> Model:
        """A guess of the states at the step's middle."""
        if move.extrapolate and self.last:
            timeless, series = self.last[0].shape.timeless, self.last[1].series
            halves = split(self.last[2])[0], split(half)[0]
            change = guesses.extrapolation(timeless, series, *halves) - series.sum(0)
            return self.front.states.to(timeless).plus(Model(timeless, change))
        inputs = self._inputs(self.front.states.to(move.shape), self.clock, half, noise)
        sweep = Sweep(self.problem.field, inputs, self.problem.states, move.slope)
        sweep.integrate()
        return Model(move.shape.timeless, sweep.inputs.table(-1).sum(0)[:, : self.problem.states])

    def _arrive(self, move: Move) -> None:
        for tape, kind in self.problem.stops(self.landmark):
            if tape:
                self._apply(tape, move)
            inputs = self._inputs(self.front.states.to(move.shape.timeless), self.clock, self.still)
            self._record(kind, inputs, Tube(*self.front.errors))

    def _apply(self, tape: Tape, move: Move) -> None:
        noise = self._noise(self.clock[0], self.clock[0], is_instant=True)
        states = self.front.states.to(move.shape.timeless)
        inputs = self._inputs(states, self.clock, self.still, noise)
        front = Front(*image(tape, inputs, self.front.errors, move.slope.timeless))
        self.front, self.last = front.thinned(move.generators), None

    def _record(self, kind: Kind, inputs: Model, tube: Tube) -> None:
        self.stored += inputs.terms.size + tube.generators.size + 200
        limit(self.stored, 20_000_000, "numbers in a flow")
        self.slabs.append(Slab(kind, self.landmark, inputs, tube, len(self.halvings)))

    def _noise(self, first: Number, last: Number, is_instant: bool) -> Noise:
        """Each disturbance's ends between two times. A step does not feel the last instant."""
        ranges = list(self.problem.disturbances.values())
        for number, (times, values) in enumerate(self.signals or ()):
            for begin, end, value in zip(times, [*times[1:], None], values, strict=True):
                if begin <= first and (end is None or (last < end if is_instant else last <= end)):
                    ranges[number] = value, value
        return ranges

    def _inputs(self, states: Model, time: Line, half: Line, noise: Noise | None = None) -> Model:
        """The states, then t = time + tau half, half, the axes and the disturbances."""
        zero, axes = self.still, len(self.box)
        columns = [time + half, half + zero]
        for axis, (centre, radius) in enumerate(self.box):
            columns.append([centre, *zero[:axis], radius, *zero[axis + 2 :], *zero])
        for ends in noise or self.problem.disturbances.values():
            columns.append([ball(*ends), *zero[1:], *zero])
        numbers = split(number for column in columns for number in column)
        terms, errors = np.reshape(numbers, (2, len(columns), -1))
        given = Model(_bilinear(axes), terms.T, up(errors.sum(1))).to(states.monomials)
        terms = np.hstack([states.terms, given.terms])
        return Model(states.monomials, terms, np.concatenate([states.error, given.error]))


def _ends(line: Line) -> tuple[Number, Number]:
    radius = sum(map(abs, line[1:]), fmpq(0))
    return line[0] - radius, line[0] + radius


@lru_cache
def _bilinear(axes: int) -> Monomials:
    """1 and each axis, and then tau times those."""
    lines = [tuple(int(i == j) for j in range(axes)) for i in range(-1, axes)]
    return Monomials([(*line, power) for power in (0, 1) for line in lines])
