"""The step's transition matrix and its a priori set, against the reachable sets of linear flows."""

import math

import numpy as np
import pytest
from kernel_support import (
    BINARY64,
    backends,
    box_of,
    corners,
    derived,
    directions,
    gamma,
    model_of,
    mp,
    random_model,
    support,
    zonotope_of,
)
from linear_flows import STEP, TIMES, LinearField, Reachable, value_at
from tapes import dense

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.transition import parts_of
from rigor.model import graph
from rigor.proof.compiler import compile_tape

FLAT = STEP.without(1)
# Of the reference integration.
ACCURACY = 1 + 1e-11


def apriori_reach(field, along, turning):
    """The a priori set's bound on (x - P) (along + t turning), for each row."""
    names = [f"x{i}" for i in range(field.size)]
    state = graph.stack([graph.variable(name) for name in names])
    time = graph.stack([graph.variable("t")] * len(along))
    outputs = [dense(along, state) + dense(turning, state) * time]
    tape, given = compile_tape(outputs, names, "t", field.backend), [0, 1]
    given = model_of(field.backend, STEP, given)
    tape.evaluate(field.zero, given, STEP, np.full(field.size, 1e9), field.apriori)
    return tape.spread()


def shares(field, errors=None, lead=None, along=None, **options):
    """Asserts that the step encloses the flow. Returns the largest share of each of its bounds."""
    rng, size = np.random.default_rng(0), field.size
    errors = box_of([0] * size, field.backend) if errors is None else errors
    lead = model_of(field.backend, FLAT, [[0] * size]) if lead is None else lead
    along = directions(rng, size) if along is None else np.array([along], float)
    passage = field.step(errors, lead, **options)
    turning = np.roll(along, 1, axis=0) / 2
    bounds = {"end": support(passage.errors.widened(passage.states.errors()).rows(), along)}
    bounds["box"] = abs(along) @ passage.box
    if outline := passage.outline():
        bounds["outline"] = support(outline[0].widened(outline[1]).rows(), along)
    if field.apriori:
        bounds["apriori"] = apriori_reach(field, along, 0 * turning)
        bounds["turning"] = apriori_reach(field, along, turning)
        bounds["timed"] = apriori_reach(field, 0 * along, turning)
    assert (passage.box < field.assumed).all()
    found = dict.fromkeys(bounds, 0.0)
    for x in (-1, 1):
        fuzz = field.jacobian.errors() * (rng.choice([-1, 1], size**2) if size > 1 else 1)
        flow = Reachable(field, x, value_at(lead, x), errors.widened(lead.errors()).rows(), fuzz)
        for index, t in enumerate(TIMES):
            series = value_at(field.series, x, t)
            reached = dict.fromkeys(["box", "outline", "apriori"], flow.reach(index, series, along))
            reached["turning"] = flow.reach(index, series, along + t * turning)
            reached["timed"] = flow.reach(index, series, t * turning)
            reached["end"] = flow.reach(index, value_at(passage.states, x), along) * (t == 1)
            for name, bound in bounds.items():
                found[name] = max(found[name], *(reached[name] / (bound + 1e-13)))
    assert max(found.values()) <= ACCURACY, found
    return found


@backends("binary64", "arb128")
@pytest.mark.parametrize("halvings", [0, 2])
@pytest.mark.parametrize("rate", [0, 0.25, 1])
def test_scalar_growth_is_attained(backend, rate, halvings):
    gain, spread = mp.exp(2 * rate), mp.expm1(2 * rate) / rate if rate else 2
    cases = [
        ({}, {"errors": box_of([3], backend)}, 3 * gain, 0),
        ({}, {"lead": model_of(backend, FLAT, [0], 0.5)}, 0.5 * gain, 0),
        ({"box": 0.5}, {}, 0.5 * spread, 0),
        ({"pushes": [[0.5], [0]]}, {}, 0.5 * spread, 0),
        ({"series": [-0.5], "box": 1}, {}, 0.5 * (gain - 1) + spread, 0.5),
    ]
    for field, start, end, offset in cases:
        passage = LinearField([rate], backend=backend, **field).step(halvings=halvings, **start)
        # A forcing is carried on the chord of the transition, and its apriori is coarse.
        loose = 1 + (2.1 * (rate / 2**halvings) ** 2 if field else 0) + 1e-8
        assert end <= passage.errors.box()[0] <= end * loose
        assert end + offset <= passage.box[0] <= (end + offset) * (1.001 + 2 * rate * bool(field))


@backends("binary64", "arb128")
@pytest.mark.parametrize("rate", [2.0**-20, 0.01, 0.25, -0.25, 1, -2])
def test_the_lead_is_mapped_as_a_polynomial_and_only_the_defect_is_added(backend, rate):
    passage = LinearField([rate], backend=backend).step(lead=model_of(backend, FLAT, [1, 2]))
    gap = abs(mp.fsum(passage.states.floats()[:, 0].tolist()) - 3 * mp.exp(2 * rate))
    assert gap <= passage.errors.box()[0] + passage.states.errors()[0] < 1e-8


