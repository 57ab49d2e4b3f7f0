"""The inner step: from a guess to a proved a priori set. docs/method.md derives the rule."""
from enum import IntEnum

from libc.math cimport isfinite

from rigor.kernels.rigorous.backend cimport Array, array_of, list_of, zeros
from rigor.kernels.rigorous.model cimport Model, add, as_array, dropped_relief, exact_matrix
from rigor.kernels.rigorous.space cimport Space
from rigor.kernels.rigorous.transition cimport Carry, Forcing, Transition
from rigor.kernels.rigorous.apriori cimport Apriori
from rigor.kernels.rigorous.upward cimport down, larger, up
from rigor.kernels.rigorous.zonotope cimport Zonotope

from rigor.kernels.guesses.guess import extrapolate
from rigor.kernels.rigorous.errors import EnclosureError
from rigor.kernels.rigorous.transition import TooFast, parts_of

cdef enum:
    APRIORI_TRIALS = 5
    # A step whose parts are too long is tried again with this many more halvings, so often.
    MORE_HALVINGS = 3
    PART_TRIALS = 2
    # Past the second of these many generators for each state, they are reduced to the first.
    FEW_GENERATORS = 12
    MANY_GENERATORS = 20
    # A `generous` step keeps this many times as many.
    GENEROSITY = 4
    # An a priori set follows this many generators for each state, through this many powers of time.
    APRIORI_GENERATORS = 2
    APRIORI_TERMS = 4
    # A step's series says nothing of a step that is this many times as long.
    MAX_EXTRAPOLATION = 64
# An averaged step measures a tangent's highest degrees on a box, if that adds at most this share.
cdef double LEEWAY = 0.25
# Its first padding has this share of the error more, as its strays differ much from step to step.
cdef double MORE_PADDING = 2.0 ** -8

cdef enum:
    BOX
    NARROW
    SIGNED


class AprioriKind(IntEnum):
    """A box; also the first part's free motion, plus a padding; and that with a frame as well."""
    BOX, NARROW, SIGNED = range(3)


