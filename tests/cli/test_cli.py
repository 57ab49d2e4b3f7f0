"""The commands, by what they print and by their exit status."""

import csv
import json
import math
import os
import subprocess
import sys
import zipfile
from dataclasses import replace

import pytest
from running import ENVIRONMENT, python, write_logistic

import rigor
from rigor.cli.program import main
from rigor.proof import container
from rigor.writers.certificate import write_certificate


@pytest.fixture
def command(capsys, tmp_path, monkeypatch):
    """Runs a command line in a folder with decay.toml, and gives its status, output and errors."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    text = rigor.example("decay", tmp_path).read_text()
    (tmp_path / "loose.toml").write_text(text.replace("x <= 0.5", "x <= 0.75"))

    def run(line):
        try:
            status = main(line.split())
        except SystemExit as error:
            status = error.code
        return status, *capsys.readouterr()

    return run


@pytest.mark.parametrize(
    ("arguments", "status", "verdict"),
    [
        ("loose.toml", 0, "proved"),
        ("decay.toml --tight --undecided 0.1", 1, "refuted"),
        ("decay.toml --stop-at-refutation", 1, "refuted"),
        ("decay.toml --budget 0", 3, "undecided"),
    ],
)
def test_certify_and_check(command, tmp_path, arguments, status, verdict):
    found, printed, errors = command(f"certify {arguments} --out out")
    assert found == status and printed.split()[1] == f"{verdict}:"
    assert errors.startswith("rigor: refuted: low fails") if "--tight" in arguments else not errors
    assert json.loads((tmp_path / "out/summary.json").read_text())["verdict"] == verdict
    assert (tmp_path / "out/report.html").stat().st_size
    found, printed, _ = command("check out/certificate.rigor")
    assert found == 0 and "x in [1, 2]" in printed and "at the end, x <= 0." in printed
    assert printed.splitlines()[-1].split()[:2] == ["verdict:", f"{verdict}:"]


def test_the_terminal_says_what_failed_and_why_a_part_is_undecided(command):
    printed = command("certify decay.toml --out out --no-report")[1]
    rows = {line[:16].rstrip(": "): line[16:] for line in printed.splitlines()}
    assert (rows["violates"], rows["margin"]) == ("low", "low is violated, by at most 0.236")
    assert "%: the " in rows["undecided"] and rows["stopped"] == "the goal is met"
    assert f"claimed margin: {rows['margin']}" in command("check out/certificate.rigor")[1]
    printed = command("certify loose.toml --out out --no-report")[1]
    assert "low holds, by at least 0.0142\n" in printed and "stopped" not in printed


def test_no_report_leaves_only_the_certificate_and_its_summary(command, tmp_path):
    def summary():
        found = json.loads((tmp_path / "out/summary.json").read_text())
        return list((found | {"run": list(found["run"])}).items())

    command("certify loose.toml --out out")
    with_report = summary()
    script = (
        "import sys, rigor.cli; rigor.cli.main(); assert not {'jinja2', 'PIL'} & {*sys.modules}"
    )
    printed = python(["-c", script], "certify", "loose.toml", "--out", "out", "--no-report")
    assert "proved" in printed and "report" not in printed
    left = {path.name for path in (tmp_path / "out").iterdir()}
    assert left == {"certificate.rigor", "summary.json"} and summary() == with_report


def test_the_options_of_check(command):
    command("certify loose.toml --out out --precision 80")
    check = "check out/certificate.rigor"
    assert "arb at 80 bits" in command(check)[1]
    assert "arb at 80 bits" in command(f"{check} --arithmetic arb")[1]
    assert "arb at 100 bits" in command(f"{check} --precision 100")[1]
    assert "binary64 at 53 bits" in command(f"{check} --arithmetic binary64")[1]
    assert command(f"{check} --problem loose.toml")[0] == 0
    status, printed, _ = command(f"{check} --problem decay.toml")
    assert status == 1 and "problem rule" in printed and "verdict:" not in printed
    status, printed, _ = command(f"{check} --sample 5")
    assert status == 3 and "partial" in printed and "verdict:" not in printed
    assert command(f"{check} --sample 0")[0] == 2


def test_check_insists_on_the_network(command):
    for name in ("cw_a", "cw_b"):
        command(f"example {name} .")
    assert command("certify cw_a.toml --network cw_b.onnx --budget 0 --out out")[0] == 3
    check = "check out/certificate.rigor --problem cw_a.toml"
    status, printed, _ = command(check)
    assert status == 1 and "another network" in printed
    assert command(f"{check} --network cw_b.onnx")[0] == 0


def test_a_changed_member_is_invalid_and_a_damaged_file_unreadable(command, tmp_path):
    command("certify decay.toml --out .")
    with zipfile.ZipFile("certificate.rigor") as old, zipfile.ZipFile("changed", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"x <= 0.5", b"x <= 0.4"))
    status, printed, _ = command("check changed")
    assert status == 1 and "hash rule" in printed
    (tmp_path / "cut").write_bytes((tmp_path / "certificate.rigor").read_bytes()[:-30])
    assert command("check cut")[:2] == (2, "")


def test_a_strangers_text_cannot_forge_a_line(command, tmp_path):
    text = (tmp_path / "decay.toml").read_text().replace("x <= 0.5", r"x\n<=\r0.5")
    (tmp_path / "odd.toml").write_text(text)
    command("certify odd.toml --out .")
    assert r"x\n<=\r0.5" in command("check certificate.rigor")[1]
    assert r"\x1b" in command("check \x1b[2J")[2]


def test_report_checks_only_when_asked(command, tmp_path):
    command("certify loose.toml --out good")
    contents = container.read("good/certificate.rigor")
    write_certificate(replace(contents, source=rigor.load_problem("decay.toml").source), "false")
    status, printed, _ = command("report false --out unchecked")
    assert status == 0 and "not checked" in printed
    assert "were not re-proved" in (tmp_path / "unchecked/report.html").read_text()
    assert command("report false --out checked --check")[0] == 1
    assert not list((tmp_path / "checked").iterdir())
    assert command("report good/certificate.rigor --out checked --check")[0] == 0
    assert "were proved again" in (tmp_path / "checked/report.html").read_text()
    assert "is not about" in command("report false --out good")[2]


def test_diff(command, tmp_path):
    command("certify decay.toml --out old")
    command("certify loose.toml --out new")
    status, printed, _ = command("diff old/certificate.rigor new/certificate.rigor")
    assert status == 0 and "not checked" in printed and "requirements differ" in printed
    assert command("diff new/certificate.rigor old/certificate.rigor --out map")[0] == 1
    assert json.loads((tmp_path / "map/diff.json").read_text())["shares"]["lost"] > 0.6
    command(f"certify {write_logistic('.')} --out other --budget 0")
    assert command("diff old/certificate.rigor other/certificate.rigor")[0] == 2


def test_estimate_claims_nothing(command, tmp_path):
    status, printed, _ = command("estimate loose.toml --out out --jobs 1")
    assert status == 0 and [path.name for path in (tmp_path / "out").iterdir()] == ["summary.json"]
    printed += (tmp_path / "out/summary.json").read_text()
    assert '"rigorous": false' in printed and "prove" not in printed and "certif" not in printed


def test_compare_with_a_baseline(command):
    options = "--samples 10 --jobs 1"
    command("certify loose.toml --out old")
    assert command(f"compare old/certificate.rigor --out old {options}")[0] == 0
    options += " --out again --baseline old/comparison.json"
    assert command(f"compare old/certificate.rigor {options}")[0] == 0
    assert "earlier certificate" in command("certify decay.toml --out old")[2]
    status, printed, _ = command(f"compare old/certificate.rigor {options}")
    assert status == 1 and "regression" in printed


def test_simulate(command):
    def rows(options):
        status, printed, _ = command(f"simulate decay.toml {options}")
        assert status == 0
        return [{k: float(x) for k, x in r.items()} for r in csv.DictReader(printed.splitlines())]

    expected = {"x": 2, "low": 2 / math.e, "holds": 0, "margin.low": 0.5 - 2 / math.e}
    assert rows("--at x=2") == [pytest.approx(expected)]
    assert rows("--at x=2 --states")[-1] == pytest.approx({"t": 1, "x": 2 / math.e})
    samples = rows("--samples 20 --seed 3")
    assert len(samples) == 20 and samples == rows("--samples 20 --seed 3") != rows("--samples 20")
    assert all(row["holds"] == (row["x"] <= math.e / 2) for row in samples)


def test_example(command, tmp_path):
    assert {"decay", "cw_corridor"} <= set(command("example")[1].split())
    assert command("example cw_corridor demo")[0] == command("example cw_corridor demo")[0] == 0
    assert rigor.load_problem("demo/cw_corridor.toml").source.network
    (tmp_path / "decay.toml").write_text("mine")
    assert command("example decay .")[0] == 2 and (tmp_path / "decay.toml").read_text() == "mine"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("", "COMMAND"),
        ("certify decay.toml", "--out"),
        ("certify decy.toml --out out", "did you mean 'decay.toml'"),
        ("certify decay.toml --out decay.toml", "cannot be made a folder"),
        ("certify decay.toml --out out --jobs 2 --scheduler x", "either jobs or a scheduler"),
        ("check decay.toml", "not a certificate"),
        ("check missing --network x", "network"),
        ("report missing --out out", "no such file"),
        ("simulate decay.toml --at y=1", "'y'"),
        ("simulate decay.toml --at x", "name=number"),
        ("simulate decay.toml --at x=nan", "finite"),
        ("simulate decay.toml --at x=1,x=2", "twice"),
        ("simulate decay.toml --at x=1 --samples 2", "not both"),
        ("example ../cli out", "no example"),
        ("train nothing --out out", "invalid choice"),
    ],
)
def test_bad_input(command, line, cause):
    status, printed, errors = command(line)
    assert (status, printed) == (2, "") and cause in errors and "Traceback" not in errors


@pytest.mark.parametrize("error", [AssertionError, ValueError, MemoryError, rigor.InputError])
def test_a_failing_search_is_an_internal_error(command, monkeypatch, error):
    def fail(*_):
        raise error("planted")

    monkeypatch.setattr("rigor.search.run.solve", fail)
    status, printed, errors = command("certify loose.toml --out out")
    assert (status, printed) == (4, "") and "planted" in errors


def test_a_failing_check_is_an_internal_error(command, monkeypatch):
    command("certify loose.toml --out .")
    monkeypatch.setattr("rigor.proof.verdict.check_leaf", lambda *_: int("planted"))
    status, printed, errors = command("check certificate.rigor")
    assert (status, printed) == (4, "") and "planted" in errors


def test_a_terminal_gets_a_progress_bar(command, monkeypatch):
    monkeypatch.setattr("sys.stderr.isatty", lambda: True)
    assert "safe 0.0%, unsafe 0.0%" in command("certify decay.toml --out out")[2]


def test_the_module_runs_as_a_command():
    assert python(["-m", "rigor", "--version"]) == f"rigor {rigor.__version__}\n"


@pytest.mark.skipif(not os.path.exists("/dev/full"), reason="needs a device that is always full")
@pytest.mark.parametrize("options", [["--json"], [], ["--json", "--nonsense"]])
def test_a_full_disk_is_not_an_invalid_certificate(tmp_path, options):
    certificate = rigor.certify(write_logistic(tmp_path), tmp_path, budget=0, report=False)
    line = [sys.executable, "-m", "rigor", "check", certificate, "--jobs", "1", *options]
    with open("/dev/full", "w") as full:
        done = subprocess.run(line, stdout=full, stderr=full, env=ENVIRONMENT, check=False)
    assert done.returncode == (2 if "--nonsense" in options else 4)


@pytest.mark.parametrize("name", ["x", "holds"])
def test_no_two_headings_of_simulate_are_equal(command, tmp_path, name):
    path = tmp_path / "decay.toml"
    path.write_text(path.read_text().replace('name = "low"', f'name = "{name}"'))
    assert command("simulate decay.toml")[1].startswith(f"x,value.{name},holds,margin.{name}\n")


def test_a_notice_escapes_a_folder_s_name(command):
    errors = command("certify decay.toml --out a\x1b[2Jb --resume --no-report --budget 0")[2]
    assert "a\\x1b[2Jb" in errors and "\x1b" not in errors


@pytest.mark.parametrize(
    ("table", "notice"),
    [
        ("[disturbances]\nw = [-1, 1]\n[definitions]\nd = '2*w'", "w is never used"),
        ("[distribution]\nx = { mean = 5, sigma = 1 }", "the mean lies outside"),
        ("[distribution]\nx = { mean = 1, sigma = 1 }", None),
    ],
)
def test_a_table_that_hardly_acts_gets_a_notice(command, tmp_path, table, notice):
    path = tmp_path / "decay.toml"
    path.write_text(f"{path.read_text()}\n{table}\n")
    status, _, errors = command("simulate decay.toml")
    assert status == 0 and (notice in errors if notice else not errors)


def test_diff_tells_a_fault_from_a_short_run(command, tmp_path):
    command("certify loose.toml --out old --no-report")
    command("certify loose.toml --out short --no-report --cpu-budget 0")
    command("certify decay.toml --out bad --no-report")
    short, bad = (f"diff old/certificate.rigor {new}/certificate.rigor" for new in ("short", "bad"))
    assert command(short)[0] == command(bad)[0] == 1
    status, printed, _ = command(f"{short} --fail-on unsafe")
    assert status == 0 and "The new run was cut short (the time budget ran out)" in printed
    status, printed, _ = command(f"{bad} --fail-on unsafe --out map")
    assert status == 1 and "now unsafe:     64." in printed and "cut short" not in printed
    (margin,) = json.loads((tmp_path / "map/diff.json").read_text())["margins"]
    assert (margin["old"]["status"], margin["new"]["status"]) == ("holds", "violated")
    assert margin["change"] == pytest.approx(-0.25, abs=1e-6) and "(-0.25)" in printed
