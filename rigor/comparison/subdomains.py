"""Lays a certificate's cells over the heuristic's subdomains."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from itertools import islice
from typing import Literal, NamedTuple

from rigor.comparison.claims import Claim, claim_on, require_sides_apart, traced
from rigor.comparison.diff import MAX_PIECES
from rigor.comparison.overlay import Tree, overlay, tree_of
from rigor.errors import InputError
from rigor.heuristic.result import Estimate, Subdomain
from rigor.model.problem import Problem
from rigor.proof.cover import turn
from rigor.proof.records import Bound, Cell, CellVerdict, Leaf
from rigor.reporting.cells import CellTable

Status = Literal["confirmed", "contradicted", "open"]
UNKNOWN: Bound = (None, None)


class CellPart(NamedTuple):
    """The part of a certificate's cell that lies in one subdomain. Its path extends that one's."""

    path: str
    cell: Cell
    claim: Claim

    @property
    def label(self) -> str:
        """Its verdict, or which sides of a cut it has."""
        sides = {"partly safe": self.claim.safe, "partly unsafe": self.claim.unsafe}
        return ", ".join(name for name, side in sides.items() if side) or self.claim.verdict


class Contradiction(NamedTuple):
    """A start, as exact decimals, that is proved to break a subdomain's estimate."""

    start: dict[str, str]
    # What is proved of that start.
    proof: Cell
    # The requirement whose estimated bound it misses, and by how much at least; None if it only
    # violates a requirement in a subdomain that is estimated safe.
    requirement: str | None
    miss: float | None


class Outlier(NamedTuple):
    """A box in a subdomain, over which a requirement's value lies wholly outside the estimate."""

    path: str
    bound: Bound
    # Whether a flow that was taken here shows it, with no help from the certificate's claims.
    is_proved: bool
    # By that requirement alone.
    verdict: CellVerdict = "undecided"


@dataclass
class ComparedBox:
    """One heuristic subdomain, and what the certificate and the simulation say of it."""

    subdomain: Subdomain
    pieces: list[CellPart] = field(default_factory=list)
    # The cells that reach into it, by the number of their leaf.
    cells_by_leaf: dict[int, list[Cell]] = field(default_factory=dict)
    # By requirement, its range over this subdomain alone, where the cells' did not confirm it.
    refined: dict[str, Bound] = field(default_factory=dict)
    # By requirement.
    outliers: dict[str, Outlier] = field(default_factory=dict)
    # Monte Carlo: the samples that fell in it, those that violate a requirement, and their ranges.
    samples: int = 0
    violations: int = 0
    sampled: dict[str, Bound] = field(default_factory=dict)
    # Whether some start appears to break the estimate. Only a contradiction proves it.
    suspected: bool = False
    contradiction: Contradiction | None = None

    def certified(self, name: str) -> Bound:
        """Its own range, or else the hull of the bounds of every cell that reaches into it."""
        if name in self.refined:
            return self.refined[name]
        return hull(piece.cell.bounds.get(name, UNKNOWN) for piece in self.pieces)

    def verdict_boxes(self) -> Iterator[tuple[str, str]]:
        """(path, label) for boxes that tile the subdomain, with like halves joined."""
        own = self.subdomain.path
        tree = tree_of((piece.path[len(own) :], piece.label) for piece in self.pieces)
        return ((own + path, verdict) for path, verdict, _ in overlay(tree, ""))

    def sides_confirmed(self, name: str) -> tuple[bool, bool]:
        """Whether the certified range stays within the estimate's low side, and its high side."""
        (low, high), (least, most) = self.subdomain.bounds[name], self.certified(name)
        return _ordered(low, least), _ordered(most, high)

    def width_ratio(self, name: str) -> float | None:
        """The estimated width over the certified one."""
        estimated, certified = width(self.subdomain.bounds[name]), width(self.certified(name))
        return estimated / certified if estimated is not None and certified else None

    def confirms(self, problem: Problem, *, deciding_side: bool = False) -> bool:
        """Whether every estimate holds; or only the side of each that faces its threshold."""
        if self.contradiction and not deciding_side:
            return False
        for requirement in problem.requirements:
            if requirement.comparison is None:
                # With no bound, all that the heuristic can have claimed is that it is safe.
                verdicts = {self.subdomain.verdict, *(p.claim.verdict for p in self.pieces)}
                sides = (verdicts == {"safe"},) * 2
            else:
                sides = self.sides_confirmed(requirement.name)
            upper = requirement.comparison is None or requirement.comparison.sign > 0
            if not (sides[upper] if deciding_side else all(sides)):
                return False
        return True

    def status(self, problem: Problem) -> Status:
        if self.contradiction:
            return "contradicted"
        return "confirmed" if self.confirms(problem) else "open"


