"""Holds both flows' rule for events against runs that were followed in another way.

    python campaigns/hybrids.py --cases 1000

Even cases are lattices: every number is a multiple of 1/4, so events coincide with each other, with
samples, with a signal's switches and with the ends of windows, and starts lie on surfaces. Their
runs are exact. Odd cases are curved and may have kinks; their runs are simulated. Either may have
held outputs and a disturbance. Each flow takes arbitrary steps, which may be tilted or halved in
flight. What it finds on random cells and cuts must hold of the runs from them. Case N is
always the same problem. The exit status is 1 on any fault.
"""

from __future__ import annotations

import argparse
import json
import random
import re
import sys
from collections import Counter
from fractions import Fraction
from functools import reduce
from math import inf, isnan

from hybrid_oracle import ExactRun, PileUpError
from onnx import TensorProto, helper

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.piece import HalfSpace
from rigor.kernels.rigorous.shapes import Shape, Step
from rigor.loading.problems import load_problem
from rigor.model.problem import Signal
from rigor.proof import cover
from rigor.proof.backends import backend_for
from rigor.proof.evidence import Evidence
from rigor.proof.leaf import LeafProof, box_of_path
from rigor.proof.system import system_for
from rigor.proof.wide.proof import WideProof
from rigor.proof.wide.records import Leg
from rigor.simulation.simulate import simulate

CELLS, MOST_STRANDS, SIMULATION_ERROR = 6, 12, 1e-7
_PORTS = ([helper.make_tensor_value_info(name, TensorProto.DOUBLE, (1, 1))] for name in "ab")
IDENTITY = helper.make_model(
    helper.make_graph([helper.make_node("Identity", ["a"], ["b"])], "identity", *_PORTS),
    opset_imports=[helper.make_opsetid("", 24)],
).SerializeToString()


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
    _enrich(tables, random.Random(f"more {number}"), is_curved)
    if "w" in re.findall(r"\w+", str(tables)):
        tables["disturbances"] = {"w": ["-0.02", "0.02"] if is_curved else ["-0.25", "0.25"]}
    return tables


def _enrich(tables, rng, is_curved):
    """With some of: a held output, a disturbance, and kinks."""

    def read(name):
        if rng.random() < 0.5:
            tables["dynamics"]["y"] = f"({tables['dynamics']['y']}) + {name}/2"
        if rng.random() < 0.3:
            rng.choice(tables["event"])["set"]["y"] = name

    if rng.random() < 0.4:
        ports = {"network": IDENTITY, "inputs": [rng.choice("xt")], "outputs": ["u"]}
        tables["controller"] = ports | {"period": tables.pop("period", rng.choice(["0.5", "1"]))}
        for each in rng.sample(tables["require"], 3):
            each["condition"] = f"{rng.choice(['u', '-u'])} + {each['condition']}"
        read("u")
    if rng.random() < 0.4:
        read("w")
    if is_curved and rng.random() < 0.5:
        kinks = "abs(x - 0.5)", "max(x, y)", "min(t, 1)", "min(x, t)"
        tables["dynamics"][rng.choice("xy")] += f" - {rng.choice(kinks)}/4"
        if rng.random() < 0.6:
            rng.choice(tables["event"])["surface"] += f" + {rng.choice(kinks)}/3"


def draw_signals(tables, rng):
    if "disturbances" not in tables:
        return {}
    times = sorted({0.0, *(rng.randint(1, 8) / 4 for _ in range(3))})
    values = rng.choices(tables["disturbances"]["w"], k=len(times))
    return {"w": Signal(tuple(times), tuple(values))}


def by_taylor(system, path, signals, rng, counts):
    axes, order = len(system.starts), rng.choice([2, 4, 6])
    shape, kept = Shape((1,) * (axes + 1), order, (1,) * (axes + 1), 1), rng.choice([9, 9, 3, 1])
    box, letters = box_of_path(system.problem, path[:kept]), list(path[kept:])
    proof, tilts = LeafProof(system, box, Step(None, (), shape, 1), signals), rng.random() < 0.4
    while proof.front.mark < system.schedule.last and len(proof.front.strands) <= MOST_STRANDS:
        length = rng.choice([0.125, 0.25, 0.3])
        tilt = tuple(rng.choice([-1, 0, 1]) / 32 for _ in range(axes * tilts))
        room = proof.flow.given.landmark(proof.front.mark + 1).earliest - proof.front.time.latest
        fits = length + sum(map(abs, tilt)) < room - 0.01
        try:
            proof.take(Step(length, tilt, shape, 1) if fits else Step(None, (), shape, 1))
        except EnclosureError:
            break
        counts["tilted steps"] += fits and any(tilt)
        if letters and rng.random() < 0.4:
            proof = proof.half(letters.pop(0))
            counts["splits in flight"] += 1
    return reduce(Evidence.half, letters, proof.evidence())


def by_wide(system, path, _signals, rng, _counts):
    leg = Leg(rng.choice([1, 2]), 16, rng.choice([None, 0.25, 0.03]), rng.choice([1, 16]))
    proof = WideProof(system, box_of_path(system.problem, path), leg)
    proof.take(leg)
    return proof.evidence()


def excesses_from(tables, problem, start, signals, is_curved):
    """One for each requirement, or None where it is not known."""
    if is_curved:
        found = simulate(problem, [list(map(float, start.values()))], signals=signals).excesses[0]
        return [None if isnan(excess) else excess for excess in found.tolist()]
    pairs = (pair for w in signals.values() for pair in zip(w.times, w.values, strict=True))
    try:
        run = ExactRun(tables, start, {Fraction(time): Fraction(value) for time, value in pairs})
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
        # Without signals, a flow holds under all of them.
        path, fixed = halvings(5), draw_signals(tables, rng) if rng.random() < 0.6 else {}
        whole = way(system, path, fixed, rng, counts)
        counts["flows under a signal"] += bool(fixed) and way is by_taylor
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
            if rng.random() < 0.4:
                # The start is on the plane, if that can be said exactly.
                normal = [rng.choice([-2, -1, 1, 3]) for _ in shares]
                level = sum(n * (2 * share - 1) for n, share in zip(normal, shares, strict=True))
                evidence = evidence.within(HalfSpace(normal, level + 1e-12 * is_curved))
                counts["cuts"] += 1
            signals = fixed or draw_signals(tables, rng)
            excesses = excesses_from(tables, problem, start, signals, is_curved)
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
