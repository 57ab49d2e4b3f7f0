"""Puts a run's figures into the tables of docs/benchmarks.md and the README.

python benchmarks/page.py OUT/figures.json

A row is for the problem that its first cell names in backticks. Columns are known by their titles.
"""

from __future__ import annotations

import json
import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

PAGE = Path(__file__).parents[1] / "docs" / "benchmarks.md"
Figures = dict[str, Any]


def rounded(number: float) -> str:
    return f"{number:,.{0 if number >= 9.95 else 1 if number >= 0.995 else 2}f}"


def seconds(stage: str) -> Callable[[Figures], str]:
    def cell(figures: Figures) -> str:
        if stage == "check" and figures[stage]["status"]:
            raise ValueError("a certificate was not found valid")
        return rounded(figures[stage]["cpu_seconds"]) if stage in figures else ""

    return cell


def verdict(figures: Figures) -> str:
    run = figures["certify"]
    left = run["shares"]["undecided"]
    return f"{run['verdict']}, {left:.2%} undecided" if 0 < left < 1 else str(run["verdict"])


def failure(figures: Figures) -> str:
    low, high = figures["certify"]["probability"]["unsafe"]
    return f"{low:.2e} to {high:.2e}"


def compared_share(*keys: str) -> Callable[[Figures], str]:
    return lambda figures: f"{sum(figures['compare']['shares'][key] for key in keys):.1%}"


def compared_count(part: str, key: str) -> Callable[[Figures], str]:
    return lambda figures: f"{figures['compare'][part][key]:,}"


def width_ratios(figures: Figures) -> str:
    return "; ".join(
        f"{rounded(each['least_ratio'])} to {rounded(each['greatest_ratio'])}, "
        f"median {rounded(each['median_ratio'])}"
        for each in figures["compare"]["widths"].values()
    )


def milliseconds(seconds: float) -> str:
    return f"{rounded(1000 * seconds)} ms"


COLUMNS: dict[str, Callable[[Figures], str]] = {
    "verdict": verdict,
    "safe": lambda f: f"{f['certify']['shares']['safe']:.1%}",
    "unsafe": lambda f: f"{f['certify']['shares']['unsafe']:.1%}",
    "leaves": lambda f: f"{f['certify']['leaves']:,}",
    "steps kept": lambda f: f"{f['certify']['kept_steps']:,}",
    "peak memory": lambda f: f"{f['certify']['peak_memory_mb']:.0f} MB",
    "certificate": lambda f: f"{f['certify']['certificate_bytes'] / 1000:.0f} kB",
    "probability of failure": failure,
    "certify": seconds("certify"),
    "check": seconds("check"),
    "from Python": seconds("api"),
    "Monte Carlo": seconds("monte_carlo"),
    "certify over Monte Carlo": lambda f: rounded(
        f["certify"]["cpu_seconds"] / f["monte_carlo"]["cpu_seconds"]
    ),
    "subdomains": compared_count("heuristic", "subdomains"),
    "called unsafe": compared_count("heuristic", "unsafe"),
    "estimated safe": compared_share("estimated_safe"),
    "called safe, proved unsafe": compared_share("estimated_safe_proved_unsafe"),
    "called unsafe, proved safe": compared_share("estimated_unsafe_proved_safe"),
    "compare": seconds("compare"),
    "its heuristic": lambda f: rounded(f["compare"]["heuristic"]["cpu_seconds"]),
    "confirmed": compared_count("counts", "confirmed"),
    "contradicted": compared_count("counts", "contradicted"),
    "open": compared_count("counts", "open"),
    "domain not open": compared_share("confirmed", "contradicted"),
    "heuristic over certified width": width_ratios,
    "outside the heuristic's bound": compared_count("monte_carlo", "outside_estimate"),
    "outside the certified bound": compared_count("monte_carlo", "outside_certificate"),
    "binary64": lambda f: milliseconds(f["kernels"]["binary64"]["seconds"]),
    "share of DGEMM's rate": lambda f: f"{f['kernels']['binary64']['share_of_dgemm']:.0%}",
    "daceypy": lambda f: milliseconds(f["kernels"]["daceypy_seconds"]),
    "Arb": lambda f: milliseconds(f["kernels"]["arb"]["seconds"]),
}


def filled(text: str, results: dict[str, Figures]) -> str:
    lines, titles = text.split("\n"), list[str]()
    for index, line in enumerate(lines):
        cells = [cell.strip() for cell in line.split("|")[1:-1]] if line.startswith("|") else []
        titles = (titles or cells) if cells else []
        if cells and (name := re.search(r"`(\w+)`", cells[0])) and name[1] in results:
            pairs = zip(titles, cells, strict=False)
            cells = [COLUMNS[t](results[name[1]]) if t in COLUMNS else cell for t, cell in pairs]
            lines[index] = f"| {' | '.join(cells)} |"
    return "\n".join(lines)


if __name__ == "__main__":
    for path in (PAGE, PAGE.parents[1] / "README.md"):
        path.write_text(filled(path.read_text(), json.loads(Path(sys.argv[1]).read_text())))
