"""What the heuristic method found, and its summary.json."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache
from typing import Any, get_args

import numpy as np

from rigor.model.constants import approximate
from rigor.model.messages import quoted
from rigor.model.problem import Axis, Problem
from rigor.proof.cover import share, unit_box
from rigor.proof.records import Bound, CellVerdict
from rigor.runtime.terminal import shares_text
from rigor.simulation.tables import html_table, strict_json

FORMAT = 1


@dataclass(frozen=True)
class Subdomain:
    """A box with an event map of its own. `path` leads from the domain to it; see `cover`.

    As in the paper, "unsafe" only means that its estimated bounds do not meet every requirement.
    """

    path: str
    verdict: CellVerdict
    # By requirement that is one comparison with a constant: the estimated range of its bounded
    # value, and of the time of its event.
    bounds: Mapping[str, Bound]
    event_times: Mapping[str, Bound] = field(default_factory=dict)
    # The largest extrapolated error of a state at an event, over its scale; None without a map.
    error: float | None = None
    # Whether it would have been halved again, but for `max_splits`.
    hit_split_limit: bool = False
    # Why a requirement has no bounds.
    reason: str = ""


@dataclass(frozen=True, repr=False)
class Estimate:
    """What `estimate` returns: a `verdict`, `shares` and a `summary()`, which prove nothing."""

    problem: Problem
    # They tile the domain.
    subdomains: tuple[Subdomain, ...]
    # By the clock, and summed over the workers.
    seconds: float
    cpu_seconds: float
    jobs: int

    @property
    def shares(self) -> dict[CellVerdict, Fraction]:
        shares = dict.fromkeys(get_args(CellVerdict), Fraction(0))
        for subdomain in self.subdomains:
            shares[subdomain.verdict] += share(subdomain.path)
        return shares

    @property
    def verdict(self) -> str:
        shares = self.shares
        if shares["unsafe"]:
            return "estimated unsafe"
        return "undecided" if shares["undecided"] else "estimated safe"

    @property
    def costs(self) -> dict[str, object]:
        return {"seconds": self.seconds, "cpu_seconds": self.cpu_seconds, "jobs": self.jobs}

    def summary(self) -> dict[str, Any]:
        """The contents of summary.json, as plain data."""
        settings = self.problem.estimate
        return {
            "format": FORMAT,
            "rigorous": False,
            "verdict": self.verdict,
            "shares": {verdict: float(part) for verdict, part in self.shares.items()},
            "counterexample": None,
            "leaves": len(self.subdomains),
            "at_split_limit": sum(subdomain.hit_split_limit for subdomain in self.subdomains),
            "settings": {
                "order": settings.order,
                "tolerance": settings.tolerance,
                "max_splits": settings.max_splits,
                "scale": dict(settings.scale),
            },
            "run": self.costs,
            "cells": [self._entry(subdomain) for subdomain in self.subdomains],
        }

    def to_json(self) -> str:
        return strict_json(self.summary())

    def table(self) -> dict[str, list[Any]]:
        """Columns with one row for each subdomain, as `pandas.DataFrame` takes them."""
        parts = self.subdomains
        columns: dict[str, list[Any]] = {
            "verdict": [part.verdict for part in parts],
            "share": [float(share(part.path)) for part in parts],
        }
        boxes = [box_of(self.problem, part.path) for part in parts]
        for axis in self.problem.domain:
            columns |= _ends(f"box.{axis.name}", (box[axis.name] for box in boxes))
        for name in (r.name for r in self.problem.requirements if r.comparison):
            columns |= _ends(f"bounds.{name}", (part.bounds[name] for part in parts))
            columns |= _ends(f"event_times.{name}", (part.event_times[name] for part in parts))
        return columns | {
            "error": [math.nan if part.error is None else part.error for part in parts],
            "hit_split_limit": [part.hit_split_limit for part in parts],
            "reason": [part.reason for part in parts],
        }

    def __repr__(self) -> str:
        return f"<Estimate of {quoted(self.problem.name)}: {self._headline()}>"

    def _repr_html_(self) -> str:
        table, rows = self.table(), []
        for requirement in self.problem.requirements:
            lows = table.get(f"bounds.{requirement.name}.low", [math.nan])
            highs = table.get(f"bounds.{requirement.name}.high", [math.nan])
            condition = f"{requirement.when}: {requirement.condition_text}"
            rows.append((requirement.name, condition, float(np.min(lows)), float(np.max(highs))))
        caption = f"{self.problem.name}: {self._headline()}; {shares_text(self.shares.items())}."
        headings = ("requirement", "condition", "estimated least value", "greatest")
        return html_table(f"{caption} A heuristic proves nothing.", headings, rows)

    def _headline(self) -> str:
        count = len(self.subdomains)
        return f"{self.verdict}, {count:,} subdomain{'s' * (count != 1)}"

    def _entry(self, subdomain: Subdomain) -> dict[str, Any]:
        entry = {
            "box": box_of(self.problem, subdomain.path),
            "verdict": subdomain.verdict,
            "bounds": {name: list(bound) for name, bound in subdomain.bounds.items()},
            "event_times": {name: list(bound) for name, bound in subdomain.event_times.items()},
            "error": subdomain.error,
            "hit_split_limit": subdomain.hit_split_limit,
        }
        return entry | {"reason": subdomain.reason} if subdomain.reason else entry


def _ends(name: str, ranges: Iterable[Iterable[float | None]]) -> dict[str, list[float]]:
    lows, highs = np.array(list(ranges), dtype=np.float64).T.tolist()  # None becomes NaN.
    return {f"{name}.low": lows, f"{name}.high": highs}


def box_of(problem: Problem, path: str) -> dict[str, list[float]]:
    """{axis: [low, high]}, as the floats nearest the exact ends."""
    spans = zip(problem.domain, unit_box(path, len(problem.domain)), strict=True)
    return {axis.name: [_edge(axis, end) for end in span] for axis, span in spans}


@lru_cache(maxsize=4096)
def _edge(axis: Axis, position: Fraction) -> float:
    return approximate(axis.low * (1 - position) + axis.high * position)
