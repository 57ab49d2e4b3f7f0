"""`rigor.envelope`: how much dispersion is proved, and how much is known to fail."""

from __future__ import annotations

import json
import os
import tempfile
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from math import inf
from pathlib import Path

from rigor.api.certification import Interrupted, require_seconds
from rigor.api.folder import CERTIFICATE, Outcome, place_certificate, write_derived
from rigor.api.result import CertifyResult
from rigor.api.scale_search import LARGEST, ScaledRun, ScaleSearch, TimeBudget
from rigor.checker.options import as_folder, as_problem, file_of
from rigor.errors import InputError
from rigor.loading.problems import Statement
from rigor.loading.scaling import NETWORK, SECTIONS
from rigor.model.document import as_text
from rigor.model.messages import quoted, suggestion
from rigor.model.problem import Problem
from rigor.reporting.boxes import constant_value
from rigor.reporting.text import near, quantity
from rigor.runtime.files import write_atomically
from rigor.runtime.lock import locked_file
from rigor.runtime.notebook import html_rows
from rigor.runtime.terminal import Row, start_text
from rigor.runtime.workers import worker_count

ENVELOPE, PROBLEM, COUNTEREXAMPLE = "envelope.json", "problem.toml", "counterexample.rigor"
DEFAULT_CPU_SECONDS = 120.0
_TUBE_SECONDS = 1.0
_START_DIGITS = 20


@dataclass(frozen=True, eq=False, repr=False)
class Envelope:
    """What `rigor.envelope` returns. A factor of 1 is the problem as it was stated.

    Attributes:
        proved: The largest factor that was proved, or None.
        refuted: The smallest factor with a proved counterexample, or None.
        scaled: The names of the ranges and disturbances that were scaled.
        result: The run at the factor `proved`. Without one, it is the last run that was made.
        refutation: The run that refutes the factor `refuted`. Its domain may be a single start.
        counterexample: That run's start, to 20 digits.
    """

    proved: float | None
    refuted: float | None
    scaled: tuple[str, ...]
    result: CertifyResult
    refutation: CertifyResult | None
    counterexample: Mapping[str, str] | None

    def to_json(self) -> str:
        """The text of envelope.json."""
        return json.dumps({"proved": self.proved, "refuted": self.refuted}) + "\n"

    def __repr__(self) -> str:
        name = quoted(self.result.problem.name)
        return f"<Envelope of {name}: proved {self.proved}, refuted {self.refuted}>"

    def _repr_html_(self) -> str:
        return html_rows(self.result.problem.name, self._rows())

    def _rows(self) -> Iterator[Row]:
        problem = self.result.problem
        if self.proved is None:
            yield Row("proved", "no factor")
            yield from (row for row in self.result._rows() if row.label in ("undecided", "advice"))
        else:
            remark = ", and no more was tried" * (self.proved == LARGEST)
            yield Row("proved", f"up to {near(self.proved)} times the stated ranges{remark}")
        if self.refuted is None or self.refutation is None:
            yield Row("refuted", "no factor")
        else:
            names = ", ".join(self.refutation.violated)
            yield Row("refuted", f"from {near(self.refuted)} times them, by {names}")
            yield Row("counterexample", start_text(self.counterexample or {}))
        written = {k: x for key in SECTIONS for k, x in problem.written[key].items()}
        for name in self.scaled if self.proved else ():
            yield Row("range", f"{name} in {quantity(written[name], problem.units.get(name, ''))}")


def envelope(
    problem: Problem | Statement,
    out: str | os.PathLike[str] | None = None,
    *,
    scale: str | Iterable[str] | None = None,
    budget: float | None = None,
    cpu_budget: float | None = None,
    network: object = None,
    jobs: int | None = None,
    scheduler: str | None = None,
    report: bool = True,
    progress: bool | None = None,
) -> Envelope:
    """Scale ranges about their centres, to find how much is proved and how much is known to fail.

    The folder gets envelope.json, the scaled problem as problem.toml, and its ordinary certificate.
    They are replaced after each run, so a search that is stopped leaves its best result.

    Args:
        problem: As for `certify`.
        out: The folder. By default a new temporary one, which is left to the caller.
        scale: The names of the ranges and disturbances to scale. By default, all of them. Noise
            is scaled only where it is named.
        budget: Seconds for the whole search.
        cpu_budget: The same in processor time. It is 120 if neither budget is given.
        network: Replaces the problem's network.
        jobs: The number of local processes. By default, one for each core.
        scheduler: The address of a Dask cluster to use in their place.
        report: Whether to write the report of the scaled problem.
        progress: Whether to show a bar. By default, only on a terminal.

    Raises:
        InputError: The problem or an option is at fault, or a file in `out` would be lost.
    """
    worker_count(jobs, scheduler)
    require_seconds(budget=budget, cpu_budget=cpu_budget)
    if cpu_budget is None:
        cpu_budget = DEFAULT_CPU_SECONDS if budget is None else inf
    time_left = TimeBudget(inf if budget is None else budget, cpu_budget)
    path, problem = file_of(problem), as_problem(problem, network)
    names = _names(problem, scale)
    folder = as_folder(tempfile.mkdtemp(prefix="rigor-") if out is None else out)
    _refuse_to_overwrite(folder, problem, path)
    options = {"jobs": jobs, "scheduler": scheduler, "progress": progress}
    search = ScaleSearch(problem, names, time_left, options, lambda: _publish(search, folder))
    with locked_file(marker := folder / f".{ENVELOPE}.running"):
        try:
            search.run()
        except Interrupted:
            raise KeyboardInterrupt(f"what was proved so far is in {folder}") from None
        finally:
            marker.unlink()
        found = _envelope_of(search)
        result = found.result
        facts = {**result.summary["run"], "command": f"rigor certify {PROBLEM} --out again"}
        outcome = Outcome(result._contents, result._archive, facts)
        summary = write_derived(result.problem, outcome, folder, report, _TUBE_SECONDS)
    result = replace(result, certificate=folder / CERTIFICATE, _summary=summary)
    refutation = found.refutation
    if refutation is not None:
        refutation = replace(refutation, certificate=folder / COUNTEREXAMPLE)
    return replace(found, result=result, refutation=refutation)


