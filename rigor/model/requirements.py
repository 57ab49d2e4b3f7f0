"""Reads the [[require]] tables of a problem."""

from __future__ import annotations

from itertools import combinations

from rigor.errors import InputError
from rigor.model import graph, limits
from rigor.model.constants import approximate
from rigor.model.document import as_table, as_text, on_one_line
from rigor.model.expression import parse_condition
from rigor.model.forever.reading import ends_never
from rigor.model.graph import Node
from rigor.model.messages import place, quoted, suggestion
from rigor.model.named import read_named
from rigor.model.placement import refuse_hybrid_keys
from rigor.model.problem import FOREVER, Requirement
from rigor.model.scope import Scope, as_label
from rigor.model.thresholds import below_thresholds

_WHEN = ("sometime", "always", "end", "crossing")


def read_requirements(
    value: object, scope: Scope, horizon: Node | None, period: Node | None
) -> tuple[Requirement, ...]:
    """Without a horizon, the claim is for ever, and an endless window is left without length."""
    found = read_named(
        value, "require", limits.MAX_REQUIREMENTS, lambda each: _requirement(each, scope, horizon)
    )
    ends = [end for r in found for end in r.during]
    _order_times([horizon, *ends] if horizon else ends, period, scope)
    return found


def _requirement(value: object, scope: Scope, horizon: Node | None) -> Requirement:
    refuse_hybrid_keys(as_table(value), "update")
    table = as_table(value, ("name", "when", "condition"), ("during", "surface", "until"))
    with place("name"):
        name = as_label(table["name"])
    when = table["when"]
    with place("when"):
        if as_text(when) not in _WHEN:
            raise InputError(f"unknown value {quoted(when)}{suggestion(when, _WHEN)}")
        if when == "end" and horizon is None:
            raise InputError(
                'a horizon of "forever" has no end; for one time, use "always" with during = [T, T]'
            )
    with place("condition"):
        text = as_text(table["condition"])
        condition, comparison = parse_condition(text, scope.names, scope.budget)
        if comparison:
            scope.value(comparison.threshold)  # Bounds are stated relative to this float.
    with place("during"):
        if "during" in table and when in ("end", "crossing"):
            raise InputError(f"it applies to 'sometime' and 'always', not to {when!r}")
        during, endless = _window(table.get("during"), scope, horizon)
    during = (during[1], during[1]) if when == "end" else during
    with place("surface"):
        if ("surface" in table) != (when == "crossing"):
            raise InputError("it must be given when, and only when, `when` is 'crossing'")
        surface_text = as_text(table["surface"]) if "surface" in table else None
        # A surface must be continuous.
        surface = None if surface_text is None else below_thresholds(scope.formula(surface_text))
    until = until_text = None
    with place("until"):
        if "until" in table:
            if when in ("end", "crossing"):
                raise InputError(f"it applies to 'sometime' and 'always', not to {when!r}")
            until = below_thresholds(scope.formula(table["until"]))
            if not until.variables:
                raise InputError(
                    "it is a surface, and cannot be a constant; for a time, use `during`"
                )
            until_text = on_one_line(table["until"])
    texts = text, surface_text
    return Requirement(
        name, when, condition, comparison, during, surface, *texts, until, until_text, endless
    )


def _window(value: object, scope: Scope, horizon: Node | None) -> tuple[tuple[Node, Node], bool]:
    """Its ends, and whether it is endless."""
    zero = graph.number(0)
    if value is None:
        return (zero, horizon or zero), horizon is None
    endless = isinstance(value, list) and len(value) == 2 and ends_never(value[1], scope, horizon)
    first, last = scope.ends([value[0]] * 2 if endless and isinstance(value, list) else value)
    before = scope.order(first, zero, "its start and 0") < 0
    if before or (horizon and scope.order(last, horizon, "its end and the horizon") > 0):
        end = f"{approximate(horizon):g}" if horizon else FOREVER
        raise InputError(f"it must lie within [0, {end}]")
    return (first, last), endless


def _order_times(times: list[Node], period: Node | None, scope: Scope) -> None:
    """A flow stops at each of these times, so it must be known which comes first."""
    distinct = {time: approximate(time) for time in dict.fromkeys(times)}
    for a, b in combinations(distinct, 2):
        if a.offset is None or b.offset is None or a.args or b.args:  # Not both rational.
            scope.order(a, b, f"two times near {distinct[a]:g}, in `during` or `horizon`")
    if period:
        length = approximate(period)
        for time, value in distinct.items():
            nearest = period * round(value / length)
            scope.order(time, nearest, f"the time {value:g} and a multiple of `period`")
