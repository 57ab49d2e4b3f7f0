"""Witnesses written by hand: each rule accepts a true claim, and rejects a false one."""

import pytest
from flint import fmpq
from referee_support import judged, text_of
from rigor_referee.errors import UnprovedError

MIDDLE = {"slab": 1, "tau": 0.0}


def claim(safe, argument, cell="", side=None):
    return {"safe": safe, "cell": cell, "side": side, "arguments": {"r0": argument}}


def leaf(*claims, box="", ends=(None,), signals=None, padding=1e-9):
    """An end that is a string is a halving."""
    steps = [end if isinstance(end, str) else [end, 0, 0, False, 10, [padding]] for end in ends]
    flow = {"signals": signals, "shapes": [[[1, 1], 3]], "steps": steps, "claims": list(claims)}
    return {"box": box, "flows": [flow]}


def ramp(when, condition, rate="1", tables=(), **more):
    """x = x0 + t, from x0 in [0, 1]."""
    requirement = {"when": when, "condition": condition, **more}
    return text_of({"x": [0, 1]}, {"x": rate}, requirement, **dict(tables))


def crossing(condition, surface="1.25 - x - t", **more):
    """With the usual surface, it comes at t = 0.625 - x0 / 2."""
    return ramp("crossing", condition, surface=surface, **more)


JUMPS = {"period": 0.5, "update": {"x": "x + 10*t"}}  # By 5, at t = 0.5.
GUSTS = {"disturbances": {"w": [-1, 1]}}
PUSH = [{"times": [0.0], "values": ["1"]}]
TWO = (None, None)
UNTIL_CROSSED = [0, [0, [0, None]]]

TRUE = {
    "always": (ramp("always", "-0.1 <= x <= 2.1"), leaf(claim(True, [0, 0, 0]))),
    "not always": (ramp("always", "x <= 0.4"), leaf(claim(False, MIDDLE))),
    "sometime": (ramp("sometime", "abs(x - 1) <= 0.6 or x >= 9"), leaf(claim(True, MIDDLE))),
    "never": (ramp("sometime", "x >= 2.1"), leaf(claim(False, [0, 0, 0]))),
    "end": (ramp("end", "x >= 0.9"), leaf(claim(True, [0]))),
    "window": (ramp("always", "x <= 1.6", during=[0, 0.5]), leaf(claim(True, [0, 0, 0]))),
    "crossing": (crossing("t <= 0.63"), leaf(claim(True, UNTIL_CROSSED))),
    "bad crossing": (crossing("t <= 0.12"), leaf(claim(False, UNTIL_CROSSED))),
    "no crossing": (crossing("t <= 9", "3 - x"), leaf(claim(False, [0, 0, 0]))),
    "crossing in a jump": (
        crossing("x >= 5", "3 - x", tables=JUMPS),
        leaf(claim(True, [0, 0, 0, 0, 0, None]), ends=TWO),
    ),
    "before the jump": (
        ramp("always", "x <= 1.6", tables=JUMPS, during=[0, 0.5]),
        leaf(claim(True, [0, 0, 0])),
    ),
    "signal": (ramp("always", "x <= 0.4", "w", GUSTS), leaf(claim(False, MIDDLE), signals=PUSH)),
}
FALSE = {
    "not decided on slab 1": (ramp("always", "x <= 1.99"), leaf(claim(True, [0, 0, 0]))),
    "not decided on slab 0": (ramp("always", "x >= 0.1 and x <= 3"), leaf(claim(True, [0, 0, 0]))),
    "not decided at that instant": (ramp("always", "x <= 0.6"), leaf(claim(False, MIDDLE))),
    "another kind": (ramp("always", "x <= 1.6"), leaf(claim(True, MIDDLE))),
    "do not cover": (ramp("always", "x <= 1.6"), leaf(claim(True, [0]))),
    "cover the window": (ramp("always", "x <= 1.6"), leaf(claim(True, [0, 0]), ends=[[0.5, 0.0]])),
    "pieces do not cover": (ramp("end", "x <= 0"), leaf(claim(True, []), ends=[[0.5, 0.0]])),
    "no such instant": (
        ramp("sometime", "x <= 1.1", during=[0.5, 1]),
        leaf(claim(True, {"slab": 0, "tau": 0.0})),
    ),
    "such instant": (ramp("sometime", "x >= 0.9"), leaf(claim(True, {"slab": 1, "tau": 1.0}))),
    "proved to have crossed": (ramp("always", "x <= 1.6"), leaf(claim(True, [0, None]))),
    "have crossed in slab 1": (crossing("t <= 0.63"), leaf(claim(True, [0, [0, None]]))),
    "have crossed in slab 4": (
        crossing("x <= 3", "3 - x", tables=JUMPS),
        leaf(claim(True, [0, 0, 0, 0, None]), ends=TWO),
    ),
    "not decided on slab 4": (
        crossing("x <= 3.1", "3 - x", tables=JUMPS),
        leaf(claim(True, [0, 0, 0, 0, 0, None]), ends=TWO),
    ),
    "decided on slab 1": (crossing("t <= 0.62"), leaf(claim(True, UNTIL_CROSSED))),
    "proved to cross": (crossing("t <= 9", "3 - x"), leaf(claim(True, [0, 0, 0]))),
    "start above 0": (crossing("t <= 9", "0.5 - x"), leaf(claim(True, [0, [0, [0, None]]]))),
    "smaller than its cell": (ramp("end", "x <= 3"), leaf(claim(True, [1]))),
    "given signals": (ramp("end", "x >= 0.9", "w", GUSTS), leaf(claim(True, [0]), signals=PUSH)),
    "leave its range": (
        ramp("always", "x <= 2.1", "w", GUSTS),
        leaf(claim(False, MIDDLE), signals=[{"times": [0.0], "values": ["5"]}]),
    ),
    "is empty": (ramp("always", "x <= 3"), leaf(claim(False, MIDDLE, side=[1, -2]))),
    "each requirement": (ramp("end", "x <= 0"), leaf(claim(True, [0]) | {"arguments": {}})),
    "names no requirement": (ramp("end", "x <= 3"), leaf(claim(False, []) | {"arguments": {}})),
    "overlap": (ramp("end", "x <= 1.6"), leaf(claim(True, [1], "a"), claim(True, [1], "a"))),
    "do not tile": (ramp("end", "x <= 1.6"), leaf(claim(True, [0]), box="a")),
    "run forwards": (ramp("end", "x <= 3"), leaf(claim(True, [0]), ends=[[0.25, 0.5], None])),
    "before a landmark": (ramp("end", "x <= 3"), leaf(claim(True, [0]), ends=[[0.75, 0.25], None])),
    "after the horizon": (ramp("end", "x <= 3"), leaf(claim(True, [0]), ends=TWO)),
    "its padding": (ramp("end", "x <= 3", "w", GUSTS), leaf(claim(True, [0]), padding=0.9)),
    "padding": (ramp("end", "x >= -1", "9*x^2"), leaf(claim(True, [0]), padding=1e300)),
}


