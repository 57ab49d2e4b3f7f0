"""The size of the outputs, the time to write them, and the time to open the report.

The certificates are made up, with cut cells crowded along a curved border as in a real run, and
with bounds of eight digits. Opening is timed in headless Chromium, with --open.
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

from report_browser import Browser
from report_samples import certificate_of, problem_of, written

from rigor.errors import Cause, Failure
from rigor.proof.cover import halves
from rigor.proof.records import Cell, Cut

REQUIREMENT = 'name = "near"\nwhen = "sometime"\ncondition = "x0 <= 1"'


def made_up_cells(axes, count, seed):
    """Halve the largest undecided box, along one of its longest axes, until there are `count`."""
    generator = random.Random(seed)
    centre = [generator.uniform(0.3, 0.5) for _ in range(axes)]

    def cut_across(box, distance):
        slopes = [((a + b) / 2 - c) * (b - a) / 2 for (a, b), c in zip(box, centre, strict=True)]
        unit = max(map(abs, slopes)) / 4096
        level = round((0.5 - distance) * distance / unit)
        normal = tuple(round(slope / unit) for slope in slopes)
        return Cut(normal, level - 40, level + 40, *generator.sample(range(490_000), 2))

    def entry(path, box):
        middle = math.dist(centre, [sum(ends) / 2 for ends in box])
        radius = math.hypot(*(high - low for low, high in box)) / 2
        low, high = math.exp(4 * (middle - radius) - 2), math.exp(4 * (middle + radius) - 2)
        verdict = "safe" if high <= 1 else "unsafe" if low > 1 else "undecided"
        reason = Failure.of(Cause.BOUNDARY) if verdict == "undecided" else None
        bounds, times = ((float(f"{low / k:.8g}"), float(f"{high / k:.8g}")) for k in (1, 9))
        cut = cut_across(box, middle) if reason else None
        cell = Cell(path, verdict, {"near": bounds}, {"near": times}, reason, cut=cut)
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


def measure(axes, count, folder, opens):
    problem = problem_of("\n".join(f"x{k} = [445, 555]" for k in range(axes)), [REQUIREMENT])
    certificate = certificate_of(problem, made_up_cells(axes, count, seed=1))
    start = time.process_time()
    written(folder, problem, certificate)
    figures = [f"{count:,}", str(axes), f"{time.process_time() - start:.1f} s"]
    for paths in folder.iterdir(), [folder / "report.html"]:
        figures.append(f"{sum(path.stat().st_size for path in paths) / 1e6:.1f} MB")
    if opens:
        with Browser() as browser:
            start = time.perf_counter()
            browser.open(folder / "report.html")
            figures.append(f"{time.perf_counter() - start:.1f} s")
    return f"| {' | '.join(figures)} |"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, nargs="+", default=[3000, 50_000, 400_000])
    parser.add_argument("--axes", type=int, nargs="+", default=[3])
    parser.add_argument("--open", action="store_true", help="also time opening the report")
    parser.add_argument("--out", type=Path, help="keep the outputs in this folder")
    options = parser.parse_args()
    headings = ["cells", "ranges", "processor time", "all five files", "report.html"]
    headings += ["opens in"] * options.open
    print(f"| {' | '.join(headings)} |\n{'| --- ' * len(headings)}|")
    with tempfile.TemporaryDirectory() as scratch:
        for count in options.cells:
            for axes in options.axes:
                folder = (options.out or Path(scratch)) / f"{count}_cells_{axes}_axes"
                folder.mkdir(parents=True, exist_ok=True)
                print(measure(axes, count, folder, options.open), flush=True)


if __name__ == "__main__":
    main()
