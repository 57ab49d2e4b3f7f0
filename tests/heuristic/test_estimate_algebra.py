"""The heuristic's building blocks, against daceypy and the theory."""

import math
from fractions import Fraction

import numpy as np
import pytest
from daceypy import DA, array

from rigor.heuristic.algebra import Algebra
from rigor.heuristic.closed_loop import ClosedLoop
from rigor.heuristic.events import centres, event_map
from rigor.heuristic.fit import errors_by_variable, estimated_ranges, truncation_errors
from rigor.heuristic.flights import TABLEAU
from rigor.heuristic.formulas import Formulas
from rigor.heuristic.watches import watches_of
from rigor.kernels.simulator.jet_network import JetLayer, JetNetwork
from rigor.kernels.simulator.jets import Batch, JetGather, JetProduct, JetTerm
from rigor.kernels.simulator.runge_kutta import JetStepper
from rigor.model import graph
from rigor.model.problem import Source
from rigor.model.reader import read_problem
from rigor.proof.backends import backend_for

X, Y = graph.variable("x"), graph.variable("y")


def coefficients(monomials, polynomial):
    return np.array([polynomial.getCoefficient(row) for row in monomials.exponents.tolist()])


def test_the_error_of_a_step_falls_with_its_ninth_power():
    stepper = JetStepper(Formulas([Y, -X], "xy").program(Algebra(0, 1).space), TABLEAU, 2, 1, 1)
    stepper.values[0, 1] = 1
    errors = [
        np.linalg.norm(stepper.step(h).ravel() - [math.sin(h), math.cos(h)]) for h in (0.6, 0.3)
    ]
    # The pair was designed for a tiny leading term, so the next one still shows.
    assert 8.8 < math.log2(errors[0] / errors[1]) < 10.2


@pytest.mark.parametrize("copies", [1, 3])
def test_a_step_is_the_same_without_the_terms_that_cannot_move(copies):
    # The lanes are a state, the time and a parameter.
    rates = [X * Y * graph.variable("p"), graph.number(1), graph.number(0)]
    field = Formulas(rates, "xyp", "y").program(Algebra(2, 3).space, copies, in_flight=True)
    whole, narrow = (JetStepper(field, TABLEAU, 1, 1, 1, varying) for varying in (None, 1))
    start = np.random.default_rng(0).uniform(-1, 1, whole.values.shape)
    start[1:, 1] = 0
    whole.values[:] = narrow.values[:] = start
    assert narrow.step(0.5) == pytest.approx(whole.step(0.5), abs=1e-14)
    assert abs(narrow.step(0.5) - start)[1:, 0].max() > 0.01


FUNCTIONS = {
    **{name: getattr(DA, name) for name in ("sin", "cos", "tan", "atan", "exp", "log", "tanh")},
    "sqrt": DA.sqrt,
    "erf": DA.erf,
    "reciprocal": lambda u: 1 / u,
    "softplus": lambda u: (1 + u.exp()).log(),
    "relu": lambda u: u,
}


@pytest.mark.parametrize("order", [1, 2, 6])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_functions_have_daceypys_coefficients(name, order):
    DA.init(order, 2)
    algebra = Algebra(2, order)
    x, y = 0.7 + 0.2 * DA(1), -0.4 + 0.3 * DA(2)
    expected = coefficients(algebra.space, FUNCTIONS[name](x + x * y * y - y))
    formulas = Formulas([graph.apply(name, X + X * Y * Y - Y)], "xy")
    box = algebra.box(np.array([0.7, -0.4]), np.array([0.2, 0.3]))
    # A call must leave nothing behind in the buffers.
    formulas(algebra.space, box * np.nan)
    assert formulas(algebra.space, box)[:, 0] == pytest.approx(expected, rel=1e-10, abs=1e-14)


@pytest.mark.parametrize("exponent", ["-3/2", "-1/2", "1/2", "7/3"])
def test_powers_have_daceypys_coefficients(exponent):
    DA.init(5, 2)
    algebra, exponent = Algebra(2, 5), Fraction(exponent)
    x, y = 0.7 + 0.2 * DA(1), -0.4 + 0.3 * DA(2)
    expected = coefficients(algebra.space, ((x + x * y * y).log() * float(exponent)).exp())
    formulas = Formulas([graph.power(X + X * Y * Y, graph.number(exponent))], "xy")
    box = algebra.box(np.array([0.7, -0.4]), np.array([0.2, 0.3]))
    assert formulas(algebra.space, box)[:, 0] == pytest.approx(expected, rel=1e-10, abs=1e-14)


def test_sines_are_accurate_in_every_quadrant():
    angles = np.random.default_rng(0).normal(size=400) * np.logspace(-3, 5, 400)
    waves, numbers = Formulas([graph.apply(f, X) for f in ("sin", "cos")], "x"), Algebra(0, 1).space
    values = np.vstack([waves(numbers, np.array([[angle]])) for angle in angles])
    assert np.abs(values - np.transpose([np.sin(angles), np.cos(angles)])).max() < 3e-15


