"""Describes the sets that runs return to. The figures are the nearest floats, and no bounds."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from rigor.model.constants import approximate
from rigor.model.forever.records import Terms
from rigor.model.problem import TIME, Problem
from rigor.model.reader import read_problem
from rigor.proof.records import Certificate
from rigor.proof.slabs import Floats
from rigor.runtime.terminal import Row


class SetOutline(NamedTuple):
    """Over all its constants, the set's states are `middle` plus `generators` times some numbers
    from -1 to 1."""

    states: tuple[str, ...]
    middle: Floats
    generators: Floats
    # The time after which runs are back in it.
    lap: float
    # By its text, the range of each parameter that it narrows, and of each conserved quantity.
    constants: dict[str, tuple[float, float]]

    @property
    def ranges(self) -> dict[str, tuple[float, float]]:
        radii = abs(self.generators).sum(axis=1)
        ends = zip((self.middle - radii).tolist(), (self.middle + radii).tolist(), strict=True)
        return dict(zip(self.states, ends, strict=True)) | self.constants


def set_outlines(certificate: Certificate) -> Iterator[SetOutline]:
    """Raises InputError for a set that does not fit the problem."""
    for recurrent, _ in certificate.laps:
        lap = read_problem(replace(certificate.source, part=recurrent))
        ends = [(approximate(axis.low), approximate(axis.high)) for axis in lap.domain]
        low, high = np.array([(1.0, 1.0), *ends]).T
        rows = [a + b for a, b in zip(recurrent.centre, recurrent.basis, strict=True)]
        matrix = np.array(rows).reshape(len(rows), len(low))
        names = [name if (a, b) != (None, None) else "" for name, a, b in recurrent.parameters]
        names += [_text(each.terms) for each in recurrent.conserved]
        yield SetOutline(
            recurrent.states,
            matrix @ (low / 2 + high / 2),
            matrix * (high / 2 - low / 2),
            approximate(lap.horizon),
            {name: pair for name, pair in zip(names, ends, strict=False) if name},
        )


def forever_rows(problem: Problem, certificate: Certificate) -> list[Row]:
    """None for a finite horizon."""
    if not problem.forever:
        return []

    def time(value: float) -> str:
        return f"{value:g} {problem.units.get(TIME, '')}".rstrip()

    then = ", when each safe one is in a set that it returns to" * bool(certificate.laps)
    rows = [
        Row("for ever", f"runs are followed until t = {time(approximate(problem.horizon))}{then}")
    ]
    for outline in set_outlines(certificate):
        spans = (f"{name} in [{a:.4g}, {b:.4g}]" for name, (a, b) in outline.ranges.items())
        within = f"; it spans about {', '.join(spans)}" * bool(outline.ranges)
        rows.append(Row("set", f"runs return to it every {time(outline.lap)}{within}"))
    return rows


def forever_entry(problem: Problem, certificate: Certificate) -> dict[str, Any]:
    """As summary.json has it."""
    sets = [
        {"lap": each.lap, "ranges": {name: list(ends) for name, ends in each.ranges.items()}}
        for each in set_outlines(certificate)
    ]
    return {"followed_until": approximate(problem.horizon), "sets": sets}


def _text(terms: Terms) -> str:
    parts = ("*".join([str(c)] * (c != 1 or not names) + list(names)) for c, names in terms)
    return " + ".join(parts).replace("+ -", "- ")
