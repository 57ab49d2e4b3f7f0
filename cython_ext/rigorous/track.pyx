"""Evaluates a requirement along a strand of the wide flow, and keeps the pieces that can matter.

A piece is an array: the ends of its time, whether it is an instant, whether it has a score, and
then the score and the surface. Each of those is low, high, an error, a constant, and a term for
each of the leaf's axes.
"""
import numpy as np

from libc.math cimport INFINITY, fabs

from rigor.kernels.guesses.blame cimport Blame
from rigor.kernels.rigorous.backend cimport Array, zeros
from rigor.kernels.rigorous.forms cimport (
    FormAlgebra, Form, copy, is_defined, linear_part, regression, restate)
from rigor.kernels.rigorous.formula cimport Formula
from rigor.kernels.rigorous.model cimport as_array
from rigor.kernels.rigorous.strand cimport WideStrand
from rigor.kernels.rigorous.upward cimport gamma, up


cdef class Observations:
    """One requirement along one strand.

    For an extremum, every run's score reaches `witness`, and none has passed `highest`. `covered`
    says that the window has ended, `crossed` that it did so before it opened, and `closing` that it
    will at the coming landmark. For a crossing, `crossed` says that every run has crossed, and
    `starts_low` that the surface may not be positive at time 0. `culprit` is a value of the score
    that was undefined, or -1.
    """

    def __init__(self, bint covered=False):
        self.pieces, self.covered, self.culprit = [], covered, -1
        self.witness = self.highest = -INFINITY

    def copy(self):
        cdef Observations out = Observations()
        out.pieces, out.witness, out.highest = self.pieces[:], self.witness, self.highest
        out.crossed, out.covered, out.starts_low = self.crossed, self.covered, self.starts_low
        out.kept_last, out.closing, out.culprit = self.kept_last, self.closing, self.culprit
        return out

    def table(self, long axes):
        """The pieces, but for those of an extremum that stay below the witness."""
        cdef Array piece
        return np.array([as_array(piece.data, piece.length) for piece in self.pieces
                         if not piece.data[5] < self.witness]).reshape(-1, 12 + 2 * axes)


