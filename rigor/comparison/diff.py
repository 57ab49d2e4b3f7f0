"""Which part of a domain gained or lost its proof between two certificates."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from fractions import Fraction
from itertools import islice
from pathlib import Path
from string import ascii_lowercase
from typing import Any, Literal, NamedTuple, cast, get_args

import numpy as np

from rigor.comparison.changes import Changes, changes_between, same_formula
from rigor.comparison.claims import (
    Claim,
    claim_on,
    is_safe_at,
    require_sides_apart,
    rounded_down,
    rounded_up,
    traced,
)
from rigor.comparison.margins import MarginChange, margin_changes
from rigor.comparison.overlay import Tree, overlay, tree_of
from rigor.errors import Cause, InputError
from rigor.model.constants import decimal
from rigor.model.problem import Axis, Problem, Source
from rigor.model.reader import read_problem
from rigor.proof.cover import share
from rigor.proof.records import Cell, CellVerdict, Certificate, Verdict
from rigor.reporting.boxes import constant_value, edges_of, ranges_of, total_share
from rigor.reporting.cells import consistent_cells
from rigor.reporting.maps import Colouring, DomainMap, Swatch
from rigor.reporting.page import render
from rigor.reporting.summary import json_text
from rigor.reporting.text import box_text, range_text, share_number, share_text
from rigor.runtime.files import write_atomically
from rigor.search.released_reasons import with_cause
from rigor.simulation.tables import html_table

__all__ = ["Difference", "Overlap", "diff", "write_diff"]

Change = Literal["kept", "gained", "lost", "never"]

FORMAT = 1
# Strips across strips can multiply two modest tilings into billions of pieces.
MAX_PIECES = 2_000_000
_LISTED_BOXES = 10
_EARLY_ENDS = (Cause.OUT_OF_TIME, Cause.INTERRUPTED, Cause.VIOLATION_PROVED, Cause.NO_ROOM)
_SWATCHES = {
    "kept": Swatch("#cfe4f5", "kept: safe in both"),
    "gained": Swatch("#1f66a8", "gained: safe only now"),
    "partly gained": Swatch("#7fb0dc", "gained in part"),
    "partly kept": Swatch("#d9dde2", "safe in the same part"),
    "never": Swatch("#a9adb3", "safe in neither"),
    "partly lost": Swatch("#f6cfa3", "lost in part"),
    "lost, undecided": Swatch("#f29a3f", "lost: now undecided"),
    "lost, unsafe": Swatch("#7d2a04", "lost: now unsafe"),
}


class Overlap(NamedTuple):
    """A box with one verdict in each certificate. `path` leads from the domain to it.

    A box that a cut's plane crosses is undecided, and `Difference.parts` says what became of it.
    """

    path: str
    old: CellVerdict
    new: CellVerdict

    @property
    def change(self) -> Change:
        if self.old == "safe":
            return "kept" if self.new == "safe" else "lost"
        return "gained" if self.new == "safe" else "never"


@dataclass(frozen=True, repr=False)
class Difference:
    """Two certificates' claims, compared. Neither certificate is checked by comparing it.

    Attributes:
        names: The problems' names. This and the other pairs are (old, new).
        kept: The share of the domain that is safe in both. Shares are exact, but for cuts.
        gained: The share that is safe only in the new one.
        lost: The share that is safe only in the old one.
        now_unsafe: The part of `lost` that is proved unsafe now.
        counterexample_was_safe: Whether the new counterexample is a start that was safe.
        cut_short: For each run, what ended it with work left, or "".
        margins: For each requirement that both have, its status and its proved margin in each.
    """

    names: tuple[str, str]
    verdicts: tuple[Verdict, Verdict]
    # The old certificate's axes, which the pieces' paths refer to.
    domain: tuple[Axis, ...]
    pieces: tuple[Overlap, ...]
    kept: Fraction
    gained: Fraction
    lost: Fraction
    changes: Changes
    # By path, for each piece that a plane crosses: its share with each change, to within 2^-63.
    # No share that is lost or gained is rounded to 0.
    parts: Mapping[str, Mapping[Change, Fraction]] = field(default_factory=dict)
    # The old problem's. Expressions cannot be pickled, so the domain is read from it again.
    _source: Source | None = None
    now_unsafe: Fraction = Fraction(0)
    counterexample_was_safe: bool = False
    cut_short: tuple[str, str] = ("", "")
    margins: tuple[MarginChange, ...] = ()

    @property
    def no_longer_decided(self) -> Fraction:
        """The rest of `lost`."""
        return max(self.lost - self.now_unsafe, Fraction(0))

    @property
    def became_unsafe(self) -> bool:
        """Whether some start that was safe is now proved unsafe."""
        return bool(self.now_unsafe) or self.counterexample_was_safe

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"domain": ()} if self._source else vars(self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        source = state["_source"]
        vars(self).update(state, domain=read_problem(source).domain if source else state["domain"])

    def boxes(self, change: Change) -> list[dict[str, Any]]:
        """The pieces with one kind of change, the largest first, as {"box", "old", "new"}.

        One that a plane crosses also has the "share" of it that has the change.
        """
        whole = [p for p in self.pieces if p.path not in self.parts and p.change == change]
        crossed = [p for p in self.pieces if p.path in self.parts and self.parts[p.path][change]]
        pieces = sorted(whole + crossed, key=lambda p: len(p.path))
        ranges = ranges_of(edges_of(self.domain, [p.path for p in pieces]), len(pieces))
        entries: list[dict[str, Any]] = []
        for box, (path, old, new) in zip(ranges, pieces, strict=True):
            entries.append({"box": box, "old": old, "new": new})
            if path in self.parts:
                entries[-1]["share"] = share_number(self.parts[path][change])
        return entries

    def summary(self) -> dict[str, Any]:
        """The contents of diff.json, as plain data."""
        return {
            "format": FORMAT,
            "old": {"name": self.names[0], "verdict": self.verdicts[0]},
            "new": {"name": self.names[1], "verdict": self.verdicts[1]},
            "shares": {change: share_number(part) for change, part in self._shares().items()},
            "now_unsafe": share_number(self.now_unsafe),
            "no_longer_decided": share_number(self.no_longer_decided),
            "counterexample_was_safe": self.counterexample_was_safe,
            "cut_short": {"old": self.cut_short[0] or None, "new": self.cut_short[1] or None},
            "margins": [margin.entry() for margin in self.margins],
            "changes": asdict(self.changes),
            "lost": self.boxes("lost"),
            "gained": self.boxes("gained"),
        }

    def to_json(self) -> str:
        return json_text(self.summary())

    def table(self) -> dict[str, list[Any]]:
        """Columns with one row for each piece, as `pandas.DataFrame` takes them."""
        pieces = self.pieces
        columns: dict[str, list[Any]] = {
            "old": [piece.old for piece in pieces],
            "new": [piece.new for piece in pieces],
            "share": [float(share(piece.path)) for piece in pieces],
        }
        for change in get_args(Change):
            columns[change] = [
                float(self.parts[p.path][change] if p.path in self.parts else p.change == change)
                for p in pieces
            ]
        for axis in edges_of(self.domain, [piece.path for piece in pieces]):
            columns[f"box.{axis.name}.low"] = axis.values[axis.low].tolist()
            columns[f"box.{axis.name}.high"] = axis.values[axis.high].tolist()
        return columns

    def __repr__(self) -> str:
        return f"<Difference: {self._shares_text()}>"

    def _repr_html_(self) -> str:
        rows = [(change, share_text(part)) for change, part in self._shares().items()]
        return html_table(
            " ".join([self.headline, *self.notes, *self.warnings]), ("change", "share"), rows
        )

    def _shares(self) -> dict[str, Fraction]:
        return {"lost": self.lost, "gained": self.gained, "kept": self.kept}

    def _shares_text(self) -> str:
        return ", ".join(f"{share_text(part)} {change}" for change, part in self._shares().items())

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

    @property
    def warnings(self) -> tuple[str, ...]:
        """Sentences on what the shares do not show."""
        found = []
        if self.counterexample_was_safe:
            found.append("The new counterexample is a start that was safe.")
        for role, why in zip(("old", "new"), self.cut_short, strict=True):
            if why:
                found.append(f"The {role} run was cut short ({why}); a longer one may decide more.")
        return tuple(found)


def diff(old: Certificate, new: Certificate) -> Difference:
    """Compare what two certificates claim. Raises InputError unless they share one domain."""
    before, after = read_problem(old.source), read_problem(new.source)
    letters = _matching_letters(before, after)
    tilings = _Cover("old", before, old, ascii_lowercase), _Cover("new", after, new, letters)
    boxes = list(islice(overlay(tilings[0].tree, tilings[1].tree), MAX_PIECES + 1))
    if len(boxes) > MAX_PIECES:
        raise InputError(f"the certificates' cells cut each other into over {MAX_PIECES:,} pieces")
    claimed = traced(
        (path, 0, (tilings[0].claim(path, was), tilings[1].claim(path, now)))
        for path, was, now in boxes
    )
    pieces = tuple(Overlap(path, was.verdict, now.verdict) for path, _, (was, now) in claimed)
    parts = {
        path: _parts(was, now)
        for path, _, (was, now) in claimed
        if was.is_crossed or now.is_crossed
    }

    def total(change: Change) -> Fraction:
        whole = total_share(p.path for p in pieces if p.change == change and p.path not in parts)
        return whole + sum(share(path) * part[change] for path, part in parts.items())

    now_unsafe = total_share(p.path for p in pieces if (p.old, p.new) == ("safe", "unsafe")) + sum(
        share(path) * rounded_up(was.safe_and(now, "unsafe"))
        for path, _, (was, now) in claimed
        if path in parts
    )
    return Difference(
        (before.name, after.name),
        (old.verdict, new.verdict),
        before.domain,
        pieces,
        total("kept"),
        total("gained"),
        total("lost"),
        changes_between(before, after),
        parts,
        old.source,
        now_unsafe,
        bool(new.counterexample and tilings[0].calls_safe(new.counterexample.start)),
        (_cut_short(old), _cut_short(new)),
        margin_changes(before, old, after, new),
    )


def _cut_short(certificate: Certificate) -> str:
    """Formats 1 and 2 show it only in their cells' reasons."""
    reasons = {c.reason for leaf in certificate.leaves for c in leaf.cells if c.reason}
    causes = {certificate.stop, *(with_cause(reason).cause for reason in reasons)}
    return next((cause.value for cause in _EARLY_ENDS if cause in causes), "")


