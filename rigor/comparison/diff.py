"""Which part of a domain gained or lost its proof between two certificates."""

from __future__ import annotations

import os
from dataclasses import asdict, dataclass
from fractions import Fraction
from itertools import islice
from pathlib import Path
from string import ascii_lowercase
from typing import Any, Literal, NamedTuple, cast

import numpy as np

from rigor.comparison.changes import Changes, changes_between, same_formula
from rigor.comparison.overlay import Tree, overlay, tree_of
from rigor.errors import InputError
from rigor.model.problem import Axis, Problem
from rigor.model.reader import read_problem
from rigor.proof.records import CellVerdict, Certificate, Verdict
from rigor.reporting.boxes import constant_value, edges_of, ranges_of, total_share
from rigor.reporting.cells import consistent_cells
from rigor.reporting.maps import DomainMap, Layer, Swatch
from rigor.reporting.page import render
from rigor.reporting.summary import json_text
from rigor.reporting.text import box_text, range_text, share_number, share_text
from rigor.runtime.files import write_atomically

__all__ = ["Difference", "Piece", "diff", "write_diff"]

Change = Literal["kept", "gained", "lost", "never"]

FORMAT = 1
# Strips across strips can multiply two modest tilings into billions of pieces.
MAX_PIECES = 2_000_000
_LISTED_BOXES = 10
_SWATCHES = {
    "kept": Swatch("#cfe4f5", "kept: safe in both"),
    "gained": Swatch("#1f66a8", "gained: safe only now"),
    "never": Swatch("#a9adb3", "safe in neither"),
    "lost, undecided": Swatch("#f29a3f", "lost: now undecided"),
    "lost, unsafe": Swatch("#7d2a04", "lost: now unsafe"),
}


class Piece(NamedTuple):
    """A box with one verdict in each certificate. `path` leads from the domain to it."""

    path: str
    old: CellVerdict
    new: CellVerdict

    @property
    def change(self) -> Change:
        if self.old == "safe":
            return "kept" if self.new == "safe" else "lost"
        return "gained" if self.new == "safe" else "never"


@dataclass(frozen=True)
class Difference:
    """Two certificates' claims, compared. Neither certificate is checked by comparing it."""

    # Each pair is (old, new).
    names: tuple[str, str]
    verdicts: tuple[Verdict, Verdict]
    # The old certificate's axes, which the pieces' paths refer to.
    domain: tuple[Axis, ...]
    pieces: tuple[Piece, ...]
    # Exact shares of the domain: safe in both, only in the new, and only in the old.
    kept: Fraction
    gained: Fraction
    lost: Fraction
    changes: Changes

    def boxes(self, change: Change) -> list[dict[str, Any]]:
        """The pieces with one kind of change, the largest first, as {"box", "old", "new"}."""
        pieces = sorted((p for p in self.pieces if p.change == change), key=lambda p: len(p.path))
        ranges = ranges_of(edges_of(self.domain, [p.path for p in pieces]), len(pieces))
        return [{"box": b, "old": p.old, "new": p.new} for b, p in zip(ranges, pieces, strict=True)]

    @property
    def headline(self) -> str:
        if self.lost:
            return f"{share_text(self.lost)} of the domain was safe and is no longer proved safe."
        return "Nothing lost: every start that was safe is still safe."

    @property
    def notes(self) -> tuple[str, ...]:
        """Sentences for the user, when "safe" does not mean the same in both certificates."""
        parts = {"plants": self.changes.plant, "requirements": self.changes.requirements}
        return tuple(f"The {kind} differ: {', '.join(p)}." for kind, p in parts.items() if p)


def diff(old: Certificate, new: Certificate) -> Difference:
    """Compare what two certificates claim. Raises InputError unless they share one domain."""
    before, after = read_problem(old.source), read_problem(new.source)
    letters = _matching_letters(before, after)
    trees = _tree("old", before, old, ascii_lowercase), _tree("new", after, new, letters)
    pieces = tuple(
        Piece(path, cast(CellVerdict, was), cast(CellVerdict, now))
        for path, was, now in islice(overlay(*trees), MAX_PIECES + 1)
    )
    if len(pieces) > MAX_PIECES:
        raise InputError(f"the certificates' cells cut each other into over {MAX_PIECES:,} pieces")
    kept, gained, lost = (
        total_share(piece.path for piece in pieces if piece.change == change)
        for change in ("kept", "gained", "lost")
    )
    return Difference(
        (before.name, after.name),
        (old.verdict, new.verdict),
        before.domain,
        pieces,
        kept,
        gained,
        lost,
        changes_between(before, after),
    )


