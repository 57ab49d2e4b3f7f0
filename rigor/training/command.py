"""The `rigor train` command. Importing this module loads no heavy library."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

from rigor.errors import InputError
from rigor.training.presets import PRESETS


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("scenario", choices=list(PRESETS), help="the optimal-control problem to learn")
    add("--out", type=Path, required=True, metavar="DIR", help="where to write the results")
    add(
        "--preset",
        choices=list(PRESETS["cw"]),
        default="default",
        help="default: minutes; paper: the paper's recipe, hours; smoke: seconds, to test a setup",
    )
    add("--seed", type=_whole(0, 2**32 - 1), default=0, help="for data and weights (default: 0)")
    add("--epochs", type=_whole(1, 10**6), metavar="N", help="replaces the preset's")
    add("--trajectories", type=_whole(10, 10**6), metavar="N", help="replaces the preset's")
    add("--resume", action="store_true", help="continue an interrupted run with the same options")
    add(
        "--focus",
        type=Path,
        metavar="CERTIFICATE",
        help="add data from the certificate's unsafe and undecided cells",
    )
    add(
        "--from",
        dest="network",
        type=Path,
        metavar="NETWORK",
        help="the ONNX sine network to go on training (default with --focus: the certificate's)",
    )


def run(args: argparse.Namespace) -> int:
    for module, library in (("torch", "PyTorch"), ("scipy", "SciPy")):
        if find_spec(module) is None:
            raise InputError(
                f"training needs {library}, which is not installed; "
                "in rigor's source folder, run: pip install '.[train]'"
            )
    from rigor.training.pipeline import TrainingJob, train

    recipe = PRESETS[args.scenario][args.preset]
    recipe = replace(
        recipe,
        epochs=args.epochs or recipe.epochs,
        trajectories=args.trajectories or recipe.trajectories,
    )
    job = TrainingJob(args.scenario, recipe, args.seed, args.focus, args.network)
    print(train(job, args.out, args.resume))
    return 0


def _whole(low: int, high: int) -> Callable[[str], int]:
    def parse(text: str) -> int:
        if not (text.isascii() and text.isdigit() and low <= int(text) <= high):
            raise argparse.ArgumentTypeError(f"{text!r} is not a whole number from {low} to {high}")
        return int(text)

    return parse
