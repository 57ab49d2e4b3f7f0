"""Builds a `Problem` from its files, and refuses what is ambiguous or cannot be proved."""

from __future__ import annotations

import copyreg
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from string import ascii_lowercase
from typing import Any

from rigor.errors import InputError
from rigor.model import graph, limits
from rigor.model.constants import approximate
from rigor.model.controller import Controller, controller_table, output_names, read_controller
from rigor.model.document import Decimal, Table, as_table, as_text, on_one_line, parse_document
from rigor.model.events import read_events
from rigor.model.forever.reading import is_forever, refuse_combinations
from rigor.model.forever.unrolling import followed_for, least_span, unrolled
from rigor.model.graph import Node
from rigor.model.messages import UNPRINTABLE, place, printable, quoted
from rigor.model.noise import read_noise, read_risk
from rigor.model.placement import check_placement, refuse_hybrid_keys
from rigor.model.problem import (
    TIME,
    Axis,
    Disturbance,
    EstimateSettings,
    Normal,
    Problem,
    Source,
)
from rigor.model.requirements import read_requirements
from rigor.model.scope import Scope, as_label, as_name
from rigor.model.tables.section import read_tables
from rigor.model.tokens import mentioned

SETTINGS = ("tolerance", "max_leaves", "max_depth")

_REQUIRED = ("name", "horizon", "initial", "require")
# The tables whose keys are names that the user chooses.
_NAMED = (
    *("constants", "parameters", "disturbances", "noise"),
    *("initial", "definitions", "dynamics", "update"),
)
_OPTIONAL = (
    *_NAMED,
    *("tables", "event", "risk"),
    *("description", "period", "controller", "distribution", "units", "estimate", "settings"),
)
# A path in a certificate has one letter for each axis.
_MAX_AXES = len(ascii_lowercase)


def read_problem(source: Source, network_label: str = "network") -> Problem:
    """The problem that these bytes state. Opens no file. Raises InputError."""
    problem = _read(_Request(stated := source.stated, network_label))
    return _own_copy(problem if source == stated else unrolled(problem, source))


@dataclass(frozen=True)
class _Request:
    source: Source
    # It only shows in errors, which are not cached.
    network_label: str = field(compare=False)


@lru_cache(maxsize=4)
def _read(request: _Request) -> Problem:
    document = parse_document(request.source.text)
    return _Reader(document, request.source, request.network_label).problem()


def _own_copy(problem: Problem) -> Problem:
    """It shares no dict with the cache, so a caller's edits never change what a source means."""
    tables: dict[str, Any] = {k: dict(v) for k, v in vars(problem).items() if isinstance(v, dict)}
    tables["written"] = {key: dict(table) for key, table in problem.written.items()}
    estimate = replace(problem.estimate, scale=dict(problem.estimate.scale))
    return replace(problem, **tables, estimate=estimate)


# A problem is pickled as its source, and read again.
copyreg.pickle(Problem, lambda problem: (read_problem, (problem.source,)))


