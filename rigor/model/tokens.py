"""The words and signs of an expression."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from rigor.model.document import as_text

NAME = re.compile(r"[^\W\d]\w*")
NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")
_RAISED_DIGITS = "\u2070\u00b9\u00b2\u00b3\u2074\u2075\u2076\u2077\u2078\u2079"
RAISED = re.compile(f"[{_RAISED_DIGITS}\N{SUPERSCRIPT MINUS}]")

_TOKEN = re.compile(rf"{NUMBER.pattern}|{NAME.pattern}|\*\*|[<>]=|\S")
_SYNONYMS = {
    "**": "^",
    "\N{MINUS SIGN}": "-",
    "\N{EN DASH}": "-",
    "\N{MULTIPLICATION SIGN}": "*",
    "\N{MIDDLE DOT}": "*",
    "\N{LESS-THAN OR EQUAL TO}": "<=",
    "\N{GREATER-THAN OR EQUAL TO}": ">=",
}


class Token(NamedTuple):
    """`word` is in its plain spelling, and stands for the text from `start` to `end`."""

    word: str
    start: int
    end: int


def tokens_of(text: str) -> Iterator[Token]:
    """Every token, and then an empty one."""
    for match in _TOKEN.finditer(text):
        yield Token(_SYNONYMS.get(match[0], match[0]), *match.span())
    yield Token("", len(text), len(text))


def as_power(name: str) -> str | None:
    """The power that a name with raised digits at its end looks like."""
    base = name.rstrip(_RAISED_DIGITS)
    if base in ("", name):
        return None
    return f"{base}^{unicodedata.normalize('NFKC', name[len(base) :])}"


def mentioned(value: object) -> set[str]:
    """The words in a formula that may be names, and not functions."""
    pairs = pairwise(tokens_of(as_text(value) if isinstance(value, str) else ""))
    return {a.word for a, b in pairs if b.word != "(" and NAME.match(a.word)}
