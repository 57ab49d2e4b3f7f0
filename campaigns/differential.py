"""Holds certificates of random problems against a simulation that shares no code with rigor.

    python campaigns/differential.py --cases 1000 --out counts.json

Every certificate must also pass `rigor.check`. Case N is always the same problem:
`--first N --cases 1 --keep DIR` leaves its files. The exit status is 1 on any fault.
"""

from __future__ import annotations

import argparse
import json
import logging
import random
import shutil
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from math import inf
from pathlib import Path
from unittest import mock

import oracle
from judge import claims_of, judge, overstated
from random_charts import by_charts
from random_lattices import Lattice
from random_legs import by_legs
from random_problems import Case, draw_case
from random_settling import careless, cut_off, draw_settling
from random_themes import THEMES, Themed
from refereeing import disagreements

import rigor
from rigor.proof import container
from rigor.proof.charts.records import CHARTS
from rigor.proof.wide.records import WIDE
from rigor.search import run
from rigor.search.stepping.controller import StepController
from rigor.search.tuning import TUNING

DRAWINGS = (*(partial(Themed, theme=theme) for theme in THEMES), *[Lattice] * len(THEMES))
DEFAULT, BINARY64, ARB = (None, None), ("binary64", 53), ("arb", 64)
# Loose tolerances and few bits make the remainders large enough for a slip in one to show.
ARITHMETICS = (*[DEFAULT] * 6, *[BINARY64] * 6, ("arb", 20), ("arb", 28), ("arb", 40))
TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-6, 1e-8, *[None] * 6)
# A run is stopped as by Ctrl-C after this much work, so that it is the same on every machine.
# A cell counts as a step.
MAX_STEPS, STEPS_PER_TASK, ARB_COST = 500, 15, 6
# This share of the certificates in binary64 have a leaf checked in Arb too.
CHECKED_IN_ARB = 0.15
# In this share of the cases, flows are also halved after random steps, up to so many times.
HALVED, MOST_HALVINGS = 0.4, 3
# In this share of the cases that charts can carry, the whole domain goes by random charts.
CHARTED = 0.3
# In this share of the others, it goes by the wide flow with random legs.
FLOWN = 0.4
HANG_SECONDS = 60


class HangError(BaseException):
    """No handler of the run's own takes it for a task's failure."""


# The search's efforts at cells and at signals are not trusted, and are cut to keep a case cheap.
@mock.patch("rigor.search.cells.TUNING", replace(TUNING, task_cost=1.3e5))
@mock.patch.multiple("rigor.simulation.switching", _FEWEST_PIECES=8, _MOST_PIECES=8)
def certify(path: Path, **options):
    """The run's result, as a budget would leave it."""
    solve, spent = run.solve, 0

    def counted(job, *arguments):
        nonlocal spent
        if spent >= MAX_STEPS:
            signal.raise_signal(signal.SIGINT)
        result, snapshot = solve(job, *arguments)
        steps = result.steps + STEPS_PER_TASK + sum(len(part.leaf.cells) for part in result.parts)
        spent += steps * (1 if job.arithmetic == "binary64" else ARB_COST)
        return result, snapshot

    shutil.rmtree(out := path.with_name("out"), ignore_errors=True)
    with mock.patch.object(run, "solve", counted):
        try:
            return rigor.certify(path, out, jobs=1, report=False, progress=False, **options)
        except KeyboardInterrupt as stop:
            if spent < MAX_STEPS:
                raise
            return stop.result


def halving_at_random(rng: random.Random):
    """Left to itself, the search seldom halves such small flows on their way."""
    accepts, left = StepController.accepts, MOST_HALVINGS

    def halving(controller, *arguments):
        nonlocal left
        accepted, may_halve = accepts(controller, *arguments), controller.tolerances.split < inf
        if left and controller.axes and may_halve and accepted and rng.random() < 0.25:
            controller.split, left = rng.randrange(controller.axes), left - 1
        return accepted

    return mock.patch.object(StepController, "accepts", halving)


def draw(number: int) -> tuple[Case, dict, random.Random]:
    """A problem, and the options of its run."""
    rng = random.Random(number)
    case = draw_case(rng, DRAWINGS[number % len(DRAWINGS)])
    (arithmetic, precision), tolerance = rng.choice(ARITHMETICS), rng.choice(TOLERANCES)
    case.tables["settings"] = {"tolerance": tolerance} if tolerance else {}
    options = {"arithmetic": arithmetic, "precision": precision}
    options |= {"tight": rng.random() < 0.15, "stop_at_refutation": rng.random() < 0.1}
    options["undecided"] = rng.choice([0.02, 0.1, 0.3])
    if case.tables.get("distribution") and rng.random() < 0.5:
        options["probability_width"] = rng.choice([0.01, 0.1])
    return case, options, rng


