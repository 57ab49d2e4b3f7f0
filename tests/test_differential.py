"""A slice of the differential campaign, and proof that its judge can object."""

import random
from collections import Counter
from dataclasses import replace
from fractions import Fraction
from functools import cache
from math import exp, log, tanh

import differential
import judge
import numpy as np
import oracle
import pytest
from random_problems import Case
from random_signals import extreme_signals

from rigor.model import graph
from rigor.proof import container, system
from rigor.proof.records import Probability

NUMBERS = [oracle.binary64, oracle.multiprecision]


def case_of(initial, dynamics, *requirements, horizon="1", layers=(), **tables):
    tables |= {"name": "test", "horizon": horizon, "initial": initial, "dynamics": dynamics}
    tables["require"] = [
        {"name": f"r{i}", "when": when, "condition": condition, **dict(*more)}
        for i, (when, condition, *more) in enumerate(requirements)
    ]
    return Case(tables, list(layers), {}, set())


def identity(reads, dtype=float, **more):
    controller = {"network": "network.onnx", "inputs": [reads], "outputs": ["u"], **more}
    return {"controller": controller, "layers": [(np.ones((1, 1), dtype), np.zeros(1, dtype))]}


def outcomes(case, numbers=oracle.binary64, **options):
    """The excess and the time of each requirement, from the problem's only start."""
    simulation = oracle.Simulation(case.tables, case.layers, [{}], numbers(), **options)
    return [[float(x[0]) for x in simulation.outcome(r)] for r in case.tables["require"]]


def objections(case, *claims):
    return judge.judge(case, list(claims), random.Random(0), Counter())


@pytest.mark.parametrize("number", range(20))
def test_a_random_case(number, tmp_path):
    counts = Counter()
    assert differential.run_case(number, tmp_path, counts) == []
    assert not counts["cases that could not be simulated"]


@pytest.mark.parametrize("number", [0, 1, 2, 7])
def test_a_random_claim_for_ever(number, tmp_path):
    assert differential.run_endless_case(number, tmp_path, Counter()) == []


def test_the_campaign_notices_a_lap_that_need_not_return(tmp_path, monkeypatch):
    monkeypatch.setattr("rigor.model.forever.unrolling._all", lambda _: graph.number(-1))
    monkeypatch.setattr(oracle, "multiprecision", oracle.binary64)
    # No system that was built with or without the fault may serve the other.
    monkeypatch.setattr(system, "_system", cache(system._system.__wrapped__))
    assert "wrong claim" in differential.run_endless_case(7, tmp_path, Counter())[0]


@pytest.mark.parametrize("numbers", NUMBERS)
def test_the_simulation_against_closed_forms(numbers):
    requirements = {
        ("end", "x <= 0"): (exp(-0.75), 0.75),
        ("sometime", "x + t/2 <= 0"): ((1 + log(2)) / 2, log(2)),
        ("always", "x >= 0 and (y <= 0.5 or y <= -1)"): (0.5, 0),
        ("end", "y <= 0"): (3 / 8, 0.75),
        ("crossing", "y <= 0", (("surface", "x - 0.8"),)): (1 + log(0.8), -log(0.8)),
    }
    plant = {"x": "1", "y": "1"}, {"x": "-x", "y": "-u"}
    case = case_of(*plant, *requirements, horizon="0.75", **identity("y", period="0.5"))
    for found, (excess, time) in zip(outcomes(case, numbers), requirements.values(), strict=True):
        assert abs(found[0] - excess) < 1e-14 and abs(found[1] - time) < 1e-7


@pytest.mark.parametrize(
    ("start", "rate", "end"),
    [
        ("-0.5", "1 - x*abs(x)", tanh(1 - np.arctan(0.5))),
        ("1", "clip(-2*x, -1, 1)", exp(-1) / 2),
        ("0", "t^0.3 + sqrt(t)", 1 / 1.3 + 1 / 1.5),
        ("0", "(2 if t < 0.3 else -1) + sign(t - 0.25)", 0.4),
    ],
)
def test_the_simulation_follows_a_rough_field(start, rate, end):
    [[excess, _]] = outcomes(case_of({"x": start}, {"x": rate}, ("end", "x <= 0")))
    assert abs(excess - end) < judge.ROUGH_ERROR / 10


