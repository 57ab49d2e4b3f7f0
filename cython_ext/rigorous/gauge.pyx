"""Encloses expressions on a slab."""
from libc.math cimport INFINITY

from rigor.kernels.rigorous.model cimport Model
from rigor.kernels.rigorous.named cimport named
from rigor.kernels.rigorous.piece cimport Excess
from rigor.kernels.rigorous.space cimport Space
from rigor.kernels.rigorous.tape cimport Tape

from pickle import PicklingError

from rigor.kernels.rigorous.errors import EnclosureError
from rigor.kernels.rigorous.model import join
from rigor.kernels.rigorous.piece import evaluated, failed
from rigor.kernels.rigorous.space import space
from rigor.kernels.rigorous.states import Enclosure, Slab


cpdef joined(slab):
    """With all the states in one group, over the monomials of the given values."""
    cdef Space target = slab.given.space
    groups, outline = slab.groups, slab.outline
    if len(groups) == 1 and groups[0].states.space is target:
        return slab
    states = join([group.states.into(target) for group in groups])
    others = [side for group in groups[1:] for side in group.box]
    if outline:
        outline = outline[0], [*outline[1], *others]
    enclosure = named(Enclosure, (states, [*groups[0].box, *others]))
    return named(Slab, ((enclosure,), slab.given, slab.moment, outline))


cpdef tuple read(slab, Tape tape):
    """What `Tape.read` gives on a slab of one group, or EnclosureError."""
    (group,) = slab.groups
    cdef Model states = <Model?>group.states
    slopes = space((1,) * len(states.space.weights), 2 if (<Tape?>tape).layers else 0)
    return tape.read(states, slab.given, slopes, group.box, slab.outline)


cdef class Gauge:
    """Gives pieces that enclose a program's values. They are scored by the excess, or by minus that
    if it is `negated`. A subclass gives `_settled`: the roots, once their choices are settled."""
    cdef readonly object program
    cdef readonly Excess excess
    cdef readonly bint negated
    cdef readonly long width
    cdef readonly double rounding
    # A count of evaluations and halvings, by which the search shares out its time.
    cdef public long work

    def __init__(self, program, Excess excess, bint negated, int precision):
        self.program, self.excess, self.negated = program, excess, negated
        self.width, self.rounding = len(program.roots), 2.0 ** (12 - precision)

    def __reduce__(self):
        """A snapshot is given up on this error alone, and not on the default TypeError."""
        raise PicklingError("a gauge belongs to its process")

    def on(self, slab, tuple caps=()):
        return self.evaluate(joined(slab), caps, INFINITY)

    cpdef evaluate(self, slab, tuple caps, double limit):
        """On a slab of one group. The `limit` is that of `evaluated`."""
        self.work += 4
        try:
            roots = self._settled(slab) if self.program.has_choices else self.program.roots
            values, own, inherited = read(slab, self.program.tape(roots))
        except EnclosureError as error:
            return failed(error.failure, slab, slab.moment, self.width, self.excess, self.negated)
        return evaluated(
            values, own, inherited, slab, self.excess, self.negated, caps, self.rounding, limit)
