"""Sums of products in whole numbers, several times as fast as arb_dot at a low precision.

A vector whose entries are below 2^s is cut to x = (X + d) 2^(s - 112), with X whole and |d| < 1,
and X = high 2^56 + low. In units of 2^(s + t - 112), a product x y is within 2 of X Y / 2^112, and
leaving out low times low costs 1 more. The sum is exact. A shift and a division then cost 1 each.
"""
cimport cython


cdef extern from *:
    ctypedef long long wide "__int128"
    ctypedef unsigned long long unsigned_wide "unsigned __int128"
    void prefetch "__builtin_prefetch"(const void* address) noexcept nogil

cdef enum:
    FIXED_BITS = 112
    HALF_BITS = 56
    # A term is below 2^113, so this many fit a `wide`.
    LONGEST_FIXED_SUM = 1 << 14
    # Exponents past this are left to Arb, so that none overflows here.
    LARGEST_EXPONENT = 1 << 20

# FLINT 3's arb_struct, which ends a Python arb. The midpoint is 0.limbs times 2^exponent, with the
# leading limb last. `size` is twice the number of limbs, plus 1 if it is negative. With no limbs,
# it is zero if the exponent is, and otherwise not finite.
cdef struct Ball:
    long exponent
    unsigned long size
    unsigned long limbs[2]
    long radius[2]

cdef struct Fixed:
    long high, low

# Some number within `error` of `total`, times 2^exponent.
cdef struct Sum:
    wide total
    long error, exponent


@cython.final
cdef class Columns:
    cdef Fixed* entries
    cdef long* scales
    cdef long rows, lanes

    cdef bint read(self, const Ball* balls, long first, long last) noexcept


cdef Columns unread_columns(long rows, long lanes)


cdef inline long scale_of(const Ball* ball) noexcept:
    """An s that the midpoint is below 2^s for. Over LARGEST_EXPONENT if `cut` cannot take it."""
    if not ball.size:
        return LARGEST_EXPONENT + 1 if ball.exponent else -LARGEST_EXPONENT
    if ball.size > 5 or ball.exponent < -LARGEST_EXPONENT:
        return LARGEST_EXPONENT + 1
    return ball.exponent


cdef inline Fixed cut(const Ball* ball, long scale) noexcept:
    cdef long shift = 128 - FIXED_BITS + scale - ball.exponent, sign = -1 if ball.size & 1 else 1
    if not ball.size or shift >= 128:
        return Fixed(0, 0)
    cdef unsigned_wide bits = <unsigned_wide>ball.limbs[ball.size > 3] << 64
    bits = (bits | (ball.limbs[0] if ball.size > 3 else 0)) >> shift
    return Fixed(sign * <long>(bits >> HALF_BITS),
                 sign * <long>(bits & ((<unsigned_wide>1 << HALF_BITS) - 1)))


cdef inline Sum fixed_dot(const Fixed* x, const int* left, const Fixed* y, const int* right,
                          long count, long scales, long divisor) noexcept:
    """The sum of x[left[i]] y[right[i]], or with no places of x[i] y[i], over a divisor.

    `scales` is s + t.
    """
    cdef wide leading = 0, cross = 0
    cdef Fixed a, b
    cdef Sum out
    cdef long i
    for i in range(count):
        a, b = x[i if left == NULL else left[i]], y[i if left == NULL else right[i]]
        leading += <wide>a.high * b.high
        cross += <wide>a.high * b.low + <wide>a.low * b.high
    out.total = leading + (cross >> HALF_BITS)
    if divisor != 1:
        out.total //= divisor
    out.error, out.exponent = 3 * count + 2, scales - FIXED_BITS
    return out