cdef class Observer:
    """The rule for one requirement, whose window runs from one landmark to another.

    Without a surface, the greatest score in the window is wanted. It is `hidden` if its value at a
    landmark may be no limit of those in the steps. It `jumps` if an update can move the surface.
    """

    def __init__(self, Formula score not None, Formula surface, long first, long last,
                 bint hidden, bint jumps):
        self.score, self.surface, self.first, self.last = score, surface, first, last
        self.hidden, self.jumps, self.levelled = hidden, jumps, score.algebra.forms(score.inputs)
        self.spare = score.algebra.forms(2)

    cdef bint wants(self, Observations track, long mark, Occasion occasion) noexcept:
        if track.crossed or track.covered or mark < self.first:
            return False
        if occasion == STEP or track.closing:
            return True
        if self.surface is not None:
            return occasion != JUMPED or self.jumps
        if occasion == LANDMARK and (self.hidden or mark == self.first or mark == self.last):
            return True
        # Any other instant is only a witness, which is of use after a piece that was high.
        return occasion != JUMPED and track.kept_last

    cdef int observe(self, WideStrand strand, Observations track, Form* states, long mark,
                     Occasion occasion, Blame blame) except -1:
        """Take in forms that enclose the states, of which the first is the time."""
        if not self.wants(track, mark, occasion):
            return 0
        track.covered = occasion == LANDMARK and (mark == self.last or track.closing)
        return self.judge(strand, track, states,
                          2 * mark + (occasion == STEP or occasion == BETWEEN), occasion, blame)

    cdef int sight(self, WideStrand strand, Observations track, long moment, bint moved,
                   bint reached, bint closes, bint arriving, Blame blame) except -1:
        """Take in the strand's states beside an event. That may have `moved` the surface, or show
        it to be `reached`, though it is never negative. Or it `closes` the window: with these
        states, or with the landmark's own if it is `arriving` at one."""
        if track.crossed or track.covered:
            return 0
        if closes and moment < 2 * self.first:
            track.covered = track.crossed = True
            return 0
        if closes and arriving:
            track.closing = True
            return 0
        track.covered = closes
        if moment >= 2 * self.first and (
                self.surface is None or moved or (self.hidden and moment % 2 == 0)):
            self.judge(strand, track, strand.states.at, moment, JUMPED, blame)
        # A crossing along the flow is in the pieces of the steps.
        track.crossed |= reached
        return 0

    cdef int judge(self, WideStrand strand, Observations track, Form* states, long moment,
                   Occasion occasion, Blame blame) except -1:
        cdef FormAlgebra algebra = strand.algebra
        cdef long count = algebra.count, width = 4 + algebra.axes
        cdef Form* surface = NULL
        cdef Form* score = NULL
        if self.surface is None:
            self.score.evaluate(states, moment)
            score = self.score.root(0)
            if strand.floors is not None and score.high >= track.witness:
                score = self.floored(score, <Formula?>strand.floors, states, moment)
            track.witness = max(track.witness, score.low)
            track.highest = max(track.highest, score.high)
            track.kept_last = score.high >= track.witness
        else:
            self.surface.evaluate(states, moment)
            surface = self.surface.root(0)
            track.kept_last = not surface.low > 0
            track.starts_low |= track.kept_last and occasion == LANDMARK and moment == 0
            track.crossed = occasion != STEP and surface.high <= 0
            # Without a jump, no run crosses at an instant at which the surface is negative.
            if track.kept_last and (occasion == STEP or occasion == JUMPED
                                    or self.hidden and surface.high >= 0):
                self.score.evaluate(
                    states if occasion == JUMPED else self.level(states, surface), moment)
                # A surface may change its sign at a pole, even if the condition reads no state.
                score = self.score.root(0) if is_defined(surface) else surface
        if blame is not None and score != NULL:
            blame.judge(algebra, score, blame.moving[0] or count, count)
        algebra.count = count
        if not track.kept_last:
            return 0
        cdef Array piece = zeros(4 + 2 * width)
        piece.data[0], piece.data[1] = states.low, states.high
        piece.data[2], piece.data[3] = occasion != STEP, score != NULL
        if score != NULL:
            write(piece.data + 4, score, strand)
            track.culprit = track.culprit if is_defined(score) else self.score.culprit()
        if surface != NULL:
            write(piece.data + 4 + width, surface, strand)
        track.pieces.append(piece)
        return 0

    cdef Form* floored(self, Form* score, Formula floors, Form* states, long moment) except NULL:
        """The score, with a narrower interval. For a floor s, which is at least 0, the score is at
        most score + k s if k > 0, and at least that otherwise."""
        cdef Form* out = self.spare.at
        cdef Form* shifted = out + 1
        cdef double k
        copy(out, score)
        floors.evaluate(states, moment)
        for i in range(floors.roots.shape[0]):
            if floors.root(i).low < 0:
                k = -regression(out, floors.root(i))
                floors.algebra.add(shifted, 1, out, k, floors.root(i), 0)
                restate(out, 0, out.low if k > 0 else max(out.low, shifted.low),
                        min(out.high, shifted.high) if k > 0 else out.high)
        return out

    cdef Form* level(self, Form* states, Form* surface) except NULL:
        """The states at a crossing, where any multiple of the surface is 0 and may be taken off."""
        cdef Form* out
        cdef long i
        for i in range(self.score.inputs):
            out = self.levelled.at + i
            if states[i].spread:
                share = drift(states + i, surface, states, self.score.algebra.axes)
                self.score.algebra.add(out, 1, states + i, -share, surface, 0)
                restate(out, 0, states[i].low, states[i].high)
            else:
                copy(out, states + i)
        return self.levelled.at


cdef double drift(const Form* state, const Form* surface, const Form* time, long axes) noexcept:
    """Guesses the multiple of the surface that leaves the least of the state.

    Over a step the axes hardly count. What is left is then nearly each run's value at its own
    crossing, so the pieces of all steps agree, and one plane can cut them all.
    """
    cdef double along = 0, square = surface.own ** 2 + surface.error ** 2 + 1e-280, weight
    cdef bint is_step = time.spread > time.error + 2.0 ** -40 * time.high
    for column in range(1, surface.length):
        weight = surface.terms[column] * (2.0 ** -24 if column <= axes and is_step else 1)
        along += weight * state.terms[column]
        square += weight * surface.terms[column]
    if state.own:
        along += state.own * (surface.own if surface.own and surface.column == state.column
                              else surface.terms[state.column])
    return along / square


cdef written_roots(Formula formula, WideStrand strand):
    cdef double[:, ::1] rows = np.empty((formula.roots.shape[0], 4 + strand.algebra.axes))
    for i in range(rows.shape[0]):
        write(&rows[i, 0], formula.root(i), strand)
    return np.asarray(rows)


cdef void write(double* out, const Form* form, WideStrand strand) noexcept:
    """The strand's coordinate is (x - c) / r in the leaf's, x, where c and r are exact."""
    cdef long axis, axes = strand.algebra.axes
    cdef const double* ends = strand.ends.data
    cdef double size = fabs(form.terms[0])
    out[0], out[1], out[3] = form.low, form.high, form.terms[0]
    for axis in range(axes):
        out[4 + axis] = form.terms[1 + axis] / ((ends[2 * axis + 1] - ends[2 * axis]) / 2)
        out[3] -= out[4 + axis] * ((ends[2 * axis + 1] + ends[2 * axis]) / 2)
        size += 2 * fabs(out[4 + axis])
    out[2] = up(up(form.spread + form.error) - linear_part(form, axes) + gamma(axes + 3) * size)