def verdict_of(line):
    return "proved" if line["flows"][0]["claims"][0]["safe"] else "refuted"


@pytest.mark.parametrize("name", TRUE)
def test_a_true_claim(name):
    text, line = TRUE[name]
    outcome = judged(text, verdict_of(line), [line])
    assert outcome.safe + outcome.unsafe == 1


@pytest.mark.parametrize("message", FALSE)
def test_a_false_claim(message):
    text, line = FALSE[message]
    with pytest.raises(UnprovedError, match=message):
        judged(text, verdict_of(line), [line])


def test_cells_and_sides():
    text, end = ramp("end", "x <= 1.7"), {"slab": 2, "tau": 0.0}

    def leaves(level):
        sides = claim(True, [0], side=[100, level]), claim(False, end, "A", [-1, 0])
        return [leaf(claim(True, [1], "a"), claim(True, [0], "A"), box="a"), leaf(*sides, box="A")]

    assert judged(text, "refuted", leaves(-21))[1:3] == (fmpq(1, 2) + fmpq(79, 400), fmpq(1, 8))
    with pytest.raises(UnprovedError, match="not decided"):
        judged(text, "refuted", leaves(-19))


def test_the_verdict_follows_from_the_claims():
    text, half = ramp("end", "x <= 1.7"), leaf(claim(True, [1], "a"))
    assert judged(text, "undecided", [half]).safe == fmpq(1, 2)
    for verdict, leaves in [("proved", [half]), ("refuted", [half])]:
        with pytest.raises(UnprovedError, match="verdict undecided"):
            judged(text, verdict, leaves)
    with pytest.raises(UnprovedError, match="tile"):
        judged(text, "proved", [leaf(claim(True, [0]), box="a")] * 2)


def test_a_counterexample_lies_in_the_domain_and_has_no_share():
    text, nothing = ramp("always", "x <= 1.2"), {"box": "", "flows": []}
    outcome = judged(text, "refuted", [nothing, leaf(claim(False, MIDDLE), box=["0.9"])])
    assert outcome == ("refuted", 0, 0, "x = 0.9")
    with pytest.raises(UnprovedError, match="in the domain"):
        judged(text, "refuted", [nothing, leaf(claim(False, MIDDLE), box=["1.01"])])
    with pytest.raises(UnprovedError, match="verdict undecided"):
        judged(text, "proved", [nothing, leaf(claim(True, [0, 0, 0]), box=["0"])])
