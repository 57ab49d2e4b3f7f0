"""The reasons that simulation gives for a breakdown."""

import math

import pytest
from simulating import problem, with_network

from rigor.model.problem import Signal
from rigor.simulation.diagnosis import diagnose, stiffness

END = ("end", "x <= 1")
# Here x = 1 - t.
FALLING = "horizon = 3\ninitial = { x = 1, y = 0 }\ndynamics.x = -1\n"


def facts(diagnosis):
    return diagnosis.kind, diagnosis.section, diagnosis.name, diagnosis.function


@pytest.mark.parametrize(
    ("rate", "function", "time"),
    [
        ("sqrt(x)", "sqrt", 1),
        ("x^1.7", "power", 1),
        ("log(x - 0.3)", "log", 0.7),
        ("log(-x)", "log", 0),
        ("log((x - 0.1)^2)", "log", 0.9),
        ("asin(t/2)", "asin", 2),
        ("1/(x - 0.1)", "division", 0.9),
        ("1/(t - 1.1)^2", "division", 1.1),
        ("sin(t - 1.1)/(t - 1.1)", "division", 1.1),
        ("(x + 0.1)/abs(x + 0.1)", "division", 1.1),
        ("tanh(1/y)", "division", 0),
        ("tan(t)", "tan", math.pi / 2),
        ("atan2(0, x + 0.1)", "atan2", 1.1),
        ("log(x) if t > 2 else sqrt(2.5 - t)", "log", 2),
    ],
)
def test_an_undefined_rate(rate, function, time):
    found = diagnose(problem(f'{FALLING}dynamics.y = "{rate}"', END), [])
    assert facts(found) == ("undefined", "dynamics", "y", function)
    assert found.time == pytest.approx(time, abs=1e-5)
    assert f"[dynamics] y = '{rate}' is undefined at t = " in str(found)


@pytest.mark.parametrize(
    "rate", ["sqrt(x) if t < 0.5 else 1/(x - 0.9)", "sqrt(max(x, 0))", "norm(x, 0*y)", "1/exp(9*t)"]
)
def test_no_trouble(rate):
    assert diagnose(problem(f'{FALLING}dynamics.y = "{rate}"', END), []) is None


def test_the_innermost_definition_is_named():
    definitions = '[definitions]\nother = "2*log(x)"\ninner = "log(x) + t"\nouter = "exp(inner)"'
    found = diagnose(problem(f'{FALLING}dynamics.y = "outer"\n{definitions}', END), [])
    assert facts(found) == ("undefined", "definitions", "inner", "log")


def test_an_undefined_start_update_input_and_network():
    body = 'horizon = 3\nparameters.a = [-1, 1]\ninitial.x = "sqrt(a)"\ndynamics.x = 1'
    assert facts(diagnose(problem(body, END), [-0.5])) == ("undefined", "initial", "x", "sqrt")
    assert diagnose(problem(body, END), [0.5]) is None
    jumping = diagnose(problem(f'period = 0.4\n{FALLING}update.y = "log(x)"', END), [])
    assert (*facts(jumping), jumping.time) == ("undefined", "update", "y", "log", 1.2)
    for period in (None, 0.4):
        body = f'{FALLING}dynamics.y = "u"'
        sensing = diagnose(with_network(body, END, period=period, sensed="sqrt(x)"), [])
        assert facts(sensing) == ("undefined", "inputs", "1", "sqrt")
        assert sensing.time == pytest.approx(period * 3 if period else 1)


@pytest.mark.parametrize(
    ("requirement", "function", "time"),
    [
        (("always", "sqrt(x) <= 2"), "sqrt", 1),
        (("always", "log(x) <= 2", "during = [2, 3]"), "log", 2),
        (("always", "1/(x - 0.1) <= 2 or t >= 0"), "division", 0.9),
        (("end", "log(x) <= 2"), "log", 3),
        (("crossing", "t <= 9", 'surface = "1 + sqrt(x)"'), "sqrt", 1),
    ],
)
def test_an_undefined_requirement(requirement, function, time):
    found = diagnose(problem(f"{FALLING}dynamics.y = 0", requirement), [])
    assert facts(found) == ("undefined", "require", "r0", function)
    assert found.time == pytest.approx(time)


def test_a_pole_outside_the_window_is_no_trouble():
    late = ("always", "1/x <= 2", "during = [2, 3]"), ("end", "1/x <= 2")
    assert diagnose(problem(f"{FALLING}dynamics.y = 0", *late), []) is None


@pytest.mark.parametrize(
    ("rate", "kind", "time"),
    [
        ("x^2", "blow-up", 1),
        ("exp(x)", "blow-up", 1 / math.e),
        ("x^3 + 0/x", "blow-up", 0.5),
        ("1000*x", "blow-up", 0.7),
        ("-1/x", "undefined", 0.5),
        ("-sqrt(x)", "undefined", 2),
        ("1e11*(t - x)", "stall", 0),
    ],
)
def test_a_flow_that_ends(rate, kind, time):
    body = f'horizon = 3\ninitial = {{ y = 1, x = 1 }}\ndynamics = {{ y = "-y", x = "{rate}" }}'
    found = diagnose(problem(body, END), [])
    assert facts(found)[:3] == (kind, "dynamics", "x")
    assert found.time == pytest.approx(time, abs=0.01)


def test_a_surface_that_does_not_rise_and_a_signal_that_does_harm():
    sunk = problem(f"{FALLING}dynamics.y = 0", ("crossing", "t <= 9", 'surface = "x - 1"'))
    assert facts(diagnose(sunk, [])) == ("surface", "require", "r0", "")
    disturbed = problem(f'{FALLING}dynamics.y = "log(w)"\ndisturbances.w = [-1, 2]', END)
    assert diagnose(disturbed, []) is None
    assert diagnose(disturbed, [], {"w": Signal((0, 1.5), ("1", "-1"))}).time == 1.5


def test_stiffness_and_scales():
    def measured(y, rate):
        body = f'horizon = 2\ninitial = {{ x = 1, y = {y}, z = 0 }}\n[dynamics]\nx = "{rate}"\n'
        return stiffness(problem(body + 'y = "-y"\nz = 0', END), [])

    stiff, tiny = measured(1, "5000*(y - x)"), measured(1e-9, "x")
    assert stiff.ratio == pytest.approx(1e4) and not stiff.badly_scaled
    assert tiny.ratio == pytest.approx(2) and tiny.badly_scaled
    assert (tiny.largest, tiny.smallest) == ("x", "y")
    assert tiny.spread == pytest.approx(math.exp(2) * 1e9)
