"""Finds the causes of the reasons in formats 1 and 2, which recorded only sentences.

Those releases' wording is frozen here. Nothing else reads a message, and nothing new belongs here.
"""

from __future__ import annotations

import re
from dataclasses import replace
from functools import lru_cache

from rigor.errors import Cause, Failure, Splitting
from rigor.proof.records import Leaf

# The first pattern that is found gives the cause.
_WORDING = (
    (r"--precision (\d{1,4})", Cause.ROUNDING),
    (r"exactly 0", Cause.TIE),
    (r"is stiff", Cause.STIFF),
    (r"badly scaled", Cause.BADLY_SCALED),
    (r"noise (?:and|or) rounding", Cause.NOISE),
    (r"is undefined at|overflows at|blows up", Cause.BREAKDOWN),
    (r"surface.* positive", Cause.SURFACE_NOT_POSITIVE),
    (r"graze", Cause.GRAZE),
    (r"may be zero", Cause.DIVISOR),
    (r"may (?:not )?be (?:negative|positive|between)", Cause.DOMAIN),
    (r"enclosed|too small|too large|not finite", Cause.NOT_ENCLOSED),
    (r"a violation is proved|first refutation", Cause.VIOLATION_PROVED),
    (r"budget", Cause.OUT_OF_TIME),
    (r"interrupt|stopped", Cause.INTERRUPTED),
    (r"not finished|not (?:yet )?(?:attempted|examined|tried|explored)", Cause.UNFINISHED),
    (r"straddle", Cause.BOUNDARY),
    (r"within the enclosure's error", Cause.WITHIN_ERROR),
)


@lru_cache(maxsize=1024)
def with_cause(failure: Failure) -> Failure:
    """The same failure, unless it has only a message."""
    if failure.cause is not Cause.UNKNOWN:
        return failure
    text = failure.message
    if "splitting cannot help" in text:
        failure = failure._replace(splitting=Splitting.CANNOT_HELP)
    elif text.startswith("the cell may straddle"):
        failure = failure._replace(splitting=Splitting.HELPS)
    for pattern, cause in _WORDING:
        if found := re.search(pattern, text):
            return failure._replace(cause=cause, bits=int(found[1]) if found.groups() else 0)
    return failure


def with_causes(leaf: Leaf) -> Leaf:
    cells = (replace(c, reason=with_cause(c.reason)) if c.reason else c for c in leaf.cells)
    return replace(leaf, cells=tuple(cells))
