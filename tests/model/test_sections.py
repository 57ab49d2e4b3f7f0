"""Updates, disturbances, distributions and labels, and where choices and noise may stand."""

from fractions import Fraction

import numpy as np
import pytest
from proving import network_of, require

from rigor.errors import InputError
from rigor.loading.problems import load_problem
from rigor.model import graph
from rigor.simulation.floats import FloatEvaluator

X, V, W, U = map(graph.variable, "xvwu")
BASE = {
    "name": "base",
    "horizon": 2,
    "constants": {"k": 0.5},
    "parameters": {"p": [1, 2]},
    "disturbances": {"w": ["-k", "k"], "still": [3, 3]},
    "initial": {"x": [0, 1], "v": 0},
    "dynamics": {"x": "v", "v": "-x"},
    "require": [require("always", "x <= 2")],
}
CONTINUOUS = {"network": network_of(([[2]], [0]), "Relu"), "inputs": ["x"], "outputs": ["u"]}
SAMPLED = CONTINUOUS | {"period": 0.5}
NOISY = CONTINUOUS | {"inputs": ["x + w"]}


def load(**changes):
    return load_problem(BASE | changes)


def rate(text):
    return {"x": "v", "v": text}


def crossing(surface):
    return [require("crossing", "v <= 1", surface=surface)]


def test_a_disturbance_is_a_variable_and_no_axis():
    problem = load(dynamics=rate("w + still"))
    (signal,) = problem.disturbances
    assert signal.name == "w"
    assert [*map(graph.rational, (signal.low, signal.high))] == [-0.5, 0.5]
    assert [axis.name for axis in problem.domain] == ["p", "x"]
    assert problem.dynamics["v"] is W + 3


def test_a_state_with_only_an_update_has_rate_zero():
    problem = load(controller=SAMPLED, dynamics={"x": "v"}, update={"v": "v + u + w"})
    assert problem.updates == {"v": V + U + W}
    assert problem.dynamics == {"x": V, "v": graph.number(0)}


def test_discrete_time_needs_no_controller_and_no_dynamics():
    problem = load(period="k", dynamics=None, update={"v": "x", "x": "v"})
    assert list(problem.updates.items()) == [("x", V), ("v", X)]
    assert (problem.control, graph.rational(problem.period)) == (None, 0.5)


@pytest.mark.parametrize("controller", [CONTINUOUS, SAMPLED])
def test_inputs_use_definitions_wherever_they_stand(controller):
    definitions = {"push": "3*u", "\u00e9": "x - 1", "both": "push + \u00e9", "far": "e\u0301 + 5"}
    problem = load(controller=controller | {"inputs": ["far"]}, definitions=definitions)
    assert problem.inputs == (X + 4,)
    assert list(problem.names)[-4:] == list(definitions)
    values = FloatEvaluator([problem.control, problem.names["both"]], ["x", "u"])(
        np.array([[2], [12]])
    )
    assert values.tolist() == [[12], [37]]


def test_a_network_may_have_1024_inputs():
    network = network_of((np.ones((1, 1024)), [0]), inputs=1024)
    problem = load(controller=SAMPLED | {"network": network, "inputs": ["x"] * 1024})
    assert problem.control is X * 1024


def test_tensors_are_chosen_by_name():
    assert load(controller=SAMPLED | {"input": "v0", "output": "v2"}).control.width == 1
    for key in ("input", "output"):
        with pytest.raises(InputError, match="nowhere"):
            load(controller=SAMPLED | {key: "nowhere"})


def test_a_distribution():
    assert (load().distribution, load(distribution={}).distribution) == (None, {})
    (normal,) = load(distribution={"p": {"mean": "3*k", "sigma": 0.1}}).distribution.values()
    assert [*map(graph.rational, (normal.mean, normal.sigma))] == [1.5, Fraction(1, 10)]


def test_labels():
    units = {"t": "s", "x": "m", "u": "N", "r": "m", "k": "1/s\u00b2", "w": "m/s"}
    problem = load(controller=SAMPLED, description="Two\n\tlines <b>\n", units=units | {"v": ""})
    assert (problem.description, problem.units) == ("Two\n\tlines <b>", units)


def test_entries_are_kept_as_they_were_written():
    problem = load(
        controller=SAMPLED | {"inputs": ["e\u0301"]},
        definitions={"e\u0301": " x\n  + 1"},
        update={"v": 1e-07},
    )
    assert problem.written == {
        "noise": {},
        "constants": {"k": "0.5"},
        "parameters": {"p": "[1, 2]"},
        "disturbances": {"w": "[-k, k]", "still": "[3, 3]"},
        "initial": {"x": "[0, 1]", "v": "0"},
        "definitions": {"\u00e9": "x + 1"},
        "dynamics": {"x": "v", "v": "-x"},
        "update": {"v": "1e-7"},
        "inputs": {"1": "\u00e9"},
    }


ALLOWED = {
    "time and parameters": {"dynamics": rate("x if t < p else -x")},
    "held outputs": {"controller": SAMPLED, "dynamics": rate("sign(u)*x")},
    "a state at rest": {"dynamics": {"x": "sign(v)", "v": "k - 0.5"}},
    "memory": {"period": 1, "dynamics": {"x": "sign(v)"}, "update": {"v": "sign(x + w)"}},
    "sampled inputs": {"controller": SAMPLED | {"inputs": ["sign(x)"]}, "dynamics": rate("u")},
    "continuous kinks": {"controller": NOISY, "dynamics": rate("u - v*abs(v)")},
    "a start": {"initial": {"x": "1 if p > 1.5 else 0", "v": 0}},
    "a condition": {"require": [require("end", "sign(x) < (1 if v > 0 else 2)")]},
    "noise through outputs": {"controller": NOISY, "require": [require("end", "u <= 1")]},
    "a point disturbance": {"require": [require("end", "x <= still")]},
    "a surface that jumps": {"period": 1, "update": {"x": "0"}, "require": crossing("2 - abs(x)")},
}


