"""Reads leaves from JSON. It checks types and limits; the meaning is the checker's job."""

from __future__ import annotations

import json
import math
import re
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise, repeat
from typing import Any, get_args

from rigor.errors import Cause, Failure, InputError, Splitting
from rigor.kernels.rigorous.forks import BLEND, END_OF_START, FORK, MAX_DECISIONS
from rigor.kernels.rigorous.shapes import Aid, Shape, Step
from rigor.model import limits
from rigor.model.constants import decimal
from rigor.model.document import as_table
from rigor.model.messages import place, printable, quoted
from rigor.model.problem import Signal
from rigor.proof.charts.records import CHARTS, MAX_CHART_STAGES, Chart, Monomials
from rigor.proof.cover import MAX_AXES
from rigor.proof.cuts import MAX_CUT_AXES, MAX_CUT_NUMBER, MILLION
from rigor.proof.records import TAYLOR, Bound, Cell, CellVerdict, Cut, Leaf, Stage, Trial
from rigor.proof.wide.records import (
    MAX_HALVINGS,
    MAX_KINKS,
    MAX_STRANDS,
    MAX_SYMBOLS,
    WIDE,
    Leg,
    Rows,
    TargetSet,
)

MAX_TRIALS = 8
_NULL = type(None)
_PATH = re.compile(rf"[a-zA-Z]{{0,{limits.MAX_DEPTH}}}")
_FORKS = re.compile(rf"[{FORK}{BLEND}{END_OF_START}]{{0,{MAX_DECISIONS}}}")
# By format, the keys that hold a flow.
_FLOW_KEYS = {1: ("steps",), 2: ("shared", "steps", "inherited"), 3: ("shared", "stages")}

Stages = tuple[Stage, ...]


class BrokenRule(InputError):
    """A well-formed file is seen to be invalid as it is read. The message names the rule."""


def leaf_from_json(
    text: str | bytes, before: Leaf | None = None, version: int | None = None
) -> Leaf:
    """Raises InputError for anything that is not a well-formed leaf, such as half a line.

    Without a `version`, the keys tell the format.
    """
    table = load(text)
    if version is None:
        keys = table.keys() if isinstance(table, dict) else set()
        version = 3 if "stages" in keys else 2 if "shared" in keys else 1
    flow_keys, later = _FLOW_KEYS[version], ["trials"] * (version > 1)
    path, count, cells, *_ = fields(table, "path", "step_count", "cells", *flow_keys, *later)
    assert isinstance(table, dict)
    (path,), trials = _paths([path]), []

    def flow(table: dict[str, Any], slot: int) -> Stages:
        earlier = before.stages_of(slot) if before else ()
        return _stages(table, earlier) if version > 2 else _converted(path, table, earlier, version)

    stages = flow(table, 0)
    with place("cells"):
        cells = _cells_from_columns(cells, version)
    with place("trials"):
        tables = column(table.get("trials", []), "trials", dict)
        limits.require(len(tables), MAX_TRIALS, "their number")
        for slot, trial in enumerate(tables, 1):
            signals = signals_from_table(fields(trial, "signals", *flow_keys)[0])
            trials.append(Trial(signals, flow(trial, slot)))
    with place("step_count"):
        count = whole(count, 0, limits.MAX_STEPS)
    found = sum(len(stage.steps) for stage in stages)
    if count != found:
        raise BrokenRule(f"leaf {path!r}: step rule: it has {found} steps, but says {count}")
    return Leaf(path, stages, cells, tuple(trials))


def _stages(table: dict[str, Any], earlier: Stages) -> Stages:
    with place("shared"):
        stages = list(earlier[: whole(table["shared"], 0, len(earlier))])
    with place("stages"):
        own = column(table["stages"], "stages", dict)
        limits.require(len(stages) + len(own), limits.MAX_DEPTH + 1, "their number")
        for path, way, steps in (fields(stage, "path", "way", "steps") for stage in own):
            stages.append(Stage(_paths([path])[0], steps_from_json(way, steps), way))
            if not stages[-1].steps:
                raise InputError("a stage has no steps")
    return tuple(stages)


