"""One run, from optimal trajectories to a controller and its problem file."""

from __future__ import annotations

import hashlib
import json
import shlex
import sys
import time
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from rigor.errors import InputError
from rigor.loading.problems import load_problem
from rigor.model.messages import place
from rigor.runtime.files import write_atomically
from rigor.training import checkpoint
from rigor.training.datasets import Datasets, generate
from rigor.training.extremals import Array
from rigor.training.focus import Focus, read_focus
from rigor.training.loss_plot import loss_plot
from rigor.training.network_file import from_sine_layers, sine_layers, to_onnx
from rigor.training.presets import Recipe
from rigor.training.problem_file import NETWORK_FILE, fresh_problem, retarget
from rigor.training.scenarios import Scenario, load_scenario
from rigor.training.siren import Siren, add_clock, new_siren
from rigor.training.solution_map import fit_solution_map
from rigor.training.trainer import Trainer

_CHECKPOINT, _PROBLEM, _PLOT, _RECORD = "checkpoint.pt", "problem.toml", "loss.png", "training.json"


@dataclass(frozen=True)
class TrainingJob:
    scenario: str
    recipe: Recipe
    seed: int
    certificate: Path | None = None
    network: Path | None = None


def train(job: TrainingJob, out: Path, resume: bool) -> str:
    """Write the results in `out`, and return a few lines about them for the user."""
    # One thread is the fastest at this size, and makes a run repeatable bit for bit.
    with threadpool_limits(1):
        return _train(job, out, resume)


class _Stopwatch:
    def __init__(self) -> None:
        self._cpu, self._wall = time.process_time(), time.monotonic()

    def add(self, cpu_seconds: float, wall_seconds: float) -> None:
        self._cpu -= cpu_seconds
        self._wall -= wall_seconds

    def read(self) -> tuple[float, float]:
        return time.process_time() - self._cpu, time.monotonic() - self._wall


def _train(job: TrainingJob, out: Path, resume: bool) -> str:
    stopwatch, recipe = _Stopwatch(), job.recipe

    # Every input is read before the slow work begins.
    scenario = load_scenario(job.scenario, recipe.smoothing)
    focus = read_focus(job.certificate, scenario) if job.certificate else None
    with place(job.certificate):
        focus_text = retarget(focus.problem, "focus") if focus else None
    layers = _given_layers(job, scenario, focus)
    settings = _settings(job, focus, layers)
    saved = checkpoint.load(out / _CHECKPOINT, settings) if resume else None
    if saved:
        stopwatch.add(saved.cpu_seconds, saved.wall_seconds)
    else:
        _claim(out)

    print(f"solving the optimal-control problems of {job.scenario}", file=sys.stderr)
    solution = fit_solution_map(scenario.plant, scenario.spread)
    problem_text = focus_text or fresh_problem(scenario, solution)
    data = generate(scenario, solution, recipe, job.seed, focus.draw if focus else None)
    trainer = Trainer(_network(job, data, layers), data, recipe, job.seed)
    if saved:
        trainer.restore(saved.trainer)

    done, steps = len(trainer.history), trainer.steps_per_epoch
    with tqdm(total=recipe.epochs * steps, initial=done * steps, unit="step", disable=None) as bar:
        for epoch in range(done + 1, recipe.epochs + 1):
            trainer.run_epoch(bar.update)
            progress = checkpoint.Checkpoint(settings, trainer.state(), *stopwatch.read())
            checkpoint.save(progress, out / _CHECKPOINT)
            loss = trainer.history[-1]["validation"]
            bar.write(f"epoch {epoch} of {recipe.epochs}: validation loss {loss:.2e}", sys.stderr)

    write_atomically(out / NETWORK_FILE, to_onnx(trainer.network))
    write_atomically(out / _PROBLEM, problem_text)
    write_atomically(out / _PLOT, loss_plot(trainer.history, job.scenario))
    return _record(trainer, settings, stopwatch, out)


def _given_layers(job: TrainingJob, scenario: Scenario, focus: Focus | None) -> list[Array] | None:
    if job.network:
        problem = load_problem(scenario.path, job.network)
    elif focus:
        problem = focus.problem
    else:
        return None
    with place(job.network or job.certificate):
        return sine_layers(problem)


def _settings(job: TrainingJob, focus: Focus | None, layers: list[Array] | None) -> dict[str, Any]:
    """Inputs are named by their contents, so a run can be resumed after its files have moved."""

    def digest(arrays: list[Array]) -> str:
        return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()[:16]

    return {
        "scenario": job.scenario,
        "seed": job.seed,
        "focus": digest([focus.boxes]) if focus else None,
        "from": digest(layers) if layers else None,
        **asdict(job.recipe),
        "hidden": [len(layer) for layer in layers[:-1]] if layers else list(job.recipe.hidden),
    }


def _claim(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: cannot be used as a folder: {error.strerror}") from None
    for name in (_CHECKPOINT, NETWORK_FILE, _PROBLEM, _PLOT, _RECORD):
        if (out / name).exists():
            resuming = ", or add --resume to continue that run" if name == _CHECKPOINT else ""
            raise InputError(f"{out / name}: already exists; choose another --out{resuming}")


def _network(job: TrainingJob, data: Datasets, layers: list[Array] | None) -> Siren:
    states, controls = map(torch.from_numpy, data.training)
    if layers:
        return from_sine_layers(layers, states)
    widths = [*job.recipe.hidden, controls.shape[1]]
    network = new_siren(states, widths, job.recipe.first_gain, job.seed)
    if job.recipe.clock_frequency:
        add_clock(network, job.recipe.clock_frequency)
    return network


def _record(trainer: Trainer, settings: dict[str, Any], stopwatch: _Stopwatch, out: Path) -> str:
    sets = trainer.data._asdict()
    losses = {name: trainer.loss(sets[name]) for name in ("validation", "test")}
    cpu_seconds, wall_seconds = stopwatch.read()
    record = {
        "settings": settings,
        "samples": {name: len(samples.states) for name, samples in sets.items()},
        "losses": losses,
        "cpu_seconds": round(cpu_seconds, 1),
        "wall_seconds": round(wall_seconds, 1),
        "epochs": trainer.history,
    }
    write_atomically(out / _RECORD, json.dumps(record, indent=2) + "\n")
    command = shlex.join(["rigor", "certify", str(out / _PROBLEM), "--out", str(out / "proof")])
    return (
        f"wrote {out / NETWORK_FILE} in {wall_seconds:.0f} s ({cpu_seconds:.0f} s of CPU); "
        f"validation loss {losses['validation']:.2e}, test loss {losses['test']:.2e}\n"
        f"nothing is proved about it yet; next: {command}"
    )
