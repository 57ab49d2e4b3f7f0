"""The noise rule against laws that are known exactly, at risks up to 0.01 and beyond."""

import itertools
from fractions import Fraction
from math import comb, factorial, inf, sqrt

import mpmath
import numpy as np
import pytest
from noisy import EVEN, LEG, STANDARD, excess, noisy, proved, started
from proving import mp, network_of
from scipy.linalg import expm
from scipy.special import ndtr, ndtri

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.noise import change_columns, hold, noisy_terms
from rigor.proof.wide import noise
from rigor.proof.wide.records import TargetSet
from rigor.proof.wide.tails import radius_for, tail

RISKS = ["0.01", "1e-6", "1e-40"]


def assert_normal(bounds, sigma, risk, spare, mean=0.0):
    """A normal value leaves the bounds with at most that risk, and they are not much wider."""
    low, high = ((end - mean) / sigma for end in bounds)
    assert ndtr(low) + ndtr(-high) <= float(risk)
    assert max(high, -low) <= spare - ndtri(float(risk) / 2)


def sum_of_uniforms_above(count, level):
    """Irwin and Hall's law, for draws in [-1, 1]."""
    x = (count - Fraction(level)) / 2
    terms = ((-1) ** k * comb(count, k) * (x - k) ** count for k in range(count + 1) if k < x)
    return sum(terms) / factorial(count)


@pytest.mark.parametrize("size", [1, 2, 7, 60])
@pytest.mark.parametrize("radius", [1.0, 2.75, 9.0, 30.5])
def test_tails_are_rounded_upward(size, radius):
    square, half = mp.mpf(radius) ** 2, mp.mpf(size) / 2
    normal = mp.gammainc(half, square / 2, mpmath.inf, regularized=True)
    chernoff = (square / size) ** half * mp.exp(half - square / 2) if square > size else 1
    assert normal <= tail(size, radius, True) <= normal * (1 + 1e-14)
    assert normal <= chernoff <= tail(size, radius, False) <= chernoff * (1 + 1e-14)


@pytest.mark.parametrize("all_normal", [True, False])
def test_a_radius_is_the_least_for_its_risk(all_normal):
    for size, risk in itertools.product([1, 5, 300], [0.01, 1e-110]):
        radius = radius_for(size, risk, all_normal)
        assert tail(size, radius, all_normal) <= risk < tail(size, radius - 0.01, all_normal)


@pytest.mark.parametrize("risk", [*RISKS, "0.49"])
@pytest.mark.parametrize("bits", [53, 24])
def test_a_damped_walk(risk, bits):
    law = {"w": {"mean": 0.3, "sigma": 0.01}}
    problem = noisy(horizon=30, risk=risk, noise=law, update={"x": "0.9*x + w"})
    sigma, mean = 0.01 * sqrt((1 - 0.81**30) / 0.19), 3 * (1 - 0.9**30)
    assert_normal(excess(problem, bits=bits), sigma, risk, 0.5, mean)


@pytest.mark.parametrize("risk", RISKS)
@pytest.mark.parametrize("seed", range(4))
def test_random_linear_plants_with_held_noise(risk, seed):
    random, names = np.random.default_rng(seed), ["x", "y", "z", "w", "n"]
    rates = np.vstack([random.normal(0, 0.3, (3, 5)).round(2), np.zeros((2, 5))])
    rows = (" + ".join(f"({a})*{n}" for a, n in zip(row, names, strict=True)) for row in rates)
    laws, dynamics = {"w": STANDARD, "n": {"sigma": 3}}, dict(zip("xyz", rows, strict=False))
    step, variance = expm(rates), np.zeros((5, 5))
    for length in (1, 1, 1, 1, 0.5):
        variance[3:], variance[:, 3:] = 0, 0
        variance[3, 3], variance[4, 4], step = 1, 9, expm(rates * length)
        variance = step @ variance @ step.T
    problem = noisy(horizon=4.5, risk=risk, noise=laws, dynamics=dynamics)
    assert_normal(excess(problem, LEG._replace(length=0.25)), sqrt(variance[0, 0]), risk, 1.7)


def test_the_controller_the_updates_and_the_plant_share_one_draw():
    controller = {"network": "net.onnx", "inputs": ["w"], "outputs": ["u"], "period": 1}
    loop = {"controller": controller, "update": {"x": "x + w"}, "dynamics": {"y": "u + w"}}
    network = network_of(([[1.0]], [0.0]))
    same = excess(noisy("y - 2*x <= 0", horizon=9, **loop), network=network)
    assert np.abs(same).max() < 1e-6
    both = noisy("y + x <= 0", horizon=9, risk="0.01", **loop)
    assert_normal(excess(both, network=network), 9, "0.01", 1)
    # The controller runs at the horizon too, on a new draw.
    last = noisy("u - x <= 0", risk="0.01", **loop)
    assert_normal(excess(last, network=network), sqrt(2), "0.01", 1)


