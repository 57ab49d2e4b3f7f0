"""Holds both flows' rule for events against runs that were followed in another way.

    python campaigns/hybrids.py --cases 1000

Even cases are lattices: every number is a multiple of 1/4, so events coincide with each other, with
samples and with the ends of windows, and starts lie on surfaces. Their runs are exact. Odd cases
are curved and may have a disturbance; their runs are simulated. Each flow takes arbitrary steps,
and what it finds on random cells must hold of the runs from their corners and insides. Case N is
always the same problem. The exit status is 1 on any fault.
"""

from __future__ import annotations

import argparse
import json
import random
import sys
from collections import Counter
from fractions import Fraction
from math import inf, isnan

from hybrid_oracle import ExactRun, PileUpError

from rigor.errors import EnclosureError
from rigor.loading.problems import load_problem
from rigor.proof import cover
from rigor.proof.backends import backend_for
from rigor.proof.leaf import LeafProof, box_of_path
from rigor.proof.records import Shape, Step
from rigor.proof.system import system_for
from rigor.proof.wide.proof import WideProof
from rigor.proof.wide.records import Leg
from rigor.simulation.signals import RandomSignals
from rigor.simulation.simulate import simulate

CELLS, MOST_STRANDS, SIMULATION_ERROR = 6, 12, 1e-7


def draw(number: int) -> dict:
    rng, is_curved = random.Random(number), number % 2

    def quarter(low, high):
        return str(rng.randint(4 * low, 4 * high) / 4)

    def surface():
        shape = rng.choice(
            ["{} - x", "{} - x", "x - {}", "{} - y", "{} - t", "{} - x - y", "{} - m"]
        )
        return rng.choice(used) if used and rng.random() < 0.35 else shape.format(quarter(0, 2))

    def assignments():
        values = {
            "x": [quarter(-1, 1), f"x + {quarter(-1, 1)}", "-x", "y", "x/2"],
            "y": [quarter(-1, 1), "x", "y + t", "y + m"],
            "m": ["0", "1", "-1", "1", "-m", "m + 1", "2 if x > 0.5 else 1", "0 if t < 1 else 1"],
        }
        return {name: rng.choice(values[name]) for name in rng.sample("xym", rng.randint(1, 2))}

    def requirement(index):
        when = rng.choice(["always", "always", "sometime", "end", "crossing"])
        value = rng.choice(["x", "-x", "y", "-y", "m", "-m", "x + y + m", "t"])
        entry = {"name": f"r{index}", "when": when, "condition": f"{value} <= {quarter(-1, 2)}"}
        if when == "crossing":
            entry["surface"] = surface()
        elif when != "end":
            entry["during"] = sorted([quarter(0, 2), quarter(0, 2)], key=float)
            entry |= {"until": surface()} if rng.random() < 0.4 else {}
        return entry

    used, events, low = [], [], rng.randint(-1, 2) / 4
    for index in range(rng.randint(1, 3)):
        used.append(surface())
        once = rng.random() < 0.3
        events.append(
            {"name": f"e{index}", "surface": used[-1], "set": assignments(), "once": once}
        )
    tables = {
        "name": "hybrid",
        "horizon": "2",
        "initial": {
            "x": [str(low), str(low + rng.choice([0.25, 0.5]))],
            "y": ["0", "0.25"] if rng.random() < 0.3 else quarter(0, 1),
            "m": "1",
        },
        "dynamics": {
            "x": rng.choice(["1", "m", "1 if m > 0.5 else -0.5"]),
            "y": rng.choice(["1", "-m", "0", "m/2"]),
            "m": "0",
        },
        "event": events,
        "require": [requirement(index) for index in range(4)],
    }
    if rng.random() < 0.4:
        tables |= {"period": rng.choice(["0.5", "1"]), "update": assignments()}
    if is_curved:
        for name, bends in (("x", ["-x/3", "y*y/4", "cos(3*t)"]), ("y", ["-x", "sin(x*y)", "w"])):
            tables["dynamics"][name] = f"({tables['dynamics'][name]}) + {rng.choice(bends)}"
        tables["disturbances"] = (
            {"w": ["-0.02", "0.02"]} if "w" in tables["dynamics"]["y"] else None
        )
    return tables


