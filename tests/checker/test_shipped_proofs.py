"""The certificates in proofs/ are for the examples, and say what their figures say."""

import json
from pathlib import Path

import pytest
from proving import EXAMPLES

from rigor.cli import main
from rigor.proof import container

PROOFS = sorted((Path(__file__).parents[2] / "proofs").glob("*/certificate.rigor"))


@pytest.mark.parametrize("path", PROOFS, ids=lambda path: path.parent.name)
def test_a_leaf_is_proved_again(path, capsys):
    figures, contents = json.loads(path.with_name("figures.json").read_text()), container.read(path)
    assert (contents.verdict, len(contents.leaves)) == (figures["verdict"], figures["leaves"])
    problem = EXAMPLES / f"{path.parent.name}.toml"
    main(["check", str(path), "--problem", str(problem), "--sample", "1", "--jobs", "1"])
    assert "were proved again" in capsys.readouterr().out
