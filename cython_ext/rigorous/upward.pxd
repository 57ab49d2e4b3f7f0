"""Upper bounds in binary64, without a change of rounding mode.

A *bound* is a non-negative double, or NaN or infinity, which prove nothing. Bounds are combined
with +, *, / and sqrt, rounded to nearest, and then passed through `up`. Each operation has relative
error at most 2^-53, so a result that is at most 2^16 operations deep is too small by a factor of at
most 1 - 2^-37, which `up` restores. `up` also adds 2^-300. That covers any underflow in the last
product of a term, and keeps products of three bounds from underflowing at all.
"""
from libc.math cimport INFINITY, fabs

cdef enum:
    # No sum is longer than this, which leaves room for the other operations of a formula.
    LONGEST_SUM = 60000


cdef inline double up(double x) noexcept nogil:
    return x * (1 + 2.0 ** -36) + 2.0 ** -300


cdef inline double gamma(long operations) noexcept nogil:
    """Bounds n u / (1 - n u), the relative error of a sum of products n operations deep."""
    return (operations + 1) * 2.0 ** -53


cdef inline double above(double centre, double radius) noexcept nogil:
    """At least c + radius, for any c within a relative 2^-52 of centre."""
    return centre + up(radius + 2.0 ** -51 * fabs(centre))


cdef inline double below(double centre, double radius) noexcept nogil:
    return -above(-centre, radius)


cdef inline double larger(double a, double b) noexcept nogil:
    """The maximum, which keeps a NaN."""
    return a if a > b or a != a else b


cdef inline double down(double x) noexcept nogil:
    """At most the exact value of a sum of products of bounds that was computed as x, or else 0."""
    x = x * (1 - 2.0 ** -30) - 2.0 ** -300
    return x if x > 0 else 0


cdef inline double exp_up(double x) noexcept nogil:
    """At least exp(x): with y = x / 1024 < 1, exp(y) <= 1 / (1 - y), squared ten times."""
    if not x < 512:
        return INFINITY
    cdef double power = 1 / (1 - larger(x, -512) / 1024)
    for _ in range(10):
        power *= power
    return up(power)