def write_diff(difference: Difference, out_dir: str | os.PathLike[str]) -> None:
    """Write diff.json, diff.html, diff.svg and diff.png, each replaced atomically."""
    d = difference
    shares = {"lost": d.lost, "gained": d.gained, "kept": d.kept}
    boxes = {"lost": d.boxes("lost"), "gained": d.boxes("gained")}
    document = {
        "format": FORMAT,
        "old": {"name": d.names[0], "verdict": d.verdicts[0]},
        "new": {"name": d.names[1], "verdict": d.verdicts[1]},
        "shares": {change: share_number(share) for change, share in shares.items()},
        "changes": asdict(d.changes),
        **boxes,
    }
    domain_map = _map(d, shares)
    picture = domain_map.picture()
    png = picture.png()
    page = render(
        "comparison/diff.html",
        difference=d,
        shares=[
            ("kept", d.kept, _SWATCHES["kept"].colour),
            ("gained", d.gained, _SWATCHES["gained"].colour),
            ("lost", d.lost, _SWATCHES["lost, unsafe"].colour),
            ("safe in neither", 1 - sum(shares.values()), _SWATCHES["never"].colour),
        ],
        listed={
            change: (
                len(entries),
                [(box_text(e["box"]), e["old"], e["new"]) for e in entries[:_LISTED_BOXES]],
            )
            for change, entries in boxes.items()
        },
        map=domain_map,
        png=png,
    )
    folder = Path(out_dir)
    folder.mkdir(parents=True, exist_ok=True)
    write_atomically(folder / "diff.json", json_text(document))
    write_atomically(folder / "diff.svg", picture.svg())
    write_atomically(folder / "diff.png", png)
    write_atomically(folder / "diff.html", page)


def _matching_letters(old: Problem, new: Problem) -> str:
    """For each of the new problem's axes, the letter of the same axis in the old one."""
    names, new_names = ([axis.name for axis in problem.domain] for problem in (old, new))
    if sorted(names) != sorted(new_names):
        raise InputError(
            f"the domains differ: the old one ranges over {', '.join(names) or 'nothing'}, "
            f"and the new one over {', '.join(new_names) or 'nothing'}"
        )
    for axis in new.domain:
        twin = old.domain[names.index(axis.name)]
        if not (same_formula(axis.low, twin.low) and same_formula(axis.high, twin.high)):
            was, now = (
                range_text(constant_value(a.low), constant_value(a.high)) for a in (twin, axis)
            )
            raise InputError(
                f"the domains differ: {axis.name} is in {was} in the old certificate, "
                f"and in {now} in the new one"
            )
    return "".join(ascii_lowercase[names.index(name)] for name in new_names)


def _tree(role: str, problem: Problem, certificate: Certificate, letters: str) -> Tree:
    try:
        paths, cells = consistent_cells(problem, certificate)
    except InputError as error:
        raise InputError(f"{role} certificate: {error}") from None
    return tree_of(zip(paths, (cell.verdict for cell in cells), strict=True), letters)


def _map(difference: Difference, shares: dict[str, Fraction]) -> DomainMap:
    pieces = difference.pieces
    codes = {kind: code for code, kind in enumerate(_SWATCHES)}
    swatches = list(_SWATCHES.values())
    chosen = [codes[f"lost, {p.new}" if p.change == "lost" else p.change] for p in pieces]
    return DomainMap(
        title="From {} to {}".format(*difference.names),
        subtitle=", ".join(f"{share_text(share)} {change}" for change, share in shares.items()),
        edges=edges_of(difference.domain, [piece.path for piece in pieces]),
        layers=[Layer("Change", "from the old certificate to the new", swatches, np.array(chosen))],
        details={
            "Change": [swatches[code].label for code in chosen],
            "Old verdict": [piece.old for piece in pieces],
            "New verdict": [piece.new for piece in pieces],
        },
    )
