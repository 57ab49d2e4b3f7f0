"""From the bytes of a problem file, as people save them, to TOML tables with exact decimals."""

from __future__ import annotations

import codecs
import re
import tomllib
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from rigor.errors import InputError
from rigor.model import limits
from rigor.model.messages import quoted, suggestion

Table = dict[str, Any]

# UTF-32 comes first, since its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN = str.maketrans({"\N{MINUS SIGN}": "-", "\N{NO-BREAK SPACE}": " "})
# tomllib takes time and memory quadratic in the number of a key's parts.
_LONG_KEY = re.compile(
    rf"""(?:\.[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+){{{limits.MAX_NESTING}}}"""
)


class TomlError(InputError):
    # The text of the line at fault.
    line: str


@dataclass(frozen=True)
class Decimal:
    """A TOML float as it was written."""

    text: str

    def __repr__(self) -> str:
        return self.text


def decode(data: bytes) -> str:
    """The text of a problem file. Bytes that are not text become U+FFFD."""
    unmarked = {0: "utf-16-be", 1: "utf-16-le"}.get(data[:2].find(0), "utf-8")
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), unmarked)
    text = data.decode(encoding, errors="replace").lstrip("\ufeff")
    return text.replace("\r\n", "\n") if "\n" in text else text.replace("\r", "\n")


def parse_document(data: bytes) -> Table:
    limits.require(len(data), limits.MAX_PROBLEM_BYTES, "the size of the problem file in bytes")
    text = decode(data).translate(_PLAIN)
    if _LONG_KEY.search(text):
        raise InputError(f"a key has more than {limits.MAX_NESTING} parts")
    try:
        return tomllib.loads(text, parse_float=lambda word: Decimal(word.replace("_", "")))
    except RecursionError:
        raise InputError("lists or tables are nested too deeply") from None
    except ValueError as error:
        found = re.search(r"\(at line (\d+), column \d+\)$", str(error))
        line = text.split("\n")[int(found[1]) - 1 if found else -1]
        refusal = TomlError(f"not valid TOML: {str(error)[:200]} in {quoted(line)}")
        refusal.line = line
        raise refusal from None


def as_text(value: object) -> str:
    """A TOML string or key, in the one spelling (NFC) that Unicode gives to equal texts."""
    if not isinstance(value, str):
        raise InputError(f"expected text in quotes, found {quoted(value)}")
    if "\N{REPLACEMENT CHARACTER}" in value:
        raise InputError(f"{quoted(value)} has bytes that are not UTF-8; save the file as UTF-8")
    if value.isascii():
        return value
    # Normalising is quadratic in a run of combining marks.
    kinds = "".join(unicodedata.category(character)[0] for character in value)
    longest = max(map(len, re.findall("M+", kinds)), default=0)
    limits.require(longest, limits.MAX_NOTE_LENGTH, "the number of accents on a letter")
    return unicodedata.normalize("NFC", value)


def as_list(value: object, limit: int) -> list[Any]:
    if not isinstance(value, list) or not value:
        raise InputError(f"expected a list in [ ] with an entry or more, found {quoted(value)}")
    limits.require(len(value), limit, "the length of the list")
    return value


def as_table(
    value: object, required: Collection[str] = (), optional: Collection[str] | None = None
) -> Table:
    """A table with the required keys. If `optional` is given, any further key must be in it."""
    if not isinstance(value, dict):
        raise InputError(f"expected a table, found {quoted(value)}")
    table: Table = {}
    for spelling, entry in value.items():
        if (key := as_text(spelling)) in table:
            raise InputError(f"{quoted(key)} is defined twice, in two spellings of Unicode")
        table[key] = entry
    known = dict.fromkeys([*required, *(optional or ())])
    for key in table:
        if optional is not None and key not in known:
            raise InputError(f"unknown key {quoted(key)}{suggestion(key, known)}")
    for key in required:
        if key not in table:
            raise InputError(f"{quoted(key)} is missing")
    return table


def on_one_line(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{key} = {on_one_line(x)}' for key, x in value.items())} }}"
    if isinstance(value, list):
        return f"[{', '.join(map(on_one_line, value))}]"
    return " ".join(as_text(str(value)).split())