def by_taylor(system, path, rng):
    axes, order = len(system.starts), rng.choice([2, 4, 6])
    shape = Shape((1,) * (axes + 1), order, (1,) * (axes + 1), 1)
    proof = LeafProof(system, box_of_path(system.problem, path), Step(None, (), shape, 1))
    while proof.front.mark < system.schedule.last and len(proof.front.strands) <= MOST_STRANDS:
        length = rng.choice([0.125, 0.25, 0.3])
        room = proof.flow.given.landmark(proof.front.mark + 1).earliest - proof.front.time.latest
        try:
            proof.take(Step(length if length < room - 0.01 else None, (), shape, 1))
        except EnclosureError:
            break
    return proof.evidence()


def by_wide(system, path, rng):
    leg = Leg(rng.choice([1, 2]), 16, rng.choice([None, 0.25, 0.03]), rng.choice([1, 16]))
    proof = WideProof(system, box_of_path(system.problem, path), leg)
    proof.take(leg)
    return proof.evidence()


def excesses_from(tables, problem, start, is_curved, rng):
    """One for each requirement, or None where it is not known."""
    if is_curved:
        signals = RandomSignals(rng.randrange(1000))
        found = simulate(problem, [list(map(float, start.values()))], signals=signals).excesses[0]
        return [None if isnan(excess) else excess for excess in found.tolist()]
    try:
        run = ExactRun(tables, start)
    except PileUpError:
        return [None] * len(tables["require"])
    return list(map(run.excess, tables["require"]))


def is_within(excess, found, requirement, slack):
    if found.missed:
        return excess == inf
    if excess == inf and requirement["when"] in ("crossing", "sometime"):
        return found.high == inf
    return (
        found.low - slack <= excess <= found.high + slack
        if slack
        else found.low <= excess <= found.high
    )


def run_case(number: int, counts: Counter) -> list[str]:
    """Adds to the counts, and returns the case's faults."""
    tables, rng, is_curved = draw(number), random.Random(f"flows {number}"), number % 2
    problem, faults = load_problem(tables), []
    system, axes = system_for(problem.source, backend_for()), len(problem.domain)

    def halvings(most):
        return "".join(rng.choice("aAbB"[: 2 * axes]) for _ in range(rng.randint(0, most)))

    for way in (by_taylor, by_wide):
        path = halvings(5)
        whole = way(system, path, rng)
        counts["strands"] += len(whole.branches)
        for cell in (halvings(8) for _ in range(CELLS)):
            evidence = whole.refined()
            for letter in cell:
                evidence = evidence.half(letter)
            # A simulation cannot be trusted at a tie, so its starts are anywhere inside.
            shares = [
                Fraction(rng.random()) if is_curved else rng.choice([0, 1, Fraction(1, 2)])
                for _ in range(axes)
            ]
            start = {}
            for axis, (a, b), share in zip(
                problem.domain, cover.unit_box(path + cell, axes), shares, strict=True
            ):
                low, high = map(Fraction, tables["initial"][axis.name])
                start[axis.name] = low + (high - low) * (a + (b - a) * share)
            excesses = excesses_from(tables, problem, start, is_curved, rng)
            for each, excess, found in zip(
                tables["require"], excesses, evidence.findings(), strict=True
            ):
                if excess is None:
                    continue
                counts["compared"] += 1
                counts[f"within 0.1 {way.__name__}"] += found.high - found.low < 0.1
                if not is_within(excess, found, each, SIMULATION_ERROR * is_curved):
                    faults.append(f"{way.__name__}: {each} from {start} is {excess}, not {found}")
    return faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=300)
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    arguments, counts = parser.parse_args(), Counter()
    for number in range(arguments.first, arguments.first + arguments.cases):
        if faults := run_case(number, counts):
            print(f"case {number}:", faults[0], flush=True)
        counts.update(cases=1, faults=len(faults))
    print(json.dumps(counts, indent=1))
    return 1 if counts["faults"] else 0


if __name__ == "__main__":
    sys.exit(main())
