"""`rigor witness` gives the referee each kind of proof, and says what it leaves out."""

import gzip
import json
from dataclasses import replace

import pytest
from proving import network_of, require, write_problem
from rigor_referee import command

import rigor
from rigor.cli import main
from rigor.proof import container, records
from rigor.proof.wide.records import WIDE, Leg
from rigor.referee import verdicts
from rigor.referee.flights import Course
from rigor.referee.requirements import Region
from rigor.witness import leaves, plans, rehearsal, writing

LAYERS = ([[1], [-1]], [0.1, 0.2]), "Relu", ([[-1, 0.8]], [0])
PORTS = {"inputs": ["x"], "outputs": ["u"]}
GUSTS = {"disturbances": {"w": [-0.1, 0.1]}}
SAFE = plans.PlannedClaim(True, Region("", None))
FALL = {"h": [9, 11], "v": [0, 0.5]}, {"h": "-v", "v": "1.62 - 0.6*v"}
# The horizon, the initial values, the dynamics, the requirement, and other tables.
CASES = {
    "cuts": (1, {"x": [1, 2], "y": [0, 1]}, {"x": "y", "y": "-x"}, require("end", "x*y <= -1"), {}),
    "sometime": (3, {"x": [1, 2]}, {"x": "-x"}, require("sometime", "x <= 0.07"), {}),
    "crossing": (9, *FALL, require("crossing", "v <= 3", surface="h"), {}),
    "kink in time": (2, {"x": [0, 1]}, {"x": "clip(t, 0.3, 1)"}, require("end", "x <= 2.55"), {}),
    "smooth feedback": (
        *(1, {"x": [0.5, 1]}, {"x": "u"}, require("end", "x <= 0.5")),
        {"network": network_of(([[1]], [0]), "Tanh", ([[-1]], [0])), "controller": PORTS},
    ),
    "sampled ReLU, a limiter and noise": (
        *(2, {"x": [-1, 1]}, {"x": "clip(u, -0.5, 0.5) + w"}, require("end", "abs(x) <= 0.6")),
        {"network": network_of(*LAYERS), "controller": PORTS | {"period": 0.5}, **GUSTS},
    ),
    "updates": (
        *(2, {"x": [0, 1]}, {"x": "u"}, require("always", "x <= 1.1")),
        {"network": network_of(*LAYERS), "controller": PORTS | {"period": 0.5}}
        | {"update": {"x": "x/2 + 0.3"}},
    ),
    "trials": (1, {"x": [0, 1]}, {"x": "w - x"}, require("end", "x <= 0.3"), GUSTS),
}


def certify(folder, *problem, **tables):
    path = write_problem(folder, *problem, **tables)
    return path, rigor.certify(path, folder / "out", jobs=1, report=False, undecided=0.05)


def witness(result, out):
    return main(["witness", str(result.certificate), "--out", str(out), "--jobs", "1"])


def referee(out, path, verdict):
    return command.main([str(out), "--problem", str(path), "--expect", verdict, "--jobs", "1"])


@pytest.mark.parametrize("name", CASES)
def test_the_referee_reproduces_the_verdict_and_the_shares(name, tmp_path, capsys):
    *problem, tables = CASES[name]
    path, result = certify(tmp_path, *problem, **tables)
    summary = writing.write_witness(result.certificate, tmp_path / "w", jobs=1)
    assert summary.is_whole and result.verdict != "undecided"
    for kind in ("safe", "unsafe"):
        assert float(getattr(summary.outcome, kind)) == pytest.approx(result.shares[kind], abs=2e-6)
    assert referee(tmp_path / "w", path, result.verdict) == 0, capsys.readouterr().out


def as_wide(certificate, leg):
    """The same claims, as if the wide flow had proved them."""
    stages = (records.Stage("", (leg,), WIDE),)
    flown = tuple(replace(leaf, stages=stages, trials=()) for leaf in certificate.leaves)
    return replace(certificate, leaves=flown)


@pytest.mark.parametrize("name", ["crossing", "sampled ReLU, a limiter and noise", "updates"])
def test_wide_certificates(name, tmp_path, monkeypatch, capsys):
    *problem, tables = CASES[name]
    path, result = certify(tmp_path, *problem, **tables)
    certificate = as_wide(container.read(result.certificate), Leg(1, 8, None, 1, 0, 0))
    monkeypatch.setattr(container, "read", lambda _: certificate)
    assert witness(result, tmp_path / "w") == 0, capsys.readouterr().out
    assert b'"counts"' in gzip.decompress((tmp_path / "w").read_bytes())
    assert referee(tmp_path / "w", path, result.verdict) == 0, capsys.readouterr().out


