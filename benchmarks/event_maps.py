"""Measures event maps against simulation: python benchmarks/event_maps.py CERTIFICATE

At seeded random starts, the map of the requirement's bounded value must contain the simulated one,
and the map of the time the simulated time. Make the certificate with --tight.
"""

from __future__ import annotations

import argparse
import re
import time
from fractions import Fraction
from pathlib import Path

from rigor import Interval, TaylorModel
from rigor.errors import EnclosureError, InputError
from rigor.events import EventMap, event_map
from rigor.model.reader import read_problem
from rigor.proof import container
from rigor.simulation.simulate import sample_starts, simulate

# The simulation is only this accurate, relative to the value.
TOLERANCE = Fraction(1, 10**6)


def contains(enclosure: Interval, simulated: float) -> bool:
    value = Fraction(simulated)
    return (
        enclosure.low - TOLERANCE * abs(value) <= value <= enclosure.high + TOLERANCE * abs(value)
    )


def measure(certificate: Path, samples: int, seed: int) -> bool:
    contents = container.read(certificate)
    problem = read_problem(contents.source)
    requirement = problem.requirements[0]
    if requirement.comparison is None:
        raise InputError(
            f"{certificate}: the first requirement is not a comparison with a constant"
        )
    # The side of the comparison that is not the constant.
    left, relation, right = re.split("([<>])=?", requirement.condition_text)
    expression = (left if (relation == "<") == (requirement.comparison.sign > 0) else right).strip()
    starts = sample_starts(problem, samples, seed)
    simulated = simulate(problem, starts)
    maps: list[tuple[EventMap, TaylorModel]] = []
    widths, time_widths, misses, began = [], [], 0, time.process_time()
    for start, value, when in zip(
        starts.tolist(), simulated.values[:, 0], simulated.event_times[:, 0], strict=True
    ):
        around = [
            (found, model)
            for found, model in maps
            if all(a <= x <= b for x, (a, b) in zip(start, found.box.values(), strict=True))
        ]
        if not around:
            try:
                found = event_map(certificate, at=start, requirement=requirement.name)
                around = [(found, found.model(expression))]
            except EnclosureError as error:
                print(f"{start}: {error}", flush=True)
                continue
            maps += around
            print(f"{found}, global: {found.is_global}, isolation: {found.isolation}", flush=True)
        found, model = around[0]
        enclosure, times = model.evaluate(start), found.time.evaluate(start)
        widths.append(float(enclosure.width))
        time_widths.append(float(times.width))
        if not (contains(enclosure, value) and contains(times, when)):
            misses += 1
            print(f"{start}: simulated {value} at t = {when}, but enclosed {enclosure} at {times}")
    print(
        f"{problem.name}: {len(contents.leaves)} leaves, {len(maps)} maps in "
        f"{time.process_time() - began:.0f} s of CPU, {sum(m.is_global for m, _ in maps)} global\n"
        f"{len(widths)} of {samples} starts have a map; {misses} are not enclosed"
    )
    if widths:
        print(f"widest enclosure: {max(widths):.2g} in {expression}, {max(time_widths):.2g} in t")
    return len(widths) == samples and not misses


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("certificate", type=Path)
    parser.add_argument("--samples", type=int, default=24)
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    try:
        return int(not measure(options.certificate, options.samples, options.seed))
    except InputError as error:
        parser.error(str(error))


if __name__ == "__main__":
    raise SystemExit(main())
