"""What differs between two problems, judged by their meaning and not by their text."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace

from rigor.errors import InputError
from rigor.model.graph import Node, ordered
from rigor.model.problem import Junction, Problem, Requirement, SurfaceEvent
from rigor.model.reader import read_problem


@dataclass(frozen=True)
class Changes:
    """Formulas that are equal but written in different forms may be listed as changed."""

    network: bool
    # The parts of the plant that differ, and the names of requirements added, dropped or changed.
    plant: tuple[str, ...]
    requirements: tuple[str, ...]


def changes_between(old: Problem, new: Problem) -> Changes:
    network = (old.source.network, old.source.weights) != (new.source.network, new.source.weights)
    if (old.source.text, old.source.tables) == (new.source.text, new.source.tables):
        return Changes(network, (), ())
    plant, comparable = [], True
    if network and old.control is not None and new.control is not None:
        # Networks are inlined in the formulas, which compare only with the same one in both.
        try:
            new = read_problem(
                replace(new.source, network=old.source.network, weights=old.source.weights)
            )
        except InputError:
            plant.append("the number of the controller's inputs or outputs")
            comparable = False
    before, after = _plant(old), _plant(new)
    plant += _differing(before, after)
    same_settings = not any(part.startswith("the controller's") for part in plant)
    if same_settings and comparable and _listing(old.control) != _listing(new.control):
        plant.append("the controller's choice of tensors")
    # A label changes no number, but another unit makes the same number say something else.
    plant += [f"the unit of {n}" for n, unit in old.units.items() if new.units.get(n, unit) != unit]
    before, after = ({r.name: _meaning(r) for r in p.requirements} for p in (old, new))
    return Changes(network, tuple(plant), tuple(_differing(before, after)))


def same_formula(first: Node, second: Node) -> bool:
    """Whether two graphs are the same, operation for operation."""
    return first is second or _listing(first) == _listing(second)


def _listing(root: Node | None) -> list[object]:
    nodes = ordered([] if root is None else [root])
    place = {node: index for index, node in enumerate(nodes)}
    return [
        (n.kind, n.width, n.name, [place[a] for a in n.args], n.matrices, n.offset, n.allowance)
        for n in nodes
    ]


def _plant(problem: Problem) -> dict[str, object]:
    return {
        "the horizon": problem.forever or _listing(problem.horizon),
        "the sampling period": _listing(problem.period),
        "the controller's inputs": list(map(_listing, problem.inputs)),
        "the controller's outputs": problem.outputs,
        "the controller's memory": problem.memory,
        "the controller's rounding": problem.rounding,
        **{f"the table {name}": table for name, table in problem.tables.items()},
        **{f"the start of {name}": _listing(node) for name, node in problem.initial.items()},
        **{f"the dynamics of {name}": _listing(node) for name, node in problem.dynamics.items()},
        **{f"the update of {name}": _listing(node) for name, node in problem.updates.items()},
        **{f"the event {event.name}": _event(event) for event in problem.events},
        "the order of the events": [e.name for e in problem.events] * (len(problem.events) > 1),
        **{
            f"the disturbance {signal.name}": (_listing(signal.low), _listing(signal.high))
            for signal in problem.disturbances
        },
        **{
            f"the noise {name}": (type(law), list(map(_listing, vars(law).values())))
            for name, law in problem.noise.items()
        },
        "the risk": _listing(problem.risk),
        **{
            f"the distribution of {name}": (_listing(normal.mean), _listing(normal.sigma))
            for name, normal in (problem.distribution or {}).items()
        },
    }


def _event(event: SurfaceEvent) -> object:
    values = {state: _listing(node) for state, node in event.assignments}
    return _listing(event.surface), values, event.once


def _meaning(requirement: Requirement) -> object:
    first, last = requirement.during
    window = first, None if requirement.endless else last
    formulas = map(_listing, (*window, requirement.surface, requirement.until))
    return requirement.when, _condition(requirement.condition), list(formulas)


def _condition(condition: Junction | Node) -> object:
    if isinstance(condition, Junction):
        return condition.op, [_condition(part) for part in condition.parts]
    return _listing(condition)


def _differing(before: Mapping[str, object], after: Mapping[str, object]) -> Iterable[str]:
    return (name for name in {**before, **after} if before.get(name) != after.get(name))
