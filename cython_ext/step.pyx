"""The inner step: from a guess to a proved tube. docs/method.md derives the rule."""
from libc.math cimport isfinite

from cython_ext.backend cimport Array
from cython_ext.model cimport Model, add, as_array
from cython_ext.space cimport Space
from cython_ext.upward cimport larger
from cython_ext.zonotope cimport Zonotope

from cython_ext.errors import EnclosureError

cdef enum:
    TUBE_TRIALS = 5


cdef class Passage:
    """One validated step from `states` plus `errors`, or EnclosureError.

    With F the field on the series P, and Q = centre + the integral of F, e = x - Q obeys
    e' = J (e + Q - P) + r for as long as x - P stays in the tube that r was bounded for.
    """
    # Throughout, x is within `box` of `series`. It ends in `states` plus a point of `errors`.
    cdef readonly Model series, states
    cdef readonly Zonotope errors
    cdef readonly object box
    # Parts of the proof. Once it is made, they only guide the next step and the search.
    cdef readonly Model integral, mismatch, jacobian
    cdef readonly object offset, drift, sources

    def __init__(self, field, Model states not None, Zonotope errors not None,
                 Model centre not None, Model given not None, spaces, Space carried not None,
                 int halvings, Passage previous):
        cdef Space wide = spaces.wide
        cdef int axis = len(wide.weights) - 1
        self.series = field.expand(centre, given, spaces.slope)
        rates, self.jacobian = field.linearise()
        self.integral = add(centre.into(wide), rates.remap(given.space.integral(axis, wide)), 1)
        self.offset = add(self.integral, self.series.into(wide), -1).magnitudes()
        first = self.integral.remap(wide.section(axis, -1)).into(carried)
        last = self.integral.remap(wide.section(axis, 1)).into(carried)
        self.find_tube(field, add(states.into(carried), first, -1), errors, spaces.adjoint,
                       halvings, None if previous is None else previous.drift)
        self.states = add(last, self.mismatch, 1)

    cdef int find_tube(self, field, Model mismatch, Zonotope errors, Space adjoint_space,
                       int halvings, const double[::1] last_drift) except -1:
        """Assume a tube, and accept it if the error that follows is strictly inside."""
        cdef long i, n = errors.size
        if mismatch.lanes != n or (last_drift is not None and last_drift.shape[0] != n):
            raise ValueError("the errors do not fit the states")
        cdef Array initial = errors.radii()
        assumed, self.drift = as_array(initial.data, n), as_array(initial.data, n)
        cdef double[::1] tube = assumed, drift = self.drift, offset = self.offset, needed
        cdef double[::1] sizes = mismatch.magnitudes()
        cdef bint inside
        for i in range(n):
            initial.data[i] = initial.data[i] + sizes[i] + offset[i]
            tube[i] = 1.1 * initial.data[i] + (0 if last_drift is None else 2 * last_drift[i])
        for _ in range(TUBE_TRIALS):
            forcing, self.sources = field.remainder(assumed, adjoint_space)
            self.mismatch, self.errors, self.box = errors.flow(
                mismatch, self.jacobian, forcing, self.offset, halvings)
            needed, inside = self.box, True
            for i in range(n):
                inside = inside and needed[i] < tube[i]
                drift[i] = needed[i] - initial.data[i]
                tube[i] = larger(tube[i], 2 * needed[i] - initial.data[i])
            if inside:
                return 0
        raise EnclosureError("the error does not stay in its tube")


def is_finite(Model states not None, Zonotope errors not None):
    return all([isfinite(size) for size in errors.box().tolist() + states.magnitudes().tolist()])
