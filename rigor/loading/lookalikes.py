"""Letters that differ for a computer, and not for a reader."""

from __future__ import annotations

import re
import unicodedata

# Not Unicode's list of confusables, which would join the l and I, or a and alpha, of a formula.
_TWINS = {
    # Cyrillic
    "\u0410\u0412\u0415\u041a\u041c\u041d\u041e\u0420\u0421\u0422\u0425\u0405\u0406\u0408": (
        "ABEKMHOPCTXSIJ"
    ),
    "\u0430\u0435\u043e\u0440\u0441\u0443\u0445\u0455\u0456\u0458\u04bb": "aeopcyxsijh",
    "\u0413\u041f\u0424": "\u0393\u03a0\u03a6",
    # Greek
    "\u0391\u0392\u0395\u0396\u0397\u0399\u039a\u039c\u039d\u039f\u03a1\u03a4\u03a5\u03a7\u03bf": (
        "ABEZHIKMNOPTYXo"
    ),
    "\N{MICRO SIGN}\N{LATIN SMALL LETTER SCRIPT G}": "\N{GREEK SMALL LETTER MU}g",
}
_INVISIBLE = "\u115f\u1160\u3164\uffa0"
_TABLE = str.maketrans("".join(_TWINS), "".join(_TWINS.values()), _INVISIBLE)
# The same letter in another width, or in a ligature. Bold, script and raised ones look different.
_RESHAPED = re.compile(r"[\ufb00-\ufb06\uff00-\uffef]")


def appearance(name: str) -> str:
    """Names that look the same have the same appearance."""
    plain = _RESHAPED.sub(lambda m: unicodedata.normalize("NFKC", m[0]), name)
    return unicodedata.normalize("NFD", plain).translate(_TABLE)


def difference(first: str, second: str) -> str:
    """Says what sets two names of one appearance apart."""
    odd = set(first) ^ set(second) or set(first)
    return f"one has {character_name(max(odd))}"


def character_name(character: str) -> str:
    return f"U+{ord(character):04X} {unicodedata.name(character, '')}".strip()
