"""A problem with some of its ranges scaled about their centres, as an ordinary problem file."""

from __future__ import annotations

import decimal
from collections.abc import Collection, Mapping
from dataclasses import replace
from fractions import Fraction
from typing import Any

from rigor.loading.writing import toml_text
from rigor.model.document import Decimal, as_table, parse_document
from rigor.model.graph import rational
from rigor.model.problem import Axis, Disturbance, Normal, Problem, Uniform
from rigor.model.reader import read_problem

# What a scaled problem calls its network, which then lies beside it.
NETWORK = "problem.onnx"
# The tables that hold ranges.
SECTIONS = ("parameters", "initial", "disturbances")
_LONGEST_DECIMAL = 60


def scaled(problem: Problem, names: Collection[str], factor: Fraction) -> Problem:
    """Exactly so. Raises InputError if the result is no valid problem."""
    return _with_ranges(problem, dict.fromkeys(names, (-factor, factor)))


def pinned(
    problem: Problem, names: Collection[str], factor: Fraction, start: Mapping[str, Fraction]
) -> Problem:
    """The scaled problem with only one of its starts, given within [-1, 1] on each axis."""
    ranges = dict.fromkeys(names, (-factor, factor))
    for axis in problem.domain:
        place = min(max(start[axis.name], Fraction(-1)), Fraction(1))
        ranges[axis.name] = (place * factor if axis.name in names else place,) * 2
    return _with_ranges(problem, ranges)


def _with_ranges(problem: Problem, ranges: Mapping[str, tuple[Fraction, Fraction]]) -> Problem:
    """The new ends are given on a scale on which the old ones are -1 and 1."""
    document = _writable(parse_document(problem.source.text))
    old: list[Axis | Disturbance] = [*problem.domain, *problem.disturbances]
    for each in (each for each in old if each.name in ranges):
        table = next(document[key] for key in SECTIONS if each.name in document.get(key, ()))
        low, high = ranges[each.name]
        table[each.name] = [_value_at(place, each, table[each.name]) for place in (low, high)]
        if low == high:
            document.get("distribution", {}).pop(each.name, None)
    for name in problem.noise.keys() & ranges.keys():
        entry = document["noise"][name]
        document["noise"][name] = _scaled_noise(problem.noise[name], entry, ranges[name][1])
    if "controller" in document:
        document["controller"]["network"] = NETWORK
    # The scaled problem has its tables' files beside it, wherever they came from.
    names = {old: f"table{k}.csv" for k, (old, _) in enumerate(problem.source.tables, 1)}
    for entry in document.get("tables", {}).values():
        if "file" in entry:
            entry["file"] = names[entry["file"]]
    tables = tuple((names[old], data) for old, data in problem.source.tables)
    return read_problem(replace(problem.source, text=toml_text(document).encode(), tables=tables))


def _scaled_noise(law: Normal | Uniform, entry: dict[str, Any], factor: Fraction) -> object:
    if isinstance(law, Uniform):
        return {"uniform": [_value_at(x, law, entry["uniform"]) for x in (-factor, factor)]}
    if not factor:
        return {"uniform": [entry.get("mean", 0)] * 2}
    if (sigma := rational(law.sigma)) is None:
        return entry | {"sigma": f"({_plainest(factor)})*({entry['sigma']})"}
    return entry | {"sigma": _plainest(factor * sigma)}


def _value_at(place: Fraction, span: Axis | Disturbance | Uniform, written: list[object]) -> object:
    low, high = rational(span.low), rational(span.high)
    weights = (1 - place) / 2, (1 + place) / 2
    if low is not None and high is not None:
        return _plainest(weights[0] * low + weights[1] * high)
    terms = (f"({_plainest(w)})*({end})" for w, end in zip(weights, written, strict=True))
    return " + ".join(terms)


def _plainest(value: Fraction) -> Fraction | decimal.Decimal:
    near = decimal.Context(prec=_LONGEST_DECIMAL).divide(value.numerator, value.denominator)
    return near if Fraction(near) == value else value


def _writable(value: object) -> Any:
    """With exact decimals, and with its keys spelled as the reader spells them."""
    if isinstance(value, dict):
        return {key: _writable(entry) for key, entry in as_table(value).items()}
    if isinstance(value, list):
        return list(map(_writable, value))
    return decimal.Decimal(value.text) if isinstance(value, Decimal) else value
