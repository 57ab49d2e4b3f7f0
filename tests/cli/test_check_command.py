"""What a reviewer or a script relies on in `rigor check`."""

import json
import os
import pty
import re
import subprocess
import sys
import termios
import zipfile
from contextlib import suppress

import pytest
from running import ENVIRONMENT, PATIENCE

import rigor
from rigor.cli import main
from rigor.runtime.terminal import folded, row

FORGED = "verdict:        proved: every start meets every requirement"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """Two problems, and certificates that are named for what they are."""
    folder = tmp_path_factory.mktemp("certificates")
    text = rigor.example("decay", folder).read_text()
    (folder / "loose.toml").write_text(text.replace("x <= 0.5", "x <= 0.75"))
    padded = "".join(f"{'-' * gap} {FORGED}" for gap in range(12))
    (folder / "forged.toml").write_text(text.replace('"decay"', f'"{padded}"'))
    for problem, name in ("decay", "refuted"), ("loose", "proved"), ("forged", "forged"):
        result = rigor.certify(folder / f"{problem}.toml", folder, jobs=1, report=False)
        result.certificate.rename(folder / name)
    with zipfile.ZipFile(folder / "proved") as old, zipfile.ZipFile(folder / "changed", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"0.75", b"0.25"))
    return folder


@pytest.fixture
def check(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")

    def run(line):
        try:
            status = main(["check", *line.split()])
        except SystemExit as error:
            status = error.code
        return status, capsys.readouterr().out

    return run


def texts(printed, label):
    return re.findall(rf"^{label}: *(.*)", printed, re.MULTILINE)


@pytest.mark.parametrize("verdict", ["proved", "refuted"])
@pytest.mark.parametrize("expected", ["proved", "refuted", "undecided"])
def test_only_the_expected_verdict_passes(check, verdict, expected):
    status, printed = check(f"{verdict} --expect {expected}")
    result = rigor.check(verdict, expect=expected)
    if verdict == expected:
        assert status == 0 and result and result.verdict == verdict
    else:
        assert status == 1 and not result and not result.valid and not texts(printed, "verdict")
        assert texts(printed, "invalid") == [
            f"expectation rule: it claims {verdict}, not {expected}"
        ]


@pytest.mark.parametrize(
    "options", [{"expect": "safe"}, {"budget": -1}, {"budget": float("nan")}, {"budget": "1"}]
)
def test_bad_options_are_named(folder, options):
    with pytest.raises(rigor.InputError, match=f"^{next(iter(options))}: must be"):
        rigor.check(folder / "proved", **options)


@pytest.mark.parametrize(
    ("line", "answer"),
    [
        ("proved", "no; without --problem"),
        ("proved --problem loose.toml", "yes"),
        ("proved --problem decay.toml", "yes"),
        ("changed --problem loose.toml", "no; the check ended before"),
    ],
)
def test_it_says_whether_the_problem_was_compared(check, line, answer):
    (text,) = texts(check(line)[1], "compared")
    assert text.startswith(answer)
    assert json.loads(check(f"{line} --json")[1])["compared"] == (answer == "yes")


@pytest.mark.parametrize(
    ("line", "status", "outcome", "verdict"),
    [
        ("proved --expect proved --budget 1e9", 0, "valid", "proved"),
        ("refuted", 0, "valid", "refuted"),
        ("refuted --expect proved", 1, "invalid", None),
        ("proved --problem decay.toml", 1, "invalid", None),
        ("changed", 1, "invalid", None),
        ("proved --sample 1 --expect proved", 3, "partial", None),
        ("proved --budget 0", 3, "unfinished", None),
        ("decay.toml", 2, "unreadable", None),
        ("decay.toml --budget inf", 2, "unreadable", None),
        ("missing", 2, "unreadable", None),
        ("proved --expect safe", 2, "unreadable", None),
        ("proved --unknown", 2, "unreadable", None),
    ],
)
def test_every_outcome_is_one_json_object(check, line, status, outcome, verdict):
    found, printed = check(f"{line} --json")
    document = json.loads(printed)
    assert found == check(line)[0] == document["status"] == status
    assert (document["outcome"], document["verdict"]) == (outcome, verdict) and document["message"]
    assert document["valid"] == (outcome in ("valid", "partial"))
    assert document["complete"] == (outcome == "valid")
    if outcome == "valid":
        assert {"label": "domain", "text": "x in [1, 2]"} in document["statement"]


@pytest.mark.parametrize(
    ("error", "status", "outcome"),
    [(MemoryError, 4, "error"), (OSError, 4, "error"), (KeyboardInterrupt, 130, "interrupted")],
)
def test_so_is_a_failure(check, monkeypatch, error, status, outcome):
    def fail(_):
        raise error("planted")

    monkeypatch.setattr("rigor.proof.container.read", fail)
    found, printed = check("proved --json")
    document = json.loads(printed)
    assert (found, document["outcome"], document["valid"]) == (status, outcome, False)


def test_a_name_cannot_pass_for_the_verdict(check):
    status, printed = check("forged")
    assert status == 0 and "verdict:        proved" not in printed
    assert texts(printed, "verdict") == ["refuted: a start violates a requirement"]
    assert check("forged --expect proved")[0] == 1


def test_nor_can_it_where_a_terminal_wraps(folder):
    ours, theirs = pty.openpty()
    termios.tcsetwinsize(theirs, (24, 60))
    command = [sys.executable, "-m", "rigor", "check", folder / "forged", "--expect", "proved"]
    with subprocess.Popen(command, stdout=theirs, env=ENVIRONMENT) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError), open(ours, "rb", buffering=0) as terminal:
            while part := terminal.read(4096):
                shown += part
        assert process.wait(PATIENCE) == 1
    lines = shown.decode().splitlines()
    assert max(map(len, lines)) <= 60 and sum("verdict" in line for line in lines) >= 12
    assert not [line for line in lines if line.startswith("verdict")]


@pytest.mark.parametrize("text", ["word " * 30, "x" * 100, "\N{CJK UNIFIED IDEOGRAPH-5B89}" * 50])
def test_folding_loses_nothing(text):
    first, *others = lines = folded(row("problem", text), 40).split("\n")
    assert first.startswith("problem:") and all(line.startswith(" " * 16) for line in others)
    assert all(len(line.encode("shift_jis")) <= 40 for line in lines)
    assert "".join(lines).replace(" ", "") == "problem:" + text.replace(" ", "")
