"""Corners of the rules in which a false claim could be proved."""

import pytest
from proving import network_of, require, write_problem
from stepping import stages

import rigor
from rigor.errors import InputError
from rigor.kernels.rigorous.shapes import Shape, Step
from rigor.proof.backends import backend_for
from rigor.proof.check import check_leaf
from rigor.proof.records import Cell, Leaf
from rigor.proof.replay import Invalid, Replayer
from rigor.proof.system import system_for


def claim(path, verdict, lengths=(None,), bounds=None, shape=None, parts=1):
    """Has the checker prove one cell, the whole domain, from steps of these lengths."""
    problem = rigor.load_problem(path)
    weights = (1,) * (len(problem.domain) + 1)
    shape = shape or Shape(weights, 4, weights, 1)
    steps = tuple(Step(length, (), shape, parts) for length in lengths)
    leaf = Leaf("", stages(steps), (Cell("", verdict, bounds or {}),))
    return check_leaf(Replayer(system_for(problem.source, backend_for())), leaf)


@pytest.mark.parametrize("formula", ["log(p)", "1/p", "0*sqrt(p)"])
@pytest.mark.parametrize("place", ["initial", "rate"])
def test_a_state_in_closed_form_must_be_defined_even_if_nothing_reads_it(tmp_path, formula, place):
    def problem(low):
        initial = {"x": 1, "y": formula if place == "initial" else 0}
        dynamics = {"x": "-x", "y": formula if place == "rate" else 0}
        goal = require("end", "x <= 2")
        return write_problem(tmp_path, 0.1, initial, dynamics, goal, parameters={"p": [low, 2]})

    assert claim(problem(1), "safe")
    with pytest.raises(Invalid, match="step rule"):
        claim(problem(-1), "safe")


def test_a_crossing_at_the_horizon_sees_the_output_sampled_there(tmp_path):
    def problem(start, condition):
        # u is 0 until the horizon, and 1 there.
        return write_problem(
            tmp_path,
            1,
            {"x": start},
            {"x": -1},
            require("crossing", condition, surface="x"),
            network=network_of(([[1]], [0])),
            controller={"inputs": ["t"], "outputs": ["u"], "period": 1},
        )

    with pytest.raises(Invalid, match="unsafe is not proved"):
        claim(problem(1, "u >= 0.5"), "unsafe")
    with pytest.raises(Invalid, match="bound rule"):
        claim(problem(1, "u >= 0.5"), "undecided", bounds={"r": (None, 0.25)})
    assert claim(problem(1, "u >= 2"), "unsafe")
    assert claim(problem(1.5, "u >= 0.5"), "unsafe")
    assert claim(problem(0.5, "u <= 0.5"), "safe")


def test_a_threshold_must_be_known_to_a_float(tmp_path):
    # c is 5, and cancels from the margin, but its ball is wide at every precision.
    c = "5 * cos(1e1200 * 1e1200 * (sqrt(2)^2 - 2))"
    goal = require("end", "x + c <= c")
    problem = write_problem(tmp_path, 1, {"x": 1}, {"x": 0}, goal, constants={"c": c})
    with pytest.raises(InputError, match="accurately"):
        claim(problem, "unsafe", bounds={"r": (0.9, 1.1)})


def test_a_constant_that_needs_more_precision_proves_nothing(tmp_path):
    rate = "1e-33 * x / (sqrt(2) - 1.41421356237309504880168872420969)"
    problem = write_problem(tmp_path, 1, {"x": 1}, {"x": rate}, require("end", "x <= 2"))
    with pytest.raises(Invalid, match="divisor"):
        claim(problem, "safe")
