"""Reads the [[event]] tables of a problem."""

from __future__ import annotations

from collections.abc import Collection

from rigor.errors import InputError
from rigor.model import limits
from rigor.model.document import as_table, as_text, on_one_line
from rigor.model.messages import place, quoted
from rigor.model.named import read_named
from rigor.model.problem import SurfaceEvent
from rigor.model.scope import Scope, as_label
from rigor.model.thresholds import below_thresholds


def read_events(value: object, scope: Scope, states: Collection[str]) -> tuple[SurfaceEvent, ...]:
    if value == []:
        return ()
    return read_named(value, "event", limits.MAX_EVENTS, lambda each: _event(each, scope, states))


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
