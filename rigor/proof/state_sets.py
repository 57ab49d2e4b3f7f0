"""The step rule for one group of states, and the rule for a map that is applied at a landmark."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.apriori import standing
from rigor.kernels.rigorous.model import Model
from rigor.kernels.rigorous.space import Space, cached_with_spaces, space
from rigor.kernels.rigorous.step import (
    AprioriKind,
    ValidatedStep,
    guess_centre,
    parted,
    reaches,
    thinned,
)
from rigor.kernels.rigorous.tape import Tape
from rigor.kernels.rigorous.zonotope import Zonotope
from rigor.proof.given import Given
from rigor.proof.records import Aid, Shape, Step
from rigor.proof.slabs import Floats, halved
from rigor.proof.system import Group

# Each part of a step adds generators for each state, and merging them takes their number squared.
MAX_NEW_GENERATORS = 2048
# The order of the first look, from which kinks choose their polynomials.
SURVEY_ORDER = 2
# Constant adjoints would add more than the mean of a step's dropped terms.
LOW_ADJOINT_ORDER = 3


class Guide(NamedTuple):
    """What a step leaves for the next one's guesses. Nothing rests on it."""

    integral: Model
    mismatch: Model
    half_step: Model
    drift: list[float]
    stray: list[float]


class StateSet(NamedTuple):
    """A group's states are the polynomials `states` plus a point of `errors`."""

    states: Model
    errors: Zonotope
    guide: Guide | None = None

    def half(self, axis: int, upper: bool) -> StateSet:
        guide = self.guide
        if guide:
            integral, mismatch, half_step = (halved(model, axis, upper) for model in guide[:3])
            guide = guide._replace(integral=integral, mismatch=mismatch, half_step=half_step)
        return gathered(halved(self.states, axis, upper), self.errors, guide)


def gathered(states: Model, errors: Zonotope, guide: Guide | None) -> StateSet:
    """The models' errors join the zonotope."""
    return StateSet(*parted(states, errors), guide)


class Spaces(NamedTuple):
    full: Space
    # With room for the integral in time.
    wide: Space
    # Without time.
    flat: Space
    slope: Space
    adjoint: Space
    survey: Space


@cached_with_spaces
def spaces_of(shape: Shape, aids: int = 0) -> Spaces:
    full, slope = space(shape.weights, shape.order), space(shape.slope_weights, shape.slope_order)
    weights = full.weights
    if not weights[-1]:
        raise EnclosureError("a step's monomials leave out time")
    adjoint = slope if aids & Aid.ADJOINTS else space(weights, 0)
    if aids & Aid.MEAN and not aids & Aid.ADJOINTS:
        adjoint = space(shape.slope_weights, min(shape.slope_order, LOW_ADJOINT_ORDER))
    return Spaces(
        full,
        space(weights, shape.order + weights[-1]),
        full.without(len(weights) - 1),
        slope,
        adjoint,
        space(tuple(min(weight, 1) for weight in weights), SURVEY_ORDER),
    )


def carried_space(states: Model, spaces: Spaces, step: Step) -> Space:
    """The step's monomials; or those of the states, if they hold them all and are not trimmed."""
    keeps = not step.aids & Aid.TRIM and _holds_all(states.space, spaces.flat)
    return states.space if keeps else spaces.flat


@cached_with_spaces
def _holds_all(old: Space, new: Space) -> bool:
    return bool((old.locate(new.exponents) >= 0).all())


def mapped(state_set: StateSet, tape: Tape, given: Model, slope: Space, step: Step) -> StateSet:
    """The states become the tape's outputs: value + e jacobian + r, for their error e."""
    errors = state_set.errors
    apriori = standing(errors, np.zeros(errors.size))
    curved = bool(step.aids & Aid.CURVES)
    states, jacobian, _ = tape.evaluate(
        state_set.states, given, slope, errors.box(), apriori, curved
    )
    errors = tape.forcing.added_to(errors.image(jacobian))
    return gathered(states, thinned(errors, bool(step.aids & Aid.GENERATORS)), state_set.guide)


class Stretch(NamedTuple):
    """A step's times: from `begin`, through begin + half_step, and all within `span`."""

    given: Given
    begin: Model
    half_step: Model
    span: tuple[float, float]

    def values(self, target: Space) -> Model:
        return self.given.over(self.begin + self.half_step, self.half_step, self.span, target)

    def values_from_begin(self, target: Space) -> Model:
        """With tau = 0 at the step's beginning. It is only for guesses."""
        return self.given.over(self.begin, self.half_step, self.span, target)


def validated_step(
    group: Group,
    field: Tape,
    state_set: StateSet,
    stretch: Stretch,
    given: Model,
    spaces: Spaces,
    step: Step,
) -> tuple[ValidatedStep, StateSet]:
    """One validated step and the states after it, or EnclosureError."""
    states, errors, guide = state_set
    drift, stray = (guide.drift, guide.stray) if guide else ([0.0] * errors.size,) * 2
    rough = group.has_kink or bool(step.aids & Aid.ROOTS)
    field.use_centres(scouting=rough)
    if rough:
        _choose_lines(
            field, state_set, stretch, spaces, np.array(drift), bool(step.aids & Aid.CURVES)
        )
    if guide and group.has_network and not rough and reaches(guide.half_step, stretch.half_step):
        # A network is too dear to evaluate twice, so the last step's series serves.
        centre = guess_centre(*guide[:3], stretch.half_step, spaces.flat)
    else:
        centre = _halfway(field, states, stretch, spaces.full, spaces.slope)
    halvings = (min(step.parts, MAX_NEW_GENERATORS // len(group.names)) - 1).bit_length()
    kind = AprioriKind.SIGNED if step.aids & Aid.SIGNED else AprioriKind.NARROW
    new = ValidatedStep(
        field,
        states,
        errors,
        centre,
        given,
        spaces,
        carried=carried_space(states, spaces, step),
        halvings=halvings,
        kind=kind if step.aids & Aid.NARROW else AprioriKind.BOX,
        generous=bool(step.aids & Aid.GENERATORS),
        last_drift=drift,
        last_stray=stray,
        averaged=bool(step.aids & Aid.MEAN) and not halvings,
    )
    guide = Guide(new.integral, new.mismatch, stretch.half_step, new.drift, new.stray)
    return new, gathered(new.states, new.errors, guide)


def _halfway(field: Tape, states: Model, stretch: Stretch, full: Space, slope: Space) -> Model:
    """A guess at the states in the middle of the step, by the series from its beginning."""
    series = field.expand(states, stretch.values_from_begin(full), slope)
    return series.remap(full.section(len(full.weights) - 1, 1)).polynomial()


def _choose_lines(
    field: Tape, state_set: StateSet, stretch: Stretch, spaces: Spaces, drift: Floats, curved: bool
) -> None:
    """Look at the step at a low order, so that each kink and root fixes what stands in for it."""
    constant, given = space(spaces.survey.weights, 0), stretch.values(spaces.survey)
    centre = _halfway(field, state_set.states, stretch, spaces.survey, constant)
    series = field.expand(centre, given, constant)
    box, apriori = state_set.errors.box() + drift, standing(state_set.errors, drift)
    field.survey(series, given, constant, box, apriori, curved)
