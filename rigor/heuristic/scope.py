"""What the paper's method cannot do. It expands one smooth flow in the start alone."""

from __future__ import annotations

from collections.abc import Callable

from rigor.errors import InputError
from rigor.model import kinds
from rigor.model.expression import atoms
from rigor.model.graph import Node
from rigor.model.messages import quoted
from rigor.model.problem import Problem
from rigor.simulation.floats import needed

_CHOICES = "choices (`if` or `sign`)"
_KINKS = "kinks in the dynamics (abs, min, max, clip, or a ReLU under continuous feedback)"


def require_in_scope(problem: Problem) -> None:
    """Raises InputError, which names everything that is out of scope."""
    found = []
    if problem.disturbances:
        found.append("disturbances")
    if problem.noise:
        found.append("[noise]")
    if problem.forever:
        found.append('the horizon "forever"')
    if problem.rounding:
        found.append("rounding")
    if problem.memory:
        found.append("memory")
    if problem.updates:
        found.append("updates")
    if problem.events:
        found.append("events")
    if any(requirement.until for requirement in problem.requirements):
        found.append("`until`")
    rates = [(f"[dynamics] {name}", node) for name, node in problem.dynamics.items()]
    places = [(f"[initial] {name}", node) for name, node in problem.initial.items()] + rates
    places += [(f"[update] {name}", node) for name, node in problem.updates.items()]
    places += [("[controller]", problem.control)] if problem.control else []
    for requirement in problem.requirements:
        where = f"the requirement {quoted(requirement.name)}"
        places += [(where, atom) for atom in atoms(requirement.condition)]
        places += [(where, requirement.surface)] if requirement.surface else []
    for feature, test, among in (
        (_CHOICES, lambda kind: kind is kinds.CHOICE, places),
        (_KINKS, lambda kind: kind.regularity is kinds.Regularity.KINKED and not kind.table, rates),
        ("tables", lambda kind: kind.table is not None, places),
    ):
        if first := next((where for where, node in among if _uses(node, test)), None):
            found.append(f"{feature}, as in {first}")
    if found:
        raise InputError(
            f"the heuristic method cannot handle {'; nor '.join(found)}. Use certify or simulate"
        )


def _uses(root: Node, test: Callable[[kinds.Kind], bool]) -> bool:
    return any(test(node.kind) and node.variables for node in needed([root]))
