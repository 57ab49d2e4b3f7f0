"""Chooses a flow's orders, and its steps' lengths, from the sizes of the last step's terms."""

from __future__ import annotations

from functools import lru_cache
from math import inf, log

from rigor.proof.records import Shape
from rigor.proof.slabs import Floats
from rigor.proof.system import System
from rigor.search.shapes import Orders, Spectrum, best_stretch, neighbours, size_of
from rigor.search.traits import traits_of

# Caps on the terms in a product, without a network and with one, and on the order in the starts.
MAX_TERMS, MAX_TERMS_WITH_NETWORK, MAX_START_ORDER = 40_000, 140_000, 14
# With a network the guess is extrapolated, which amplifies its last terms by 2^order.
MAX_TIME_ORDER, MAX_TIME_ORDER_WITH_NETWORK = 24, 14
# A map at a sample has at most this many monomials, or the second if it has a kink.
SAMPLE_MONOMIALS, KINKED_MONOMIALS, MAX_SAMPLE_ORDER = 130, 40, 6
MAX_SLOPE_MONOMIALS, MAX_SLOPE_ORDER = 60, 16
# A smooth network's Jacobian must follow its flow, so it may reach this order with more of them.
NETWORK_SLOPE_MONOMIALS, NETWORK_SLOPE_ORDER = 220, 4
FIRST_ORDER, FIRST_TIME_ORDER = 7, 8
# Other orders must save this much, since each new shape costs its tables.
LOYALTY = 0.98
# An error of one tolerance is priced at this share of a step's cost.
ERROR_PRICE = 1 / 16
# An axis loses a class for each factor of alpha by which its terms are below this share.
WEAK_SHARE, MAX_WEAKNESS = 0.5, 4
# A Jacobian's order falls when its error is this many times below what is allowed.
SLOPE_HYSTERESIS = 25
# A map's order falls when its error would still be this many times below what is harmless.
SAMPLE_HYSTERESIS = 4
# A single start has no axes, so their weight is past every order.
ABSENT = 1 << 10


