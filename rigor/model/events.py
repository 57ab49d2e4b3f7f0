"""Reads the [[event]] tables of a problem."""

from __future__ import annotations

from collections.abc import Collection

from rigor.errors import InputError
from rigor.model import limits
from rigor.model.document import as_list, as_table, as_text, on_one_line
from rigor.model.messages import place, quoted
from rigor.model.problem import SurfaceEvent
from rigor.model.scope import Scope, as_label
from rigor.model.thresholds import below_thresholds


def read_events(value: object, scope: Scope, states: Collection[str]) -> tuple[SurfaceEvent, ...]:
    if isinstance(value, dict):
        raise InputError("[event]: write [[event]], with double brackets")
    with place("[[event]]"):
        tables = [] if value == [] else as_list(value, limits.MAX_EVENTS)
    found: dict[str, SurfaceEvent] = {}
    for number, table in enumerate(tables, 1):
        with place(f"[[event]] {number}"):
            event = _event(table, scope, states)
            if found.setdefault(event.name, event) is not event:
                raise InputError(f"the name {quoted(event.name)} is already taken")
    return tuple(found.values())


def _event(value: object, scope: Scope, states: Collection[str]) -> SurfaceEvent:
    table = as_table(value, ("name", "surface", "set"), ("once",))
    with place("name"):
        name = as_label(table["name"])
    with place("surface"):
        text = as_text(table["surface"])
        surface = below_thresholds(scope.formula(text))
        if not surface.variables:
            raise InputError("it is a constant, so the event can never fire")
    with place("once"):
        if not isinstance(once := table.get("once", False), bool):
            raise InputError(f"expected true or false, found {quoted(once)}")
    with place("set"):
        for key in as_table(table["set"]):
            if key in scope.names and key not in states:
                raise InputError(f"{quoted(key)} is not a state, and only a state can be set")
        entries, assignments = as_table(table["set"], (), states), {}
        if not entries:
            raise InputError("it sets no state")
        for state, entry in entries.items():
            with place(state):
                assignments[state] = scope.formula(entry)
    return SurfaceEvent(
        name,
        surface,
        tuple(assignments.items()),
        once,
        on_one_line(text),
        tuple(map(on_one_line, entries.values())),
    )
