"""Measures proofs, checks, Monte Carlo and the kernels in one run.

python benchmarks/side_by_side.py OUT [--others FOLDER] [--problems cw_a well] [--stages certify]

The problems are the paper's scenarios, the two vehicles, those in benchmarks/problems, and those
under FOLDER that docs/benchmarks.md lists. page.py puts the figures into that page.
"""

from __future__ import annotations

import argparse
import json
import time
from concurrent.futures import ProcessPoolExecutor, as_completed
from pathlib import Path
from typing import Any

import agreement
import commands
import page

import rigor
from rigor.proof import container

HERE = Path(__file__).parent
SCENARIOS = ("cw_corridor", "cw_edge", "em_a_patch", "cw_a", "cw_b", "em_a")
VEHICLES = ("lander", "booster")
STAGES = ("certify", "check", "api", "monte_carlo", "compare", "kernels", "arb", "estimate")
COMPARED = ("cw_a", "em_a")
# Only a command that took fewer CPU seconds than this is timed again, as a call from Python.
QUICK = 2
# What is asked of a problem, beyond the defaults.
OPTIONS = {
    "tail": ("--probability-width", 1e-7),
    "cw_a_normal": ("--probability-width", 1e-4),
    "airplane": ("--stop-at-refutation",),
    "lander_poor": ("--cpu-budget", 115),
    "attitude_normal": ("--cpu-budget", 60),
}


def problems_under(folder: Path) -> dict[str, Path]:
    """A problem.toml goes by its folder's name, and a file beside one by both names."""

    def name_of(path: Path) -> str:
        if not path.with_name("problem.toml").exists():
            return path.stem
        return f"{path.parent.name}_{path.stem}".removesuffix("_problem")

    return {name_of(path): path for path in sorted(folder.rglob("*.toml"))}


def kept_steps(certificate: Path) -> int:
    """Steps that several leaves share count once."""
    leaves = container.read(certificate).leaves
    return sum({s.path: len(s.steps) for leaf in leaves for s in leaf.stages}.values())


def certify(name: str, problem: Path, out: Path, *options: object) -> dict[str, Any]:
    figures = commands.certify(problem, out, *options, *OPTIONS.get(name, ()))
    figures["kept_steps"] = kept_steps(out / "certificate.rigor")
    if name in SCENARIOS:
        rows = agreement.read_rows(HERE.parent / "tests" / "data" / f"{name}.csv")
        faults = agreement.disagreements(json.loads((out / "summary.json").read_text()), rows)
        figures |= {"rows": len(rows), "disagreements": len(faults)}
    return figures


def called(name: str, problem: Path, out: Path) -> dict[str, Any]:
    """In this process, which has imported rigor already, and without a report."""
    began, hunt = time.process_time(), "--stop-at-refutation" in OPTIONS.get(name, ())
    result = rigor.certify(
        problem, out, jobs=1, report=False, progress=False, stop_at_refutation=hunt
    )
    return {"verdict": result.verdict, "cpu_seconds": round(time.process_time() - began, 3)}


def applies(stage: str, name: str, figures: dict[str, Any]) -> bool:
    if stage in ("certify", "check"):
        return True
    if stage == "api":
        return "certify" in figures and bool(figures["certify"]["cpu_seconds"] < QUICK)
    return stage != "kernels" and name in (COMPARED if stage == "compare" else SCENARIOS)


def measure(stage: str, name: str, problem: Path, options: argparse.Namespace) -> dict[str, Any]:
    out, jobs = options.out / name, ("--jobs", options.jobs) if options.jobs else ()
    certificate = out / "certificate.rigor"
    if stage == "certify":
        budget = () if name in SCENARIOS else ("--budget", options.budget)
        return certify(name, problem, out, *jobs, *budget)
    if stage == "check":
        return commands.timed("check", certificate, *jobs)
    if stage == "api":
        return called(name, problem, out / "api")
    if stage == "arb":
        leaves = min(options.arb_leaves, len(container.read(certificate).leaves))
        sample = ("--arithmetic", "arb", "--sample", leaves)
        return commands.timed("check", certificate, *sample, *jobs) | {"leaves": leaves}
    if stage == "compare":
        return commands.compare(certificate, out / "compare", *jobs)
    if stage == "estimate":
        return commands.timed("estimate", problem, "--out", out / "estimate")
    import monte_carlo

    return monte_carlo.measure(rigor.load_problem(problem))


def measure_all(name: str, problem: Path, options: argparse.Namespace) -> dict[str, Any]:
    figures: dict[str, Any] = {}
    for stage in options.stages:
        if applies(stage, name, figures):
            figures[stage] = measure(stage, name, problem, options)
            print(name, stage, json.dumps(figures[stage]), flush=True)
    return figures


def record(out: Path, name: str, figures: dict[str, Any]) -> None:
    path = out / "figures.json"
    results = json.loads(path.read_text()) if path.exists() else {}
    results[name] = results.get(name, {}) | figures
    path.write_text(json.dumps(results, indent=1))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="gets each run's outputs, and figures.json")
    parser.add_argument("--others", type=Path, help="a folder of further problem files")
    parser.add_argument("--problems", nargs="*", help="by default, all")
    parser.add_argument("--stages", nargs="+", default=STAGES[:6], choices=STAGES)
    parser.add_argument("--jobs", type=int, help="for each command")
    parser.add_argument("--at-once", type=int, default=1, help="how many problems run together")
    parser.add_argument("--budget", type=float, default=1200, help="seconds, but for the scenarios")
    parser.add_argument("--arb-leaves", type=int, default=8, help="how many to check in Arb")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    problems = {name: rigor.example(name, options.out / name) for name in SCENARIOS + VEHICLES}
    problems |= problems_under(HERE / "problems")
    others = problems_under(options.others) if options.others else {}
    listed = [*problems, *(name for name in others if f"`{name}`" in page.PAGE.read_text())]
    problems |= others
    if missing := set(options.problems or ()) - problems.keys():
        parser.error(f"there is no problem {', '.join(sorted(missing))}")
    with ProcessPoolExecutor(options.at_once) as pool:
        names = listed if options.problems is None else options.problems
        runs = {pool.submit(measure_all, name, problems[name], options): name for name in names}
        for run in as_completed(runs):
            record(options.out, runs[run], run.result())
    if "kernels" in options.stages:
        import kernels

        machine = kernels.measure()
        for name, network in machine.pop("networks").items():
            record(options.out, name, {"kernels": network})
        record(options.out, "machine", machine)


if __name__ == "__main__":
    main()
