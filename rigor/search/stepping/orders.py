"""Chooses a flow's orders from the sizes of the last step's terms."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache
from math import inf, log

from rigor.kernels.rigorous.shapes import Aid, Shape
from rigor.model.limits import MAX_ORDER
from rigor.proof.system import System
from rigor.search.stepping.readings import MapReading, StepReading
from rigor.search.stepping.spectrum import Orders, frontier, neighbours, size_of
from rigor.search.traits import traits_of
from rigor.search.tuning import TINY, TUNING

# A weight that leaves a variable out, since it is past every order.
ABSENT = 2 * MAX_ORDER


@dataclass
class OrderState:
    orders: Orders
    # The Jacobian's order, and the weight of the strongest axis in it.
    slope_order: int
    slope_weight: int
    # The order in the starts that the maps at samples need.
    at_samples: int


class OrderControl:
    def __init__(self, system: System, axes: int) -> None:
        self.traits, self.starts = traits_of(system), len(system.starts)
        self.has_background, self.was_best = len(system.groups) > 1, False
        orders, first = Orders(1, 1, TUNING.first_order + 1), TUNING.first_order
        if weakness := (1,) * axes:
            in_starts = min(self.most_in_starts(weakness, False), first)
            weight = round(first / in_starts)
            orders = Orders(weight, 1, weight * in_starts, weakness)
        weight = 1 if self.traits.sampled else 2
        self.state = OrderState(orders, weight + 1, weight, orders.in_starts * self.traits.sampled)

    @property
    def current(self) -> Orders:
        return self.state.orders

    def most_in_starts(self, weakness: tuple[int, ...], kinked: bool) -> int:
        return _most_low(weakness) if kinked or self.traits.sampled else _most_high(weakness)

    def shape(self) -> Shape:
        (start, time, order, weakness), state = self.current, self.state
        weights = [start * each for each in weakness] or [ABSENT] * self.starts
        heaviest = max(state.slope_order, state.slope_weight)
        slopes = [min(state.slope_weight * each, heaviest) for each in weakness]
        return Shape((*weights, time), order, (*(slopes or weights), 1), state.slope_order)

    def choose(self, reading: StepReading, longest: float, fewest: int, kinked: bool) -> float:
        """Take the orders with the least cost for each unit of time, and return the factor on the
        length."""
        costs, current = self.traits.costs, self.current
        price = TUNING.error_price * (costs.field.fixed + costs.of(current)) / reading.tolerance

        price, shortest = price * reading.unit, TUNING.vanishing**0.5

        def plan(orders: Orders) -> tuple[float, float]:
            cost = costs.of(orders)
            return reading.spectrum.cheapest(frontier(orders), cost, price, shortest, longest)

        score, stretch = plan(current)
        most = self.most_in_starts(current.weakness, kinked) if current.weakness else 0
        fewest = max(fewest, self.state.at_samples, 2 * max(current.weakness, default=0) - 1)
        fewest = min(fewest, current.in_starts + 1, most)
        is_forced = current.in_starts > most or (self.traits.sampled and current.in_starts < fewest)
        # Orders that were the best last time, and still allow the length, stay for once.
        was_best, self.was_best = self.was_best, False
        if (
            was_best
            and not is_forced
            and stretch > TUNING.most_retake
            and reading.inevitable < reading.floor
        ):
            return stretch
        # Each new shape costs its tables.
        score = inf if is_forced else score * (1 - TUNING.least_gain)
        most = max(most, current.in_starts - 2)
        # An extrapolated guess amplifies its last terms by 2^order.
        highest = TUNING.most_order if self.traits.has_network else TUNING.most_time_order
        # States integrated apart share the order in time, but have no say in it.
        lowest = min(TUNING.first_order + 1, current.in_time) * self.has_background
        for orders in neighbours(current, highest):
            if fewest <= orders.in_starts <= most and orders.in_time >= lowest:
                other, other_stretch = plan(orders)
                if other < score:
                    self.state.orders, score, stretch = orders, other, other_stretch
        self.was_best = self.current == current
        return stretch

    def follow_maps(self, reading: MapReading, fewest: int | None) -> None:
        """Without a field only the maps have a say, and the states need the `fewest` classes."""
        state, weakness = self.state, self.current.weakness
        wanted = self.current.in_starts + (reading.truncation > reading.floor)
        wanted -= reading.coarser < TUNING.noticeable * reading.floor
        state.at_samples = max(1, min(wanted, _most_low(weakness)))
        if fewest is not None:
            state.orders = Orders(1, 1, max(fewest, state.at_samples), weakness)

    def weigh_axes(self, reading: StepReading, kinked: bool) -> None:
        """An axis loses a class for each factor of alpha by which its low terms are small. Its
        weakness moves one notch towards that."""
        top, alpha, weakness = self.current.in_starts, reading.spectrum.alpha, []
        if self.traits.sampled or self.starts < 2 or not 0 < alpha < 1 - TUNING.negligible:
            return
        for share, old in zip(reading.terms.low_shares(), self.current.weakness, strict=True):
            wanted = 1 + log(2 * top * share + TINY) / log(alpha)
            new = old + (wanted >= old + 1 + TUNING.noticeable) - (wanted < old)
            weakness.append(max(1, min(new, TUNING.most_weakness, top // 2)))
        orders = self.current._replace(weakness=tuple(weakness))
        if min(weakness) == 1:
            excess = max(0, orders.in_starts - self.most_in_starts(orders.weakness, kinked))
            self.state.orders = orders._replace(order=orders.order - excess * orders.start)

    def follow_slopes(self, reading: StepReading, aids: int, kinked: bool) -> float:
        """The Jacobian's weights follow the field's decays, and its order follows its error.

        Returns a factor on the length, which is all that helps a single start at the top order.
        """
        state, traits, added, weakness = (
            self.state,
            self.traits,
            reading.added,
            self.current.weakness,
        )
        allowed = max(reading.present / 2, TUNING.noticeable * reading.others)
        error = added.slope + TUNING.noticeable * added.blur * bool(aids & Aid.ADJOINTS)
        # Noise is summed through the Jacobian, which must then be far more accurate.
        error *= TUNING.far if reading.is_noisy else 1
        if weakness and not traits.sampled:
            decays = reading.spectrum.alpha, reading.spectrum.beta
            alpha, beta = (max(decay, TUNING.step_tolerance) for decay in decays)
            wanted, old = log(alpha) / log(min(beta, 1 / 2)), state.slope_weight
            step = (wanted > old + TUNING.caution) - (wanted < old - TUNING.caution)
            heaviest = 2 if traits.has_network else TUNING.most_weakness + 1
            state.slope_weight = max(1, min(old + step, heaviest))
            state.slope_order += state.slope_weight - old
        state.slope_order += (error > allowed) + (error > TUNING.far * allowed)
        state.slope_order -= error < allowed / TUNING.far
        monomials = TUNING.averaged_slope_monomials if aids & Aid.MEAN else TUNING.slope_monomials
        most = _most_slope_order(state.slope_weight, weakness, monomials)
        if traits.has_network and not kinked:
            roomy = _most_slope_order(state.slope_weight, weakness, 2 * TUNING.low_monomials)
            most = max(most, min(roomy, TUNING.network_slope_order))
        # A smooth network's slope at a sample shares these orders.
        state.slope_order = min(max(1 + traits.smooth_samples, state.slope_order), most)
        if weakness or TUNING.noticeable * added.slope < allowed:
            return inf
        return float((allowed / added.slope) ** (1 / (state.slope_order + 1)))


@lru_cache(maxsize=1024)
def _most_low(weakness: tuple[int, ...]) -> int:
    sizes = ((n, size_of(Orders(1, ABSENT, n, weakness))) for n in range(1, TUNING.first_order))
    return max((n for n, (size, _) in sizes if size <= TUNING.low_monomials), default=1)


@lru_cache(maxsize=1024)
def _most_high(weakness: tuple[int, ...]) -> int:
    sizes = ((n, size_of(Orders(1, 1, n, weakness))) for n in range(1, TUNING.most_order + 1))
    return max((n for n, (_, terms) in sizes if terms <= TUNING.most_terms), default=1)


@lru_cache(maxsize=1024)
def _most_slope_order(weight: int, weakness: tuple[int, ...], monomials: int) -> int:
    sizes = ((n, size_of(Orders(weight, 1, n, weakness))) for n in range(1, TUNING.most_order + 1))
    return max((n for n, (size, _) in sizes if size <= monomials), default=1)
