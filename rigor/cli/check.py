"""The `check` command: its outcome as lines, or as one JSON object."""

from __future__ import annotations

import json
from argparse import Namespace
from typing import TYPE_CHECKING

from rigor.cli.statuses import BAD_INPUT, INTERNAL_ERROR, INTERRUPTED
from rigor.runtime.terminal import Row, print_rows, row

if TYPE_CHECKING:
    from rigor.checker.result import CheckResult

_STATUSES = {"valid": 0, "invalid": 1, "partial": 3, "unfinished": 3}
_FAILURES = {BAD_INPUT: "unreadable", INTERNAL_ERROR: "error", INTERRUPTED: "interrupted"}


def check(args: Namespace) -> int:
    from rigor.checker import checking
    from rigor.checker.statement import verdict_row

    result = checking.check(
        args.certificate,
        arithmetic=args.arithmetic,
        precision=args.precision,
        problem=args.problem,
        network=args.network,
        expect=args.expect,
        sample=args.sample,
        budget=args.budget,
        jobs=args.jobs,
        scheduler=args.scheduler,
    )
    outcome = result.outcome
    if args.json:
        _print_json(outcome, _STATUSES[outcome], result)
        return _STATUSES[outcome]
    advice = "; a sample does not establish the verdict" if outcome == "partial" else ""
    compared = Row("compared", _comparison(result.compared, args.problem))
    print_rows([*result.rows, compared, Row(outcome, result.message + advice)])
    if result.verdict is not None:
        print(row(*verdict_row(result.verdict, result.risk)))
    return _STATUSES[outcome]


def print_failure_as_json(status: int, message: str) -> None:
    """For a check that ended with no result."""
    from rigor.checker.result import CheckResult

    _print_json(_FAILURES[status], status, CheckResult(False, False, None, message, ""))


def _comparison(compared: bool, problem: str | None) -> str:
    if compared:
        return f"yes, byte for byte, with --problem {problem}"
    if problem is None:
        return "no; without --problem, the certificate may be about any problem"
    return "no; the check ended before --problem was compared"


def _print_json(outcome: str, status: int, result: CheckResult) -> None:
    document = json.loads(result.to_json()) | {"outcome": outcome, "status": status}
    print(json.dumps(document))
