"""The report.html of a comparison."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rigor.comparison.result import NOT_CHECKED, Comparison
from rigor.comparison.subdomains import UNKNOWN, ComparedBox, Contradiction, width
from rigor.reporting.boxes import edges_of
from rigor.reporting.cells import VERDICTS
from rigor.reporting.maps import Colouring, DomainMap, Marker, Swatch
from rigor.reporting.page import render
from rigor.reporting.provenance import cost_rows
from rigor.reporting.text import bound_text, box_text, down, near, share_text

_LISTED = 20
_STATUS = {
    "confirmed": Swatch("#3c87c4", "confirmed"),
    "one side": Swatch("#b6d7f0", "open; deciding side confirmed"),
    "open": Swatch("#a9adb3", "open"),
    "contradicted": Swatch("#c64e08", "contradicted"),
}
_AGREEMENT = {
    ("safe", "safe"): Swatch("#cfe4f5", "safe in both"),
    ("unsafe", "unsafe"): Swatch("#f6cfa3", "unsafe in both"),
    ("unsafe", "safe"): Swatch("#1f66a8", "estimated unsafe, proved safe"),
    ("unsafe", "partly safe"): Swatch("#7fb0dc", "estimated unsafe, part proved safe"),
    ("", ""): Swatch("#6e747c", "undecided in one or both"),
    ("safe", "partly unsafe"): Swatch("#c64e08", "estimated safe, part proved unsafe"),
    ("safe", "unsafe"): Swatch("#7d2a04", "estimated safe, proved unsafe"),
}
_METHODS = {
    "certify": "Certificate",
    "estimate": "Heuristic",
    "refinement": "Bounds on each subdomain",
    "monte_carlo": "Monte Carlo",
    "contradictions": "Search for contradictions",
}


def page_of(comparison: Comparison) -> str:
    c, domain_map = comparison, _map(comparison)
    contradicted = [
        (box, region, region.contradiction)
        for box, region in zip(c.boxes(), c.regions, strict=True)
        if region.contradiction
    ]
    contradicted.sort(key=lambda row: _gravity(*row[1:]), reverse=True)
    return render(
        "comparison/compare.html",
        comparison=c,
        name=c.heuristic.problem.name,
        note=NOT_CHECKED,
        map=domain_map,
        png=domain_map.picture().png(),
        shares=[
            (f"{status} ({c.statuses.count(status):,})", c.shares[status], _STATUS[status].colour)
            for status in ("confirmed", "open", "contradicted")
        ],
        agreement=[
            (f"Estimated {a}", *(share_text(c.agreement[a, b]) for b in VERDICTS)) for a in VERDICTS
        ],
        contradictions=[
            (box_text(box), *_evidence(region, found))
            for box, region, found in contradicted[:_LISTED]
        ],
        suspected=sum(r.suspected and not r.contradiction for r in c.regions),
        widths=[
            (
                name,
                f"{figures['subdomains']:,}",
                *(_ratio(figures[f"{key}_ratio"]) for key in ("least", "median", "greatest")),
            )
            for name, figures in c.widths().items()
        ],
        costs=[(_METHODS[name], cost and cost_rows(cost)) for name, cost in c.costs.items()],
    )


def _ratio(value: float | None) -> str:
    return "unknown" if value is None else near(value, 3)


def _gravity(region: ComparedBox, found: Contradiction) -> tuple[bool, float]:
    """Whether the start is wrongly called safe, and its miss in parts of the estimate's width."""
    span = width(region.subdomain.bounds.get(found.requirement or "", UNKNOWN))
    wrong = region.subdomain.verdict == "safe" and found.proof.verdict == "unsafe"
    return wrong, found.miss / span if found.miss and span else 0


def _start_text(found: Contradiction) -> str:
    return ", ".join(f"{axis} = {value}" for axis, value in found.start.items()) or "the one start"


def _evidence(region: ComparedBox, found: Contradiction) -> tuple[str, ...]:
    estimated, proved, name = region.subdomain.verdict, found.proof.verdict, found.requirement
    if name is None or found.miss is None:
        return _start_text(found), estimated, proved, ""
    part = _gravity(region, found)[1]
    return (
        _start_text(found),
        f"{estimated}; {name} in {bound_text(region.subdomain.bounds[name])}",
        f"{proved}; {name}: {bound_text(found.proof.bounds[name])}",
        down(found.miss, 3) + (f" ({down(100 * part, 2)}% of the width)" if part else ""),
    )


def _agreement(estimated: str, label: str) -> tuple[str, str]:
    pairs = ((estimated, part) for part in label.split(", "))
    return next((pair for pair in pairs if pair in _AGREEMENT), ("", ""))


def _map(c: Comparison) -> DomainMap:
    """Its boxes are the subdomains, cut wherever the certificate's verdict changes."""
    boxes = [
        (index, path, verdict)
        for index, region in enumerate(c.regions)
        for path, verdict in region.verdict_boxes()
    ]

    def spread(values: Sequence[str]) -> list[str]:
        return [values[index] for index, _, _ in boxes]

    kinds = spread(
        [
            "one side" if status == "open" and c.deciding_side_confirmed(region) else status
            for region, status in zip(c.regions, c.statuses, strict=True)
        ]
    )
    estimated = spread([region.subdomain.verdict for region in c.regions])
    certified = [verdict for _, _, verdict in boxes]
    pairs = list(map(_agreement, estimated, certified))
    details = {
        "Subdomain": spread([box_text(box) for box in c.boxes()]),
        "Status": [_STATUS[kind].label for kind in kinds],
        "Estimated verdict": estimated,
        "Certified verdict here": certified,
    }
    for name in c.widths():
        ranges = {
            "estimated": [region.subdomain.bounds[name] for region in c.regions],
            "certified": [region.certified(name) for region in c.regions],
            "sampled": [region.sampled.get(name, UNKNOWN) for region in c.regions],
        }
        for source, bounds in ranges.items():
            details[f"{name}, {source}"] = spread(list(map(bound_text, bounds)))
    found = [region.contradiction for region in c.regions]
    details["Contradicted at"] = spread([_start_text(f) if f else "" for f in found])
    layers = [
        Colouring(
            "Estimated bounds",
            "against the certificate",
            list(_STATUS.values()),
            np.array([list(_STATUS).index(kind) for kind in kinds]),
        ),
        Colouring(
            "Verdicts",
            "estimated and certified",
            list(_AGREEMENT.values()),
            np.array([list(_AGREEMENT).index(pair) for pair in pairs]),
        ),
    ]
    worst = max(
        ((r, r.contradiction) for r in c.regions if r.contradiction),
        key=lambda pair: _gravity(*pair),
        default=None,
    )
    return DomainMap(
        title=f"{c.heuristic.problem.name}: the heuristic against the certificate",
        subtitle=c.headline,
        edges=edges_of(c.heuristic.problem.domain, [path for _, path, _ in boxes]),
        # The map opens on what the headline is about.
        layers=layers[::-1] if c.shares["estimated_safe_proved_unsafe"] else layers,
        details=details,
        marker=worst
        and Marker("worst contradiction", {axis: float(x) for axis, x in worst[1].start.items()}),
    )