def _converted(path: str, table: dict[str, Any], earlier: Stages, version: int) -> Stages:
    """Formats 1 and 2 hold one list of steps, each with the halvings that come just before it.
    The flow begins `inherited` letters short of the path, and shares steps, not stages."""
    with place("shared"):
        shared = whole(table.get("shared", 0), 0, sum(len(stage.steps) for stage in earlier))
    with place("inherited"):
        depth = len(path) - whole(table.get("inherited", 0), 0, limits.MAX_DEPTH)
    with place("steps"):
        own, halvings = taylor_steps(table["steps"], version)
    # Each stage's halvings and steps.
    parts: list[tuple[int, tuple[Step, ...]]] = []
    for above, stage in pairwise(earlier[:1] + earlier):
        if shared > 0:
            parts.append((len(stage.path) - len(above.path), stage.steps[:shared]))
            shared -= len(stage.steps)
    ends = sorted({0, len(own), *(i for i, count in enumerate(halvings) if count)})
    for first, last in pairwise(ends):
        if parts and not halvings[first]:
            parts[-1] = parts[-1][0], parts[-1][1] + own[first:last]
        else:
            parts.append((halvings[first], own[first:last]))
    depths = list(accumulate((count for count, _ in parts), initial=depth))[1:]
    if parts and (depth < 0 or parts[0][0] or depths[-1] > len(path)):
        raise BrokenRule(f"leaf {path!r}: step rule: the halvings do not fit the path")
    return tuple(Stage(path[:d], steps) for d, (_, steps) in zip(depths, parts, strict=True))


def signals_from_table(value: object) -> dict[str, Signal]:
    signals = {}
    for name, table in named(value, limits.MAX_STATES).items():
        with place(f"signal {quoted(name)}"):
            times, values = fields(table, "times", "values")
            times = [real(time) for time in column(times, "times", float)]
            for text in set(column(values, "values", str, count=len(times))):
                decimal(text)
            if times[:1] != [0] or any(a >= b for a, b in pairwise(times)):
                raise InputError("its times must begin with 0, and increase")
        signals[name] = Signal(tuple(times), tuple(values))
    return signals


def names_from_list(value: object) -> tuple[str, ...]:
    limits.require(
        len(names := column(value, "violated", str)), limits.MAX_REQUIREMENTS, "violated"
    )
    return tuple(map(printable, names))


def follow(value: object, what: str, convert: Callable[[Any], Any]) -> list[Any]:
    """The entries of a column of values and moves. `convert` checks each distinct value."""
    with place(what):
        values, moves = column(value, "a column", list, count=2)
        ranks = list(accumulate(column(moves, "moves", int)))
        if len(values) > len(ranks) or (ranks and (min(ranks) < 0 or max(ranks) >= len(values))):
            raise InputError("the moves do not fit the values")
        table = list(map(convert, values))
        return [table[rank] for rank in ranks]


def taylor_steps(value: object, version: int = 3) -> tuple[tuple[Step, ...], list[int]]:
    """The steps, and the halvings that format 2 puts before each."""
    later = {1: (), 2: ("aids", "halvings"), 3: ("aids", "forks")}[version]
    length, shape, parts, size, tilt, *more = fields(
        value, "length", "shape", "parts", "tilt_size", "tilt", *later
    )
    limits.require(len(column(tilt, "tilt", list)), MAX_AXES, "the length of a tilt")
    lengths = follow(length, "length", lambda x: x if x is None else real(x, math.ulp(0)))
    shapes = follow(shape, "shape", _shape)
    parts = follow(parts, "parts", lambda x: whole(x, 1, limits.MAX_PARTS))
    sizes = follow(size, "tilt_size", lambda x: whole(x, 0, len(tilt)))
    axes = [follow(axis, "tilt", real) for axis in tilt]
    aids = halvings = [0] * len(lengths)
    forks = [None] * len(lengths)
    if more:
        most = Aid.ALL if version > 2 else Aid.MEAN - 1
        aids = follow(more[0], "aids", lambda x: whole(x, 0, most))
    if version == 2:
        halvings = follow(more[1], "halvings", lambda x: whole(x, 0, limits.MAX_DEPTH))
    elif version > 2:
        forks = follow(more[1], "forks", _forks)
    if any(len(c) != len(lengths) for c in (shapes, parts, aids, halvings, forks, sizes, *axes)):
        raise InputError("the columns differ in length")
    rows = zip(*axes, strict=True) if axes else repeat(())
    tilts = [row[:size] for row, size in zip(rows, sizes, strict=False)]
    return tuple(map(Step, lengths, tilts, shapes, parts, aids, forks)), halvings


def _leg(value: object) -> Leg:
    entries = fields({"pooled": True} | value if isinstance(value, dict) else value, *Leg._fields)
    degree, symbols, length, strands, kinks, halvings, until, into, pooled = entries
    return Leg(
        whole(degree, 1, 2),
        whole(symbols, 0, MAX_SYMBOLS),
        None if length is None else real(length, math.ulp(0)),
        whole(strands, 1, MAX_STRANDS),
        whole(kinks, 0, MAX_KINKS),
        whole(halvings, 0, MAX_HALVINGS),
        None if until is None else whole(until, 1, limits.MAX_STEPS),
        None if into is None else _target(into),
        column([pooled], "pooled", bool)[0],
    )


