"""Halvings in flight: a stage is shared only if all that decides it is the same."""

import itertools
import json
from unittest import mock

import pytest
from referee_support import judged
from rigor_referee import verdicts
from rigor_referee.errors import RefusedError, UnprovedError
from rigor_referee.flows import Flow
from test_referee_rules import GUSTS, MIDDLE, PUSH, claim, leaf, ramp

EARLY, LATE = [0.25, 0.125], [0.625, 0.0625]
LOW = ramp("always", "x <= 2.1")


def quarters():
    """One step on the domain, one on each half, and one on each quarter."""
    return [
        leaf(claim(True, [0] * 5), box=a + b, ends=(EARLY, a, LATE, b, None))
        for a, b in itertools.product("aA", repeat=2)
    ]


def test_shared_stages_are_taken_once():
    with mock.patch.object(Flow, "advance", autospec=True, side_effect=Flow.advance) as advance:
        assert judged(LOW, "proved", quarters()).safe == 1
    assert advance.call_count == 1 + 2 + 4


def test_the_order_of_the_leaves_does_not_matter():
    for leaves in itertools.permutations(quarters()):
        assert judged(LOW, "proved", leaves).safe == 1
        with pytest.raises(UnprovedError, match=r"box 'AA'.*not decided"):
            judged(ramp("always", "x <= 1.9"), "proved", leaves)


def test_workers_that_are_given_several_lines():
    paths = ["".join(letters) for letters in itertools.product("aA", repeat=4)]
    leaves = [leaf(claim(True, [0] * 4), box=path, ends=(EARLY, path, None)) for path in paths]
    assert judged(LOW, "proved", leaves, jobs=2).safe == 1
    with pytest.raises(UnprovedError, match="box 'AAAA'"):
        judged(ramp("always", "x <= 1.99"), "proved", leaves, jobs=2)


@pytest.mark.parametrize("ends", [(EARLY, "A", "a", None), (EARLY, None, "Aa"), (EARLY, "a", None)])
@pytest.mark.parametrize(
    ("condition", "slab", "holds"),
    [
        *(("0.49 < x < 0.76", 0, True), ("x < 0.74", 0, False), ("x > 0.51", 0, False)),
        *(("0.49 < x - t < 0.76", k, True) for k in (1, 2)),
        *(("x - t < 0.74", k, False) for k in (1, 2)),
        *(("1.49 < x < 1.76", 3, True), ("x < 1.74", 3, False), ("x > 1.51", 3, False)),
    ],
)
def test_every_slab_is_seen_on_the_leafs_own_box(ends, condition, slab, holds):
    """The leaf has the starts from 1/2 to 3/4, whenever its halvings come."""
    line = leaf(claim(True, {"slab": slab, "tau": 0.0}), box="Aa", ends=ends)
    lines = [line, *({"box": box, "flows": []} for box in ("a", "AA"))]
    if holds:
        assert 4 * judged(ramp("sometime", condition), "undecided", lines).safe == 1
    else:
        with pytest.raises(UnprovedError, match="not decided"):
            judged(ramp("sometime", condition), "undecided", lines)


@pytest.mark.parametrize(("half", "is_forwards"), [("a", True), ("A", False)])
def test_a_halving_restricts_the_clock(half, is_forwards):
    """The first step ends before 0.25 on the lower half, and after it on the upper."""
    line = leaf(claim(True, [0] * 5), box=half, ends=(EARLY, half, [0.26, 0.0], None))
    lines = [line, {"box": half.swapcase(), "flows": []}]
    if is_forwards:
        assert 2 * judged(LOW, "undecided", lines).safe == 1
    else:
        with pytest.raises(UnprovedError, match="stage 1, step 0: it does not run forwards"):
            judged(LOW, "undecided", lines)


@pytest.mark.parametrize(
    ("box", "ends", "cause"),
    [
        ("aA", (EARLY, "a", None), "do not lead"),
        ("aA", (EARLY, "A", "a", None), "do not lead"),
        ("aA", (EARLY, "aaA", None), "do not lead"),
        ("aA", (EARLY, "b", None), "do not lead"),
        ("", (EARLY, "a", None), "do not lead"),
        (["0.5"], (EARLY, "a", None), "do not lead"),
        ("aA", (EARLY, "", None), "expected list"),
        ("aA", ("A", None), "first step"),
    ],
)
def test_a_wrong_halving_is_refused(box, ends, cause):
    with pytest.raises(RefusedError, match=cause):
        judged(LOW, "proved", [leaf(claim(True, [0] * 4), box=box, ends=ends)])


@pytest.mark.parametrize("step", [0, 2])
@pytest.mark.parametrize(("place", "value"), [(0, [0.0, 0.0]), (5, [1e-300])])
def test_a_changed_step_is_not_shared(step, place, value):
    leaves = quarters()
    leaves[1]["flows"][0]["steps"][step][place] = value
    with pytest.raises(UnprovedError, match=f"line 3, box 'aA': stage {step // 2}, step 0"):
        judged(LOW, "proved", leaves)


def test_the_same_steps_on_another_box_are_not_shared():
    leaves = [leaf(claim(True, [0]), box=box) for box in "aA"]
    with pytest.raises(UnprovedError, match=r"box 'A'.*not decided"):
        judged(ramp("end", "x <= 1.6"), "proved", leaves)


@pytest.mark.parametrize("other", [None, [{"times": [0.0], "values": ["-1"]}]])
def test_the_same_steps_under_another_signal_are_not_shared(other):
    leaves = [
        leaf(claim(False, MIDDLE), box=box, ends=(None, box), signals=signals, padding=3.0)
        for box, signals in (("A", PUSH), ("a", other))
    ]
    with pytest.raises(UnprovedError, match=r"box 'a'.*not decided"):
        judged(ramp("always", "x <= 0.4", "w", GUSTS), "refuted", leaves)


def test_a_stage_that_fails_is_not_kept():
    kept, line = [], leaf(claim(True, [0] * 4), box="a", ends=(EARLY, "a", None, None))
    for _ in range(2):
        with pytest.raises(UnprovedError, match="stage 1, step 1"):
            verdicts.prove_line((LOW, None), 2, json.dumps(line).encode(), kept)
        assert [len(flow.slabs) for _, flow in kept] == [2]
