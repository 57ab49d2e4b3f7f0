"""Flies strands of the wide flow from landmark to landmark: samples, forks, updates and steps."""
import numpy as np

from cpython.exc cimport PyErr_CheckSignals
from libc.math cimport INFINITY, NAN, ceil

from rigor.kernels.guesses.blame cimport Blame
from rigor.kernels.rigorous.forms cimport (
    FormAlgebra, Form, Forms, copy, is_defined, peak, restate, set_range)
from rigor.kernels.rigorous.formula cimport FAILS, HOLDS, OPEN, FormBend, FormOperation, Formula
from rigor.kernels.rigorous.model cimport as_array
from rigor.kernels.rigorous.recall cimport Recall
from rigor.kernels.rigorous.stepper cimport WideStepper
from rigor.kernels.rigorous.strand cimport WideStrand
from rigor.kernels.rigorous.track cimport (
    BETWEEN, JUMPED, LANDMARK, STEP, Observations, Observer, Occasion, written_roots)

from rigor.kernels.rigorous.errors import Cause

cdef enum:
    # A step that fails is halved, but at most so often.
    MOST_HALVINGS = 6
    MOST_PARTS = 1 << 16
    SPARE_SYMBOLS = 1024


cdef class Jump:
    """A formula whose roots become the states numbered `targets`, all at once."""
    cdef Formula formula
    cdef const long[::1] targets
    cdef Forms results

    def __init__(self, Formula formula not None, targets):
        self.formula, self.targets = formula, np.array(targets, dtype=np.dtype("long"))
        self.results = formula.algebra.forms(len(targets))
        if len(targets) != formula.roots.shape[0] or not set(targets) <= set(range(formula.inputs)):
            raise ValueError("the targets do not fit")


cdef class WideLoop:
    """A closed loop. Its states are the time, the others that move, those that rest, and then the
    held outputs. The first `lasting` of them matter at a sample, before the controller has run.

    Each landmark lies within its `times`. A stretch between two is within a relative 2^-52 of its
    entry of `lengths`.
    """
    cdef readonly FormAlgebra algebra
    cdef readonly long size, lasting, last
    cdef Jump start, control, update
    cdef WideStepper stepper
    cdef list watches
    cdef const double[:, ::1] times
    cdef const double[::1] lengths
    cdef const unsigned char[::1] samples
    cdef const long[::1] rows
    # With events, what takes each strand across a stretch; see rigor/proof/wide/runs.py.
    cdef public object events
    cdef Forms spare

    def __init__(self, Jump start not None, Jump control, Jump update, Formula field not None,
                 watches, long lasting, times, lengths, samples):
        self.algebra, self.size, self.lasting = field.algebra, field.inputs, lasting
        self.start, self.control, self.update = start, control, update
        self.stepper, self.watches = WideStepper(field), list(watches)
        self.spare = self.algebra.forms(2)
        self.times, self.lengths, self.samples = times, lengths, samples
        self.last, self.rows = len(lengths), np.arange(self.size, dtype=np.dtype("long"))
        if not (len(times) == len(samples) == self.last + 1 and 0 < lasting <= self.size):
            raise ValueError("the landmarks or the states do not fit")


