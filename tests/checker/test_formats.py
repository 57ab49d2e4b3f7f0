"""Earlier formats convert on reading, and a step's recorded forks are followed."""

from dataclasses import replace
from pathlib import Path

import pytest
from certificates import lines_of, with_first_leaf
from stepping import UNIT, case_of, proof_of, step

import rigor
from rigor.errors import EnclosureError
from rigor.proof import choices, container
from rigor.writers.certificate import write_certificate

DATA = Path(__file__).parents[1] / "data"
HALVED = DATA / "format2" / "halved_in_flight.rigor"


@pytest.mark.parametrize(
    "path", sorted(DATA.glob("format*/*.rigor")), ids=lambda p: f"{p.parent.name}/{p.stem}"
)
def test_a_released_certificate_is_written_again_whole(path, tmp_path):
    write_certificate(contents := container.read(path), tmp_path / "again.rigor")
    assert container.read(tmp_path / "again.rigor") == contents


def test_halvings_become_stages():
    leaves = container.read(HALVED).leaves
    assert any(line["shared"] for line in lines_of(HALVED))
    for leaf, line in zip(leaves, lines_of(HALVED), strict=True):
        assert len(leaf.steps) == line["step_count"]
        assert leaf.stages[0].path == leaf.path[: len(leaf.path) - line["inherited"]]
        assert len({stage.path for stage in leaf.stages}) == len(leaf.stages)


def halvings(first, last):
    def change(line):
        line["steps"]["halvings"] = [
            [first, 0, last],
            [0, 1] + [0] * (line["step_count"] - 3) + [1],
        ]

    return change


@pytest.mark.parametrize(
    "change", [halvings(1, 0), halvings(0, 99), lambda line: line.update(inherited=99)]
)
def test_halvings_that_do_not_fit_the_path_are_invalid(change, tmp_path):
    result = rigor.check(with_first_leaf(HALVED, tmp_path / "c", change), jobs=1)
    assert result.outcome == "invalid" and "the halvings do not fit" in result.message


@pytest.mark.parametrize("rewritten", [False, True])
def test_a_lost_step_is_invalid(rewritten, tmp_path):
    def change(line):
        line["step_count"] += 1

    write_certificate(container.read(HALVED), tmp_path / "new")
    path = with_first_leaf(tmp_path / "new" if rewritten else HALVED, tmp_path / "c", change)
    result = rigor.check(path, jobs=1)
    assert result.outcome == "invalid" and "step rule: it has" in result.message


# The start forks or blends the first choice, and the step the second.
SWITCHED = case_of(
    {"x": "5 if p > 0 else 0"}, {"x": "1 if p > 0.5 else -1"}, parameters={"p": UNIT}
)


def taken(forks):
    proof = proof_of(SWITCHED, first := step(order=2, forks=forks))
    proof.take(first)
    return proof.step.forks, len(proof.front.strands)


@pytest.mark.parametrize(
    ("record", "made", "strands"),
    [
        (None, "f/ff", 4),
        ("f/fb", "f/fb", 3),
        ("b/f", "b/f", 2),
        ("b/b", "b/b", 1),
        # A record with too many decisions, or too few, is about other choices.
        ("b/bb", "b/f", 2),
        ("f/b", "f/ff", 4),
    ],
)
def test_a_step_follows_its_record_of_forks(record, made, strands):
    assert taken(record) == (made, strands)


def test_a_record_cannot_pass_the_limit_on_strands(monkeypatch):
    monkeypatch.setattr("rigor.kernels.rigorous.advance.MAX_STRANDS", 3)
    with pytest.raises(EnclosureError, match="limit of 3 strands"):
        taken("f/ff")


def test_retuning_the_guess_at_forks_leaves_a_certificate_valid(monkeypatch, tmp_path):
    path = DATA / "format3" / "jumps_and_forks.rigor"
    monkeypatch.setattr(choices.Expressions, "_fork_pays", lambda *_: False)
    monkeypatch.setattr("rigor.proof.verdict._replayer", rigor.proof.replay.Replayer)
    assert rigor.check(path, jobs=1)

    def forgetting(stage):
        return stage._replace(steps=tuple(each._replace(forks=None) for each in stage.steps))

    contents = container.read(path)
    leaves = (replace(x, stages=tuple(map(forgetting, x.stages))) for x in contents.leaves)
    write_certificate(replace(contents, leaves=tuple(leaves)), tmp_path / "c")
    assert not rigor.check(tmp_path / "c", jobs=1)
