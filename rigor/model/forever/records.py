"""The sets that runs return to. Plain data, which is not believed until it is checked."""

from __future__ import annotations

from typing import NamedTuple

Matrix = tuple[tuple[float, ...], ...]
# Each term is a whole coefficient, and the states that it multiplies.
Terms = tuple[tuple[int, tuple[str, ...]], ...]


class Conserved(NamedTuple):
    """A polynomial in the states that no run changes, and the range of it that a set holds."""

    terms: Terms
    low: float
    high: float


class ParameterRange(NamedTuple):
    """None stands for the problem's own end."""

    name: str
    low: float | None = None
    high: float | None = None


class RecurrentSet(NamedTuple):
    """The states centre (1, c) + basis y for any |y| <= 1, where the *constants* c are the
    parameters and then the conserved quantities, each within its range.

    `centre` and `basis` have a row for each of `states`. Every run from the set is to be in it
    again after a `lap`, which is counted in periods if the problem has one.
    """

    lap: float
    states: tuple[str, ...]
    parameters: tuple[ParameterRange, ...]
    conserved: tuple[Conserved, ...]
    centre: Matrix
    basis: Matrix


class ApproachPart(NamedTuple):
    """Names the finite problem in which runs from the domain must end in one of the sets."""

    sets: tuple[RecurrentSet, ...] = ()
