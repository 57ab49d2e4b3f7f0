"""Reads [noise] and `risk`."""

from __future__ import annotations

from fractions import Fraction

from rigor.errors import InputError
from rigor.model import graph, limits
from rigor.model.constants import approximate
from rigor.model.document import Table, as_table
from rigor.model.graph import Node
from rigor.model.messages import place, quoted
from rigor.model.problem import Normal, Uniform
from rigor.model.scope import Scope

# Shares of a smaller one would underflow.
LEAST_RISK = 1e-100
_LAWS = "{ sigma = 0.1 } or { uniform = [-0.1, 0.1] }"


def read_noise(table: Table, scope: Scope) -> dict[str, Normal | Uniform]:
    """Defines their names. One whose range is a point is inlined instead."""
    limits.require(len(table), limits.MAX_STATES, "[noise]: the number of entries")
    laws = {}
    for name, value in table.items():
        with place(f"[noise] {name}"):
            law = _law(value, scope)
            if isinstance(law, Uniform) and law.low is law.high:
                scope.define(name, law.low)
            else:
                scope.define(name, graph.variable(name))
                laws[name] = law
    return laws


def read_risk(document: Table, scope: Scope) -> Node | None:
    if not document.get("noise"):
        if "risk" in document:
            raise InputError(
                "risk: it needs [noise]. [disturbances] are proved for every signal, "
                "and [distribution] gives a probability of its own"
            )
        return None
    if "risk" not in document:
        raise InputError("[noise]: it needs a `risk`, such as risk = 1e-6, above the first table")
    with place("risk"):
        risk = scope.positive(document["risk"])
        # A run that fails with probability 1 - risk must be above the risk.
        is_small = scope.order(risk, graph.number(Fraction(1, 2)), "it and 0.5") < 0
        if not (is_small and approximate(risk) >= LEAST_RISK):
            raise InputError(
                f"must be a probability from {LEAST_RISK:g} to below 0.5, "
                f"but is {approximate(risk):g}"
            )
    return risk


def _law(value: object, scope: Scope) -> Normal | Uniform:
    if not isinstance(value, dict):
        raise InputError(f"expected {_LAWS}, found {quoted(value)}")
    entry = as_table(value, (), ("sigma", "mean", "uniform"))
    if entry.keys() == {"uniform"}:
        with place("uniform"):
            return Uniform(*scope.ends(entry["uniform"]))
    if "uniform" in entry or "sigma" not in entry:
        raise InputError(f"expected either {_LAWS}; only the first may have a `mean`")
    with place("mean"):
        mean = scope.constant(entry.get("mean", 0))
    with place("sigma"):
        return Normal(mean, scope.positive(entry["sigma"]))