class ComparedBoxes:
    """The regions, in the order of the estimate's subdomains."""

    def __init__(self, heuristic: Estimate, table: CellTable, leaves: Sequence[Leaf]) -> None:
        self.all = [ComparedBox(subdomain) for subdomain in heuristic.subdomains]
        self._cells = table.cells
        self._trees = _numbered([s.path for s in heuristic.subdomains]), _numbered(table.paths)
        pieces = list(islice(overlay(*self._trees), MAX_PIECES + 1))
        if len(pieces) > MAX_PIECES:
            raise InputError(f"the cells cut the subdomains into over {MAX_PIECES:,} pieces")
        axes = len(heuristic.problem.domain)
        require_sides_apart(table.cells)
        owners = [(self.all[int(region)], table.cells[int(cell)]) for _, region, cell in pieces]
        leaf_numbers = [number for number, leaf in enumerate(leaves) for _ in leaf.cells]
        for (region, cell), (*_, index) in zip(owners, pieces, strict=True):
            region.cells_by_leaf.setdefault(leaf_numbers[int(index)], []).append(cell)
        claims = (
            (path, number, (claim_on(path, owners[number][1], table.paths[int(cell)], axes),))
            for number, (path, _, cell) in enumerate(pieces)
        )
        for path, number, (claim,) in traced(claims):
            region, cell = owners[number]
            region.pieces.append(CellPart(path, cell, claim))

    def at(self, position: Sequence[Fraction]) -> tuple[ComparedBox, Cell]:
        """The region and the cell that hold a point of the unit box."""
        region, cell = (_locate(tree, list(position)) for tree in self._trees)
        return self.all[region], self._cells[cell]


def hull(bounds: Iterable[Bound]) -> Bound:
    lows, highs = zip(*bounds, strict=True)
    return None if None in lows else min(lows), None if None in highs else max(highs)


def intersection(first: Bound, second: Bound) -> Bound:
    """Or else the first, if they are apart."""
    if distance(first, second):
        return first
    lows, highs = ([x for x in pair if x is not None] for pair in zip(first, second, strict=True))
    return max(lows, default=None), min(highs, default=None)


def width(bound: Bound) -> float | None:
    low, high = bound
    return None if low is None or high is None else high - low


def distance(first: Bound, second: Bound) -> float:
    """The gap between two ranges, or 0 unless they are known to be apart."""
    facing = (first[1], second[0]), (second[1], first[0])
    return max([0.0, *(b - a for a, b in facing if a is not None and b is not None)])


def _ordered(a: float | None, b: float | None) -> bool:
    return a is not None and b is not None and a <= b


def _numbered(paths: Sequence[str]) -> Tree:
    return tree_of((path, str(index)) for index, path in enumerate(paths))


def _locate(tree: Tree, position: list[Fraction]) -> int:
    while not isinstance(tree, str):
        axis, _ = turn(tree[0])
        upper = 2 * position[axis] >= 1
        position[axis] = 2 * position[axis] - upper
        tree = tree[2] if upper else tree[1]
    return int(tree)
