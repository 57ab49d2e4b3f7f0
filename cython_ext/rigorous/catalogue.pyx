"""Every function of one variable that rigor knows, one entry each.

The parser, the four evaluators, Interval and TaylorModel all read from here. An entry gives:

    name, domain, image   `domain` is the open interval where it is smooth; `image` holds its values
    in_formulas           whether a problem file may use it
    floats(x), ball(x)    its value on a NumPy array, and on an Arb ball; not finite off its domain
    turns                 where it changes direction
    slope(u, w, algebra)  g, where f'(u) = g(u, f(u)); `algebra` has `apply`, `power` and `pi`
    curvature(site)       a bound on |f''| over the site, before `up`
    lipschitz(site)       an L with |g(u, f(u)) - g(u, w)| <= L |f(u) - w| whenever |w| <= site.size

A `Compound` gives its definition in place of the last three.
"""
import math
from fractions import Fraction

import numpy as np
from flint import arb

from libc.math cimport sqrt

from rigor.kernels.rigorous.backend cimport magnitude
from rigor.kernels.rigorous.upward cimport exp_up, larger, up

from rigor.kernels.rigorous.errors import Cause, EnclosureError

HALF = Fraction(1, 2)


cdef class Elementary:
    domain = image = (-math.inf, math.inf)
    in_formulas = True
    turns = ()

    def __init__(self):
        self.lowest, self.highest = self.domain

    def inside(self):
        """The domain, as an adjective."""
        low, high = self.domain
        return "positive" if high == math.inf else f"between {low} and {high}"

    def bounds(self, double low, double high, double size, double middle):
        """(curvature, lipschitz) at a site."""
        cdef Site site = Site(low, high, size, middle)
        self.require_smooth(site)
        return up(self.curvature(site)), up(self.lipschitz(site))

    cdef int require_smooth(self, Site site) except -1:
        if self.lowest > -1e308 and not (self.lowest < site.low and site.high < self.highest):
            cause = Cause.ROOT_DOMAIN if isinstance(self, Power) else Cause.DOMAIN
            message = f"the argument of {self.name} may not be {self.inside()}"
            raise EnclosureError.of(cause, message)
        return 0

    cdef double curvature(self, Site site) except? -1:
        raise NotImplementedError(f"{self.name} has no bound on its curvature")

    cdef double lipschitz(self, Site site) except? -1:
        raise NotImplementedError(f"{self.name} has no Lipschitz bound on its slope")


cdef class Special(Elementary):
    """It has a kernel of its own in functions.pyx or kinks.pyx, where its bounds are derived."""


cdef class Compound(Elementary):
    """It is `define`d by others, and never appears in a graph."""


cdef inline double nearest_to_zero(Site site) noexcept:
    return larger(0, larger(site.low, -site.high))


cdef inline double farthest_from_zero(Site site) noexcept:
    return larger(site.high, -site.low)


cdef class Sin(Special):
    name, image, floats, ball = "sin", (-1, 1), np.sin, staticmethod(arb.sin)

    def slope(self, u, w, algebra):
        return algebra.apply("cos", u)


cdef class Cos(Special):
    name, image, floats, ball = "cos", (-1, 1), np.cos, staticmethod(arb.cos)

    def slope(self, u, w, algebra):
        return -algebra.apply("sin", u)


cdef class Inverse(Special):
    name, in_formulas, floats = "reciprocal", False, np.reciprocal

    def ball(self, x):
        return 1 / x

    def slope(self, u, w, algebra):
        return -(w * w)


cdef class Ramp(Special):
    name, in_formulas = "relu", False

    def floats(self, x):
        return np.maximum(x, 0)

    def ball(self, x):
        return x.max(arb(0)) if x.is_finite() else x


cdef class Tan(Compound):
    name = "tan"

    def define(self, u, algebra):
        return algebra.apply("sin", u) / algebra.apply("cos", u)


cdef class Sqrt(Compound):
    name = "sqrt"

    def define(self, u, algebra):
        return algebra.power(u, HALF)


cdef class Sigmoid(Compound):
    name, in_formulas = "sigmoid", False

    def define(self, u, algebra):
        return (algebra.apply("tanh", u * HALF) + 1) * HALF


cdef class Exp(Elementary):
    name, image, floats, ball = "exp", (0, math.inf), np.exp, staticmethod(arb.exp)

    def slope(self, u, w, algebra):
        return w

    cdef double curvature(self, Site site) except? -1:
        return exp_up(site.high)

    cdef double lipschitz(self, Site site) except? -1:
        return 1


cdef class Log(Elementary):
    name, domain, floats, ball = "log", (0, math.inf), np.log, staticmethod(arb.log)

    def slope(self, u, w, algebra):
        return algebra.apply("reciprocal", u)

    cdef double curvature(self, Site site) except? -1:
        cdef double inverse = up(1 / site.low)
        return inverse * inverse

    cdef double lipschitz(self, Site site) except? -1:
        return 0


cdef class Tanh(Elementary):
    name, image, floats, ball = "tanh", (-1, 1), np.tanh, staticmethod(arb.tanh)

    def slope(self, u, w, algebra):
        return -(w * w) + 1

    cdef double curvature(self, Site site) except? -1:
        """|f''| = 2 |tanh| sech^2, which is at most 4 / sqrt(27), 8 exp(-2 |u|) and 2 |u|."""
        return min(0.77, 8 * exp_up(-2 * nearest_to_zero(site)), 2 * farthest_from_zero(site))

    cdef double lipschitz(self, Site site) except? -1:
        return 1 + site.size


