"""Reads mutants.txt, and rewrites the sources with every mutant behind a run-time switch."""

from __future__ import annotations

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

CATALOGUE = Path(__file__).with_name("mutants.txt")
# Numbers are given out by file, so that a new mutant rebuilds one extension only.
PER_FILE = 256
DECLARATION = '\n\ncdef extern from "switch.h":\n    bint mutant_is(int number) noexcept nogil\n'


class StaleMutantError(Exception):
    """A line of the catalogue does not match its source exactly once."""


class Mutant(NamedTuple):
    number: int
    path: str
    tests: tuple[str, ...]
    name: str
    span: tuple[int, int]
    # Empty for a term that is halved.
    replacement: str
    # It stays the same while its line of the catalogue does.
    key: str
    # Why no test can catch it, if none can.
    excuse: str = ""


def read_mutants(
    root: Path, catalogue: Path = CATALOGUE, only: Sequence[str] = ("",)
) -> list[Mutant]:
    """If each text of `only` is part of some path, other files are not read, and may be stale."""
    mutants, stale = [], []
    sections = re.split(r"^\[(\S+)\] ([\w ]+)$", catalogue.read_text("utf-8"), flags=re.M)[1:]
    by_path = all(any(text in path for path in sections[::3]) for text in only)
    for index in range(0, len(sections), 3):
        path, tests, body = sections[index : index + 3]
        if by_path and not any(text in path for text in only):
            continue
        source, first = (root / path).read_text("utf-8"), len(mutants)
        for line, excuse in re.findall(r"^(\S.*)\n((?: .*\n)*)", body, flags=re.M):
            parts = re.split("[«»]", line)
            marks = [part.partition(" → ")[::2] for part in parts[1::2]]
            parts[1::2] = [old for old, _ in marks]
            groups = (r"\s+".join(map(re.escape, part.split())) for part in parts)
            pattern = r"\s*".join(f"({group})" for group in groups if group)
            if len(matches := list(re.finditer(pattern, source))) != 1 or not marks:
                stale.append(f"{path}: {len(matches)} matches for {line}")
                continue
            for i, (old, new) in enumerate(marks):
                span = matches[0].span(sum(bool(part.split()) for part in parts[: 2 * i + 2]))
                row = source.count("\n", 0, span[0]) + 1
                name = f"{path}:{row}: {old} → {new or 'half'}"
                number = index // 3 * PER_FILE + len(mutants) - first + 1
                rest = span, new, f"{path}: {line}: {i}", " ".join(excuse.split())
                mutants.append(Mutant(number, path, tuple(tests.split()), name, *rest))
    if stale:
        raise StaleMutantError("\n".join(stale))
    return mutants


def switched(source: str, mutants: list[Mutant]) -> str:
    """One file's source, which calls `mutant_is` at each of its mutants. Their spans may nest."""
    insertions = []
    for mutant in mutants:
        test, (start, end) = f"mutant_is({mutant.number})", mutant.span
        if mutant.replacement == "pass":
            before, after = f"if not {test}: ", ""
        elif mutant.replacement:
            before, after = f"(({mutant.replacement}) if {test} else (", "))"
        else:
            before, after = f"((0.5 if {test} else 1) * (", "))"
        insertions += [(start, start - end, before), (end, 0, after)]
    for place, _, text in sorted(insertions, reverse=True):
        source = source[:place] + text + source[place:]
    return source if mutants[0].path.endswith(".py") else source + DECLARATION
