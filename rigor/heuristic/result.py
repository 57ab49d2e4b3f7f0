"""What the heuristic method found, and its summary.json."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from fractions import Fraction
from functools import lru_cache
from typing import Any, get_args

from rigor.model.constants import approximate
from rigor.model.problem import Axis, Problem
from rigor.proof.cover import share, unit_box
from rigor.proof.records import Bound, CellVerdict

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


@dataclass(frozen=True)
class Estimate:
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


def box_of(problem: Problem, path: str) -> dict[str, list[float]]:
    """{axis: [low, high]}, as the floats nearest the exact ends."""
    spans = zip(problem.domain, unit_box(path, len(problem.domain)), strict=True)
    return {axis.name: [_edge(axis, end) for end in span] for axis, span in spans}


@lru_cache(maxsize=4096)
def _edge(axis: Axis, position: Fraction) -> float:
    return approximate(axis.low * (1 - position) + axis.high * position)
