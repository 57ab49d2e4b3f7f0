"""Moves one group's set of states: across a step, or by a map at a landmark."""
from rigor.kernels.rigorous.backend cimport Array, list_of
from rigor.kernels.rigorous.given cimport Stretch
from rigor.kernels.rigorous.model cimport Model
from rigor.kernels.rigorous.named cimport named
from rigor.kernels.rigorous.space cimport Space
from rigor.kernels.rigorous.step cimport ValidatedStep
from rigor.kernels.rigorous.tape cimport Tape
from rigor.kernels.rigorous.zonotope cimport Zonotope

from rigor.kernels.rigorous.apriori import standing
from rigor.kernels.rigorous.shapes import Aid, holds_all
from rigor.kernels.rigorous.space import space
from rigor.kernels.rigorous.states import Enclosure, Guide, StateSet
from rigor.kernels.rigorous.step import AprioriKind, guess_centre, parted, reaches, thinned

# Each part of a step adds generators for each state, and merging them takes their number squared.
MAX_NEW_GENERATORS = 2048

cdef long NARROW = Aid.NARROW, CURVES = Aid.CURVES, ROOTS = Aid.ROOTS, SIGNED = Aid.SIGNED
cdef long GENERATORS = Aid.GENERATORS, TRIM = Aid.TRIM, MEAN = Aid.MEAN
cdef int BOX_KIND = AprioriKind.BOX, NARROW_KIND = AprioriKind.NARROW
cdef int SIGNED_KIND = AprioriKind.SIGNED


cpdef gathered(Model states, Zonotope errors, guide):
    """The set in which the models' errors have joined the zonotope."""
    return named(StateSet, (*parted(states, errors), guide))


def enclosure_of(state_set):
    cdef Zonotope errors = <Zonotope?>state_set.errors
    cdef Array radii = errors.radii()
    return named(Enclosure, (state_set.states, list_of(radii.data, radii.length)))


def resting(state_set, spaces, step):
    """After a step, if the group has no field."""
    cdef Model states = <Model?>state_set.states
    return gathered(states.into(carried_space(states, spaces, step.aids)), state_set.errors, None)


def mapped(state_set, Tape tape not None, Model given not None, Space slope not None, step):
    """The states become the tape's outputs: value + e jacobian + r, for their error e."""
    cdef Zonotope errors = <Zonotope?>state_set.errors
    cdef long aids = step.aids
    apriori = standing(errors, [0.0] * errors.size)
    states, jacobian, _ = tape.evaluate(
        state_set.states, given, slope, errors.box(), apriori, aids & CURVES)
    errors = tape.forcing.added_to(errors.image(jacobian))
    return gathered(states, thinned(errors, aids & GENERATORS), state_set.guide)


def validated_step(group, Tape field not None, state_set, Stretch stretch not None,
                   Model given not None, spaces, step):
    """One validated step, the set after it and the enclosure throughout it. Or EnclosureError."""
    cdef Model states = <Model?>state_set.states, centre
    cdef Zonotope errors = <Zonotope?>state_set.errors
    cdef long aids = step.aids
    cdef bint rough = group.has_kink or aids & ROOTS
    guide = state_set.guide
    drift, stray = (guide.drift, guide.stray) if guide else ([0.0] * errors.size,) * 2
    field.use_centres(rough)
    if rough:
        choose_lines(field, states, errors, stretch, spaces.survey, drift, aids & CURVES)
    if guide and group.has_network and not rough and reaches(guide.half_step, stretch.half_step):
        # A network is too dear to evaluate twice, so the last step's series serves.
        centre = guess_centre(
            guide.integral, guide.mismatch, guide.half_step, stretch.half_step, spaces.flat)
    else:
        centre = halfway(field, states, stretch, spaces.full, spaces.slope)
    halvings = (min(step.parts, MAX_NEW_GENERATORS // errors.size) - 1).bit_length()
    cdef int kind = (SIGNED_KIND if aids & SIGNED else NARROW_KIND) if aids & NARROW else BOX_KIND
    cdef ValidatedStep new = ValidatedStep(
        field, states, errors, centre, given, spaces, carried_space(states, spaces, aids), halvings,
        kind, aids & GENERATORS, drift, stray, aids & MEAN and not halvings)
    guide = named(Guide, (new.integral, new.mismatch, stretch.half_step, new.drift, new.stray))
    enclosure = named(Enclosure, (new.series, list_of(new.sides.data, new.sides.length)))
    return new, gathered(new.states, new.errors, guide), enclosure


cdef Space carried_space(Model states, spaces, long aids):
    """The step's monomials; or those of the states, if they hold them all and are not trimmed."""
    return states.space if not aids & TRIM and holds_all(states.space, spaces.flat) else spaces.flat


def halfway(Tape field not None, Model states, Stretch stretch not None, Space full not None,
            Space slope):
    """A guess at the states in the middle of the step, by the series from its beginning."""
    series = field.expand(states, stretch.values_from_begin(full), slope)
    return series.remap(full.section(len(full.weights) - 1, 1)).polynomial()


cdef int choose_lines(Tape field, Model states, Zonotope errors, Stretch stretch, Space survey,
                      list drift, bint curved) except -1:
    """Look at the step at a low order, so that each kink and root fixes what stands in for it."""
    constant, given = space(survey.weights, 0), stretch.values(survey)
    series = field.expand(halfway(field, states, stretch, survey, constant), given, constant)
    cdef Array radii = errors.radii()
    box = [radii.data[i] + drift[i] for i in range(errors.size)]
    field.survey(series, given, constant, box, standing(errors, drift), curved)
    return 0
