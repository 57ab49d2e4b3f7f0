"""Vectors of exact Arb numbers: C structs if Arb's functions are linked, else Python objects.

A struct of more than 128 bits points to digits on the heap, which a write may free. So:

- `Balls` owns its numbers. It changes one only through `Balls.writable`, which also marks its copy
  in fixed point as out of date from there on.
- `Borrowed` has shallow copies, for Arb to read. Each is good until its owner changes that number.
"""
import ctypes
import sys

import flint
from flint import arb

cimport cython
from libc.math cimport INFINITY, ldexp
from libc.stdlib cimport calloc, free

from rigor.kernels.rigorous.fixed cimport (
    LARGEST_EXPONENT, fixed_dot, scale_of, unread_columns, unsigned_wide
)

from rigor.kernels.rigorous.precision import WorkingPrecision

cdef void (*arb_dot)(Ball*, const Ball*, int, const Ball*, long, const Ball*, long, long,
                     long) noexcept nogil
cdef void (*arb_add)(Ball*, const Ball*, const Ball*, long) noexcept nogil
cdef void (*arb_set_round)(Ball*, const Ball*, long) noexcept nogil
cdef void (*arb_div_si)(Ball*, const Ball*, long, long) noexcept nogil
cdef void (*arb_set)(Ball*, const Ball*) noexcept nogil
cdef void (*arb_clear)(Ball*) noexcept nogil
cdef int (*arb_is_zero)(const Ball*) noexcept nogil
cdef void (*mag_zero)(long*) noexcept nogil
cdef void (*mag_set_ui_2exp_si)(long*, unsigned long, long) noexcept nogil  # An upper bound.
cdef double (*mag_get_d)(const long*) noexcept nogil  # An upper bound.
cdef double (*arf_get_d)(const Ball*, int) noexcept nogil
cdef void (*arf_set_mpn)(Ball*, const unsigned long*, long, int) noexcept nogil
cdef int NEAREST = 4
cdef Py_ssize_t OFFSET = arb.__basicsize__ - sizeof(Ball)
cdef object ZERO = arb(0)


cdef inline Ball* inside(ball) noexcept:
    return <Ball*>(<char*><void*>ball + OFFSET)


cdef void* symbol(library, str name) except NULL:
    return <void*><size_t>ctypes.cast(library[name], ctypes.c_void_p).value


cdef bint link() except -1:
    """Find Arb's C functions in python-flint, if its version and a self-test allow."""
    if not flint.__FLINT_VERSION__.startswith("3.") or sizeof(long) != 8 or OFFSET != 24:
        return False
    try:
        library = ctypes.CDLL(sys.modules["flint.types.arb"].__file__)
        (<void**>&arb_dot)[0] = symbol(library, "arb_dot")
        (<void**>&arb_add)[0] = symbol(library, "arb_add")
        (<void**>&arb_set_round)[0] = symbol(library, "arb_set_round")
        (<void**>&arb_div_si)[0] = symbol(library, "arb_div_si")
        (<void**>&arb_set)[0] = symbol(library, "arb_set")
        (<void**>&arb_clear)[0] = symbol(library, "arb_clear")
        (<void**>&arb_is_zero)[0] = symbol(library, "arb_is_zero")
        (<void**>&mag_zero)[0] = symbol(library, "mag_zero")
        (<void**>&mag_set_ui_2exp_si)[0] = symbol(library, "mag_set_ui_2exp_si")
        (<void**>&mag_get_d)[0] = symbol(library, "mag_get_d")
        (<void**>&arf_get_d)[0] = symbol(library, "arf_get_d")
        (<void**>&arf_set_mpn)[0] = symbol(library, "arf_set_mpn")
    except (OSError, AttributeError):
        return False
    one, three, result, wide = arb(1), arb(3), arb(0), arb(1, (1, -3))
    arb_dot(inside(result), inside(one), 0, inside(three), 1, inside(three), 1, 1, 64)
    arb_div_si(inside(result), inside(result), -4, 64)
    cdef Ball zeroed = Ball(0, 0, [0, 0], [0, 0])
    return (result == arb(-2.5) and arf_get_d(inside(result), NEAREST) == -2.5
            and 0.125 <= mag_get_d(inside(wide).radius) <= 0.126 and arb_is_zero(&zeroed)
            and midpoints_are_read_right())


