"""Chooses the tube that a report draws, within a limit on the time that it may take."""

from __future__ import annotations

from collections.abc import Mapping
from contextlib import suppress
from math import inf
from typing import NamedTuple

import numpy as np

from rigor.model.graph import Node
from rigor.proof.records import Certificate, Leaf
from rigor.reporting.boxes import edges_of, ranges_of
from rigor.reporting.cells import CellTable, cell_at
from rigor.reporting.text import box_text
from rigor.reporting.tubes import ROWS, Tube, Tubes

# The tube of one part of the domain may always take this long, unless there is no time at all.
_PART_SECONDS = 2.0


class ChosenTube(NamedTuple):
    tube: Tube | None
    # The starts that it covers, to follow "from". Without a tube, a sentence on why there is none.
    text: str


def chosen_tube(
    certificate: Certificate, table: CellTable, expressions: Mapping[str, Node], seconds: float
) -> ChosenTube:
    """The whole domain's if it takes at most `seconds`, and else that of its most telling part."""
    leaf, role = _most_telling(certificate, table)
    if leaf is None:
        return ChosenTube(None, "the certificate encloses no trajectories of a whole box.")
    if seconds <= 0:
        return ChosenTube(None, "there was no time to compute them. “rigor report” draws them.")
    tubes, whole, part = Tubes(certificate, expressions), None, None
    if leaf.path:
        with suppress(TimeoutError):
            whole = tubes.over("", seconds)
    if whole is None or len(whole.times) < ROWS:
        with suppress(TimeoutError):
            part = tubes.over(leaf.path, max(seconds, _PART_SECONDS))
    if whole and len(whole.times) > (len(part.times) / 2 if part else 0):
        return ChosenTube(whole, "the whole domain")
    if part is None:
        why = "they take too long to compute again. “rigor report --check” allows them more time."
        return ChosenTube(None, why)
    if not len(part.times):
        return ChosenTube(None, "the certificate's first steps could not be proved in binary64.")
    (box,) = ranges_of(edges_of(table.problem.domain, [part.path]), 1)
    where = f"the part of the domain {role}: {box_text(box, table.problem.units)}"
    return ChosenTube(part, where if part.path else "the whole domain")


def _most_telling(certificate: Certificate, table: CellTable) -> tuple[Leaf | None, str]:
    """Among the leaves that have steps."""
    owners = [leaf for leaf in certificate.leaves for _ in leaf.cells]
    if example := certificate.counterexample:
        index = cell_at(table, example.start)
        if index is not None and owners[index].stages:
            return owners[index], "around the counterexample"
    enclosed = np.flatnonzero([bool(leaf.stages) for leaf in owners])
    if not len(enclosed):
        return None, ""
    for requirement in table.problem.requirements:
        if comparison := requirement.comparison:
            ends = comparison.sign * np.array(table.bounds[requirement.name], dtype=float)
            worst = np.nan_to_num(ends[enclosed, int(comparison.sign > 0)], nan=-inf)
            role = f"with the worst known bound on “{requirement.name}”"
            return owners[enclosed[worst.argmax()]], role
    return owners[enclosed[0]], "that comes first"