def test_a_wide_cell_is_halved_across_the_axis_that_is_to_blame(tmp_path):
    initial, condition = {"y": [0, 1], "x": [-1, 1]}, require("end", "sin(3*x)*cos(3*x) <= 0.6")
    text = write_problem(
        tmp_path, 1, initial, {"y": "1", "x": "0.1*sin(3*x)^2"}, condition
    ).read_bytes()
    plan = plans.LeafPlan("", [], [SAFE], Course(8, 2, [4]))
    written = leaves.write_plan(text, None, plan)
    cells = [c["cell"] for flow in json.loads(written.lines[0])["flows"] for c in flow["claims"]]
    assert not written.lost and len(cells) > 1 and set("".join(cells)) == {"b", "B"}


def test_a_false_wide_claim_is_left_out_with_its_reason(tmp_path):
    text = write_problem(tmp_path, 1, {"x": 3}, {"x": "x^2"}, require("end", "t <= 2")).read_bytes()
    plan = plans.LeafPlan("", [], [SAFE], Course(8, 2, [4]))
    written = leaves.write_plan(text, None, plan)
    assert written.lost == 1 and "no step of the wide flow holds" in written.reason


def test_steps_that_are_too_coarse_are_repaired(tmp_path, monkeypatch):
    path, result = certify(tmp_path, 1, {"x": [1, 2]}, {"x": "-x^2"}, require("end", "x <= 0.7"))
    certificate = container.read(result.certificate)
    leaf = certificate.leaves[0]
    coarse = leaf.steps[0]._replace(length=None, shape=leaf.steps[0].shape._make([(1, 1), 3] * 2))
    cell = replace(leaf.cells[0], path="", verdict="safe")
    leaf = replace(
        leaf, path="", stages=(leaf.stages[0]._make(["", (coarse,), "taylor"]),), cells=(cell,)
    )
    monkeypatch.setattr(container, "read", lambda _: replace(certificate, leaves=(leaf,)))
    assert witness(result, tmp_path / "w") == 0 and referee(tmp_path / "w", path, "proved") == 0


def halved_in_flight(tmp_path, limit, order):
    """Plans for the two halves, which share a first step of that order."""
    problem = 1, {"x": [1, 2]}, {"x": "-x^2"}, require("end", f"x <= {limit}")
    text, goals = write_problem(tmp_path, *problem).read_bytes(), [SAFE]
    first = plans.PlannedStep((0.1, 0.01), False, (((1, 1), order), ((1, 1), 2)), 14, 2, "")
    ends = [replace(first, end=(k / 5, 0.0), shapes=(((1, 1), 8),) * 2) for k in range(1, 6)]
    ends[-1] = replace(ends[-1], lands=True)
    flows = [plans.PlannedFlow(None, [first, *(replace(x, path=h) for x in ends)]) for h in "aA"]
    return text, [plans.LeafPlan(h, [flow], goals) for h, flow in zip("aA", flows, strict=True)]


def steps_of(written):
    return json.loads(written.lines[0])["flows"][0]["steps"]


def test_neighbours_share_the_steps_before_their_halving(tmp_path):
    (text, halves), kept = halved_in_flight(tmp_path, 0.7, 6), []
    lower = leaves.write_plan(text, None, halves[0], kept)
    shared = kept[0][1]
    upper = leaves.write_plan(text, None, halves[1], kept)
    assert kept[0][1] is shared and upper == leaves.write_plan(text, None, halves[1])
    assert not lower.lost and not upper.lost and steps_of(lower)[0] == steps_of(upper)[0]
    assert (steps_of(lower)[1], steps_of(upper)[1]) == ("a", "A")
    for written in (lower, upper):
        verdicts.prove_line((text, None), 2, written.lines[0])


def test_a_leaf_is_followed_on_its_own_box_if_the_shared_steps_are_too_loose(tmp_path):
    text, (_, upper) = halved_in_flight(tmp_path, 0.669, 2)
    written = leaves.write_plan(text, None, upper)
    assert not written.lost and "A" not in steps_of(written)
    verdicts.prove_line((text, None), 2, written.lines[0])


