"""Every run from a box of starts, followed through steps, samples and updates."""

from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from flint import arb, fmpq

from . import guesses
from .errors import limit
from .models import Model
from .monomials import Monomials, Shape, shape
from .problems import Problem
from .rounding import Number, exact, require, split, up
from .steps import Front, Passage, Step
from .sweeps import Sweep, image
from .tapes import Tape
from .zonotopes import Tube, Zonotope

Line = list[Number]  # A constant, and then a coefficient for each axis.
Box = list[tuple[Number, Number]]  # Each axis's centre and radius.
Noise = list[tuple[Number, Number]]  # Each disturbance's ends.
# For each disturbance, the times at which it changes and its values from then on.
Signals = list[tuple[list[fmpq], list[fmpq]]]
ShapeKey = tuple[tuple[int, ...], int]  # Weights and an order.


class Move(NamedTuple):
    """How to take a step. Without an `end`, it runs to the next landmark."""

    end: tuple[float, ...] | None
    shapes: tuple[ShapeKey, ShapeKey]
    extrapolate: bool
    generators: int

    @property
    def shape(self) -> Shape:
        return shape(*self.shapes[0])

    @property
    def slope(self) -> Shape:
        return shape(*self.shapes[1])


class Slab(NamedTuple):
    """The inputs of the requirements: at a landmark, just after its jump, or over a step."""

    kind: Literal["landmark", "jump", "step"]
    landmark: int
    inputs: Model
    tube: Tube


class Attempt(NamedTuple):
    move: Move
    step: Step
    middle: Line
    end: Line
    half: Line


class Flow:
    """For each start, the solutions exist up to the time `clock`, and are then in the front."""

    def __init__(self, problem: Problem, box: Box, signals: Signals | None, move: Move) -> None:
        """The first move gives the shapes at time 0."""
        self.problem, self.box, self.signals = problem, box, signals
        self.still: Line = [fmpq(0)] * (len(box) + 1)
        self.clock, self.landmark, self.stored = self.still, 0, 0
        self.slabs: list[Slab] = []
        self.last: Attempt | None = None
        zeros = np.zeros((move.shape.timeless.size, problem.states))
        self.front = Front(Model(move.shape.timeless, zeros), Zonotope(zeros[:0], zeros[0]))
        self._apply(problem.initial, move)
        self._arrive(move)

    def attempt(self, move: Move) -> Attempt:
        """All of a step that does not depend on its padding."""
        landmarks = self.problem.landmarks
        require(self.landmark + 1 < len(landmarks), "it comes after the horizon")
        stop = landmarks[self.landmark + 1]
        end = [stop, *self.still[1:]] if move.end is None else [exact(x) for x in move.end]
        half = [(b - a) / 2 for a, b in zip(self.clock, end, strict=True)]
        require(_ends(half)[0] > 0, "it does not run forwards")
        require(move.end is None or _ends(end)[1] < stop, "it does not end before a landmark")
        middle = [a + h for a, h in zip(self.clock, half, strict=True)]
        noise = self._noise(_ends(self.clock)[0], _ends(end)[1], is_instant=False)
        centre = self._centre(move, half, noise)
        guess = self._inputs(centre.to(move.shape).polynomial, middle, half, noise)
        step = Step(self.problem.field, self.front, guess, move.slope)
        return Attempt(move, step, middle, end, half)

    def accept(self, attempt: Attempt, passage: Passage) -> None:
        require(passage.stray < passage.padding, "the error may pass its padding")
        inputs = attempt.step.sweep.inputs
        states = Model(inputs.monomials, inputs.terms[:, : self.problem.states])
        self._record("step", self._inputs(states, attempt.middle, attempt.half), passage.tube)
        self.front = passage.front.thinned(attempt.move.generators)
        self.clock, self.last = attempt.end, attempt
        if attempt.move.end is None:
            self.landmark += 1
            self._arrive(attempt.move)

    def _centre(self, move: Move, half: Line, noise: Noise) -> Model:
        """A guess of the states at the step's middle."""
        if move.extrapolate and self.last:
            timeless, series = self.last.move.shape.timeless, self.last.step.series
            halves = split(self.last.half)[0], split(half)[0]
            change = guesses.extrapolation(timeless, series, *halves) - series.sum(0)
            return self.front.states.to(timeless).plus(Model(timeless, change))
        inputs = self._inputs(self.front.states.to(move.shape), self.clock, half, noise)
        sweep = Sweep(self.problem.field, inputs, self.problem.states, move.slope)
        sweep.integrate()
        return Model(move.shape.timeless, sweep.inputs.table(-1).sum(0)[:, : self.problem.states])

    def _arrive(self, move: Move) -> None:
        """At a sample the controller runs, the requirements look, and then the updates happen."""
        problem = self.problem
        is_sample = self.landmark in problem.samples
        if is_sample and problem.control:
            self._apply(problem.control, move)
        self._look("landmark", move)
        if is_sample and problem.update and self.landmark + 1 < len(problem.landmarks):
            self._apply(problem.update, move)
            self._look("jump", move)

    def _apply(self, tape: Tape, move: Move) -> None:
        noise = self._noise(self.clock[0], self.clock[0], is_instant=True)
        states = self.front.states.to(move.shape.timeless)
        inputs = self._inputs(states, self.clock, self.still, noise)
        front = Front(*image(tape, inputs, self.front.errors, move.slope.timeless))
        self.front, self.last = front.thinned(move.generators), None

    def _look(self, kind: Literal["landmark", "jump"], move: Move) -> None:
        inputs = self._inputs(self.front.states.to(move.shape.timeless), self.clock, self.still)
        self._record(kind, inputs, Tube(self.front.errors.generators[None], self.front.errors.box))

    def _record(self, kind: Literal["landmark", "jump", "step"], inputs: Model, tube: Tube) -> None:
        self.stored += inputs.terms.size + tube.generators.size + 200
        limit(self.stored, 20_000_000, "numbers in a flow")
        self.slabs.append(Slab(kind, self.landmark, inputs, tube))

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
        for low, high in noise or self.problem.disturbances.values():
            # Arb's ball holds the whole range, so its radius becomes the model's error.
            columns.append([(low + high) / 2 + (high - low) / 2 * arb(0, 1), *zero[1:], *zero])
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
