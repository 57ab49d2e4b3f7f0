"""Lines for a terminal. Names, notes and paths in them may come from strangers."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Mapping
from fractions import Fraction


def escaped(text: str) -> str:
    """One line, in which a stranger's text cannot move the cursor or pass for another line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def row(label: str, text: object) -> str:
    return f"{label + ':':<16}{escaped(str(text))}"


def shares_text(shares: Iterable[tuple[str, Fraction | float]]) -> str:
    return ", ".join(f"{name} {percentage(share)}" for name, share in shares)


def percentage(share: Fraction | float) -> str:
    """It shows 0% and 100% only when they are exact."""
    if share in (0, 1):
        return f"{float(share):.0%}"
    if share < 0.00001:
        return "<0.001%"
    return ">99.999%" if share > 0.99999 else f"{float(share):.3%}"


def start_text(start: Mapping[str, str]) -> str:
    """As `rigor simulate --at` takes it."""
    return ",".join(f"{name}={value}" for name, value in start.items()) or "the only start"


def complain(message: str) -> None:
    print(f"rigor: {escaped(message)}", file=sys.stderr)
