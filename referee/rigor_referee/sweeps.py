"""A tape on the states x = P + e, where P is a polynomial and e lies in a tube.

For each column, with the true value y, a sweep finds polynomials V and T with y = V + e T + r.
An operation's argument is u = U + e T_u + (r[sources] @ matrix) + slip. With m for the mean
derivative from U to u, its result is f(U) + m (u - U). So r = m (r[sources] @ matrix) + l, where
the **local error** l holds everything else.
"""

import numpy as np

from .errors import limit
from .functions import FUNCTIONS, Function
from .graph import Tape
from .models import Model, Tube, Zonotope
from .monomials import Shape, shape
from .rounding import Array, gamma, up

Link = list[tuple[Model, Array]]  # For each argument: m, and a bound on r[sources] @ matrix + slip.


class Sweep:
    def __init__(self, tape: Tape, inputs: Model, states: int, slope: Shape) -> None:
        """The inputs are the states' P, and then others, which do not depend on e."""
        assert isinstance(inputs.monomials, Shape)
        self.tape, self.shape, self.slope, self.states = tape, inputs.monomials, slope, states
        limit(tape.width * max(self.shape.size, slope.size * states), 2**21, "terms in a sweep")
        self.input_errors = inputs.error
        self.values = np.zeros((self.shape.size, tape.width))
        self.values[:, : len(inputs.error)] = inputs.terms
        self.tangents = np.zeros((states, slope.size, tape.width))
        self.tangents[:, 0, :states] = np.eye(states)
        self.jacobian = self.tangents[:, :, tape.blocks[-1].columns]  # The outputs' T.
        self.functions: list[Function] = []
        for block in tape.blocks:
            arguments = [np.zeros((self.shape.size, len(each.offset))) for each in block.arguments]
            self.functions.append(FUNCTIONS[block.kind](self.shape, arguments))
        self.value, self._is_grown = Model(self.shape, self.functions[-1].w), False
        self._linearised: list[tuple[Model, list[Model], Model]] = []  # f(U), its slopes, and T.
        self._given: list[list[Model]] = []  # Each T_u.

    @property
    def inputs(self) -> Model:
        return Model(self.shape, self.values[:, : len(self.input_errors)].copy(), self.input_errors)

    def integrate(self) -> None:
        """Give P the terms in time that make the outputs its derivative, degree by degree.

        Any P will do. This one has each term from a lower degree of the outputs, so one sweep
        both finds it and evaluates the tape on it.
        """
        shape, rates = self.shape, self.functions[-1].w
        earlier = np.zeros(shape.size + 1, np.intp)
        earlier[shape.along(-1)[1:]] = shape.along(-1)[:-1]
        powers = shape.exponents[:, -1:]
        factors = (powers > 0) / np.maximum(powers, 1)
        for degree, rows in shape.rows.items():
            self.values[rows, : self.states] += rates[earlier[rows]] * factors[rows]
            for block, function in zip(self.tape.blocks, self.functions, strict=True):
                for argument, affine in zip(function.arguments, block.arguments, strict=True):
                    argument[rows] = self.values[rows, affine.sources] @ affine.matrix
                    if not degree:
                        argument[0] += affine.offset
                function.grow(degree, rows)
                self.values[rows, block.columns] = function.w[rows]
        self._is_grown = True

    def linearise(self) -> None:
        """Find every T, after `integrate`. Otherwise `remainder` does it."""
        assert self._is_grown
        for number in range(len(self.functions)):
            self._linearise(number)

    def remainder(self, tube: Tube, on_average: bool = False) -> Zonotope:
        """The outputs' r, for every e in the tube. Each coefficient may be bounded just on average.

        On the way, each column's r is a sum of symbols in [-1, 1] with fixed coefficients, one for
        each column so far. They pass through the constant term of m with their signs.
        """
        width, count = self.tape.width, len(self.input_errors)
        local, symbols, sizes = np.zeros(width), np.zeros((width, width)), np.zeros(width)
        local[:count] = self.input_errors
        symbols[:count, :count] = np.diag(self.input_errors)
        # Bounds on |V| + |e| |T| + |r|.
        sizes[:count] = self.inputs.size
        sizes[: self.states] = up(sizes[: self.states], tube.box)
        links: list[Link] = []
        for number, block in enumerate(self.tape.blocks):
            function, columns = self.functions[number], block.columns
            tangents, maps = self._argument_tangents(number), block.arguments
            inherited = [symbols[: columns.start, each.sources] @ each.matrix for each in maps]
            slips = [up(sizes[each.sources] @ each.doubt, each.offset_doubt) for each in maps]
            rests = [up(abs(x).sum(0), slip) for x, slip in zip(inherited, slips, strict=True)]
            spreads = [tube.spread(each) for each in tangents]
            deviations = [up(x, rest) for x, rest in zip(spreads, rests, strict=True)]
            if number == len(self._linearised):
                self._grow(number, deviations[0])
                self._linearise(number)
            value, slopes, tangent = self._linearised[number]
            own, unsigned = function.gap(deviations[0]), np.zeros(1)
            links.append([])
            for j, bend in enumerate(function.bends(deviations)):
                mean = Model(self.slope, slopes[j].terms, up(slopes[j].error, bend))
                own = up(own, mean.error * spreads[j], mean.size * slips[j])
                symbols[: columns.start, columns] += inherited[j] * mean.terms[0]
                wobble = up(abs(mean.terms[1:]).sum(0), mean.error, gamma(2) * abs(mean.terms[0]))
                unsigned = up(unsigned, wobble * rests[j])
                links[-1].append((mean, rests[j]))
            peak = up(own, value.error, tube.box @ tangent.error)
            local[columns] = up(own, value.mean, tube.box @ tangent.mean) if on_average else peak
            symbols[columns, columns] = np.diag(up(peak, unsigned))
            rest = abs(symbols[: columns.stop, columns]).sum(0)
            sizes[columns] = up(value.norm, tube.box @ tangent.norm, rest)
        return self._unroll(local, up(abs(symbols).sum(0)), links)

    def _unroll(self, local: Array, rests: Array, links: list[Link]) -> Zonotope:
        """Write the outputs' r as the sum of each local error times a polynomial, its adjoint.

        Going backwards, a block's A r becomes A l + (A m) (r[sources] @ matrix). A polynomial
        of half the order replaces A m, and what that misses joins the box.
        """
        last, width = self.tape.blocks[-1].columns, self.tape.width
        rough = shape(self.slope.weights, (self.slope.order + 1) // 2)
        adjoints = np.zeros((width - last.start, rough.size, width))
        adjoints[:, 0, last] = np.eye(len(adjoints))
        box = np.zeros(len(adjoints))
        for block, link in zip(self.tape.blocks[::-1], links[::-1], strict=True):
            adjoint = Model(rough, adjoints[:, :, block.columns].copy())
            for affine, (mean, rest) in zip(block.arguments, link, strict=True):
                back = mean.to(rough).times(adjoint)
                adjoints[:, :, affine.sources] += back.terms @ affine.matrix.T
                # An adjoint is a sum of at most two products for each column.
                unsigned = up(rests[affine.sources] @ abs(affine.matrix))
                box = up(box, back.error @ rest, gamma(2 * width) * back.norm @ unsigned)
        directions = (adjoints[:, 0] * local).T
        varying = abs(adjoints[:, 1:]).sum(1) @ local
        return Zonotope(directions, up(box, varying, gamma(1) * abs(directions).sum(0)))

    def _argument_tangents(self, number: int) -> list[Model]:
        if number == len(self._given):
            maps, known = self.tape.blocks[number].arguments, self.tangents
            self._given.append([Model(self.slope, known[..., x.sources] @ x.matrix) for x in maps])
        return self._given[number]

    def _grow(self, number: int, deviation: Array) -> None:
        assert not self._is_grown
        block, function = self.tape.blocks[number], self.functions[number]
        for argument, affine in zip(function.arguments, block.arguments, strict=True):
            argument[:] = self.values[:, affine.sources] @ affine.matrix
            argument[0] += affine.offset
        function.fit(deviation)
        for degree, rows in self.shape.rows.items():
            function.grow(degree, rows)
        self.values[:, block.columns] = function.w

    def _linearise(self, number: int) -> None:
        value, slopes = self.functions[number].enclose()
        slopes, tangents = [each.to(self.slope) for each in slopes], self._argument_tangents(number)
        parts = [Model(self.slope, g.terms).times(t) for g, t in zip(slopes, tangents, strict=True)]
        tangent = parts[0] if len(parts) == 1 else parts[0].plus(parts[1])
        self.tangents[:, :, self.tape.blocks[number].columns] = tangent.terms
        self._linearised.append((value, slopes, tangent))


def image(tape: Tape, inputs: Model, errors: Zonotope, slope: Shape) -> tuple[Model, Zonotope]:
    """The outputs as a polynomial plus a zonotope, where the states are so too.

    The constant term of T maps the zonotope, and its other terms give a box.
    """
    sweep, tube = Sweep(tape, inputs, len(errors.box), slope), Tube(*errors)
    remainder = sweep.remainder(tube)
    varying = Model(slope, np.where(slope.degrees[:, None], sweep.jacobian, 0))
    carried = errors.mapped(sweep.jacobian[:, 0])
    return sweep.value, carried.plus(remainder).widened(tube.spread(varying))
