"""The bundled problems give the answers in their first lines, and their certificates check."""

import re
import runpy
from copy import deepcopy
from pathlib import Path

import pytest
from proving import (
    ARITHMETICS,
    EXAMPLES,
    assert_encloses,
    assert_verdicts,
    certified,
    mp,
    real,
    reasons,
)

import rigor

TESTS = Path(__file__).parents[1]
AGREEMENT = runpy.run_path(str(TESTS.parent / "benchmarks" / "agreement.py"))
ANSWERS = {
    "Proved": {"proved"},
    "Refuted": {"refuted"},
    "Never proved": {"undecided", "refuted"},
}
SMALL = sorted(p.stem for p in EXAMPLES.glob("*.toml") if "[controller]" not in p.read_text())
IN_BOTH = ("decay", "rotation", "needle", "graze", "first_crossing")
both_arithmetics = pytest.mark.parametrize("arithmetic", ARITHMETICS)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    results = {}

    def result(name, arithmetic="binary64", tight=False):
        if (key := (name, arithmetic, tight)) not in results:
            problem, out = EXAMPLES / f"{name}.toml", tmp_path_factory.mktemp(name)
            results[key] = certified(problem, out, arithmetic=arithmetic, tight=tight, report=False)
        return results[key]

    return result


@pytest.mark.parametrize(
    ("name", "arithmetic"), [(n, "binary64") for n in SMALL] + [(n, "arb") for n in IN_BOTH]
)
def test_the_answer_is_the_one_in_the_first_line(run, name, arithmetic):
    line, result = (EXAMPLES / f"{name}.toml").read_text().splitlines()[0], run(name, arithmetic)
    assert result.verdict in ANSWERS[re.match("# (Proved|Refuted|Never proved)", line)[1]]
    assert sum(result.shares.values()) == pytest.approx(1)
    assert (result.counterexample is not None) == (result.verdict == "refuted")
    if ". Undecided" in line:
        assert result.verdict == "undecided"
    if share := re.search(r"safe share (?:.* = )?(0\.\d+)", line):
        safe, undecided = result.shares["safe"], result.shares["undecided"]
        rounding = 0.5 * 10.0 ** (2 - len(share[1])) if len(share[1]) > 3 else 0
        assert safe - rounding <= float(share[1]) <= safe + undecided + rounding
        assert undecided <= 0.005


@pytest.mark.parametrize("name", IN_BOTH)
@pytest.mark.parametrize(("made", "checked"), [ARITHMETICS, ARITHMETICS[::-1]])
def test_the_other_arithmetic_accepts_the_certificate(run, name, made, checked):
    result = rigor.check(run(name, made).certificate, arithmetic=checked, jobs=1)
    assert result, result.message
    assert checked in result.message


@both_arithmetics
def test_decay(run, arithmetic):
    result = run("decay", arithmetic)
    assert_encloses(result, lambda x: x / mp.e, "low", excess=1e-4)
    assert_verdicts(result, lambda x: x / mp.e <= 0.5)


@both_arithmetics
def test_rotation(run, arithmetic):
    assert_encloses(run("rotation", arithmetic), lambda x, y: x, "back", excess=1e-5)


@both_arithmetics
def test_needle(run, arithmetic):
    result = run("needle", arithmetic)
    assert_verdicts(result, lambda x: abs(x - real("1/3")) >= 2**-20)
    safe = [cell["box"]["x"] for cell in result.summary["cells"] if cell["verdict"] == "safe"]
    assert all(high <= 1 / 3 - 2**-20 or low >= 1 / 3 + 2**-20 for low, high in safe)
    assert result.shares["safe"] >= 0.99


@both_arithmetics
def test_first_crossing(run, arithmetic):
    result = run("first_crossing", arithmetic)
    assert_encloses(result, lambda x: -mp.sqrt(x * x - 1), "falling", excess=0.1)
    assert_encloses(result, lambda x: mp.acos(1 / x), "falling", excess=0.1, kind="event_times")