class _Reader:
    """Reads the sections in order. Each may use the names of those before it."""

    def __init__(self, document: Table, source: Source, network_label: str) -> None:
        self.source, self.network_label = source, network_label
        self.document = _top_level(document)
        self.scope = Scope({}, limits.Budget())
        self.domain: list[Axis] = []

    def problem(self) -> Problem:
        scope = self.scope
        with place("name"):
            title = as_label(self.document["name"])
        for name, value in self.section("constants").items():
            with place(f"[constants] {name}"):
                scope.define(name, scope.formula(value))
        tables = read_tables(self.section("tables"), scope, dict(self.source.tables))
        with place("horizon"):
            forever = is_forever(self.document["horizon"], scope)
            horizon = graph.number(0) if forever else scope.positive(self.document["horizon"])
        if forever:
            refuse_combinations(self.document)
        for name, value in self.section("parameters").items():
            with place(f"[parameters] {name}"):
                scope.define(name, self.range(name, value))
        parameters = tuple(axis.name for axis in self.domain)
        disturbances = self.disturbances()
        noise, risk = read_noise(self.section("noise"), scope), read_risk(self.document, scope)
        initial = self.initial()
        scope.names[TIME] = graph.variable(TIME)
        period = self.period(horizon)
        controller = self.controller_and_definitions(held=period is not None)
        updates = self.by_state("update", initial)
        events = read_events(self.document.get("event", []), scope, initial)
        dynamics = self.dynamics(initial, {*updates, *(s for e in events for s in e.targets)})
        requirements = read_requirements(
            self.document["require"], scope, None if forever else horizon, period
        )
        with place("[estimate]"):
            estimate = self.estimate(initial)
        with place("[settings]"):
            settings = self.numbers(as_table(self.document.get("settings", {}), (), SETTINGS))
        problem = Problem(
            source=self.source,
            name=title,
            horizon=horizon,
            domain=tuple(self.domain),
            parameters=parameters,
            initial=initial,
            dynamics=dynamics,
            control=controller.control,
            outputs=controller.outputs,
            inputs=controller.inputs,
            period=period,
            requirements=requirements,
            names=scope.names,
            estimate=estimate,
            settings=settings,
            disturbances=disturbances,
            updates=updates,
            events=events,
            forever=forever,
            rounding=controller.rounding,
            memory=controller.memory,
            tables=tables,
            is_exported=controller.is_exported,
            distribution=self.distribution(),
            description=self.description(),
            units=self.units([*scope.names, *(r.name for r in requirements)]),
            written=self.written(),
            noise=noise,
            risk=risk if noise else None,
        )
        check_placement(problem)
        return followed_for(problem, least_span(problem) or 1.0) if forever else problem

    def section(self, key: str) -> Table:
        with place(f"[{key}]"):
            table = as_table(self.document.get(key, {}))
            return {as_name(name): value for name, value in table.items()}

    def range(self, name: str, value: object) -> Node:
        low, high = self.scope.ends(value)
        if low is high:
            return low
        self.domain.append(Axis(name, low, high))
        limits.require(len(self.domain), _MAX_AXES, "the number of ranges")
        return graph.variable(name)

    def disturbances(self) -> tuple[Disturbance, ...]:
        found, table = [], self.section("disturbances")
        limits.require(len(table), limits.MAX_STATES, "the number of disturbances")
        for name, value in table.items():
            with place(f"[disturbances] {name}"):
                low, high = self.scope.ends(value)
                self.scope.define(name, low if low is high else graph.variable(name))
            if low is not high:
                found.append(Disturbance(name, low, high))
        return tuple(found)

    def initial(self) -> dict[str, Node]:
        initial, table = {}, self.section("initial")
        if not table:
            raise InputError("[initial]: there must be at least one state")
        limits.require(len(table), limits.MAX_STATES, "[initial]: the number of states")
        for name, value in table.items():
            with place(f"[initial] {name}"):
                is_range = isinstance(value, list)
                initial[name] = self.range(name, value) if is_range else self.scope.formula(value)
        for name in initial:
            with place(f"[initial] {name}"):
                self.scope.define(name, graph.variable(name))
        return initial

    def period(self, horizon: Node) -> Node | None:
        table, where = self.document, "period"
        sampled = next((key for key in ("update", "noise") if self.section(key)), None)
        if "controller" in self.document:
            if "period" in self.document:
                raise InputError("period: with a controller, it belongs in [controller]")
            with place("[controller]"):
                table, where = controller_table(self.document["controller"]), "[controller]: period"
        elif "period" in table and not sampled:
            raise InputError(
                "period: nothing is sampled. [dynamics] holds rates; "
                "write a discrete-time plant in [update]"
            )
        if "period" not in table:
            if sampled:
                home = "above the first table" if table is self.document else "in [controller]"
                raise InputError(f"[{sampled}]: it needs a `period`, {home}")
            return None
        with place(where):
            period = self.scope.positive(table["period"])
            if approximate(horizon) > limits.MAX_PERIODS * approximate(period):
                raise InputError(f"the horizon is more than {limits.MAX_PERIODS:,} periods")
        return period

    def controller_and_definitions(self, held: bool) -> Controller:
        """The inputs may use the definitions that need no output, so those are read first."""
        definitions, controller = self.section("definitions"), Controller()
        early: dict[str, Node] = {}
        if "controller" in self.document:
            with place("[controller]"):
                table = controller_table(self.document["controller"])
                later = set(output_names(table))
            scope = Scope(dict(self.scope.names), self.scope.budget)
            for name, value in definitions.items():
                with place(f"[definitions] {name}"):
                    if mentioned(value) & later:
                        later.add(name)
                    else:
                        early[name] = scope.names.setdefault(name, scope.formula(value))
            with place("[controller]"):
                controller = read_controller(table, scope, later, self.source, self.network_label)
                self.define_outputs(controller, held)
        elif self.source.network is not None or self.source.weights:
            raise InputError("[controller]: a network was given, but there is no such section")
        for name, value in definitions.items():
            with place(f"[definitions] {name}"):
                self.scope.define(name, early.get(name) or self.scope.formula(value))
        return controller

    def define_outputs(self, controller: Controller, held: bool) -> None:
        assert controller.control is not None
        with place("outputs"):
            for i, name in enumerate(output_names(self.document["controller"])):
                node = graph.variable(name) if held else graph.select(controller.control, [i])
                self.scope.define(name, node)

    def by_state(self, key: str, states: Collection[str]) -> dict[str, Node]:
        """A section's formulas, in the order of the states."""
        with place(f"[{key}]"):
            table = as_table(self.document.get(key, {}))
            refuse_hybrid_keys(sorted(table.keys() - states), "when", "if", "condition", "surface")
            as_table(table, (), states)
        formulas = {}
        for name in filter(table.__contains__, states):
            with place(f"[{key}] {name}"):
                formulas[name] = self.scope.formula(table[name])
        return formulas

    def dynamics(self, states: Collection[str], jumping: Collection[str]) -> dict[str, Node]:
        rates = self.by_state("dynamics", states)
        for name in states:
            if name not in rates and name not in jumping:
                other = ", and it has no update or event" if jumping else ""
                raise InputError(
                    f"[dynamics] {name}: the derivative of this state is missing{other}"
                )
        return {name: rates.get(name, graph.number(0)) for name in states}

    def distribution(self) -> dict[str, Normal] | None:
        if "distribution" not in self.document:
            return None
        axes, normals = [axis.name for axis in self.domain], {}
        with place("[distribution]"):
            for name in as_table(self.document["distribution"]):
                if name in self.scope.names and name not in axes:
                    raise InputError(f"{quoted(name)} has no range in [parameters] or [initial]")
            table = as_table(self.document["distribution"], (), axes)
        for name, value in table.items():
            with place(f"[distribution] {name}"):
                entry = as_table(value, ("mean", "sigma"), ())
                with place("mean"):
                    mean = self.scope.constant(entry["mean"])
                with place("sigma"):
                    normals[name] = Normal(mean, self.scope.positive(entry["sigma"]))
        return normals

    def description(self) -> str:
        with place("description"):
            text = as_text(self.document.get("description", ""))
            if found := UNPRINTABLE.search(text.replace("\n", "").replace("\t", "")):
                raise InputError(f"{quoted(found[0])} cannot be printed")
        return text.strip()

    def units(self, names: Collection[str]) -> dict[str, str]:
        with place("[units]"):
            table = as_table(self.document.get("units", {}), (), names)
        units = {}
        for name, value in table.items():
            with place(f"[units] {name}"):
                if label := printable(as_text(value)).strip():
                    units[name] = label
        return units

    def written(self) -> dict[str, dict[str, str]]:
        sections = {key: self.section(key) for key in _NAMED}
        inputs = self.document.get("controller", {}).get("inputs", [])
        sections["inputs"] = {str(number): value for number, value in enumerate(inputs, 1)}
        return {
            key: {name: on_one_line(value) for name, value in table.items()}
            for key, table in sections.items()
        }

    def estimate(self, states: Mapping[str, Node]) -> EstimateSettings:
        defaults = {"order": 4, "tolerance": Decimal("1e-6"), "max_splits": 10, "scale": {}}
        table = defaults | as_table(self.document.get("estimate", {}), (), defaults)
        with place("order"):
            order = self.scope.whole(table["order"], 1, limits.MAX_ORDER)
        with place("max_splits"):
            max_splits = self.scope.whole(table["max_splits"], 0, limits.MAX_DEPTH)
        with place("tolerance"):
            tolerance = approximate(self.scope.positive(table["tolerance"]))
        with place("scale"):
            scale = self.numbers(as_table(table["scale"], (), states))
        return EstimateSettings(order, tolerance, max_splits, dict.fromkeys(states, 1.0) | scale)

    def numbers(self, table: Table) -> dict[str, float]:
        numbers = {}
        for key, value in table.items():
            with place(key):
                numbers[key] = approximate(self.scope.positive(value))
        return numbers


def _top_level(document: Table) -> Table:
    refuse_hybrid_keys(key for key in document if key != "event")
    required = _REQUIRED if document.keys() & {"update", "event"} else (*_REQUIRED, "dynamics")
    return as_table(document, required, _OPTIONAL)
