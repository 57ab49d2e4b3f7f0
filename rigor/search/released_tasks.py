"""Converts what a journal of format 2 says is next for a leaf."""

from __future__ import annotations

from typing import Any

from rigor.search.splitting import FlowEnd

# Format 2 kept a flow's state by position. Each has a part and a name, if it is still used.
_NUMBERS = (
    *("lengths.length", "lengths.rate", "", "", "budget.unit", "lengths.foldings", "lengths.parts"),
    *("aids.chosen", "lengths.taken", "", "", "lengths.mostly_noise", "lengths.mostly_curvature"),
)
_ACCOUNTS = ("budget.error", "budget.tolerated", "budget.inherent", "budget.at_sample")
_ENDS = ("reached", "earlier")


def todo_of_format_2(table: dict[str, Any]) -> dict[str, Any]:
    """As format 3 has it."""
    ends = {n: table[n] and dict(zip(FlowEnd._fields, table[n], strict=True)) for n in _ENDS}
    return {
        **table,
        **ends,
        "tolerances": _tolerances(table["care"]),
        "better": table["better"] and _tolerances(table["better"]),
        "state": table["bearing"] and _state(table["bearing"]),
    }


def _tolerances(numbers: list[Any]) -> dict[str, Any]:
    table = dict(zip(("step", "fineness", "aids", "split", "stride"), numbers, strict=False))
    return {**table, "kink": table["step"]}


def _state(old: dict[str, list[float]]) -> dict[str, dict[str, Any]]:
    slope_order, slope_weight, at_samples, start, time, order, *weakness = old["orders"]
    state: dict[str, dict[str, Any]] = {
        "budget": {"blame": old["blame"], "scale": old["scale"]},
        "clocks": {"tilt": old["tilt"]},
        "orders": {
            "orders": {"start": start, "time": time, "order": order, "weakness": weakness},
            "slope_order": slope_order,
            "slope_weight": slope_weight,
            "at_samples": at_samples,
        },
    }
    for place, value in zip(_NUMBERS + _ACCOUNTS, old["numbers"] + old["accounts"], strict=True):
        part, _, name = place.partition(".")
        if part:
            state.setdefault(part, {})[name] = value
    return state
