"""Reads a table's file as spreadsheets save it, and refuses whatever has two meanings."""

from __future__ import annotations

import csv
import io
import re
from fractions import Fraction
from typing import NamedTuple

from rigor.errors import InputError
from rigor.model import limits
from rigor.model.constants import decimal
from rigor.model.document import decode
from rigor.model.messages import place, quoted

# Of two that serve equally, the earlier is taken. A space stands for any run of blanks.
_SEPARATORS = "\t;|, "
_MARKS = {".": ",", ",": "."}
# Besides the other mark, these may group thousands.
_GROUPS = "'\u2019\u00a0\u202f"
_NUMBERS = {
    mark: re.compile(
        rf"[+-]?(?=[{mark}]?\d)(?:[1-9]\d{{0,2}}([{other}{_GROUPS}])\d{{3}}(?:\1\d{{3}})*|\d*)"
        rf"(?:[{mark}]\d*)?(?:[eE][+-]?\d+)?",
        re.ASCII,
    )
    for mark, other in _MARKS.items()
}
_LIKE_A_NUMBER = re.compile(r"[+-]?[.,]?\d")
# A letter that is no exponent's.
_LETTER = re.compile(r"(?!(?<=[\d.,])[eE]\W?\d)[^\W\d_]")
# A spreadsheet's errors begin with # too: #N/A, #NV, #¡VALOR!, or ### where a number does not fit.
_ERROR = r'[A-Z/]{3}|\S{0,30}?(?:NV|[#!?]|/\w)"?[\t;|,] *"?[+-]?\d'
_COMMENT = re.compile(rf'\s*"?#(?!{_ERROR})|"?sep=."?\s*$')
_MINUS = str.maketrans("\N{MINUS SIGN}\N{EN DASH}", "--")


class Datum(NamedTuple):
    """A number, and where the user finds it."""

    value: Fraction
    where: str


class TableData(NamedTuple):
    points: list[list[Datum]]
    values: list[list[Datum]]


class _Line(NamedTuple):
    line: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def is_data(self) -> bool:
        return len(self.filled) > 1 and all(map(_is_number, self.filled))

    @property
    def is_text(self) -> bool:
        """A title may begin with a digit, but not two of its cells."""
        doubtful = [cell for cell in self.cells if _may_be_number(cell)]
        return len(doubtful) < 2 and not any(map(_is_figures, doubtful))

    @property
    def is_caption(self) -> bool:
        """One cell that is no number, such as a date."""
        return len(self.filled) == 1 and not _is_number(self.filled[0])


def read_spreadsheet(data: bytes, mark: str | None) -> TableData:
    """`mark` is the decimal mark, if the problem states it. Raises InputError."""
    if data.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        raise InputError("it is a workbook; save the sheet as CSV")
    lines = re.split("\r\n?|\n", decode(data).translate(_MINUS))
    text = "\n".join("" if _COMMENT.match(line) else line for line in lines)
    readings = {s: _rows(text, s) for s in _SEPARATORS if s in text or s == " "}
    separator = max(readings, key=lambda s: sum(row.is_data for row in readings[s]))
    head, body = _layout(readings[separator], separator)
    rows = [head, *body] if head else body
    limits.require(len(rows) * len(body[0].cells), limits.MAX_TABLE_ENTRIES, "the table's size")
    mark = mark or _decimal_mark(rows, separator)
    numbers = [[_entry(cell, row.line, mark) for cell in row.cells] for row in rows]
    across = [numbers.pop(0)] if head else []
    return TableData([[row[0] for row in numbers], *across], [row[1:] for row in numbers])


def _is_number(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _NUMBERS.values())


def _is_figures(cell: str) -> bool:
    """Digits without a word: a number, or one that is spelled in some other way, such as (0.5)."""
    return any(map(str.isdigit, cell)) and not _LETTER.search(cell)


def _may_be_number(cell: str) -> bool:
    return bool(_LIKE_A_NUMBER.match(cell)) or _is_figures(cell)


def _rows(text: str, separator: str) -> list[_Line]:
    """Those that are not blank."""
    if separator == " ":
        text = text.replace("\t", " ")
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        rows = [_Line(reader.line_num, [cell.strip() for cell in cells]) for cells in reader]
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: it is not CSV: {error}") from None
    return [row for row in rows if row.filled]


