"""`rigor train` as a user runs it, and the chain from training to a certificate and back."""

import argparse
import json
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import rigor
from rigor.errors import InputError
from rigor.loading.problems import load_problem
from rigor.simulation.simulate import simulate
from rigor.training import command
from rigor.training.scenarios import load_scenario

EXAMPLES = Path(rigor.__file__).parent / "examples"


def train(*words):
    parser = argparse.ArgumentParser()
    command.add_arguments(parser)
    return command.run(parser.parse_args([str(word) for word in words]))


def test_importing_the_command_loads_nothing_heavy():
    code = "import sys, rigor.training.command; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "rigor.training.command" in loaded.stdout.split()
    assert not {"torch", "scipy", "matplotlib"} & set(loaded.stdout.split())


def test_missing_torch_says_how_to_install_it(monkeypatch, tmp_path):
    monkeypatch.setitem(sys.modules, "torch", None)
    with pytest.raises(InputError, match=r"pip install '\.\[train\]'"):
        train("cw", "--out", tmp_path)


@pytest.mark.parametrize("option", ["--epochs=0", "--seed=-1", "--trajectories=many"])
def test_bad_numbers_are_refused(option, tmp_path, capsys):
    with pytest.raises(SystemExit):
        train("cw", "--out", tmp_path, option)
    assert "is not a whole number from" in capsys.readouterr().err


def test_bad_files_are_refused_before_anything_is_written(tmp_path):
    pytest.importorskip("torch")
    (tmp_path / "problem.toml").write_text("mine")
    out = ["--out", tmp_path / "new"]
    for words, message in [
        (["--out", tmp_path], "problem.toml: already exists"),
        (["--out", tmp_path / "problem.toml"], "cannot be used as a folder"),
        ([*out, "--resume"], "no checkpoint to resume"),
        ([*out, "--from", tmp_path / "absent.onnx"], "absent.onnx: no such file"),
        ([*out, "--from", EXAMPLES / "em_a.onnx"], "em_a.onnx"),
        ([*out, "--focus", tmp_path / "problem.toml"], "problem.toml: "),
    ]:
        with pytest.raises(InputError, match=message):
            train("cw", *words)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.fixture(scope="module")
def smoke(tmp_path_factory):
    """A run that was interrupted in its fourth epoch and resumed, with a record of its work."""
    pytest.importorskip("torch")
    from rigor.training import pipeline

    run = SimpleNamespace(out=tmp_path_factory.mktemp("smoke"), data=[], epochs=[])
    run.words = ["cw", "--preset", "smoke", "--out", run.out]
    generate, run_epoch = pipeline.generate, pipeline.Trainer.run_epoch

    def coarse_scenario(*args):
        scenario = load_scenario(*args)
        scenario.plant.steps = 60  # Rougher data, five times as fast.
        return scenario

    def recorded_generate(*args):
        run.data.append(generate(*args))
        return run.data[-1]

    def interrupted_epoch(trainer, after_step):
        run.epochs.append(len(trainer.history) + 1)
        if len(run.epochs) == 4:
            raise KeyboardInterrupt
        run_epoch(trainer, after_step)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(pipeline, "load_scenario", coarse_scenario)
        patch.setattr(pipeline, "generate", recorded_generate)
        patch.setattr(pipeline.Trainer, "run_epoch", interrupted_epoch)
        with pytest.raises(KeyboardInterrupt):
            train(*run.words)
        assert train(*run.words, "--resume") == 0
        yield run


def test_resuming_goes_on_from_the_last_epoch_with_the_same_data(smoke):
    assert smoke.epochs[:9] == [1, 2, 3, 4, 4, 5, 6, 7, 8]
    for before, after in zip(*smoke.data[:2], strict=True):
        assert all(map(np.array_equal, before, after))
    with pytest.raises(InputError, match="add --resume"):
        train(*smoke.words)
    with pytest.raises(InputError, match="seed = 0, not 1"):
        train(*smoke.words, "--resume", "--seed", 1)


def test_a_run_learns_and_records_it(smoke):
    record = json.loads((smoke.out / "training.json").read_text())
    assert record["samples"] == {"training": 20_000, "validation": 2000, "test": 1000}
    assert record["losses"]["test"] < record["epochs"][0]["training"] / 5
    assert record["cpu_seconds"] > 0 and record["wall_seconds"] > 0
    assert (smoke.out / "loss.png").read_bytes().startswith(b"\x89PNG")
    training, validation, _ = smoke.data[0]
    assert not {*map(bytes, training.states)} & {*map(bytes, validation.states)}


def test_train_certify_and_focus(smoke, tmp_path):
    text = (smoke.out / "problem.toml").read_text()
    tiny = text.replace("[445, 555]", "[550, 550.01]").replace("[-650, -350]", "[-400, -399.99]")
    (smoke.out / "tiny.toml").write_text(tiny)
    problem = load_problem(smoke.out / "tiny.toml")
    rigor.certify(problem, out=tmp_path / "proof", jobs=1)

    # Seconds of training are far too few for a rendezvous.
    summary = json.loads((tmp_path / "proof" / "summary.json").read_text())
    assert summary["shares"]["unsafe"] == 1
    cell = summary["cells"][0]
    closest = simulate(problem, [[np.mean(cell["box"][axis]) for axis in "xy"]]).values[0, 0]
    assert 1 < cell["bounds"]["arrival"][0] <= closest <= (cell["bounds"]["arrival"][1] or np.inf)

    certificate, out = tmp_path / "proof" / "certificate.rigor", tmp_path / "focus"
    start = ["--focus", certificate, "--from", smoke.out / "controller.onnx"]
    assert train("cw", "--preset", "smoke", "--epochs", 3, "--out", out, *start) == 0
    before, after = (json.loads((d / "training.json").read_text()) for d in (smoke.out, out))
    assert after["samples"]["training"] == 1.5 * before["samples"]["training"]
    assert after["losses"]["validation"] < before["losses"]["validation"]
    assert (out / "problem.toml").read_text() == tiny.replace("cw_trained", "cw_trained_focus")
