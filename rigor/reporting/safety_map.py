"""The map of a certificate. It opens on the verdicts alone, and can shade them by a bound.

A bound is looser in a larger cell, so its shades must not be taken for the system's own margin.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from rigor.checker.odds import risk_of, with_risk
from rigor.model.problem import TIME, Problem, Requirement
from rigor.proof.records import Bound, Certificate
from rigor.reporting.boxes import constant_value
from rigor.reporting.cells import VERDICTS, CellTable
from rigor.reporting.claim import bounded_value
from rigor.reporting.colours import COLOURS, SAFE_SHADES, UNSAFE_SHADES, UNSAFE_WITHOUT_BOUND
from rigor.reporting.limits import limits_of, unit_of
from rigor.reporting.maps import MOST_INTERACTIVE, Colouring, DomainMap, Marker, Swatch
from rigor.reporting.planes import Planes
from rigor.reporting.summary import counterexample_start
from rigor.reporting.text import digits_between, down, labelled, printable, share_text, up
from rigor.reporting.undecided import NO_REASON
from rigor.reporting.violations import Violations

# Digits of a threshold in a legend.
_THRESHOLD_DIGITS = 10


def safety_map(
    problem: Problem,
    certificate: Certificate,
    table: CellTable,
    *,
    checked: bool,
    order: Sequence[int] = (),
) -> DomainMap:
    """`order` has the axes, those that matter most first."""
    verdicts = np.array([cell.verdict for cell in table.cells], dtype="U9")
    # A cut's other parts are drawn over its safe side.
    verdicts[table.planes.cells[np.isfinite(table.planes.safe_below)]] = "safe"
    violated = list(map(Violations(problem).of_cell, table.cells))
    shaded = [
        _bound_layer(requirement, table, verdicts, violated)
        for requirement in problem.requirements
        if requirement.name in table.bounds
    ]
    # The requirement that fails over most of the domain comes first.
    shaded.sort(key=lambda pair: -pair[1])
    layers = [_verdict_layer(verdicts, table.planes), *(layer for layer, _ in shaded)]
    shares = ", ".join(f"{share_text(table.shares[v])} {v}" for v in VERDICTS)
    start = counterexample_start(certificate)
    return DomainMap(
        title=f"{problem.name}: {with_risk(certificate.verdict, risk_of(problem))}",
        subtitle=shares if checked else f"Not checked. The certificate says: {shares}",
        edges=table.edges,
        layers=layers,
        details=_details(table, violated) if len(verdicts) <= MOST_INTERACTIVE else {},
        marker=None if start is None else Marker("counterexample", start),
        planes=table.planes if len(table.planes.cells) else None,
        units=problem.units,
        order=order,
    )


def _details(table: CellTable, violated: list[list[str]]) -> dict[str, Sequence[str | Bound]]:
    problem = table.problem
    details: dict[str, Sequence[str | Bound]] = {
        "Verdict": [cell.verdict for cell in table.cells],
        "Violated": [printable(", ".join(names)) if names else "" for names in violated],
    }
    time_unit = problem.units.get(TIME, "")
    for requirement in problem.requirements:
        name = requirement.name
        if name in table.bounds:
            details[f"{name}, {_value_label(problem, requirement)}"] = table.bounds[name]
        if name in table.event_times:
            details[f"{name}, event time" + f" ({time_unit})" * bool(time_unit)] = [
                "" if bound == (None, None) else bound for bound in table.event_times[name]
            ]
    reasons = {x: printable(str(x or NO_REASON)) for x in {c.reason for c in table.cells}}
    details["Reason"] = [reasons[c.reason] if c.verdict == "undecided" else "" for c in table.cells]
    return details


def _value_label(problem: Problem, requirement: Requirement) -> str:
    value = bounded_value(requirement)
    return labelled(value, {value: unit_of(problem, requirement, limits_of(problem, requirement))})


def _verdict_layer(verdicts: NDArray[np.str_], planes: Planes) -> Colouring:
    swatches = [Swatch(COLOURS[verdict], verdict) for verdict in ("safe", "undecided", "unsafe")]
    codes = (verdicts == "undecided") + 2 * (verdicts == "unsafe")
    return Colouring("Verdict", "over all requirements", swatches, codes, _cut_codes(planes, 1, 2))


def _cut_codes(planes: Planes, middle: int, unsafe: int | NDArray[np.intp]) -> NDArray[np.intp]:
    unsafe = np.where(np.isfinite(planes.unsafe_above), unsafe, -1)
    return np.column_stack([np.full(len(unsafe), middle), unsafe])


@dataclass(frozen=True)
class _Oriented:
    """A requirement's bounds, mirrored if need be so that it reads `value <= threshold`."""

    sign: int
    strict: bool
    threshold: Fraction
    low: NDArray[np.float64]
    high: NDArray[np.float64]

    @classmethod
    def of(cls, requirement: Requirement, bounds: list[Bound]) -> _Oriented:
        assert requirement.comparison is not None
        sign = requirement.comparison.sign
        low, high = (sign * np.array(bounds, dtype=float)).T[::sign]
        return cls(
            sign,
            requirement.comparison.strict,
            sign * constant_value(requirement.comparison.threshold),
            np.where(np.isnan(low), -math.inf, low),
            np.where(np.isnan(high), math.inf, high),
        )

    def at_most(self, limit: Fraction) -> str:
        digits = _THRESHOLD_DIGITS
        return f"≤ {up(limit, digits)}" if self.sign > 0 else f"≥ {down(-limit, digits)}"

    def above(self, limit: Fraction) -> str:
        digits = _THRESHOLD_DIGITS
        return f"> {down(limit, digits)}" if self.sign > 0 else f"< {up(-limit, digits)}"


