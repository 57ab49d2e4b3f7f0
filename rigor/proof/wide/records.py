"""What a certificate holds of the wide flow. It is advice, and is never believed."""

from __future__ import annotations

from typing import NamedTuple

WIDE = "wide"
MAX_SYMBOLS, MAX_STRANDS, MAX_KINKS, MAX_HALVINGS = 512, 256, 96, 4

Rows = tuple[tuple[float, ...], ...]


class TargetSet(NamedTuple):
    """The states centre(x) + basis y + z at some landmark, for any |y| <= 1 and |z| <= box.

    There is one row for each state that matters there, but for the time. A row of `centre` is the
    first terms of a polynomial in the start x. With one term, the set is the same for every start.
    """

    centre: Rows
    basis: Rows
    box: tuple[float, ...]


class Leg(NamedTuple):
    """A step of the wide flow: one flight, from time 0 or from the last leg's set."""

    # Of its polynomials in the start: 1 or 2.
    degree: int
    # About so many error symbols are kept.
    symbols: int
    # The longest step in time. None leaves a stretch between landmarks whole.
    length: float | None = None
    # An open choice at a sample forks a strand while there are fewer than this.
    strands: int = 1
    # So many of the latest kinks are remembered, and a step that meets one is halved so often.
    kinks: int = 0
    halvings: int = 0
    # The landmark at which it stops, if any; and a set that holds the runs there, if they go on.
    until: int | None = None
    into: TargetSet | None = None
    # Whether uniform noise counts by its variance, at some risk, or else by its range.
    pooled: bool = True
