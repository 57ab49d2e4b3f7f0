"""Exit statuses, and what each verdict means."""

from __future__ import annotations

from rigor.runtime.terminal import Row

BAD_INPUT, INTERNAL_ERROR = 2, 4
# As a shell reports SIGINT and SIGPIPE.
INTERRUPTED, BROKEN_PIPE = 130, 141
# Of `certify`.
VERDICT_STATUSES = {"proved": 0, "refuted": 1, "undecided": 3}

_MEANINGS = {
    "proved": "every start meets every requirement",
    "refuted": "a start violates a requirement",
    "undecided": "neither proved nor refuted",
}


def verdict_row(verdict: str) -> Row:
    return Row("verdict", f"{verdict}: {_MEANINGS[verdict]}")
