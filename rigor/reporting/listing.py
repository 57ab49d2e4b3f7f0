"""Keeps a list of cells within a size, by joining neighbours. Every claim in it stays true."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise
from math import ldexp
from string import ascii_lowercase

import numpy as np

from rigor.errors import Cause, Failure
from rigor.proof.cuts import MILLION
from rigor.proof.records import Bound, Cell
from rigor.reporting.cells import VERDICTS, CellTable, Joined, table_of
from rigor.reporting.violations import Violations

JOINED = Failure(
    Cause.UNKNOWN, "it joins several cells of the certificate, to keep this file small"
)
# The size of a list is foreseen from about this many of its cells.
_SAMPLE = 500
_SPARE = 0.97


def fitted(table: CellTable, room: int, size_of: Callable[[CellTable], int]) -> CellTable:
    """The table itself if its list takes about `room` bytes or fewer, and else a coarser one."""
    listed = table
    while (count := len(listed.cells)) > _SAMPLE:
        picks = np.random.default_rng(0).integers(count, size=_SAMPLE).tolist()
        paths, cells = [listed.paths[i] for i in picks], [listed.cells[i] for i in picks]
        joined = {k: listed.joined[i] for k, i in enumerate(picks) if i in listed.joined}
        sample = replace(table_of(table.problem, paths, cells, table.shares), joined=joined)
        most = _SPARE * room * _SAMPLE / size_of(sample)
        if count <= most:
            break
        listed = coarsened(table, int(_SPARE * most))
    return listed


def coarsened(table: CellTable, most: int) -> CellTable:
    """At most so many cells. Those that agree are joined first, and then the smallest."""
    order = sorted(range(len(table.paths)), key=table.paths.__getitem__)
    paths, cells = [table.paths[i] for i in order], [table.cells[i] for i in order]
    # In this order, one halving of the tree lies between each cell and the next.
    depths = [len(path.rstrip(ascii_lowercase)) - 1 for path in paths[:-1]]
    differs = [a.verdict != b.verdict or bool(a.cut or b.cut) for a, b in pairwise(cells)]
    ranked = np.lexsort(np.array([depths, [not x for x in _with_ancestors(differs, depths)]]))
    ends = [0, *(np.sort(ranked[: max(0, most - 1)]) + 1).tolist(), len(cells)]
    new_paths, new_cells, joined, violations = [], [], {}, Violations(table.problem)
    for index, (first, last) in enumerate(pairwise(ends)):
        if last - first == 1:
            new_paths.append(paths[first])
            new_cells.append(cells[first])
        else:
            depth = min(depths[first : last - 1])
            new_paths.append(paths[first][:depth])
            new_cells.append(_union(cells[first:last], violations))
            joined[index] = _contents(paths[first:last], cells[first:last], depth)
    return replace(table_of(table.problem, new_paths, new_cells, table.shares), joined=joined)


def _with_ancestors(marked: Sequence[bool], depths: Sequence[int]) -> list[bool]:
    """The marked halvings, and each that has a marked one under it."""
    spread = list(marked)
    for sweep in (range(len(depths)), reversed(range(len(depths)))):
        deepest = -1  # Any later halving that is shallower than this is an ancestor.
        for index in sweep:
            if marked[index] or depths[index] < deepest:
                spread[index], deepest = True, depths[index]
    return spread


def _union(cells: Sequence[Cell], violations: Violations) -> Cell:
    verdicts, violated = {cell.verdict for cell in cells}, list[str]()
    verdict = verdicts.pop() if len(verdicts) == 1 else "undecided"
    if verdict == "unsafe":
        first, *others = map(violations.of_cell, cells)
        violated = [name for name in first if all(name in other for other in others)]
    bounds, times = _hull([c.bounds for c in cells]), _hull([c.event_times for c in cells])
    reason = JOINED if verdict == "undecided" else None
    return Cell("", verdict, bounds, times, reason, tuple(violated))


def _hull(claims: Sequence[Mapping[str, Bound]]) -> dict[str, Bound]:
    hulls = {}
    for name in claims[0]:
        lows, highs = zip(*[each.get(name, (None, None)) for each in claims], strict=True)
        hulls[name] = (None if None in lows else min(lows), None if None in highs else max(highs))
    return hulls


def _contents(paths: Sequence[str], cells: Sequence[Cell], depth: int) -> Joined:
    shares = dict.fromkeys(VERDICTS, 0.0)
    for path, cell in zip(paths, cells, strict=True):
        share = ldexp(1, depth - len(path))
        if cut := cell.cut:
            shares["safe"] += share * cut.safe / MILLION
            shares["unsafe"] += share * cut.unsafe / MILLION
            share *= (MILLION - cut.safe - cut.unsafe) / MILLION
        shares[cell.verdict] += share
    return Joined(len(cells), shares)
