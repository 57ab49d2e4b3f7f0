"""Updates, ties, kinks, choices and stiffness in simulation, against closed forms."""

import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from flint import fmpq_mat
from scipy.integrate import quad
from simulating import problem, with_network

from rigor.kernels.rigorous.backend import Backend, instruction_sets
from rigor.kernels.rigorous.catalogue import FUNCTIONS
from rigor.kernels.simulator.float_tape import FloatTape, FloatWave
from rigor.model import graph, kinds
from rigor.simulation.floats import FloatEvaluator
from rigor.simulation.simulate import sample_starts, simulate, trajectory

COUNTER = 'horizon = 0.5\nperiod = 0.1\ninitial.x = 0\nupdate.x = "x + 1"\n'


def only(loop, **options):
    return simulate(loop, [[]], **options)


def test_updates_happen_at_once_and_not_at_the_horizon():
    body = 'horizon = 10\nperiod = 1\ninitial = { a = 0, b = 1 }\nupdate = { a = "b", b = "a + b" }'
    assert only(problem(body, ("end", "a <= 0"), ("end", "b <= 0"))).values.tolist() == [[55, 89]]


def test_an_update_sees_the_new_output_and_the_controller_runs_at_the_horizon():
    body = 'horizon = 3\ninitial.x = 8\nupdate.x = "x + u/2"'
    loop = with_network(body, ("end", "x <= 0"), ("end", "u <= 0"), period=1)
    assert only(loop).values.tolist() == [[1, -1]]


@pytest.mark.parametrize("rate", ["", 'dynamics.x = "1e-30*x"'])
@pytest.mark.parametrize(
    ("window", "least", "greatest"),
    [([0.1, 0.3], 1, 3), ([0.3, 0.3], 3, 3), ([0.15, 0.31], 2, 4), ([0, 0.5], 0, 5)],
)
def test_a_window_covers_the_jump_at_its_beginning_only(rate, window, least, greatest):
    during = f"during = {window}"
    loop = problem(COUNTER + rate, ("sometime", "x <= 0", during), ("always", "x <= 0", during))
    assert only(loop).values.tolist() == [[least, greatest]]


def test_a_sample_pairs_its_output_with_the_state_before_the_jump_and_after():
    body = 'horizon = 1\ninitial.x = 1\nupdate.x = "x + 2"'
    instant = "during = [0, 0]"
    loop = with_network(body, ("always", "x + u <= 0", instant), ("always", "x + u <= 0"), period=1)
    assert only(loop).values.tolist() == [[0, 2]]


def test_a_discrete_plant_takes_no_steps_unless_a_requirement_reads_the_time():
    times, states = trajectory(problem(COUNTER, ("always", "x <= 9")), [])
    assert times.tolist() == [0, 0, 0.1, 0.1, 0.2, 0.2, 0.3, 0.3, 0.4, 0.4, 0.5]
    assert states[:, 0].tolist() == [0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5]
    peak = only(problem(COUNTER, ("always", "x - 2000*(t - 0.27)^2 <= 9")))
    np.testing.assert_allclose([peak.values, peak.event_times], [[[3]], [[0.27]]], atol=1e-7)


@pytest.mark.parametrize(
    ("surface", "time", "x"), [("2.5 - x", 0.2, 3), ("1 - x", 0, 1), ("0.2 - t", 0.2, 2)]
)
def test_a_crossing_by_a_jump_is_judged_after_it(surface, time, x):
    outcome = only(problem(COUNTER, ("crossing", "x <= 9", f'surface = "{surface}"')))
    assert (outcome.event_times[0, 0], outcome.values[0, 0]) == (time, x)


def test_a_crossing_at_a_sample_sees_its_output():
    body = 'horizon = 1\ninitial.x = 0\ndynamics.x = "1"'
    loop = with_network(body, ("crossing", "u <= 0", 'surface = "0.5 - t"'), period=0.5)
    assert only(loop).values[0, 0] == pytest.approx(-0.5)