def _layout(rows: list[_Line], separator: str) -> tuple[_Line | None, list[_Line]]:
    """The second argument's points, if there is one, and the rows of a point and its values."""
    data = [number for number, row in enumerate(rows) if row.is_data]
    if not data:
        raise InputError(
            "no row is a point and its values, with no text beside them" if rows else "it is empty"
        )
    before, body, after = rows[: data[0]], rows[data[0] : data[-1] + 1], rows[data[-1] + 1 :]
    for row in after:
        if len(row.filled) > 1 or _may_be_number(row.filled[0]):
            body.append(row)  # It is no footnote, and is refused below.
    width = max(len(row.filled) for row in body if row.is_data)
    head = None
    if width > 2:
        # A row of points with an empty corner looks like data that lack one entry.
        has_corner = len(body[0].filled) == width or len(body) == 1
        head = before.pop() if has_corner and before and not before[-1].is_text else None
        if not has_corner and (separator == " " or not body[0].cells[0]):
            head = body.pop(0)
        if head is None:
            raise InputError(
                f"line {body[0].line}: with more than two columns, the first row must be a label "
                "or an empty cell, and then the second argument's points"
            )
    columns = [k for k, cell in enumerate(max(body, key=_width).cells) if cell]
    for row in body:
        _require_numbers(row, columns)
    if head:
        head = _second_points(head, None if separator == " " else columns, width - 1)
        _require_one_head(before, head)
    _require_titles(before, has_heading=head is not None)
    return head, [_Line(row.line, row.filled) for row in body]


def _width(row: _Line) -> int:
    return len(row.filled) * row.is_data


def _require_numbers(row: _Line, columns: list[int]) -> None:
    for cell in row.filled:
        if not _is_number(cell):
            raise InputError(f"line {row.line}: {quoted(cell)} is not a number")
    if [k for k, cell in enumerate(row.cells) if cell] != columns:
        raise InputError(
            f"line {row.line}: the table is ragged: this row does not fill the same "
            f"{len(columns)} columns as the longest"
        )


def _second_points(head: _Line, columns: list[int] | None, count: int) -> _Line:
    """Between blanks, a row has no columns, and its corner may be several words."""
    corner, points = head.filled[:-count], head.filled[-count:]
    places = [k for k, cell in enumerate(head.cells) if cell][-count:]
    is_aligned = columns is None or places == columns[1:]
    if len(points) < count or not is_aligned or any(map(_is_figures, corner)):
        raise InputError(
            f"line {head.line}: the table is ragged: this row must have a label or an empty cell, "
            f"and then a point above each of the {count} columns of values"
        )
    return _Line(head.line, points)


def _require_one_head(rows: list[_Line], head: _Line) -> None:
    """Under another row of points, `head` could be values whose own point is mistyped."""
    for row in rows:
        if sum(map(_is_figures, row.filled)) >= len(head.cells):
            raise InputError(
                f"line {row.line}: this row and line {head.line} could both be the second "
                "argument's points; mend the first cell there, or begin a row to skip with #"
            )


def _require_titles(rows: list[_Line], has_heading: bool) -> None:
    """A title may hold a number only above a row of headings, or it could be a mistyped point."""
    for row in reversed(rows):
        is_title = has_heading and (row.is_caption or not _may_be_number(row.filled[0]))
        if not (row.is_text or is_title):
            words = [cell for cell in row.filled if not _is_number(cell)]
            cause = f"{quoted(words[0])} is not a number" if words else "it has only one number"
            raise InputError(f"line {row.line}: {cause}; if the line is a title, begin it with #")
        has_heading |= len(row.filled) > 1


def _decimal_mark(rows: list[_Line], separator: str) -> str:
    """1,250 is either of two numbers. One such as 0,5 or 1,250.5 settles it for the whole file."""
    marked = [(row.line, cell) for row in rows for cell in row.cells if _MARKS.keys() & set(cell)]
    used = [mark for mark in _MARKS if any(mark in cell for _, cell in marked)]
    if not used or (used == ["."] and separator == ","):
        return "."
    fitting = [m for m in _MARKS if all(_NUMBERS[m].fullmatch(cell) for _, cell in marked)]
    has_both = any(_MARKS.keys() <= set(cell) for _, cell in marked)
    if len(fitting) == 1 and (len(used) == 1 or has_both):
        return fitting[0]
    if not fitting:
        line, cell = next(each for each in marked if not _NUMBERS["."].fullmatch(each[1]))
        other, text = next(each for each in marked if not _NUMBERS[","].fullmatch(each[1]))
        raise InputError(
            f"line {line}: {quoted(cell)} is no number with a decimal point, and {quoted(text)} in "
            f"line {other} is none with a decimal comma; use one mark throughout"
        )
    doubted = _MARKS[fitting[0]] if len(fitting) == 1 else used[-1]
    line, cell = next(each for each in marked if doubted in each[1])
    raise InputError(
        f"line {line}: the mark in {quoted(cell)} is ambiguous, as it may begin decimals or group "
        'thousands; state the decimal mark beside `file`, as decimal = "." or decimal = ","'
    )


def _entry(cell: str, line: int, mark: str) -> Datum:
    with place(where := f"line {line}"):
        if not _NUMBERS[mark].fullmatch(cell):
            raise InputError(f"{quoted(cell)} is not a number with the decimal mark {mark!r}")
        plain = re.sub(f"[{_MARKS[mark]}{_GROUPS}]", "", cell).replace(mark, ".")
        return Datum(decimal(plain), where)
