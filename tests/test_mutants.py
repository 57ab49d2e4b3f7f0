"""The mutation campaign is too long for the suite, but its catalogue can be kept true."""

from pathlib import Path

from mutants import read_mutants

ROOT = Path(__file__).parents[1]


def test_every_mutant_matches_its_source_and_names_tests_that_exist():
    mutants = read_mutants(ROOT)
    files = {path.stem.removeprefix("test_") for path in ROOT.glob("tests/*/test_*.py")}
    assert len(mutants) > 700 and {name for mutant in mutants for name in mutant.tests} <= files
