"""A problem file, read into tapes and landmarks.

The graph's inputs are the states and any held outputs, then t, a step's half length, the axes and
the disturbances.
"""

import ast
import re
import tomllib
import unicodedata
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from functools import cmp_to_key
from itertools import pairwise
from typing import Any, Literal, NamedTuple

from flint import arb, fmpq

from . import networks
from .errors import RefusedError, at, refuse_if
from .graph import Form, Graph, Tape
from .rounding import Number

NAME = r"[^\W\d]\w*"
_DECIMAL = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_SIGNS = {"^": "**"} | {x: x for x in ("**", "<=", ">=", "and", "or", *"-+*/(),<>")}
_OF_TWO = {"Add": "add", "Sub": "subtract", "Mult": "multiply", "Div": "divide", "Pow": "power"}
_OF_ONE = ("sin", "cos", "tan", "sinh", "cosh", "tanh", "exp", "log", "sqrt", "abs")
_RANGES = ("parameters", "disturbances", "initial")
_TABLES = ("constants", *_RANGES, "definitions", "dynamics", "update")
_PORTS = ("network", "inputs", "outputs", "period", "input", "output")
_NOTES = ("name", "description", "units", "estimate", "settings", "distribution")  # Not read.
_KEYS = {"sometime": "during", "always": "during", "end": "when", "crossing": "surface"}
MAX_STATES, MAX_AXES, MAX_SAMPLES = 64, 26, 100_000
Kind = Literal["landmark", "jump", "step"]


class Junction(NamedTuple):
    """All of its parts hold, or any does. A form holds if it is negative, and fails if positive.

    No claim is ever proved from a form that is 0, so `<` and `<=` need not be told apart.
    """

    needs_all: bool
    parts: "list[Form | Junction]"


def decimal(text: str) -> fmpq:
    exponent = text.lower().partition("e")[2] or "0"
    if len(text) > 1200 or not re.fullmatch(f"[-+]?{_DECIMAL}", text) or abs(int(exponent)) > 1200:
        raise RefusedError(f"{text[:40]!r} is not a decimal within the limits")
    return fmpq(*Fraction(text).as_integer_ratio())


class Parser:
    """Python's grammar has the same precedences. It sees signs, and a label for each other word."""

    def __init__(self, graph: Graph, look_up: Callable[[str], Form], text: str) -> None:
        words = re.findall(rf"{_DECIMAL}|{NAME}|\*\*|[<>]=?|[^ \t\r\n]", text)
        self.graph, self.look_up = graph, look_up
        self.words = {f"_{number}": word for number, word in enumerate(words)}
        source = " ".join(_SIGNS.get(word, label) for label, word in self.words.items())
        try:
            self.tree = ast.parse(source, mode="eval").body
        except (SyntaxError, MemoryError):
            why = "the referee does not know choices (`if`)" if "if" in words else None
            raise RefusedError(why or f"expected an expression, not {text!r:.60}") from None

    def number(self, node: ast.expr | None = None) -> Form:
        match node or self.tree:
            case ast.Name(label):
                word = self.words[label]
                return self.look_up(word) if re.fullmatch(NAME, word) else Form(decimal(word))
            case ast.UnaryOp(sign, u):
                return self.graph.combine((-1 if type(sign) is ast.USub else 1, self.number(u)))
            case ast.BinOp(left, operator, right):
                apply: Callable[..., Form] = getattr(self.graph, _OF_TWO[type(operator).__name__])
                return apply(self.number(left), self.number(right))
            case ast.Call(ast.Name(label), [_, *_] as arguments, []):
                return self._call(self.words[label], [self.number(each) for each in arguments])
        raise RefusedError("a condition or a list stands where a number must")

    def condition(self, node: ast.expr | None = None) -> Junction:
        match node or self.tree:
            case ast.BoolOp(word, parts):
                return Junction(type(word) is ast.And, [self.condition(each) for each in parts])
            case ast.Compare(first, signs, others):
                rises = {type(sign) in (ast.Lt, ast.LtE) for sign in signs}
                refuse_if(len(rises) > 1, "a chain of comparisons has both directions")
                sides = [self.number(each) for each in (first, *others)][:: 1 if any(rises) else -1]
                return Junction(True, [self.graph.subtract(a, b) for a, b in pairwise(sides)])
        raise RefusedError("a number stands where a condition must")

    def _call(self, name: str, arguments: list[Form]) -> Form:
        graph = self.graph
        match name, arguments:
            case _, [u] if name in _OF_ONE:
                return graph.apply(name, u)
            case "max" | "min", _:
                return (graph.maximum if name == "max" else graph.minimum)(*arguments)
            case "clip", [u, low, high]:
                return graph.minimum(graph.maximum(u, low), high)
            case "norm", _:
                squares = ((1, graph.multiply(u, u)) for u in arguments)
                return graph.apply("sqrt", graph.combine(*squares))
        raise RefusedError(f"the referee does not know the function `{name}` of {len(arguments)}")


