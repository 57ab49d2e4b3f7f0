import pytest
from report_samples import certificate_of, problem_of

from rigor.proof.crossing import NOT_POSITIVE
from rigor.proof.records import Cell
from rigor.reporting.cells import tabulate
from rigor.reporting.undecided import advice_for, undecided_groups
from rigor.runtime.stopping import INTERRUPTED, OUT_OF_TIME
from rigor.search import reasons
from rigor.search.integrate import TOO_LARGE, TOO_SMALL
from rigor.search.plan import GOAL_MET, VIOLATION_PROVED

ENDED = "the flow is enclosed only up to t = 0.5: "


@pytest.mark.parametrize(
    ("reason", "advice"),
    [
        (f"{reasons.NEEDS_PRECISION} 256", "--arithmetic arb --precision 256."),
        (reasons.TIED, "move the limit"),
        (reasons.WITHIN_THE_NOISE, "narrower disturbances"),
        (f"{ENDED}{TOO_SMALL}; the plant is stiff, as its horizon is 1e9 times", "steady state"),
        (f"{ENDED}{TOO_LARGE}; the plant is badly scaled, as x is", "Choose units"),
        (f"the state x blows up near t = 0.5, {reasons.FROM_EVERY_START}", "no option helps"),
        (f"{ENDED}a divisor may be zero", "change the expression"),
        (ENDED + TOO_LARGE, "If it diverges"),
        (NOT_POSITIVE, "Change its sign"),
        (f"{reasons.ON_THE_BOUNDARY}: the flow may graze the surface", "Move the surface"),
        (OUT_OF_TIME, "--resume"),
        (INTERRUPTED, "--resume"),
        (VIOLATION_PROVED, "without --stop-at-refutation"),
    ],
)
def test_advice_follows_the_reason(reason, advice):
    given = advice_for(reason)
    assert advice in given
    assert ("precision" in given, "budget" in given) == (
        "precision" in advice,
        advice == "--resume",
    )


@pytest.mark.parametrize(
    "reason", [f"{reasons.WITHIN_THE_ERROR}, {reasons.FROM_EVERY_START}", "something new", ""]
)
def test_no_advice_where_none_is_known_to_help(reason):
    assert advice_for(reason, OUT_OF_TIME, has_border=True) == ""


@pytest.mark.parametrize("reason", [reasons.ON_THE_BOUNDARY, reasons.WITHIN_THE_ERROR])
def test_advice_on_the_border_follows_why_the_run_ended(reason):
    assert "--undecided" in advice_for(reason, GOAL_MET, has_border=True)
    assert "--resume" in advice_for(reason, OUT_OF_TIME, has_border=True)
    assert advice_for(reason, "splitting no longer helps", has_border=True) == ""
    assert advice_for(reason) == ""


def test_more_time_is_advised_only_where_splitting_may_still_help():
    assert "--resume" in advice_for(ENDED + TOO_LARGE, OUT_OF_TIME)
    assert advice_for(f"{ENDED}{TOO_LARGE}, {reasons.FROM_EVERY_START}", OUT_OF_TIME) == ""
    assert "--resume" not in advice_for(reasons.TIED, OUT_OF_TIME)


def test_reasons_that_differ_in_their_numbers_are_one_group():
    problem = problem_of()
    texts = {
        "aaa": "the flow could not be enclosed past t = 1.5e-3",
        "aaA": "the budget ran out",
        "aA": "the flow could not be enclosed past t = 0.75",
        "Aa": "sqrt of x1 is undefined",
        "AA": "sqrt of x2 is undefined",
    }
    cells = [Cell(path, "undecided", reason=reason) for path, reason in texts.items()]
    groups = undecided_groups(tabulate(problem, certificate_of(problem, cells)))
    found = [(group.share * 8, group.cells) for group in groups]
    assert found == [(3, [2, 0]), (2, [3]), (2, [4]), (1, [1])]
