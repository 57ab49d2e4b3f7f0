"""Time and memory against the number of workers and of leaves: python benchmarks/scaling.py OUT

The plant is periodic in x, so the number of leaves grows in proportion to the range of starts.
The last run is a control. Two separate one-worker runs at once share nothing but the machine, so
they show what the machine itself gains from its second core.
"""

from __future__ import annotations

import argparse
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import commands

PROBLEM = """\
name = "washboard"
horizon = 12

[initial]
x = [0, {length}]

[dynamics]
x = "1.5 + sin(x)"

[[require]]
name = "moves"
when = "end"
condition = "x >= 1"
"""


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("--length", type=int, default=40, help="of the shorter range")
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    problem, seconds = options.out / "washboard.toml", {}
    for factor, jobs in ((1, 2), (10, 2), (10, 1)):
        problem.write_text(PROBLEM.format(length=factor * options.length))
        run = commands.certify(problem, options.out, "--jobs", jobs)
        keys = ("verdict", "leaves", "jobs", "seconds", "cpu_seconds", "peak_memory_mb")
        print({key: run[key] for key in keys}, flush=True)
        seconds[jobs] = run["seconds"]

    def alone(folder: str) -> float:
        return float(commands.certify(problem, options.out / folder, "--jobs", 1)["seconds"])

    with ThreadPoolExecutor(2) as pool:
        together = sum(pool.map(alone, ("first", "second"))) / 2
    print(f"two workers are {seconds[1] / seconds[2]:.2f} times as fast as one")
    print(f"two runs at once take {together:.1f} s, and gain {2 * seconds[1] / together:.2f} times")


if __name__ == "__main__":
    main()