def stretchable(tmp_path):
    """Forty steps, of which the first leaves nearly all of the error."""
    problem = 1, {"x": [1, 1.1]}, {"x": "-x^2"}, require("end", "x <= 0.525")
    first = plans.PlannedStep((0.025, 0.0), False, (((1, 1), 2), ((1, 1), 2)), 14, 2, "")
    later = replace(first, shapes=(((1, 1), 10), ((1, 1), 6)))
    steps = [replace(later, end=(k / 40, 0.0), may_stretch=True) for k in range(2, 40)]
    flow = plans.PlannedFlow(None, [first, *steps, replace(later, end=(1.0, 0.0), lands=True)])
    return write_problem(tmp_path, *problem).read_bytes(), plans.LeafPlan("", [flow], [SAFE])


def test_a_leaf_with_room_takes_fewer_steps(tmp_path):
    text, plan = stretchable(tmp_path)
    written = leaves.write_plan(text, None, plan)
    ends = [step[0] for step in steps_of(written)]
    assert not written.lost and len(ends) < 35 and ends[-2:] == [[39 / 40, 0], None]
    verdicts.prove_line((text, None), 2, written.lines[0])


def test_the_planned_steps_are_taken_if_stretched_ones_lose_a_claim(tmp_path, monkeypatch):
    text, plan = stretchable(tmp_path)
    monkeypatch.setattr(rehearsal, "_DEAR_TERMS", (0, 0))
    monkeypatch.setattr(rehearsal, "_unit", lambda key: key[1] - 1)  # Lowers each order to 1.
    monkeypatch.setattr(leaves, "_STRETCHINGS", leaves._STRETCHINGS[:1])
    written = leaves.write_plan(text, None, plan)
    assert not written.lost and len(steps_of(written)) == 40


def test_steps_are_not_stretched_on_the_way_to_a_cut(tmp_path):
    *problem, _ = CASES["cuts"]
    certificate = container.read(certify(tmp_path, *problem)[1].certificate)
    cut = next(leaf for leaf in certificate.leaves if any(cell.cut for cell in leaf.cells))
    whole = replace(cut, cells=(replace(cut.cells[0], path="", cut=None),))
    assert not plans._roomy_boxes([cut, whole]) and not plans._roomy_boxes([whole] * 3)
    assert plans._roomy_boxes([whole] * 2) == {stage.path for stage in cut.stages}


def test_a_shared_stage_is_kept_whole_though_the_claim_needs_less(tmp_path):
    problem = 1, {"x": [1, 2]}, {"x": "-1"}, require("always", "x <= 3", during=[0, 0.75])
    text = write_problem(tmp_path, *problem).read_bytes()
    step = plans.PlannedStep((0.25, 0.0), False, (((1, 1), 2),) * 2, 14, 2, "")
    steps = [replace(step, end=(k / 4, 0.0), lands=k > 2) for k in range(1, 5)]
    for box, count in (("", 3), ("a", 4)):
        plan = plans.LeafPlan(box, [plans.PlannedFlow(None, steps)], [SAFE])
        written = leaves.write_plan(text, None, plan)
        assert sum(isinstance(each, list) for each in steps_of(written)) == count
        verdicts.prove_line((text, None), 2, written.lines[0])


def test_what_the_referee_cannot_prove_is_left_out(tmp_path, capsys):
    path, result = certify(tmp_path, 1, {"x": 1}, {"x": "0"}, require("always", "x <= 1"))
    assert result.verdict == "proved" and witness(result, tmp_path / "w") == 3
    assert "weaker" in capsys.readouterr().out
    assert [referee(tmp_path / "w", path, each) for each in ("proved", "undecided")] == [1, 0]


def test_what_is_out_of_scope_is_refused_by_name(tmp_path, capsys):
    problem = 1, {"x": [0, 1]}, {"x": "1 if t < 0.5 else 0"}, require("end", "x <= 2")
    assert witness(certify(tmp_path, *problem)[1], tmp_path / "w") == 2
    assert "`if`" in capsys.readouterr().err and not (tmp_path / "w").exists()


def test_only_a_witness_is_replaced(tmp_path, capsys):
    path, result = certify(tmp_path, 1, {"x": [0, 1]}, {"x": "1"}, require("end", "x <= 3"))
    for out in (path, result.certificate, tmp_path, tmp_path / "missing" / "w"):
        assert witness(result, out) == 2 and out.name in capsys.readouterr().err
    assert witness(result, tmp_path / "w") == 0
    first = (tmp_path / "w").read_bytes()
    assert witness(result, tmp_path / "w") == 0 and (tmp_path / "w").read_bytes() == first
    assert gzip.decompress(first).count(b"\n") == 2