cdef class Flight:
    """Strands that hold every run from some set, at the landmark `mark` and before its sample.

    It keeps about `symbols` symbols, and takes steps of at most `length`. An open choice at a
    sample forks a strand while there are fewer than `most`, and else takes both its branches. A
    strand remembers up to `kinks` kinks of the updates and the dynamics, for as many steps. A step
    in which one is passed is halved `halvings` times.
    """
    cdef WideLoop loop
    cdef FormAlgebra algebra
    cdef readonly long mark, last, degree, symbols, most, kinks, halvings
    cdef readonly double length
    # Those that go on, those that have shown all that is asked, and those that are lost.
    cdef readonly list strands, done, lost
    # Where the first was lost: a time, a formula or None, and a value of that formula.
    cdef readonly tuple loss
    # Its failure, if that was the events'.
    cdef readonly object obstacle
    # During `fly`: a formula whose roots' ranges are gathered, and whether it is only a trial.
    cdef Formula gauges
    cdef double[:, ::1] extents
    cdef bint is_trial
    # With random noise, what draws it at each sample. Until then its states are undefined.
    cdef public object draws
    # These decide nothing: a count of steps, where errors come from, and for each step and
    # landmark a row of the `plotted` formula's roots, as track.pyx writes them.
    cdef readonly long steps
    cdef public Blame blame
    cdef public Formula plotted
    cdef readonly list trail

    def __init__(self, WideLoop loop not None, long mark, long degree, long symbols, double length,
                 long most, long kinks, long halvings):
        if not (0 <= mark <= loop.last and symbols >= 0 and kinks >= 0 and length > 0):
            raise ValueError("those are not the choices for a flight")
        self.loop, self.algebra, self.mark, self.degree = loop, loop.algebra, mark, degree
        self.symbols, self.length, self.most, self.last = symbols, length, most, loop.last
        self.kinks, self.halvings = kinks, min(max(halvings, 0), MOST_HALVINGS)
        self.strands, self.done, self.lost, self.trail = [], [], [], []

    def strand(self):
        """A new one, whose states are yet to be put."""
        self.algebra.start(self.degree)
        return WideStrand(self.algebra, self.loop.size, self.kinks)

    def launch(self, WideStrand strand not None, bint from_axes):
        """If `from_axes`, the strand has only the axes' values, and the initial states follow."""
        self.algebra.start(self.degree)
        if len(strand.tracks) != len(self.loop.watches) or strand.algebra is not self.algebra:
            raise ValueError("the strand does not fit the loop")
        if self.loop.events is not None:
            strand.sides = self.loop.events.start if from_axes else self.loop.events.unknown
        self.strands += self.jump(strand, self.loop.start, 1, 0) if from_axes else [strand]

    def advance(self, long until):
        """To that landmark, or through the last one if it is later."""
        cdef WideStrand strand
        cdef WideLoop loop = self.loop
        cdef long i
        self.algebra.start(self.degree)
        while self.strands and self.mark < min(until, loop.last + 1):
            sample = loop.samples[self.mark]
            for strand in self.strands:
                set_range(strand.states.at, loop.times[self.mark, 0], loop.times[self.mark, 1])
                for i in range(loop.lasting if sample else loop.size, loop.size):
                    set_range(strand.states.at + i, -INFINITY, INFINITY)
                self.thin(strand, loop.lasting if sample else loop.size)
            if sample and self.draws is not None:
                self.draws.renew(self.strands, self.mark)
            if sample and loop.control is not None:
                self.jump_all(loop.control)
            self.observe_all(LANDMARK)
            if sample and loop.update is not None and self.mark < loop.last:
                self.update_all()
            going, made, products = [], self.algebra.made, self.algebra.products
            for strand in self.strands:
                if self.mark == loop.last or all([t.crossed or t.covered for t in strand.tracks]):
                    self.done.append(strand)
                elif loop.events is not None:
                    going += loop.events.cross(self, strand, len(going))
                elif self.flow(strand):
                    going.append(strand)
            self.strands, self.mark = going, self.mark + 1
            if self.blame is not None:
                self.blame.made += self.algebra.made - made
                self.blame.products += self.algebra.products - products

    cdef int thin(self, WideStrand strand, long rows) except -1:
        """That is dear while kinks are remembered, so then it waits until it must."""
        cdef long symbols = strand.count - self.algebra.fixed, spare = self.symbols // 4 + 2 * rows
        if strand.recall is not None and strand.recall.slots():
            if symbols < self.symbols + SPARE_SYMBOLS:
                return 0
            for _ in range(self.kinks):
                strand.recall.note(None, NULL)
        if symbols > self.symbols + spare:
            strand.reduce(self.loop.rows[:rows], self.algebra.fixed, self.symbols)
        return 0

    cdef int update_all(self) except -1:
        events = self.loop.events
        for strand in self.strands if events is not None else ():
            events.before_update(self, strand)
        self.jump_all(self.loop.update)
        self.observe_all(JUMPED)
        if events is not None:
            before, self.strands = self.strands, []
            for strand in before:
                self.strands += events.after_update(self, strand, len(self.strands))
        return 0

    cdef int jump_all(self, Jump jump) except -1:
        before, self.strands = self.strands, []
        for index, strand in enumerate(before):
            self.strands += self.jump(
                strand, jump, len(self.strands) + len(before) - index, 2 * self.mark)
        return 0

    cdef list jump(self, WideStrand first, Jump jump, long strands, long moment):
        """The strands that hold this one's runs after the jump. There are now `strands` in all."""
        cdef Formula formula = jump.formula
        cdef WideStrand strand, branch
        cdef FormOperation choice
        cdef long i, index, count = jump.targets.shape[0]
        results, pending = [], [(first, ())]
        while pending:
            strand, taken = pending.pop()
            self.algebra.count = strand.count
            formula.recall = strand.recall if jump is self.loop.update else None
            for i, verdict in taken:
                formula.verdicts[i] = verdict
            try:
                formula.evaluate(strand.states.at, moment)
                index = formula.open_test() if strands < self.most else -1
            finally:
                for i, _ in taken:
                    formula.verdicts[i] = OPEN
            choice = formula.operations[index] if index >= 0 else None
            if choice is not None and is_defined(formula.values[choice.args[0]]):
                copy(jump.results.at, formula.values[choice.args[0]])
                if self.blame is not None:
                    self.blame.fork(jump.results.at)
                strands -= 1
                for verdict, branch in ((HOLDS, strand.twin()), (FAILS, strand)):
                    if branch.confine(jump.results.at, 1 if verdict == HOLDS else -1):
                        same = formula.choices_like(choice)
                        pending.append((branch, (*taken, *[(out, verdict) for out in same])))
                        strands += 1
            elif formula.culprit() >= 0:
                self.lose(strand, formula)
            else:
                for i in range(count):
                    copy(jump.results.at + i, formula.root(i))
                if self.blame is not None:
                    self.blame.charge(self.algebra, jump.results.at, count, strand.count)
                    self.blame.blends += formula.blended
                    if jump is self.loop.update:
                        self.blame.bends += len(formula.notable_bends(0))
                if formula.recall is not None:
                    self.remember(formula.recall, formula, False)
                for i in range(count):
                    copy(strand.states.at + jump.targets[i], jump.results.at + i)
                index, strand.count = strand.count, self.algebra.count
                strand.reduce(jump.targets, index, 0 if count == 1 else 3 * count)
                results.append(strand)
        return results

    cdef int observe_all(self, Occasion occasion) except -1:
        cdef WideStrand strand
        for strand in self.strands:
            self.algebra.count = strand.count
            self.observe(strand, strand.states.at, occasion)
        return 0

    cdef int observe(self, WideStrand strand, Form* states, Occasion occasion) except -1:
        cdef long i, count = self.algebra.count
        if self.gauges is not None and occasion == STEP:
            self.gauges.evaluate(states, 2 * self.mark + 1)
            self.algebra.count = count
            for i in range(self.extents.shape[0]):
                self.extents[i, 0] = min(self.extents[i, 0], self.gauges.root(i).low)
                self.extents[i, 1] = max(self.extents[i, 1], self.gauges.root(i).high)
        if self.is_trial:
            return 0
        for watch, track in zip(self.loop.watches, strand.tracks):
            (<Observer?>watch).observe(
                strand, <Observations?>track, states, self.mark, occasion, self.blame)
        if self.plotted is not None and occasion != BETWEEN:
            self.plotted.evaluate(states, 2 * self.mark + (occasion == STEP))
            self.trail.append((strand.box.copy(), written_roots(self.plotted, strand)))
        return 0

    cdef bint flow(self, WideStrand strand) except -1:
        """To the next landmark. False if the strand is lost on the way."""
        cdef double length = self.loop.lengths[self.mark]
        cdef long parts = 1
        while length > self.length and parts < MOST_PARTS:
            length, parts = length / 2, 2 * parts
        if self.take_steps(strand, parts, length, True):
            return True
        self.lose(strand, self.loop.stepper.field)
        return False

    cdef bint take_steps(self, WideStrand strand, long parts, double length, bint last) except -1:
        for part in range(parts):
            first = strand.count
            if not self.step(strand, length, 0, last and part == parts - 1):
                return False
            if strand.recall is not None and strand.recall.slots():
                strand.prune(min(first, strand.count), 2 << self.halvings)
        return True

    cdef bint step(self, WideStrand strand, double length, int depth, bint last) except -1:
        """It has been halved `depth` times."""
        cdef WideStepper stepper = self.loop.stepper
        cdef Recall recall = strand.recall
        cdef bint may_halve = recall is not None and depth < self.halvings
        PyErr_CheckSignals()
        self.steps += 1
        if (may_halve and strand.is_bending
                or not (length > 2.0 ** -900 and stepper.enclose(strand, length, 2 * self.mark + 1))
                or may_halve and stepper.field.notable_bends(stepper.field.steady)
                or not stepper.sharpen(strand, length)):
            return (depth < MOST_HALVINGS and self.step(strand, length / 2, depth + 1, False)
                    and self.step(strand, length / 2, depth + 1, last))
        cdef long count = self.algebra.count
        strand.is_bending = recall is not None and stepper.field.notable_bends(stepper.field.steady)
        if recall is not None and not self.remember(recall, stepper.field, True):
            for _ in range(1 << max(self.halvings - depth, 0)):
                recall.note(None, NULL)
        if self.blame is not None:
            self.blame.bends += len(stepper.field.notable_bends(0))
        if self.blame is not None:
            self.blame.moving = stepper.varying - stepper.n, stepper.varying
            self.blame.charge(self.algebra, stepper.move, stepper.n, strand.count)
            self.blame.moving = count, count + 1 + stepper.n
        self.observe(strand, stepper.over_step(strand), STEP)
        if self.blame is not None:
            self.blame.moving = 0, 0
        self.algebra.count = count
        stepper.finish(strand)
        if not last:
            self.observe(strand, strand.states.at, BETWEEN)
            self.thin(strand, self.loop.size)
        return True

    cdef int remember(self, Recall recall, Formula formula, bint in_step) except -1:
        """Returns how many kinks were noted."""
        cdef FormBend bend
        cdef Form* pair
        cdef long side
        bends = formula.notable_bends(0)[:self.kinks]
        for bend in bends:
            pair = recall.note(bend.curve, formula.values[bend.args[0]])
            for side, value in enumerate((bend.args[0], bend.out)):
                if in_step:
                    self.loop.stepper.at(pair + side, formula.values[value], 0.5, True)
                else:
                    copy(pair + side, formula.values[value])
        return len(bends)

    cdef int lose(self, WideStrand strand, Formula formula) except -1:
        self.lost.append(strand)
        if self.loss is None:
            value = formula.culprit()
            self.loss = strand.states.at.low, formula if value >= 0 else None, value
        return 0

    # The rest serves the rule for events. A moment is twice a landmark, and one more after it.

    def give_up(self, strands, error):
        if self.loss is None and error.cause is not Cause.NOT_ENCLOSED:
            self.obstacle = error.failure
        for strand in strands:
            self.lose(strand, self.loop.stepper.field)

    cdef Form* time_left(self, WideStrand strand) except NULL:
        cdef Form* left = self.loop.spare.at
        self.require(strand, 0, 2 * self.mark + 1)
        set_range(left + 1, self.loop.times[self.mark + 1, 0], self.loop.times[self.mark + 1, 1])
        self.algebra.add(left, 1, left + 1, -1, strand.states.at, 0)
        restate(left, 0, max(left.low, 0), left.high)
        return left

    def left(self, WideStrand strand not None):
        """At least the time that any run has to the next landmark."""
        return max(self.time_left(strand).high, 0)

    def pace(self, WideStrand strand not None, long state, double share):
        """Set that state to a share of the time that each run has left."""
        cdef Form* time = self.loop.spare.at
        self.require(strand, state, 0)
        copy(time, strand.states.at)
        self.algebra.name(time, NULL, NULL)
        copy(strand.states.at, time)
        strand.count = self.algebra.count
        self.algebra.scale(strand.states.at + state, share, self.time_left(strand), 0)

    def fly(self, WideStrand strand not None, long pace, double length, Formula gauges, bint seen,
            bint last):
        """For a unit of the field's time, which lasts as long as the state `pace`, in steps of
        about that length. Returns the gauges' ranges on the way, or None if a step does not hold.
        The requirements see the way if it is `seen`, and its end too unless that is the `last`."""
        self.require(strand, pace, 2 * self.mark + 1)
        cdef double parts = ceil(peak(strand.states.at + pace) / length - 2.0 ** -8)
        if not parts <= MOST_PARTS:
            return None
        parts, blame = max(parts, 1), self.blame
        extents = np.tile([INFINITY, -INFINITY], (0 if gauges is None else len(gauges.roots), 1))
        self.gauges, self.extents, self.is_trial = gauges, extents, not seen
        self.blame = blame if seen else None
        try:
            if not self.take_steps(strand, <long>parts, 1 / parts, last):
                return None
        finally:
            self.gauges, self.is_trial, self.blame = None, False, blame
        self.thin(strand, self.loop.size)
        return list(map(tuple, extents.tolist()))

    def jacobian(self):
        """A guess at the field's, from the last step. It is NaN if that took no time."""
        cdef WideStepper stepper = self.loop.stepper
        cdef long n = stepper.n
        cdef double length = (stepper.rates[0] + stepper.rates[1]) / 2
        rows = as_array(stepper.radius + 12 * n, 2 * n * n).reshape(n, 2 * n)
        return rows[:, :n] * (1 / length if length > 2.0 ** -20 * self.length else NAN)

    def value(self, WideStrand strand not None, Formula formula not None, long moment):
        """Its first root's low and high end, and then its terms in the start."""
        self.require(strand, 0, moment)
        formula.evaluate(strand.states.at, moment)
        cdef Form* root = formula.root(0)
        return np.array([root.low, root.high] + [root.terms[i] for i in range(self.algebra.fixed)])

    def confine(self, WideStrand strand not None, Formula formula not None, long moment):
        """To the runs on which its first root is at most 0. False if there are none."""
        cdef Form* test = self.loop.spare.at
        self.require(strand, 0, moment)
        formula.evaluate(strand.states.at, moment)
        copy(test, formula.root(0))
        if not is_defined(test):
            return True
        if self.blame is not None:
            self.blame.fork(test)
        return strand.confine(test, 1)

    def jumped(self, WideStrand strand not None, Jump jump not None, long moment, bint may_fork):
        self.require(strand, 0, moment)
        return self.jump(strand, jump, len(self.strands) if may_fork else self.most, moment)

    def show(self, WideStrand strand not None, long requirement, long moment, bint moved,
             bint reached, bint closes, bint arriving):
        self.require(strand, 0, moment)
        (<Observer?>self.loop.watches[requirement]).sight(
            strand, <Observations?>strand.tracks[requirement], moment, moved, reached, closes,
            arriving, self.blame)

    cdef int require(self, WideStrand strand, long state, long moment) except -1:
        """That they fit the loop. The algebra takes up the strand's symbols."""
        if not (strand.algebra is self.algebra and 0 <= state < strand.size == self.loop.size
                and 0 <= moment <= 2 * self.last):
            raise ValueError("the strand, the state or the moment does not fit the loop")
        self.algebra.count = strand.count
        return 0
