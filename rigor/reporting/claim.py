"""What a certificate claims, in words."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import groupby
from math import inf, nextafter
from typing import NamedTuple

from rigor.checker.odds import interval_text, monte_carlo_runs, risk_of, runs_for_risk, with_risk
from rigor.checker.statement import problem_rows
from rigor.model.constants import approximate
from rigor.model.problem import TIME, Problem, Requirement, until_clause
from rigor.proof.probability import two_sided
from rigor.proof.records import Bound, Certificate, Probability
from rigor.reporting.boxes import constant_value
from rigor.reporting.cells import CellTable, cell_at
from rigor.reporting.limits import limits_of
from rigor.reporting.margins import RequirementRow
from rigor.reporting.text import (
    bound_text,
    box_text,
    constant_text,
    down,
    near,
    quantity,
    range_text,
    share_text,
    up,
)

_MARGIN_DIGITS = 4
# A headline names at most this many requirements, and a box names all of so many axes.
_NAMED = 3
# The report has these elsewhere.
_NOT_ECHOED = (
    "problem",
    "description",
    "problem file",
    "network",
    "weights",
    "table file",
    "assumption",
)


class BoardRow(NamedTuple):
    """A requirement on the first screen. The last two are a figure and a remark under it."""

    name: str
    condition: str
    when: str
    status: str
    limit: str
    worst: tuple[str, str]
    margin: tuple[str, str]


def headline(
    certificate: Certificate, table: CellTable, rows: Sequence[RequirementRow], *, checked: bool
) -> str:
    """The verdict in one plain sentence."""
    shares, verdict = table.shares, certificate.verdict
    names = [f"“{row.requirement.name}”" for row in rows if row.status == "violated"]
    what = " or ".join(names) if 0 < len(names) <= _NAMED else "a requirement"
    if verdict == "proved":
        finding = "every start in the domain meets every requirement"
    elif verdict == "undecided":
        finding = f"{share_text(shares['undecided'])} of the domain is neither proved nor refuted"
    elif shares["unsafe"] == 1:
        finding = f"every start in the domain violates {what}"
    elif shares["unsafe"]:
        by_volume = ", by volume," * (table.problem.distribution is not None)
        part = f"{share_text(shares['unsafe'])} of the domain{by_volume}"
        finding = f"every start in {part} violates {what}"
    else:
        finding = f"at least one start in the domain violates {what}"
    if verdict != "undecided" and table.problem.disturbances:
        finding += f", under {'every' if verdict == 'proved' else 'some'} disturbance"
    risk = risk_of(table.problem)
    if risk and verdict != "undecided":
        finding += ", but for noise that is no more likely than that"
    if verdict == "refuted" and shares["undecided"] > shares["unsafe"] > 0:
        finding += f"; {share_text(shares['undecided'])} more is undecided"
    shown = with_risk(verdict, risk)
    if checked:
        return f"{shown.capitalize()}: {finding}."
    return f"Not checked. The certificate gives the verdict “{shown}”: {finding}."


def board_rows(problem: Problem, rows: Sequence[RequirementRow]) -> list[BoardRow]:
    return [
        BoardRow(
            row.requirement.name,
            row.requirement.condition_text,
            when_text(problem, row.requirement),
            row.status,
            _limit(problem, row),
            _worst(row),
            _margin(row),
        )
        for row in rows
    ]


def bounded_value(requirement: Requirement) -> str:
    """What a requirement's bounds enclose."""
    if requirement.when in ("end", "crossing"):
        return "final value" if requirement.when == "end" else "value at the crossing"
    at_most = requirement.comparison is None or requirement.comparison.sign > 0
    lowest = at_most == (requirement.when == "sometime")
    return "minimum over time" if lowest else "maximum over time"


def when_text(problem: Problem, requirement: Requirement) -> str:
    unit = problem.units.get(TIME, "")
    if requirement.when == "end":
        return f"at the end, t = {quantity(constant_text(constant_value(problem.horizon)), unit)}"
    if requirement.when == "crossing":
        by = "at some time" if requirement.endless else "by the horizon"
        return f"when {requirement.surface_text} first falls to 0, as it must {by}"
    if requirement.endless:
        first = quantity(constant_text(constant_value(requirement.during[0])), unit)
        return f"at {'some' if requirement.when == 'sometime' else 'every'} time from {first} on"
    window = quantity(range_text(*map(constant_value, requirement.during)), unit)
    window += until_clause(requirement)
    return f"at {'some' if requirement.when == 'sometime' else 'every'} time in {window}"


def probability_rows(probability: Probability) -> list[tuple[str, str]]:
    bounds, count = two_sided(probability), _about(monte_carlo_runs(probability))
    return [
        ("Probability of a safe start", interval_text(*bounds["safe"])),
        ("Probability of an unsafe start", interval_text(*bounds["unsafe"])),
        ("Monte Carlo runs for this width, at 95% confidence", count),
    ]


