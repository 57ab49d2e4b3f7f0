"""The files that stand beside a certificate."""

from __future__ import annotations

import gc
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path

from rigor.model.problem import Problem
from rigor.proof.records import Certificate
from rigor.reporting.cells import tabulate
from rigor.reporting.dispersions import axes_that_matter
from rigor.reporting.listing import fitted
from rigor.reporting.margins import requirement_rows
from rigor.reporting.report import report_page
from rigor.reporting.safety_map import safety_map
from rigor.reporting.spreadsheet import cells_csv
from rigor.reporting.summary import json_text, summary_of
from rigor.reporting.undecided import undecided_groups
from rigor.reporting.unfolding import unfolded
from rigor.runtime.files import write_atomically

__all__ = ["write_outputs"]

# For the whole folder. cells.csv takes the room that the other files leave, and at least a little.
FOLDER_BYTES, _LEAST_CSV_BYTES = 48_000_000, 1_000_000


def write_outputs(
    problem: Problem,
    certificate: Certificate,
    certificate_path: str | os.PathLike[str],
    out_dir: str | os.PathLike[str],
    *,
    run: Mapping[str, object] | None = None,
    checked: str | None = None,
    tube_seconds: float = 2.0,
) -> None:
    """Write summary.json, report.html, map.svg, map.png and cells.csv, each replaced atomically.

    `certificate_path` is the file that holds `certificate`; it is read for its hash. `run` has the
    costs of the run that made it, and may have its "command". `checked` is a sentence on how its
    claims were proved; without one, the report and the maps say that they were not checked.
    The tube of the whole domain is drawn if it takes at most `tube_seconds` of processor time.
    Raises InputError, and writes nothing, if the certificate contradicts itself.
    """
    with _uncollected():
        table, path = tabulate(problem, certificate), Path(certificate_path)
        rows = requirement_rows(certificate, table, run)
        listed = unfolded(table)
        groups = undecided_groups(table, certificate.stop, run or {})
        summary = summary_of(certificate, table, rows, groups, listed)
        cells = summary.pop("cells")
        # The long list goes last, so that the top of the file has everything else.
        summary |= ({} if run is None else {"run": dict(run)}) | {"cells": cells}
        order = axes_that_matter(problem, rows)
        domain_map = safety_map(problem, certificate, table, checked=bool(checked), order=order)
        picture = domain_map.picture()
        # All are made before any is written, so a failure leaves no mixture of two runs.
        contents = {
            "summary.json": json_text(summary).encode(),
            "map.svg": picture.svg().encode(),
            "map.png": picture.png(),
        }
    contents["report.html"] = report_page(
        certificate,
        table,
        rows,
        groups,
        path,
        domain_map=domain_map,
        png=contents["map.png"],
        run=run or {},
        checked=checked,
        tube_seconds=tube_seconds,
        listed_cells=len(cells),
        safe_factor=summary["safe_factor"],
    ).encode()
    room = FOLDER_BYTES - path.stat().st_size - sum(map(len, contents.values()))
    with _uncollected():
        listed = fitted(listed, max(room, _LEAST_CSV_BYTES), lambda part: len(cells_csv(part)))
        contents["cells.csv"] = cells_csv(listed).encode()
    folder = Path(out_dir)
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in contents.items():
        write_atomically(folder / name, content)


@contextmanager
def _uncollected() -> Iterator[None]:
    """Cells form no cycles, and scanning a long list of them again and again is slow."""
    collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if collecting:
            gc.enable()
