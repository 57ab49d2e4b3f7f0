"""The step rule: encloses the flow from every start of a leaf, one step at a time.

A leaf has coordinates xi in [-1, 1]^m, and a step one more, tau. Each start has its own clock: the
step covers the times t(xi) + tau r(xi), with r > 0. docs/method.md derives the rule.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from flint import arb
from numpy.typing import NDArray

from cython_ext.guess import extrapolate
from cython_ext.model import Matrix, Model, from_balls, from_floats, join
from cython_ext.space import Space, space
from cython_ext.step import Passage, is_finite
from cython_ext.zonotope import Zonotope, origin
from rigor.errors import EnclosureError
from rigor.model.constants import enclose
from rigor.model.graph import Node
from rigor.proof.compiler import GUARD_BITS
from rigor.proof.records import Shape, Step
from rigor.proof.system import Group, System

Floats = NDArray[np.float64]
# Past the second of these many generators for each state, they are reduced to the first.
FEW_GENERATORS, MANY_GENERATORS = 12, 18
# Each part of a step adds a generator for each state, and reducing them takes their number squared.
MAX_NEW_GENERATORS = 2048


class Enclosure(NamedTuple):
    """A group's states lie within `box` of the polynomials `states`."""

    states: Model
    box: Floats


class Slab(NamedTuple):
    """The flow over one step, or at one landmark. `mark` is the last landmark reached."""

    groups: tuple[Enclosure, ...]
    given: Model
    mark: int
    instant: bool


class Motion(NamedTuple):
    """A group's states are the polynomials `states` plus a point of `errors`."""

    states: Model
    errors: Zonotope
    # The last step, as a guide to the next one.
    trace: Passage | None = None


class Front(NamedTuple):
    """How far the flow is enclosed: to `time`, whose coefficients are near `clock`."""

    motions: tuple[Motion, ...]
    time: Model
    clock: Floats
    half_step: Model
    mark: int
    on_mark: bool


class Spaces(NamedTuple):
    full: Space
    # With room for the integral in time.
    wide: Space
    # Without time.
    flat: Space
    slope: Space
    adjoint: Space


@lru_cache(maxsize=4096)
def spaces_of(shape: Shape) -> Spaces:
    full = space(shape.weights, shape.order)
    weights = full.weights
    if not weights[-1]:
        raise EnclosureError("a step's monomials leave out time")
    return Spaces(
        full,
        space(weights, shape.order + weights[-1]),
        full.without(len(weights) - 1),
        space(shape.slope_weights, shape.slope_order),
        space(weights, 0),
    )


@lru_cache(maxsize=4096)
def _roomier(old: Space, new: Space) -> Space:
    return old if (old.locate(new.exponents) >= 0).all() else new


