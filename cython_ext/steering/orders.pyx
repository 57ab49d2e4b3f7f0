# cython: boundscheck=True
"""Chooses a flow's orders from the sizes of the last step's terms."""
cimport cython
from libc.math cimport INFINITY, log, sqrt

from rigor.kernels.rigorous.named cimport named
from rigor.kernels.steering.aids cimport ADJOINTS, MEAN
from rigor.kernels.steering.budget cimport AddedErrors
from rigor.kernels.steering.dials cimport TINY, TUNING
from rigor.kernels.steering.readings cimport MapReading, StepReading
from rigor.kernels.steering.saved cimport SavedState
from rigor.kernels.steering.spectrum cimport Orders
from rigor.kernels.steering.traits cimport Traits

from functools import lru_cache

from rigor.kernels.rigorous.shapes import Shape
from rigor.kernels.steering.spectrum import neighbours, size_of


@cython.final
cdef class OrderState(SavedState):
    pass


@cython.final
cdef class OrderControl:
    def __init__(self, system, Traits traits not None, long axes):
        self.traits, self.starts = traits, len(system.starts)
        self.has_background, self.was_best = len(system.groups) > 1, False
        cdef long in_starts, weight, first = TUNING.first_order
        cdef Orders orders = Orders(1, 1, first + 1)
        if axes:
            weakness = (1,) * axes
            in_starts = min(self.most_in_starts(weakness, False), first)
            weight = round(<double>first / in_starts)
            orders = Orders(weight, 1, weight * in_starts, weakness)
        weight = 1 if traits.sampled else 2
        self.state = OrderState(orders=orders, slope_order=weight + 1, slope_weight=weight,
                                at_samples=orders.in_starts * traits.sampled)

    cdef long most_in_starts(self, tuple weakness, bint kinked):
        return _most_low(weakness) if kinked or self.traits.sampled else _most_high(weakness)

    cpdef shape(self, long wide_axes):
        """It leaves out any axes after the first `wide_axes`."""
        cdef OrderState state = self.state
        cdef Orders orders = state.orders
        cdef long each, heaviest = max(state.slope_order, state.slope_weight)
        cdef tuple weakness = orders.weakness[:wide_axes]
        absent = [self.traits.absent] * (self.starts - len(weakness))
        weights = [orders.start * each for each in weakness] + absent
        slopes = [min(state.slope_weight * each, heaviest) for each in weakness] + absent
        return named(
            Shape, ((*weights, orders.time), orders.order, (*slopes, 1), state.slope_order))

    cdef double choose(self, StepReading reading, double longest, long fewest, bint kinked):
        """Take the orders with the least cost for each unit of time, and return the factor on the
        length."""
        cdef Orders orders, current = self.state.orders
        cdef double score, stretch, other, other_stretch
        cdef double cost = self.traits.costs.field.fixed + self.traits.costs.of(current)
        cdef double price = TUNING.error_price * cost / reading.tolerance * reading.unit
        score, stretch = self.plan(current, reading, price, longest)
        cdef long most = self.most_in_starts(current.weakness, kinked) if current.weakness else 0
        cdef long weakest = max(current.weakness) if current.weakness else 0
        fewest = max(fewest, self.state.at_samples, 2 * weakest - 1)
        fewest = min(fewest, current.in_starts + 1, most)
        is_forced = current.in_starts > most or (self.traits.sampled and current.in_starts < fewest)
        # Orders that were the best last time, and still allow the length, stay for once.
        was_best, self.was_best = self.was_best, False
        if (was_best and not is_forced and stretch > TUNING.most_retake
                and reading.inevitable < reading.floor):
            return stretch
        # Each new shape costs its tables.
        score = INFINITY if is_forced else score * (1 - TUNING.least_gain)
        most = max(most, current.in_starts - 2)
        # An extrapolated guess amplifies its last terms by 2^order.
        highest = TUNING.most_order if self.traits.has_network else TUNING.most_time_order
        # States integrated apart share the order in time, but have no say in it.
        cdef long lowest = min(TUNING.first_order + 1, current.in_time) * self.has_background
        for orders in neighbours(current, highest):
            if fewest <= orders.in_starts <= most and orders.in_time >= lowest:
                other, other_stretch = self.plan(orders, reading, price, longest)
                if other < score:
                    self.state.orders, score, stretch = orders, other, other_stretch
        self.was_best = self.state.orders is current
        return stretch

    cdef (double, double) plan(self, Orders orders, StepReading reading, double price,
                               double longest):
        """The least cost for each unit of time at those orders, and the stretch that gives it."""
        cost, shortest = self.traits.costs.of(orders), sqrt(TUNING.vanishing)
        return reading.spectrum.cheapest(orders.frontier, cost, price, shortest, longest)

    cdef follow_maps(self, MapReading reading, fewest):
        """Without a field only the maps have a say, and the states need the `fewest` classes."""
        cdef OrderState state = self.state
        cdef long wanted = state.orders.in_starts + (reading.truncation > reading.floor)
        wanted -= reading.coarser < TUNING.noticeable * reading.floor
        state.at_samples = max(1, min(wanted, <long>_most_low(state.orders.weakness)))
        if fewest is not None:
            state.orders = Orders(1, 1, max(fewest, state.at_samples), state.orders.weakness)

    cdef weigh_axes(self, StepReading reading, bint kinked):
        """An axis loses a class for each factor of alpha by which its low terms are small. Its
        weakness moves one notch towards that."""
        cdef Orders orders = self.state.orders
        cdef long axis, old, new, excess, top = orders.in_starts
        cdef double share, alpha = reading.spectrum.alpha
        if self.traits.sampled or self.starts < 2 or not 0 < alpha < 1 - TUNING.negligible:
            return
        notches = []
        for axis, share in enumerate(reading.terms.low_shares()):
            old = orders.weakness[axis]
            wanted = 1 + log(2 * top * share + TINY) / log(alpha)
            new = old + (wanted >= old + 1 + TUNING.noticeable) - (wanted < old)
            notches.append(max(1, min(new, TUNING.most_weakness, top // 2)))
        weakness = tuple(notches)
        if min(weakness) == 1:
            excess = max(0, top - self.most_in_starts(weakness, kinked))
            if excess or weakness != orders.weakness:
                self.state.orders = Orders(
                    orders.start, orders.time, orders.order - excess * orders.start, weakness)

    cdef double follow_slopes(self, StepReading reading, long aids, bint kinked):
        """The Jacobian's weights follow the field's decays, and its order follows its error.

        Returns a factor on the length, which is all that helps a single start at the top order.
        """
        cdef OrderState state = self.state
        cdef Traits traits = self.traits
        cdef AddedErrors added = reading.added
        cdef tuple weakness = state.orders.weakness
        cdef long step, most, roomy, old = state.slope_weight
        allowed = max(reading.present / 2, TUNING.noticeable * reading.others)
        error = added.slope + TUNING.noticeable * added.blur * (aids & ADJOINTS != 0)
        # Noise is summed through the Jacobian, which must then be far more accurate.
        error *= TUNING.far if reading.is_noisy() else 1
        if weakness and not traits.sampled:
            alpha = max(reading.spectrum.alpha, TUNING.step_tolerance)
            beta = max(reading.spectrum.beta, TUNING.step_tolerance)
            wanted = log(alpha) / log(min(beta, 0.5))
            step = <long>(wanted > old + TUNING.caution) - (wanted < old - TUNING.caution)
            heaviest = 2 if traits.has_network else TUNING.most_weakness + 1
            state.slope_weight = max(1, min(old + step, heaviest))
            state.slope_order += state.slope_weight - old
        state.slope_order += <long>(error > allowed) + (error > TUNING.far * allowed)
        state.slope_order -= error < allowed / TUNING.far
        monomials = TUNING.averaged_slope_monomials if aids & MEAN else TUNING.slope_monomials
        most = _most_slope_order(state.slope_weight, weakness, monomials)
        if traits.has_network and not kinked:
            roomy = _most_slope_order(state.slope_weight, weakness, 2 * TUNING.low_monomials)
            most = max(most, min(roomy, TUNING.network_slope_order))
        # A smooth network's slope at a sample shares these orders.
        state.slope_order = min(max(2 if traits.smooth_samples else 1, state.slope_order), most)
        if weakness or TUNING.noticeable * added.slope < allowed:
            return INFINITY
        return (allowed / added.slope) ** (1.0 / (state.slope_order + 1))


@lru_cache(maxsize=1024)
def _most_low(tuple weakness):
    """A weight that is past the order leaves time out."""
    sizes = [(n, size_of(Orders(1, n + 1, n, weakness))) for n in range(1, TUNING.first_order)]
    return max([n for n, (size, _) in sizes if size <= TUNING.low_monomials], default=1)


@lru_cache(maxsize=1024)
def _most_high(tuple weakness):
    sizes = [(n, size_of(Orders(1, 1, n, weakness))) for n in range(1, TUNING.most_order + 1)]
    return max([n for n, (_, terms) in sizes if terms <= TUNING.most_terms], default=1)


@lru_cache(maxsize=1024)
def _most_slope_order(long weight, tuple weakness, long monomials):
    sizes = [(n, size_of(Orders(weight, 1, n, weakness))) for n in range(1, TUNING.most_order + 1)]
    return max([n for n, (size, _) in sizes if size <= monomials], default=1)
