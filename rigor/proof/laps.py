"""Reads the manifest's `forever`. It checks types and limits; the meaning is the checker's job."""

from __future__ import annotations

import json
import math
from typing import Any

from rigor.model import limits
from rigor.model.forever.records import Conserved, Matrix, ParameterRange, RecurrentSet
from rigor.model.messages import place, printable
from rigor.proof.cover import MAX_AXES
from rigor.proof.encoding import column, fields, leaf_from_json, real, whole
from rigor.proof.records import Lap

MAX_SETS = 16
# Of a conserved quantity.
MAX_TERMS, MAX_DEGREE, MAX_COEFFICIENT = 512, 4, 1 << 256


def read_forever(value: object, version: int) -> tuple[float, tuple[Lap, ...]]:
    """The span for which runs are followed, and the laps."""
    with place("forever"):
        followed, sets = fields(value, "followed", "sets")
        laps = (_lap(table, version) for table in _list(sets, "sets", MAX_SETS, dict))
        return real(followed, math.ulp(0)), tuple(laps)


def _lap(table: object, version: int) -> Lap:
    lap, states, parameters, conserved, centre, basis, leaves = fields(
        table, *RecurrentSet._fields, "leaves"
    )
    recurrent = RecurrentSet(
        real(lap, math.ulp(0)),
        _names(states, "states", limits.MAX_STATES),
        tuple(map(_parameter, _list(parameters, "parameters", MAX_AXES, dict))),
        tuple(map(_conserved, _list(conserved, "conserved", MAX_AXES, dict))),
        _matrix(centre, "centre"),
        _matrix(basis, "basis"),
    )
    tables = _list(leaves, "leaves", limits.MAX_LEAVES, dict)
    return Lap(recurrent, tuple(leaf_from_json(json.dumps(each), None, version) for each in tables))


def _parameter(table: object) -> ParameterRange:
    name, *ends = fields(table, *ParameterRange._fields)
    return ParameterRange(printable(name), *(end if end is None else real(end) for end in ends))


def _conserved(table: object) -> Conserved:
    pairs, low, high = fields(table, *Conserved._fields)
    terms = []
    for pair in _list(pairs, "terms", MAX_TERMS, list):
        coefficient, names = column(pair, "a term", int, list, count=2)
        coefficient = whole(coefficient, -MAX_COEFFICIENT, MAX_COEFFICIENT)
        terms.append((coefficient, _names(names, "a term's states", MAX_DEGREE)))
    return Conserved(tuple(terms), real(low), real(high))


def _matrix(value: object, what: str) -> Matrix:
    rows = _list(value, what, limits.MAX_STATES, list)
    return tuple(tuple(map(real, _list(row, what, 1 + MAX_AXES, float))) for row in rows)


def _names(value: object, what: str, most: int) -> tuple[str, ...]:
    return tuple(map(printable, _list(value, what, most, str)))


def _list(value: object, what: str, most: int, kind: type) -> list[Any]:
    limits.require(len(entries := column(value, what, kind)), most, f"the length of {what}")
    return entries