class Requirement(NamedTuple):
    when: str
    window: tuple[int, int]  # Its first and last landmarks.
    condition: Junction
    forms: int  # The tape gives so many, the comparisons and then the excess, and any surface.
    tape: Tape
    surface: Tape | None


def document(text: bytes) -> dict[str, Any]:
    try:
        return tomllib.loads(text.decode("utf-8-sig"), parse_float=Decimal)
    except (ValueError, ArithmeticError, RecursionError) as error:
        raise RefusedError(f"it is not TOML in UTF-8 ({error})") from None


class Problem:
    def __init__(self, text: bytes, network: bytes | None) -> None:
        known = (*_TABLES, *_NOTES, "horizon", "period", "controller", "require")
        file = _table(document(text), known)
        self._tables = {key: _table(file.get(key, {})) for key in _TABLES}
        controller = _table(file.get("controller", {}), _PORTS)
        self._names: dict[str, Form] = {"pi": Form(arb.pi())}
        self._failures: dict[str, RefusedError] = {}
        self._known: dict[str, Number] = {}
        self.graph = Graph(0)
        for name, value in self._tables["constants"].items():
            self._define(name, Form(self._constant(value, name)))
        self.horizon = self._constant(file.get("horizon"), "horizon")
        refuse_if(controller and "period" in file, "a `period` stands beside a controller")
        period = controller.get("period", file.get("period"))
        self.period = None if period is None else self._constant(period, "period")
        held = _list(controller.get("outputs")) if "period" in controller else []
        self._read_domain(len(held))
        self._read_loop(controller, network, held)
        self._read_requirements(_list(file.get("require")))

    def stops(self, landmark: int) -> list[tuple[Tape | None, Kind]]:
        """A landmark's slabs, each after its tape. At a sample the controller runs first."""
        is_sample = landmark in self.samples
        jumps = is_sample and self.update and landmark + 1 < len(self.landmarks)
        look: tuple[Tape | None, Kind] = self.control if is_sample else None, "landmark"
        return [look, (self.update, "jump")] if jumps else [look]

    def _read_domain(self, held: int) -> None:
        parameters, initial = self._tables["parameters"], self._tables["initial"]
        ranged = [*parameters.items(), *((k, v) for k, v in initial.items() if type(v) is list)]
        ranges = {name: self._range(value, name) for name, value in ranged}
        self.axes = {name: ends for name, ends in ranges.items() if _order(*ends)}
        noises = self._tables["disturbances"].items()
        self.disturbances = {name: self._range(value, name) for name, value in noises}
        self.states = len(initial) + held
        if not initial or max(self.states, len(noises)) > MAX_STATES or len(self.axes) > MAX_AXES:
            raise RefusedError(f"the referee takes 1 to {MAX_STATES} states, and {MAX_AXES} axes")
        graph = self.graph = Graph(self.states + 2 + len(self.axes) + len(noises))
        starts = {name: Form(ends[0]) for name, ends in ranges.items()}
        starts |= {name: graph.value(i) for i, name in enumerate(self.axes, self.states + 2)}
        for name in parameters:
            self._define(name, starts[name])
        forms = [starts.get(name) or self._form(value, name) for name, value in initial.items()]
        self.initial = Tape(graph, forms + [Form(fmpq(0))] * held)
        self._names["t"] = graph.value(self.states)
        for number, name in enumerate(initial):
            self._define(name, graph.value(number))
        noisy = range(graph.inputs - len(noises), graph.inputs)
        for number, name in zip(noisy, self.disturbances, strict=True):
            self._define(name, graph.value(number))
        self._jumpy = {*range(len(initial), self.states), *noisy}

    def _read_loop(self, controller: Any, network: bytes | None, held: list[str]) -> None:
        graph, names = self.graph, list(self._tables["initial"])
        states = [graph.value(number) for number in range(self.states)]
        self.control = self.update = None
        self._read_definitions(list(self._tables["definitions"]))
        refuse_if(bool(controller) != (network is not None), "a network goes with a controller")
        if network is not None:
            inputs = [self._form(each, "inputs") for each in _list(controller.get("inputs"))]
            outputs = networks.read(graph, network, inputs, controller)
            if len(outputs) != len(_list(controller.get("outputs"))):
                raise RefusedError(f"the network has {len(outputs)} outputs")
            if held:
                self.control = Tape(graph, states[: len(names)] + outputs)
                outputs = states[len(names) :]
            for name, output in zip(controller["outputs"], outputs, strict=True):
                self._define(name, output)
            self._read_definitions(list(self._failures))
        dynamics, updates = (_table(self._tables[key], names) for key in ("dynamics", "update"))
        if {*dynamics, *updates} != set(names) or (updates and self.period is None):
            raise RefusedError("each state needs a rate or an update, and an update a period")
        self.rates = [self._form(dynamics.get(name, 0), name) for name in names + held]
        self.field = Tape(graph, self.rates, factor=graph.value(self.states + 1))
        if updates:
            jumps = [self._form(updates.get(name, name), name) for name in names + held]
            self.update = Tape(graph, jumps)

    def _read_definitions(self, names: list[str]) -> None:
        """One that cannot be read is an error only where it is used."""
        for name in names:
            self._failures.pop(name, None)
            self._define(name, Form(fmpq(0)))
            del self._names[name]
            try:
                self._names[name] = self._form(self._tables["definitions"][name], name)
            except RefusedError as error:
                self._failures[name] = error

    def _read_requirements(self, entries: list[Any]) -> None:
        windows = []
        for entry in map(_table, entries):
            if not isinstance(entry.get("name"), str) or str(entry.get("when")) not in _KEYS:
                raise RefusedError("a requirement needs a `name`, and a known `when`")
            _table(entry, ("name", "when", "condition", _KEYS[entry["when"]]))
            whole = self.horizon if entry["when"] == "end" else fmpq(0), self.horizon
            windows.append(self._range(entry["during"], "during") if "during" in entry else whole)
        self._place([time for window in windows for time in window])
        self.requirements: dict[str, Requirement] = {}
        shared: dict[str, Tape] = {}  # One tape for each surface, so that it is evaluated once.
        for entry, window in zip(entries, windows, strict=True):
            with at(f"in {entry['name']!r}"):
                condition = self._parser(entry.get("condition")).condition()
                is_crossing, text = entry["when"] == "crossing", entry.get("surface")
                surface = [self._form(text, "surface")] if is_crossing else []
                if self._jumpy.intersection(self.graph.needs(surface)):
                    raise RefusedError("the surface depends on a disturbance or a held output")
                refuse_if(entry["name"] in self.requirements, "two requirements have this name")
            first, last = (sum(_order(x, time) < 0 for x in self.landmarks) for time in window)
            forms = [*_comparisons(condition), self._excess(condition)]
            zero = shared.setdefault(str(text), Tape(self.graph, surface)) if surface else None
            tape = Tape(self.graph, forms + surface)
            found = Requirement(entry["when"], (first, last), condition, len(forms), tape, zero)
            self.requirements[entry["name"]] = found

    def _place(self, times: list[Number]) -> None:
        """The landmarks are 0, the horizon, those times and the samples."""
        samples: list[Number] = []
        is_inside = all(_order(0, time) <= 0 <= _order(self.horizon, time) for time in times)
        refuse_if(not (self.horizon > 0 and is_inside), "the horizon is empty, or misses a window")
        if self.period is not None:
            if not self.period * MAX_SAMPLES >= self.horizon:
                raise RefusedError(f"the horizon must be at most {MAX_SAMPLES:,} periods")
            samples = [fmpq(0)]
            while _order(time := len(samples) * self.period, self.horizon) <= 0:
                samples.append(time)
        self.landmarks: list[Number] = []
        self.samples: set[int] = set()
        marks = [(t, False) for t in (fmpq(0), self.horizon, *times)] + [(t, True) for t in samples]
        for time, is_sample in sorted(marks, key=lambda mark: cmp_to_key(_order)(mark[0])):
            if not self.landmarks or _order(self.landmarks[-1], time):
                self.landmarks.append(time)
            if is_sample:
                self.samples.add(len(self.landmarks) - 1)

    def _excess(self, part: Form | Junction) -> Form:
        """A condition as one form, in which the parts of an `or` may cancel."""
        if isinstance(part, Form):
            return part
        return self.graph.maximum(*map(self._excess, part.parts), sign=1 if part.needs_all else -1)

    def _define(self, name: Any, form: Form) -> None:
        is_name = isinstance(name, str) and re.fullmatch(NAME, name)
        if not is_name or not unicodedata.is_normalized("NFC", name):
            raise RefusedError(f"{name!r} is not a name in Unicode's composed form")
        if name in self._names or name in self._failures or name in ("t", "and", "or"):
            raise RefusedError(f"the name {name!r} is taken")
        self._names[name] = form

    def _look_up(self, name: str) -> Form:
        if name not in self._names:
            raise self._failures.get(name) or RefusedError(f"the name {name!r} is unknown here")
        return self._names[name]

    def _parser(self, value: Any) -> Parser:
        if type(value) not in (str, int) and not (type(value) is Decimal and value.is_finite()):
            raise RefusedError("expected a finite number or an expression")
        return Parser(self.graph, self._look_up, str(value))

    def _form(self, value: Any, place: str) -> Form:
        with at(f"in {place!r}"):
            return self._parser(value).number()

    def _constant(self, value: Any, place: str) -> Number:
        """The same text gives the same object, so that `_order` can see that they are equal."""
        form = self._form(value, place)
        refuse_if(form.terms, f"{place!r} is not a constant")
        return self._known.setdefault(str(value), form.constant)

    def _range(self, value: Any, place: str) -> tuple[Number, Number]:
        ends = [self._constant(end, place) for end in _list(value)]
        refuse_if(len(ends) != 2 or _order(*ends) > 0, f"{place!r} is not a range [low, high]")
        return ends[0], ends[1]


def _order(a: Number, b: Number) -> int:
    if a is b or a == b:
        return 0
    if a < b or a > b:
        return -1 if a < b else 1
    raise RefusedError(f"the referee cannot tell whether {a} and {b} are equal")


def _comparisons(part: Form | Junction) -> list[Form]:
    return [part] if isinstance(part, Form) else [f for x in part.parts for f in _comparisons(x)]


def _table(value: Any, known: Any = None) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise RefusedError(f"expected a table, not {value!r:.40}")
    for key in value if known is not None else ():
        refuse_if(key not in known, f"the referee does not know the key {key!r}")
    return value


def _list(value: Any) -> list[Any]:
    if not isinstance(value, list) or not value:
        raise RefusedError(f"expected a list that is not empty, not {value!r:.40}")
    return value
