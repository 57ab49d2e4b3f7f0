"""Runs `Interval` on the ITF1788 test vectors, in both arithmetics.

FOLDER holds cases.csv, with the columns op, a_lo, a_hi, b_lo, b_hi, n, r_lo and r_hi. The result r
is the tightest binary64 enclosure. Exits with 1 if any finite, in-domain row is not contained.
"""

import argparse
import csv
import math
import operator
import sys
from collections import Counter
from fractions import Fraction
from pathlib import Path

from rigor.arithmetic.interval import Interval
from rigor.errors import EnclosureError

BINARY = {"add": operator.add, "sub": operator.sub, "mul": operator.mul, "div": operator.truediv}
Row = dict[str, str]


def pair(row: Row, name: str) -> tuple[float, float]:
    return float.fromhex(row[f"{name}_lo"]), float.fromhex(row[f"{name}_hi"])


def is_finite(row: Row) -> bool:
    cells = [row[f"{name}_{end}"] for name in "abr" for end in ("lo", "hi")]
    return "empty" not in cells and all(math.isfinite(float.fromhex(c)) for c in cells if c)


def in_domain(row: Row) -> bool:
    """IEEE 1788 drops the points where an operation is undefined, and `Interval` refuses them."""
    low, high = pair(row, "b" if row["op"] == "div" else "a")
    if row["op"] == "div" or (row["op"] == "pown" and int(row["n"]) < 0):
        return not low <= 0 <= high
    return {"sqrt": low >= 0, "log": low > 0}.get(row["op"], True)


def compute(row: Row, arithmetic: str) -> Interval:
    a = Interval(*pair(row, "a"), arithmetic=arithmetic)
    if row["op"] in BINARY:
        result: Interval = BINARY[row["op"]](a, Interval(*pair(row, "b"), arithmetic=arithmetic))
    elif row["op"] in ("sqr", "pown"):
        result = a ** int(row["n"] or 2)
    else:
        result = getattr(a, row["op"])()
    return result


def judge(row: Row, arithmetic: str) -> str:
    """Arb's result may lie inside r, so each result is first rounded outward to binary64."""
    try:
        result = compute(row, arithmetic)
    except EnclosureError:
        return "refused"
    low, high = map(Fraction, pair(row, "r"))
    rounded = Interval(result)
    if (rounded.low, rounded.high) == (low, high):
        return "tightest"
    return "wider" if rounded.low <= low and high <= rounded.high else "missed"


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    with (parser.parse_args().folder / "cases.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))
    finite = [row for row in rows if is_finite(row)]
    usable = [row for row in finite if in_domain(row)]
    print(f"{len(rows)} rows, {len(finite)} finite, {len(usable)} of those in the domain")
    failures = 0
    for arithmetic in ("binary64", "arb"):
        outcomes = [judge(row, arithmetic) for row in usable]
        counts = Counter(outcomes)
        print(
            f"{arithmetic}: {counts['tightest'] + counts['wider']} contained, "
            f"{counts['tightest']} tightest, {counts['missed']} missed, {counts['refused']} refused"
        )
        for row, outcome in zip(usable, outcomes, strict=True):
            if outcome != "tightest":
                print(f"  {outcome}: {','.join(row.values())}")
        failures += counts["missed"] + counts["refused"]
    return int(failures > 0 or not usable)


if __name__ == "__main__":
    sys.exit(main())
