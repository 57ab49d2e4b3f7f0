"""Leaves and steps as JSON. Reading checks types and limits; the meaning is the checker's job."""

from __future__ import annotations

import json
import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from itertools import accumulate, chain, pairwise, repeat
from typing import Any, get_args

from rigor.errors import InputError
from rigor.model import limits
from rigor.model.constants import decimal
from rigor.model.document import as_table
from rigor.model.messages import UNPRINTABLE, place, printable, quoted
from rigor.model.problem import Signal
from rigor.proof.cover import MAX_AXES
from rigor.proof.cuts import MAX_CUT_AXES, MAX_CUT_NUMBER, MILLION
from rigor.proof.records import Aid, Bound, Cell, CellVerdict, Cut, Leaf, Shape, Step, Trial

MAX_TRIALS = 8
_NULL = type(None)
_PATH = re.compile(rf"[a-zA-Z]{{0,{limits.MAX_DEPTH}}}")


def leaf_to_json(leaf: Leaf, before: Leaf | None = None) -> str:
    """One line of ASCII, without its line end. It omits the steps that it shares with `before`."""
    cells = {
        "path": [cell.path for cell in leaf.cells],
        "verdict": [cell.verdict for cell in leaf.cells],
        "reason": [as_note(cell.reason) for cell in leaf.cells],
        "bounds": _bounds_to_columns([cell.bounds for cell in leaf.cells]),
        "event_times": _bounds_to_columns([cell.event_times for cell in leaf.cells]),
        "violated": [cell.violated for cell in leaf.cells],
        "cut": [cell.cut for cell in leaf.cells],
    }
    trials = [
        {"signals": signals_to_table(trial.signals), **_flow_to_table(trial, _earlier(before, i))}
        for i, trial in enumerate(leaf.trials, 1)
    ]
    flow = _flow_to_table(leaf, _earlier(before, 0))
    head = {"path": leaf.path, "step_count": leaf.step_count}
    return dump({**head, **flow, "trials": trials, "cells": cells})


def leaf_from_json(text: str | bytes, before: Leaf | None = None, version: int = 2) -> Leaf:
    """Raises InputError for anything that is not a well-formed leaf, such as half a line."""
    table, keys = load(text), ("path", "step_count", "steps", "cells")
    if version == 1:
        (path, count, steps, cells), shared, inherited, trials = fields(table, *keys), 0, 0, []
    else:
        path, count, steps, cells, *rest = fields(table, *keys, "shared", "inherited", "trials")
        shared, inherited, trials = rest
    steps, inherited = _flow_from(steps, shared, inherited, _earlier(before, 0), version)
    with place("cells"):
        cells = _cells_from_columns(cells, version)
    with place("step_count"):
        count = whole(count, 0, limits.MAX_STEPS)
    with place("trials"):
        limits.require(len(column(trials, "trials", dict)), MAX_TRIALS, "their number")
        flows = tuple(_trial(trial, _earlier(before, i)) for i, trial in enumerate(trials, 1))
    return Leaf(_paths([path])[0], steps, cells, count, inherited, flows)


def _earlier(before: Leaf | None, flow: int) -> tuple[Step, ...]:
    """The steps of the leaf before: its own are flow 0, and its trials follow."""
    flows: list[Leaf | Trial] = [before, *before.trials] if before else []
    return flows[flow].steps if flow < len(flows) else ()


def shared_steps(steps: Sequence[Step], earlier: Sequence[Step]) -> int:
    """How many first steps are alike."""
    unlike = (i for i, (a, b) in enumerate(zip(steps, earlier, strict=False)) if a != b)
    return next(unlike, min(len(steps), len(earlier)))


def _flow_to_table(flow: Leaf | Trial, earlier: Sequence[Step]) -> dict[str, object]:
    shared = shared_steps(flow.steps, earlier)
    steps = steps_to_columns(flow.steps[shared:])
    return {"inherited": flow.inherited, "shared": shared, "steps": steps}


def _flow_from(
    steps: object, shared: object, inherited: object, earlier: tuple[Step, ...], version: int = 2
) -> tuple[tuple[Step, ...], int]:
    with place("shared"):
        first = earlier[: whole(shared, 0, len(earlier))]
    with place("steps"):
        own = steps_from_columns(steps, version)
    with place("inherited"):
        return first + own, whole(inherited, 0, limits.MAX_DEPTH)


def _trial(value: object, earlier: tuple[Step, ...]) -> Trial:
    signals, steps, shared, inherited = fields(value, "signals", "steps", "shared", "inherited")
    return Trial(signals_from_table(signals), *_flow_from(steps, shared, inherited, earlier))


def signals_to_table(signals: Mapping[str, Signal]) -> dict[str, object]:
    return {name: {"times": s.times, "values": s.values} for name, s in signals.items()}


def signals_from_table(value: object) -> dict[str, Signal]:
    signals = {}
    for name, table in named(value, limits.MAX_STATES).items():
        with place(f"signal {quoted(name)}"):
            times, values = fields(table, "times", "values")
            times = [_real(time) for time in column(times, "times", float)]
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


