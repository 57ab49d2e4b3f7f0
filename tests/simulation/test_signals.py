"""Disturbances in simulation: given signals, random ones and the worst."""

import math
from fractions import Fraction

import numpy as np
import pytest
from simulating import problem, with_network

from rigor.model import graph
from rigor.model.constants import compare
from rigor.model.problem import Signal
from rigor.simulation.signals import RandomSignals, levels_of
from rigor.simulation.simulate import simulate
from rigor.simulation.worst import worst_case

SPIRAL = """
    horizon = 2
    disturbances = { wx = [-0.05, 0.05], wy = [-0.05, 0.05] }
    initial = { x = [0.9, 1.1], y = [-0.1, 0.1] }
    dynamics = { x = "-x - 4*y + wx", y = "4*x - y + wy" }
"""


def driven(rate, *requirements, ends="[-1, 1]", horizon=2):
    body = f'horizon = {horizon}\ndisturbances.w = {ends}\ninitial.x = 0\ndynamics.x = "{rate}"'
    return problem(body, *requirements)


def test_a_value_holds_until_the_next_and_the_default_is_the_middle():
    loop = driven("w", ("end", "x <= 0"), ("always", "x <= 0"), ends="[-1, 2]")
    signals = {"w": Signal((0, 0.7, 5), ("2", "-1", "2"))}
    np.testing.assert_allclose(simulate(loop, [[]], signals=signals).values, [[0.1, 1.4]])
    np.testing.assert_allclose(simulate(loop, [[]]).values, [[1, 1]])


def test_a_sample_at_a_switch_sees_the_new_value():
    body = 'horizon = 1\ndisturbances.e = [0, 1]\ninitial.x = 0\nupdate.x = "x - u + e"'
    loop = with_network(body, ("end", "x <= 0"), ("end", "u <= 0"), period=0.1, sensed="e")
    signals = {"e": Signal((0, 0.7, 1), ("0", "1", "0.5"))}
    assert simulate(loop, [[]], signals=signals).values.tolist() == [[6, -0.5]]


def test_random_signals_differ_by_start_and_can_be_replayed():
    loop, random = driven("w", ("end", "x <= 0")), RandomSignals(5)
    values = simulate(loop, np.zeros((200, 0)), signals=random).values[:, 0]
    assert -2 - 1e-12 < values.min() < -1.5 and 1.5 < values.max() < 2 + 1e-12
    assert len(set(values)) > 150
    for number in range(5):
        replayed = simulate(loop, [[]], signals=random.signals(loop, number))
        assert replayed.values[0, 0] == pytest.approx(values[number], abs=1e-13)
    assert (values[:9] != simulate(loop, np.zeros((9, 0)), signals=RandomSignals(6)).values.T).any()


@pytest.mark.parametrize(
    "ends", ['["-1/3", "pi"]', '["1e9*pi", "1e9*pi + 1e-9"]', '["sqrt(4)", 3]', "[-1e-30, 1e40]"]
)
def test_levels_are_decimals_inside_the_range(ends):
    (disturbance,) = driven("w", ("end", "x <= 0"), ends=ends).disturbances
    low, _, high = (graph.number(Fraction(level)) for level in levels_of(disturbance, 3))
    assert compare(low, disturbance.low) in (0, 1) and compare(high, disturbance.high) in (0, -1)
    assert compare(high - low, (disturbance.high - disturbance.low) * Fraction("0.9999")) == 1


def test_the_worst_case_of_a_linear_loop_is_its_support_function():
    spiral = problem(SPIRAL, ("end", "x <= 0.045"))
    start, signals, excess = worst_case(spiral, [1, 0], 0, move_start=True)
    assert excess + 0.045 == pytest.approx(0.050632, rel=3e-4)
    assert start.tolist() == [0.9, -0.1]
    assert simulate(spiral, [start], signals=signals).excesses[0, 0] == pytest.approx(excess)
    for signal in signals.values():
        assert len(signal.times) <= 4 and set(signal.values) == {"-0.05", "0.05"}
        assert all((time * 2**12).is_integer() for time in signal.times)
    fixed, _, less = worst_case(spiral, [1, 0], 0, move_start=False)
    gained = 0.1 * math.exp(-2) * (abs(math.cos(8)) + abs(math.sin(8)))
    assert fixed.tolist() == [1, 0] and less == pytest.approx(excess - gained, abs=2e-5)


@pytest.mark.parametrize(
    ("rate", "requirement", "excess"),
    [
        # Undisturbed, x stays at 0, so nothing says when it peaks.
        ("w - x", ("always", "x <= 1"), -math.exp(-2)),
        ("w - x", ("always", "x <= 1", "during = [0.2, 1]"), -math.exp(-1)),
        ("w*cos(pi*t)", ("always", "abs(x) <= 1"), 4 / math.pi - 1),
        ("w", ("end", "x >= -1.5 and t <= 2.1"), 0.5),
        ("w", ("end", "max(-x, t - 0.6) < 1.5"), 0.5),
        ("1 + w/2", ("sometime", "x >= 1.5"), 0.5),
        ("1 + w/2", ("crossing", "t <= 1.5", 'surface = "0.8 - x"'), 0.1),
        ("1 + w/2", ("crossing", "t >= 0", 'surface = "1.2 - x"'), math.inf),
        ("-w^2 if t < 1 else w^2", ("end", "x <= 0"), 1),
        ("0*w", ("end", "x <= 1"), -1),
    ],
)
def test_the_worst_signal_for_each_kind_of_requirement(rate, requirement, excess):
    worst = worst_case(driven(rate, requirement), [], 0, move_start=True)
    assert worst.excess == pytest.approx(excess, abs=0.01)
    assert len(worst.signals["w"].times) <= 3


def test_switches_are_placed_finely_even_if_the_undisturbed_loop_rests():
    body = """
        horizon = 20
        disturbances.w = [-1, 1]
        initial = { x = 0, v = 0 }
        dynamics = { x = "v", v = "1e4*(w - x) - 60*v" }
    """
    # The integral of the impulse response's magnitude, for a damping ratio of 0.3.
    greatest = 1 / math.tanh(math.pi * 0.3 / 2 / math.sqrt(1 - 0.3**2))
    worst = worst_case(problem(body, ("end", "x <= 0")), [], 0, move_start=False)
    assert worst.excess == pytest.approx(greatest, rel=0.01)


def test_sensor_noise_switches_once_between_samples():
    body = 'horizon = 0.8\ndisturbances.e = [-0.1, 0.1]\ninitial.x = 0\nupdate.x = "x + 1.5*u"'
    loop = with_network(body, ("end", "x <= 0"), period=0.1, sensed="x + e")
    _, signals, excess = worst_case(loop, [], 0, move_start=False)
    assert excess == pytest.approx(0.3 * (1 - 0.5**8))
    assert signals["e"].values == ("0.1", "-0.1") * 4
    assert all(0.25 <= 10 * time - k <= 0.75 for k, time in enumerate(signals["e"].times[1:]))


def test_the_worst_start_may_be_inside_the_domain():
    body = 'horizon = 1\nparameters.a = [0, 1]\ninitial.x = "a"\ndynamics.x = "-a^2"'
    start, signals, excess = worst_case(problem(body, ("end", "x <= 0")), [0.1], 0, move_start=True)
    assert signals == {} and excess == pytest.approx(0.25, abs=1e-3)
    assert start[0] == pytest.approx(0.5, abs=0.04)


def test_a_flow_that_breaks_down_has_no_excess():
    assert math.isnan(
        worst_case(driven("1 + x^2 + w", ("end", "x <= 0")), [], 0, move_start=True).excess
    )
