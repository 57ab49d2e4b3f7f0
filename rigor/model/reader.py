"""Builds a `Problem` from its files, and refuses what is ambiguous or cannot be proved."""

from __future__ import annotations

import copyreg
import math
import os
from collections.abc import Mapping
from itertools import combinations
from pathlib import Path
from string import ascii_lowercase

from rigor.errors import InputError
from rigor.model import graph, limits
from rigor.model.constants import PRECISIONS, approximate, compare, decimal
from rigor.model.document import Decimal, Table, as_list, as_table, as_text, parse_document
from rigor.model.expression import (
    NAME,
    RESERVED,
    admit,
    parse_condition,
    parse_expression,
    require_defined,
)
from rigor.model.files import gather
from rigor.model.graph import Node
from rigor.model.messages import place, printable, quoted, suggestion
from rigor.model.problem import TIME, Axis, EstimateSettings, Problem, Requirement, Source

SETTINGS = ("tolerance", "max_leaves", "max_depth")

_REQUIRED = ("name", "horizon", "initial", "dynamics", "require")
_OPTIONAL = ("constants", "parameters", "controller", "definitions", "estimate", "settings")
_WHEN = ("sometime", "always", "end", "crossing")
# A path in a certificate has one letter for each axis.
_MAX_AXES = len(ascii_lowercase)


def load_problem(
    path: str | os.PathLike[str], network: str | os.PathLike[str] | None = None
) -> Problem:
    """Read a problem file and its network, or `network` in place of it. Raises InputError."""
    source, found = gather(Path(path), None if network is None else Path(network))
    with place(path):
        return _Reader(source, str(found)).problem()


def read_problem(source: Source) -> Problem:
    """The problem that these bytes state. Opens no file. Raises InputError."""
    return _Reader(source, "network").problem()


# A problem is pickled as its source, and read again.
copyreg.pickle(Problem, lambda problem: (read_problem, (problem.source,)))


