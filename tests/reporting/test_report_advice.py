from math import inf

import pytest
from proving import note
from report_samples import certificate_of, problem_of

import rigor
from rigor.errors import Cause, Failure, Splitting
from rigor.proof.records import Cell
from rigor.reporting import undecided
from rigor.reporting.cells import tabulate
from rigor.reporting.undecided import Circumstances, undecided_groups
from rigor.search.reasons import needing_precision
from rigor.search.released_reasons import with_cause

ENDED = "the flow is enclosed only up to t = 0.5: "
EVERY = ", from every start that was tried, so splitting cannot help"


def advice_for(reason, stop=None, **known):
    return undecided.advice_for(reason, Circumstances(stop, **known))


@pytest.mark.parametrize(
    ("cause", "released", "advice"),
    [
        (Cause.TIE, "the margin may be exactly 0, which no precision decides", "move the limit"),
        (Cause.NOISE, "within the bound on what noise and rounding can do", "narrower dist"),
        (Cause.STIFF, f"{ENDED}the steps became too small; the plant is stiff, as", "steady state"),
        (Cause.BADLY_SCALED, f"{ENDED}too large; the plant is badly scaled, as", "Choose units"),
        (Cause.BREAKDOWN, f"the state x blows up near t = 0.5{EVERY}", "no option helps"),
        (Cause.DIVISOR, f"{ENDED}a divisor may be zero", "change the expression"),
        (Cause.ROOT_DOMAIN, "the argument of sqrt may not be positive", "change the expression"),
        (Cause.ERROR_TOO_LARGE, f"{ENDED}the error grew too large", "If it diverges"),
        (Cause.SURFACE_NOT_POSITIVE, "the surface may not be positive at the", "Change its sign"),
        (Cause.GRAZE, "the cell may straddle it: the flow may graze the", "Move the surface"),
        (Cause.OUT_OF_TIME, "the time budget ran out", "--resume"),
        (Cause.INTERRUPTED, "the run was interrupted", "--resume"),
        (Cause.VIOLATION_PROVED, "a violation is proved", "without --stop-at-refutation"),
    ],
)
def test_advice_follows_the_cause_and_the_released_wording(cause, released, advice):
    given = advice_for(Failure(cause, "a message that mentions the budget, and sqrt"))
    assert advice in given and given == advice_for(with_cause(note(released)))
    assert "precision" not in given and ("budget" in given) == (advice == "--resume")


def test_advice_names_the_precision():
    released = with_cause(note("rounding hides the margin; certify with --precision 256"))
    assert released == needing_precision(256) and "--precision 256." in advice_for(released)


@pytest.mark.parametrize("text", [f"within the enclosure's error{EVERY}", "something new", ""])
def test_no_advice_where_none_is_known_to_help(text):
    assert advice_for(with_cause(note(text)), Cause.OUT_OF_TIME, has_border=True) == ""


@pytest.mark.parametrize("reason", [*map(Failure.of, [Cause.BOUNDARY, Cause.WITHIN_ERROR])])
def test_advice_on_the_border_follows_why_the_run_ended(reason):
    assert "--undecided" in advice_for(reason, Cause.GOAL_MET, has_border=True)
    assert "--resume" in advice_for(reason, Cause.OUT_OF_TIME, has_border=True)
    assert advice_for(reason, Cause("splitting no longer helps"), has_border=True) == ""
    assert advice_for(reason) == ""


def test_more_time_is_advised_only_where_splitting_may_still_help():
    stop, lost = Cause.OUT_OF_TIME, Cause.ERROR_TOO_LARGE
    assert "--resume" in advice_for(Failure.of(lost), stop)
    assert advice_for(Failure.of(lost, Splitting.CANNOT_HELP), stop) == ""
    assert "--resume" not in advice_for(Failure.of(Cause.TIE), stop)


def test_reasons_that_differ_in_their_numbers_are_one_group():
    problem = problem_of()
    texts = {
        "aaa": "the flow could not be enclosed past t = 1.5e-3",
        "aaA": "the budget ran out",
        "aA": "the flow could not be enclosed past t = 0.75",
        "Aa": "sqrt of x1 is undefined",
        "AA": "sqrt of x2 is undefined",
    }
    cells = [Cell(path, "undecided", reason=note(reason)) for path, reason in texts.items()]
    groups = undecided_groups(tabulate(problem, certificate_of(problem, cells)))
    found = [(group.share * 8, group.cells) for group in groups]
    assert found == [(3, [2, 0]), (2, [3]), (2, [4]), (1, [1])]


def test_resuming_is_advised_only_if_the_run_would_finish():
    reason, stop = Failure.of(Cause.OUT_OF_TIME), Cause.OUT_OF_TIME
    assert advice_for(reason, stop, seconds_to_go=200).endswith("the rest takes 3.3 min or more.")
    hopeless = advice_for(reason, stop, seconds_to_go=inf)
    assert "would not finish" in hopeless and "rigor envelope" in hopeless


@pytest.mark.parametrize(
    ("rate", "axes", "advice"),
    [
        ("100*x + 9*z + tanh(9*y)", ("y",), "not the model. Narrowing y should help most."),
        ("100*y + (x - 1.5)*z", ("x", "z"), "Narrowing"),
        ("100*x + y", (), "not the model. “rigor envelope”"),
        ("log(y)", (), "Simulate a start"),
    ],
)
def test_a_lost_flow_is_blamed_on_the_axes_that_bend_it(rate, axes, advice):
    problem = rigor.load_problem(
        {
            "name": "bent",
            "horizon": 1,
            "initial": {"x": (1, 2), "y": (-1, 1), "z": (-1, 1), "w": 0},
            "dynamics": {"x": 0, "y": 0, "z": 0, "w": rate},
            "require": [{"name": "low", "when": "end", "condition": "w <= 1000"}],
        }
    )
    reason = Failure(Cause.DIVISOR, "lost", 0.5, "[dynamics] w")
    table = tabulate(problem, certificate_of(problem, [Cell("", "undecided", reason=reason)]))
    entry = undecided_groups(table)[0].entry()
    assert sorted(entry.pop("axes")) == list(axes) and advice in entry.pop("advice")
    facts = {"share": 1, "cause": "divisor", "reason": "lost", "time": 0.5}
    assert entry == facts | {"expression": "[dynamics] w"}


def test_without_time_to_simulate_the_axes_that_were_halved_are_blamed(monkeypatch):
    monkeypatch.setattr(undecided, "_INQUIRY_SECONDS", -1)
    problem = problem_of("x = [1, 2]\ny = [0, 1]\nz = [0, 1]")
    lost = Cell("acC", "undecided", reason=Failure(Cause.DIVISOR, "lost", 0.5))
    cells = [("A", "safe"), ("aC", "safe"), ("acc", "safe"), lost]
    (group,) = undecided_groups(tabulate(problem, certificate_of(problem, cells)))
    assert group.axes == ("z", "x")
    assert "Simulated runs get past" not in group.advice