def _parts(old: Claim, new: Claim) -> dict[Change, Fraction]:
    was, now, both = old.share("safe"), new.share("safe"), old.safe_and(new, "safe")
    return {
        "kept": rounded_down(both),
        "gained": rounded_up(now - both),
        "lost": rounded_up(was - both),
        "never": rounded_down(1 - was - now + both),
    }


def write_diff(difference: Difference, out_dir: str | os.PathLike[str]) -> None:
    """Write diff.json, diff.html, diff.svg and diff.png, each replaced atomically."""
    d, document = difference, difference.summary()
    domain_map = _map(d)
    picture = domain_map.picture()
    png = picture.png()
    page = render(
        "comparison/diff.html",
        difference=d,
        shares=[
            ("kept", d.kept, _SWATCHES["kept"].colour),
            ("gained", d.gained, _SWATCHES["gained"].colour),
            ("lost, now unsafe", d.now_unsafe, _SWATCHES["lost, unsafe"].colour),
            ("lost, no longer decided", d.no_longer_decided, _SWATCHES["lost, undecided"].colour),
            (
                "safe in neither",
                max(Fraction(0), 1 - d.kept - d.gained - d.lost),
                _SWATCHES["never"].colour,
            ),
        ],
        listed={
            change: (len(document[change]), list(map(_row, document[change][:_LISTED_BOXES])))
            for change in ("lost", "gained")
        },
        margins=[(margin.name, *margin.texts()) for margin in d.margins],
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


class _Cover:
    """A certificate's cells, with its axis k as the axis `letters[k]`."""

    def __init__(self, role: str, problem: Problem, certificate: Certificate, letters: str) -> None:
        self.axes = len(problem.domain)
        try:
            paths, cells = consistent_cells(problem, certificate)
            require_sides_apart(cells)
        except InputError as error:
            raise InputError(f"{role} certificate: {error}") from None
        self.domain, self.paths, self.cells = problem.domain, paths, cells
        own, letters = ascii_lowercase[: self.axes], letters[: self.axes]
        renaming = str.maketrans(own + own.upper(), letters + letters.upper())
        # A cell with a cut is labelled by its path, so that it is joined with no other.
        self.cut: dict[str, Cell] = {}
        labels: list[str] = []
        for path, cell in zip(paths, cells, strict=True):
            labels.append("/" + path.translate(renaming) if cell.cut else cell.verdict)
            if cell.cut:
                normal = tuple(cell.cut.normal[letters.index(letter)] for letter in own)
                self.cut[labels[-1]] = replace(cell, cut=cell.cut._replace(normal=normal))
        self.tree: Tree = tree_of(zip(paths, labels, strict=True), letters)

    def calls_safe(self, start: Mapping[str, str]) -> bool:
        """A start on an edge lies in several cells, and one of them is enough."""
        point, near = [], np.ones(len(self.paths), dtype=bool)
        for axis, edges in zip(self.domain, edges_of(self.domain, self.paths), strict=True):
            low, high = constant_value(axis.low), constant_value(axis.high)
            point.append((decimal(start[axis.name]) - low) / (high - low))
            near &= edges.meet(float(point[-1]))
        found: list[int] = np.flatnonzero(near).tolist()
        return any(is_safe_at(self.cells[i], self.paths[i], point) for i in found)

    def claim(self, path: str, label: str) -> Claim:
        if label in self.cut:
            return claim_on(path, self.cut[label], label[1:], self.axes)
        return Claim(cast(CellVerdict, label))


def _row(entry: Mapping[str, Any]) -> tuple[str, str, str]:
    part = f"{share_text(Fraction(entry['share']))} of " if "share" in entry else ""
    return part + box_text(entry["box"]), entry["old"], entry["new"]


def _kind(piece: Overlap, parts: Mapping[Change, Fraction] | None) -> str:
    """The name of its swatch."""
    if parts is None:
        return f"lost, {piece.new}" if piece.change == "lost" else piece.change
    changes: tuple[Change, ...] = ("lost", "gained", "kept")
    return next((f"partly {change}" for change in changes if parts[change]), "never")


def _map(difference: Difference) -> DomainMap:
    pieces = difference.pieces
    codes = {kind: code for code, kind in enumerate(_SWATCHES)}
    swatches = list(_SWATCHES.values())
    chosen = [codes[_kind(piece, difference.parts.get(piece.path))] for piece in pieces]
    return DomainMap(
        title="From {} to {}".format(*difference.names),
        subtitle=difference._shares_text(),
        edges=edges_of(difference.domain, [piece.path for piece in pieces]),
        layers=[
            Colouring("Change", "from the old certificate to the new", swatches, np.array(chosen))
        ],
        details={
            "Change": [swatches[code].label for code in chosen],
            "Old verdict": [piece.old for piece in pieces],
            "New verdict": [piece.new for piece in pieces],
        },
    )
