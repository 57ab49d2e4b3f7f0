"""The step rule, on loose steps that the search would never take, start by start."""

import _thread
import random
import signal
from fractions import Fraction
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from kernel_support import assert_encloses, corners, directions, model_of, polynomials, support
from random_problems import draw_case
from scipy.integrate import solve_ivp
from stepping import UNIT, P, case_of, feedback, grid, proof_of, random_steps, step, system_of

from rigor.errors import EnclosureError, InputError
from rigor.kernels.rigorous.advance import Work, forked
from rigor.kernels.rigorous.shapes import Aid, Shape, Step
from rigor.model import graph
from rigor.model.constants import approximate
from rigor.proof import cover
from rigor.proof.leaf import Monitors

# Above the simulation's error, and far below these steps' remainders.
ACCURACY = 1e-12


class Witness:
    """Takes steps, and holds every slab and front against simulated starts."""

    def __init__(self, case, first, bits=53):
        self.case, self.proof = case, proof_of(case, first, bits)
        self.system = self.proof.system
        self.landmarks = [approximate(mark) for mark in self.system.landmarks]
        self.places, self.simulation = grid(case, 3)
        self.times, self.share = np.zeros(len(self.places)), 0.0
        self.compare_front()

    def take(self, step):
        before, landmark = self.times, self.landmarks[self.proof.front.mark + 1]
        self.proof.take(step)
        tilt = self.places @ step.tilt if step.tilt else 0
        self.times = 0 * before + landmark if step.length is None else before + step.length + tilt
        slab = step_slab(self.proof)
        for tau in (-1, -0.25, 1):
            times = (before * (1 - tau) + self.times * (1 + tau)) / 2
            self.compare(slab.groups, slab.outline, times, tau)
        self.compare_front()

    def compare_front(self):
        sets = sets_of(self.proof)
        groups = [(motion.states, motion.errors.box()) for motion in sets]
        self.compare(groups, (sets[0].errors, 0 * groups[0][1]), self.times, 0)

    def compare(self, groups, outline, times, tau):
        points = np.column_stack([self.places, np.full(len(times), tau)])
        for group, (states, box) in zip(self.system.groups, groups, strict=True):
            values = np.prod(points[:, None] ** states.space.exponents, axis=2) @ states.floats()
            # At a slab's very end the simulation has already taken the next sample.
            known = [name in self.case.tables["initial"] or abs(tau) < 1 for name in group.names]
            gaps = np.transpose([self.simulation.at(name, times) for name in group.names]) - values
            shares = abs(gaps * known) / np.add(box, ACCURACY)
            assert shares.max() <= 1
            self.share = max(self.share, shares.max())
            if outline and not group.background:
                along = directions(np.random.default_rng(0), len(known)) * known
                bound = support(outline[0].widened(np.add(outline[1], ACCURACY)).rows(), along)
                assert (abs(gaps @ along.T) <= bound).all()


def step_slab(proof):
    (trail,) = proof.trails
    return next(slab for slab in trail.slabs if not slab.instant)


def sets_of(proof):
    (strand,) = proof.front.strands
    return strand.sets


@pytest.mark.parametrize("seed", range(24))
def test_random_loose_steps_enclose_the_flow(seed):
    rng = random.Random(seed)
    case = draw_case(rng)
    first = step(order=3, weights=(1,) * (len(case.domain) + 1))
    witness = Witness(case, first, bits=(53, 53, 14)[seed % 3])
    for loose in random_steps(rng, witness.proof, witness.landmarks):
        try:
            witness.take(loose)
        except EnclosureError:
            continue
    assert witness.proof.taken and witness.share > 1e-3


TWO = (1, 1, 1)
# In each of these one error term is nearly all of the bound, and some start nearly attains it.
SHARP = {
    "the start's truncation": (case_of({"x": "p^2"}, {"x": "0"}, **P), [step()]),
    "an axis left out": (case_of({"x": UNIT}, {"x": "0"}), [step(weights=(0, 1))]),
    "the series' offset": (case_of({"x": "0"}, {"x": "t"}), [step(weights=(1,))]),
    "the field's truncation": (case_of({"x": "0"}, {"x": "p^2"}, **P), [step()]),
    "curvature on the a priori set": (
        case_of({"x": "0.2*p^2", "y": "p^2"}, {"x": "x^2", "y": "0.001*y"}, **P),
        [step()],
    ),
    "terms that a new shape leaves out": (
        case_of({"x": "p^2"}, {"x": "0"}, parameters={"p": UNIT, "q": UNIT}),
        [step(0.5, 2, (1, 2, 1)), step(None, 2, (2, 1, 1))],
    ),
    "terms that a step trims": (
        case_of({"x": "p^2"}, {"x": "0"}, **P),
        [step(0.5, 2), step(aids=Aid.TRIM)],
    ),
    "terms of a moving state that a step trims": (
        case_of({"x": "p^2"}, {"x": "0.01*x"}, **P),
        [step(0.5, 2), step(aids=Aid.TRIM)],
    ),
    "a tilt that the shape leaves out": (
        case_of({"x": "0"}, {"x": "1"}, **P),
        [step(0.5, weights=(0, 1), tilt=(0.25,)), step(weights=(0, 1))],
    ),
    "the network's remainder at a sample": (
        case_of({"x": "0.5*p^2"}, {"x": "0*u"}, **P, **feedback("Exp", period="1")),
        [step()],
    ),
    "growth over eight parts": (case_of({"x": "p^2"}, {"x": "2*x"}, **P), [step(parts=8)]),
}