cdef class Atan(Elementary):
    name, floats, ball = "atan", np.arctan, staticmethod(arb.atan)

    def slope(self, u, w, algebra):
        return algebra.apply("reciprocal", u * u + 1)

    cdef double curvature(self, Site site) except? -1:
        """|f''| = 2 |u| / (1 + u^2)^2 < 0.65."""
        return 1

    cdef double lipschitz(self, Site site) except? -1:
        return 0


cdef class Softplus(Elementary):
    name, in_formulas = "softplus", False

    def floats(self, x):
        return np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x)))

    def ball(self, x):
        return x.exp().log1p()

    def slope(self, u, w, algebra):
        return algebra.apply("sigmoid", u)

    cdef double curvature(self, Site site) except? -1:
        """f'' = 1 / (2 + e^u + e^-u)."""
        return min(0.25, exp_up(-nearest_to_zero(site)))

    cdef double lipschitz(self, Site site) except? -1:
        return 0


cdef class Erf(Elementary):
    name, in_formulas, ball = "erf", False, staticmethod(arb.erf)
    floats = np.vectorize(math.erf, otypes=[float])

    def slope(self, u, w, algebra):
        inverse_root = algebra.apply("reciprocal", algebra.apply("sqrt", algebra.pi()))
        return algebra.apply("exp", -(u * u)) * (inverse_root * 2)

    cdef double curvature(self, Site site) except? -1:
        """|f''| = 4 |u| exp(-u^2) / sqrt(pi) < 0.97."""
        return 1

    cdef double lipschitz(self, Site site) except? -1:
        return 0


cdef class Sinh(Elementary):
    name, floats, ball = "sinh", np.sinh, staticmethod(arb.sinh)

    def slope(self, u, w, algebra):
        return (algebra.apply("exp", u) + algebra.apply("exp", -u)) * HALF

    cdef double curvature(self, Site site) except? -1:
        """|sinh u| is at most exp(|u|) / 2, and at most |u| cosh u."""
        cdef double far = farthest_from_zero(site)
        return exp_up(far) * min(0.5, far)

    cdef double lipschitz(self, Site site) except? -1:
        return 0


cdef class Cosh(Elementary):
    name, image, turns, floats, ball = "cosh", (1, math.inf), (0,), np.cosh, staticmethod(arb.cosh)

    def slope(self, u, w, algebra):
        return (algebra.apply("exp", u) - algebra.apply("exp", -u)) * HALF

    cdef double curvature(self, Site site) except? -1:
        return (exp_up(farthest_from_zero(site)) + 1) / 2

    cdef double lipschitz(self, Site site) except? -1:
        return 0


cdef class Asin(Elementary):
    name, domain, floats, ball = "asin", (-1, 1), np.arcsin, staticmethod(arb.asin)

    def slope(self, u, w, algebra):
        return algebra.power(-(u * u) + 1, -HALF)

    cdef double curvature(self, Site site) except? -1:
        """|f''| = |u| / ((1 - |u|)(1 + |u|))^(3/2), which grows with |u|."""
        cdef double far = farthest_from_zero(site), inverse = up(1 / ((1 - far) * (1 + far)))
        return far * inverse * sqrt(inverse)

    cdef double lipschitz(self, Site site) except? -1:
        return 0


cdef class Acos(Asin):
    """It is pi / 2 - asin, so it has the same bounds."""
    name, floats, ball = "acos", np.arccos, staticmethod(arb.acos)

    def slope(self, u, w, algebra):
        return -algebra.power(-(u * u) + 1, -HALF)


cdef class Power(Elementary):
    """u^a, for a constant a in an Arb ball. It is no entry of FUNCTIONS, as a is a parameter."""
    domain, in_formulas = (0, math.inf), False
    cdef readonly str name
    cdef readonly object exponent
    cdef double size

    def __init__(self, exponent):
        super().__init__()
        self.name = "sqrt" if exponent == 0.5 else "a fractional power"
        self.exponent, self.size = exponent, magnitude(exponent)

    def ball(self, x):
        return (x.log() * self.exponent).exp()

    @staticmethod
    def slope_for(u, w, exponent):
        return w / u * exponent

    cdef double curvature(self, Site site) except? -1:
        """|f''| <= |a| (|a| + 1) u^a / u^2. Any two values of u^a differ by a factor of at most
        (high / low)^|a|, and log(high / low) <= (high - low) / low."""
        cdef double inverse = up(1 / site.low)
        cdef double spread = exp_up(up(self.size * up((site.high - site.low) * inverse)))
        return up(up(site.middle * inverse * inverse) * spread) * self.size * (self.size + 1)

    cdef double lipschitz(self, Site site) except? -1:
        return self.size / site.low


def complete(Elementary entry):
    """The entry, or an error if anything that its kind needs is missing."""
    needs = ["define"] if isinstance(entry, Compound) else ["floats", "ball"]
    if not isinstance(entry, (Compound, Special)):
        needs.append("slope")
        entry.bounds(0.25, 0.5, 1, 1)
    for need in needs:
        if not callable(getattr(entry, need, None)):
            raise NotImplementedError(f"{entry.name} has no `{need}`")
    return entry


def _entries(kind):
    for subclass in kind.__subclasses__():
        if isinstance(vars(subclass).get("name"), str):
            yield complete(subclass())
        yield from _entries(subclass)


FUNCTIONS = {entry.name: entry for entry in _entries(Elementary)}
