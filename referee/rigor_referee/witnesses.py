"""The witness file, read into plain records. None of it is believed until it is judged."""

import gzip
import io
import json
import string
import zlib
from collections.abc import Iterator
from math import isfinite
from typing import Any, NamedTuple, TypeVar

from flint import fmpq

from .errors import RefusedError, limit
from .flights import Course
from .flows import Move, ShapeKey, Signals
from .problems import Problem, decimal
from .requirements import Argument, Instant, Region, Side, Tree
from .rounding import exact

FORMAT, VERDICTS = 1, ("proved", "refuted", "undecided")
MAX_FILE, MAX_UNPACKED, MAX_LINE, MAX_LEAVES, MAX_CLAIMS = 2**26, 2**27, 2**22, 200_000, 64
T = TypeVar("T")


class Claim(NamedTuple):
    is_safe: bool
    region: Region
    arguments: dict[str, Argument]


class FlowRecord(NamedTuple):
    signals: Signals | None
    steps: list[tuple[Move, tuple[float, ...]]] | Course  # A move has its padding.
    claims: list[Claim]


def lines(data: bytes) -> Iterator[bytes]:
    plain = io.BytesIO(data)
    stream = gzip.GzipFile(fileobj=plain) if data[:2] == b"\x1f\x8b" else plain
    try:
        while line := stream.readline(MAX_LINE + 1):
            limit(len(line), MAX_LINE, "bytes in a line")
            limit(stream.tell(), MAX_UNPACKED, "bytes in all lines")
            yield line
    except (OSError, EOFError, zlib.error) as error:
        raise RefusedError(f"it is truncated or damaged ({error})") from None


def read_header(line: bytes) -> tuple[list[Any], str, int]:
    """The hashes of the problem and the network, the verdict, and the number of further lines."""
    keys = ("witness", "problem", "network", "verdict", "lines")
    version, problem, network, verdict, count = _object(_parse(line), *keys)
    if _of(int, version) != FORMAT or verdict not in VERDICTS:
        raise RefusedError(f"it is not a witness of format {FORMAT} with a known verdict")
    return [problem, network], verdict, _integer(count, 1, MAX_LEAVES)


def read_leaf(line: bytes, problem: Problem) -> tuple[str | list[str], list[FlowRecord]]:
    """A box of the cover, by its path, or one start, as decimals; and its flows."""
    place, flows = _object(_parse(line), "box", "flows")
    for text in () if isinstance(place, str) else _list(place, len(problem.axes)):
        decimal(_of(str, text))
    place = _path(place, problem) if isinstance(place, str) else place
    return place, [_flow(each, problem) for each in _list(flows)]


def _flow(value: Any, problem: Problem) -> FlowRecord:
    if "counts" in _of(dict, value):
        symbols, passes, counts, claims = _object(value, "symbols", "passes", "counts", "claims")
        counts = [_integer(count, 1, 2**16) for count in _list(counts)]
        limit(len(counts), len(problem.landmarks) - 1, "counts")
        limit(len(_list(claims)), MAX_CLAIMS, "claims in a wide flow")
        course = Course(_integer(symbols, 0, 1000), _integer(passes, 1, 8), counts)
        return FlowRecord(None, course, [_claim(each, problem) for each in claims])
    signals, shapes, steps, claims = _object(value, "signals", "shapes", "steps", "claims")
    axes, records = len(problem.axes), []
    keys: list[ShapeKey] = []
    for weights, order in (_list(each, 2) for each in _list(shapes)):
        weights = tuple(_integer(weight, 1, 65_536) for weight in _list(weights, axes + 1))
        keys.append((weights, _integer(order, 0, 80)))
    for end, shape, slope, extrapolate, count, padding in (_list(x, 6) for x in _list(steps)):
        end = None if end is None else _floats(end, axes + 1)
        shape, slope = (keys[_integer(each, 0, len(keys) - 1)] for each in (shape, slope))
        padding = _floats(padding, problem.states)
        move = Move(end, (shape, slope), _of(bool, extrapolate), _integer(count, 1, 1000))
        records.append((move, padding))
    if not records or min(min(padding) for _, padding in records) <= 0:
        raise RefusedError("a flow needs steps, and each padding must be positive")
    if signals is not None:
        signals = [_signal(each) for each in _list(signals, len(problem.disturbances))]
    return FlowRecord(signals, records, [_claim(each, problem) for each in _list(claims)])


def _signal(value: Any) -> tuple[list[fmpq], list[fmpq]]:
    times, values = _object(value, "times", "values")
    times = list(_floats(times, len(_list(values))))
    if times[:1] != [0] or times != sorted(set(times)):
        raise RefusedError("a signal's times do not rise from 0")
    return [exact(time) for time in times], [decimal(_of(str, each)) for each in values]


def _claim(value: Any, problem: Problem) -> Claim:
    is_safe, path, side, arguments = _object(value, "safe", "cell", "side", "arguments")
    if side is not None:
        *normal, level = (_integer(x, -(2**53), 2**53) for x in _list(side, len(problem.axes) + 1))
        if not 1 <= sum(map(bool, normal)) <= 10:
            raise RefusedError("a normal must have 1 to 10 entries that are not 0")
        side = Side(tuple(normal), level)
    found = {name: _argument(each) for name, each in _of(dict, arguments).items()}
    return Claim(_of(bool, is_safe), Region(_path(path, problem), side), found)


def _argument(value: Any) -> Argument:
    if isinstance(value, list):
        return [_tree(each, 30) for each in value]
    slab, tau = _object(value, "slab", "tau")
    return Instant(_integer(slab, 0, 2**31), exact(_floats([tau], 1)[0]))


def _tree(value: Any, height: int) -> Tree:
    if isinstance(value, list) and height:
        early, late = _list(value, 2)
        return _tree(early, height - 1), _tree(late, height - 1)
    return None if value is None else _integer(value, 0, 400)


def _path(value: Any, problem: Problem) -> str:
    path, letters = _of(str, value), string.ascii_lowercase[: len(problem.axes)]
    if len(path) > 400 or set(path) - set(letters + letters.upper()):
        raise RefusedError(f"{path!r:.40} is not a path")
    return path


def _parse(line: bytes) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(dict(pairs)) < len(pairs):
            raise RefusedError("an object has a key twice")
        return dict(pairs)

    try:
        return json.loads(line.decode("ascii"), object_pairs_hook=unique)
    except (ValueError, RecursionError) as error:
        raise RefusedError(f"it is not JSON in ASCII ({error})") from None


def _of(kind: type[T], value: Any) -> T:
    if type(value) is not kind:
        raise RefusedError(f"expected {kind.__name__}, not {type(value).__name__}")
    return value


def _object(value: Any, *keys: str) -> list[Any]:
    if set(_of(dict, value)) != set(keys):
        raise RefusedError(f"expected an object with exactly the keys {', '.join(keys)}")
    return [value[key] for key in keys]


def _list(value: Any, length: int | None = None) -> list[Any]:
    entries: list[Any] = _of(list, value)
    if length is not None and len(entries) != length:
        raise RefusedError(f"expected a list of {length}, not of {len(entries)}")
    return entries


def _integer(value: Any, least: int, most: int) -> int:
    if not least <= _of(int, value) <= most:
        raise RefusedError(f"expected an integer from {least} to {most}")
    return int(value)


def _floats(value: Any, length: int) -> tuple[float, ...]:
    if not all(isfinite(_of(float, each)) for each in _list(value, length)):
        raise RefusedError("a number is not finite")
    return tuple(value)