SMALL = 2.0**-12
UNIT = {"errors": box_of([1])}
DOUBLE_INTEGRATOR = [[0, 0, 1, 0]]
# name: the field, the start, and the bounds that are nearly attained.
SHARP = {
    "J's error": ({"jacobian": [0], "fuzz": SMALL}, UNIT, "end box apriori"),
    "J varies with the start": ({"jacobian": [0, 0, SMALL]}, UNIT, "end box apriori"),
    "J varies with its square": ({"jacobian": [0] * 5 + [SMALL]}, UNIT, "end box apriori"),
    "J varies with time alone": ({"jacobian": [0, -0.25]}, UNIT, "end box apriori"),
    "J on the offset": ({"jacobian": [0, 0, SMALL], "series": [1]}, {}, "end box outline"),
    "a box": ({"jacobian": [0], "box": 1}, {}, "end box outline"),
    "a box under a varying J": ({"jacobian": [0, 0, SMALL], "box": 1}, {}, "end box"),
    "a generator": ({"jacobian": [[0] * 4], "pushes": [[1, -2], [0, 0]]}, {}, "end box"),
    "a generator that grows": ({"jacobian": [0], "pushes": [[1], [0.5]]}, {}, "end"),
    "a lead": (
        {"jacobian": [0.01]},
        {"lead": model_of(BINARY64, FLAT, [1, 2])},
        "box apriori outline",
    ),
    "a growth": ({"jacobian": [1]}, UNIT, "end box apriori"),
    "a generator too small to keep": (
        {"jacobian": [0], "box": 1, "pushes": [[SMALL], [0]]},
        {},
        "end",
    ),
    "a decay": ({"jacobian": [-0.5]}, UNIT, "end box apriori outline"),
    "a shear": (
        {"jacobian": DOUBLE_INTEGRATOR},
        {"errors": box_of([0, 1])},
        "end box apriori",
    ),
    "a sheared box": ({"jacobian": DOUBLE_INTEGRATOR, "box": [0, 1]}, {}, "end"),
    "a sheared generator": ({"jacobian": DOUBLE_INTEGRATOR, "pushes": [[1, 1], [0, 0]]}, {}, "end"),
}


@pytest.mark.parametrize("name", SHARP)
def test_a_lone_term_is_attained(name):
    field, start, sharp = SHARP[name]
    found = shares(LinearField(**field), narrow=1, **start)
    assert min(found[bound] for bound in sharp.split()) > 0.85, found
    assert shares(LinearField(**field), halvings=2, narrow=1, **start)["box"] > 0.6


ONE, TIME, START, TIME_SQUARED, START_TIME = range(5)


def couplings(size, *entries):
    """J, from entries (source, target), each perhaps with a monomial and a factor."""
    rows = np.zeros((STEP.size, size, size))
    for source, target, *more in entries:
        monomial, factor = more or (ONE, 1)
        rows[monomial, source, target] = factor
    return rows.reshape(STEP.size, -1)


# x2 drives x1, which drives x0. Along x0 - x1, a push on x2 counts for nothing at either end.
CHAIN, ACROSS, LAST = [(2, 1), (1, 0)], [1, -1, 0, 0], box_of([0, 0, 0, 1])
# name: J's entries, the forcing, the errors at the start, and the direction.
CHORDS = {
    "a box": (CHAIN, {"box": [0, 0, 1, 0]}, None, ACROSS),
    "a generator": (CHAIN, {"pushes": [[0, 0, 1, 0], [0] * 4]}, None, ACROSS),
    "a variation": ([*CHAIN, (3, 2, START, SMALL)], {}, LAST, ACROSS),
    "a cubic": ([(2, 1), (2, 0, TIME_SQUARED, 3)], {"box": [0, 0, 1, 0]}, None, ACROSS),
    "a variation that is odd": ([(1, 0), (3, 1, START_TIME, SMALL)], {}, LAST, [1, 0, 0, 0]),
    "a generator that grows": ([(1, 0)], {"pushes": [[0, 1, 0, 0]] * 2}, None, [1, 0, 0, 0]),
}


@pytest.mark.parametrize("name", CHORDS)
def test_what_the_transitions_chord_leaves_out_is_attained(name):
    entries, forcing, errors, along = CHORDS[name]
    field = LinearField(couplings(4, *entries), **forcing)
    assert shares(field, errors, along=along)["end"] > 0.999
    if name == "a generator that grows":
        assert shares(field, errors, along=along, halvings=1)["end"] > 0.999


