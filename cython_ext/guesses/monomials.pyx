"""Chooses a step's monomials and its length. It only steers the search.

The field's terms are taken to be those of 1 / (1 - the sum of rate_i x_i), whose last variable is
time. A choice's *score* is the logarithm of its cost for each unit of time, plus the price of the
first terms that it leaves out.
"""
from libc.math cimport INFINITY, log

cdef enum:
    MOST_ORDER = 64
    MOST_VARIABLES = 27
    # A weight changes by this share of itself, or by 1.
    COARSENESS = 4


cdef struct Grading:
    long order
    long[MOST_VARIABLES] weights


cdef class MonomialChooser:
    """`costs` are of a step, a monomial and a term of a product. `stretches` are the factors on
    time's rate to choose from. The `limits` are the least weight, the most terms of a product and
    the most powers of time."""
    cdef const double[::1] rates, stretches
    cdef double price, fixed, per_monomial, per_term, most_terms
    cdef long count, least_weight, most_powers

    def __init__(self, rates, stretches, double price, costs, limits):
        self.rates, self.stretches, self.price, self.count = rates, stretches, price, len(rates)
        self.fixed, self.per_monomial, self.per_term = costs
        self.least_weight, self.most_terms, self.most_powers = limits
        if not (0 < self.count <= MOST_VARIABLES and self.least_weight > 0):
            raise ValueError("the rates or the limits are out of range")

    cdef Grading grading(self, monomials) except *:
        cdef Grading out
        weights, out.order = monomials
        if len(weights) != self.count or min(weights) < 1 or not 0 <= out.order <= MOST_ORDER:
            raise ValueError("the monomials do not fit the rates")
        for i in range(self.count):
            out.weights[i] = weights[i]
        return out

    cdef double size(self, Grading* choice, int copies) noexcept:
        """The number of monomials. In two copies of the variables, that of a product's terms."""
        cdef double[MOST_ORDER + 1] counts
        cdef long degree, i, weight
        for degree in range(choice.order + 1):
            counts[degree] = 1
        for i in range(copies * self.count):
            weight = choice.weights[i // copies]
            for degree in range(weight, choice.order + 1):
                counts[degree] += counts[degree - weight]
        return counts[choice.order]

    cdef double cost_of(self, Grading* choice) noexcept:
        cdef double terms = self.size(choice, 2)
        if terms > self.most_terms:
            return INFINITY
        return self.fixed + self.per_monomial * self.size(choice, 1) + self.per_term * terms

    cdef double tail(self, Grading* choice, double stretch) noexcept:
        cdef double[MOST_ORDER + 1] terms
        cdef double total = 0, rate
        cdef long degree, i
        for degree in range(choice.order + 1):
            terms[degree] = degree == 0
        for degree in range(choice.order + 1):
            for i in range(self.count):
                rate = self.rates[i] * (stretch if i == self.count - 1 else 1)
                if degree + choice.weights[i] > choice.order:
                    total += rate * terms[degree]
                else:
                    terms[degree + choice.weights[i]] += rate * terms[degree]
        return total

    cdef (double, double) scored(self, Grading* choice) noexcept:
        """The least score, and its stretch. The score is convex in the stretch."""
        cdef double cost = self.cost_of(choice), best = INFINITY, stretch = 1, score
        for i in range(self.stretches.shape[0] if cost < INFINITY else 0):
            score = log(cost / self.stretches[i])
            score += self.price * self.tail(choice, self.stretches[i])
            if not score < best:
                break
            best, stretch = score, self.stretches[i]
        return best, stretch

    cdef double offered(self, Grading choice, Grading* best, double least) noexcept:
        """Replace the best if the choice scores less, and return the least score.

        Each axis keeps its products with the squares of the strongest, which show its rate.
        """
        cdef long i, lightest = choice.weights[0], time = self.count - 1
        for i in range(self.count):
            lightest = min(lightest, choice.weights[i])
        if lightest < self.least_weight or not 3 * lightest <= choice.order <= MOST_ORDER:
            return least
        for i in range(self.count):
            choice.weights[i] = min(choice.weights[i], choice.order - 2 * lightest)
        if not 3 <= choice.order // choice.weights[time] <= self.most_powers:
            return least
        cdef double score = self.scored(&choice)[0]
        if score < least:
            best[0] = choice
            return score
        return least

    def cost(self, monomials):
        cdef Grading choice = self.grading(monomials)
        return self.cost_of(&choice)

    def left_out(self, monomials):
        cdef Grading choice = self.grading(monomials)
        return self.tail(&choice, 1)

    def score(self, monomials):
        """With the best stretch."""
        cdef Grading choice = self.grading(monomials)
        return self.scored(&choice)

    def descend(self, monomials, weights):
        """The (weights, order) that small changes lead to, from these monomials or from those
        weights at any order."""
        cdef Grading best = self.grading(monomials), trial = self.grading((weights, 0)), here
        cdef double least = self.scored(&best)[0], before = INFINITY
        cdef long order, i, change
        for order in range(MOST_ORDER + 1):
            trial.order = order
            least = self.offered(trial, &best, least)
        while least < before:
            here, before = best, least
            for change in range(-2, 3):
                trial = here
                trial.order += change
                least = self.offered(trial, &best, least)
            for i in range(self.count):
                for change in (-1, 1):
                    trial = here
                    trial.weights[i] += change * max(1, here.weights[i] // COARSENESS)
                    least = self.offered(trial, &best, least)
                    trial.order += change
                    least = self.offered(trial, &best, least)
        return tuple([best.weights[i] for i in range(self.count)]), best.order