@pytest.mark.parametrize("bits", [53, 100])
@pytest.mark.parametrize("name", SHARP)
def test_a_lone_error_term_is_attained(name, bits):
    case, steps = SHARP[name]
    witness = Witness(case, steps[0], bits)
    for each in steps:
        witness.take(each)
    assert witness.share > 0.6


# The starts' squares are all remainder at order 1, so the a priori set is wide and thin.
WIDE_ERROR_SETS = {
    "products": {"x": "y*(x - y) + 0.3*x^2", "y": "-x*y - x"},
    "sines": {"x": "sin(3*y + 1) - x", "y": "cos(2*x - y)"},
    "kinks": {"x": "abs(y) - x", "y": "max(x, -y) - 0.5"},
}
AIDS = [0, Aid.ADJOINTS, Aid.CURVES, Aid.NARROW, Aid.NARROW | Aid.SIGNED, Aid.ALL]


@pytest.mark.parametrize("bits", [53, 100])
@pytest.mark.parametrize("aids", AIDS)
@pytest.mark.parametrize("name", WIDE_ERROR_SETS)
def test_each_aid_encloses_a_wide_apriori(name, aids, bits):
    dynamics, shape = WIDE_ERROR_SETS[name], Shape((3, 1), 2, (3, 1), 1)

    def field(_, state):
        names = {"sin": np.sin, "cos": np.cos, "x": state[0], "y": state[1]}
        return [eval(rate.replace("^", "**"), names) for rate in dynamics.values()]

    first = Step(0.125, (), shape, 1, aids)
    proof = proof_of(case_of({"x": "0.1*p", "y": "0.07*p"}, dynamics, **P), first, bits)
    for _ in range(3):
        proof.take(first)
    ((states, errors, _),) = sets_of(proof)
    ends = [
        solve_ivp(field, (0, 0.375), [0.1 * p, 0.07 * p], rtol=1e-9, atol=1e-11).y[:, -1]
        for p in (-1, -0.3, 0, 1)
    ]
    along = directions(np.random.default_rng(0), 2)
    shares = abs((ends - states.floats()[0]) @ along.T) / support(errors.rows(), along)
    assert 0.6 < shares.max() <= 1


@pytest.mark.parametrize("bits", [53, 12])
@pytest.mark.parametrize("tilt", [(), (0.0625, -0.03125)], ids=str)
@pytest.mark.parametrize("letters", ["a", "A", "Ba", "bbA"])
def test_a_flow_that_is_halved_in_flight_encloses_its_half(letters, tilt, bits):
    case = case_of(
        {"x": ["1", "1.5"]},
        {"x": "-(1 + p/4)*x^2/2"},
        ("always", "x >= 0"),
        ("always", "x <= 0"),
        **P,
    )
    proof = proof_of(case, step(weights=TWO), bits)
    proof.take(step(0.25, 2, TWO, tilt))
    for letter in letters:
        proof = proof.half(letter)
    sides = [(2 * low - 1, 2 * high - 1) for low, high in cover.unit_box(letters, 2)]
    for each in (
        None,
        step(0.125, 2, TWO),
        step(0.25, 3, TWO),
        step(0.125, 3, TWO),
        step(None, 3, TWO),
    ):
        if each:
            proof.take(each)
        ((states, errors, _),) = sets_of(proof)
        for corner in corners(2):
            p, x = (side[end > 0] for side, end in zip(sides, corner, strict=True))
            (time,), (value,) = (
                polynomials(m)((*corner, 0)) for m in (proof.front.time.model, states)
            )
            truth = 1 / (4 / (5 + x) + (1 + p / 4) * time / 2)
            assert abs(truth - value) <= errors.box()[0] < 0.2
            assert np.dot(proof.front.time.clock, (1, *corner)) == pytest.approx(
                float(time), abs=1e-3
            )
    last, first = proof.evidence().findings()
    assert last.low <= -truth <= last.high < 0
    assert first.low <= (5 + sides[1][0]) / 4 and (5 + sides[1][1]) / 4 <= first.high