cdef bint midpoints_are_read_right() except -1:
    """Try `cut` on each kind of midpoint, and a sum's way back into Arb."""
    cdef Balls balls = zero_balls(7, True)
    numbers = [-3 << 60, (1 << 70) + 1, 0, (1 << 130) + 1, "nan", "inf", "-inf"]
    for i, number in enumerate(numbers):
        balls.put(i, arb(number))
    cdef Columns read = balls.columns(3, 1)
    if read is None or min([scale_of(balls.structs + i) for i in range(3, 7)]) <= LARGEST_EXPONENT:
        return False
    cdef Sum sum = fixed_dot(read.entries, NULL, read.entries + 1, NULL, 2, 2 * read.scales[0], 1)
    balls.add_sum(2, False, sum, 128)
    cdef double radius = balls.add_sum(2, True, sum, 128)[1]
    return (balls.get(2) == arb(2 * numbers[0] * numbers[1])
            and 1 <= radius / ldexp(sum.error, sum.exponent) <= 1.01)


cdef double nearest(const Ball* ball) noexcept:
    """The midpoint's nearest double. Arb's own way there, through MPFR, is slow."""
    if ball.size >> 1 == 1 and -1000 < ball.exponent < 1000:
        return ldexp(<double>ball.limbs[0], ball.exponent - 64) * (-1 if ball.size & 1 else 1)
    return arf_get_d(ball, NEAREST)


cdef inline (double, double) settle(Ball* ball) noexcept:
    """Take a new number's radius off it. Returns its nearest double, and that radius."""
    cdef double radius = mag_get_d(ball.radius)
    mag_zero(ball.radius)
    return nearest(ball), radius


cdef Balls zero_balls(long count, bint linked):
    cdef Balls out = Balls.__new__(Balls)
    if linked:
        # One more, in which `dot` makes its sums.
        out.structs = <Ball*>calloc(count + 1, sizeof(Ball))
        if out.structs == NULL:
            raise MemoryError
    else:
        out.objects = [ZERO] * count
    out.count = count
    return out