def test_draws_are_independent_of_each_other():
    laws, updates = {"w": STANDARD, "n": STANDARD}, {"x": "w - n - y", "y": "w"}
    problem = noisy(horizon=2, risk="0.01", noise=laws, update=updates)
    assert_normal(excess(problem), sqrt(3), "0.01", 1)


@pytest.mark.parametrize("pooled", [True, False])
def test_so_are_uniform_ones(pooled):
    problem = noisy(noise={"w": EVEN, "n": EVEN}, update={"x": "w - n"})
    assert 2 <= excess(problem, LEG._replace(pooled=pooled))[1] < 2 + 1e-6


@pytest.mark.parametrize("risk", RISKS)
def test_always_counts_every_sample(risk):
    problem = noisy("abs(x) <= 0", "always", horizon=50, risk=risk, update={"x": "w"})
    exact = -np.expm1(50 * np.log1p(-2 * ndtr(-excess(problem)[1])))
    assert float(risk) / 40 < exact <= float(risk)


def test_a_peak_between_samples_is_counted():
    """Each period is one turn, so x is 0 at the samples and 2 w halfway between."""
    turn = {"x": "2*pi*y", "y": "2*pi*(w - x)"}
    problem = noisy("x <= 0", "always", horizon=3, risk="0.01", dynamics=turn)
    high = excess(problem, LEG._replace(length=0.02))[1]
    assert 1 - ndtr(high / 2) ** 3 <= 0.01 and high < 2 * 4.2


@pytest.mark.parametrize("risk", ["0.01", "1e-6"])
def test_a_sum_of_uniform_draws(risk):
    problem = noisy(horizon=60, risk=risk, noise={"w": {"uniform": [1, 3]}})
    low, high = (end - 120 for end in excess(problem))
    assert sum_of_uniforms_above(60, high) + sum_of_uniforms_above(60, -low) <= Fraction(risk)
    assert high < sqrt(20) * (1.3 - ndtri(float(risk) / 2))
    low, high = excess(problem, LEG._replace(pooled=False))
    assert 60 - 1e-6 < low <= 60 and 180 <= high < 180 + 1e-6


def test_uniform_draws_are_not_taken_for_normal_ones():
    """Such a draw passes one deviation more often than a normal one does."""
    low, high = excess(noisy(risk="0.49", noise={"w": EVEN}))
    assert 1 - (high - low) / 2 <= 0.49


@pytest.mark.parametrize("strands", [1, 64])
def test_a_direction_that_the_noise_chooses(strands):
    """x is the sum of |w|, which grows as the count of draws and not as its root."""
    problem = noisy(horizon=6, risk="0.01", update={"x": "x + (w if w > 0 else -w)"})
    sums = abs(np.random.default_rng(0).normal(size=(100_000, 6))).sum(axis=1)
    high = excess(problem, LEG._replace(strands=strands))[1]
    assert (sums > high).mean() < 0.01 and high < 25


def test_a_disturbance_may_follow_the_noise():
    tables = {"disturbances": {"d": [-1, 1]}, "update": {"x": "x + d*w"}}
    assert excess(noisy(horizon=100, risk="0.01", **tables))[1] > 100


def test_each_ball_is_standard_and_each_is_counted(monkeypatch):
    """The columns are followed as explicit sums of all the draws."""
    laws = {"w": EVEN, "n": STANDARD}
    updates = {"x": "(0.5*x if w > 0 else y) + w + n", "y": "y - x + 2*w"}
    charged, calls = [], []

    def changing(strand, mapping, terms, start):
        calls.append((mapping, start))
        change_columns(strand, mapping, terms, start)

    monkeypatch.setattr(noise, "change_columns", changing)
    proof = started(noisy(horizon=4, risk="0.01", noise=laws, update=updates))
    flight, columns = proof.launched(LEG._replace(strands=64)), proof.wide.noise.columns
    sums = [np.zeros((columns, 10))]
    for mark in range(5):
        calls.clear()
        flight.advance(mark + 1)
        assert len(calls) == 2**mark
        radius, news = flight.draws.radius, []
        for old, (mapping, start) in zip(sums, calls, strict=True):
            new = np.zeros_like(old)
            new[start : start + len(mapping)] = mapping @ old
            if mark < 4:
                new[0, 2 * mark], new[1, 2 * mark + 1] = 3**-0.5, 1 / radius
            assert 0.999 < np.linalg.norm(radius * new[1:], 2) <= 1 + 1e-15
            charged.append(Fraction(tail(int(new[1:].any(axis=1).sum()), radius, False)))
            news += [new, new]
        sums = news
    assert sum(charged) <= flight.draws.risk <= sum(charged) * (1 + 1e-12)
    assert 0.009 < flight.draws.risk <= 0.01


def test_sums_of_risks_are_rounded_upward():
    assert noise.sum_up(1.0, 2.0**-60) > 1


