"""Holds certificates of random problems against a simulation that shares no code with rigor.

    python campaigns/differential.py --cases 5000 --out counts.json

Each case is certified in one arithmetic and checked in the other. Case N is always the same
problem: `--first N --cases 1 --keep DIR` leaves its files. The exit status is 1 on any fault.
"""

from __future__ import annotations

import argparse
import itertools
import json
import random
import signal
import sys
import tempfile
import time
import traceback
from collections import Counter
from fractions import Fraction
from pathlib import Path
from unittest import mock

import oracle
from random_problems import Case, draw_case

from rigor.model.reader import load_problem
from rigor.proof import container
from rigor.proof.check import Invalid, check_counterexample, check_leaf, check_outline
from rigor.search.plan import Options, Plan
from rigor.search.tasks import solve

BINARY64, ARB = ("binary64", 53), ("arb", 64)
# Loose tolerances and few bits make the remainders large enough for a slip in one to show.
ARITHMETICS = (*[BINARY64] * 6, ("arb", 20), ("arb", 28), ("arb", 40), ARB)
TOLERANCES = (1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8, None)
MAX_TASKS, MAX_JUDGED_CELLS = 3, 8
# An extreme is flat, so its time is known to about the square root of the simulation's accuracy.
TIME_ERROR = 1e-7
HANG_SECONDS = 30
# The search's allowance for halving a leaf's cells. To keep a case cheap, `certify` cuts it, and
# the steps of the search's own simulation. Neither is trusted.
CELL_WORK = dict.fromkeys(["BOUNDARY_WORK", "PROOF_WORK", "SALVAGE_WORK"], 400)


@mock.patch.multiple("rigor.search.cells", **CELL_WORK)
@mock.patch("rigor.simulation.simulate._FEWEST_STEPS", 4)
def certify(path: Path, options: Options):
    """The certificate after a few tasks, as a run with a budget would leave it, read back."""
    plan, tasks = Plan(load_problem(path).source, options), []
    for _ in range(MAX_TASKS):
        if plan.finished_early or not (tasks := tasks or plan.next_round()):
            break
        task = tasks.pop(0)
        tasks += plan.record(task, solve(plan.job, task))
    container.write(plan.certificate("the case's budget is spent"), path.with_suffix(".rigor"))
    return container.read(path.with_suffix(".rigor"))


def check(path: Path, certificate) -> None:
    other = ARB if certificate.arithmetic == "binary64" else BINARY64
    check_outline(load_problem(path), certificate)
    for leaf in certificate.leaves:
        check_leaf(certificate.source, *other, leaf)
    if certificate.counterexample and certificate.counterexample.steps is not None:
        check_counterexample(certificate.source, *other, certificate.counterexample)


def starts_in(case: Case, path: str, rng: random.Random) -> list[dict[str, Fraction]]:
    """The exact corners of a cell, and a point inside it."""
    sides = list(case.domain.values())
    for letter in path:
        side = sides[ord(letter.lower()) - ord("a")]
        side[letter.islower()] = sum(side) / 2
    inside = [low + (high - low) * Fraction(rng.random()) for low, high in sides]
    points = sorted({*itertools.product(*sides), tuple(inside)})
    return [dict(zip(case.domain, point, strict=True)) for point in points]


def claims_of(case: Case, certificate, rng: random.Random) -> list[tuple]:
    """(start, verdict, bounds, times). The smallest cells come first: they hug the boundary."""
    cells = [(leaf.path + c.path, c) for leaf in certificate.leaves for c in leaf.cells]
    rng.shuffle(cells)
    cells.sort(key=lambda entry: (entry[1].verdict == "undecided", -len(entry[0])))
    half = MAX_JUDGED_CELLS // 2
    chosen = cells[:half] + rng.sample(cells[half:], min(half, len(cells[half:])))
    claims = [
        (start, cell.verdict, cell.bounds, cell.event_times)
        for path, cell in chosen
        for start in starts_in(case, path, rng)
    ]
    if certificate.counterexample:
        start = {name: Fraction(text) for name, text in certificate.counterexample.start.items()}
        claims.append((start, "unsafe", {}, {}))
    return claims


