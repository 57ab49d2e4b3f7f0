"""The floating-point simulator, against closed forms and the reference rows."""

import math
from pathlib import Path

import numpy as np
import pytest
from simulating import negated_feedback, problem

import rigor
from rigor.errors import InputError
from rigor.loading.problems import load_problem
from rigor.simulation.simulate import domain_box, sample_starts, simulate, trajectory

EXAMPLES = Path(rigor.__file__).parent / "examples"
DATA = Path(__file__).parents[1] / "data"


def example(name):
    return load_problem(EXAMPLES / f"{name}.toml")


@pytest.mark.parametrize("name", ["cw_a", "cw_b", "em_a"])
def test_reference_rows(name):
    rows = np.loadtxt(DATA / f"{name}.csv", delimiter=",", skiprows=1)[:8]
    outcome = simulate(example(name), rows[:, :-2])
    np.testing.assert_allclose(outcome.values[:, 0], rows[:, -2], rtol=1e-7)
    assert (outcome.holds[:, 0] == rows[:, -1]).all()


def test_every_kind_of_requirement_on_a_circle():
    circle = problem(
        """
        horizon = 5
        parameters.w = [1, 1.2]
        initial = { x = [1, 2], y = 0 }
        dynamics = { x = "-w*y", y = "w*x" }
        """,
        ("always", "y <= 1.5"),
        ("sometime", "y >= 1.5", "during = [0, 1]"),
        ("always", "x >= -1.5"),
        ("end", "x <= 0.5"),
        ("crossing", "y >= 1.5", 'surface = "x"'),
        ("sometime", "x >= 0.5 and y >= 0.5"),
        ("always", "x <= 0.5 or y <= 0.5"),
    )
    starts = sample_starts(circle, 1100, seed=0)
    w, r = starts.T
    outcome = simulate(circle, starts)
    values = np.transpose([r, r * np.sin(w), -r, r * np.cos(5 * w), r])
    np.testing.assert_allclose(outcome.values[:, :5], values, atol=1e-9)
    assert np.isnan(outcome.values[:, 5:]).all()
    excesses = np.c_[(values - [1.5, 1.5, -1.5, 0.5, 1.5]) * [1, -1, -1, 1, -1]]
    excesses = np.c_[excesses, 0.5 - r / 2**0.5, r / 2**0.5 - 0.5]
    np.testing.assert_allclose(outcome.excesses, excesses, atol=1e-8)
    quarter = np.pi / 2 / w
    times = [quarter, w * 0 + 1, 2 * quarter, w * 0 + 5, quarter, quarter / 2, quarter / 2]
    np.testing.assert_allclose(outcome.event_times, np.transpose(times), atol=1e-6)
    assert not outcome.failed.any()
    assert (outcome.reached == 5).all()


def test_a_narrow_spike_is_found_between_steps():
    starts = np.array([[0.9], [1.1]])
    outcome = simulate(example("spike"), starts, 1e-6)
    np.testing.assert_allclose(outcome.values, starts, rtol=1e-9)


def test_a_crossing_that_barely_happens_and_one_that_barely_does_not():
    speeds = np.array([2 + 1e-8, 2 - 1e-8, 2.1])
    outcome = simulate(example("graze"), speeds[:, None])
    first = [(v - math.sqrt(v * v - 4)) / 2 if v > 2 else math.nan for v in speeds]
    np.testing.assert_allclose(outcome.event_times[:, 0], first, atol=1e-9)
    assert outcome.excesses[1, 0] == math.inf
    assert outcome.holds[:, 0].tolist() == [True, False, True]
    assert not outcome.failed.any()


def test_a_surface_that_does_not_start_positive_settles_nothing():
    falling = problem(
        "horizon = 2\ninitial.x = [-1, 1]\ndynamics.x = -1",
        ("crossing", "t <= 1", 'surface = "x"'),
    )
    outcome = simulate(falling, [[-0.5], [0.5]])
    np.testing.assert_allclose(outcome.excesses[:, 0], [math.nan, -0.5])
    assert outcome.failed.tolist() == [True, False]


def test_a_start_that_blows_up_leaves_the_others_alone():
    growth = problem(
        'horizon = 2\ninitial.x = [0, 1]\ndynamics.x = "x^2"',
        ("end", "x <= 10"),
        ("always", "x <= 10"),
        ("always", "x >= 0"),
        ("sometime", "x >= 10"),
    )
    outcome = simulate(growth, [[0.25], [1], [math.nan]])
    assert outcome.failed.tolist() == [False, True, True]
    np.testing.assert_allclose(outcome.reached, [2, 1, 0], atol=1e-6)
    np.testing.assert_allclose(outcome.values[0], [0.5, 0.5, 0.25, 0.5])
    assert outcome.holds[1].tolist() == [False, False, False, True]
    assert outcome.violated[1].tolist() == [False, True, False, False]


@pytest.mark.parametrize(("rate", "end"), [("-sqrt(x)", 2), ("-x/sqrt(x^2)", 1)])
def test_leaving_the_smooth_region_fails(rate, end):
    body = f'horizon = 3\ninitial.x = 1\ndynamics.x = "{rate}"'
    outcome = simulate(problem(body, ("end", "x <= 1")), [[]], 1e-8)
    assert outcome.failed.all()
    assert not outcome.holds.any()
    assert outcome.reached[0] == pytest.approx(end, abs=0.02)


def test_an_undefined_condition_never_holds():
    body = "horizon = 2\ninitial.x = 1\ndynamics.x = -1"
    outcome = simulate(problem(body, ("always", "sqrt(x) <= 2")), [[]])
    assert outcome.failed.all()
    assert np.isnan(outcome.excesses).all()


@pytest.mark.parametrize(
    ("horizon", "period", "x", "u"),
    [
        (0.75, 0.5, 3 / 8, -1 / 2),
        (0.75, None, math.exp(-0.75), -math.exp(-0.75)),
        (0.3, 0.1, 0.9**3, -(0.9**3)),
        (0.5, 2, 0.5, -1),
    ],
)
def test_held_and_continuous_feedback(horizon, period, x, u):
    loop = negated_feedback(horizon, period, ("end", "x <= 1"), ("end", "u <= 1"))
    np.testing.assert_allclose(simulate(loop, [[]]).values, [[x, u]], rtol=1e-11)


def test_a_window_sees_the_output_held_at_each_of_its_ends():
    window = "during = [0.5, 1]"
    loop = negated_feedback(2, 0.5, ("always", "u <= 0", window), ("always", "u >= -1", window))
    np.testing.assert_allclose(simulate(loop, [[]]).values, [[-0.25, -0.5]])


def test_trajectory():
    times, states = trajectory(example("decay"), [1.5])
    assert (times[0], times[-1]) == (0, 1)
    assert (np.diff(times) > 0).all()
    np.testing.assert_allclose(states, 1.5 * np.exp(-times)[:, None], rtol=1e-11)


def test_samples_fill_the_box_and_repeat_with_the_seed():
    graze = example("graze")
    assert domain_box(graze).tolist() == [[1.9, 2.1]]
    starts = sample_starts(graze, 500, seed=3)
    assert 1.9 <= starts.min() < 1.91
    assert 2.09 < starts.max() <= 2.1
    assert (starts == sample_starts(graze, 500, seed=3)).all()
    assert sample_starts(example("tenth"), 2, seed=0).shape == (2, 0)
    with pytest.raises(InputError, match="one value for each"):
        simulate(graze, [[1, 2]])
