"""A finished comparison, and its comparison.json."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from fractions import Fraction
from functools import cached_property
from statistics import median
from typing import Any, get_args

from rigor.comparison.baseline import FORMAT, domain_of
from rigor.comparison.claims import rounded_down
from rigor.comparison.evidence import Tally
from rigor.comparison.subdomains import UNKNOWN, ComparedBox, Status, width
from rigor.heuristic.result import Estimate
from rigor.proof.cover import share
from rigor.proof.records import CellVerdict, Verdict
from rigor.reporting.boxes import edges_of, ranges_of, total_share
from rigor.reporting.cells import VERDICTS
from rigor.reporting.summary import json_text
from rigor.reporting.text import counted, share_number, share_text
from rigor.simulation.tables import html_table

STATUSES: tuple[Status, ...] = get_args(Status)
NOT_CHECKED = (
    "The certificate's claims are taken as they stand and are not re-proved here; "
    "rigor check does that. Closer bounds, and each contradicting start, are proved afresh."
)


@dataclass(frozen=True, repr=False)
class Comparison:
    """The heuristic's estimate, held against a certificate and against simulation."""

    heuristic: Estimate
    verdict: Verdict
    certificate_sha256: str
    regions: tuple[ComparedBox, ...]
    seed: int
    tally: Tally
    # By method. The certificate's are None if they were not found.
    costs: Mapping[str, Mapping[str, object] | None]
    # None if there was no baseline.
    tolerance: float | None = None
    # A sentence for each thing that is worse than in the baseline.
    regressions: tuple[str, ...] = ()

    @cached_property
    def statuses(self) -> list[Status]:
        return [region.status(self.heuristic.problem) for region in self.regions]

    @cached_property
    def agreement(self) -> dict[tuple[CellVerdict, CellVerdict], Fraction]:
        """The share of the domain for each (estimated verdict, certified verdict)."""
        paths, parts = defaultdict(list), defaultdict[tuple[str, str], Fraction](Fraction)
        for region in self.regions:
            estimated = region.subdomain.verdict
            for path, _, claim in region.pieces:
                paths[estimated, claim.verdict].append(path)
                for verdict in ("safe", "unsafe") if claim.is_crossed else ():
                    part = share(path) * rounded_down(claim.share(verdict))
                    parts[estimated, verdict] += part
                    parts[estimated, "undecided"] -= part
        return {(a, b): total_share(paths[a, b]) + parts[a, b] for a in VERDICTS for b in VERDICTS}

    @cached_property
    def shares(self) -> dict[str, Fraction]:
        """Shares of the domain, under their names in comparison.json."""
        shares: dict[str, Fraction] = dict.fromkeys(STATUSES, Fraction(0))
        for region, status in zip(self.regions, self.statuses, strict=True):
            shares[status] += share(region.subdomain.path)
        shares["deciding_side_confirmed"] = total_share(
            region.subdomain.path for region in self.regions if self.deciding_side_confirmed(region)
        )
        shares["estimated_safe_proved_unsafe"] = self.agreement["safe", "unsafe"]
        shares["estimated_unsafe_proved_safe"] = self.agreement["unsafe", "safe"]
        for verdict, part in self.heuristic.shares.items():
            shares[f"estimated_{verdict}"] = part
        for verdict in VERDICTS:
            parts = (self.agreement[estimated, verdict] for estimated in VERDICTS)
            shares[f"certified_{verdict}"] = sum(parts, Fraction(0))
        return shares

    @property
    def headline(self) -> str:
        total = counted(len(self.regions), "subdomain")
        if wrong := self.shares["estimated_safe_proved_unsafe"]:
            return (
                f"The heuristic calls {share_text(wrong)} of the domain safe that is proved unsafe."
            )
        if count := self.statuses.count("contradicted"):
            return f"The heuristic is contradicted in {count:,} of {total}."
        count = self.statuses.count("confirmed")
        return f"The heuristic is confirmed in {count:,} of {total}, and contradicted in none."

    def deciding_side_confirmed(self, region: ComparedBox) -> bool:
        return region.confirms(self.heuristic.problem, deciding_side=True)

    def boxes(self) -> list[dict[str, list[float]]]:
        paths = [region.subdomain.path for region in self.regions]
        return ranges_of(edges_of(self.heuristic.problem.domain, paths), len(paths))

    def widths(self) -> dict[str, dict[str, Any]]:
        """By requirement, over the subdomains that have both sides of both ranges."""
        figures = {}
        for name in (r.name for r in self.heuristic.problem.requirements if r.comparison):
            ratios = _known(region.width_ratio(name) for region in self.regions)
            widths = _known(width(region.certified(name)) for region in self.regions)
            figures[name] = {
                "subdomains": len(ratios),
                "least_ratio": min(ratios, default=None),
                "median_ratio": median(ratios) if ratios else None,
                "greatest_ratio": max(ratios, default=None),
                "median_certified_width": median(widths) if widths else None,
            }
        return figures

    def summary(self) -> dict[str, Any]:
        """The contents of comparison.json, as plain data."""
        problem = self.heuristic.problem
        baseline = {"tolerance": self.tolerance, "regressions": list(self.regressions)}
        return {
            "format": FORMAT,
            "name": problem.name,
            "domain": domain_of(problem),
            "certificate": {"sha256": self.certificate_sha256, "checked": False},
            "note": NOT_CHECKED,
            "verdicts": {"certified": self.verdict, "estimated": self.heuristic.verdict},
            "counts": {status: self.statuses.count(status) for status in STATUSES}
            | {
                "deciding_side_confirmed": sum(map(self.deciding_side_confirmed, self.regions)),
                "suspected": sum(r.suspected and not r.contradiction for r in self.regions),
            },
            "shares": {key: share_number(part) for key, part in self.shares.items()},
            "widths": self.widths(),
            "monte_carlo": {"seed": self.seed, **self.tally._asdict()},
            "costs": {name: cost and dict(cost) for name, cost in self.costs.items()},
            "baseline": None if self.tolerance is None else baseline,
            "subdomains": list(map(self._entry, self.regions, self.statuses, self.boxes())),
        }

    def to_json(self) -> str:
        return json_text(self.summary())

    def table(self) -> dict[str, list[Any]]:
        """Columns with one row for each subdomain, as `pandas.DataFrame` takes them."""
        regions, boxes = self.regions, self.boxes()
        columns: dict[str, list[Any]] = {
            "status": list(self.statuses),
            "estimated_verdict": [region.subdomain.verdict for region in regions],
            "share": [float(share(region.subdomain.path)) for region in regions],
            "samples": [region.samples for region in regions],
            "violating_samples": [region.violations for region in regions],
        }
        ranges: dict[str, Sequence[Sequence[float | None]]] = {
            f"box.{axis.name}": [box[axis.name] for box in boxes]
            for axis in self.heuristic.problem.domain
        }
        for name in (r.name for r in self.heuristic.problem.requirements if r.comparison):
            ranges[f"estimated.{name}"] = [region.subdomain.bounds[name] for region in regions]
            ranges[f"certified.{name}"] = [region.certified(name) for region in regions]
            ranges[f"sampled.{name}"] = [region.sampled.get(name, UNKNOWN) for region in regions]
        for key, pairs in ranges.items():
            for end, values in zip(("low", "high"), zip(*pairs, strict=True), strict=True):
                columns[f"{key}.{end}"] = [math.nan if x is None else x for x in values]
        return columns

    def __repr__(self) -> str:
        return f"<Comparison: {self.headline}>"

    def _repr_html_(self) -> str:
        rows = [(s, self.statuses.count(s), share_text(self.shares[s])) for s in STATUSES]
        return html_table(f"{self.headline} {NOT_CHECKED}", ("status", "subdomains", "share"), rows)

    def _entry(self, region: ComparedBox, status: Status, box: object) -> dict[str, Any]:
        found = region.contradiction
        return {
            "box": box,
            "status": status,
            "deciding_side_confirmed": self.deciding_side_confirmed(region),
            "suspected": region.suspected and not found,
            "estimated_verdict": region.subdomain.verdict,
            "samples": region.samples,
            "violating_samples": region.violations,
            "bounds": {
                name: {
                    "estimated": list(bound),
                    "certified": list(region.certified(name)),
                    "sampled": list(region.sampled.get(name, UNKNOWN)),
                    "sides_confirmed": list(region.sides_confirmed(name)),
                    "width_ratio": next(iter(_known([region.width_ratio(name)])), None),
                }
                for name, bound in region.subdomain.bounds.items()
            },
            "contradiction": found
            and {
                "start": found.start,
                "verdict": found.proof.verdict,
                "bounds": {name: list(bound) for name, bound in found.proof.bounds.items()},
                "requirement": found.requirement,
                "miss": found.miss,
            },
        }


def _known(values: Iterable[float | None]) -> list[float]:
    return [value for value in values if value is not None and math.isfinite(value)]