class _Reader:
    """Reads the sections in order. Each may use the names of those before it."""

    def __init__(self, source: Source, network_label: str) -> None:
        self.source, self.network_label = source, network_label
        self.document = as_table(parse_document(source.text), _REQUIRED, _OPTIONAL)
        self.budget = limits.Budget()
        self.names: dict[str, Node] = {}
        self.domain: list[Axis] = []

    def problem(self) -> Problem:
        with place("name"):
            title = _label(self.document["name"])
        for name, value in self.section("constants").items():
            with place(f"[constants] {name}"):
                self.define(name, self.formula(value))
        with place("horizon"):
            horizon = self.positive(self.document["horizon"])
        for name, value in self.section("parameters").items():
            with place(f"[parameters] {name}"):
                self.define(name, self.range(name, value))
        parameters = tuple(axis.name for axis in self.domain)
        initial = self.initial()
        self.names[TIME] = graph.variable(TIME)
        with place("[controller]"):
            control, outputs, period = self.controller(horizon)
        for name, value in self.section("definitions").items():
            with place(f"[definitions] {name}"):
                self.define(name, self.formula(value))
        dynamics = self.dynamics(initial)
        requirements = self.requirements(horizon, outputs if period else ())
        self.order_times([horizon, *(end for r in requirements for end in r.during)], period)
        with place("[estimate]"):
            estimate = self.estimate(initial)
        with place("[settings]"):
            settings = self.numbers(as_table(self.document.get("settings", {}), (), SETTINGS))
        return Problem(
            source=self.source,
            name=title,
            horizon=horizon,
            domain=tuple(self.domain),
            parameters=parameters,
            initial=initial,
            dynamics=dynamics,
            control=control,
            outputs=outputs,
            period=period,
            requirements=requirements,
            names=self.names,
            estimate=estimate,
            settings=settings,
        )

    def section(self, key: str) -> Table:
        """A table whose keys are names that the user chooses."""
        with place(f"[{key}]"):
            table = as_table(self.document.get(key, {}))
            return {_name(name): value for name, value in table.items()}

    def define(self, name: str, node: Node) -> None:
        if name in self.names:
            raise InputError(f"{quoted(name)} is already defined")
        self.names[name] = admit(node, self.budget)

    def formula(self, value: object) -> Node:
        if isinstance(value, str):
            return parse_expression(as_text(value), self.names, self.budget)
        if isinstance(value, Decimal):
            return graph.number(decimal(value.text))
        if type(value) is int:
            return admit(graph.number(value), self.budget)
        raise InputError(f"expected a number or an expression in quotes, found {quoted(value)}")

    def constant(self, value: object) -> Node:
        node = self.formula(value)
        if node.variables:
            raise InputError(f"must be a constant, but depends on {min(node.variables)}")
        require_defined(node, self.budget)
        self.pay_for_decision(node)
        if not math.isfinite(approximate(node)):
            raise InputError("is too large for binary64")
        return node

    def positive(self, value: object) -> Node:
        node = self.constant(value)
        if self.order(node, graph.number(0), "it and 0") <= 0 or approximate(node) == 0:
            raise InputError(f"must be positive, but is {approximate(node):g}")
        return node

    def pay_for_decision(self, *nodes: Node) -> None:
        size = sum(len(part.args) for part in graph.ordered(nodes))
        self.budget.spend(50 + size * PRECISIONS[-1] // 32)

    def order(self, a: Node, b: Node, what: str) -> int:
        self.pay_for_decision(admit(a, self.budget), admit(b, self.budget))
        if (sign := compare(a, b)) is None:
            raise InputError(f"cannot decide the order of {what}; if equal, write them alike")
        return sign

    def ends(self, value: object) -> tuple[Node, Node]:
        """The ends of `[low, high]`. They are one node if they are equal."""
        if not isinstance(value, list) or len(value) != 2:
            raise InputError(f"expected a range [low, high], found {quoted(value)}")
        low, high = map(self.constant, value)
        sign = self.order(low, high, "the ends of the range")
        if sign > 0:
            raise InputError(f"the range {quoted(value)} is reversed; write [low, high]")
        return low, high if sign else low

    def range(self, name: str, value: object) -> Node:
        low, high = self.ends(value)
        if low is high:
            return low
        self.domain.append(Axis(name, low, high))
        limits.require(len(self.domain), _MAX_AXES, "the number of ranges")
        return graph.variable(name)

    def initial(self) -> dict[str, Node]:
        initial, table = {}, self.section("initial")
        if not table:
            raise InputError("[initial]: there must be at least one state")
        limits.require(len(table), limits.MAX_STATES, "[initial]: the number of states")
        for name, value in table.items():
            with place(f"[initial] {name}"):
                is_range = isinstance(value, list)
                initial[name] = self.range(name, value) if is_range else self.formula(value)
        for name in initial:
            with place(f"[initial] {name}"):
                self.define(name, graph.variable(name))
        return initial

    def controller(self, horizon: Node) -> tuple[Node | None, tuple[str, ...], Node | None]:
        if "controller" not in self.document:
            if self.source.network is not None or self.source.weights:
                raise InputError("a network was given, but the problem has no such section")
            return None, (), None
        table = as_table(self.document["controller"], ("network", "inputs", "outputs"), ("period",))
        with place("network"):
            as_text(table["network"])
            if self.source.network is None:
                raise InputError("the network's file is missing")
        with place("inputs"):
            inputs = [
                admit(self.formula(value), self.budget)
                for value in as_list(table["inputs"], limits.MAX_STATES)
            ]
        with place("period"):
            period = self.positive(table["period"]) if "period" in table else None
            if period and approximate(horizon) > limits.MAX_PERIODS * approximate(period):
                raise InputError(f"the horizon is more than {limits.MAX_PERIODS:,} periods")
        from rigor.model.network import apply_network  # Importing onnx takes a while.

        with place(self.network_label):
            control = apply_network(
                self.source.network, inputs, dict(self.source.weights), self.budget
            )
        if period is None and any(part.op == "relu" for part in graph.ordered([control])):
            raise InputError(
                "the network has a kink (Relu, LeakyRelu, Clip or the like), which is not "
                "supported under continuous feedback; give the controller's `period`"
            )
        with place("outputs"):
            outputs = tuple(map(_name, as_list(table["outputs"], limits.MAX_STATES)))
            if len(outputs) != control.width:
                raise InputError(f"{len(outputs)} named, but the network gives {control.width}")
            for i, name in enumerate(outputs):
                self.define(name, graph.variable(name) if period else graph.select(control, [i]))
        return control, outputs, period

    def dynamics(self, states: Mapping[str, Node]) -> dict[str, Node]:
        with place("[dynamics]"):
            table = as_table(self.document["dynamics"], (), states)
        dynamics = {}
        for name in states:
            with place(f"[dynamics] {name}"):
                if name not in table:
                    raise InputError("the derivative of this state is missing")
                dynamics[name] = self.formula(table[name])
        return dynamics

    def requirements(self, horizon: Node, held: tuple[str, ...]) -> tuple[Requirement, ...]:
        if isinstance(self.document["require"], dict):
            raise InputError("[require]: write [[require]], with double brackets")
        with place("[[require]]"):
            tables = as_list(self.document["require"], limits.MAX_REQUIREMENTS)
        found: dict[str, Requirement] = {}
        for number, table in enumerate(tables, 1):
            with place(f"[[require]] {number}"):
                requirement = self.requirement(table, horizon)
                if found.setdefault(requirement.name, requirement) is not requirement:
                    raise InputError(f"the name {quoted(requirement.name)} is already taken")
                if requirement.surface and not requirement.surface.variables.isdisjoint(held):
                    raise InputError("surface: it cannot depend on held outputs, which jump")
        return tuple(found.values())

    def requirement(self, value: object, horizon: Node) -> Requirement:
        table = as_table(value, ("name", "when", "condition"), ("during", "surface"))
        with place("name"):
            name = _label(table["name"])
        when = table["when"]
        with place("when"):
            if as_text(when) not in _WHEN:
                raise InputError(f"unknown value {quoted(when)}{suggestion(when, _WHEN)}")
        with place("condition"):
            text = as_text(table["condition"])
            condition, comparison = parse_condition(text, self.names, self.budget)
            if comparison:
                require_defined(comparison.threshold, self.budget)
                self.pay_for_decision(comparison.threshold)
                approximate(comparison.threshold)  # Bounds are stated relative to this float.
        zero = graph.number(0)
        during = (horizon if when == "end" else zero, horizon)
        with place("during"):
            if "during" in table:
                if when in ("end", "crossing"):
                    raise InputError(f"it applies to 'sometime' and 'always', not to {when!r}")
                during = self.ends(table["during"])
                before = self.order(during[0], zero, "its start and 0") < 0
                if before or self.order(during[1], horizon, "its end and the horizon") > 0:
                    raise InputError(f"it must lie within [0, {approximate(horizon):g}]")
        with place("surface"):
            if ("surface" in table) != (when == "crossing"):
                raise InputError("it must be given when, and only when, `when` is 'crossing'")
            surface_text = as_text(table["surface"]) if "surface" in table else None
            surface = None if surface_text is None else self.formula(surface_text)
        return Requirement(name, when, condition, comparison, during, surface, text, surface_text)

    def order_times(self, times: list[Node], period: Node | None) -> None:
        """A flow stops at each of these times, so it must be known which comes first."""
        distinct = {time: approximate(time) for time in dict.fromkeys(times)}
        for a, b in combinations(distinct, 2):
            if a.offset is None or b.offset is None or a.args or b.args:  # Not both rational.
                self.order(a, b, f"two times near {distinct[a]:g}, in `during` or `horizon`")
        if period:
            length = approximate(period)
            for time, value in distinct.items():
                nearest = period * round(value / length)
                self.order(time, nearest, f"the time {value:g} and a multiple of `period`")

    def estimate(self, states: Mapping[str, Node]) -> EstimateSettings:
        defaults = {"order": 4, "tolerance": Decimal("1e-6"), "max_splits": 10, "scale": {}}
        table = defaults | as_table(self.document.get("estimate", {}), (), defaults)
        with place("order"):
            order = self.whole(table["order"], 1, limits.MAX_ORDER)
        with place("max_splits"):
            max_splits = self.whole(table["max_splits"], 0, limits.MAX_DEPTH)
        with place("tolerance"):
            tolerance = approximate(self.positive(table["tolerance"]))
        with place("scale"):
            scale = self.numbers(as_table(table["scale"], (), states))
        return EstimateSettings(order, tolerance, max_splits, dict.fromkeys(states, 1.0) | scale)

    def whole(self, value: object, low: int, high: int) -> int:
        number = graph.rational(self.formula(value))
        if number is None or number.denominator != 1 or not low <= number <= high:
            raise InputError(f"must be a whole number from {low} to {high}")
        return int(number)

    def numbers(self, table: Table) -> dict[str, float]:
        numbers = {}
        for key, value in table.items():
            with place(key):
                numbers[key] = approximate(self.positive(value))
        return numbers


def _name(value: object) -> str:
    name = _label(value)
    if not NAME.fullmatch(name):
        raise InputError(f"{quoted(name)} is not a name: use a letter, then letters, digits or _")
    if name in RESERVED:
        raise InputError(f"the name {quoted(name)} is reserved")
    return name


def _label(value: object) -> str:
    if not (label := printable(as_text(value))).strip():
        raise InputError("it is empty")
    return label
