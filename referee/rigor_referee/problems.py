"""A problem file, read into tapes and landmarks.

The graph's inputs are the states and any held outputs, then t, a step's half length, the axes and
the disturbances.
"""

import re
import tomllib
import unicodedata
from decimal import Decimal
from functools import cmp_to_key
from typing import Any, NamedTuple

from flint import arb, fmpq

from . import networks
from .errors import RefusedError, at
from .expressions import NAME, Junction, Parser
from .graph import Form, Graph
from .rounding import Number
from .tapes import Tape

_RANGES = ("parameters", "disturbances", "initial")
_TABLES = ("constants", *_RANGES, "definitions", "dynamics", "update")
_PORTS = ("network", "inputs", "outputs", "period", "input", "output")
# These change no run and no requirement.
_NOTES = ("name", "description", "units", "estimate", "settings", "distribution")
_KEYS = {"sometime": "during", "always": "during", "end": "when", "crossing": "surface"}
MAX_STATES, MAX_AXES, MAX_SAMPLES = 64, 26, 100_000


class Requirement(NamedTuple):
    """Its tape gives the condition's comparisons, and then any surface. Its window is landmarks."""

    when: str
    window: tuple[int, int]
    condition: Junction
    comparisons: int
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
        if controller and "period" in file:
            raise RefusedError("a `period` stands beside a controller")
        period = controller.get("period", file.get("period"))
        self.period = None if period is None else self._constant(period, "period")
        held = _list(controller.get("outputs")) if "period" in controller else []
        self._read_domain(len(held))
        self._read_loop(controller, network, held)
        self._read_requirements(_list(file.get("require")))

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
        if bool(controller) != (network is not None):
            raise RefusedError("a network must be given exactly if there is a controller")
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
        for entry, window in zip(entries, windows, strict=True):
            with at(f"in {entry['name']!r}"):
                condition = self._branches(self._parser(entry.get("condition")).condition(), 4)
                is_crossing = entry["when"] == "crossing"
                surface = [self._form(entry.get("surface"), "surface")] if is_crossing else []
                if self._jumpy.intersection(self.graph.needs(surface)):
                    raise RefusedError("the surface depends on a disturbance or a held output")
                if entry["name"] in self.requirements:
                    raise RefusedError("two requirements have this name")
            first, last = (sum(_order(x, time) < 0 for x in self.landmarks) for time in window)
            forms, alone = _comparisons(condition), Tape(self.graph, surface) if surface else None
            tape = Tape(self.graph, forms + surface)
            found = Requirement(entry["when"], (first, last), condition, len(forms), tape, alone)
            self.requirements[entry["name"]] = found

    def _place(self, times: list[Number]) -> None:
        """The landmarks are 0, the horizon, those times and the samples."""
        samples: list[Number] = []
        is_inside = all(_order(0, time) <= 0 <= _order(self.horizon, time) for time in times)
        if not (self.horizon > 0 and is_inside):
            raise RefusedError("the horizon must be positive, and hold every window")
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

    def _branches(self, part: Form | Junction, depth: int) -> Any:
        """r + c relu(u) is the larger of r and r + c u if c > 0, and the lesser if c < 0."""
        if isinstance(part, Junction):
            return Junction(part.needs_all, [self._branches(each, depth) for each in part.parts])
        graph = self.graph
        kinks = [i for i, c in part.terms.items() if graph.nodes[i].kind == "relu" and abs(c) > 0]
        if not 0 < len(kinks) <= depth:
            return part
        factor, (argument,) = part.terms[max(kinks)], graph.nodes[max(kinks)].arguments
        rest = Form(part.constant, {i: c for i, c in part.terms.items() if i != max(kinks)})
        both = Junction(bool(factor > 0), [rest, graph.combine((1, rest), (factor, argument))])
        return self._branches(both, depth - 1)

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
        if form.terms:
            raise RefusedError(f"{place!r} is not a constant")
        return self._known.setdefault(str(value), form.constant)

    def _range(self, value: Any, place: str) -> tuple[Number, Number]:
        ends = [self._constant(end, place) for end in _list(value)]
        if len(ends) != 2 or _order(*ends) > 0:
            raise RefusedError(f"{place!r} is not a range [low, high]")
        return ends[0], ends[1]


def _order(a: Number, b: Number) -> int:
    if a is b or a == b:
        return 0
    if a < b or a > b:
        return -1 if a < b else 1
    raise RefusedError(f"the referee cannot tell whether {a} and {b} are equal")


def _comparisons(part: Form | Junction) -> list[Form]:
    if isinstance(part, Form):
        return [part]
    return [form for each in part.parts for form in _comparisons(each)]


def _table(value: Any, known: Any = None) -> dict[str, Any]:
    if not isinstance(value, dict):
        raise RefusedError(f"expected a table, not {value!r:.40}")
    for key in value if known is not None else ():
        if key not in known:
            raise RefusedError(f"the referee does not know the key {key!r}")
    return value


def _list(value: Any) -> list[Any]:
    if not isinstance(value, list) or not value:
        raise RefusedError(f"expected a list that is not empty, not {value!r:.40}")
    return value