cdef class ValidatedStep:
    """One validated step from `states` plus `errors`, or EnclosureError.

    With F the field on the series P, and Q = centre + the integral of F, y = x - Q obeys
    y' = (y + Q - P) J + r for as long as x - P stays in the a priori set that r was bounded for.
    """

    def __init__(self, field, Model states not None, Zonotope errors not None,
                 Model centre not None, Model given not None, spaces, Space carried not None,
                 int halvings, int kind, bint generous, last_drift, last_stray,
                 bint averaged=False):
        cdef Space wide = spaces.wide
        cdef int axis = len(wide.weights) - 1
        self.generous, self.averaged = generous, averaged
        self.series = field.expand(centre, given, spaces.slope, averaged)
        rates, self.jacobian = field.linearise()
        self.integral = add(centre.into(wide), rates.remap(given.space.integral(axis, wide)), 1)
        cdef Model offset = add(self.integral, self.series.into(wide), -1)
        self.distance, self.relief = offset.sizes(), zeros(offset.lanes)
        if averaged:
            self.relief = dropped_relief(offset, wide.into(spaces.flat))
        first = self.integral.remap(wide.section(axis, -1)).into(carried)
        last = self.integral.remap(wide.section(axis, 1)).into(carried)
        cdef Model lead = add(states.into(carried), first, -1)
        if lead.lanes != errors.size:
            raise ValueError("the errors do not fit the states")
        errors = errors.loosened(lead.error)
        for trial in range(PART_TRIALS):
            try:
                self.parts = parts_of(self.jacobian, errors.size, halvings)
                self.find_apriori(field, lead.polynomial(), errors, spaces.adjoint,
                                  BOX if halvings else kind, array_of(last_drift),
                                  array_of(last_stray))
                break
            except TooFast:
                halvings += MORE_HALVINGS
                if trial == PART_TRIALS - 1:
                    raise
        self.states = add(last, self.mismatch, 1)

    cdef int find_apriori(self, field, Model lead, Zonotope errors, Space adjoint_space, int kind,
                          Array last_drift, Array last_stray) except -1:
        """Assume an a priori set, and accept it if the error that follows is strictly inside."""
        cdef long i, n = errors.size
        cdef bint narrow = kind != BOX
        if last_drift.length != n or last_stray.length != n:
            raise ValueError("the last step does not fit the states")
        cdef Array sizes = lead.sizes(), start = errors.radii(), assumed = zeros(n)
        self.first = Carry(self.parts[0], errors, sizes)
        cdef Apriori apriori = self.following(APRIORI_GENERATORS * n, None) if narrow else None
        if narrow and self.averaged:
            apriori.leeway, self.few = LEEWAY, apriori.errors
            apriori.find_hull(APRIORI_GENERATORS * n)
        if kind == SIGNED:
            # A quadratic form has a term for each pair of generators, so it gets the fewest.
            apriori.frame = self.following(0, field.metric())
            apriori.frame.is_frame = True
            apriori.frame = apriori.frame if apriori.frame.errors.count else None
        cdef Array padding = zeros(n), drift = zeros(n)
        cdef double* box = assumed.data
        cdef double* initial = start.data
        cdef const double* offset = self.distance.data
        cdef const double* needed
        cdef const double* stray
        cdef bint inside
        for i in range(n):
            initial[i] += sizes.data[i] + offset[i]
            box[i] = 1.1 * initial[i] + 2 * last_drift.data[i]
            padding.data[i] = 1.1 * offset[i] + 2 * last_stray.data[i]
            if self.averaged:
                padding.data[i] += MORE_PADDING * initial[i]
        for _ in range(APRIORI_TRIALS):
            if narrow:
                apriori.set_padding(padding.data)
            forcing = field.remainder(list_of(box, n), apriori, adjoint_space)
            self.carry(lead, forcing)
            needed, stray, inside = self.sides.data, self.first.stray.data, True
            for i in range(n):
                drift.data[i] = larger(0, needed[i] - initial[i])
                inside = inside and needed[i] < box[i]
                inside = inside and (not narrow or up(stray[i] + offset[i]) < padding.data[i])
                box[i] = larger(box[i], needed[i] + larger(drift.data[i], 0.05 * needed[i]))
                padding.data[i] = larger(padding.data[i], 1.1 * offset[i] + 1.5 * stray[i])
            if inside:
                self.drift, self.stray = list_of(drift.data, n), list_of(stray, n)
                return 0
        raise EnclosureError("the error does not stay in its a priori set")

    cdef Apriori following(self, long keep, metric):
        """The first part's free motion, with that many of its generators."""
        cdef Apriori apriori = Apriori()
        cdef Zonotope errors = self.first.whole.reduced(keep, metric)
        apriori.follow(errors, self.first.part.back, min(APRIORI_TERMS, self.first.part.back.terms),
                       errors.size)
        return apriori

    cdef int carry(self, Model lead, Forcing forcing) except -1:
        """Set `mismatch` and `errors` to y at the step's end, and `sides` to a bound on x - P.

        The lead is a polynomial, which each part maps as it maps the errors.
        """
        cdef long i, n = lead.lanes
        cdef const double* offset = self.distance.data
        lead.backend.loops.multiply(forcing.box.data, offset, self.jacobian.norm(), 1, n, n)
        lead.backend.loops.multiply(
            forcing.relief.data, self.relief.data, self.jacobian.norm(), 1, n, n)
        for i in range(n):
            forcing.box.data[i] = up(forcing.box.data[i])
            forcing.relief.data[i] = down(forcing.relief.data[i])
        cdef Array apriori = zeros(n)
        cdef Carry carry = self.first
        cdef Transition part
        for part in self.parts:
            if part is not carry.part:
                carry = Carry(part, self.errors, lead.sizes())
            self.errors = thinned(carry.push(forcing, self.averaged), self.generous)
            lead = lead.transform(exact_matrix(lead.backend, n, n, part.first.data))
            for i in range(n):
                apriori.data[i] = larger(apriori.data[i], up(carry.apriori.data[i] + offset[i]))
        self.mismatch, self.sides = lead, apriori
        return 0

    @property
    def box(self):
        return as_array(self.sides.data, self.sides.length)

    @property
    def offset(self):
        return as_array(self.distance.data, self.distance.length)

    @property
    def mean_offset(self):
        """About the mean of |Q - P|, if the step is averaged."""
        return self.offset - as_array(self.relief.data, self.relief.length)

    def outline(self):
        """(a zonotope, a box) whose sum holds x - P throughout; None if there are several parts."""
        if len(self.parts) > 1:
            return None
        cdef long i, n = self.errors.size
        cdef const double* offset = self.distance.data
        cdef Array padding = zeros(n)
        for i in range(n):
            padding.data[i] = up(self.first.drift.data[i] + self.first.stray.data[i] + offset[i])
        if self.few is not None:
            return self.few.mapped(self.first.part.back.term(0), 0), list_of(padding.data, n)
        return self.first.midway.reduced(APRIORI_GENERATORS * n), list_of(padding.data, n)


def reaches(Model old not None, Model new not None):
    """Whether a step's series can guess at the next one, given their half-steps."""
    return new.values[0] < MAX_EXTRAPOLATION * old.values[0]


def guess_centre(Model integral, Model mismatch, Model old, Model new, Space flat):
    """A `centre` for the next step, from the last one's results and the two half-steps."""
    ahead = extrapolate(integral, old.into(flat), new.into(flat))
    return (ahead + mismatch.into(flat)).polynomial()


cpdef Zonotope thinned(Zonotope errors, bint generous):
    cdef long unit = errors.size * (GENEROSITY if generous else 1)
    if errors.count > MANY_GENERATORS * unit:
        return errors.reduced(FEW_GENERATORS * unit)
    return errors


def parted(Model states not None, Zonotope errors not None):
    """The models' polynomials, and a zonotope that their errors have joined. Or EnclosureError."""
    if states.lanes != errors.size:
        raise ValueError("the errors do not fit the states")
    errors = errors.loosened(states.error)
    cdef Array radii = errors.radii(), sizes = states.sizes()
    for i in range(errors.size):
        if not (isfinite(radii.data[i]) and isfinite(sizes.data[i])):
            raise EnclosureError("the enclosure is not finite")
    return states.polynomial(), errors
