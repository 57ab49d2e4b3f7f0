"""report.html: gathers what its template shows."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from pathlib import Path

from rigor.checker.recurrence import forever_rows
from rigor.model.document import decode
from rigor.proof.records import Certificate
from rigor.reporting import claim, colours, dispersions, provenance
from rigor.reporting.cells import VERDICTS, CellTable
from rigor.reporting.charts import Level, bound_chart
from rigor.reporting.drawing import Drawing
from rigor.reporting.flights import flights_of
from rigor.reporting.footprints import footprints
from rigor.reporting.histories import histories_of
from rigor.reporting.lookups import table_views
from rigor.reporting.maps import DomainMap
from rigor.reporting.margins import RequirementRow
from rigor.reporting.page import render
from rigor.reporting.recurrence import set_charts
from rigor.reporting.text import labelled, quantity
from rigor.reporting.undecided import LISTED_REASONS, UndecidedGroup
from rigor.reporting.violations import Violations


def report_page(
    certificate: Certificate,
    table: CellTable,
    rows: Sequence[RequirementRow],
    groups: Sequence[UndecidedGroup],
    path: Path,
    *,
    domain_map: DomainMap,
    png: bytes,
    run: Mapping[str, object],
    checked: str | None,
    tube_seconds: float,
    listed_cells: int,
    safe_factor: float,
) -> str:
    """The last two are from summary.json. The rest is as for `write_outputs`."""
    problem, example, odds = table.problem, certificate.counterexample, certificate.probability
    violated = Violations(problem).of_counterexample(certificate)
    flights = flights_of(problem, example, rows)
    return render(
        "report.html",
        problem=problem,
        colours=colours,
        verdict=certificate.verdict,
        headline=claim.headline(certificate, table, rows, checked=bool(checked)),
        checked=checked,
        board=claim.board_rows(problem, rows),
        risk=claim.risk_rows(problem, certificate.verdict),
        probability=odds and claim.probability_rows(odds),
        shares=[(verdict, table.shares[verdict], colours.COLOURS[verdict]) for verdict in VERDICTS],
        safe_factor=safe_factor,
        map=domain_map,
        png=png,
        bound_charts=_bound_charts(table, rows),
        start=example
        and [(n, quantity(x, problem.units.get(n, ""))) for n, x in example.start.items()],
        violated=violated,
        unsafe_cell=example and claim.unsafe_cell_rows(table, rows, example.start),
        share_charts=dispersions.share_charts(table, domain_map.order or range(len(table.edges))),
        dispersions=dispersions.dispersion_table(problem, rows),
        outcomes=dispersions.outcome_rows(rows, flights),
        dispersed_runs=len(flights.dispersed),
        footprints=footprints(problem, rows, flights),
        has_margins=any(row.margin[0] is not None for row in rows),
        is_uniform=1 in table.shares.values(),
        forever=[(row.label, row.text) for row in forever_rows(problem, certificate)],
        set_charts=set_charts(problem, certificate, flights),
        histories=histories_of(certificate, table, rows, flights, violated, tube_seconds),
        undecided=[
            (group, [claim.extent(table, group.cells), claim.extent(table, group.cells[:1])])
            for group in groups[:LISTED_REASONS]
        ],
        unlisted_groups=len(groups[LISTED_REASONS:]),
        tables=table_views(problem, flights),
        statement=claim.statement_rows(problem),
        record=provenance.record_rows(certificate, path, checked, listed_cells),
        cost=provenance.cost_rows(run),
        hashes=provenance.hash_rows(certificate, path),
        check_command=provenance.check_command(path),
        commands=provenance.commands(certificate, path, run),
        problem_text=decode(problem.source.text),
    )


def _bound_charts(table: CellTable, rows: Sequence[RequirementRow]) -> list[Drawing]:
    """A domain with one axis leaves the other free for the bounds themselves."""
    if len(table.edges) != 1:
        return []
    fills = [colours.PARTLY_DECIDED if c.cut else colours.COLOURS[c.verdict] for c in table.cells]
    return [
        bound_chart(
            f"{row.requirement.name}: bounds on the {claim.bounded_value(row.requirement)}",
            (labelled(table.edges[0].name, table.problem.units), row.unit),
            table.edges[0],
            table.bounds[row.requirement.name],
            fills,
            Level(row.limit, "limit"),
        )
        for row in rows
        if row.limit is not None and set(table.bounds[row.requirement.name]) != {(None, None)}
    ]