@pytest.mark.parametrize(
    ("rate", "time"), [("1 - t", 2), ("t - t^2", 1.5), ("t^3 - t^4", 1.25), ("1e-5 - t", 2e-5)]
)
def test_a_surface_may_start_at_zero_if_it_rises(rate, time):
    body = f'horizon = 3\ninitial.x = 0\ndynamics.x = "{rate}"'
    outcome = only(problem(body, ("crossing", "t <= 9", 'surface = "x"')))
    assert outcome.values[0, 0] == pytest.approx(time, rel=1e-6)


@pytest.mark.parametrize("rate", ["0", "t - 1", "t^2 - t"])
def test_a_surface_that_starts_at_zero_and_does_not_rise_settles_nothing(rate):
    body = f'horizon = 3\ninitial.x = 0\ndynamics.x = "{rate}"'
    outcome = only(problem(body, ("crossing", "t <= 9", 'surface = "x"')))
    assert outcome.failed.all() and np.isnan(outcome.excesses).all()


def test_a_strict_comparison_fails_on_a_tie():
    conditions = ["x < 1", "x <= 1", "x > 1 or x < 0", "x > 1 or x <= 1", "0 <= x < 1", "x < x*x"]
    for when in ("always", "sometime", "end"):
        loop = problem(
            "horizon = 1\ninitial.x = 1\ndynamics.x = 0", *((when, c) for c in conditions)
        )
        assert only(loop).holds.tolist() == [[False, True, False, True, False, False]]
        assert np.abs(only(loop).excesses).max() < 1e-300


@pytest.mark.parametrize(
    ("period", "condition", "count"),
    [
        ('"0.1"', "t/0.1 >= 3", 2),
        ('"0.1"', "t/0.1 > 3", 1),
        ('"pi/11"', "7*t >= 21*pi/11", 2),
        ('"pi/11"', "7*t <= 21*pi/11", 4),
    ],
)
def test_a_choice_on_time_ties_with_a_sample(period, condition, count):
    body = f'horizon = "5*{period[1:]}\nperiod = {period}\ninitial.x = 0\n'
    body += f'update.x = "x + (1 if {condition} else 0)"'
    assert only(problem(body, ("end", "x <= 0"))).values[0, 0] == count


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("abs(t - 0.7)", (0.7**2 + 2.3**2) / 2),
        ("max(0, 1e-4 - abs(t - 0.7))", 1e-8),
        ("max(0, 1e-6 - (t - 0.7)^2)", 4e-9 / 3),
        ("1000 if 0.7 < t < 0.7001 else 0", 0.1),
        ("1 if t <= 1.5 else -2 if t < 2 else sign(2.75 - t)", 1),
        ("sqrt(t - 1) if t > 1 else 0", 2**2.5 / 3),
        ("sqrt(max(2 - t, 0))", 2**2.5 / 3),
        ("max(t - 1, 0)^3", 4),
        ("t^1.7", 3**2.7 / 2.7),
        ("norm(t - 1, 2*t - 2)", 5**1.5 / 2),
        ("abs(sin(5*t))", (9 - math.cos(15 - 4 * math.pi)) / 5),
        ("max(sin(t)^2, 1 - cos(t)^2)", 1.5 - math.sin(6) / 4),
    ],
)
def test_kinks_and_switches_cost_no_accuracy(rate, integral):
    body = f'horizon = 3\ninitial.x = 0\ndynamics.x = "{rate}"'
    assert only(problem(body, ("end", "x <= 0"))).values[0, 0] == pytest.approx(integral, rel=1e-10)


def test_a_kink_in_the_state():
    body = 'horizon = 2\ninitial.v = [-0.5, 0.5]\ndynamics.v = "1 - v*abs(v)"'
    outcome = simulate(problem(body, ("end", "v > 0")), [[-0.5], [0], [0.5]])
    exact = np.tanh([2 - math.atan(0.5), 2, 2 + math.atanh(0.5)])
    np.testing.assert_allclose(outcome.values[:, 0], exact, rtol=1e-12)