class OrderChoice:
    def __init__(self, system: System, point: bool) -> None:
        traits, group = traits_of(system), system.groups[0]
        self.axes, self.costs, self.sampled = len(system.starts), traits.costs, traits.sampled
        self.kinked, self.has_network = traits.kinked, group.has_network
        self.rough, self.has_background = group.has_kink, len(system.groups) > 1
        weakness = () if point else (1,) * self.axes
        self.orders = Orders(1, 1, FIRST_TIME_ORDER)
        if weakness:
            in_starts = min(self.most_in_starts(weakness), FIRST_ORDER)
            weight = 1 if in_starts > 4 else 2 if in_starts > 2 else 3 if in_starts > 1 else 5
            self.orders = Orders(weight, 1, weight * in_starts, weakness)
        self.slope_order, self.slope_weight = (2, 1) if self.sampled else (3, 2)
        # The order in the starts that the maps at samples need.
        self.at_samples = self.orders.in_starts * self.sampled

    @property
    def memory(self) -> tuple[int, int, int]:
        """What it goes by, beside the orders."""
        return self.slope_order, self.slope_weight, self.at_samples

    def steer_samples(self, error: float, lower_error: float) -> None:
        """From a map's truncation, now and at one order less, as multiples of what is harmless."""
        order = self.orders.in_starts
        wanted = order + (error > 1) - (lower_error < 1 / SAMPLE_HYSTERESIS)
        self.at_samples = max(1, min(wanted, self.most_in_starts(self.orders.weakness)))

    def follow_samples(self, fewest: int) -> None:
        """Without a field, only the maps have a say."""
        self.orders = Orders(1, 1, max(fewest, self.at_samples), self.orders.weakness)

    def most_in_starts(self, weakness: tuple[int, ...]) -> int:
        if self.sampled or self.rough:
            return _most_at_samples(weakness, KINKED_MONOMIALS if self.kinked else SAMPLE_MONOMIALS)
        return _most_in_flow(weakness, MAX_TERMS_WITH_NETWORK if self.has_network else MAX_TERMS)

    def shape(self) -> Shape:
        start, time, order, weakness = self.orders
        weights = [start * each for each in weakness] or [ABSENT] * self.axes
        slopes = [
            min(self.slope_weight * each, max(self.slope_order, self.slope_weight))
            for each in weakness
        ]
        return Shape((*weights, time), order, (*(slopes or weights), 1), self.slope_order)

    def choose(
        self,
        spectrum: Spectrum,
        unit: float,
        tolerance: float,
        longest: float,
        fewest: int,
        settle: bool,
    ) -> float:
        """Take the orders with the least cost for each unit of time, and return the factor on the
        length. `unit` turns the spectrum into errors. With `settle`, orders that still do stay."""
        price = unit * ERROR_PRICE * (self.costs.fixed + self.costs.of(self.orders)) / tolerance

        def plan(orders: Orders) -> tuple[float, float]:
            cost = self.costs.of(orders)
            terms = [(j, price * size) for j, size in spectrum.left_out(orders) if size > 0]
            stretch = best_stretch(cost, terms, longest)
            return cost / stretch + sum(size * stretch**j for j, size in terms), stretch

        score, stretch = plan(current := self.orders)
        if settle and stretch > 0.85:
            return stretch
        most = self.most_in_starts(current.weakness) if current.weakness else 0
        fewest = max(fewest, self.at_samples, 2 * max(current.weakness, default=0) - 1)
        fewest = min(fewest, current.in_starts + 1, most)
        if self.sampled and current.in_starts < fewest:
            score = inf
        score *= LOYALTY
        for orders in neighbours(
            current, MAX_TIME_ORDER_WITH_NETWORK if self.has_network else MAX_TIME_ORDER
        ):
            # States integrated apart share the order in time, but have no say in it.
            if self.has_background and orders.in_time < min(FIRST_TIME_ORDER, current.in_time):
                continue
            if fewest <= orders.in_starts <= most:
                other, other_stretch = plan(orders)
                if other < score:
                    self.orders, score, stretch = orders, other, other_stretch
        return stretch

    def weigh_axes(self, shares: Floats, alpha: float) -> None:
        """Move each axis's weakness one notch towards what its share of the low terms calls for."""
        top, weakness = self.orders.in_starts, []
        if self.sampled or len(shares) < 2 or not 1e-30 < alpha < 0.9:
            return
        for share, old in zip(shares.tolist(), self.orders.weakness, strict=True):
            wanted = 1 + log(max(top * share / WEAK_SHARE, 1e-30)) / log(alpha)
            new = old + (wanted >= old + 1.25) - (wanted < old)
            weakness.append(max(1, min(new, MAX_WEAKNESS, top // 2)))
        orders = self.orders._replace(weakness=tuple(weakness))
        if min(weakness) == 1:
            excess = max(0, orders.in_starts - self.most_in_starts(orders.weakness))
            self.orders = orders._replace(order=orders.order - excess * orders.start)

    def steer_slopes(self, spectrum: Spectrum, error: float, allowed: float) -> None:
        """The Jacobian's weights follow the field's decays, and its order follows its error."""
        if self.orders.weakness and not self.sampled:
            ratio = log(max(spectrum.alpha, 1e-9)) / log(min(max(spectrum.beta, 1e-9), 0.5))
            old = self.slope_weight
            self.slope_weight += (ratio > old + 0.7) - (ratio < old - 0.6 and old > 1)
            self.slope_weight = min(
                self.slope_weight, 2 if self.has_network else MAX_SLOPE_ORDER // 3
            )
            self.slope_order += self.slope_weight - old
        self.slope_order += (error > allowed) + (error > SLOPE_HYSTERESIS * allowed)
        self.slope_order -= error < allowed / SLOPE_HYSTERESIS
        # A smooth network's slope at a sample shares these orders.
        least = 2 if self.sampled and not self.kinked else 1
        space = self.slope_weight, self.orders.weakness
        most = _most_slope_order(*space, MAX_SLOPE_MONOMIALS)
        if self.has_network and not self.rough:
            roomy = _most_slope_order(*space, NETWORK_SLOPE_MONOMIALS)
            most = max(most, min(roomy, NETWORK_SLOPE_ORDER))
        self.slope_order = min(max(least, self.slope_order), most)


@lru_cache(maxsize=1024)
def _most_at_samples(weakness: tuple[int, ...], monomials: int) -> int:
    orders = range(1, MAX_SAMPLE_ORDER + 1)
    fits = [q for q in orders if size_of(Orders(1, ABSENT, q, weakness))[0] <= monomials]
    return max([2 if len(weakness) <= 8 else 1, *fits])


@lru_cache(maxsize=1024)
def _most_in_flow(weakness: tuple[int, ...], terms: int) -> int:
    orders = range(1, MAX_START_ORDER + 1)
    return max((q for q in orders if size_of(Orders(1, 1, q, weakness))[1] <= terms), default=1)


@lru_cache(maxsize=1024)
def _most_slope_order(weight: int, weakness: tuple[int, ...], monomials: int) -> int:
    orders = range(1, MAX_SLOPE_ORDER + 1)
    sizes = ((n, size_of(Orders(weight, 1, n, weakness))[0]) for n in orders)
    return max((n for n, size in sizes if size <= monomials), default=1)
