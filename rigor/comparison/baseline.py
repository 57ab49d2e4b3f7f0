"""Regressions against an earlier comparison.json."""

from __future__ import annotations

import json
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from rigor.errors import InputError
from rigor.model.messages import place
from rigor.model.problem import Problem
from rigor.reporting.boxes import edges_of, ranges_of
from rigor.reporting.text import near

FORMAT = 1
# The shares that are watched: 1 where a rise is bad, and -1 where a fall is.
_WATCHED = {
    "certified_safe": -1,
    "certified_undecided": 1,
    "estimated_safe_proved_unsafe": 1,
    "estimated_unsafe_proved_safe": 1,
    "confirmed": -1,
    "deciding_side_confirmed": -1,
    "contradicted": 1,
}
_VERDICTS = ("refuted", "undecided", "proved")


@dataclass(frozen=True)
class Baseline:
    verdict: str
    shares: Mapping[str, float]
    # By requirement, the median width of the certified ranges.
    widths: Mapping[str, float | None]

    def regressions(self, document: Mapping[str, Any], tolerance: float) -> list[str]:
        """A sentence for each. The tolerance is absolute for shares, and relative for widths."""
        found, verdict = [], document["verdicts"]["certified"]
        if verdict != self.verdict and (self.verdict == "proved" or verdict == "undecided"):
            found.append(f"the verdict went from {self.verdict} to {verdict}")
        for key, direction in _WATCHED.items():
            old, new = self.shares[key], document["shares"][key]
            if direction * (new - old) > tolerance:
                change = "rose" if direction > 0 else "fell"
                found.append(f"the share {key} {change} from {near(old, 4)} to {near(new, 4)}")
        for name, was in self.widths.items():
            now = document["widths"][name]["median_certified_width"]
            if was is not None and (now is None or now > was * (1 + tolerance)):
                found.append(
                    f"the median certified width of {name} went from {near(was, 4)} to "
                    + ("unknown" if now is None else near(now, 4))
                )
        return found


def domain_of(problem: Problem) -> dict[str, list[float]]:
    return ranges_of(edges_of(problem.domain, [""]), 1)[0]


def read_baseline(path: Path, problem: Problem) -> Baseline:
    """Raises InputError unless it compares the same domain and the same bounded requirements."""
    with place(path):
        document = read_json(path)
        if _field(document, "format") != FORMAT:
            raise InputError(f"it is not a comparison.json of format {FORMAT}")
        if _field(document, "domain") != domain_of(problem):
            raise InputError("domain: it differs from the certificate's")
        names = [r.name for r in problem.requirements if r.comparison]
        widths = _field(document, "widths")
        if not isinstance(widths, dict) or set(widths) != set(names):
            raise InputError("widths: the requirements differ from the certificate's")
        if (verdict := _field(document, "verdicts", "certified")) not in _VERDICTS:
            raise InputError(f"verdicts.certified: expected one of {', '.join(_VERDICTS)}")
        medians = {name: ("widths", name, "median_certified_width") for name in names}
        return Baseline(
            verdict,
            {key: _number(document, "shares", key, most=1) for key in _WATCHED},
            {
                name: None if _field(document, *keys) is None else _number(document, *keys)
                for name, keys in medians.items()
            },
        )


def read_json(path: Path) -> Any:
    if not path.is_file():
        raise InputError("no such file")
    try:
        return json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON: {error}") from None


def _field(document: Any, *keys: str) -> Any:
    for key in keys:
        if not isinstance(document, dict) or key not in document:
            raise InputError(f"{'.'.join(keys)}: missing; a baseline is an earlier comparison.json")
        document = document[key]
    return document


def _number(document: Any, *keys: str, most: float = sys.float_info.max) -> float:
    value = _field(document, *keys)
    if type(value) not in (int, float) or not 0 <= value <= most:
        raise InputError(f"{'.'.join(keys)}: expected a number from 0 to {most:g}")
    return float(value)