def test_a_relu_under_continuous_feedback():
    body = 'horizon = 3\ninitial.x = -1\ndynamics.x = "1 + u"'
    loop = with_network(body, ("end", "x <= 0"), operator="Relu")
    assert only(loop).values[0, 0] == pytest.approx(math.exp(2) - 1, rel=1e-12)


def test_a_power_of_a_state_that_leaves_zero_slowly():
    body = 'horizon = 1\ninitial = { x = 0, y = 0 }\ndynamics = { x = "t^4", y = "x^1.5" }'
    exact, _ = quad(lambda t: (t**5 / 5) ** 1.5, 0, 1)
    assert only(problem(body, ("end", "y <= 0"))).values[0, 0] == pytest.approx(exact, rel=1e-9)


def test_a_brief_branch_of_a_requirement_is_seen():
    body = "horizon = 3\ninitial.x = 0\ndynamics.x = 1"
    outcome = only(problem(body, ("always", "(x if 0.7 < t < 0.7001 else 0) <= 0.5")))
    assert outcome.values[0, 0] == pytest.approx(0.7001, abs=1e-9)


def test_a_stiff_plant_is_followed_and_a_hopeless_one_given_up():
    def lag(rate):
        body = f'horizon = 1\ninitial.x = 0\ndynamics.x = "{rate}*(t - x)"'
        return only(problem(body, ("end", "x <= 1")))

    assert lag(1e5).values[0, 0] == pytest.approx(1 - 1e-5, rel=1e-11)
    assert lag(1e10).failed.all()


def test_an_undefined_update_or_output_ends_the_trajectory():
    body = 'horizon = 5\ninitial.x = 2.5\nupdate.x = "x - 1 + 0*sqrt(x)"\n'
    for loop in (
        problem(body + "period = 1", ("end", "x <= 9")),
        with_network(
            body.replace(" + 0*sqrt(x)", ""), ("end", "x <= 9"), period=1, sensed="log(x)"
        ),
    ):
        assert only(loop).failed.all() and only(loop).reached[0] == 3


def test_threads_share_a_problem():
    body = 'horizon = 9\ninitial.x = [0, 1]\ndynamics.x = "tanh(sin(9*t) - x)"'
    loop = problem(body, ("always", "x <= 1"))
    starts = sample_starts(loop, 8, 0)
    with ThreadPoolExecutor(4) as pool:
        apart = list(pool.map(lambda start: simulate(loop, [start]).values[0], starts))
    assert (apart == simulate(loop, starts).values).all()


@pytest.mark.parametrize("name", sorted(kinds.FUNCTIONS))
def test_every_function_of_the_catalogue_is_evaluated(name):
    points = np.linspace(-2, 2, 41)[None]
    with np.errstate(all="ignore"):
        expected = FUNCTIONS[name].floats(points)
    found = FloatEvaluator([graph.apply(name, graph.variable("x"))], "x")(points)
    np.testing.assert_allclose(found, expected, rtol=1e-15)


@pytest.mark.parametrize("instructions", instruction_sets())
@pytest.mark.parametrize("largest", [5.5, 30])
def test_sines_keep_their_relative_accuracy(instructions, largest):
    angles = np.random.default_rng(0).uniform(-1, 1, 999) * np.logspace(-9, largest, 999)
    angles[:40] = np.arange(40) * np.pi / 2
    for cosine, exact in enumerate((np.sin, np.cos)):
        point = np.zeros(len(angles))
        tape = FloatTape(
            point, [FloatWave(np.zeros(len(angles)), point, cosine, Backend(instructions))]
        )
        np.testing.assert_allclose(tape(angles[None])[0], exact(angles), rtol=1e-15)


def test_a_slack_is_zero():
    x, one = graph.variable("x"), fmpq_mat(1, 1, [1])
    error = graph.slack([(one, graph.apply("exp", x))], one)
    assert FloatEvaluator([x + error, error * 2 + 1], "x")(np.array([[3.0]])).tolist() == [[3], [1]]
