"""The `simulate` command."""

from __future__ import annotations

import csv
import math
import sys
from argparse import ArgumentParser, Namespace

from rigor.errors import InputError


def add_arguments(parser: ArgumentParser) -> None:
    add = parser.add_argument
    add("--at", metavar="x=1,y=2", help="one start (default: the centre of the domain)")
    add("--samples", type=int, metavar="N", help="this many uniform starts")
    add("--seed", type=int, default=0, metavar="S", help="for --samples (default: %(default)s)")
    add("--states", action="store_true", help="print one start's states over time instead")


def run(args: Namespace) -> int:
    from rigor.model.reader import load_problem
    from rigor.reporting.spreadsheet import inert
    from rigor.simulation.samples import simulate_starts, start_row
    from rigor.simulation.simulate import trajectory

    at = None if args.at is None else _start(args.at)
    problem = load_problem(args.problem, args.network)
    writer = csv.writer(sys.stdout, lineterminator="\n")
    if args.states:
        if args.samples is not None:
            raise InputError("--states follows one start; it cannot go with --samples")
        times, states = trajectory(problem, start_row(problem, at))
        writer.writerow(["t", *problem.initial])
        writer.writerows([t, *x] for t, x in zip(times.tolist(), states.tolist(), strict=True))
        return 0
    result = simulate_starts(problem, at, args.samples, args.seed)
    columns = [*result.starts.items(), *result.values.items()]
    writer.writerow([*(inert(name) for name, _ in columns), "holds"])
    for i, (holds, violated) in enumerate(zip(result.holds, result.violated, strict=True)):
        numbers = ["" if math.isnan(column[i]) else float(column[i]) for _, column in columns]
        writer.writerow([*numbers, int(holds) if holds or violated else ""])
    return 0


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
