"""Measures proofs, checks, the heuristic, Monte Carlo and the kernels in one run.

python benchmarks/side_by_side.py OUT [--problems cw_corridor cw_a] [--stages certify check]
"""

from __future__ import annotations

import argparse
import json
from pathlib import Path
from typing import Any

import agreement
import commands

import rigor
from rigor.proof import container

ROOT = Path(__file__).parent.parent
PROBLEMS = ("cw_corridor", "cw_edge", "em_a_patch", "cw_a", "cw_b", "em_a")
STAGES = ("certify", "check", "arb", "estimate", "monte_carlo", "kernels")


def certify(name: str, problem: Path, out: Path) -> dict[str, Any]:
    figures = commands.certify(problem, out)
    leaves = container.read(out / "certificate.rigor").leaves
    rows = agreement.read_rows(ROOT / "tests" / "data" / f"{name}.csv")
    faults = agreement.disagreements(json.loads((out / "summary.json").read_text()), rows)
    return figures | {
        "kept_steps": sum(len(leaf.steps) for leaf in leaves),
        "wasted_attempts": figures["attempts"] - len(leaves),
        "rows": len(rows),
        "disagreements": len(faults),
    }


def measure(stage: str, name: str, out: Path, arb_leaves: int) -> dict[str, Any]:
    problem, certificate = rigor.example(name, out), out / "certificate.rigor"
    if stage == "certify":
        return certify(name, problem, out)
    if stage == "check":
        return commands.timed("check", certificate)
    if stage == "arb":
        leaves = min(arb_leaves, len(container.read(certificate).leaves))
        options = ("--arithmetic", "arb", "--sample", leaves)
        return commands.timed("check", certificate, *options) | {"leaves": leaves}
    if stage == "estimate":
        return commands.timed("estimate", problem, "--out", out / "estimate")
    import monte_carlo

    return monte_carlo.measure(rigor.load_problem(problem))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="gets each run's outputs, and figures.json")
    parser.add_argument("--problems", nargs="*", default=PROBLEMS)
    parser.add_argument("--stages", nargs="+", default=STAGES, choices=STAGES)
    parser.add_argument("--arb-leaves", type=int, default=8, help="how many to check in Arb")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)

    def record(name: str, stage: str, figures: dict[str, Any]) -> None:
        path = options.out / "figures.json"
        results = json.loads(path.read_text()) if path.exists() else {}
        entry = results.setdefault(name, {})
        entry[stage] = figures
        if {"certify", "monte_carlo"} <= entry.keys():
            ratio = entry["certify"]["cpu_seconds"] / entry["monte_carlo"]["cpu_seconds"]
            entry["certify_over_monte_carlo"] = round(ratio, 3)
        path.write_text(json.dumps(results, indent=1))
        print(name, stage, json.dumps(figures), flush=True)

    for name in options.problems:
        for stage in options.stages:
            if stage != "kernels":
                record(name, stage, measure(stage, name, options.out / name, options.arb_leaves))
    if "kernels" in options.stages:
        import kernels

        record("machine", "kernels", kernels.measure())


if __name__ == "__main__":
    main()
