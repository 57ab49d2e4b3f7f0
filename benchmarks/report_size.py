"""The size of the report, the time to write it and to open it, and the time of a diff.

The certificates are made up, with cells crowded along a curved border as in a real run, and with
bounds of full length. Opening is timed in headless Chromium, if it is installed.
"""

import argparse
import heapq
import math
import random
import sys
import tempfile
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests" / "support"))

from report_browser import CHROMIUM, Browser
from report_samples import certificate_of, problem_of, written

from rigor.comparison.diff import diff, write_diff
from rigor.proof.cover import halves
from rigor.proof.records import Cell

REQUIREMENT = 'name = "near"\nwhen = "sometime"\ncondition = "x0 <= 1"'


def made_up_cells(axes, count, seed):
    """Halve the largest undecided box, along one of its longest axes, until there are `count`."""
    generator = random.Random(seed)
    centre = [generator.uniform(0.3, 0.5) for _ in range(axes)]

    def entry(path, box):
        middle = math.dist(centre, [sum(ends) / 2 for ends in box])
        radius = math.hypot(*(high - low for low, high in box)) / 2
        low, high = math.exp(4 * (middle - radius) - 2), math.exp(4 * (middle + radius) - 2)
        verdict = "safe" if high <= 1 else "unsafe" if low > 1 else "undecided"
        reason = "the bound straddles the threshold" * (verdict == "undecided")
        cell = Cell(path, verdict, {"near": (low, high)}, {"near": (low / 9, high / 9)}, reason)
        return verdict != "undecided", len(path), path, box, cell

    heap = [entry("", [(0.0, 1.0)] * axes)]
    while len(heap) < count:
        _, _, path, box, _ = heapq.heappop(heap)
        axis = max(range(axes), key=lambda k: (box[k][1] - box[k][0]) * generator.uniform(1, 3))
        low, high = box[axis]
        parts = (low, (low + high) / 2), ((low + high) / 2, high)
        for half, ends in zip(halves(path, axis), parts, strict=True):
            heapq.heappush(heap, entry(half, [*box[:axis], ends, *box[axis + 1 :]]))
    return sorted((cell for *_, cell in heap), key=lambda cell: cell.path)


def timed(action, *arguments):
    """The result, and the wall time with this process's processor time beside it."""
    wall, processor = time.perf_counter(), time.process_time()
    result = action(*arguments)
    return result, f"{time.perf_counter() - wall:.2f} s ({time.process_time() - processor:.2f})"


def measure(axes, count, folder):
    problem = problem_of("\n".join(f"x{k} = [445, 555]" for k in range(axes)), [REQUIREMENT])
    old, new = (certificate_of(problem, made_up_cells(axes, count, seed)) for seed in (1, 2))
    _, writing = timed(written, folder, problem, old)
    size = (folder / "report.html").stat().st_size / 1e6
    opening = "no Chromium"
    if CHROMIUM:
        with Browser() as browser:
            start = time.perf_counter()
            browser.open(folder / "report.html")
            opening = f"{time.perf_counter() - start:.2f} s"
    difference, comparing = timed(diff, old, new)
    write_diff(difference, folder)
    return f"| {count:,} | {axes} | {writing} | {size:.2f} MB | {opening} | {comparing} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, nargs="+", default=[3000, 100_000])
    parser.add_argument("--axes", type=int, nargs="+", default=[2, 3])
    parser.add_argument("--out", type=Path, help="keep the outputs in this folder")
    options = parser.parse_args()
    print("| cells | axes | all outputs (processor) | report.html | opens in | diff (processor) |")
    print("| --- " * 6 + "|")
    with tempfile.TemporaryDirectory() as scratch:
        for count in options.cells:
            for axes in options.axes:
                folder = (options.out or Path(scratch)) / f"{count}_cells_{axes}_axes"
                folder.mkdir(parents=True, exist_ok=True)
                print(measure(axes, count, folder), flush=True)


if __name__ == "__main__":
    main()
