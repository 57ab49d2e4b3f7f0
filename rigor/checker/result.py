"""How a check ended."""

from __future__ import annotations

from dataclasses import dataclass, field

from rigor.proof.records import Verdict
from rigor.runtime.terminal import Row


@dataclass(frozen=True)
class CheckResult:
    """It is true, as a condition, only if it is both valid and complete."""

    # Everything that was checked holds.
    valid: bool
    # Every leaf was proved again; never so for a sample.
    complete: bool
    # The certificate's verdict, if it is valid and complete.
    verdict: Verdict | None
    # What was checked, or the leaf and the rule that failed.
    message: str
    # The problem and the claims, as lines of text. Empty if the file is damaged, or time ran out.
    statement: str
    # The same, as pairs of a label and a text.
    rows: tuple[Row, ...] = field(default=(), repr=False)
    # The certificate's problem was compared with one that the caller gave.
    compared: bool = False
    # False if the budget ran out. The result is then not valid, though no fault was found.
    finished: bool = True

    def __bool__(self) -> bool:
        return self.valid and self.complete