@pytest.mark.parametrize("name", ALLOWED)
def test_allowed(name):
    assert load(**ALLOWED[name]).name == "base"


SLIDING = r"\[dynamics\] v: .*depends on '{}'.*sliding modes are out of scope"
REFUSED = [
    ({"dynamics": rate("-sign(v)")}, SLIDING.format("v")),
    ({"dynamics": rate("1 if t < 1 and x > 0 else 0")}, SLIDING.format("x")),
    ({"dynamics": rate("1 if w > 0 else 0")}, SLIDING.format("w")),
    ({"definitions": {"s": "sign(x)"}, "dynamics": rate("2*s")}, SLIDING.format("x")),
    ({"controller": CONTINUOUS, "dynamics": rate("sign(u)")}, SLIDING.format("x")),
    (
        {"controller": CONTINUOUS | {"inputs": ["sign(x)"]}, "dynamics": rate("u")},
        SLIDING.format("x"),
    ),
    ({"reset": {"v": "-v"}}, r"'reset': \[\[event\]\] makes a state jump on a surface"),
    ({"events": [{"surface": "x"}]}, r"'events': \[\[event\]\] makes"),
    ({"period": 1, "update": {"v": "-v", "when": "x <= 0"}}, r"\[update\]: .*on a surface"),
    ({"require": [require("crossing", "v <= 1", surface="x", reset=1)]}, "'reset'.*on a surface"),
    ({"update": {"v": "0"}}, r"\[update\]: it needs a `period`, above the first table"),
    ({"update": {"v": "0"}, "controller": CONTINUOUS}, r"needs a `period`, in \[controller\]"),
    ({"period": 1}, r"nothing is sampled.*\[update\]"),
    ({"period": 1, "controller": CONTINUOUS}, r"it belongs in \[controller\]"),
    ({"period": 1e-9, "update": {"v": "0"}}, "periods"),
    ({"period": 1, "update": {"p": "0"}}, r"\[update\]: unknown key 'p'"),
    ({"period": 1, "update": {"v": "0"}, "dynamics": None}, "x: .*missing, and it has no update"),
    ({"dynamics": None}, "'dynamics' is missing"),
    ({"disturbances": {"w": 0.1}}, r"\[disturbances\] w: expected a range"),
    ({"disturbances": {"w": [0, "p"]}}, "must be a constant"),
    ({"disturbances": {"p": [0, 1]}}, "already defined"),
    ({"initial": {"x": "1 + w", "v": 0}}, r"\[initial\] x: .*the disturbance 'w'"),
    ({"require": [require("end", "x <= 1 or x + w <= 1")]}, "condition: .*the disturbance 'w'"),
    (
        {"definitions": {"a": "x + w", "b": "2*a"}, "require": [require("end", "b <= 1")]},
        "condition: .*the disturbance 'w'",
    ),
    (
        {"controller": NOISY, "require": [require("end", "u + w <= 1")]},
        "condition: .*the disturbance 'w'",
    ),
    ({"require": crossing("1 - x if t < 1 else 2 - x")}, "surface: .*continuous.*a choice"),
    ({"require": crossing("1 - x + w")}, "surface: .*continuous.*the disturbance 'w'"),
    ({"controller": NOISY, "require": crossing("1 - u")}, "surface: .*the disturbance 'w'"),
    ({"controller": SAMPLED | {"inputs": ["u"]}}, "inputs: 1: 'u' is not known until"),
    (
        {"controller": SAMPLED | {"inputs": ["b"]}, "definitions": {"a": "u", "b": "a + x"}},
        "inputs: 1: 'b' is not known until",
    ),
    ({"controller": SAMPLED, "definitions": {"a": "u + b", "b": "x"}}, "'b' is not defined at"),
    ({"controller": SAMPLED, "definitions": {"x": "v"}}, "'x' is already defined"),
    ({"controller": SAMPLED | {"rounding": "float16"}}, "rounding: expected 'float32'"),
    ({"controller": SAMPLED | {"activation_error": {"Tanh": 1}}}, "it needs rounding"),
    (
        {"controller": SAMPLED | {"rounding": "float32", "activation_error": {"Tanh": -1}}},
        "activation_error: 'Tanh': .*not negative",
    ),
    ({"controller": SAMPLED | {"output": 0}}, "output: expected the name of a tensor"),
    ({"distribution": {"v": {"mean": 0, "sigma": 1}}}, "'v' has no range"),
    ({"distribution": {"w": {"mean": 0, "sigma": 1}}}, "'w' has no range"),
    ({"distribution": {"X": {"mean": 0, "sigma": 1}}}, "did you mean 'x'"),
    ({"distribution": {"x": {"mean": 0}}}, "'sigma' is missing"),
    ({"distribution": {"x": {"mean": 0, "variance": 1}}}, "unknown key 'variance'"),
    ({"distribution": {"x": {"mean": 0, "sigma": 0}}}, "sigma: must be positive"),
    ({"units": {"z": "m"}}, r"\[units\]: unknown key 'z'"),
    ({"units": {"x": "m\nproved"}}, "cannot be printed"),
    ({"description": "\x1b[2J"}, "description: .*cannot be printed"),
]


@pytest.mark.parametrize(("changes", "cause"), REFUSED, ids=range(len(REFUSED)))
def test_refused(changes, cause):
    with pytest.raises(InputError, match=cause):
        load(**changes)
