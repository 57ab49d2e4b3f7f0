"""Where in a problem a choice or a disturbance may stand."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping

from rigor.errors import InputError
from rigor.model import graph, kinds
from rigor.model.expression import atoms
from rigor.model.graph import SLACK, Node
from rigor.model.messages import place, quoted
from rigor.model.problem import TIME, Problem, Requirement
from rigor.model.tokens import mentioned

# How other tools spell a hybrid system.
_HYBRID = re.compile(r"(reset|event|guard|jump|mode|transition|switch|hybrid)(e?s)?", re.I)
# A choice's test that is one comparison, and a `sign` of something without brackets.
_TEST = re.compile(r"\bif ([^<>]{1,60}?) ?([<>])=? ?([^<>]{1,60}?) else\b|\bsign\(([^()]{1,60})\)")


def refuse_hybrid_keys(keys: Iterable[str], *others: str) -> None:
    for key in keys:
        if _HYBRID.fullmatch(key) or key in others:
            raise InputError(
                f"unknown key {quoted(key)}: [[event]] makes a state jump on a surface, and "
                "[update] at each multiple of `period`"
            )


def check_placement(problem: Problem) -> None:
    """Raises InputError unless the flow and each requirement have one meaning."""
    # Each name, with what to call it. Noise may stand wherever a disturbance may.
    disturbances = {w.name: f"the disturbance {quoted(w.name)}" for w in problem.disturbances}
    disturbances |= {name: f"the noise {quoted(name)}" for name in problem.noise}
    for name, node in problem.initial.items():
        if used := node.variables & disturbances.keys():
            raise InputError(
                f"[initial] {name}: a start cannot depend on {disturbances[min(used)]}; "
                "use a range or a parameter"
            )
    _check_switches(problem)
    carriers = _carriers(problem, disturbances)
    for number, requirement in enumerate(problem.requirements, 1):
        with place(f"[[require]] {number}"):
            _check_condition(requirement, carriers, disturbances)
            for key, surface in (("surface", requirement.surface), ("until", requirement.until)):
                if surface:
                    with place(key):
                        _check_surface(surface, problem, disturbances)
    for number, event in enumerate(problem.events, 1):
        with place(f"[[event]] {number}"), place("surface"):
            _check_surface(event.surface, problem, disturbances)


def _check_switches(problem: Problem) -> None:
    """A flow that switches on a moving value may have no solution, or many."""
    still = (name for name, rate in problem.dynamics.items() if graph.rational(rate) == 0)
    steady = {TIME, *problem.parameters, *problem.outputs, *still}
    for node in graph.ordered(problem.dynamics.values()):
        if node.kind is kinds.CHOICE and (moving := node.args[0].variables - steady):
            state = next(s for s, rate in problem.dynamics.items() if node in graph.ordered([rate]))
            cause = quoted(min(moving - {SLACK})) if moving != {SLACK} else "rounding"
            raise InputError(
                f"[dynamics] {state}: a choice (`if` or `sign`) depends on {cause}, which varies "
                "between samples; sliding modes are out of scope. Its condition may use only t, "
                "parameters, held outputs and states whose rate is 0. For a kink, use abs, min, "
                f"max or clip{_event_to_write(problem, state, moving)}"
            )


def _event_to_write(problem: Problem, state: str, moving: frozenset[str]) -> str:
    """A sentence on the events that switch a mode in place of a test of those variables."""
    if not moving <= problem.initial.keys():
        return ""
    surface = min(moving)
    texts = [problem.written["dynamics"][state], *problem.written["definitions"].values()]
    for left, relation, right, signed in _TEST.findall("\n".join(texts)):
        used = mentioned(f"{left} {right} {signed}") & problem.names.keys()
        if any(problem.names[name].variables & moving for name in used):
            high, low = (left, right) if relation == ">" else (right, left)
            surface = signed or (high if low == "0" else f"{high} - ({low})")
            break
    return (
        ". For a switch, test `mode > 0.5` instead, for a new state that starts at 1 if the test "
        f'then holds. Add an [[event]] with surface = "{surface}" and set = {{ mode = 0 }}, and '
        f'one with surface = "-({surface})" and set = {{ mode = 1 }}'
    )


def _carriers(problem: Problem, disturbances: Mapping[str, str]) -> dict[str, str]:
    """Name -> a disturbance that it uses directly, and not through the network."""
    carriers = {name: name for name in disturbances}
    for name, text in problem.written["definitions"].items() if disturbances else ():
        if found := _carried(text, problem.names[name].variables, carriers):
            carriers[name] = found
    return carriers


def _carried(text: str, variables: frozenset[str], carriers: Mapping[str, str]) -> str | None:
    return min({carriers[n] for n in mentioned(text) if n in carriers} & variables, default=None)


def _check_condition(
    requirement: Requirement, carriers: Mapping[str, str], disturbances: Mapping[str, str]
) -> None:
    variables = frozenset[str]().union(*(a.variables for a in atoms(requirement.condition)))
    if found := _carried(requirement.condition_text, variables, carriers):
        raise InputError(
            f"condition: it cannot use {disturbances[found]}, which belongs in the "
            "dynamics, updates and controller inputs; write its worst value here"
        )


def _check_surface(surface: Node, problem: Problem, disturbances: Mapping[str, str]) -> None:
    if not surface.variables.isdisjoint(problem.outputs):
        raise InputError("it cannot depend on held outputs, which jump")
    if used := surface.variables & disturbances.keys():
        cause = disturbances[min(used)]
    elif SLACK in surface.variables:
        cause = "outputs that are rounded"
    elif any(node.kind is kinds.CHOICE for node in graph.ordered([surface])):
        cause = "a choice (`if` or `sign`)"
    else:
        return
    raise InputError(f"it must be continuous between samples, so it cannot depend on {cause}")
