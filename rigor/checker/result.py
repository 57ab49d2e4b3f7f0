"""How a check ended."""

from __future__ import annotations

import json
from dataclasses import dataclass

from rigor.checker.odds import with_risk
from rigor.proof.records import Verdict
from rigor.runtime.terminal import Row, escaped


@dataclass(frozen=True, repr=False)
class CheckResult:
    """What `check` returns. It is true, as a condition, only if it is both valid and complete.

    Attributes:
        valid: Everything that was checked holds.
        complete: Every leaf was proved again, which is never so for a sample.
        verdict: The certificate's verdict, if it is valid and complete.
        message: What was checked, or the leaf and the rule that failed.
        statement: The problem and the claims as text. Empty for a damaged file, or if time ran out.
        rows: The same, as pairs of a label and a text.
        compared: The certificate's problem was compared with one that the caller gave.
        finished: False if the budget ran out. The result is then not valid, with no fault found.
        risk: With noise, the probability with which a claim about a start may fail.
    """

    valid: bool
    complete: bool
    verdict: Verdict | None
    message: str
    statement: str
    rows: tuple[Row, ...] = ()
    compared: bool = False
    finished: bool = True
    risk: float | None = None

    @property
    def outcome(self) -> str:
        """One of "valid", "invalid", "partial" for a valid sample, and "unfinished"."""
        if not self.finished:
            return "unfinished"
        if not self.valid:
            return "invalid"
        return "valid" if self.complete else "partial"

    def to_json(self) -> str:
        """What `rigor check --json` prints, but for the exit status."""
        keys = ("outcome", "valid", "complete", "verdict", "risk", "compared", "message")
        statement = [entry._asdict() for entry in self.rows]
        return json.dumps({key: getattr(self, key) for key in keys} | {"statement": statement})

    def table(self) -> dict[str, list[str]]:
        """The rows as two columns, as `pandas.DataFrame` takes them."""
        return {key: [getattr(entry, key) for entry in self.rows] for key in Row._fields}

    def __repr__(self) -> str:
        return f"<CheckResult: {self._headline()}; {escaped(self.message)}>"

    def _repr_html_(self) -> str:
        from rigor.runtime.notebook import html_rows

        return html_rows(f"{self._headline()}: {self.message}", self.rows)

    def _headline(self) -> str:
        verdict = self.verdict and with_risk(self.verdict, self.risk)
        return self.outcome + (f", and {verdict}" if verdict else "")

    def __bool__(self) -> bool:
        return self.valid and self.complete