def disagreements(case: Case, claims: list[tuple], numbers: oracle.Numbers) -> dict[int, str]:
    """What the simulation has against each claim that it contradicts."""
    simulation = oracle.Simulation(case.tables, case.layers, [c[0] for c in claims], numbers)
    outcomes = {r["name"]: simulation.outcome(r) for r in case.tables["require"]}
    crossings = {r["name"] for r in case.tables["require"] if r["when"] == "crossing"}
    found = {}
    for i, (start, verdict, bounds, times) in enumerate(claims):
        margins = {name: outcome.margins[i] for name, outcome in outcomes.items()}
        faults = []
        holds, fails = all(m <= 0 for m in margins.values()), any(m > 0 for m in margins.values())
        if not {"safe": holds, "unsafe": fails, "undecided": True}[verdict]:
            faults.append(f"{verdict}, with margins {margins}")
        for name, bound in bounds.items():
            sign, threshold = case.comparisons[name]
            if not _within(value := numbers.real(threshold) + sign * margins[name], bound, 0):
                faults.append(f"{name} is {value}, not in {bound}")
        for name, span in times.items():
            moment = outcomes[name].times[i] if margins[name] < float("inf") else float("nan")
            if not _within(moment, span, 0 if name in crossings else TIME_ERROR):
                faults.append(f"{name} is at time {moment}, not in {span}")
        if faults:
            found[i] = f"from { ({k: str(v) for k, v in start.items()}) }: {'; '.join(faults)}"
    return found


def _within(value, bound, error: float) -> bool:
    low, high = bound
    return (low is None or low - error <= value) and (high is None or value <= high + error)


def judge(case: Case, claims: list[tuple], counts: Counter) -> list[str]:
    """Binary64 only raises doubts. mpmath settles them, up to the first that it confirms."""
    for i in disagreements(case, claims, oracle.binary64()):
        counts["starts settled by mpmath"] += 1
        if confirmed := disagreements(case, [claims[i]], oracle.multiprecision()):
            return [f"wrong claim {confirmed[0]}"]
    return []


def run_case(number: int, folder: Path, counts: Counter) -> list[str]:
    """Adds to the counts, and returns the case's faults."""
    rng = random.Random(number)
    case, arithmetic, tolerance = draw_case(rng), rng.choice(ARITHMETICS), rng.choice(TOLERANCES)
    case.tables["settings"] = {"max_leaves": 3} | ({"tolerance": tolerance} if tolerance else {})
    tight, early = rng.random() < 0.15, rng.random() < 0.15
    options = Options(*arithmetic, rng.choice([0.1, 0.3]), tight, stop_at_refutation=early)
    path = case.write(folder)
    certificate = certify(path, options)
    claims = claims_of(case, certificate, rng)

    counts.update(
        ["cases", f"verdict {certificate.verdict}", f"in {arithmetic[0]} {arithmetic[1]}"]
    )
    counts.update(f"with {feature}" for feature in case.features)
    counts["cells"] += sum(len(leaf.cells) for leaf in certificate.leaves)
    try:
        faults = judge(case, claims, counts)
    except oracle.UnresolvedError:
        faults, claims = [], []
        counts["cases that could not be simulated"] += 1
    for _, verdict, bounds, times in claims:
        counts["compared verdicts"] += verdict != "undecided"
        counts["compared bounds"] += sum(bound != (None, None) for bound in bounds.values())
        counts["compared times"] += len(times)
    try:
        check(path, certificate)
    except Invalid as error:
        faults.append(f"failed check after {arithmetic[0]} {arithmetic[1]}: {error}")
    return faults


def _hang(*_: object) -> None:
    raise TimeoutError(f"no result after {HANG_SECONDS} s of CPU time")


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    parser.add_argument("--out", type=Path, help="a JSON file, rewritten after every case")
    parser.add_argument("--keep", type=Path, help="a folder for the last case's files")
    arguments = parser.parse_args()
    counts, faults, report = Counter(), {}, ""
    signal.signal(signal.SIGPROF, _hang)
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for number in range(arguments.first, arguments.first + arguments.cases):
            signal.setitimer(signal.ITIMER_PROF, HANG_SECONDS)
            try:
                found = run_case(number, folder, counts)
            except Exception:
                found = [f"crash or hang: {traceback.format_exc(limit=-4)}"]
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