@pytest.mark.parametrize("numbers", NUMBERS)
def test_the_simulation_at_jumps(numbers):
    requirements = {
        ("end", "x <= 0"): (-1, 1),
        ("always", "x <= 0", (("during", ("0.5", "0.5")),)): (0.5, 0.5),
        ("sometime", "x <= 0"): (-1.5, 0.5),
        ("crossing", "x <= 0", (("surface", "x + 0.25"),)): (-1.5, 0.5),
        ("crossing", "x <= 0", (("surface", "x"),)): (-1.5, 0.5),
    }
    case = case_of({"x": "0"}, {"x": "1"}, *requirements, period="0.5", update={"x": "-3*x"})
    assert np.allclose(outcomes(case, numbers), list(requirements.values()), rtol=0, atol=1e-14)


def test_the_simulation_in_binary32():
    held = identity("x + 1000", np.float32, period="1")
    case = case_of({"x": "0.1"}, {"x": "0"}, ("end", "u <= 1000"), **held)
    assert outcomes(case)[0][0] == pytest.approx(0.1, abs=1e-12)
    assert outcomes(case, rounded=True)[0][0] == float(np.float32(1000.1)) - 1000


@pytest.mark.parametrize(
    ("claim", "fault"),
    [
        (("safe", {"r0": (0.4999, 0.5001)}, {"r0": (0.2499, 0.2501)}), None),
        (("unsafe", {}, {}), "unsafe, with excesses"),
        (("undecided", {"r0": (0.5 + 1e-13, None)}, {}), "r0 is 0.5"),
        (("undecided", {}, {"r0": (None, 0.2499)}), "r0 is at time 0.25"),
    ],
)
def test_the_judge_objects_to_false_claims(claim, fault):
    case = case_of({"x": ["0", "1"]}, {"x": "1"}, ("always", "x <= 0.6"), horizon="0.25")
    case.comparisons["r0"] = 1, "0.6"
    faults = objections(case, judge.Claim({"x": Fraction(1, 4)}, *claim))
    assert [fault in found for found in faults] == [True] * bool(fault)


@pytest.mark.parametrize(("sign", "wrong"), [("<", "safe"), ("<=", "unsafe")])
def test_the_judge_sees_a_tie(sign, wrong):
    case = case_of({"x": "1"}, {"x": "0"}, ("always", f"x {sign} 1"))
    for verdict in ("safe", "unsafe"):
        assert bool(objections(case, judge.Claim({}, verdict, {}, {}))) == (verdict == wrong)


def test_the_judge_switches_a_disturbance_and_replays_a_counterexample():
    # No constant disturbance moves x(1). The worst one takes it to 2/pi.
    plant = {"x": "0"}, {"x": "w*cos(pi*t)"}
    case = case_of(*plant, ("end", "x <= 0.63"), disturbances={"w": ["-1", "1"]})
    worst = extreme_signals(case.tables, [], {}, case.tables["require"][0])
    case = case._replace(signals=tuple(worst))
    assert objections(case, judge.Claim({}, "safe", {}, {}))
    assert not objections(case, judge.Claim({}, "unsafe", {}, {}, ("r0",), (worst[0],), True))
    assert objections(case, judge.Claim({}, "unsafe", {}, {}, ("r0",), (worst[1],), True))


def test_the_judge_objects_to_a_moved_cut_and_to_inflated_measures(tmp_path):
    plant = {"x": ["0", "1"], "y": ["0", "1"]}, {"x": "y", "y": "0"}
    normal = {"x": {"mean": "0.5", "sigma": "0.1"}}
    case = case_of(*plant, ("end", "x <= 0.9"), distribution=normal)
    case.comparisons["r0"] = 1, "0.9"
    honest = container.read(differential.certify(case.write(tmp_path)).certificate)

    def faults(certificate):
        claims = judge.claims_of(case, certificate, random.Random(0))
        return " ".join(objections(case, *claims) + judge.overstated(case, certificate, Counter()))

    def with_cuts(change):
        def cells(leaf):
            return tuple(replace(c, cut=c.cut and change(c.cut)) for c in leaf.cells)

        return replace(honest, leaves=tuple(replace(x, cells=cells(x)) for x in honest.leaves))

    def moved(cut):
        return cut._replace(safe_below=cut.safe_below + max(map(abs, cut.normal)) // 100)

    assert not faults(honest)
    assert "safe, with excesses" in faults(with_cuts(moved))
    assert "overstates" in faults(with_cuts(lambda cut: cut._replace(safe=cut.safe + 5000)))
    safe, unsafe = honest.probability
    assert "probability" in faults(replace(honest, probability=Probability(safe + 0.01, unsafe)))
