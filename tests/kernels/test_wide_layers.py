"""Products in wide layers: those that share a factor, and those that are summed in binary32."""

import numpy as np
import pytest
from kernel_support import BINARY64, derived, model_of, random_model
from tapes import G, attained, dense, network

from rigor.kernels.rigorous.arb_backend import ArbBackend
from rigor.kernels.rigorous.backend import Backend, instruction_sets
from rigor.kernels.rigorous.model import from_floats
from rigor.kernels.rigorous.space import space
from rigor.model import graph
from rigor.proof.compiler import compile_tape

ONE, ZERO = graph.number(1), graph.number(0)
every_build = pytest.mark.parametrize(
    "backend", list(map(Backend, instruction_sets())), ids=instruction_sets()
)


@every_build
@pytest.mark.parametrize(("width", "states"), [(8, 1), (9, 2), (16, 3), (19, 4), (32, 7), (7, 5)])
def test_a_layers_jacobian_is_that_of_the_reference_arithmetic(backend, width, states):
    names, monomials, found = [f"x{i}" for i in range(states)], space((1, 1), 4), []
    for each in (backend, ArbBackend(70)):
        rng, layer = np.random.default_rng(width), graph.stack(list(map(graph.variable, names)))
        for _ in range(2):
            layer = graph.apply("sin", dense(rng.normal(0, 0.2, (width, layer.width)), layer))
        tape = compile_tape([dense(rng.normal(size=(3, width)), layer)], names, "g", each)
        state = random_model(rng, each, monomials, states, decay=0.1)
        _, jacobian, bound = tape.evaluate(
            state, model_of(each, monomials, [0]), monomials, np.full(states, 1e-3)
        )
        found.append((jacobian.floats(), bound))
    assert found[0][0] == pytest.approx(found[1][0], abs=1e-13)
    assert found[0][1] == pytest.approx(found[1][1], rel=1e-6)


def expanded(outputs, given, averaged=True):
    """The series, and the field's value, Jacobian and remainder on it."""
    backend, monomials, constant = given.backend, given.space, space((1, 1), 0)
    tape = compile_tape(outputs, "xy", "g", backend, step=ONE)
    series = tape.expand(model_of(backend, monomials, [[0, 0]]), given, constant, averaged)
    return series, (*tape.linearise(), tape.remainder(np.zeros(2), None, constant).bound())


def lone_term(backend, size, power=7, order=11, averaged=True):
    """The first of eight neurons tanh(size tau^power), whose other terms are far below rounding."""
    monomials = space((1, 1), order)
    rows = np.zeros((monomials.size, 1))
    rows[monomials.locate(np.array([[0, power]]))] = size
    layer = graph.apply("tanh", dense(np.ones((8, 1)), G))
    outputs, given = [dense(np.eye(1, 8), layer), ZERO], from_floats(backend, monomials, rows)
    series, result = expanded(outputs, given, averaged)
    return outputs, "xy", series, given, result


@every_build
def test_binary32_has_its_rounding_in_the_bound(backend):
    size = 2.0**-24 * (1 + 0.99 * 2.0**-24 * 4 / 7)
    case = lone_term(backend, size)
    # A monomial of degree 7 in two variables has at most 20 divisors.
    assert case[-1][2][0] == derived(1.01 * 22 * 2.0**-24 * size, rel=1e-4)
    assert attained(*case, [0, 0]) > 0.02


@every_build
def test_binary32_may_underflow_or_overflow(backend):
    case = lone_term(backend, 1e-60)
    assert not case[-1][0].floats().any() and case[-1][2][0] == derived(2.0**-119)
    attained(*case, [0, 0])
    outputs = [dense(np.eye(1, 8), graph.apply("sin", dense(np.ones((8, 1)), G))), ZERO]
    _, (value, _, bound) = expanded(outputs, lone_term(backend, 1e39, averaged=False)[3])
    assert not np.isfinite(value.floats()).all() and not np.isfinite(bound[0])


@pytest.mark.parametrize(
    ("backend", "options"),
    [
        (ArbBackend(53), {}),
        (BINARY64, {"averaged": False}),
        (BINARY64, {"power": 6, "order": 8}),
        (BINARY64, {"order": 12}),
    ],
    ids=["arb", "not averaged", "a low degree", "far below the order"],
)
def test_other_terms_keep_their_precision(backend, options):
    assert lone_term(backend, 1e-8 / 3, **options)[-1][2][0] < 1e-22


@every_build
@pytest.mark.parametrize("activation", ["sin", "tanh", "softplus"])
def test_a_network_loses_little_to_binary32(backend, activation):
    field = network(np.random.default_rng(5), activation, (19, 16, 2)) / graph.number(32)
    monomials = space((1, 1), 9)
    given = model_of(backend, monomials, [0.1, 0.15, 0.1])
    series, result = expanded([field], given)
    assert attained([field], "xy", series, given, result, [0, 0]) > 1e-4
    value, _, bound = expanded([field], given, averaged=False)[1]
    assert (result[2] < 1.02 * bound).all() and (result[0].floats() != value.floats()).any()
