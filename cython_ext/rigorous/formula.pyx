"""Evaluates a list of operations on affine forms. rigor/proof/wide/compiler.py writes the list."""
import numpy as np

from libc.math cimport INFINITY, fabs, floor
from libc.stdlib cimport calloc, free

from rigor.kernels.guesses.relaxation cimport Relaxation, is_worth_noting
from rigor.kernels.rigorous.curves cimport BrokenFitter, Fitter
from rigor.kernels.rigorous.forms cimport (
    FormAlgebra, Form, is_defined, peak, restate, set_range)
from rigor.kernels.rigorous.upward cimport up


cdef class FormOperation:
    def __init__(self, long out, args, long count=1):
        self.out, self.count, self.args = out, count, np.array(args, dtype=np.dtype("long"))

    cdef int run(self, Formula formula, Form* out, Form** args) except -1:
        raise NotImplementedError


cdef class FormRange(FormOperation):
    """A constant, or a disturbance: some number from low to high."""
    cdef double low, high

    def __init__(self, long out, double low, double high):
        super().__init__(out, [])
        self.low, self.high = low, high

    cdef int run(self, Formula formula, Form* out, Form** args) except -1:
        set_range(out, self.low, self.high)
        formula.algebra.name(out, NULL, NULL)
        return 0


cdef class FormAffine(FormOperation):
    """Weights and offsets are the doubles nearest to the true ones, and those if it is `exact`."""
    cdef const double[:, ::1] weights
    cdef const double[::1] offsets
    cdef bint plain

    def __init__(self, long out, args, weights, offsets, bint exact=False):
        super().__init__(out, args, len(offsets))
        self.weights, self.offsets = weights, offsets
        if np.shape(weights) != (self.count, len(args)) or not len(args):
            raise ValueError("the weights do not fit")
        self.plain = exact and self.count == 1 and len(args) <= 7 and all(
            [is_plain(number) for number in (*weights[0], *offsets)])

    cdef int run(self, Formula formula, Form* out, Form** args) except -1:
        """A sum of plain numbers is exact, so that a test of a mode or a counter can be a tie."""
        cdef double total = self.offsets[0]
        cdef bint plain = self.plain
        for j in range(self.args.shape[0] if plain else 0):
            plain = plain and args[j].low == args[j].high and is_plain(args[j].low)
            total += self.weights[0, j] * args[j].low
        if plain:
            set_range(out, total, total)
            return 0
        return formula.algebra.combine(
            out, self.count, &self.weights[0, 0], &self.offsets[0], args, self.args.shape[0])


cdef inline bint is_plain(double x) noexcept:
    """Whether it has at most 25 bits, in fixed places. Eight products of such sum exactly."""
    return fabs(x) < 2.0 ** 15 and floor(x * 1024) == x * 1024


cdef class FormProduct(FormOperation):
    cdef int run(self, Formula formula, Form* out, Form** args) except -1:
        formula.algebra.multiply(out, args[0], args[1])
        formula.algebra.name(out, args[0], args[1])
        return 0


cdef class FormMaximum(FormOperation):
    cdef int run(self, Formula formula, Form* out, Form** args) except -1:
        formula.algebra.maximum(out, args[0], args[1])
        formula.algebra.name(out, args[0], args[1])
        return 0


cdef class FormNorm(FormOperation):
    cdef int run(self, Formula formula, Form* out, Form** args) except -1:
        formula.algebra.norm(out, args, self.args.shape[0])
        cdef Form* widest = args[0]
        for j in range(self.args.shape[0]):
            widest = args[j] if args[j].spread > widest.spread else widest
        formula.algebra.name(out, widest, widest)
        return 0


cdef class FormApply(FormOperation):
    cdef Fitter curve

    def __init__(self, long out, args, Fitter curve not None):
        super().__init__(out, args)
        self.curve = curve

    cdef int run(self, Formula formula, Form* out, Form** args) except -1:
        self.curve.fit(formula.algebra, out, args[0])
        formula.algebra.name(out, args[0], args[0])
        return 0


cdef class FormBend(FormOperation):
    """A function with kinks."""

    def __init__(self, long out, args, BrokenFitter curve not None):
        super().__init__(out, args)
        self.curve, self.low, self.high = curve, -INFINITY, INFINITY

    cdef int run(self, Formula formula, Form* out, Form** args) except -1:
        if self.low > args[0].low or self.high < args[0].high:
            restate(args[0], 0, max(self.low, args[0].low), min(self.high, args[0].high))
        if formula.recall is not None and self.curve.bends_within(args[0]):
            formula.recall.narrow(args[0], formula.relaxation, INFINITY, -INFINITY)
        self.curve.fit(formula.algebra, out, args[0])
        formula.algebra.name(out, args[0], args[0])
        return 0


cdef class FormSlack(FormOperation):
    """Errors of at most `least` plus `shares` times the arguments' sizes, and below 2^100."""
    cdef const double[:, ::1] shares
    cdef const double[::1] least

    def __init__(self, long out, args, shares, least):
        super().__init__(out, args, len(least))
        self.shares, self.least = shares, least
        if np.shape(shares) != (self.count, len(args)):
            raise ValueError("the shares do not fit")

    cdef int run(self, Formula formula, Form* out, Form** args) except -1:
        cdef double bound
        cdef long i, j
        for i in range(self.count):
            bound = self.least[i]
            for j in range(self.args.shape[0]):
                bound += self.shares[i, j] * peak(args[j])
            bound = up(bound) if up(bound) < 2.0 ** 100 else INFINITY
            set_range(out + i, -bound, bound)
        return 0


