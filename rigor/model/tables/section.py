"""Reads the [tables] section of a problem."""

from __future__ import annotations

from collections.abc import Mapping
from fractions import Fraction
from itertools import pairwise
from typing import get_args

from rigor.errors import InputError
from rigor.model import graph, limits
from rigor.model.constants import decimal
from rigor.model.document import Decimal, Table, as_list, as_table
from rigor.model.expression import table_name
from rigor.model.functions import FUNCTIONS
from rigor.model.messages import place, printable, quoted, suggestion
from rigor.model.scope import Scope
from rigor.model.tables.function import Lookup, Numbers, Outside
from rigor.model.tables.spreadsheet import Datum, TableData, read_spreadsheet

# Within these, nothing that a proof derives from two entries leaves binary64.
_LARGEST, _MOST_BITS = 10**60, 1_024


def file_of(entry: object) -> str | None:
    """A table's file, as the problem spells it. The reader refuses any other kind of value."""
    location = entry.get("file") if isinstance(entry, dict) else None
    return location if isinstance(location, str) else None


def read_tables(section: Table, scope: Scope, files: Mapping[str, bytes]) -> dict[str, Lookup]:
    """Defines each table's name in the scope."""
    tables, entries = {}, 0
    if unused := files.keys() - map(file_of, section.values()):
        raise InputError(f"[tables]: the file {quoted(min(unused))} was given, but none reads it")
    limits.require(len(section), limits.MAX_TABLES, "[tables]: the number of tables")
    for name, value in section.items():
        with place(f"[tables] {name}"):
            if name in FUNCTIONS:
                raise InputError("it has the name of a function")
            tables[name] = table = _table(as_table(value), scope, files)
            entries += len(table.values) * len(table.values[0])
            limits.require(entries, limits.MAX_TABLE_ENTRIES, "the size of all the tables")
            scope.define(name, table_name(table))
    return tables


def _table(entry: Table, scope: Scope, files: Mapping[str, bytes]) -> Lookup:
    outside = entry.get("outside", "hold")
    if outside not in get_args(Outside):
        hint = suggestion(str(outside), get_args(Outside))
        raise InputError(f"outside: {quoted(outside)} is not known{hint}")
    if "file" not in entry:
        as_table(entry, ("points", "values"), ("outside", "file"))
        return _checked(_inline(entry, scope), outside)
    as_table(entry, ("file",), ("outside", "decimal"))
    if entry.get("decimal", ".") not in (".", ","):
        raise InputError(f"decimal: expected '.' or ',', found {quoted(entry['decimal'])}")
    if (location := file_of(entry)) not in files:
        raise InputError(f"file: {quoted(entry['file'])} is not the name of a file that was given")
    with place(printable(location)):
        return _checked(read_spreadsheet(files[str(location)], entry.get("decimal")), outside)


def _inline(entry: Table, scope: Scope) -> TableData:
    def numbers(value: object, where: str) -> list[Datum]:
        with place(where):
            listed = as_list(value, limits.MAX_TABLE_ENTRIES)
        return [_datum(x, f"{where}: {k}", scope) for k, x in enumerate(listed, 1)]

    with place("points"):
        lists = as_list(entry["points"], limits.MAX_TABLE_ENTRIES)
    if not isinstance(lists[0], list):
        values = numbers(entry["values"], "values")
        return TableData([numbers(lists, "points")], [[value] for value in values])
    if len(lists) != 2:
        raise InputError("points: expected a list of numbers, or two such lists")
    with place("values"):
        rows = as_list(entry["values"], limits.MAX_TABLE_ENTRIES)
    return TableData(
        [numbers(each, f"points: list {k}") for k, each in enumerate(lists, 1)],
        [numbers(row, f"values: row {k}") for k, row in enumerate(rows, 1)],
    )


def _datum(value: object, where: str, scope: Scope) -> Datum:
    with place(where):
        if isinstance(value, Decimal) or type(value) is int:
            return Datum(Fraction(value) if isinstance(value, int) else decimal(value.text), where)
        if (number := graph.rational(scope.constant(value))) is None:
            raise InputError("must be a decimal or a fraction; scale the table where it is used")
        return Datum(number, where)


def _checked(data: TableData, outside: Outside) -> Lookup:
    points, values = tuple(map(_exact, data.points)), tuple(map(_exact, data.values))
    for each in data.points:
        if len(each) < 2:
            raise InputError(f"{each[0].where}: each argument needs two points or more")
        for before, point in pairwise(each):
            if not before.value < point.value:
                raise InputError(
                    f"{point.where}: the points must rise strictly, but "
                    f"{float(point.value):.15g} follows {float(before.value):.15g}"
                )
    if len(values) != len(points[0]):
        what = "rows" if len(points) == 2 else "values"
        raise InputError(f"values: there are {len(values)} {what} for {len(points[0])} points")
    for number, row in enumerate(values, 1):
        if len(points) == 2 and len(row) != len(points[1]):
            raise InputError(
                f"values: row {number}: the table is ragged: it has {len(row)} values, "
                f"but the second argument has {len(points[1])} points"
            )
    return Lookup(points, values, outside)


def _exact(data: list[Datum]) -> Numbers:
    for value, where in data:
        if value.denominator.bit_length() > _MOST_BITS or abs(value) > _LARGEST:
            raise InputError(f"{where}: a number is above 1e60, or has over 300 decimals")
    return tuple(datum.value for datum in data)