def test_a_stray_is_followed_down_a_chain_of_variations():
    chain = [(i + 1, i, START, 0.25) for i in range(3)]
    assert shares(LinearField(couplings(4, *chain), box=[0, 0, 0, 1]))["box"] > 0.99


@pytest.mark.parametrize(("field", "stray"), [({"box": 1}, 0.6), ({"box": 0.25, "series": [1]}, 0)])
def test_a_padding_that_is_too_small_is_widened_even_if_the_box_holds(field, stray):
    assert shares(LinearField([0], **field), box_of([100]), narrow=1, stray=stray)["apriori"] > 0.98


@pytest.mark.parametrize(
    ("entries", "forcing", "start", "under_variation", "under_fuzz"),
    [
        ([(1, 0)], {}, [-1, 1, 0, 0], 1, 1),
        (CHAIN, {}, [0, -1, 1, 0], 0.5 + 0.5, 0.5 + 0.5),
        ([], {"box": [1, 0, 0, 0]}, [0, 0, 0, 0], 2, 2),
    ],
    ids=["x0 = t", "x0 = (t^2 - 1) / 2", "x0 strays"],
)
def test_the_second_order_terms_are_the_derived_ones(
    entries, forcing, start, under_variation, under_fuzz
):
    """No flow attains them. A small part of J takes x0 to x3, which gains twice x0's bound."""
    errors, fuzz = zonotope_of([start]), couplings(4, (0, 3, ONE, SMALL))[ONE]
    varying = LinearField(couplings(4, *entries, (0, 3, START, SMALL)), **forcing)
    fuzzy = LinearField(couplings(4, *entries), fuzz, **forcing)
    for field, size in (varying, under_variation), (fuzzy, under_fuzz):
        assert field.step(errors).errors.box()[3] == derived(2 * SMALL * size, 0.04)


# With J = 0, K has three terms and Psi two. The defect and the mismatch are all rounding.
DEFECT, MISMATCH = 2 * 3 * gamma(1) + 2 * gamma(3), gamma(2)


def test_the_rounding_of_a_lead_is_the_derived_one():
    passage = LinearField([0]).step(lead=model_of(BINARY64, FLAT, [1]))
    assert passage.errors.box()[0] == derived(gamma(1) + DEFECT)
    assert passage.mismatch.errors()[0] == derived(gamma(2))
    assert passage.outline()[1][0] == derived(gamma(1) + DEFECT + MISMATCH)


def test_the_rounding_of_a_forcing_is_the_derived_one():
    """The generators' own, and the defect on an error that grows to 2."""
    chord = 4 * gamma(3 + 1 + 2) + 2 * DEFECT
    boxed = LinearField([0], box=1).step().errors.rows()[-1, 0]
    assert boxed == derived(chord, 0.03)
    field = LinearField([0], pushes=[[1], [0]])
    (box,) = field.remainder(np.zeros(1), None, None).added_to(box_of([0])).rows()[-1]
    assert field.step().errors.rows()[-1, 0] - boxed == derived(2 * (box + gamma(2)), 0.02)


def test_the_rounding_of_a_apriori_that_cancels_is_the_derived_one():
    """x2' = x0 - x1 along x0 = x1. K has four terms, and |K| and |Psi| are 2 off the diagonal."""
    field = LinearField(couplings(3, (0, 2), (1, 2, ONE, -1)))
    own = 2 * 4 * gamma(1) + 2 * gamma(4)
    leaked = 2 * (2 * own + 2 * gamma(3 * 4) + 2 * own)
    early, sag, missed = 12 * gamma(3), 4 * gamma(1), 8 * gamma(3 * 2)
    assert field.step(zonotope_of([[1, 1, 0]])).box[2] == derived(
        early + sag + leaked + missed, 1e-3
    )

    field = LinearField([[0] * 4])
    field.step(zonotope_of([[1, 1]]), narrow=1, stray=gamma(31))
    reach = apriori_reach(field, np.array([[1.0, -1]]), np.zeros((1, 2)))[0]
    # The padding is twice the last stray, and the rest is rounding.
    assert reach == derived(2 * (2 * gamma(31) + gamma(2) + gamma(2 * 3 + 2)), 0.01)


def test_the_defect_of_a_cut_series_is_the_derived_one():
    """The series of exp(t / 16) is cut after 8 terms, which leaves D and K(1) - 1."""
    rate, gain = 1 / 16, math.exp(1 / 16)
    dropped = rate**8 / math.factorial(8)
    rounding = (2 * (gamma(8) * rate + 8 * gamma(1)) + 2 * gamma(8)) * gain**2
    defect = 2 * 8 * dropped * gain + 2 * dropped + rounding
    passage = LinearField([rate]).step(lead=model_of(BINARY64, FLAT, [1]))
    assert passage.errors.box()[0] == derived(defect * gain**2, 0.02)


