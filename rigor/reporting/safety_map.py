"""The map of a certificate. A cell's hue is always its verdict; its shade is its bound."""

from __future__ import annotations

import math
from dataclasses import dataclass
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from rigor.model.problem import Problem, Requirement
from rigor.proof.records import Bound, Certificate
from rigor.reporting.boxes import constant_value
from rigor.reporting.cells import VERDICTS, CellTable
from rigor.reporting.claim import bounded_value
from rigor.reporting.maps import DomainMap, Layer, Marker, Swatch
from rigor.reporting.summary import NO_REASON, counterexample_start
from rigor.reporting.text import bound_text, digits_between, down, printable, share_text, up

# Blue against orange survives every common colour blindness. The three verdicts also lie in
# separate ranges of lightness, so they survive a black-and-white printer.
SAFE_SHADES = ("#6cacdd", "#92c2e7", "#b6d7f0", "#d8eaf8")
UNSAFE_SHADES = ("#dd5f0c", "#c64e08", "#ad3f06", "#943305")
COLOURS = {"safe": SAFE_SHADES[1], "unsafe": UNSAFE_SHADES[0], "undecided": "#25282e"}
_UNSAFE_WITHOUT_BOUND = "#b0705a"
# Digits of a threshold in a legend.
_THRESHOLD_DIGITS = 10


def safety_map(
    problem: Problem, certificate: Certificate, table: CellTable, *, checked: bool
) -> DomainMap:
    verdicts = np.array([cell.verdict for cell in table.cells])
    shaded = [
        _bound_layer(requirement, table, verdicts)
        for requirement in problem.requirements
        if requirement.name in table.bounds
    ]
    # The requirement that fails over most of the domain comes first.
    shaded.sort(key=lambda pair: -pair[1])
    details = {"Verdict": [cell.verdict for cell in table.cells]} | _descriptions(problem, table)
    shares = ", ".join(f"{share_text(table.shares[v])} {v}" for v in VERDICTS)
    start = counterexample_start(certificate)
    return DomainMap(
        title=f"{problem.name}: {certificate.verdict}",
        subtitle=shares if checked else f"Unchecked claim of the certificate: {shares}",
        edges=table.edges,
        layers=[*(layer for layer, _ in shaded), _verdict_layer(verdicts)],
        details=details,
        marker=None if start is None else Marker("counterexample", start),
    )


def _descriptions(problem: Problem, table: CellTable) -> dict[str, list[str]]:
    texts = {}
    for requirement in problem.requirements:
        name = requirement.name
        if name in table.bounds:
            texts[f"{name}, {bounded_value(requirement)}"] = list(
                map(bound_text, table.bounds[name])
            )
        if name in table.event_times:
            texts[f"{name}, event time"] = [
                "" if bound == (None, None) else bound_text(bound)
                for bound in table.event_times[name]
            ]
    texts["Reason"] = [
        printable(cell.reason or NO_REASON) if cell.verdict == "undecided" else ""
        for cell in table.cells
    ]
    return texts


def _verdict_layer(verdicts: NDArray[np.str_]) -> Layer:
    swatches = [Swatch(COLOURS[verdict], verdict) for verdict in ("safe", "undecided", "unsafe")]
    codes = (verdicts == "undecided") + 2 * (verdicts == "unsafe")
    return Layer("Verdict", "over all requirements", swatches, codes)


@dataclass(frozen=True)
class _Oriented:
    """A requirement's bounds, mirrored if need be so that it reads `value <= threshold`."""

    sign: int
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
    requirement: Requirement, table: CellTable, verdicts: NDArray[np.str_]
) -> tuple[Layer, float]:
    """The layer, and the share in which its bound shows a violation."""
    value = _Oriented.of(requirement, table.bounds[requirement.name])
    weights = np.array([0.5 ** len(path) for path in table.paths])
    safe, unsafe = verdicts == "safe", verdicts == "unsafe"
    violated = unsafe & (value.low > _float_below(value.threshold))

    # Each label is true of every cell of its shade; the threshold's is true by the verdict.
    ceilings = [s for s in _steps(value.high[safe], weights[safe]) if s < value.threshold]
    floors = [s for s in _steps(value.low[violated], weights[violated]) if s > value.threshold]
    ceilings, floors = [*ceilings, value.threshold], [value.threshold, *floors]
    swatches = [
        Swatch(colour, f"safe, {value.at_most(limit)}")
        for colour, limit in zip(_spread(SAFE_SHADES, len(ceilings)), ceilings, strict=True)
    ]
    swatches.append(Swatch(COLOURS["undecided"], "undecided"))
    swatches.append(Swatch(_UNSAFE_WITHOUT_BOUND, "unsafe, not by this bound"))
    swatches += [
        Swatch(colour, f"unsafe, {value.above(limit)}")
        for colour, limit in zip(UNSAFE_SHADES, floors, strict=False)
    ]
    codes = np.full(len(verdicts), len(ceilings), dtype=np.intp)
    codes[safe] = np.searchsorted([_float_below(s) for s in ceilings[:-1]], value.high[safe])
    codes[unsafe] += 1
    codes[violated] += np.searchsorted([_float_below(s) for s in floors], value.low[violated])
    layer = Layer(
        f"{requirement.name}: {requirement.condition_text}",
        f"bound on the {bounded_value(requirement)}",
        swatches,
        codes,
    )
    return layer, float(weights[violated].sum())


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


def _spread(shades: tuple[str, ...], count: int) -> list[str]:
    if count == 1:
        return [COLOURS["safe"]]
    return [shades[round(i * (len(shades) - 1) / (count - 1))] for i in range(count)]


def _float_below(limit: Fraction) -> float:
    """The largest float up to `limit`: a float exceeds one exactly when it exceeds the other."""
    largest = math.nextafter(math.inf, 0)
    nearest = float(min(max(limit, Fraction(-largest)), Fraction(largest)))
    return nearest if nearest <= limit else math.nextafter(nearest, -math.inf)
