"""A step's orders: which terms they leave out, their neighbours, and their size."""
cimport cython

from functools import lru_cache

from rigor.kernels.steering.tuning import StepTuning


@cython.final
cdef class Orders:
    """The monomials of class a in the starts and power j of time with a start + j time <= order.

    A monomial's class is the sum of its powers of the axes, each times that axis's `weakness`.
    """

    @cython.cdivision(False)
    def __init__(self, long start, long time, long order, tuple weakness not None=()):
        if start < 1 or time < 1:
            raise ValueError("the weights of orders must be positive")
        self.start, self.time, self.order, self.weakness = start, time, order, weakness
        self.in_starts, self.in_time = order // start if weakness else 0, order // time
        cdef long a, classes = self.in_starts + (2 if weakness else 1)
        self.frontier = [max(0, (order - a * start) // time + 1) for a in range(classes)]
        self.key = start, time, order, weakness
        self.hashed = hash(self.key)

    def __eq__(self, other):
        return isinstance(other, Orders) and self.key == (<Orders>other).key

    def __hash__(self):
        return self.hashed

    def _asdict(self):
        return dict(zip(("start", "time", "order", "weakness"), self.key))


@lru_cache(maxsize=4096)
def neighbours(Orders orders not None, long most_in_time):
    """Other orders within a move or two, which the last step's terms can speak for."""
    cdef Orders other
    found = [
        Orders(start, time, order, orders.weakness)
        for start, time in (StepTuning.weights if orders.weakness else [(orders.start, 1)])
        for order in range(max(start if orders.weakness else 0, 2 * time), most_in_time * time + 1)
        if abs(order // time - orders.in_time) <= 1
    ]
    return [
        other for other in found
        if other != orders and abs(other.in_starts - orders.in_starts) <= FARTHEST
    ]


@lru_cache(maxsize=4096)
def size_of(Orders orders not None):
    """The number of monomials, and of terms in a product."""
    singles = counts(orders.weakness, orders.in_starts)
    pairs = counts(orders.weakness * 2, orders.in_starts)
    monomials = terms = 0
    for powers, single, pair in zip(orders.frontier, singles, pairs):
        monomials += single * powers
        terms += pair * powers * (powers + 1) // 2
    return monomials, terms


@cython.boundscheck(True)
cdef list counts(tuple weights, long top):
    """How many monomials there are of each weighted degree."""
    cdef list found = [1] + [0] * top
    cdef long weight, degree
    for weight in weights:
        for degree in range(weight, top + 1):
            found[degree] += found[degree - weight]
    return found