@pytest.mark.parametrize("seed", range(5))
def test_the_fit_is_daceypys_with_the_sum_norm(seed):
    DA.init(5, 3)
    monomials, (a, b, c) = Algebra(3, 5).space, np.random.default_rng(seed).uniform(0.1, 0.9, 3)
    polynomial = (a * DA(1) + b * DA(2) * DA(3)).exp() / (2 + c * DA(3) - a * DA(2))
    column = coefficients(monomials, polynomial)
    total, *by_variable = (polynomial.estimNorm(variable, 1, 6)[0][6] for variable in range(4))
    assert truncation_errors(monomials, column[:, None]) == pytest.approx([total], rel=1e-10)
    assert errors_by_variable(monomials, column) == pytest.approx(by_variable, rel=1e-10)


def test_bounds_keep_the_constant_and_take_every_other_monomial_both_ways():
    geometric, odd, linear = [3, 0.5, 0.25, 0.125], [0, 1, 0, -0.01], [2, -1, 0, 0]
    low, high = estimated_ranges(Algebra(1, 3).space, np.transpose([geometric, odd, linear]))
    assert low == pytest.approx([3 - 0.9375, -1.011, 1])
    assert high == pytest.approx([3 + 0.9375, 1.011, 3])


PENDULUM = """
name = "pendulum"
horizon = 2
initial = { x = [0.9, 1.1], v = [-0.05, 0.15] }
dynamics = { x = "v", v = "-sin(x) - 0.1*v" }
[[require]]
name = "event"
condition = "v + 0.3*x^2 <= 0"
"""


@pytest.mark.parametrize("when", ['"crossing"\nsurface = "x - 0.3"', '"sometime"'])
def test_the_event_map_is_that_of_daceypys_map_inversion(when):
    problem = read_problem(Source(f"{PENDULUM}when = {when}".encode()))
    loop, algebra = ClosedLoop(problem), Algebra(2, 4)
    (watch,) = watches_of(problem.requirements[0], loop.lanes)
    centre = np.array([1, 0.05])
    event = centres(loop, [centre], 4)[0].event(watch)
    time = event.knot.time
    ((knot,),) = loop.run(algebra, [algebra.box(centre, np.full(2, 0.1))], 1e-12, [[time]])
    ours = event_map(loop, algebra, watch, event, knot.values)

    def flow_from(state, scale):
        flow = state
        for _ in range(DA.getMaxOrder()):
            flow = state + scale * array([flow[1], -flow[0].sin() - 0.1 * flow[1]]).integ(3)
        return flow

    # The reference takes Taylor steps in time, at an order that makes them exact.
    DA.init(12, 3)
    state = array([1 + 0.1 * DA(1), 0.05 + 0.1 * DA(2)])
    for _ in range(20):
        state = flow_from(state, time / 20).plug(3, 1.0)
    flow = flow_from(state, 1.0)
    equation = flow[0] - 0.3 if "crossing" in when else (flow[1] + 0.3 * flow[0] ** 2).deriv(3)
    assert abs(equation.cons()) < 1e-9
    offset = array([DA(1), DA(2), equation - equation.cons()]).invert()[2].plug(3, 0.0)
    expected = [*flow.eval(array([DA(1), DA(2), offset])), time + offset]
    for lane, polynomial in enumerate(expected):
        assert ours[:, lane] == pytest.approx(coefficients(algebra.space, polynomial), abs=1e-9)


def test_the_extension_refuses_shapes_that_do_not_fit():
    line, plane = (Batch(backend_for(), Algebra(axes, 2).space) for axes in (1, 2))
    term, program = JetTerm(line, 2), Formulas([X], "xy").program(line.space)
    field = Formulas([X, Y], "xy").program(line.space)

    def layer(inputs, activation=None):
        return JetLayer(np.ones((inputs, 3)), np.ones(3), activation)

    for misuse in (
        lambda: JetProduct(term, JetTerm(plane, 2)),
        lambda: JetGather(line, [(term, 1, 2)]),
        lambda: program(np.zeros((3, 3))),
        lambda: JetStepper(program, TABLEAU, 1, 1, 1),
        lambda: JetStepper(field, TABLEAU[1:], 1, 1, 1),
        lambda: JetStepper(field, TABLEAU, 1, 1, 1, 3),
        lambda: JetStepper(field, TABLEAU, 1, 1, 1, -1),
        lambda: JetStepper(field, TABLEAU, 1, 1, 1).aim(1, 1),
        lambda: JetStepper(field, TABLEAU, 2, 1, 1).aim(0, 1),
        lambda: JetNetwork(term, [layer(3, "sin"), layer(3)]),
        lambda: JetNetwork(term, [layer(2), layer(3)]),
        lambda: JetNetwork(term, [layer(2, program), layer(3)]),
    ):
        with pytest.raises(ValueError):
            misuse()
