"""The `simulate` command."""

from __future__ import annotations

import csv
import json
import math
import sys
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rigor.errors import InputError

if TYPE_CHECKING:
    from rigor.model.problem import Problem
    from rigor.simulation.result import Simulation

_MAX_SUMMARY_BYTES = 1 << 30


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--at", metavar="x=1,y=2", help="one start (default: the centre of the domain)")
    add("--samples", type=int, metavar="N", help="this many starts, uniform or by [distribution]")
    add("--seed", type=int, default=0, metavar="S", help="for all that is random (default: 0)")
    add(
        "--signals",
        metavar="random|middle|SUMMARY.json",
        help="the disturbances (default: random with --samples, else middle); "
        "noise is drawn unless you ask for middle; "
        "a summary gives its counterexample's, and its start too unless you do",
    )
    add("--states", action="store_true", help="print one start's states over time instead")


def run(args: Namespace) -> int:
    from rigor.loading.problems import load_problem
    from rigor.reporting.spreadsheet import inert
    from rigor.simulation.samples import simulate_starts

    at, signals = None if args.at is None else _start(args.at), args.signals
    problem = load_problem(args.problem, args.network)
    if args.states and args.samples is not None:
        raise InputError("--states follows one start; it cannot go with --samples")
    if signals not in (None, "random", "middle"):
        start, signals = _counterexample(Path(signals), problem)
        if at is None and args.samples is None:
            at = start
    result = simulate_starts(problem, at, args.samples, args.seed, signals)
    if args.states:
        path = result.trajectory()
        columns = [("t", path.times.tolist())]
        columns += [(name, column.tolist()) for name, column in path.states.items()]
    else:
        settled = zip(result.holds, result.holds | result.violated, strict=True)
        columns = _named_apart(result)
        columns.append(("holds", [int(holds) if known else math.nan for holds, known in settled]))
        columns += [(f"margin.{name}", column.tolist()) for name, column in result.margins.items()]
    writer = csv.writer(sys.stdout, lineterminator="\n")
    writer.writerow(inert(name) for name, _ in columns)
    for row in zip(*(column for _, column in columns), strict=True):
        writer.writerow("" if math.isnan(number) else number for number in row)
    return 0


def _named_apart(result: Simulation) -> list[tuple[str, list[Any]]]:
    """The starts and the values. One whose name another column has gets a prefix."""
    taken, columns = {"holds", *(f"margin.{name}" for name in result.margins)}, []
    for prefix, group in (("start.", result.starts), ("value.", result.values)):
        for name, column in group.items():
            heading = name
            while heading in taken:
                heading = prefix + heading
            taken.add(heading)
            columns.append((heading, column.tolist()))
    return columns


def _counterexample(path: Path, problem: Problem) -> tuple[dict[str, Any], dict[str, Any]]:
    """A summary's start and signals."""
    from rigor.model.files import read_file
    from rigor.model.messages import place

    with place(f"--signals is neither random nor middle, so it is a summary: {path}"):
        data = read_file(path, _MAX_SUMMARY_BYTES)
    with place(path):
        try:
            summary = json.loads(data)
        except (ValueError, RecursionError):
            raise InputError("not JSON; give the summary.json that certify wrote") from None
        if not isinstance(summary, dict) or not isinstance(summary.get("counterexample"), dict):
            raise InputError("it has no counterexample")
        signals = summary.get("counterexample_signals") or {}
        for name in (disturbance.name for disturbance in problem.disturbances):
            if not isinstance(signals, dict) or name not in signals:
                raise InputError(f"counterexample_signals has no signal for {name}")
    return summary["counterexample"], signals


def _start(text: str) -> dict[str, float]:
    start = {}
    for part in text.split(",") if text.strip() else ():
        name, _, value = (word.strip() for word in part.partition("="))
        if name in start:
            raise InputError(f"--at: {name} is given twice")
        try:
            start[name] = float(value)
        except ValueError:
            raise InputError(f"--at: expected name=number, found {part!r}") from None
    return start
