"""A slice of the differential campaign, and proof that its judge can object."""

from collections import Counter
from fractions import Fraction
from math import exp, log

import differential
import oracle
import pytest
from stepping import case_of, feedback


# Case 1294 has an event at exactly t = 0, which both arithmetics must accept.
@pytest.mark.parametrize("number", [*range(50), 1294])
def test_a_random_case(number, tmp_path):
    counts = Counter()
    assert differential.run_case(number, tmp_path, counts) == []
    assert not counts["cases that could not be simulated"]


@pytest.mark.parametrize("numbers", [oracle.binary64, oracle.multiprecision])
def test_the_simulation_against_closed_forms(numbers):
    requirements = {
        ("end", "x <= 0"): (exp(-0.75), 0.75),
        ("sometime", "x + t/2 <= 0"): ((1 + log(2)) / 2, log(2)),
        ("always", "x >= 0 and (y <= 0.5 or y <= -1)"): (0.5, 0),
        ("end", "y <= 0"): (3 / 8, 0.75),
        ("crossing", "y <= 0", (("surface", "x - 0.8"),)): (1 + log(0.8), -log(0.8)),
    }
    held = feedback(period="0.5")
    held["controller"]["inputs"] = ["y"]
    case = case_of(
        {"x": "1", "y": "1"}, {"x": "-x", "y": "-u"}, *requirements, horizon="0.75", **held
    )
    simulation = oracle.Simulation(case.tables, case.layers, [{}], numbers())
    for requirement, (margin, time) in zip(
        case.tables["require"], requirements.values(), strict=True
    ):
        outcome = simulation.outcome(requirement)
        assert abs(outcome.margins[0] - margin) < 1e-14 and abs(outcome.times[0] - time) < 1e-7


@pytest.mark.parametrize(
    ("claim", "fault"),
    [
        (("safe", {"r0": (0.4999, 0.5001)}, {"r0": (0.2499, 0.2501)}), None),
        (("unsafe", {}, {}), "unsafe, with margins"),
        (("undecided", {"r0": (0.5 + 1e-13, None)}, {}), "r0 is 0.5"),
        (("undecided", {}, {"r0": (None, 0.2499)}), "r0 is at time 0.25"),
    ],
)
def test_the_judge_objects_to_false_claims(claim, fault):
    case = case_of({"x": ["0", "1"]}, {"x": "1"}, ("always", "x <= 0.6"), horizon="0.25")
    case.comparisons["r0"] = 1, "0.6"
    faults = differential.judge(case, [({"x": Fraction(1, 4)}, *claim)], Counter())
    assert [fault in found for found in faults] == [True] * bool(fault)
