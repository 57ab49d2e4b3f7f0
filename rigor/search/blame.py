"""Finds the user's expression that a failure comes from."""

from __future__ import annotations

from functools import lru_cache

from rigor.model.graph import Node, ordered
from rigor.model.messages import quoted
from rigor.model.problem import Requirement
from rigor.proof.system import System
from rigor.simulation.culprits import Entry, author, network_of, place_of


@lru_cache(maxsize=256)
def expression_with(system: System, culprit: object) -> str:
    """The place and the text of the expression that holds a node of a tape; "" if none does.

    Settling a choice makes new nodes. Such a node is known by its kind, if only one is of it.
    """
    if not isinstance(culprit, Node):
        return ""
    problem = system.problem
    sections = {"dynamics": problem.dynamics, "update": problem.updates, "initial": problem.initial}
    entries = [
        Entry(section, name, text, nodes[name])
        for section, nodes in sections.items()
        for name, text in problem.written[section].items()
    ]
    entries += [network_of(problem)] if problem.control else []
    alike: dict[Node, Entry] = {}
    for entry in entries:
        for node in ordered([entry.node]):
            if node.kind is culprit.kind and node.variables:
                alike.setdefault(node, entry)
    found = [node for node in alike if node is culprit or system.lower(node) is culprit] or [*alike]
    return place_of(author(problem, alike[found[0]], found[0])) if len(found) == 1 else ""


def expression_of(requirement: Requirement) -> str:
    texts = (
        quoted(text) for text in (requirement.condition_text, requirement.surface_text) if text
    )
    return f"{' or '.join(texts)}, in the requirement {quoted(requirement.name)}"
