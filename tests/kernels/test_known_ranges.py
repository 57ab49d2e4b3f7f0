"""A function of a max, a clip or a norm is defined, however wide that argument's enclosure is."""

from fractions import Fraction
from math import asin, inf, log

import numpy as np
import pytest
from kernel_support import BINARY64, backends, model_of
from proving import certified, require, write_problem
from tapes import X, attained, evaluate

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.space import space
from rigor.model import graph
from rigor.model.functions import FUNCTIONS
from rigor.proof.compiler import compile_tape
from rigor.proof.exact import Ranges

ONE, HALF = graph.number(1), graph.number(Fraction(1, 2))
AT_LEAST_ONE = graph.maximum(X, ONE)
CLIPPED = FUNCTIONS["clip"].build(X, -HALF, HALF)
# Each with half the range of its values, for x in [-9, 9].
CASES = {
    "reciprocal": (ONE / AT_LEAST_ONE, 4 / 9),
    "negative divisor": (ONE / graph.minimum(X, -ONE), 4 / 9),
    "log": (graph.apply("log", AT_LEAST_ONE), log(9) / 2),
    "asin": (graph.apply("asin", CLIPPED), asin(0.5)),
    "power": (graph.power(AT_LEAST_ONE, -HALF), 1 / 3),
}


@backends("binary64", "arb128")
@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize(("rows", "box"), [([0, 9], 0), ([0], 9)], ids=["polynomial", "error"])
def test_the_gap_is_half_the_range_of_values(backend, case, rows, box):
    output, radius = CASES[case]
    (remainder,), share = evaluate(backend, [output], rows, 1, [box])
    assert radius <= remainder < radius * (1 + 1e-6)
    assert share > 0.99


def test_the_series_is_kept_while_the_enclosure_is_in_the_domain():
    (remainder,), _ = evaluate(BINARY64, [CASES["reciprocal"][0]], [4, 0.1], 6, [0])
    assert remainder < 1e-10


@pytest.mark.parametrize(
    "output",
    [
        ONE / graph.maximum(X, graph.number(0)),
        ONE / CLIPPED,
        ONE / graph.maximum(X, graph.number(Fraction(1, 10**400))),
        graph.apply("log", graph.minimum(X, ONE)),
        graph.apply("asin", graph.maximum(X, HALF)),
        ONE / graph.maximum(graph.apply("log", X), ONE),
    ],
)
def test_a_range_that_meets_the_domains_edge_is_no_help(output):
    with pytest.raises(EnclosureError):
        evaluate(BINARY64, [output], [0, 9], 1, [0])


@pytest.mark.parametrize("divisor", [AT_LEAST_ONE, graph.minimum(X, -ONE)])
def test_the_gap_is_found_again_for_a_larger_error(divisor):
    line, outputs = space((1,), 1), [ONE / divisor]
    state, given = model_of(BINARY64, line, [0]), model_of(BINARY64, line, [0])
    tape = compile_tape(outputs, "x", ["g"], BINARY64)
    value, jacobian, _ = tape.evaluate(state, given, line, np.array([9.0]))
    result = value, jacobian, tape.remainder(np.array([90.0]), None, line).bound()
    assert attained(outputs, "x", state, given, result, [90.0]) > 0.99


def test_a_norm_is_at_least_its_least_entry():
    norm = FUNCTIONS["norm"].build(graph.variable("y"), graph.maximum(X, HALF))
    low, high = Ranges({}).of(norm)
    assert 0.5 - 1e-15 < low <= 0.5
    assert high == inf


def test_the_step_rule_takes_a_limiter_in_one_leaf(tmp_path):
    problem = write_problem(
        tmp_path,
        0.5,
        {"v": 0},
        {"v": "a/max(1, norm(a, b, max(c, 0.3)))"},
        require("end", "abs(v) <= 10"),
        parameters={"a": [-0.4, 0.4], "b": [-0.4, 0.4], "c": [-0.1, 1]},
    )
    # In Arb there is no wide flow.
    result = certified(problem, arithmetic="arb", report=False)
    assert result.verdict == "proved"
    assert len(result.summary["cells"]) == 1
