"""What `rigor.certify` returns."""

from __future__ import annotations

import json
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from rigor.checker.odds import risk_of, with_risk
from rigor.checker.recurrence import forever_rows
from rigor.checker.statement import (
    amount_text,
    counterexample_rows,
    export_rows,
    margin_rows,
    odds_rows,
    verdict_row,
)
from rigor.model.messages import quoted
from rigor.model.problem import Problem
from rigor.proof.cuts import shares_of
from rigor.proof.probability import two_sided
from rigor.proof.records import Certificate, Verdict
from rigor.proof.standings import Standing, standings
from rigor.runtime.terminal import Row, percentage, shares_text
from rigor.search.plan import GOAL_MET

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from rigor.events.boxes import Start
    from rigor.reporting.tubes import Tube

_SHOWN_REASONS = _SHOWN_AXES = 3


class _Frozen(dict[str, Any]):
    """Read-only, and unlike a mapping proxy it is known to `json` and `pickle`."""

    def _refuse(self, *_: object, **__: object) -> Any:
        raise TypeError("a result cannot be changed")

    __setitem__ = __delitem__ = __ior__ = clear = pop = popitem = setdefault = update = _refuse

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return type(self), (dict(self),)


@dataclass(frozen=True, eq=False, repr=False)
class CertifyResult:
    """What `certify` returns. It is true, as a condition, only if the verdict is "proved".

    It stands for its certificate wherever a path may, even after that file is replaced or lost.

    Attributes:
        problem: The problem, as it was loaded.
        certificate: Where the certificate was written.
        finished: False if the run was stopped, so that `resume` can go on.
        stop_reason: Why the run ended.
    """

    problem: Problem
    certificate: Path
    finished: bool
    stop_reason: str
    _contents: Certificate
    # The bytes of the certificate, and of summary.json.
    _archive: bytes
    _summary: bytes

    @property
    def verdict(self) -> Verdict:
        """One of "proved", "refuted" and "undecided"."""
        return self._contents.verdict

    @cached_property
    def shares(self) -> Mapping[str, float]:
        """The safe, unsafe and undecided parts of the domain."""
        shares = shares_of(self._contents.leaves)
        return _Frozen({name: float(share) for name, share in shares.items()})

    @property
    def counterexample(self) -> Mapping[str, str] | None:
        """A start that is proved to violate a requirement, as exact decimals."""
        example = self._contents.counterexample
        return None if example is None else _Frozen(example.start)

    @property
    def counterexample_signals(self) -> dict[str, dict[str, list[float]]]:
        """Each disturbance's "times" and "values" in that violation, as `simulate` takes them."""
        example = self._contents.counterexample
        return {
            name: {"times": list(signal.times), "values": list(map(float, signal.values))}
            for name, signal in (example.signals if example else {}).items()
        }

    @property
    def violated(self) -> tuple[str, ...]:
        """The requirements that the counterexample is proved to violate."""
        example = self._contents.counterexample
        return () if example is None else example.violated

    @property
    def margins(self) -> dict[str, float]:
        """By requirement, a number that no start's margin is below; -inf if none was proved."""
        return {standing.name: standing.margin for standing in self._standings}

    @property
    def probability(self) -> dict[str, tuple[float, float]] | None:
        """(low, high) for a "safe" and for an "unsafe" start; None without a distribution."""
        if self._contents.probability is None:
            return None
        bounds = two_sided(self._contents.probability)
        return {name: (low, high) for name, (low, high) in bounds.items()}

    @property
    def risk(self) -> float | None:
        """With noise, the probability with which a claim about a start may fail."""
        return risk_of(self.problem)

    @cached_property
    def summary(self) -> Mapping[str, Any]:
        """The contents of summary.json."""
        summary: dict[str, Any] = json.loads(self._summary)
        return summary

    def to_json(self) -> str:
        """The text of summary.json."""
        return self._summary.decode()

    def table(self) -> dict[str, list[Any]]:
        """The columns of cells.csv, a row for each cell, as `pandas.DataFrame` takes them."""
        from rigor.reporting.cells import tabulate
        from rigor.reporting.spreadsheet import cell_columns
        from rigor.reporting.unfolding import unfolded

        return cell_columns(unfolded(tabulate(self.problem, self._contents)))

    def tube(self, *expressions: str, at: Start | None = None) -> Tube:
        """Certified bounds over time on the states and expressions, from every start or `at` one.

        The proof's steps are taken again, so the whole domain costs about as much as a check.
        """
        from rigor.api.views import tube_of

        return tube_of(self.problem, self._contents, expressions, at)

    def plot(
        self,
        kind: Literal["map", "tubes", "phase"] | None = None,
        *names: str,
        at: Start | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw on Matplotlib axes, by default those of a new figure, and return them.

        "map", the default if there is a range, shows the verdicts over one or two named axes. `at`
        fixes other axes, and the rest are taken at their worst. "tubes" shows one state or
        expression over time, and "phase" two against each other, from every start or `at` one.
        """
        from rigor.api.views import plot

        return plot(self.problem, self._contents, kind, names, at, ax)

    def __bool__(self) -> bool:
        return self.verdict == "proved"

    def __fspath__(self) -> str:
        """A file that holds this certificate. A later run may have replaced the first."""
        with suppress(OSError):
            if self.certificate.read_bytes() == self._archive:
                return str(self.certificate)
        return str(Path(self._spare_folder.name, self.certificate.name))

    def __reduce__(self) -> tuple[type[CertifyResult], tuple[object, ...]]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    def __repr__(self) -> str:
        shares = "" if self else f"; {shares_text(self.shares.items())}"
        verdict = with_risk(self.verdict, self.risk)
        return f"<CertifyResult of {quoted(self.problem.name)}: {verdict}{shares}>"

    def _repr_html_(self) -> str:
        from rigor.runtime.notebook import html_rows

        return html_rows(self.problem.name, self._rows())

    def _rows(self) -> list[Row]:
        """The outcome, for a terminal or a notebook."""
        contents = self._contents
        rows = [verdict_row(self.verdict, self.risk)]
        rows.append(Row("shares", shares_text(self.shares.items())))
        if 0 < (factor := self.summary["safe_factor"]) < 1:
            rows.append(
                Row("centre", f"safe within {factor:g} times the ranges, about their centres")
            )
        rows += [*forever_rows(self.problem, contents), *counterexample_rows(contents)]
        rows += [*self._margin_rows(), *self._axis_rows()]
        rows += [*odds_rows(self.problem, contents), *export_rows(self.problem)]
        rows += self._undecided_rows()
        if contents.arithmetic != "binary64":
            rows.append(Row("arithmetic", f"{contents.arithmetic} at {contents.precision} bits"))
        return rows

    def _undecided_rows(self) -> Iterator[Row]:
        """The largest reasons, and the advice for the first, unless the run has met its goal."""
        groups = self.summary["undecided"][:_SHOWN_REASONS]
        for group in groups:
            is_stop = group["reason"] == self.stop_reason
            reason = "the run stopped first" if is_stop else group["reason"]
            if (expression := group["expression"]) and expression not in reason:
                reason += f", in {expression}"
            if group["time"] is not None and "t = " not in reason:
                reason += f", at t = {group['time']:.6g}"
            blame = f"; most to blame: {', '.join(group['axes'])}" * bool(group["axes"])
            yield Row("undecided", f"{percentage(group['share'])}: {reason}{blame}")
        if groups or self.stop_reason != GOAL_MET:
            may_finish = self.summary["run"].get("seconds_to_go", 0) is not None
            resume = "; continue with --resume" * (may_finish and not self.finished)
            yield Row("stopped", self.stop_reason + resume)
        if groups and groups[0]["advice"] and self.stop_reason != GOAL_MET:
            yield Row("advice", groups[0]["advice"])

    def _margin_rows(self) -> Iterator[Row]:
        """Where nothing bounds the worst margin, they say what else the summary knows of it."""
        rows = margin_rows(self.problem, self._standings)
        for (label, text), entry in zip(rows, self.summary["requirements"], strict=True):
            (low, high), simulated = entry["margin"], entry["simulated_margin"]
            if simulated is not None:
                text += f"; the least found by simulation is {simulated:.3g}"
            elif low is None and high is not None and high < 0:
                text += f", by at least {amount_text(-high, entry['unit'])} from some start"
            yield Row(label, text)

    def _axis_rows(self) -> Iterator[Row]:
        """Where there are more axes than a map shows, those to narrow first."""
        for standing, entry in zip(self._standings, self.summary["sensitivity"], strict=True):
            names = [axis["name"] for axis in entry["axes"][:_SHOWN_AXES] if axis["effect"] != 0]
            if standing.status != "holds" and len(self.problem.domain) > 2 and names:
                yield Row("sensitivity", f"{standing.name} depends most on {', '.join(names)}")

    @cached_property
    def _standings(self) -> list[Standing]:
        return standings(self.problem, self._contents)

    @cached_property
    def _spare_folder(self) -> tempfile.TemporaryDirectory[str]:
        """It holds a copy of the certificate, for as long as the result lives."""
        folder = tempfile.TemporaryDirectory(prefix="rigor-")
        Path(folder.name, self.certificate.name).write_bytes(self._archive)
        return folder