def test_the_rounding_of_a_halving_is_carried():
    proof = proof_of(case_of({"x": "0.75 + 0.875*p"}, {"x": "-x"}, **P), step(), bits=3)
    ((states, errors, _),) = sets_of(proof.half("A"))
    assert 0 < abs(polynomials(states)((1, 0))[0] - Fraction(13, 8)) <= errors.box()[0]


@pytest.mark.parametrize("bits", [3, 4, 6])
def test_rounding_alone_is_enclosed(bits):
    rng, shares = random.Random(bits), []
    for _ in range(12):
        start, rate = rng.randint(-99, 99) / 64, rng.choice([0, rng.randint(-99, 99) / 64])
        case = case_of({"x": repr(start)}, {"x": repr(rate)})
        witness = Witness(case, step(weights=(1,)), bits)
        for length in (0.25, 0.25, None):
            witness.take(step(length, weights=(1,)))
        shares.append(witness.share)
    assert max(shares) > 0.4


@pytest.mark.parametrize("bits", [53, 8])
@pytest.mark.parametrize("weights", [(1, 1), (0, 1)], ids=str)
def test_the_clock_and_the_start_are_enclosed_exactly(bits, weights):
    case = case_of({"x": ["0.1", "0.3"]}, {"x": "0"}, horizon="1/3")
    proof = proof_of(case, step(), bits)
    clocks = [(0, 0), (Fraction(0.1), Fraction(0.03)), (Fraction(1, 3), 0)]
    for i, each in enumerate([step(0.1, 2, weights, (0.03,)), step(None, 2, weights)]):
        proof.take(each)

        def given(point, i=i):
            first, last = (centre + tilt * point[0] for centre, tilt in clocks[i : i + 2])
            half = (last - first) / 2
            return first + half * (1 + point[1]), half, Fraction(2 + point[0], 10)

        corners = [(x, tau) for x in (-1, 1) for tau in (-1, 1)]
        assert_encloses(step_slab(proof).given, given, corners)
    assert_encloses(proof.front.time.model, lambda _: [Fraction(1, 3)], corners)


def test_the_rounding_at_both_ends_of_a_step_is_carried():
    """No flow attains these terms together, so the error is compared with their sum."""
    proof = proof_of(case_of({"x": "1"}, {"x": "0.125"}), step(weights=(1,)))
    proof.take(step(weights=(1,)))
    ((states, errors, guide),) = sets_of(proof)
    ends = [guide.integral.remap(guide.integral.space.section(0, tau)) for tau in (-1, 1)]
    rounding = sum(end.into(states.space).errors()[0] for end in ends)
    assert rounding <= errors.box()[0] < 1.5 * rounding


@pytest.mark.parametrize("bits", [53, 12])
def test_a_wild_guess_costs_only_its_rounding(bits, monkeypatch):
    def wild(_, states, *more):
        return (states + model_of(states.backend, states.space, [100.1])).polynomial()

    monkeypatch.setattr("rigor.kernels.rigorous.moves.halfway", wild)
    witness = Witness(case_of({"x": UNIT}, {"x": "x/10"}), step(order=12), bits)
    flow = witness.proof.flow
    flow.work = Work(1)
    witness.take(step(order=12))
    ((_, proved),) = flow.work.fields
    last = proved.integral.remap(proved.integral.space.section(1, 1))
    assert proved.mismatch.magnitudes()[0] > 100
    assert proved.states.errors()[0] >= last.errors()[0] + proved.mismatch.errors()[0]
    assert sets_of(witness.proof)[0].errors.box()[0] < 1e-7 + 2.0 ** (12 - bits)


def test_outputs_change_at_samples_only_and_at_the_horizon():
    window = "always", "x <= 9", {"during": ["0.125", "0.75"]}
    case = case_of({"x": ["1", "2"]}, {"x": "-u"}, window, **feedback(period="0.5"))
    witness = Witness(case, step())
    for length in (None, 0.125, None, 0.125, None, None):
        witness.take(step(length, order=3))
    (states, box), *_ = witness.proof.trails[0].slabs[-1].groups
    assert [float(v) for v in polynomials(states)((1, 0))] == pytest.approx([0.5, 0.5])
    assert max(box) < ACCURACY


@pytest.mark.parametrize("tilt", [(), (0.125,)], ids=str)
def test_closed_forms_and_states_that_are_integrated_apart(tilt):
    initial = {"x": UNIT, "steady": "p", "apart": "1", "driven": "0", "feeding": "1"}
    dynamics = {"x": "steady*feeding", "steady": "p", "apart": "-apart", "driven": "t"}
    case = case_of(initial, dynamics | {"feeding": "-feeding"}, **P)
    witness = Witness(case, step(weights=TWO))
    assert [group.names for group in witness.system.groups] == [
        ("x", "feeding"),
        ("apart", "driven"),
    ]
    for each in (step(0.5, 6, TWO, tilt * 2), step(None, 6, TWO)):
        witness.take(each)
    assert max(motion.errors.box().max() for motion in sets_of(witness.proof)) < 0.02


