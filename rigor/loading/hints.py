"""What a writer may have meant by text that cannot be read. Each hint ends a message."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from itertools import islice

from rigor.errors import InputError
from rigor.loading.lookalikes import appearance, character_name, difference
from rigor.model.document import Table, TomlError
from rigor.model.expression import ParseError, Stop
from rigor.model.functions import FUNCTIONS
from rigor.model.messages import quoted, suggestion
from rigor.model.tokens import NAME, NUMBER, RAISED, Token, as_power

RANGE = 'write a range as [low, high] with no quotes around it, as in [1, 2] or ["a - b", "a + b"]'
CHOICE = "write a choice as 'a if condition else b'"

# The same function by another name. A name that is only spelt alike is never offered.
_ALIASES = {
    **{f"arc{name}": f"a{name}" for name in ("sin", "cos", "tan", "tan2")},
    **dict.fromkeys(("clamp", "sat", "saturate"), "clip"),
    **dict.fromkeys(("fabs", "absolute"), "abs"),
    **dict.fromkeys(("fmin", "minimum"), "min"),
    **dict.fromkeys(("fmax", "maximum"), "max"),
    **dict.fromkeys(("sgn", "signum"), "sign"),
    "ln": "log",
    "hypot": "norm",
}
_RECIPES = {
    **dict.fromkeys(("pow", "power"), "x^y"),
    **dict.fromkeys(("log10", "lg"), "log(x)/log(10)"),
    **dict.fromkeys(("radians", "deg2rad"), "x*pi/180"),
    **dict.fromkeys(("degrees", "rad2deg"), "x*180/pi"),
    **dict.fromkeys(("if", "where", "ifelse", "piecewise"), "a if condition else b"),
    **dict.fromkeys(("step", "heaviside"), "1 if x >= 0 else 0"),
    "log2": "log(x)/log(2)",
    "square": "x^2",
    "sec": "1/cos(x)",
    "csc": "1/sin(x)",
    "cot": "cos(x)/sin(x)",
    "relu": "max(x, 0)",
    "sigmoid": "1/(1 + exp(-x))",
    "asinh": "log(x + sqrt(x^2 + 1))",
    "atanh": "log((1 + x)/(1 - x))/2",
}
_NOT = "there is no 'not'; turn the comparison round"
_WORDS = {
    "e": "write exp(1), or exp(x) for e^x",
    "\N{GREEK SMALL LETTER PI}": "write pi",
    "time": "the time is t",
    "not": _NOT,
    "if": CHOICE,
    **dict.fromkeys(("inf", "infinity"), "every number must be finite"),
}
_LIBRARIES = ("np", "numpy", "math", "torch", "jnp", "sympy", "sp", "casadi", "ca")
_SIGNS = {
    **dict.fromkeys("=!\N{NOT EQUAL TO}", "the comparisons are <, <=, > and >="),
    **dict.fromkeys(("&", "AND", "OR", "And", "Or"), "write 'and' or 'or'"),
    **dict.fromkeys(("\N{PLUS-MINUS SIGN}", "\N{MINUS-OR-PLUS SIGN}", "to", ":", "~"), RANGE),
    **dict.fromkeys(("\N{DEGREE SIGN}", "deg"), "angles are in radians; write 30*pi/180"),
    **dict.fromkeys("\N{DIVISION SIGN}\N{DIVISION SLASH}\N{FRACTION SLASH}", "write /"),
    **dict.fromkeys("\N{DOT OPERATOR}\N{ASTERISK OPERATOR}\N{BULLET}", "write *"),
    **dict.fromkeys("\N{HYPHEN}\N{NON-BREAKING HYPHEN}\N{EM DASH}", "write -"),
    **dict.fromkeys(("?", "else"), CHOICE),
    "\N{SQUARE ROOT}": "write sqrt(x)",
    "%": "write a percentage as a decimal; there is no remainder",
    "'": "give each derivative a state of its own",
    "{": "the only brackets are ( and )",
    "#": "put a comment after the closing quote",
}
# Likely causes of a TOML syntax error, by what its line looks like.
_TOML = {
    "\N{REPLACEMENT CHARACTER}": "save the file as UTF-8",
    "[\u2018\u2019\u201c\u201d]": "use straight quotes",
    "^```": "remove the Markdown fence",
    r'"[^"]*\\': "write paths with / and not a backslash",
    r"^[^=\"']*[^\x00-\x7f][^=]*=": 'put a name that is not ASCII in quotes, as in "\u03b8" = 1',
    r"=\s*-?\d+,\d": "decimals take a point",
    r"=[^\"'#]*\d\s*(\u00b1|\+/?-|[-:\u2013]|\.\.|to)\s*\.?\d|=\s*\([^()]*,": (
        "write a range as [low, high], and put expressions in quotes"
    ),
    r"=\s*[^\s\"']": "put expressions in quotes, and write numbers like 0.5 or 1e-3",
}
_TOP_LEVEL = ("name", "horizon", "period", "description")
_NEAR = 200


@contextmanager
def with_hints() -> Iterator[None]:
    """Adds a hint to an error of syntax that is raised inside."""
    try:
        yield
    except ParseError as error:
        raise InputError(f"{error}{_hint(error.stop)}") from None
    except TomlError as error:
        hints = (hint for pattern, hint in _TOML.items() if re.search(pattern, error.line[:_NEAR]))
        raise InputError("; ".join([str(error), *islice(hints, 1)])) from None


def _hint(stop: Stop) -> str:
    if stop.cause == "function":
        return unknown_function(stop.previous.word)
    if stop.cause == "name":
        return unknown_name(stop.previous.word, stop.text[stop.previous.end :], stop.names)
    return unexpected(stop.text, stop.previous, stop.current, frozenset(stop.names))


def unknown_function(name: str) -> str:
    if (power := as_power(name)) and (base := power.partition("^")[0]) in FUNCTIONS:
        return f"; write {quoted(power.replace(base, base + '(x)'))}"
    plain = appearance(unicodedata.normalize("NFKC", name[:_NEAR])).casefold()
    if (same := _ALIASES.get(plain, plain)) in FUNCTIONS:
        return f"; did you mean {same!r}?"
    if plain in _RECIPES:
        return f"; write {_RECIPES[plain]}"
    if plain == "not":
        return f"; {_NOT}"
    return f"; the functions are {', '.join(sorted(FUNCTIONS))}"


def unknown_name(name: str, rest: str, names: Collection[str]) -> str:
    """`rest` is the text after the name."""
    if name in _LIBRARIES and (member := re.match(r"(?:\.(\w{1,20}))+", rest[:_NEAR])):
        if member[1] in FUNCTIONS or member[1] == "pi":
            return f"; write {member[1]} without {name + member[0].removesuffix(member[1])!r}"
        if rest[member.end() :].startswith("("):
            return unknown_function(member[1])
    if len(name) > _NEAR:
        return ""
    known = [*names, "pi"]
    for other in known:
        if len(other) <= _NEAR and appearance(other) == appearance(name):
            return f"; it only looks like {quoted(other)}: {difference(name, other)}"
    if power := as_power(name):
        return f"; for a power, write {quoted(power)}"
    if unicodedata.category(name[0]) == "No":
        return "; write numbers with the digits 0 to 9, as in 1/2"
    if name.casefold() in _WORDS and name.swapcase() not in names:
        return f"; {_WORDS[name.casefold()]}"
    for cut in range(1, len(name)):
        if name[:cut] in names and name[cut:] in names:
            return f"; for a product, write {quoted(name[:cut] + '*' + name[cut:])}"
    return suggestion(name, known)


def unexpected(text: str, before: Token, token: Token, names: Collection[str]) -> str:
    """`token` cannot follow `before`, which is empty at the start."""
    advice = _advice(text, before, token) or _adjacent(text, before, token, names)
    return f"; {advice}" if advice else ""


def _advice(text: str, before: Token, token: Token) -> str | None:
    word = token.word
    if text.startswith("+/-", before.start) or ".." in text[before.start : token.end + 1]:
        return RANGE
    if word == "[":
        return "each state has a name, and no index" if NAME.match(before.word) else RANGE
    if word == ",":
        is_decimal = re.match(r"[0-9],[0-9]", text[token.start - 1 : token.end + 1])
        return "decimals take a point, and thousands no comma" if is_decimal else RANGE
    if word == "|":
        is_abs = text.count("|") % 2 == 0 and not _ends_value(before)
        return "write abs(x) for |x|, and norm(x, y) for a length" if is_abs else _SIGNS["&"]
    if word in _SIGNS:
        return _SIGNS[word]
    if before.word in FUNCTIONS and word == "^":
        return f"write {before.word}(x)^2"
    if RAISED.match(word):
        return "write a power with ^"
    if len(word) == 1 and word.isdecimal() and not word.isascii():
        return "write numbers with the digits 0 to 9"
    if len(word) == 1 and not word.isascii() and not NAME.match(word):
        return f"it is {character_name(word)}"
    return None


def _adjacent(text: str, before: Token, token: Token, names: Collection[str]) -> str | None:
    """For two values with no operator between them."""
    word, after_number = token.word, NUMBER.match(before.word)
    if not _ends_value(before) or (before.word in FUNCTIONS and before.word not in names):
        return None
    if word in names or word in FUNCTIONS or word in ("pi", "("):
        product = "*" if word == "(" or before.word == ")" else quoted(f"{before.word}*{word}")
        # 1/2x is x/2 to some writers, and 1/(2x) to others.
        is_ambiguous = text[: before.start].rstrip().endswith(("/", "^", "**"))
        return f"for a product, write {product}{', and bracket it as meant' * is_ambiguous}"
    if after_number and (NUMBER.match(word) or re.match(r"_\d", word)):
        return "write a number in one piece, with one point at most"
    if after_number and NAME.match(word):
        return "a product needs *, a power of ten is written 1e-3, and units go in [units]"
    return None


def _ends_value(token: Token) -> bool:
    is_operand = NAME.match(token.word) or NUMBER.match(token.word) or token.word == ")"
    return bool(is_operand) and token.word not in ("and", "or", "if", "else")


def slipped_key(document: Table, message: str) -> str:
    """For a message about a top-level key that stands in a table, as TOML puts it there."""
    for key in _TOP_LEVEL:
        home, where = document, "above the first table"
        if key == "period" and isinstance(document.get("controller"), dict):
            home, where = document["controller"], "in [controller]"
        if key in home or not re.search(rf"\b{key}\b", message):
            continue
        for title, value in document.items():
            is_list = isinstance(value, list)
            tables = value if is_list else [value]
            is_own = key == "name" and title in ("require", "event")
            is_own |= not re.fullmatch(r"[a-z]{1,20}", title)
            if not is_own and any(isinstance(table, dict) and key in table for table in tables):
                header = f"[[{title}]]" if is_list else f"[{title}]"
                return f"; `{key}` stands under {header}, so it is part of it: move it {where}"
    return ""