def risk_rows(problem: Problem, verdict: str) -> list[tuple[str, str]]:
    if not (risk := risk_of(problem)):
        return []
    runs = "Monte Carlo runs from each start for this risk, at 95% confidence"
    rows = [("Risk, for each start", f"{risk:.10g}"), (runs, _about(runs_for_risk(risk)))]
    return rows[: 1 + (verdict == "proved")]


def _about(count: int) -> str:
    runs = float(near(float(count), 2))
    return f"about {runs:,.0f}" if runs < 1e12 else f"about {runs:.1e}"


def statement_rows(problem: Problem) -> list[tuple[str, list[str]]]:
    """The whole problem as it was understood, as `rigor check` prints it."""
    rows = (row for row in problem_rows(problem) if row.label not in _NOT_ECHOED)
    return [
        (label.capitalize(), [row.text for row in group])
        for label, group in groupby(rows, key=lambda row: row.label)
    ]


def unsafe_cell_rows(
    table: CellTable, rows: Sequence[RequirementRow], start: Mapping[str, str]
) -> list[tuple[str, str]]:
    """The box and the bounds of an unsafe cell that holds a start; nothing if there is none."""
    index = cell_at(table, start)
    if index is None or table.cells[index].verdict != "unsafe":
        return []
    return [("Box", extent(table, [index]))] + [
        (f"{name}, {bounded_value(row.requirement)}", _bound(table.bounds[name][index], row.unit))
        for row in rows
        if (name := row.requirement.name) in table.bounds
    ]


def extent(table: CellTable, cells: list[int]) -> str:
    """The smallest box around some cells. Of many axes, it names only those that are narrowed."""
    ends = {axis.name: [axis.low[cells].min(), axis.high[cells].max()] for axis in table.edges}
    box = {
        axis.name: axis.values[ends[axis.name]].tolist()
        for axis in table.edges
        if len(ends) <= _NAMED or ends[axis.name] != [0, len(axis.values) - 1]
    }
    if ends and not box:
        return "the whole domain"
    return box_text(box, table.problem.units) + ", and any other values" * (len(box) < len(ends))


def _bound(bound: Bound, unit: str) -> str:
    return quantity(bound_text(bound), unit if bound != (None, None) else "")


def _limit(problem: Problem, row: RequirementRow) -> str:
    limits = limits_of(problem, row.requirement)
    if len({limit.expression for limit in limits}) != 1:
        return "several"
    if comparison := row.requirement.comparison:
        value = constant_text(constant_value(comparison.threshold))
        return quantity(f"{limits[0].relation} {value}", row.unit)
    return ", ".join(quantity(f"{x.relation} {near(x.value, 10)}", row.unit) for x in limits)


def _worst(row: RequirementRow) -> tuple[str, str]:
    comparison = row.requirement.comparison
    if comparison is None:
        return "—", "the condition has several limits" * _is_compound(row.requirement)
    (low, high), remark = row.worst, bounded_value(row.requirement)
    if row.status == "proved":
        # Only the side towards the limit matters, and the other is often loose.
        low, high = (None, high) if comparison.sign > 0 else (low, None)
        if not row.margin[0]:
            return "within the limit", remark
    if (low, high) == (None, None):
        return "none certified", ""
    limit, (mild, severe) = approximate(comparison.threshold), (low, high)[:: comparison.sign]
    if row.status == "violated" and mild == nextafter(limit, -comparison.sign * inf):
        # All that is known on the mild side is the limit itself.
        if severe is None:
            return "past the limit", remark
        low, high = (None, severe)[:: comparison.sign]
        remark += "; past the limit"
    elif severe is None and mild is not None and comparison.sign * (mild - limit) < 0:
        # That some start comes this near says nothing, and would look like a bound that holds.
        return "none certified", ""
    return quantity(bound_text((low, high), near_to=limit), row.unit), remark


def _is_compound(requirement: Requirement) -> bool:
    return requirement.condition.op in ("and", "or")


def _margin(row: RequirementRow) -> tuple[str, str]:
    low, high = row.margin
    if low is not None and (low or row.status == "proved"):
        figure = f"≥ {down(low, _MARGIN_DIGITS)}"
        if row.status != "proved" and high is not None:
            figure = f"[{down(low, _MARGIN_DIGITS)}, {up(high, _MARGIN_DIGITS)}]"
    elif high is not None and row.status == "violated":
        figure = f"≤ {up(high, _MARGIN_DIGITS)}"
    else:
        figure = ""
    remark = ""
    if row.simulated_margin is not None:
        remark = f"simulated, not proved: {quantity(near(row.simulated_margin, 3), row.unit)}"
    return quantity(figure, row.unit) if figure else "none certified", remark