def _names(problem: Problem, scale: str | Iterable[str] | None) -> tuple[str, ...]:
    known = [*(axis.name for axis in problem.domain), *(x.name for x in problem.disturbances)]
    given = known if scale is None else scale.split(",") if isinstance(scale, str) else scale
    if not known and (scale is None or not problem.noise):
        hint = "; to scale its noise, name it" * bool(problem.noise)
        raise InputError(
            f"the problem {quoted(problem.name)} has no range or disturbance to scale{hint}"
        )
    known = [*known, *problem.noise]
    names = [as_text(name).strip() for name in given]
    for name in names or [""]:
        if name not in known:
            hint = suggestion(name, known) or f"; the problem has {', '.join(known)}"
            raise InputError(f"scale: {quoted(name)} is no range or disturbance{hint}")
    return tuple(name for name in known if name in names)


def _beside(problem: Problem) -> dict[str, bytes]:
    """The files that a scaled problem reads."""
    source = problem.source
    files = {location.replace("\\", "/"): data for location, data in source.weights}
    for location in files:
        if ".." in Path(location).parts:
            raise InputError(f"weight file {quoted(location)}: it cannot be copied into a folder")
    files |= {f"table{k}.csv": data for k, (_, data) in enumerate(source.tables, 1)}
    return files | ({} if source.network is None else {NETWORK: source.network})


def _refuse_to_overwrite(folder: Path, problem: Problem, path: Path | None) -> None:
    """Only an earlier envelope's files may be replaced."""
    target = folder / PROBLEM
    if path and target.exists() and target.samefile(path):
        raise InputError(f"{path}: the scaled problem would replace it; choose another folder")
    files = {PROBLEM: None, **_beside(problem)}
    if not (folder / ENVELOPE).exists():
        for name, data in files.items():
            file = folder / name
            if file.exists() and not (file.is_file() and file.read_bytes() == data):
                raise InputError(f"{file}: it would be replaced; choose another folder")


def _envelope_of(search: ScaleSearch) -> Envelope:
    def factor(trial: ScaledRun | None) -> float | None:
        return trial and float(trial.factor)

    shown = search.proved or search.unproved
    if shown is None:
        raise InputError("no scaled problem could be read")
    refutation = search.refuted.result if search.refuted else None
    start = None if refutation is None else _start_of(refutation, search.problem)
    factors = factor(search.proved), factor(search.refuted)
    return Envelope(*factors, tuple(search.names), shown.result, refutation, start)


def _start_of(refutation: CertifyResult, stated: Problem) -> dict[str, str]:
    """A range that was pinned to a point is no axis of the refuted problem."""
    start, values = refutation.counterexample or {}, {**refutation.problem.names}
    values |= refutation.problem.initial
    return {
        name: start.get(name) or near(constant_value(values[name]), _START_DIGITS)
        for name in (axis.name for axis in stated.domain)
    }


def _publish(search: ScaleSearch, folder: Path) -> None:
    """At no moment does envelope.json state more than the certificates beside it."""
    found = _envelope_of(search)
    write_atomically(folder / ENVELOPE, replace(found, proved=None, refuted=None).to_json())
    problem = found.result.problem
    for name, data in {PROBLEM: problem.source.text, **_beside(problem)}.items():
        (file := folder / name).parent.mkdir(parents=True, exist_ok=True)
        write_atomically(file, data)
    place_certificate(folder, found.result._archive)
    if found.refutation is None:
        (folder / COUNTEREXAMPLE).unlink(missing_ok=True)
    else:
        write_atomically(folder / COUNTEREXAMPLE, found.refutation._archive)
    write_atomically(folder / ENVELOPE, found.to_json())
