"""Takes a step of a leaf's proof, and shows its slabs to each requirement.

These are the bases of `LeafProof`, `Extremum` and `Crossing` in rigor/proof, which set their
attributes. Each has what a step between landmarks needs, and calls its subclass for the rest.
"""
from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport fabs

from rigor.kernels.rigorous.named cimport named
from rigor.kernels.rigorous.piece cimport Piece

from rigor.kernels.rigorous.errors import Cause, EnclosureError
from rigor.kernels.rigorous.forks import END_OF_START, MAX_DECISIONS, Forks
from rigor.kernels.rigorous.shapes import Aid, Step

cdef enum:
    # Pieces that cannot hold the extreme are dropped once in this many slabs.
    SLABS_PER_SWEEP = 16

# The edge rule keeps the orders of the derivatives that are known not to be negative.
cdef frozenset VALUE_NOT_NEGATIVE = frozenset({0})


class Shallow:
    """Its methods replace attributes and change nothing within them, so copies share them all."""

    def copy(self):
        twin = object.__new__(type(self))
        twin.__dict__.update(self.__dict__)
        return twin


class Walk(Shallow):
    def take(self, step):
        """Take one more step, or raise EnclosureError and stay."""
        forks = Forks(step.forks and step.forks.rpartition(END_OF_START)[2])
        front, trails = self.flow.advance(self.front, step, forks)
        if forks.record and forks.record != forks.made:
            # Other choices are open in this arithmetic, so the record may not be about these.
            forks = Forks()
            front, trails = self.flow.advance(self.front, step, forks)
        self.watches = tuple([self._watched(self.watches[t.parent], t, step) for t in trails])
        made = ("" if self.taken else self.step.forks or "") + forks.made
        made = made if len(made) <= MAX_DECISIONS else None
        self.step = named(Step, (step.length, step.tilt, step.shape, step.parts, step.aids, made))
        self.front, self.trails, self.taken = front, trails, self.taken + 1

    def _watched(self, watch, trail, step):
        cdef list monitors = [monitor.copy() for monitor in watch.monitors]
        cdef list bases = list(watch.bases)
        rough = self.system.groups[0].has_kink or step.aids & Aid.ROOTS
        for slab in trail.slabs:
            for index, edge in enumerate(self.rules.bases):
                if slab.moment.instant:
                    bases[index] = edge.at_landmark(slab, bases[index])
                elif not rough:
                    bases[index] = VALUE_NOT_NEGATIVE  # Its series has proved it positive.
                else:
                    bases[index] = edge.across(slab, bases[index])
                    if not bases[index]:
                        raise EnclosureError.of(Cause.ROOT_DOMAIN)
            for monitor in monitors:
                PyErr_CheckSignals()
                monitor.add(slab)
        return named(type(watch), (tuple(monitors), tuple(bases)))


class LeastScore:
    def add(self, slab):
        if self.covered:
            return
        if self.floors:
            slab = slab._replace(moment=slab.moment._replace(floors=self.floors))
        moment, edges, caps = slab.moment, self.edges, ()
        is_instant = moment.instant or moment.sighting is not None
        # Without any of these, `Ties.follow` gives no cap and leaves the edges as they are.
        if (is_instant or edges.followed or edges.first_caps or moment.floors or moment.known
                or self.ties.has_constant):
            self.edges, caps = self.ties.follow(edges, slab)
        if not (self._admits(moment) if is_instant else self.first <= moment.mark < self.last):
            return
        self.slabs += 1
        cdef Piece piece = <Piece?>self.evaluator.on(slab, caps)
        self.upper = min(<double>self.upper, piece.middle_high)
        self.pieces = [*self.pieces, piece]
        if self.slabs % SLABS_PER_SWEEP == 0:
            self._keep(self.pieces)

    def _keep(self, list pieces not None):
        """A piece whose score is above a witness's holds no start's least value."""
        cdef double upper = self.upper
        cdef Piece piece
        for each in pieces:
            upper = min(upper, (<Piece?>each).middle_high)
        cdef double level = upper + 2.0 ** -30 * (fabs(upper) + <double>(self.scale or 0))
        self.upper = upper
        self.pieces = [piece for piece in pieces if not piece.low > level + piece.error]


class FirstZero:
    def add(self, slab):
        moment = slab.moment
        self.covered = moment.instant and moment.mark == self.last and not moment.sighting
        if self.crossed:
            return
        if moment.sighting:
            if moment.sighting.closer is None:
                self._sight(slab, moment.sighting)
            return
        for part in [slab] if self.leaving is None else self._leave(slab, self.leaving):
            moment = part.moment
            if moment.jumped:
                matters = self.jumps
            else:
                matters = not self.resting and (not moment.instant or moment.mark in self.instants)
            if matters and not self.crossed and not self._is_clear(part):
                self._take(part)

    def _is_clear(self, slab):
        """Whether the surface, which is all that the screen encloses, is positive."""
        return self.screen.on(slab).whole[0][0] > 0