@backends("binary64", "arb12")
@pytest.mark.parametrize(("halvings", "narrow"), [(0, 1), (0, 2), (1, 0), (3, 0)])
@pytest.mark.parametrize("size", [2, 3])
def test_a_step_encloses_linear_flows(backend, size, halvings, narrow):
    rng = np.random.default_rng([size, halvings, narrow])
    jacobian = 0.3 * random_model(rng, BINARY64, STEP, size * size, decay=0.1).floats()
    box, series = rng.random((2, size)) / 20
    field = LinearField(jacobian, None, box, rng.normal(size=(2, 2, size)) / 20, [series], backend)
    errors = zonotope_of(rng.normal(size=(9, size)) / 4, 0.01, backend)
    lead = random_model(rng, backend, FLAT, size, 0.01)
    found = shares(field, errors, lead, halvings=halvings, narrow=narrow)
    assert found["end"] > 0.4 and min(found.values()) > 0.2


@pytest.mark.parametrize("seed", range(12))
def test_two_terms_at_a_time_under_a_long_step(seed):
    """A term that is left out hides behind the others' padding, unless most of them are zero."""
    rng = np.random.default_rng(seed)
    jacobian, start = np.zeros((STEP.size, 4)), {}
    jacobian[0] = rng.uniform(-0.5, 0.5, 4)
    jacobian[seed % STEP.size] += rng.uniform(-0.1, 0.1, 4)
    forcing = [{"box": rng.random(2)}, {"pushes": rng.normal(size=(2, 2))}, {}][seed // 2 % 3]
    if not forcing:
        start["errors"] = zonotope_of(rng.normal(size=(1, 2)))
    assert shares(LinearField(jacobian, **forcing), narrow=1, **start)["end"] > 0.1


def test_what_averages_out_in_time_costs_little():
    for rows, mean in (([0, -1e-4], 0), ([0, 0, 0, 0, 1e-4], 0), ([0, 0, 0, 1e-4], 1e-4 / 3)):
        passage = LinearField(rows).step(box_of([1]))
        assert math.exp(2 * mean) <= passage.errors.box()[0] <= math.exp(2 * mean) + 1e-7
        assert passage.box[0] >= 1 + 0.5e-4


def test_the_apriori_of_a_decaying_error_covers_its_start():
    passage = LinearField([-1]).step(box_of([1]), halvings=3)
    assert passage.errors.box()[0] < 0.14 and 1 <= passage.box[0] < 1.001
    assert passage.outline() is None


def test_a_rotation_does_not_wrap():
    zonotope, field = box_of([1, 0.1]), LinearField([[0, 0.25, -0.25, 0]])
    for _ in range(100):
        zonotope = field.step(zonotope).errors
    cosine, sine = math.cos(50), math.sin(50)
    truth = (np.array(corners(2)) * [1, 0.1] @ [[cosine, sine], [-sine, cosine]]).max(axis=0)
    assert (truth <= zonotope.box()).all() and (zonotope.box() <= truth + 1e-6).all()


def test_the_parts_compose_to_the_whole_transition():
    field = LinearField([[0, 1, -1, 0], [0.25, 0, 0, -0.5], [0] * 4, [0, 0.125, 0, 0]])
    truth = Reachable(field, 0, np.zeros(2), np.eye(2)).generators[-1][:2]
    for halvings in (0, 1, 3):
        matrices = [part.matrix() for part in parts_of(field.jacobian, 2, halvings)]
        assert len(matrices) == 1 << halvings
        assert abs(np.linalg.multi_dot([np.eye(2), *matrices]) - truth).max() < 1e-9


def test_a_fast_flow_is_cut_into_parts_and_then_has_no_apriori_but_its_box():
    field = LinearField([[0, 6, -6, 0]])
    assert shares(field, box_of([1, 0]), narrow=2)["end"] > 0.99
    assert field.apriori is None


@pytest.mark.parametrize("rate", [200, math.inf, math.nan])
def test_growth_beyond_the_series_is_refused(rate):
    with pytest.raises(EnclosureError, match="too fast"):
        LinearField([rate]).step(box_of([1]))


@pytest.mark.parametrize("size", [math.nan, math.inf])
def test_a_lead_or_an_error_that_is_not_finite_is_refused(size):
    for start in ({"lead": model_of(BINARY64, FLAT, [size])}, {"errors": box_of([size])}):
        with pytest.raises(EnclosureError):
            LinearField([0]).step(**start)


def test_a_forcing_that_outgrows_every_apriori_is_refused():
    class Greedy(LinearField):
        def remainder(self, box, *more):
            self.box = np.array([box[0], 0])
            return super().remainder(box, *more)

    with pytest.raises(EnclosureError, match="a priori"):
        Greedy([[0] * 4]).step(box_of([1, 1]))
