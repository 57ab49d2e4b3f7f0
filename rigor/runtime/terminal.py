"""Lines for a terminal. Names, notes and paths in them may come from strangers."""

from __future__ import annotations

import os
import sys
from collections.abc import Iterable, Mapping
from fractions import Fraction
from typing import NamedTuple

_LABEL_WIDTH = 16


class Row(NamedTuple):
    """The label is rigor's own word. The text may be a stranger's, and is not yet escaped."""

    label: str
    text: str


def escaped(text: str) -> str:
    """One line, in which a stranger's text cannot move the cursor or pass for another line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def row(label: str, text: object) -> str:
    # A colon and a gap mark a label, so a search for one must never find them in the text.
    shown = escaped(str(text)).replace(":  ", r":\x20 ")
    return f"{label + ':':<{_LABEL_WIDTH}}{shown}"


def print_rows(rows: Iterable[Row]) -> None:
    """One line each. On a terminal they are folded, so that only a label begins a line there."""
    columns = _terminal_columns()
    for label, text in rows:
        line = row(label, text)
        # A start is for pasting into a command, and its names cannot hold a colon.
        if columns and label != "counterexample":
            # What the terminal cannot encode grows into an escape, which needs room too.
            encoding = sys.stdout.encoding
            line = folded(line.encode(encoding, "backslashreplace").decode(encoding), columns)
        print(line)


def folded(line: str, columns: int) -> str:
    """A row on lines that fit, all but the first indented. It breaks at a space where it can."""
    label, rest, parts = line[:_LABEL_WIDTH], line[_LABEL_WIDTH:], []
    room = max(columns - _LABEL_WIDTH, 2)
    while (fitting := _fitting(rest, room)) < len(rest):
        space = rest.rfind(" ", 1, fitting + 1)
        cut = fitting if space < 0 else space
        parts.append(rest[:cut])
        rest = rest[cut:].removeprefix(" ")
    return label + ("\n" + " " * _LABEL_WIDTH).join([*parts, rest])


def _fitting(text: str, columns: int) -> int:
    """How many of the first characters surely fit. Some beyond ASCII take two columns."""
    for count, character in enumerate(text):
        columns -= 1 if character.isascii() else 2
        if columns < 0:
            return count
    return len(text)


def _terminal_columns() -> int:
    """0 unless the output goes to a terminal."""
    try:
        return os.get_terminal_size(sys.stdout.fileno()).columns
    except (AttributeError, OSError, ValueError):
        return 0


def shares_text(shares: Iterable[tuple[str, Fraction | float]]) -> str:
    return ", ".join(f"{name} {percentage(share)}" for name, share in shares)


def percentage(share: Fraction | float) -> str:
    """It shows 0% and 100% only when they are exact."""
    if share in (0, 1):
        return f"{float(share):.0%}"
    if share < 0.00001:
        return "<0.001%"
    return ">99.999%" if share > 0.99999 else f"{float(share):.3%}"


def duration_text(seconds: float) -> str:
    """To two digits."""
    size, unit = (3600, "h") if seconds >= 7200 else (60, "min") if seconds >= 120 else (1, "s")
    return f"{float(f'{seconds / size:.2g}'):g} {unit}"


def start_text(start: Mapping[str, str]) -> str:
    """As `rigor simulate --at` takes it."""
    return ",".join(f"{name}={value}" for name, value in start.items()) or "the only start"


def complain(message: str) -> None:
    print(f"rigor: {escaped(message)}", file=sys.stderr)
