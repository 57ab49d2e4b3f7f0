"""Splits off the boxes that a cell's cut decides wholly, for readers that know only verdicts."""

from __future__ import annotations

import heapq
from collections.abc import Iterator, Mapping
from dataclasses import replace
from fractions import Fraction
from math import inf, ldexp, nextafter
from typing import NamedTuple, cast

from rigor.model.constants import approximate
from rigor.model.graph import rational
from rigor.model.problem import Problem
from rigor.proof import cover
from rigor.proof.cuts import MILLION, safe_side, share_on, unsafe_side
from rigor.proof.records import Bound, Cell, CellVerdict, Cut
from rigor.reporting.cells import CellTable, table_of

MOST_EXTRA_ROWS = 3000
# It ends once the decided starts in undecided rows are this part of the truly undecided ones,
# and at most this part of the domain.
_NEAR, _MOST_HIDDEN = 0.05, 0.001
# A cut is scaled so that its sum reaches this many bits. It can be halved and is exact in floats.
_BITS = 52


class _Box(NamedTuple):
    """A part of a cut cell, with the cut in its own coordinates. A heap has the best first."""

    rank: float
    cell: int
    path: str
    cut: Cut


def unfolded(table: CellTable) -> CellTable:
    """The same claims and the same shares, in rows of which more have a verdict of their own."""
    if not len(table.planes.cells):
        return table
    parts = _halved(table)
    paths, cells = [], []
    for index, (path, cell) in enumerate(zip(table.paths, table.cells, strict=True)):
        rows = _rows(table.problem, cell, parts[index]) if index in parts else [("", cell)]
        for letters, row in rows:
            paths.append(path + letters)
            cells.append(row)
    return table_of(table.problem, paths, cells, table.shares)


def _halved(table: CellTable) -> dict[int, dict[str, Cut]]:
    """By cell, boxes that tile it. Those that hide the most decided starts are halved first."""

    def box(index: int, path: str, cut: Cut) -> _Box:
        return _Box(-ldexp(_hidden(cut), -len(table.paths[index] + path)), index, path, cut)

    cuts = ((index, cell.cut) for index, cell in enumerate(table.cells) if cell.cut)
    waiting = sorted(box(index, "", _scaled(cut)) for index, cut in cuts)
    hidden, room = -sum(each.rank for each in waiting), float(MOST_EXTRA_ROWS)
    enough = max(min(_NEAR * float(table.shares["undecided"]), _MOST_HIDDEN), 1 / MILLION)
    parts: dict[int, dict[str, Cut]] = {}
    while waiting and hidden > enough and room >= 1:
        rank, index, path, cut = heapq.heappop(waiting)
        hidden += rank
        sizes = [abs(entry) for entry in cut.normal]
        axis = sizes.index(max(sizes))
        if not rank or sizes[axis] % 2:
            continue
        # The exact volume of a row's side has a term for each corner.
        room -= max(1, 2 ** sum(map(bool, sizes)) / 8)
        boxes = parts.setdefault(index, {})
        boxes.pop(path, None)
        for half, upper in zip(cover.halves(path, axis), (False, True), strict=True):
            boxes[half] = _half(cut, axis, upper)
            heapq.heappush(waiting, new := box(index, half, boxes[half]))
            hidden -= new.rank
    return parts


def _scaled(cut: Cut) -> Cut:
    factor = 1 << (_BITS - sum(map(abs, cut.normal)).bit_length())
    below, above = (level and level * factor for level in (cut.safe_below, cut.unsafe_above))
    return Cut(tuple(entry * factor for entry in cut.normal), below, above, cut.safe, cut.unsafe)


def _half(cut: Cut, axis: int, upper: bool) -> Cut:
    """On the half, x = (y ± 1) / 2, so n x = (n / 2) y ± n / 2. The entry n is even."""
    normal = list(cut.normal)
    normal[axis] //= 2
    shift = normal[axis] if upper else -normal[axis]
    below, above = (x if x is None else x - shift for x in (cut.safe_below, cut.unsafe_above))
    return cut._replace(normal=tuple(normal), safe_below=below, unsafe_above=above)


