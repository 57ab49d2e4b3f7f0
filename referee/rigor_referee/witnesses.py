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

from .errors import RefusedError, limit, refuse_if
from .flights import Course
from .flows import Move, ShapeKey, Signals
from .problems import Problem, decimal
from .requirements import Argument, Instant, Region, Side, Tree
from .rounding import exact

FORMAT, VERDICTS = 1, ("proved", "refuted", "undecided")
MAX_FILE, MAX_UNPACKED, MAX_LINE, MAX_LEAVES, MAX_CLAIMS = 2**26, 2**27, 2**22, 200_000, 64
T = TypeVar("T")
Where = str | list[str]  # A box of the cover, by its path, or one start, as decimals.
Stage = tuple[Any, list[tuple[Move, tuple[float, ...]]]]  # Where it is, and moves with paddings.


class Claim(NamedTuple):
    is_safe: bool
    region: Region
    arguments: dict[str, Argument]


class FlowRecord(NamedTuple):
    signals: Signals | None
    steps: list[Stage] | Course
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


def read_leaf(line: bytes, problem: Problem) -> tuple[Where, list[FlowRecord]]:
    where, flows = _object(_parse(line), "box", "flows")
    for text in () if isinstance(where, str) else _list(where, len(problem.axes)):
        decimal(_of(str, text))
    where = _path(where, problem) if isinstance(where, str) else where
    return where, [_flow(each, where, problem) for each in _list(flows)]


def _flow(value: Any, where: Where, problem: Problem) -> FlowRecord:
    if "counts" in _of(dict, value):
        symbols, passes, counts, claims = _object(value, "symbols", "passes", "counts", "claims")
        counts = [_integer(count, 1, 2**16) for count in _list(counts)]
        limit(len(counts), len(problem.landmarks) - 1, "counts")
        limit(len(_list(claims)), MAX_CLAIMS, "claims in a wide flow")
        course = Course(_integer(symbols, 0, 1000), _integer(passes, 1, 8), counts)
        return FlowRecord(None, course, [_claim(each, problem) for each in claims])
    signals, shapes, steps, claims = _object(value, "signals", "shapes", "steps", "claims")
    axes, keys = len(problem.axes), list[ShapeKey]()
    for weights, order in (_list(each, 2) for each in _list(shapes)):
        weights = tuple(_integer(weight, 1, 65_536) for weight in _list(weights, axes + 1))
        keys.append((weights, _integer(order, 0, 80)))
    letters = "".join(step for step in _list(steps) if isinstance(step, str))
    refuse_if(letters and where[-len(letters) :] != letters, "its halvings do not lead to its box")
    stages: list[Stage] = [(where[: len(where) - len(letters)], [])]
    for step in steps:
        if isinstance(step, str) and step:
            stages.append((stages[-1][0] + step, []))
            continue
        end, shape, slope, extrapolate, count, padding = _list(step, 6)
        end = None if end is None else _floats(end, axes + 1)
        shape, slope = (keys[_integer(each, 0, len(keys) - 1)] for each in (shape, slope))
        move = Move(end, (shape, slope), _of(bool, extrapolate), _integer(count, 1, 1000))
        stages[-1][1].append((move, _floats(padding, problem.states)))
    if not stages[0][1] or min(min(x) for _, steps in stages for _, x in steps) <= 0:
        raise RefusedError("a flow needs a first step, and each padding must be positive")
    if signals is not None:
        signals = [_signal(each) for each in _list(signals, len(problem.disturbances))]
    return FlowRecord(signals, stages, [_claim(each, problem) for each in _list(claims)])


def _signal(value: Any) -> tuple[list[fmpq], list[fmpq]]:
    times, values = _object(value, "times", "values")
    times = list(_floats(times, len(_list(values))))
    refuse_if(times[:1] != [0] or times != sorted(set(times)), "a signal's times must rise from 0")
    return [exact(time) for time in times], [decimal(_of(str, each)) for each in values]


def _claim(value: Any, problem: Problem) -> Claim:
    is_safe, path, side, arguments = _object(value, "safe", "cell", "side", "arguments")
    if side is not None:
        *normal, level = (_integer(x, -(2**53), 2**53) for x in _list(side, len(problem.axes) + 1))
        refuse_if(not 1 <= sum(map(bool, normal)) <= 10, "a normal needs 1 to 10 nonzero entries")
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
    path, axes = _of(str, value), string.ascii_lowercase[: len(problem.axes)]
    refuse_if(len(path) > 400 or path.strip(axes + axes.upper()), f"{path!r:.40} is not a path")
    return path


def _parse(line: bytes) -> Any:
    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        refuse_if(len(dict(pairs)) < len(pairs), "an object has a key twice")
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
    refuse_if(set(_of(dict, value)) != set(keys), f"expected exactly the keys {', '.join(keys)}")
    return [value[key] for key in keys]


def _list(value: Any, length: int | None = None) -> list[Any]:
    entries: list[Any] = _of(list, value)
    refuse_if(length not in (None, len(entries)), f"expected {length} entries, not {len(entries)}")
    return entries


def _integer(value: Any, least: int, most: int) -> int:
    refuse_if(not least <= _of(int, value) <= most, f"expected an integer from {least} to {most}")
    return int(value)


def _floats(value: Any, length: int) -> tuple[float, ...]:
    numbers = tuple(_of(float, each) for each in _list(value, length))
    refuse_if(not all(map(isfinite, numbers)), "a number is not finite")
    return numbers