cdef class FormChoice(FormOperation):
    """Of a test and two branches. `signs` are the test's at each moment, or 2 where not known."""
    cdef bint strict
    cdef const signed char[::1] signs

    def __init__(self, long out, args, bint strict, signs=None):
        super().__init__(out, args)
        self.strict, self.signs = strict, signs

    cdef Verdict verdict(self, Formula formula) noexcept:
        cdef Form* test = formula.values[self.args[0]]
        cdef double low = test.low, high = test.high
        if not is_defined(test):
            return OPEN
        if self.signs is not None and self.signs[formula.moment] != 2:
            low = high = self.signs[formula.moment]
        if high < 0 or (high == 0 and not self.strict):
            return HOLDS
        if low > 0 or (low == 0 and self.strict):
            return FAILS
        return <Verdict>formula.verdicts[self.out]

    cdef int run(self, Formula formula, Form* out, Form** args) except -1:
        cdef Verdict verdict = self.verdict(formula)
        if verdict != OPEN:
            formula.values[self.out] = args[1] if verdict == HOLDS else args[2]
            return 0
        formula.values[self.out], formula.blended = out, True
        formula.algebra.either(out, args[1], args[2])
        if not is_defined(args[0]):
            restate(out, INFINITY, 0, 0)
        formula.algebra.name(out, args[0], args[0])
        return 0


cdef class Formula:
    """Values are numbered from 0, the inputs first. The first `steady` operations read nothing
    that varies within a step."""

    def __init__(self, FormAlgebra algebra, long inputs, operations, roots, long steady=0):
        self.algebra, self.inputs, self.steady = algebra, inputs, steady
        self.operations, self.roots = list(operations), np.array(roots, dtype=np.dtype("long"))
        cdef FormOperation operation
        cdef long widest = 1
        known = set(range(inputs))
        for operation in self.operations:
            made = range(operation.out, operation.out + operation.count)
            if not (known.issuperset(operation.args) and known.isdisjoint(made) and made[0] >= 0):
                raise ValueError("the operations are out of order")
            known.update(made)
            widest = max(widest, operation.args.shape[0])
        if not known.issuperset(roots):
            raise ValueError("a root is never computed")
        self.size = max(known, default=0) + 1
        self.bends = [each for each in enumerate(self.operations) if isinstance(each[1], FormBend)]
        self.relaxation = Relaxation(algebra) if self.bends else None
        self.forms, self.verdicts = algebra.forms(self.size), np.zeros(self.size, dtype=np.int8)
        self.values = <Form**>calloc(self.size + widest, sizeof(Form*))
        if self.values == NULL:
            raise MemoryError
        self.gathered = self.values + self.size
        cdef long i
        for i in range(self.size):
            self.values[i] = self.forms.at + i

    def __dealloc__(self):
        free(self.values)

    cdef void bind(self, Form* inputs, long moment) noexcept:
        self.moment, self.blended = moment, False
        cdef long i
        for i in range(self.inputs):
            self.values[i] = inputs + i

    cdef int run(self, long first, long last) except -1:
        cdef FormOperation operation
        for index in range(first, last):
            operation = <FormOperation>self.operations[index]
            for j in range(operation.args.shape[0]):
                self.gathered[j] = self.values[operation.args[j]]
            operation.run(self, self.forms.at + operation.out, self.gathered)
        return 0

    cdef int evaluate(self, Form* inputs, long moment) except -1:
        self.bind(inputs, moment)
        return self.run(0, len(self.operations))

    cdef Form* root(self, long index) noexcept:
        return self.values[self.roots[index]]

    cdef list notable_bends(self, long first):
        """Those of the last evaluation, from that place on, that are worth remembering."""
        cdef FormBend bend
        cdef Form* u
        found = []
        for place, bend in self.bends:
            u = self.values[bend.args[0]]
            if place >= first and bend.curve.bends_within(u) and is_worth_noting(
                    self.algebra, u, self.values[bend.out]):
                found.append(bend)
        return found

    cdef long open_test(self) except -2:
        """The place in the list of the first open choice that the roots need, or -1."""
        cdef FormOperation operation
        cdef long found = -1
        if not self.blended:
            return found
        needed = set(self.roots)
        for index in range(len(self.operations) - 1, -1, -1):
            operation = self.operations[index]
            if needed.isdisjoint(range(operation.out, operation.out + operation.count)):
                continue
            if not isinstance(operation, FormChoice):
                needed.update(operation.args)
                continue
            # HOLDS and FAILS are also the places of their branches.
            verdict = (<FormChoice>operation).verdict(self)
            needed.update([operation.args[0], operation.args[<long>verdict]])
            found = index if verdict == OPEN else found
        return found

    cdef list choices_like(self, FormOperation choice):
        """The values of all the choices that have this one's test."""
        return [other.out for other in self.operations if isinstance(other, FormChoice)
                and (<FormChoice>other).args[0] == choice.args[0]
                and (<FormChoice>other).strict == (<FormChoice?>choice).strict]

    cdef long culprit(self) except -2:
        """The value at which an undefined root first became so, or -1."""
        cdef FormOperation operation
        cdef long value = -1, root, arg
        for root in self.roots:
            value = root if not is_defined(self.values[root]) else value
        for operation in reversed(self.operations):
            if operation.out <= value < operation.out + operation.count:
                for arg in operation.args[::-1]:
                    value = arg if not is_defined(self.values[arg]) else value
        return value