def _verdict(cut: Cut) -> CellVerdict:
    """Of the whole box, over which the sum runs from -reach to reach."""
    reach = sum(map(abs, cut.normal))
    if cut.safe_below is not None and reach <= cut.safe_below:
        return "safe"
    if cut.unsafe_above is not None and cut.unsafe_above <= -reach:
        return "unsafe"
    return "undecided"


def _hidden(cut: Cut) -> float:
    """About what share of a box is decided, if that is not all of it."""
    if _verdict(cut) != "undecided":
        return 0.0
    reach = sum(map(abs, cut.normal))
    sides = filter(None, (safe_side(cut), unsafe_side(cut)))
    return sum(max(0, level + reach) for _, level in sides) / (2 * reach)


def _rows(problem: Problem, cell: Cell, boxes: Mapping[str, Cut]) -> list[tuple[str, Cell]]:
    """The rows of one cell. Their shares add up to those that its cut claims."""
    assert cell.cut
    verdicts = {path: _verdict(cut) for path, cut in boxes.items()}
    exact = {path: _shares(cut) for path, cut in boxes.items() if verdicts[path] == "undecided"}
    factors = []
    for side, claimed in enumerate((cell.cut.safe, cell.cut.unsafe)):
        whole = (cover.share(p) for p, v in verdicts.items() if v == ("safe", "unsafe")[side])
        left = claimed / MILLION - float(sum(whole))
        there = sum(ldexp(shares[side], -len(path)) for path, shares in exact.items())
        factors.append(min(1.0, max(0.0, left / there)) if there else 0.0)
    if len(exact) == len(boxes):
        return [("", cell)]
    decided = {verdict: _decided(problem, cell, verdict) for verdict in ("safe", "unsafe")}
    rows = []
    for path, cut in sorted(boxes.items(), key=lambda pair: pair[0].swapcase()):
        if path not in exact:
            rows.append((path, decided[verdicts[path]]))
            continue
        # In a listing, millionths need not be whole.
        pairs = zip(exact[path], factors, strict=True)
        safe, unsafe = (cast(int, MILLION * share * factor) for share, factor in pairs)
        below = cut.safe_below if exact[path][0] else None
        above = cut.unsafe_above if exact[path][1] else None
        own = Cut(cut.normal, below, above, safe, unsafe) if any(exact[path]) else None
        violated = () if above is None else cell.violated
        rows.append((path, replace(cell, cut=own, violated=violated)))
    return rows


def _shares(cut: Cut) -> tuple[float, float]:
    return float(share_on(safe_side(cut))), float(share_on(unsafe_side(cut)))


def _decided(problem: Problem, cell: Cell, verdict: CellVerdict) -> Cell:
    """A box on one side of the cut. It has the cell's bounds, and what its verdict adds to them."""
    violated = cell.violated if verdict == "unsafe" else ()
    bounds = {**cell.bounds, **dict(_clipped(problem, cell, verdict))}
    return replace(cell, verdict=verdict, bounds=bounds, reason=None, violated=violated, cut=None)


def _clipped(problem: Problem, cell: Cell, verdict: CellVerdict) -> Iterator[tuple[str, Bound]]:
    for requirement in problem.requirements:
        # A crossing may fail by a miss, and a disturbance need fail under only one signal.
        always_past = requirement.when != "crossing" and not problem.disturbances
        fails = always_past and requirement.name in cell.violated
        if not (comparison := requirement.comparison) or not (verdict == "safe" or fails):
            continue
        is_upper = (comparison.sign > 0) == (verdict == "safe")
        limit, exact = approximate(comparison.threshold), rational(comparison.threshold)
        if exact is None or (Fraction(limit) < exact if is_upper else Fraction(limit) > exact):
            limit = nextafter(limit, inf if is_upper else -inf)
        low, high = cell.bounds.get(requirement.name, (None, None))
        if is_upper:
            yield requirement.name, (low, limit if high is None else min(high, limit))
        else:
            yield requirement.name, (limit if low is None else max(low, limit), high)