def count_contents(certificate, claims, counts: Counter) -> None:
    leaves = certificate.leaves
    counts.update(["cases", f"verdict {certificate.verdict}", f"in {certificate.arithmetic}"])
    counts["cells"] += sum(len(leaf.cells) for leaf in leaves)
    counts["cells with a cut"] += sum(bool(cell.cut) for leaf in leaves for cell in leaf.cells)
    counts["leaves halved in flight"] += sum(len(x.stages) > 1 for x in leaves)
    charted = [x for x in leaves if x.stages and x.stages[0].way == CHARTS]
    traced = [x for x in charted if any(chart.traced for chart in x.steps)]
    counts["leaves by charts"] += len(charted)
    counts["leaves with traced charts"] += len(traced)
    counts["cuts through traced charts"] += sum(bool(c.cut) for x in traced for c in x.cells)
    counts["probabilities through traced charts"] += bool(traced and certificate.probability)
    flights = [x.steps for x in leaves if x.stages and x.stages[0].way == WIDE]
    counts["cases by the wide flow"] += bool(flights)
    counts["leaves by the wide flow"] += len(flights)
    counts["sets that wide flights enter"] += sum(len(legs) - 1 for legs in flights)
    counts["leaves with trials"] += sum(bool(leaf.trials) for leaf in leaves)
    example = certificate.counterexample
    counts["counterexamples with signals"] += bool(example and example.signals)
    for claim in claims:
        counts["compared verdicts"] += claim.verdict != "undecided"
        counts["compared bounds"] += sum(bound != (None, None) for bound in claim.bounds.values())
        counts["compared times"] += sum(span != (None, None) for span in claim.times.values())


def another_way(number: int, always_wide: bool):
    """Left to itself, the search seldom takes such small problems by charts or the wide flow."""
    chance = random.Random(f"charts {number}")
    if chance.random() < CHARTED and not always_wide:
        return by_charts(chance)
    return by_legs(chance) if chance.random() < FLOWN or always_wide else nullcontext()


def run_case(number: int, folder: Path, counts: Counter, always_wide: bool = False) -> list[str]:
    """Adds to the counts, and returns the case's faults."""
    case, options, rng = draw(number)
    path = case.write(folder)
    with (
        halving_at_random(rng) if rng.random() < HALVED else nullcontext(),
        another_way(number, always_wide),
    ):
        result = certify(path, **options)
    certificate = container.read(result.certificate)
    claims = claims_of(case, certificate, rng)
    try:
        faults = judge(case, claims, rng, counts)
    except oracle.UnresolvedError:
        faults, claims = [], []
        counts["cases that could not be simulated"] += 1
    faults += overstated(case, certificate, counts)
    faults += disagreements(certificate, random.Random(number), counts)
    count_contents(certificate, claims, counts)
    counts.update(f"with {feature}" for feature in case.features)

    checks = [{}]
    if certificate.arithmetic == "arb" and certificate.precision <= BINARY64[1]:
        checks.append(dict(zip(("arithmetic", "precision"), BINARY64, strict=True)))
    elif certificate.arithmetic == "binary64" and rng.random() < CHECKED_IN_ARB:
        checks.append(dict(zip(("arithmetic", "precision"), ARB, strict=True), sample=1))
    counts["checks in the other arithmetic"] += len(checks) - 1
    for how in checks:
        checked = rigor.check(result.certificate, problem=path, jobs=1, progress=False, **how)
        if not checked.valid:
            faults.append(f"failed check {how} after {options}: {checked.message}")
    return faults


def run_endless_case(number: int, folder: Path, counts: Counter) -> list[str]:
    """As `run_case`, for a claim for ever."""
    rng = random.Random(f"forever {number}")
    case = draw_settling(rng)
    path = case.write(folder)
    with careless(rng) if number % 2 else nullcontext():
        result = certify(path, undecided=0.3)
    certificate = container.read(result.certificate)
    case = cut_off(case, certificate)
    claims = claims_of(case, certificate, rng)
    faults = judge(case, claims, rng, counts)
    count_contents(certificate, claims, counts)
    counts.update(f"with {feature}" for feature in case.features)
    counts["sets that runs return to"] += len(certificate.laps)
    checked = rigor.check(result.certificate, problem=path, jobs=1, progress=False)
    return faults + [f"failed check: {checked.message}"] * (not checked.valid)


def _hang(*_: object) -> None:
    raise HangError(f"no result after {HANG_SECONDS} s of CPU time")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    parser.add_argument("--out", type=Path, help="a JSON file, rewritten after every case")
    parser.add_argument("--keep", type=Path, help="a folder for the last case's files")
    parser.add_argument("--wide", action="store_true", help="take every case by the wide flow")
    parser.add_argument("--forever", action="store_true", help="draw claims for ever")
    arguments = parser.parse_args()
    run_one = (
        run_endless_case if arguments.forever else partial(run_case, always_wide=arguments.wide)
    )
    counts, faults, report = Counter(), {}, ""
    logging.disable(logging.WARNING)
    signal.signal(signal.SIGPROF, _hang)
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for number in range(arguments.first, arguments.first + arguments.cases):
            signal.setitimer(signal.ITIMER_PROF, HANG_SECONDS)
            try:
                found = run_one(number, folder, counts)
            except (Exception, HangError):
                found = [f"crash or hang: {traceback.format_exc(limit=-6)}"]
            signal.setitimer(signal.ITIMER_PROF, 0)
            if found:
                faults[number] = found
                print(f"case {number}:", *found, flush=True)
            totals = {"CPU seconds": round(time.process_time()), **dict(sorted(counts.items()))}
            report = json.dumps(totals | {"faults": faults}, indent=1)
            if arguments.out:
                arguments.out.write_text(report)
    print(report)
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