def steps_to_columns(steps: Sequence[Step]) -> dict[str, object]:
    axes = range(max((len(step.tilt) for step in steps), default=0))
    return {
        "length": _walk([None if step.length is None else float(step.length) for step in steps]),
        "shape": _walk([step.shape for step in steps]),
        "parts": _walk([step.parts for step in steps]),
        "aids": _walk([step.aids for step in steps]),
        "halvings": _walk([step.halvings for step in steps]),
        "tilt_size": _walk([len(step.tilt) for step in steps]),
        # Adding zero turns -0.0 into 0.0, which a set takes for the same value.
        "tilt": [
            _walk([float(s.tilt[i]) + 0.0 if i < len(s.tilt) else 0.0 for s in steps]) for i in axes
        ],
    }


def _walk(entries: Sequence[Any]) -> list[list[Any]]:
    """The distinct values in order, and the moves among them. Small moves deflate well."""
    values = sorted(set(entries), key=lambda value: (value is not None, value))
    rank = {value: i for i, value in enumerate(values)}
    ranks = [rank[entry] for entry in entries]
    return [values, list(map(operator.sub, ranks, [0, *ranks]))]


def _follow(value: object, what: str, convert: Callable[[Any], Any]) -> list[Any]:
    """The entries of a column that `_walk` made. `convert` checks each distinct value."""
    with place(what):
        values, moves = column(value, "a column", list, count=2)
        ranks = list(accumulate(column(moves, "moves", int)))
        if len(values) > len(ranks) or (ranks and (min(ranks) < 0 or max(ranks) >= len(values))):
            raise InputError("the moves do not fit the values")
        table = list(map(convert, values))
        return [table[rank] for rank in ranks]


def steps_from_columns(value: object, version: int = 2) -> tuple[Step, ...]:
    later = ("aids", "halvings") if version > 1 else ()
    length, shape, parts, size, tilt, *more = fields(
        value, "length", "shape", "parts", "tilt_size", "tilt", *later
    )
    limits.require(len(column(tilt, "tilt", list)), MAX_AXES, "the length of a tilt")
    lengths = _follow(length, "length", lambda x: x if x is None else _real(x, math.ulp(0)))
    shapes = _follow(shape, "shape", _shape)
    parts = _follow(parts, "parts", lambda x: whole(x, 1, limits.MAX_PARTS))
    sizes = _follow(size, "tilt_size", lambda x: whole(x, 0, len(tilt)))
    axes = [_follow(axis, "tilt", _real) for axis in tilt]
    aids = halvings = [0] * len(lengths)
    if more:
        aids = _follow(more[0], "aids", lambda x: whole(x, 0, Aid.ALL))
        halvings = _follow(more[1], "halvings", lambda x: whole(x, 0, limits.MAX_DEPTH))
    if any(len(each) != len(lengths) for each in (shapes, parts, aids, halvings, sizes, *axes)):
        raise InputError("the columns differ in length")
    rows = zip(*axes, strict=True) if axes else repeat(())
    tilts = [row[:size] for row, size in zip(rows, sizes, strict=False)]
    return tuple(map(Step._make, zip(lengths, tilts, shapes, parts, aids, halvings, strict=True)))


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


def _bounds_to_columns(rows: Sequence[Mapping[str, Bound]]) -> dict[str, object]:
    def sides(bound: Bound) -> list[float | None]:
        return [float(x) if x is not None and math.isfinite(x) else None for x in bound]

    names = sorted(set(chain.from_iterable(rows)))
    return {name: [sides(row[name]) if name in row else None for row in rows] for name in names}


def _bounds_from_columns(value: object, count: int) -> list[dict[str, Bound]]:
    rows: list[dict[str, Bound]] = [{} for _ in range(count)]
    for name, pairs in named(value, limits.MAX_REQUIREMENTS).items():
        for row, pair in zip(rows, column(pairs, "bounds", list, _NULL, count=count), strict=True):
            if pair is not None:
                low, high = column(pair, "a bound", float, _NULL, count=2)
                row[name] = low and _real(low), high and _real(high)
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
    notes = {text: printable(text) for text in set(column(reasons, "reason", str, count=count))}
    bounds, times = _bounds_from_columns(bounds, count), _bounds_from_columns(times, count)
    columns = [paths, verdicts, bounds, times, [notes[text] for text in reasons]]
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


def dump(value: object) -> str:
    return json.dumps(value, separators=(",", ":"), allow_nan=False, default=operator.index)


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


def _real(value: object, low: float = -math.inf) -> float:
    if type(value) is not float or not math.isfinite(value):
        raise InputError(f"expected a finite float, found {quoted(value)}")
    if value < low:
        raise InputError(f"{value} is below {low}")
    return value


def choice(value: object, what: str, options: Sequence[Any]) -> Any:
    if value not in options:
        raise InputError(f"{what}: {quoted(value)} is not one of {', '.join(options)}")
    return options[options.index(value)]


def as_note(text: str) -> str:
    return UNPRINTABLE.sub(" ", text[: limits.MAX_NOTE_LENGTH])