class Flow:
    """The flow from a box, given as constant nodes (centre, radius) for each axis."""

    def __init__(self, system: System, box: Sequence[tuple[Node, Node]]) -> None:
        self.system, self.backend, self.axis = system, system.backend, len(box)
        self.linear = space((1,) * len(box) + (0,), 1)
        self.slots = self.linear.locate(np.eye(len(box), len(box) + 1, dtype=np.int64))
        rows = [[arb(0)] * len(box) for _ in range(self.linear.size)]
        for lane, (centre, radius) in enumerate(box):
            rows[0][lane], rows[self.slots[lane]][lane] = self._ball(centre), self._ball(radius)
        self.starts = from_balls(self.backend, self.linear, rows)
        self._halve = Matrix(self.backend, 1, 1, [0.5])
        # For each monomial of `linear`, its place in a clock.
        self._clock_rows = np.argsort([0, *self.slots])[:, None]
        self._landmarks: dict[int, Model] = {}

    def start(self, shape: Shape) -> Front:
        spaces, clock = spaces_of(shape), np.zeros(self.axis + 1)
        zero = self._time(clock)
        given = self._given(zero, zero, spaces.flat)
        motions = []
        for group in self.system.groups:
            size = len(group.names)
            nothing = from_floats(self.backend, spaces.flat, np.zeros((spaces.flat.size, size)))
            states, _, error = group.initial.evaluate(nothing, given, spaces.slope, np.zeros(size))
            motions.append(Motion(states, origin(self.backend, size).widened(error)))
        return self._sampled(Front(tuple(motions), zero, clock, zero, 0, True), spaces)

    def instant(self, front: Front) -> Slab:
        """The flow at the front itself."""
        groups = tuple(Enclosure(m.states, m.errors.box()) for m in front.motions)
        given = self._given(front.time, front.time - front.time, groups[0].states.space)
        return Slab(groups, given, front.mark, instant=True)

    def advance(self, front: Front, step: Step) -> tuple[Front, Slab]:
        """One step, or EnclosureError."""
        time, clock = self._end_of(front, step)
        half_step = (time - front.time).transform(self._halve)
        if not half_step.ranges()[0][0] > 0:
            raise EnclosureError("a step does not run forwards for every start")
        motions, enclosures, givens = [], [], []
        for group, motion in zip(self.system.groups, front.motions, strict=True):
            shape = step.shape
            if group.background and not (clock[1:].any() or front.clock[1:].any()):
                absent = (0,) * self.axis
                shape = shape._replace(
                    weights=absent + shape.weights[-1:],
                    slope_weights=absent + shape.slope_weights[-1:],
                )
            spaces = spaces_of(shape)
            givens.append(self._given(front.time + half_step, half_step, spaces.full))
            centre = self._guess(group, motion, front, half_step, spaces)
            motion, enclosure = self._validate(group, motion, centre, givens[-1], spaces, step)
            motions.append(motion)
            enclosures.append(enclosure)
        on_mark = step.length is None
        after = Front(tuple(motions), time, clock, half_step, front.mark + on_mark, on_mark)
        slab = Slab(tuple(enclosures), givens[0], front.mark, instant=False)
        return self._sampled(after, spaces_of(step.shape)), slab

    def _end_of(self, front: Front, step: Step) -> tuple[Model, Floats]:
        if front.mark + 1 >= len(self.system.landmarks):
            raise EnclosureError("a step goes past the horizon")
        landmark = self._landmark(front.mark + 1)
        if step.length is None:
            return landmark, np.array([landmark.floats()[0, 0]] + [0.0] * self.axis)
        change = step.length, *(step.tilt or [0.0] * self.axis)
        clock = np.array([a + b for a, b in zip(front.clock.tolist(), change, strict=True)])
        time = self._time(clock)
        if not (landmark - time).ranges()[0][0] > 0:
            raise EnclosureError("a step goes past a landmark")
        return time, clock

    def _guess(
        self, group: Group, motion: Motion, front: Front, half_step: Model, spaces: Spaces
    ) -> Model:
        """The states at the middle of the step. A network is too dear to evaluate twice."""
        trace, flat = motion.trace, spaces.flat
        if trace and group.has_network:
            ahead = extrapolate(trace.integral, front.half_step.into(flat), half_step.into(flat))
            return (ahead + trace.mismatch.into(flat)).polynomial()
        given = self._given(front.time, half_step, spaces.full)
        series = group.field.expand(motion.states, given, spaces.slope)
        return series.remap(spaces.full.section(self.axis, 1)).polynomial()

    def _validate(
        self, group: Group, motion: Motion, centre: Model, given: Model, spaces: Spaces, step: Step
    ) -> tuple[Motion, Enclosure]:
        states, errors, previous = motion
        carried = _roomier(states.space, spaces.flat)
        halvings = (min(step.parts, MAX_NEW_GENERATORS // len(group.names)) - 1).bit_length()
        new = Passage(
            group.field, states, errors, centre, given, spaces, carried, halvings, previous
        )
        return self._motion(new.states, new.errors, new), Enclosure(new.series, new.box)

    def _sampled(self, front: Front, spaces: Spaces) -> Front:
        """At a sample, the held outputs take the network's value."""
        tape, (states, errors, _) = self.system.groups[0].sample, front.motions[0]
        if tape is None or not front.on_mark or front.mark not in self.system.samples:
            return front
        given = self._given(front.time, front.time - front.time, states.space)
        slope = spaces.slope.without(self.axis)
        states, jacobian, remainder = tape.evaluate(states, given, slope, errors.box(), errors)
        motion = self._motion(states, errors.image(jacobian, remainder), front.motions[0].trace)
        return front._replace(motions=(motion, *front.motions[1:]))

    def _motion(self, states: Model, errors: Zonotope, trace: Passage | None) -> Motion:
        errors = errors.widened(states.errors())
        if not is_finite(states, errors):
            raise EnclosureError("the enclosure is not finite")
        if errors.count > MANY_GENERATORS * errors.size:
            errors = errors.reduced(FEW_GENERATORS * errors.size)
        return Motion(states.polynomial(), errors, trace)

    def _given(self, time: Model, half_step: Model, target: Space) -> Model:
        """time + tau half_step, the half-step, and the start."""
        half_step = half_step.into(target)
        time = time.into(target)
        if target.weights[-1]:
            time = time + half_step.remap(target.integral(self.axis, target))
        return join([time, half_step, self.starts.into(target)])

    def _time(self, clock: Floats) -> Model:
        return from_floats(self.backend, self.linear, clock.take(self._clock_rows))

    def _landmark(self, mark: int) -> Model:
        if mark not in self._landmarks:
            ball = self._ball(self.system.landmarks[mark])
            self._landmarks = {mark: from_balls(self.backend, self.linear, [[ball]])}
        return self._landmarks[mark]

    def _ball(self, node: Node) -> arb:
        return _enclosed(node, self.backend.precision + GUARD_BITS)


@lru_cache(maxsize=4096)
def _enclosed(node: Node, precision: int) -> arb:
    return enclose(node, precision)[0]
