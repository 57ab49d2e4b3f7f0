"""Tables and memory in the wide flow, whose forms must hold the exact values."""

import itertools
import random
from fractions import Fraction

import numpy as np
import pytest
from onnx_models import integrator
from proving import require
from tapes import interpolated, real

import rigor
from rigor.errors import Cause
from rigor.model import graph
from rigor.proof.backends import backend_for
from rigor.proof.system import system_for
from rigor.proof.wide.proof import WideProof, failure_at
from rigor.proof.wide.records import Leg

SADDLE = {"points": [[-9, 9], [-9, 9]], "values": [[81, -81], [-81, 81]]}


def flown(problem, degree=1, network=None):
    """The flow of the whole domain, which is [-1, 1] on each axis; and its flight, at the end."""
    source = rigor.load_problem(problem, network).source
    system, leg = system_for(source, backend_for()), Leg(degree, 16)
    box = [(graph.number(0), graph.number(1))] * len(system.starts)
    proof = WideProof(system, tuple(box), leg)
    flight = proof.launched(leg)
    flight.advance(flight.last)
    return proof.wide, flight


def form_of(wide, flight, name):
    """Its constant and linear terms, its other terms in the start, its error, and its range."""
    (strand,), row = [*flight.strands, *flight.done], wide.names.index(name)
    (terms, errors), fixed = strand.terms(), wide.algebra.fixed
    error = errors[row] + abs(terms[row, fixed:]).sum()
    return terms[row, :fixed], error, strand.ranges()[row]


def looked_up(table, call):
    return {
        "name": "once",
        "horizon": 1,
        "period": 1,
        "tables": {"f": table},
        "parameters": {"a": [-1, 1], "b": [-1, 1]},
        "initial": {"x": 0},
        "update": {"x": call},
        "require": [require("end", "x <= 1e9")],
    }


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize("seed", range(8))
def test_the_form_of_a_table_holds_its_values_and_is_sharp(seed, degree):
    rng, count = random.Random(seed), 1 + seed % 2
    points = [sorted(k / 4 for k in rng.sample(range(-5, 6), 4)) for _ in range(count)]
    values = np.reshape([rng.randint(-9, 9) / 10 for _ in range(4**count)], [4] * count)
    table = {"points": points if count == 2 else points[0], "values": values}
    table["outside"] = rng.choice(["hold", "extend"])
    wide, flight = flown(looked_up(table, "f(a, b)" if count == 2 else "f(a)"), degree)
    terms, error, (low, high) = form_of(wide, flight, "x")
    gaps, seen = [], []
    for a, b in itertools.product([Fraction(k, 4) for k in range(-4, 5)], repeat=2):
        columns = [1, a, b, 2 * a * a - 1, a * b, 2 * b * b - 1][: len(terms)]
        seen.append(interpolated(wide.problem.tables["f"], *map(real, (a, b)[:count])))
        gaps.append(seen[-1] - sum(real(c) * term for c, term in zip(columns, terms, strict=True)))
    assert error - 1e-7 < max(gaps) <= error and error - 1e-7 < -min(gaps) <= error
    assert 0 <= min(seen) - low < 1e-7 and 0 <= high - max(seen) < 1e-7


def test_a_product_within_one_cell_is_exact_at_degree_two():
    errors = [form_of(*flown(looked_up(SADDLE, "f(a, b)"), degree), "x")[1] for degree in (1, 2)]
    assert errors == pytest.approx([1, 0], abs=1e-7)


@pytest.mark.parametrize("call", ["f(a, 10*b)", "0*f(10*a, b)", "f(a, sqrt(b))"])
def test_an_argument_that_may_be_undefined_or_outside_ends_the_flight(call):
    outside = "hold" if "sqrt" in call else "undefined"
    wide, flight = flown(looked_up(SADDLE | {"outside": outside}, call))
    assert not flight.strands and not flight.done
    cause = failure_at(wide.node_at(*flight.loss[1:])).cause
    assert cause is (Cause.ROOT_DOMAIN if "sqrt" in call else Cause.DOMAIN)


def test_memory_passes_once_at_each_sample():
    """u is 0, a, 2a and 3a, so x ends at 6 a."""
    problem = looked_up(SADDLE, "x") | {"horizon": 4, "period": None, "dynamics": {"x": "u"}}
    memory = {"h": "h_out"}
    problem["controller"] = {"inputs": ["a"], "outputs": ["u"], "period": 1, "memory": memory}
    wide, flight = flown(problem, network=integrator())
    terms, error, _ = form_of(wide, flight, "x")
    assert [*terms, error] == pytest.approx([0, 6, 0, 0], abs=1e-7)
    assert wide.names.index("h[0]") < wide.loop.lasting
