"""Wording for input errors: where they are, and what may have been meant."""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches

from rigor.errors import InputError
from rigor.model.limits import MAX_NOTE_LENGTH

_QUOTED_LENGTH = 60
# Controls, line breaks, direction overrides and surrogates: they could forge or break the output.
UNPRINTABLE = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


@contextmanager
def place(where: object) -> Iterator[None]:
    """Put `where` in front of the message of any InputError raised inside."""
    try:
        yield
    except InputError as error:
        error.args = (f"{where}: {error}",)
        raise error from None


def quoted(value: object) -> str:
    """A stranger's value, short and free of control characters."""
    try:
        text = repr(value)
    except (ValueError, RecursionError):  # Python will not print it: too many digits or levels.
        return "a huge value"
    return text if len(text) <= _QUOTED_LENGTH else text[:_QUOTED_LENGTH] + "..."


def printable(value: object) -> str:
    """`value`, if it is short text that is safe to show."""
    if not isinstance(value, str) or len(value) > MAX_NOTE_LENGTH or UNPRINTABLE.search(value):
        raise InputError(f"{quoted(value)} is too long, or cannot be printed")
    return value


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about an unknown word: the nearest known one, or else a short list."""
    spellings = {name.casefold()[:_QUOTED_LENGTH]: name for name in known}
    for match in get_close_matches(word.casefold()[:_QUOTED_LENGTH], spellings, n=1):
        return f"; did you mean {quoted(spellings[match])}?"
    if 0 < len(spellings) <= 12:
        return "; expected one of " + ", ".join(map(quoted, spellings.values()))
    return ""
