"""A result's tubes and plots: what the caller's arguments ask for."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import cycle
from typing import TYPE_CHECKING

from rigor.arithmetic.exact import is_number, rational
from rigor.errors import InputError
from rigor.events.boxes import Start, coordinates, leaf_holding, path_around
from rigor.loading.hints import with_hints
from rigor.loading.symbolic.statement import expression_text
from rigor.model import graph
from rigor.model.expression import parse_expression
from rigor.model.graph import Node
from rigor.model.messages import place, quoted, suggestion
from rigor.model.problem import TIME, Problem
from rigor.plotting.canvas import axes_for
from rigor.plotting.domain import draw_map
from rigor.plotting.motion import draw_tubes
from rigor.proof.cover import halves
from rigor.proof.records import Certificate
from rigor.reporting.tubes import Tube, Tubes
from rigor.simulation.simulate import domain_box

if TYPE_CHECKING:
    from matplotlib.axes import Axes

KINDS = ("map", "tubes", "phase")
# The tube of one start is that of its leaf, with each axis halved this often around it.
_HALVINGS = 16
# A tube is a row of boxes, which hides a slanting shape unless the domain has this many parts.
_PLANE_PARTS = 16


def tube_of(
    problem: Problem, certificate: Certificate, expressions: Sequence[str], at: Start | None
) -> Tube:
    tubes = _tubes(problem, certificate, _parsed(problem, expressions))
    return tubes.over("" if at is None else _path_at(problem, certificate, at))


def plot(
    problem: Problem,
    certificate: Certificate,
    kind: str | None,
    names: Sequence[str],
    at: Start | None,
    ax: Axes | None,
) -> Axes:
    """It makes no figure unless the arguments are good."""
    kind = ("map" if problem.domain else "tubes") if kind is None else kind
    if kind not in KINDS:
        raise InputError(f"there is no plot {quoted(kind)}{suggestion(str(kind), KINDS)}")
    if kind == "map":
        fixed = _fixed_axes(problem, {} if at is None else at)
        axes = _shown_axes(problem, names, fixed)
        draw_map(ax := axes_for(ax), problem, certificate, axes, fixed)
        return ax
    shown = {TIME: graph.variable(TIME)} if kind == "tubes" else {}
    wanted = 2 - len(shown)
    shown |= _parsed(problem, names or list(problem.initial)[:wanted])
    if len(shown) != 2:
        needs = "one state or expression" if wanted == 1 else "two states or expressions"
        raise InputError(f"the plot {kind!r} needs {needs}")
    if at is not None:
        paths = [_path_at(problem, certificate, at)]
    else:
        paths = _parts(certificate, len(problem.domain), _PLANE_PARTS if kind == "phase" else 1)
    tubes, ax = _tubes(problem, certificate, shown), axes_for(ax)
    draw_tubes(ax, problem, certificate, [tubes.over(path) for path in paths], shown)
    return ax


def _parts(certificate: Certificate, axes: int, fewest: int) -> list[str]:
    """The leaves' paths in order, with each halved on every axis in turn until there are enough."""
    paths = [leaf.path for leaf in certificate.leaves]
    for axis in cycle(range(axes)):
        if len(paths) >= fewest:
            break
        paths = [half for path in paths for half in halves(path, axis)]
    return paths


def _tubes(problem: Problem, certificate: Certificate, columns: Mapping[str, Node]) -> Tubes:
    known = {TIME, *problem.initial}
    return Tubes(certificate, {text: node for text, node in columns.items() if text not in known})


def _parsed(problem: Problem, expressions: Sequence[str]) -> dict[str, Node]:
    nodes = {}
    for expression in expressions:
        text = expression_text(expression, problem)
        with place(f"the expression {quoted(text)}"), with_hints():
            if not isinstance(text, str):
                raise InputError("it must be text, or symbolic")
            nodes[text] = parse_expression(text, problem.names)
            if noise := sorted(nodes[text].variables & {w.name for w in problem.disturbances}):
                raise InputError(f"it reads the disturbance {noise[0]}, which has no tube")
            if noise := sorted(nodes[text].variables & problem.noise.keys()):
                raise InputError(f"it reads the noise {noise[0]}, which has no tube")
    return nodes


def _path_at(problem: Problem, certificate: Certificate, at: Start) -> str:
    with place("at"):
        start = coordinates(problem, at)
        leaf = certificate.leaves[leaf_holding(problem, certificate.leaves, start)].path
    return leaf + path_around(problem, leaf, start, [_HALVINGS] * len(start))


def _axis_number(problem: Problem, name: str) -> int:
    names = [axis.name for axis in problem.domain]
    if name not in names:
        raise InputError(f"{quoted(name)} is not an axis{suggestion(str(name), names)}")
    return names.index(name)


def _fixed_axes(problem: Problem, at: object) -> dict[int, float]:
    fixed, box = {}, domain_box(problem)
    with place("at"):
        if not isinstance(at, Mapping):
            raise InputError("a map takes values by the names of axes")
        for name, value in at.items():
            low, high = box[axis := _axis_number(problem, name)].tolist()
            if not (is_number(value) and low <= (x := float(rational(value))) <= high):
                raise InputError(f"{name} must be from {low:g} to {high:g}, not {quoted(value)}")
            fixed[axis] = x
    return fixed


def _shown_axes(problem: Problem, names: Sequence[str], fixed: Mapping[int, float]) -> list[int]:
    free = [axis for axis in range(len(problem.domain)) if axis not in fixed]
    shown = [_axis_number(problem, name) for name in names] or free[:2]
    if not 1 <= len(set(shown) & set(free)) == len(shown) <= 2:
        raise InputError("a map needs one or two different axes, which `at` does not fix")
    return shown