def test_a_radius_that_is_too_short_is_not_believed(monkeypatch):
    monkeypatch.setattr(noise, "radius_for", lambda *given: radius_for(*given) - 0.02)
    with pytest.raises(EnclosureError, match="noise rule: the risks add up"):
        proved(noisy(horizon=5))


@pytest.mark.parametrize("spoil", [lambda rows: rows * 1.00001, lambda rows: rows[[0, 0]]])
def test_directions_that_are_not_orthonormal_are_not_believed(monkeypatch, spoil):
    usual = noise._directions
    monkeypatch.setattr(noise, "_directions", lambda *x: spoil(a) if len(a := usual(*x)) else a)
    with pytest.raises(EnclosureError, match="not proved to be standard"):
        proved(noisy(horizon=2))


def test_a_direction_that_is_dropped_becomes_an_error(monkeypatch):
    monkeypatch.setattr(noise, "_directions", lambda plan, *_: np.zeros((0, plan.columns)))
    low, high = excess(noisy(horizon=3, update={"x": "x + w", "y": "x"}))
    assert -low == pytest.approx(high) and 15 < high < 16
    problem = noisy("x - y <= 0", horizon=3, update={"x": "x + w", "y": "x"})
    assert excess(problem)[1] > 20


def two_legs(radius):
    """The second starts from a box around x and y."""
    box = TargetSet(((0.0,), (0.0,)), ((), ()), (radius, radius))
    return LEG._replace(until=2, into=box), LEG


PAIR = {"horizon": 4, "risk": "0.01", "update": {"x": "x + w", "y": "y - w"}}


def test_a_set_must_hold_the_noise_and_its_box_stays_a_box():
    problem = noisy("x + y <= 0", **PAIR)
    assert 12 <= excess(problem, *two_legs(6.0))[1] < 12.001
    with pytest.raises(EnclosureError, match="contain rule"):
        proved(problem, *two_legs(5.0))


def test_the_risks_of_all_legs_are_added(monkeypatch):
    problem = noisy(**PAIR)
    assert 0.0098 < proved(problem, *two_legs(6.0)).risk <= 0.01
    monkeypatch.setattr(noise, "radius_for", lambda *given: radius_for(*given) - 0.02)
    with pytest.raises(EnclosureError, match="noise rule"):
        proved(problem, *two_legs(6.5))


def strand_with(terms):
    """Its x has these terms in the column of a uniform draw and in the ball."""
    proof = started(noisy(noise={"w": EVEN, "n": STANDARD}))
    strand = proof.launched(LEG).strands[0]
    strand.put(1, np.array([0.0, *terms]), 0.0)
    return strand, proof.wide.noise.columns


def test_only_the_ball_counts_by_its_length():
    high = strand_with([2, 3, -4, 12])[0].ranges()[1, 1]
    assert 15 <= high < 15 + 1e-8
    strand, columns = strand_with([])
    strand.put(1, np.array([0.0, *[0] * (columns - 2), 3, 4, 1, 1]), 0.0)
    assert 7 <= strand.ranges()[1, 1] < 7 + 1e-8


@pytest.mark.parametrize("seed", range(20))
def test_a_change_of_columns_keeps_what_it_misses(seed):
    random = np.random.default_rng(seed)
    old = random.normal(size=2)
    strand, columns = strand_with(old)
    mapping, guess = np.zeros((2, columns)), np.zeros((len(noisy_terms(strand)[0]), 2))
    # Nearly parallel rows need large terms, whose rounding shows.
    mapping[:, :2] = random.normal(size=2) + random.normal(size=(2, 2)) * 1e-6
    guess[1] = np.linalg.solve(mapping[:, :2].T, old) * (1 + seed % 2 * 1e-3)
    change_columns(strand, mapping, guess, 2)
    exact = np.frompyfunc(Fraction, 1, 1)
    missed = abs(exact(old) - exact(guess[1]) @ exact(mapping[:, :2])).sum()
    size = abs(old).sum() + (abs(guess[1]) @ abs(mapping)).sum()
    assert list(noisy_terms(strand)[0][1, :4]) == [0, 0, *guess[1]]
    assert missed + 3 * 2.0**-53 * size <= strand.terms()[1][1] <= 1.001 * missed + 1e-15 * size


def test_a_held_draw_allows_for_the_rounding_of_its_law():
    strand, _ = strand_with([])
    hold(strand, 1, 1, 3.0, 5.0, -inf, inf)
    assert 8 * 2.0**-51 <= strand.terms()[1][1] < 1e-14


def test_a_uniform_draw_keeps_to_its_range():
    problem = noisy(noise={"w": {"uniform": [0, 4]}}, update={"x": "sqrt(w)"})
    low, high = excess(problem)
    assert -1e-6 < low <= 0 and 2 <= high < 2 + 1e-6


def test_a_normal_draw_has_no_range_but_for_the_risk():
    problem = noisy(update={"x": "sqrt(4 + w)"})
    assert excess(problem)[1] == inf
    assert excess(problem | {"risk": "0.01"})[1] < 3