def _target(value: object) -> TargetSet:
    centre, basis, box = fields(value, *TargetSet._fields)
    radii = tuple(real(radius, 0) for radius in column(box, "box", float))
    centre, basis = _rows(centre, "centre", len(radii)), _rows(basis, "basis", len(radii))
    if not (radii and centre[0]):
        raise InputError("a set needs a centre")
    return TargetSet(centre, basis, radii)


def _rows(value: object, what: str, count: int) -> Rows:
    rows = column(value, what, list, count=count)
    return tuple(tuple(map(real, column(row, what, float, count=len(rows[0])))) for row in rows)


def _chart(value: object) -> Chart:
    def point(entries: object) -> tuple[float, ...]:
        limits.require(len(entries := column(entries, "a point", float)), MAX_AXES, "its length")
        return tuple(map(real, entries))

    def points(rows: object) -> tuple[tuple[float, ...], ...]:
        limits.require(len(rows := column(rows, "a frame", list)), MAX_AXES, "a frame's length")
        return tuple(map(point, rows))

    def monomials(pair: object) -> Monomials:
        weights, order = column(pair, "monomials", list, int, count=2)
        return Monomials(_weights(weights), whole(order, 1, limits.MAX_ORDER))

    value = {"traced": None} | value if isinstance(value, dict) else value
    centre, frame, tables, merged, composed, error_frame, traced = fields(value, *Chart._fields)
    if traced is not None:
        traced = tuple(map(monomials, column(traced, "traced", list, count=2)))
    limits.require(len(column(tables, "stages", dict)), MAX_CHART_STAGES, "a chart's stages")
    pairs = (fields(table, "path", "steps") for table in tables)
    stages = tuple(Stage(_paths([path])[0], taylor_steps(steps)[0]) for path, steps in pairs)
    sets = None if merged is None else monomials(merged), monomials(composed)
    return Chart(point(centre), points(frame), stages, *sets, points(error_frame), traced)


# For each way of advancing, a stage's steps from JSON.
STEP_READERS: dict[str, Callable[[object], tuple[Any, ...]]] = {
    TAYLOR: lambda value: taylor_steps(value)[0],
    WIDE: lambda value: tuple(map(_leg, column(value, "legs", dict))),
    CHARTS: lambda value: tuple(map(_chart, column(value, "charts", dict))),
}


def steps_from_json(way: object, steps: object) -> tuple[Any, ...]:
    read = STEP_READERS[choice(way, "way", list(STEP_READERS))]
    with place("steps"):
        return read(steps)


def _forks(value: object) -> str | None:
    if value is None or (isinstance(value, str) and _FORKS.fullmatch(value)):
        return value
    raise InputError(f"{quoted(value)} is no record of forks")


def _shape(value: object) -> Shape:
    weights, order, slope_weights, slope_order = column(value, "a shape", list, int, count=4)
    return Shape(
        _weights(weights),
        whole(order, 0, limits.MAX_ORDER),
        _weights(slope_weights),
        whole(slope_order, 0, limits.MAX_ORDER),
    )


def _weights(value: Any) -> tuple[int, ...]:
    whole(len(column(value, "weights", int)), 1, MAX_AXES + 1)
    return tuple(whole(weight, 1, limits.MAX_WEIGHT) for weight in value)


def _bounds_from_columns(value: object, count: int) -> list[dict[str, Bound]]:
    rows: list[dict[str, Bound]] = [{} for _ in range(count)]
    for name, pairs in named(value, limits.MAX_REQUIREMENTS).items():
        for row, pair in zip(rows, column(pairs, "bounds", list, _NULL, count=count), strict=True):
            if pair is not None:
                low, high = column(pair, "a bound", float, _NULL, count=2)
                row[name] = low and real(low), high and real(high)
    return rows


def _cells_from_columns(value: object, version: int) -> tuple[Cell, ...]:
    later = ("violated", "cut") if version > 1 else ()
    paths, verdicts, reasons, bounds, times, *more = fields(
        value, "path", "verdict", "reason", "bounds", "event_times", *later
    )
    count = len(_paths(paths))
    limits.require(count, limits.MAX_CELLS, "the number of cells")
    column(verdicts, "verdict", str, count=count)
    verdicts = [choice(verdict, "verdict", get_args(CellVerdict)) for verdict in verdicts]
    reasons = _reasons(column(reasons, "reason", str, list, count=count))
    bounds, times = _bounds_from_columns(bounds, count), _bounds_from_columns(times, count)
    columns = [paths, verdicts, bounds, times, reasons]
    if more:
        violated, cuts = column(more[0], "violated", list, count=count), more[1]
        columns.append([names_from_list(names) if names else () for names in violated])
        columns.append(
            [
                None if cut is None else _cut(cut)
                for cut in column(cuts, "cut", list, _NULL, count=count)
            ]
        )
    return tuple(map(Cell, *columns))


