"""The wide flow's step holds closed forms, at its end and throughout, and is sharp."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from kernel_support import mp, real
from proving import network_of
from wide_flights import Zonotopes, assert_follow, each_arithmetic, grid, launched, system_of

from rigor.model import graph
from rigor.proof.wide.records import Leg

X, Y, T = map(graph.variable, "xyt")


def flown(system, leg, *plotted):
    wide, flight = launched(system, leg)
    flight.plotted = wide.formula_of((T, *plotted))
    flight.advance(flight.last)
    return wide, flight


def spiral(x, y, t):
    cos, sin, decay = mp.cos(3 * t), mp.sin(3 * t), mp.exp(-t / 2)
    return decay * (x * cos + y * sin), decay * (y * cos - x * sin)


def bounce(x, y, t):
    """x falls at a rate of 1 until it is 1, and then decays. y is its integral."""
    first = min(t, x - 1)
    rest = mp.exp(first - t)
    return (x - first) * rest, y + x * first - first**2 / 2 + 1 - rest


# x and y start within 0.1 of 1.5 and of 0.5. The number bounds each error at the end.
FLOWS = {
    "spiral": (("3*y - x/2", "-3*x - y/2"), spiral, 1e-6),
    "growth": (("2*x", "x - y"), lambda x, y, t: (
        x * mp.exp(2 * t), x / 3 * mp.exp(2 * t) + (y - x / 3) * mp.exp(-t)
    ), 1e-6),
    "squares": (("-x^2", "x*y"), lambda x, y, t: (x / (1 + x * t), y * (1 + x * t)), 0.02),
    "forced": (("cos(3*t)", "-2*t*y"), lambda x, y, t: (
        x + mp.sin(3 * t) / 3, y * mp.exp(-t * t)
    ), 0.02),
    "roots": (("1/x", "sqrt(y)"), lambda x, y, t: (
        mp.sqrt(x * x + 2 * t), (mp.sqrt(y) + t / 2) ** 2
    ), 0.01),
    "drift": (("y - 0.5", "0"), lambda x, y, t: (x + (y - 0.5) * t, y), 1e-6),
    "kink": (("-min(x, 1)", "x"), bounce, 0.02),
}  # fmt: skip


def flow_of(name, *backend):
    rates = dict(zip("xy", FLOWS[name][0], strict=True))
    return system_of(*backend, initial={"x": [1.4, 1.6], "y": [0.4, 0.6]}, dynamics=rates)


def exact(name, start, time):
    x, y = real(Fraction(3, 2) + start[0] / 10), real(Fraction(1, 2) + start[1] / 10)
    return FLOWS[name][1](x, y, real(time))


@each_arithmetic
@pytest.mark.parametrize(
    ("degree", "length", "symbols"), [(1, None, 0), (2, 0.25, 2), (2, 0.1, 24)]
)
@pytest.mark.parametrize("name", FLOWS)
def test_a_flight_holds_a_closed_form_at_every_time(name, degree, length, symbols, backend):
    wide, flight = flown(flow_of(name, backend), Leg(degree, symbols, length), X, Y)
    runs = [(start, exact(name, start, 1)) for start in grid(2)]
    (strand,) = assert_follow(wide, flight, degree, "xy", runs)
    assert symbols < 24 or (strand.radii(6) < FLOWS[name][2]).all()
    spans = np.array([rows[0, :2] for _, rows in flight.trail])
    assert spans[0, 0] <= 0 and (spans[1:, 0] <= spans[:-1, 1]).all() and spans[-1, 1] >= 1
    for (_, rows), start in itertools.product(flight.trail, grid(2, 2)):
        # A step's time is a little wider than the step.
        for time in np.linspace(*np.round(rows[0, :2] * 2**20) / 2**20, 3).tolist():
            for row, value in zip(rows[1:].tolist(), exact(name, start, time), strict=True):
                low, high, error, *terms = row
                assert low <= value <= high
                assert abs(value - mp.fdot(terms, [1, *map(real, start)])) <= error


def test_halving_the_steps_quarters_the_error():
    system = system_of(initial={"x": 1}, dynamics={"x": "-x^2"})
    flights = (flown(system, Leg(1, 64, 2.0**-k))[1] for k in (4, 5))
    coarse, fine = (np.ptp(flight.strands[0].ranges()[1]) for flight in flights)
    assert 3.5 < coarse / fine < 5


@each_arithmetic
@pytest.mark.parametrize("rate", [-9, -0.01, 1, 4])
def test_a_linear_flow_is_held_to_the_tail_of_its_series(rate, backend):
    wide, flight = flown(
        system_of(backend, initial={"x": 1}, dynamics={"x": f"{rate}*x"}), Leg(1, 8)
    )
    end = mp.exp(real(Fraction(str(rate))))
    (strand,) = assert_follow(wide, flight, 1, "x", [((), [end])])
    assert strand.radii(1)[0] < 1e-5 * max(1, end)


@each_arithmetic
def test_a_curve_strays_from_its_chord_by_just_the_stray(backend):
    """x = t^2 / 2 is 1/8 below t / 2 at the middle of a single step."""
    system = system_of(backend, initial={"x": 0}, dynamics={"x": "t"})
    _, flight = flown(system, Leg(1, 8), X - T * Fraction(1, 2))
    assert flight.steps == 1
    assert -0.125 - 1e-6 < flight.trail[-1][1][1, 0] <= -0.125


@pytest.mark.parametrize("sign", [1, -1])
def test_a_state_that_turns_within_a_step_reaches_its_extreme(sign):
    _, flight = flown(
        system_of(initial={"x": 0}, dynamics={"x": f"{sign}*(1 - 2*t)"}), Leg(1, 8), X
    )
    assert 0.25 <= (sign * flight.trail[-1][1][1, :2]).max() < 0.25 + 1e-6


def test_a_step_holds_only_if_the_runs_stay_in_its_box():
    """At the start, x seems bound for 0.6. It ends at 1.09, and so y leaves 0."""
    rates = {"x": "0.6 + max(z - 0.01, 0)", "y": "max(x - 0.7, 0)", "z": "1 + 0*sin(x)"}
    wide, flight = flown(pushed(rates), Leg(1, 8))
    low, high = flight.strands[0].ranges()[wide.names.index("y")]
    assert low <= 0.04 and 0.06 <= high < 0.6


def pushed(rates, *backend):
    starts = dict.fromkeys(rates, 0)
    return system_of(*backend, disturbances={"w": [-1, 1]}, initial=starts, dynamics=rates)


@each_arithmetic
@pytest.mark.parametrize("length", [None, 0.25])
def test_a_chain_of_integrators_holds_every_switching_signal(length, backend):
    """w is 1 until the first switch and after the second, and -1 between; or the opposite."""
    wide, flight = flown(pushed({"x": "y", "y": "z", "z": "w"}, backend), Leg(1, 32, length))
    runs, times = [], [Fraction(k, 8) for k in range(9)]
    for a, b in itertools.combinations_with_replacement(times, 2):
        ends = [(1 - 2 * (1 - a) ** k + 2 * (1 - b) ** k) / n for k, n in ((3, 6), (2, 2), (1, 1))]
        runs += [((), ends), ((), [-end for end in ends])]
    (strand,) = assert_follow(wide, flight, 1, "xyz", runs)
    assert (strand.radii(1) < np.array([1 / 6, 1 / 2, 1]) * (1.25 if length else 2)).all()


@pytest.mark.parametrize("length", [None, 0.25])
def test_a_disturbance_is_not_taken_as_constant_within_a_step(length):
    """Under any constant w, x and y are 0 at the end of each step."""
    wide, flight = flown(
        pushed({"x": "w*sin(8*pi*t)", "y": "(w - z)*(t - 0.5)", "z": "0"}), Leg(1, 32, length)
    )
    runs = [((), [sign * 2 / mp.pi]) for sign in (-1, 1)]
    assert_follow(wide, flight, 1, "x", runs)
    assert_follow(wide, flight, 1, "y", [((), [0.25]), ((), [-0.25])])


def test_the_rounding_of_a_continuous_network_may_vary_within_a_step():
    """If it were constant, x would be y / 2. Its input is."""
    system = system_of(
        network=network_of(([[1000]], [-999.5]), "Tanh", dtype=np.float32),
        initial={"x": 0, "y": 0},
        controller={"inputs": ["1"], "outputs": ["u"], "rounding": "float32"},
        dynamics={"x": "y", "y": "u"},
    )
    wide, flight = flown(system, Leg(1, 8))
    strand = Zonotopes(wide, flight.strands[0], "xy")
    (x, y), radius = strand.terms[:, 0], strand.radii(1)[1]
    assert radius > 1e-5 and strand.hold([1], [x + radius / 4, y])


def test_a_state_keeps_to_the_sign_of_its_rate():
    system = system_of(initial={"x": 0, "y": [-1, 1]}, dynamics={"x": "abs(y)", "y": "-y"})
    _, flight = flown(system, Leg(1, 8, 0.25), X)
    assert all(-1e-9 < rows[1, 0] <= 0 for _, rows in flight.trail)


@each_arithmetic
@pytest.mark.parametrize(
    ("rate", "end"),
    [
        ("x^2", 1),
        ("exp(x)", 1 / np.e),
        ("-1/x", 0.5),
        ("-1 + 0*log(x)", 1),
        ("1/(t - 1.3)", 1.3),
        ("1e55*x", 0),
    ],
)
def test_no_step_passes_the_time_at_which_the_solution_ends(rate, end, backend):
    system = system_of(backend, horizon=2, initial={"x": 1}, dynamics={"x": rate})
    _, flight = flown(system, Leg(1, 8))
    assert flight.lost and not flight.strands
    assert end - 0.2 <= flight.loss[0] <= end


def test_both_solutions_are_held_where_a_root_starts_at_zero():
    system = system_of(initial={"x": [0, 0.01]}, dynamics={"x": "sqrt(abs(x))"})
    runs = [((-1,), [0]), ((-1,), [0.25]), ((1,), [0.36])]
    (strand,) = assert_follow(*flown(system, Leg(1, 8, 0.1)), 1, "x", runs)
    assert strand.ranges[0, 1] < 0.6


@each_arithmetic
@pytest.mark.parametrize(
    ("rates", "end", "most"),
    [
        # The argument is greatest at the step's end, at its start, and in its middle.
        ({"x": "1", "y": "max(x - 0.75, 0)"}, Fraction(1, 32), 0.25),
        ({"x": "-1", "y": "max(x + 0.25, 0)"}, Fraction(1, 32), 0.25),
        ({"x": "4 - 8*t", "y": "max(x - 0.75, 0)"}, Fraction(1, 12), 0.25),
        # Here it is greatest whenever w is.
        ({"x": "0.1", "y": "max(x + w - 0.5, 0)"}, Fraction(11, 20), 0.6),
    ],
)
def test_a_step_across_a_kink_is_taken_again_with_its_true_range(rates, end, most, backend):
    wide, flight = flown(pushed(rates, backend), Leg(1, 8, kinks=4))
    (strand,) = assert_follow(wide, flight, 1, "y", [((), [end])])
    assert flight.steps <= 3 and strand.ranges[0, 1] < most + 1e-6