def test_a_state_that_the_network_reads_stays_with_it():
    case = case_of({"x": "1", "y": UNIT}, {"x": "-x", "y": "u"}, **feedback(period="1"))
    assert [group.names for group in system_of(case).groups] == [("x", "y", "u")]


@pytest.mark.parametrize(
    ("steps", "message"),
    [
        ([step(0.0)], "forwards"),
        ([step(0.5), step(-0.25)], "forwards"),
        ([step(0.25, tilt=(0.25,))], "forwards"),
        ([step(0.25, tilt=(-0.375,))], "forwards"),
        ([step(1.0)], "past a landmark"),
        ([step(0.75, tilt=(0.375,))], "past a landmark"),
        ([step(float("nan"))], "past a landmark"),
        ([step(), step()], "past the horizon"),
        ([step(weights=(1, 0))], "leave out time"),
        ([step(weights=(1, 2))], "leave out time"),
    ],
)
def test_a_step_that_breaks_a_rule_is_refused_and_changes_nothing(steps, message):
    proof = proof_of(case_of({"x": UNIT}, {"x": "-x"}), step())
    for each in steps[:-1]:
        proof.take(each)
    front = proof.front
    with pytest.raises(EnclosureError, match=message):
        proof.take(steps[-1])
    assert proof.front is front and proof.taken == len(steps) - 1


@pytest.mark.parametrize("clock", [(0.0,), (0.0, 0.0, 0.0)])
def test_no_step_starts_from_a_clock_of_other_axes(clock):
    proof = proof_of(case_of({"x": "p"}, {"x": "1"}, **P), step())
    proof.front = proof.front._replace(time=proof.front.time._replace(clock=clock))
    with pytest.raises(ValueError, match="zip"):
        proof.take(step(0.5))


@pytest.fixture
def interrupt():
    """An iterator that leaves a signal pending. Any Python code after it would run the handler, so
    the tests pass only built-in callables."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield map(_thread.interrupt_main, [signal.SIGINT])
    signal.signal(signal.SIGINT, before)


def test_a_signal_is_handled_between_strands(interrupt):
    later = iter(["way"])
    with pytest.raises(KeyboardInterrupt):
        forked([0, 1], {0: interrupt, 1: later}.get)
    assert list(later) == ["way"]


def test_a_signal_is_handled_between_requirements(interrupt):
    proof, shown = proof_of(case_of({"x": "p"}, {"x": "1"}, **P), step()), []
    adds = partial(next, interrupt), shown.append
    monitors = [SimpleNamespace(copy=partial(SimpleNamespace, add=add)) for add in adds]
    proof.watches = (Monitors(tuple(monitors), ()),)
    with pytest.raises(KeyboardInterrupt):
        proof.take(step(0.5))
    assert not shown


@pytest.mark.parametrize("order", [1, 2, 8])
def test_no_step_passes_a_blow_up(order):
    proof = proof_of(case_of({"x": "1.01*p^2"}, {"x": "x^2"}, **P), step(order=order))
    with pytest.raises(EnclosureError, match=r"a priori set|too fast"):
        proof.take(step(order=order, parts=8))


def test_a_sample_that_overflows_is_refused():
    case = case_of({"x": ["1", "2"]}, {"x": "u"}, **feedback("Exp", gain=1e3, period="1"))
    with pytest.raises(EnclosureError, match="not finite"):
        proof_of(case, step())


def test_without_its_aid_a_root_in_the_dynamics_must_stay_smooth():
    """x = t^2 / 4 is a solution too, so no series holds."""
    proof = proof_of(case_of({"x": "0"}, {"x": "(x^2)^0.25"}), step(weights=(1,)))
    with pytest.raises(EnclosureError, match="may not be positive"):
        proof.take(step(weights=(1,)))


def test_times_in_an_unknown_order_are_refused():
    system, root = system_of(case_of({"x": "0"}, {"x": "1"})), graph.apply("sqrt", graph.number(2))
    with pytest.raises(InputError, match="order"):
        system.schedule.index(root * root - 1)


def test_half_the_gap_between_landmarks_holds_its_exact_value():
    given = proof_of(case_of({"x": ["0", "1"]}, {"x": "1"}, horizon="0.1"), step()).flow.given
    half = given.half_gap(0)
    miss = abs(Fraction(half.floats()[0, 0]) - Fraction(1, 20))
    assert 0 < miss <= half.errors()[0] < 1e-16
