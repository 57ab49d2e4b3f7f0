"""Leaves and steps as JSON. Reading checks types and limits; the meaning is the checker's job."""

from __future__ import annotations

import json
import math
import operator
import re
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import chain, islice
from typing import Any, get_args

from rigor.errors import InputError
from rigor.model import limits
from rigor.model.messages import place, quoted
from rigor.proof.cover import MAX_AXES
from rigor.proof.records import Bound, Cell, CellVerdict, Leaf, Shape, Step

_NULL = type(None)
_PATH = re.compile(rf"[a-zA-Z]{{0,{limits.MAX_DEPTH}}}")


def leaf_to_json(leaf: Leaf) -> str:
    """One line of ASCII, without its line end."""
    cells = {
        "path": [cell.path for cell in leaf.cells],
        "verdict": [cell.verdict for cell in leaf.cells],
        "reason": [as_note(cell.reason) for cell in leaf.cells],
        "bounds": _bounds_to_columns([cell.bounds for cell in leaf.cells]),
        "event_times": _bounds_to_columns([cell.event_times for cell in leaf.cells]),
    }
    return dump({"path": leaf.path, "steps": steps_to_columns(leaf.steps), "cells": cells})


def leaf_from_json(text: str | bytes) -> Leaf:
    """Raises InputError for anything that is not a well-formed leaf, such as half a line."""
    path, steps, cells = fields(load(text), "path", "steps", "cells")
    with place("steps"):
        steps = steps_from_columns(steps)
    with place("cells"):
        cells = _cells_from_columns(cells)
    return Leaf(_paths([path])[0], steps, cells)


def steps_to_columns(steps: Sequence[Step]) -> dict[str, object]:
    shapes: dict[Shape, int] = {}
    indices = [shapes.setdefault(step.shape, len(shapes)) for step in steps]
    return {
        "shapes": list(shapes),
        "shape": indices,
        "length": [None if step.length is None else float(step.length) for step in steps],
        "parts": [step.parts for step in steps],
        "slack": [float(step.slack) for step in steps],
        "tilt_size": [len(step.tilt) for step in steps],
        "tilt": [float(x) for step in steps for x in step.tilt],
    }


def steps_from_columns(value: object) -> tuple[Step, ...]:
    table, indices, lengths, parts, slacks, sizes, tilt = fields(
        value, "shapes", "shape", "length", "parts", "slack", "tilt_size", "tilt"
    )
    count = len(column(lengths, "length", float, _NULL))
    if not all(length is None or length > 0 for length in set(lengths)):
        raise InputError("length: must be positive, or null")
    limits.require(len(column(table, "shapes", list)), count, "the number of shapes")
    shapes = [_shape(*column(row, "shapes", list, int, count=3)) for row in table]
    within(column(indices, "shape", int, count=count), "shape", 0, len(shapes) - 1)
    within(column(parts, "parts", int, count=count), "parts", 1, limits.MAX_PARTS)
    within(column(slacks, "slack", float, count=count), "slack", 1, math.inf)
    within(column(sizes, "tilt_size", int, count=count), "tilt_size", 0, MAX_AXES)
    entries = iter(column(tilt, "tilt", float, count=sum(sizes)))
    tilts = [tuple(islice(entries, size)) if size else () for size in sizes]
    return tuple(map(Step, lengths, tilts, [shapes[i] for i in indices], parts, slacks))


def _shape(weights: Any, *orders: Any) -> Shape:
    within([len(column(weights, "weights", int))], "the number of weights", 1, MAX_AXES + 1)
    within(weights, "weights", 1, limits.MAX_WEIGHT)
    within(column(list(orders), "orders", int), "orders", 0, limits.MAX_ORDER)
    return Shape(tuple(weights), *orders)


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
                row[name] = low, high
    return rows


def _cells_from_columns(value: object) -> tuple[Cell, ...]:
    paths, verdicts, reasons, bounds, times = fields(
        value, "path", "verdict", "reason", "bounds", "event_times"
    )
    count = len(_paths(paths))
    limits.require(count, limits.MAX_CELLS, "the number of cells")
    column(verdicts, "verdict", str, count=count)
    verdicts = [choice(verdict, "verdict", get_args(CellVerdict)) for verdict in verdicts]
    notes = {text: note(text) for text in set(column(reasons, "reason", str, count=count))}
    bounds, times = _bounds_from_columns(bounds, count), _bounds_from_columns(times, count)
    return tuple(map(Cell, paths, verdicts, bounds, times, [notes[text] for text in reasons]))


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
    """Strict JSON: ASCII, finite floats, 64-bit integers, and no key twice."""
    try:
        line = text.encode("ascii") if isinstance(text, str) else text
        count_values(line)
        return _DECODER.decode(line.decode("ascii"))
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON: {error}") from None


# The caches also make equal numbers one object, which halves the memory that steps take.
@lru_cache(1 << 14)
def _finite(text: str) -> float:
    if len(text) > 32 or not math.isfinite(float(text)):
        raise InputError(f"{quoted(text)} is not a finite binary64 number")
    return float(text)


@lru_cache(1 << 10)
def _integer(text: str) -> int:
    limits.require(len(text), 18, "the length of an integer")
    return int(text)


def _unique(pairs: list[tuple[str, object]]) -> dict[str, object]:
    if len(table := dict(pairs)) != len(pairs):
        raise InputError("a key is repeated")
    return table


_DECODER = json.JSONDecoder(
    parse_float=_finite, parse_int=_integer, parse_constant=_finite, object_pairs_hook=_unique
)


def fields(value: object, *keys: str) -> list[Any]:
    if not isinstance(value, dict) or value.keys() != set(keys):
        raise InputError(f"expected an object with exactly the keys {', '.join(keys)}")
    return [value[key] for key in keys]


def named(value: object, limit: int) -> dict[str, Any]:
    """An object whose keys are a problem's names."""
    if not isinstance(value, dict) or len(value) > limit:
        raise InputError(f"expected an object with at most {limit} names")
    return {note(name): entry for name, entry in value.items()}


def column(value: object, what: str, *types: type, count: int | None = None) -> list[Any]:
    """A list whose entries have exactly these types, so that `true` is no integer."""
    if not isinstance(value, list) or not set(map(type, value)).issubset(types):
        raise InputError(f"{what}: an entry has the wrong type")
    if count is not None and len(value) != count:
        raise InputError(f"{what}: expected {count} entries, found {len(value)}")
    return value


def within(values: Sequence[float], what: str, low: float, high: float) -> None:
    if values and not (low <= min(values) and max(values) <= high):
        raise InputError(f"{what}: must be from {low} to {high}")


def choice(value: object, what: str, options: Sequence[Any]) -> Any:
    if value not in options:
        raise InputError(f"{what}: {quoted(value)} is not one of {', '.join(options)}")
    return options[options.index(value)]


def note(value: object) -> str:
    """Text that is safe to print: control characters could forge a line of the checker's output."""
    if not isinstance(value, str) or len(value) > limits.MAX_NOTE_LENGTH or not value.isprintable():
        raise InputError(f"{quoted(value)} is not printable text of a permitted length")
    return value


def as_note(text: str) -> str:
    short = text[: limits.MAX_NOTE_LENGTH]
    return short if short.isprintable() else "".join(c if c.isprintable() else " " for c in short)