@both_arithmetics
def test_graze(run, arithmetic):
    result = run("graze", arithmetic)
    assert_verdicts(result, lambda v: v >= 2)
    assert "graze" in reasons(result)
    for cell in result.summary["cells"]:
        slow, fast = map(real, cell["box"]["v"])
        if cell["verdict"] == "safe":
            earliest, latest = ((v - mp.sqrt(v * v - 4)) / 2 for v in (fast, slow))
            for low, high in (cell["bounds"]["early"], cell["event_times"]["early"]):
                assert earliest - 0.05 <= low <= earliest and latest <= high <= latest + 0.05
        else:
            assert cell.get("event_times", {}).get("early", [None, None]) == [None, None]


def test_second_dip(run):
    def time(x):
        return 3 * mp.pi + mp.asin(1 / (10 * x))

    def gap(x):
        return x * mp.cos(time(x)) + 2 - time(x) / 10

    assert_encloses(run("second_dip"), gap, "close", excess=0.01)
    assert_encloses(run("second_dip"), time, "close", excess=1, kind="event_times")


def test_spike(run):
    assert_verdicts(run("spike"), lambda a: a <= 1)
    assert_encloses(run("spike"), lambda a: a, "low", excess=0.01)
    assert_encloses(run("spike"), lambda a: real("3.7"), "low", excess=0.02, kind="event_times")


def test_blow_up_names_the_time_reached(run):
    for cell in run("blow_up").summary["cells"]:
        reached = float(re.search(r"t = ([\d.]+)", cell["reason"])[1])
        assert 0.5 < reached <= 1 / cell["box"]["x"][1] + 1e-5


def test_drain_names_the_square_root(run):
    assert "sqrt" in reasons(run("drain"))


@pytest.mark.parametrize(
    ("name", "requirement", "low", "high", "excess"),
    [
        ("volterra", "prey", 0.78011212, 1.18177535, 0.01),
        ("volterra", "predator", 2.92943678, 3.04923355, 0.01),
        ("laub_loomis", "final_low", 2.672001, 2.697506, 0.01),
    ],
)
def test_bounds_contain_the_sampled_range(run, name, requirement, low, high, excess):
    result = run(name, tight=name == "volterra")
    lows, highs = zip(*(c["bounds"][requirement] for c in result.summary["cells"]), strict=True)
    # The sampled figures are rounded.
    assert low - excess <= min(lows) <= low + 1e-6
    assert high - 1e-6 <= max(highs) <= high + excess


def test_the_rendezvous_corridor_is_proved_and_agrees_with_simulation(tmp_path):
    result = rigor.certify(EXAMPLES / "cw_corridor.toml", out=tmp_path, report=False)
    rows = AGREEMENT["read_rows"](TESTS / "data" / "cw_corridor.csv")
    assert result.verdict == "proved"
    assert all(cell["bounds"]["arrival"][1] <= 1 for cell in result.summary["cells"])
    assert len(rows) == 24
    assert AGREEMENT["disagreements"](result.summary, rows) == []


def test_the_row_comparison_notices_each_kind_of_disagreement(run):
    summary, disagreements = run("rotation").summary, AGREEMENT["disagreements"]
    row = {"x": 1.0, "y": 0.0, "back": 1.0, "holds": 1}
    assert disagreements(summary, [row]) == []
    for change, fault in (
        ({"x": 3}, "no cell"),
        ({"back": 0.6}, "back is"),
        ({"holds": 0}, "is safe"),
    ):
        assert fault in disagreements(summary, [row | change])[0]
    unknown = deepcopy(summary)
    for cell in unknown["cells"]:
        cell.update(verdict="undecided", bounds={"back": [None, None]})
    assert disagreements(unknown, [row | {"back": 0.6, "holds": 0}]) == []