def _reasons(entries: list[Any]) -> list[Failure | None]:
    """Formats 1 and 2 have only the message. Many cells share a reason, which is read once."""
    known: dict[str, Failure | None] = {repr(""): None}
    keys = list(map(repr, entries))
    with place("reason"):
        for key, entry in zip(keys, entries, strict=True):
            if key not in known:
                is_text = isinstance(entry, str)
                known[key] = Failure(Cause.UNKNOWN, printable(entry)) if is_text else _reason(entry)
    return [known[key] for key in keys]


def _reason(entry: object) -> Failure:
    cause, message, time, expression, splitting, bits = column(
        entry, "a reason", str, float, int, _NULL, count=6
    )
    column([cause, message, expression, splitting], "a reason", str)
    return Failure(
        Cause.__members__.get(cause.upper(), Cause.UNKNOWN),
        printable(message),
        None if time is None else real(time),
        printable(expression),
        Splitting.__members__.get(splitting.upper(), Splitting.MAY_HELP),
        whole(bits, 0, limits.MAX_PRECISION),
    )


def _cut(value: object) -> Cut:
    with place("cut"):
        normal, *levels, safe, unsafe = column(value, "a cut", list, int, _NULL, count=5)
        limits.require(len(column(normal, "normal", int)), MAX_AXES, "the length of its normal")
        normal = tuple(whole(entry, -MAX_CUT_NUMBER, MAX_CUT_NUMBER) for entry in normal)
        limits.require(len(normal) - normal.count(0), MAX_CUT_AXES, "the number of its axes")
        below, above = (
            x if x is None else whole(x, -MAX_CUT_NUMBER, MAX_CUT_NUMBER) for x in levels
        )
        return Cut(normal, below, above, whole(safe, 0, MILLION), whole(unsafe, 0, MILLION))


def _paths(value: object) -> list[str]:
    paths = column(value, "path", str)
    if not all(map(_PATH.fullmatch, paths)):
        raise InputError(f"path: must be at most {limits.MAX_DEPTH} ASCII letters")
    return paths


def count_values(line: bytes) -> int:
    """A bound on what parsing this line would allocate. Refuses a line that is over the limits."""
    limits.require(len(line), limits.MAX_LINE_BYTES, "the length of a line in bytes")
    count = len(line) - len(line.translate(None, b",:[{"))
    limits.require(count, limits.MAX_LINE_VALUES, "the number of values in a line")
    return count


def load(text: str | bytes) -> object:
    """JSON in ASCII, with no key twice."""
    try:
        line = text.encode("ascii") if isinstance(text, str) else text
        count_values(line)
        return json.loads(line.decode("ascii"), object_pairs_hook=_unique)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON: {error}") from None


def _unique(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(table := dict(pairs)) != len(pairs):
        raise InputError("a key is repeated")
    return table


def fields(value: object, *keys: str) -> list[Any]:
    if not isinstance(value, dict) or value.keys() != set(keys):
        raise InputError(f"expected an object with exactly the keys {', '.join(keys)}")
    return [value[key] for key in keys]


def named(value: object, limit: int) -> dict[str, Any]:
    """An object whose keys are a problem's names."""
    if not isinstance(value, dict) or len(value) > limit:
        raise InputError(f"expected an object with at most {limit} names")
    # Released files hold some names, such as the ohm sign, that were never normalised.
    return as_table({printable(name): entry for name, entry in value.items()})


def column(value: object, what: str, *types: type, count: int | None = None) -> list[Any]:
    """A list whose entries have exactly these types, so that `true` is no integer."""
    if not isinstance(value, list) or not set(map(type, value)).issubset(types):
        raise InputError(f"{what}: an entry has the wrong type")
    if count is not None and len(value) != count:
        raise InputError(f"{what}: expected {count} entries, found {len(value)}")
    return value


def whole(value: object, low: int, high: int) -> int:
    if type(value) is not int or not low <= value <= high:
        raise InputError(f"expected a whole number from {low} to {high}, found {quoted(value)}")
    return value


def real(value: object, low: float = -math.inf) -> float:
    if type(value) is not float or not math.isfinite(value):
        raise InputError(f"expected a finite float, found {quoted(value)}")
    if value < low:
        raise InputError(f"{value} is below {low}")
    return value


def choice(value: object, what: str, options: Sequence[Any]) -> Any:
    if value not in options:
        raise InputError(f"{what}: {quoted(value)} is not one of {', '.join(options)}")
    return options[options.index(value)]
