"""From a witness to its verdict: the cover, and then every claim of every leaf."""

import gc
import multiprocessing
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache, partial
from hashlib import sha256
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from flint import ctx, fmpq

from . import requirements, witnesses
from .errors import at, refuse_if
from .flights import Course, Flight, WidePieces
from .flows import Flow, Signals
from .models import Box, place
from .problems import Problem, decimal
from .requirements import Pieces, are_disjoint
from .rounding import PRECISION, check_processor, require
from .steps import Step
from .witnesses import FlowRecord, Stage, Where

Source = tuple[bytes, bytes | None]  # The problem file, and any network.
Kept = list[tuple[Any, Flow]]  # Stages' ends, each with all that decides it from the one before.


class Outcome(NamedTuple):
    verdict: str
    safe: fmpq
    unsafe: fmpq
    counterexample: str | None  # A start, or a cell's path.


@lru_cache(1)
def load(text: bytes, network: bytes | None) -> Problem:
    np.empty(30_000_000, np.uint8)  # Once it has freed a large block, glibc keeps a step's memory.
    with ctx.workprec(PRECISION):
        return Problem(text, network)


def judge(
    witness: bytes, source: Source, expect: str | None, jobs: int, progress: Callable[[float], None]
) -> Outcome:
    """The outcome, once all of it is proved. Otherwise RefusedError or UnprovedError."""
    first, *lines = list(islice(witnesses.lines(witness), witnesses.MAX_LEAVES + 2)) or [b""]
    with at("line 1"):
        promised, verdict, count = witnesses.read_header(first)
    refuse_if(len(lines) != count, f"it has {len(lines)} lines after one that promises {count}")
    hashes = [None if data is None else sha256(data).hexdigest() for data in source]
    require(promised == hashes, "it is for another problem or network")
    outcome = outline(lines, load(*source))
    require(outcome.verdict == verdict, f"its claims give the verdict {outcome.verdict}")
    require(expect in (None, outcome.verdict), f"its verdict is {outcome.verdict}, not {expect}")
    progress(0)
    with ProcessPoolExecutor(min(jobs, count), multiprocessing.get_context("spawn")) as pool:
        # A worker is given a few neighbouring lines at a time, with its own copy of `kept`.
        spread = partial(pool.map, chunksize=min(8, 1 + count // (4 * jobs)))
        each: Any = map if min(jobs, count) == 1 else spread
        prove = partial(prove_line, source, kept=[])
        for done, _ in enumerate(each(prove, range(2, count + 2), lines), 1):
            progress(done / count)
    return outcome


def outline(lines: list[bytes], problem: Problem) -> Outcome:
    """The rules that need no flow, and what follows if every claim is true."""
    paths, shares, counterexample = [], {True: fmpq(0), False: fmpq(0)}, None
    for number, line in enumerate(lines, 2):
        with at(f"line {number}"):
            where, flows = witnesses.read_leaf(line, problem)
            _check_claims(flows, problem)
        claims = [claim for flow in flows for claim in flow.claims]
        unsafe = [claim.region.path for claim in claims if not claim.is_safe]
        if isinstance(where, str):
            paths.append(where)
            for claim in claims:
                shares[claim.is_safe] += claim.region.share() / 2 ** len(where)
            if unsafe and not counterexample:
                counterexample = f"in the box {where + unsafe[0]!r}"
        elif unsafe:
            values = map("{} = {}".format, problem.axes, where)
            counterexample = ", ".join(values) or "the only start"
    # Closed sets that do not overlap, and whose shares sum to 1, leave no point out.
    is_whole = sum((fmpq(1, 2 ** len(path)) for path in paths), fmpq(0)) == 1
    require(is_whole and are_disjoint(paths), "the leaves do not tile the domain")
    verdict = "refuted" if counterexample else "proved" if shares[True] == 1 else "undecided"
    return Outcome(verdict, shares[True], shares[False], counterexample)


def _check_claims(flows: list[FlowRecord], problem: Problem) -> None:
    cells: dict[bool, list[str]] = {True: [], False: []}
    for flow in flows:
        signals = zip(flow.signals or (), problem.disturbances.values(), strict=False)
        for (_, values), (low, high) in signals:
            require([low <= value <= high for value in values], "a signal may leave its range")
        for claim in flow.claims:
            cells[claim.is_safe].append(claim.region.path)
            require(claim.region.share() > 0, "a side of a cell is empty")
            names, known = set(claim.arguments), set(problem.requirements)
            if claim.is_safe:
                require(flow.signals is None, "a safe claim rests on given signals")
                require(names == known, "a safe claim does not argue each requirement")
            require(bool(names) and names <= known, "a claim names no requirement of the problem")
    require([are_disjoint(paths) for paths in cells.values()], "two cells of one verdict overlap")


def prove_line(source: Source, number: int, line: bytes, kept: Kept | None = None) -> None:
    check_processor()
    where, flows = witnesses.read_leaf(line, problem := load(*source))
    with at(f"line {number}, box {where!r}"), ctx.workprec(PRECISION), np.errstate(all="ignore"):
        for record in (each for each in flows if each.claims):
            _prove_flow(problem, where, record, [] if kept is None else kept)
            gc.collect()  # A flow is large, and its caches hold it in a cycle.


def _prove_flow(problem: Problem, where: Where, record: FlowRecord, kept: Kept) -> None:
    if isinstance(record.steps, Course):
        cells = {c.region.path: box_of(where, problem, c.region.path) for c in record.claims}
        flow: Any = Flight(problem, cells, record.steps)
    else:
        flow = _follow(problem, record.signals, record.steps, kept)
    for key, requirement in problem.requirements.items():
        pieces = (Pieces if isinstance(flow, Flow) else WidePieces)(requirement, flow)
        for is_safe, region, arguments in (c for c in record.claims if key in c.arguments):
            with at(f"cell {region.path!r}, requirement {key!r}"):
                requirements.check(pieces, region, is_safe, arguments[key])


def _follow(problem: Problem, signals: Signals | None, stages: list[Stage], kept: Kept) -> Flow:
    """`kept` is from an earlier flow of this problem. No step ever changes a flow that it holds."""
    for number, (where, steps) in enumerate(stages):
        if number == len(kept) or kept[number][0] != (signals, where, steps):
            del kept[number:]
            part = kept[-1][1].part(where[len(stages[number - 1][0]) :]) if kept else None
            flow = part or Flow(problem, box_of(where, problem), signals, steps[0][0])
            for count, (move, padding) in enumerate(steps):
                with at(f"stage {number}, step {count}"):
                    flow.advance(move, partial(Step.cross, padding=np.array(padding)))
            flow.last = None  # It is large, and only the next step would use it.
            kept.append(((signals, where, steps), flow))
    return kept[len(stages) - 1][1]


def box_of(where: Where, problem: Problem, cell: str = "") -> Box:
    """The centre and the radius on each axis."""
    ranges = problem.axes.values()
    if isinstance(where, str):
        parts = zip(ranges, place(where + cell, len(ranges)), strict=True)
        return [((a + b + c * (b - a)) / 2, r * (b - a) / 2) for (a, b), (c, r) in parts]
    start = [decimal(text) for text in where]
    is_inside = [a <= x <= b for x, (a, b) in zip(start, ranges, strict=True)]
    require(is_inside, "the start is not proved to lie in the domain")
    return [(x, fmpq(0)) for x in start]