@cython.final
cdef class Balls:
    """Numbers that share no digits with any other owner's."""

    def __dealloc__(self):
        cdef long i
        if self.structs != NULL:
            for i in range(self.count + 1):
                arb_clear(<Ball*>self.structs + i)
            free(<void*>self.structs)

    cdef Ball* writable(self, long index) noexcept:
        """The only way to change a struct. What was borrowed of that number must not be read."""
        self.unchanged = min(self.unchanged, index)
        return <Ball*>self.structs + index

    cdef object get(self, long index):
        if self.structs == NULL:
            return self.objects[index]
        ball = arb(0)
        arb_set(inside(ball), self.structs + index)
        return ball

    cdef int put(self, long index, ball) except -1:
        if type(ball) is not arb:
            raise TypeError("only an arb can be stored")
        if self.structs == NULL:
            self.objects[index] = ball
        else:
            arb_set(self.writable(index), inside(ball))
        return 0

    cdef int copy(self, long to, Balls source, long start, long stride, long count) except -1:
        """Set self[to + i] to source[start + i stride], digits and all."""
        cdef long i
        for i in range(count):
            if self.structs == NULL:
                self.objects[to + i] = source.objects[start + i * stride]
            else:
                arb_set(self.writable(to + i), source.structs + start + i * stride)
        return 0

    cdef bint are_zero(self, long start, long count) except -1:
        cdef long i
        for i in range(start, start + count):
            if not (self.objects[i].is_zero() if self.structs == NULL
                    else arb_is_zero(self.structs + i)):
                return False
        return True

    cdef (double, double) dot(self, long index, bint accumulate, Borrowed x, Borrowed y,
                              long divisor, long precision) except *:
        """Store the midpoint of the sum of x[i] y[i] over all of y, with the old value, / divisor.

        Returns its nearest double, and its radius, rounded up unless it underflows.
        The old value is replaced last, so x and y may have borrowed it.
        """
        if self.structs == NULL:
            total = self.objects[index] if accumulate else ZERO
            with WorkingPrecision(precision):
                for i in range(y.count):
                    total = total + x.objects[i] * y.objects[i]
                total = total / divisor
            self.objects[index] = total.mid()
            return float(total), float(total.rad()) if total.is_finite() else INFINITY
        cdef Ball* spare = self.writable(self.count)
        arb_dot(spare, self.structs + index if accumulate else NULL, 0, x.structs, 1, y.structs, 1,
                y.count, precision)
        if divisor != 1:
            arb_div_si(spare, spare, divisor, precision)
        # They change places, so each set of digits still has one owner.
        cdef Ball* ball = self.writable(index)
        ball[0], spare[0] = spare[0], ball[0]
        return settle(ball)

    cdef (double, double) add_sum(self, long index, bint accumulate, Sum sum,
                                  long precision) noexcept:
        """As `dot`, for a sum that was made in fixed point."""
        cdef unsigned_wide size = -sum.total if sum.total < 0 else sum.total
        cdef unsigned long[2] limbs = [<unsigned long>size, <unsigned long>(size >> 64)]
        # With at most two limbs and a small exponent, it never needs to be cleared.
        cdef Ball term = Ball(0, 0, [0, 0], [0, 0])
        cdef Ball* ball = self.writable(index)
        if size:
            arf_set_mpn(&term, limbs, 2 if limbs[1] else 1, sum.total < 0)
            term.exponent += sum.exponent
        mag_set_ui_2exp_si(term.radius, sum.error, sum.exponent)
        if accumulate and (ball.size or ball.exponent):
            arb_add(ball, ball, &term, precision)
        else:
            arb_set_round(ball, &term, precision)
        return settle(ball)

    cdef Columns columns(self, long rows, long lanes):
        """The first rows of [row][lane] in fixed point, or None if they do not suit it.

        A series grows a degree at a time, so only the rows that have changed are read again.
        The result keeps the values of this moment until the next call, whatever is written.
        """
        if self.kept is None or self.kept.lanes != lanes:
            self.kept, self.unchanged = unread_columns(self.count // lanes, lanes), 0
        if not self.kept.read(self.structs, self.unchanged // lanes, rows):
            self.kept = None
        self.unchanged = rows * lanes
        return self.kept


cdef Borrowed room_to_borrow(long count, bint linked):
    cdef Borrowed out = Borrowed.__new__(Borrowed)
    if linked:
        out.structs = <Ball*>calloc(count + 1, sizeof(Ball))
        if out.structs == NULL:
            raise MemoryError
    else:
        out.objects = [ZERO] * count
    return out


@cython.final
cdef class Borrowed:
    """The `count` terms of a sum, side by side as arb_dot wants them. Their digits are not its own.

    The caller keeps their owners alive.
    """

    def __dealloc__(self):
        free(self.structs)

    cdef int borrow_next(self, Balls owner, long index) except -1:
        """Append owner[index]."""
        if self.structs == NULL:
            self.objects[self.count] = owner.objects[index]
        else:
            self.structs[self.count] = owner.structs[index]
        self.count += 1
        return 0

    cdef int borrow_run(self, Balls owner, long start, long stride, long count) except -1:
        """Become owner[start + i stride], for each i below count."""
        cdef long i
        if self.structs == NULL:
            self.objects[:count] = [owner.objects[start + i * stride] for i in range(count)]
        else:
            for i in range(count):
                self.structs[i] = owner.structs[start + i * stride]
        self.count = count
        return 0

    cdef int borrow_at(self, Balls owner, const int* places, long count) except -1:
        """Become owner[places[i]], for each i below count."""
        cdef long i
        if self.structs == NULL:
            self.objects[:count] = [owner.objects[places[i]] for i in range(count)]
        else:
            for i in range(count):
                self.structs[i] = owner.structs[places[i]]
        self.count = count
        return 0


LINKED = link()
