"""A tape on the states x = P + e, where P is a polynomial and e lies in a tube.

Each column has a true value y, a polynomial V, and the **deviation** d = y - V. An operation's
argument is u = U + d[sources] @ matrix + slip. With m for the mean derivative from U to u, its
result is f(U) + m (u - U). So d = S (u - U) + l, where S is a polynomial near m, and the **local
error** l holds everything else.

Going forwards, a sweep bounds each u - U. Going backwards, it writes the outputs' d as e J + r.
"""

from functools import cached_property

import numpy as np

from .errors import limit
from .functions import FUNCTIONS, Function
from .graph import Tape
from .models import Model, Tube, Zonotope, product_error
from .monomials import Shape, shape
from .rounding import Array, gamma, up


class Sweep:
    def __init__(self, tape: Tape, inputs: Model, states: int, slope: Shape) -> None:
        """The inputs are the states' P, and then others, which do not depend on e."""
        assert isinstance(inputs.monomials, Shape)
        self.tape, self.shape, self.slope, self.states = tape, inputs.monomials, slope, states
        limit(tape.width * max(self.shape.size, slope.size * states), 2**21, "terms in a sweep")
        self.input_errors = inputs.error
        self.values = np.zeros((self.shape.size, tape.width))
        self.values[:, : len(inputs.error)] = inputs.terms
        self.functions: list[Function] = []
        for block in tape.blocks:
            arguments = [np.zeros((self.shape.size, len(each.offset))) for each in block.arguments]
            self.functions.append(FUNCTIONS[block.kind](self.shape, arguments))
        self.value, self._is_grown = Model(self.shape, self.functions[-1].w), False
        self._enclosed: dict[int, tuple[Model, list[Model]]] = {}

    @property
    def inputs(self) -> Model:
        return Model(self.shape, self.values[:, : len(self.input_errors)].copy(), self.input_errors)

    def integrate(self) -> None:
        """Give P the terms in time that make the outputs its derivative, degree by degree.

        Any P will do. This one has each term from a lower degree of the outputs, so one sweep
        both finds it and evaluates the tape on it.
        """
        shape, rates = self.shape, self.functions[-1].w
        earlier, powers = np.zeros(shape.size + 1, np.intp), shape.exponents[:, -1:]
        earlier[shape.along(-1)[1:]] = shape.along(-1)[:-1]
        factors = (powers > 0) / np.maximum(powers, 1)
        for degree, rows in shape.rows.items():
            self.values[rows, : self.states] += rates[earlier[rows]] * factors[rows]
            for block, function in zip(self.tape.blocks, self.functions, strict=True):
                for argument, affine in zip(function.arguments, block.arguments, strict=True):
                    np.matmul(self.values[rows, affine.sources], affine.matrix, argument[rows])
                    if not degree:
                        argument[0] += affine.offset
                function.grow(degree, rows)
                self.values[rows, block.columns] = function.w[rows]
        self._is_grown = True

    # J, as [state, monomial, output].
    jacobian = property(lambda self: self._adjoints[0][:, :, : self.states].T)

    @cached_property
    def _adjoints(self) -> tuple[Array, list[tuple[Array, Array]]]:
        """The outputs' d is the sum of each column's **adjoint** A times its l, or an input's d.

        For A d = A l + B (u - U) + (A S - B) (u - U), where the polynomial B goes on to the
        sources. For each argument, in order, this also gives bounds on A S - B and on B.
        """
        assert self._is_grown
        last, links = self.tape.blocks[-1].columns, list[tuple[Array, Array]]()
        adjoints = np.zeros((last.stop - last.start, self.slope.size, last.stop))
        adjoints[:, 0, last] = np.eye(len(adjoints))
        for number, block in reversed(list(enumerate(self.tape.blocks))):
            adjoint = Model(self.slope, adjoints[:, :, block.columns].copy())
            for j, affine in reversed(list(enumerate(block.arguments))):
                slope = self._enclose(number)[1][j]
                back = Model(self.slope, slope.times(adjoint))
                adjoints[:, :, affine.sources] += back.terms @ affine.matrix.T
                links.append((product_error(slope, adjoint), back.norm))
        return adjoints, links[::-1]

    def remainder(self, tube: Tube, on_average: bool = False) -> Zonotope:
        """The outputs' r, for every e in the tube. Each coefficient may be bounded just on average.

        Forwards, each d is e T plus symbols in [-1, 1], one for each column so far, which pass
        through the constant term of S with their signs. T only sets bounds, so it has a low order.
        """
        width, count = self.tape.width, len(self.input_errors)
        rough = shape(self.slope.weights, round(0.6 * self.slope.order))
        tangents = np.zeros((self.states, rough.size, width))
        tangents[:, 0, : self.states] = np.eye(self.states)
        # Bounds on |l| and on |V|. A reach bounds |e| |T| plus the symbols, and so d.
        (local, norms), loads = np.zeros((2, width)), list[tuple[Array, Array]]()
        local[:count], norms[:count] = self.input_errors, self.inputs.norm
        symbols, reaches = np.diag(local), up(local, tube.box @ tangents[:, 0])
        for number, block in enumerate(self.tape.blocks):
            function, columns, maps = self.functions[number], block.columns, block.arguments
            given = [Model(rough, tangents[..., x.sources] @ x.matrix) for x in maps]
            majorants, sizes = [tube.majorant(each) for each in given], up(norms, reaches)
            inherited = [symbols[: columns.start, x.sources] @ x.matrix for x in maps]
            slips = [up(sizes[x.sources] @ x.doubt, x.offset_doubt) for x in maps]
            rests = [up(abs(x).sum(0), slip) for x, slip in zip(inherited, slips, strict=True)]
            deviations = [up(x.norm, rest) for x, rest in zip(majorants, rests, strict=True)]
            if not self._is_grown:
                self._grow(number, deviations[0])
            value, slopes = self._enclose(number)
            own, unsigned = function.gap(deviations[0]), np.zeros(1)
            for j, bend in enumerate(function.bends(deviations)):
                own = up(own, deviations[j] * (slopes[j].error + bend))
                # An adjoint is a sum of at most two products for each column, which is rounded.
                reach = reaches[maps[j].sources] @ abs(maps[j].matrix)
                loads.append((deviations[j], up(slips[j], gamma(2 * width) * reach)))
                cut = Model(self.slope, slopes[j].terms).to(rough)
                tangents[:, :, columns] += cut.times(given[j])
                symbols[: columns.start, columns] += inherited[j] * cut.terms[0]
                # What those two miss of S (u - U): higher terms, the slip, and their own rounding.
                high = up(cut.error * deviations[j], product_error(cut, majorants[j])[0])
                lost = up(abs(cut.terms[1:]).sum(0) * rests[j], cut.norm * slips[j])
                unsigned = up(unsigned, high, lost, gamma(rough.depth + 1) * cut.norm * reach)
            local[columns] = up(own, value.mean if on_average else value.error)
            symbols[columns, columns] = np.diag(up(own, value.error, unsigned))
            rest = abs(symbols[: columns.stop, columns]).sum(0)
            reaches[columns] = up(tube.box @ abs(tangents[:, :, columns]).sum(1), rest)
            norms[columns] = value.norm
        adjoints, links = self._adjoints
        directions, box = (adjoints[:, 0] * local).T, abs(adjoints[:, 1:]).sum(1) @ local
        for (missed, back), (deviation, slip) in zip(links, loads, strict=True):
            box = up(box, missed[:, int(on_average)] @ deviation, back @ slip)
        return Zonotope(directions, up(box, gamma(1) * abs(directions).sum(0)))

    def _grow(self, number: int, deviation: Array) -> None:
        assert number not in self._enclosed
        block, function = self.tape.blocks[number], self.functions[number]
        for argument, affine in zip(function.arguments, block.arguments, strict=True):
            argument[:] = self.values[:, affine.sources] @ affine.matrix
            argument[0] += affine.offset
        function.fit(deviation)
        for degree, rows in self.shape.rows.items():
            function.grow(degree, rows)
        self.values[:, block.columns], self._is_grown = function.w, block is self.tape.blocks[-1]

    def _enclose(self, number: int) -> tuple[Model, list[Model]]:
        """Models of f(U), and of each derivative at U. The polynomials of those are the S."""
        if number not in self._enclosed:
            value, slopes = self.functions[number].enclose()
            self._enclosed[number] = value, [each.to(self.slope) for each in slopes]
        return self._enclosed[number]


def image(tape: Tape, inputs: Model, errors: Zonotope, slope: Shape) -> tuple[Model, Zonotope]:
    """The outputs as a polynomial plus a zonotope, where the states are so too.

    The constant term of J maps the zonotope, and its other terms give a box.
    """
    sweep, tube = Sweep(tape, inputs, len(errors.box), slope), Tube(*errors)
    remainder, jacobian = sweep.remainder(tube), sweep.jacobian
    varying = tube.majorant(Model(slope, np.where(slope.degrees[:, None], jacobian, 0)))
    return sweep.value, errors.mapped(jacobian[:, 0]).plus(remainder).widened(varying.norm)