def _bound_layer(
    requirement: Requirement, table: CellTable, verdicts: NDArray[np.str_], names: list[list[str]]
) -> tuple[Colouring, float]:
    """The layer, and the share of the cells in which the requirement is violated."""
    value = _Oriented.of(requirement, table.bounds[requirement.name])
    weights = np.array([0.5 ** len(path) for path in table.paths])
    safe, unsafe = verdicts == "safe", verdicts == "unsafe"
    violated = unsafe & (value.low > _float_below(value.threshold))
    # Without such a bound, a crossing may be missed, and a strict comparison may tie.
    named = np.array([requirement.name in each for each in names])
    past = named & (requirement.when != "crossing" and not value.strict)

    # Each label is true of every cell of its shade; the threshold's is true by the verdict.
    whole = safe & (value.high <= _float_below(value.threshold))
    below, above = (
        _steps(v[kept], weights[kept]) for v, kept in ((value.high, whole), (value.low, violated))
    )
    ceilings = _apart([s for s in reversed(below) if s < value.threshold], value.threshold)[::-1]
    floors = _apart([s for s in above if s > value.threshold], value.threshold)
    ceilings, floors = [*ceilings, value.threshold], [value.threshold, *floors]
    swatches = [
        Swatch(colour, f"safe, {value.at_most(limit)}")
        for colour, limit in zip(_spread(SAFE_SHADES, len(ceilings)), ceilings, strict=True)
    ]
    swatches.append(Swatch(COLOURS["undecided"], "undecided"))
    swatches.append(Swatch(UNSAFE_WITHOUT_BOUND, "unsafe, not by this bound"))
    swatches.append(Swatch(COLOURS["unsafe"], "unsafe, fails this requirement"))
    swatches += [
        Swatch(colour, f"unsafe, {value.above(limit)}")
        for colour, limit in zip(UNSAFE_SHADES, floors, strict=False)
    ]
    middle = len(ceilings)
    codes = np.full(len(verdicts), middle, dtype=np.intp)
    codes[safe] = np.searchsorted([_float_below(s) for s in ceilings[:-1]], value.high[safe])
    unsafe_codes = middle + 1 + named + past
    codes[unsafe] = unsafe_codes[unsafe]
    steps = np.searchsorted([_float_below(s) for s in floors], value.low[violated])
    codes[violated] = middle + 2 + steps
    layer = Colouring(
        f"{requirement.name}: {requirement.condition_text}",
        f"bound on the {_value_label(table.problem, requirement)}; looser in larger cells",
        swatches,
        codes,
        _cut_codes(table.planes, middle, unsafe_codes[table.planes.cells]),
    )
    return layer, float(weights[violated | named].sum())


def _steps(values: NDArray[np.float64], weights: NDArray[np.float64]) -> list[Fraction]:
    """Up to three round numbers that part the values into about equal volumes."""
    known = np.isfinite(values) & (weights > 0)
    if not known.any():
        return []
    values, weights = values[known], weights[known]
    quartiles = np.quantile(values, [0.25, 0.5, 0.75], weights=weights, method="inverted_cdf")
    first, _, last = quartiles.tolist()
    digits = min(_THRESHOLD_DIGITS, digits_between(first, last, 1) + 1) if first < last else 3
    return sorted({Fraction(up(quartile, max(2, digits))) for quartile in quartiles.tolist()})


def _apart(steps: list[Fraction], threshold: Fraction) -> list[Fraction]:
    """From the threshold outward, without those too near the last for a new shade to mean much."""
    kept: list[Fraction] = []
    for step in steps:
        if not kept or abs(step - kept[-1]) > abs(step - threshold) / 20:
            kept.append(step)
    return kept


def _spread(shades: tuple[str, ...], count: int) -> list[str]:
    if count == 1:
        return [COLOURS["safe"]]
    return [shades[round(i * (len(shades) - 1) / (count - 1))] for i in range(count)]


def _float_below(limit: Fraction) -> float:
    """The largest float up to `limit`: a float exceeds one exactly when it exceeds the other."""
    largest = math.nextafter(math.inf, 0)
    nearest = float(min(max(limit, Fraction(-largest)), Fraction(largest)))
    return nearest if nearest <= limit else math.nextafter(nearest, -math.inf)
