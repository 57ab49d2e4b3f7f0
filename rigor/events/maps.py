"""The public event map, and the way from a certificate to one."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from fractions import Fraction
from math import inf
from numbers import Integral
from types import MappingProxyType

from rigor.arithmetic.interval import Interval
from rigor.arithmetic.taylor_model import TaylorModel
from rigor.errors import EnclosureError, InputError
from rigor.events.approach import locate_approach, obstacle_to_approach
from rigor.events.boxes import Start, coordinates, leaf_holding, path_around, sides
from rigor.events.charted import charted_passages, is_charted
from rigor.events.location import Location, locate_crossing, locate_end
from rigor.events.passage import Passage, passages_of
from rigor.events.reflown import with_taylor_flow
from rigor.events.remainder import Modeller
from rigor.loading.hints import with_hints
from rigor.loading.symbolic.statement import expression_text
from rigor.model import graph
from rigor.model.expression import parse_expression
from rigor.model.graph import Node
from rigor.model.messages import place, quoted, suggestion
from rigor.model.problem import TIME, Problem, Requirement
from rigor.proof import container, cover
from rigor.proof.backends import backend_for
from rigor.proof.records import TAYLOR, Leaf
from rigor.proof.system import System, system_for

# A box around a start is halved on each axis at most this often.
MAX_SHRINKING = 16


class EventMap:
    """Time and state at one requirement's event, for every start in `box`. See `event_map`.

    Every model's variables are the axes of `box`, in its order. A map belongs to one thread.
    """

    def __init__(self, location: Location, requirement: str) -> None:
        system = location.system
        self._problem, self._requirement = system.problem, requirement
        self._sides = sides(self._problem, location.path, system.backend.precision)
        self._modeller = Modeller(location)
        names = list(self._problem.dynamics)
        self._time, *states = self._models([graph.variable(name) for name in (TIME, *names)])
        self._states = dict(zip(names, states, strict=True))
        self._is_global, self._isolation = location.is_global, location.isolation

    def __repr__(self) -> str:
        box = ", ".join(
            f"{n} in [{float(a):.9g}, {float(b):.9g}]" for n, (a, b) in self.box.items()
        )
        return f"<EventMap of {self._requirement!r} for {box or 'one start'}>"

    @property
    def box(self) -> Mapping[str, tuple[Fraction, Fraction]]:
        """The starts that the map holds for: (low, high) by axis."""
        return {axis.name: s for axis, s in zip(self._problem.domain, self._time.box, strict=True)}

    @property
    def time(self) -> TaylorModel:
        return self._time

    @property
    def states(self) -> Mapping[str, TaylorModel]:
        return MappingProxyType(self._states)

    @property
    def is_global(self) -> bool:
        """False for an extremum that is only proved local; True for every other event."""
        return self._is_global

    @property
    def isolation(self) -> float | None:
        """For an extremum, a time to either side of it that holds no other stationary point."""
        return self._isolation if self._isolation < inf else None

    def evaluate(self, start: Start) -> dict[str, Interval]:
        """Encloses "t" and each state, at the event of one start in the box."""
        point = coordinates(self._problem, start)
        for (name, (low, high)), value in zip(self.box.items(), point, strict=True):
            if not low <= value <= high:
                raise InputError(f"{name} = {float(value)!r} lies outside the box of {self!r}")
        return {name: m.evaluate(point) for name, m in {TIME: self._time, **self._states}.items()}

    def model(self, expression: str) -> TaylorModel:
        """An expression at the event. It may use any name that a condition may."""
        with place(f"the expression {quoted(expression)}"), with_hints():
            if not isinstance(text := expression_text(expression, self._problem), str):
                raise InputError("it must be text, or symbolic")
            node = parse_expression(text, self._problem.names)
        return self._models([node])[0]

    def bound(self, expression: str) -> Interval:
        """Encloses an expression at the event, for every start in the box."""
        return self.model(expression).bounds()

    def _models(self, nodes: Sequence[Node]) -> list[TaylorModel]:
        models = self._modeller.models(nodes)
        return [TaylorModel._wrap(models.take([lane]), self._sides) for lane in range(len(nodes))]


def event_map(
    certificate_path: str | os.PathLike[str],
    *,
    at: Start | None = None,
    leaf: int | None = None,
    requirement: str | None = None,
) -> EventMap:
    """The event map of one leaf of a certificate, whose flow is validated again.

    Name the leaf by its index or by a start `at` inside it, unless there is only one; likewise the
    requirement. Raises EnclosureError if no map is proved on the whole leaf. With `at`, the map is
    then that of the largest part of the leaf around the start that has one. If possible, its starts
    all make the same choices and updates before their events.
    """
    certificate_path = os.fspath(certificate_path)
    certificate = container.read(certificate_path)
    with place(certificate_path):
        if certificate.source.followed is not None:
            raise InputError('an event map needs a finite horizon, and this one is "forever"')
        backend = backend_for(certificate.arithmetic, certificate.precision)
        system = system_for(certificate.source, backend)
        problem, leaves = system.problem, certificate.leaves
        if not cover.tiles([each.path for each in leaves], len(problem.domain)):
            raise InputError("cover rule: the leaves do not tile the domain")
        if problem.noise:
            raise InputError("an event map holds for every run, so there is none under [noise]")
        if problem.triggers:
            raise InputError("there are no event maps of a problem with [[event]] or `until`")
        number = _requirement_number(problem, requirement)
        with place("at"):
            start = None if at is None else coordinates(problem, at)
        index = _leaf_number(problem, leaves, start, leaf)
        chosen = problem.requirements[number]
        if chosen.when in ("sometime", "always") and (why := obstacle_to_approach(system, chosen)):
            raise EnclosureError(f"no event map of {chosen.name!r}: {why}")
        failure = None
        try:
            for passages in _passages(system, leaves[index], number, start):
                try:
                    if start is None:
                        return EventMap(_on_whole_leaf(passages, chosen), chosen.name)
                    return EventMap(_around_start(passages, chosen, start), chosen.name)
                except EnclosureError as error:
                    failure = error
        except EnclosureError as error:
            failure = failure or error
        where = f"leaf {index}" if start is None else f"leaf {index}, even close to the start"
        raise EnclosureError(f"no event map of {chosen.name!r} on {where}: {failure}")


def _passages(
    system: System, leaf: Leaf, requirement: int, start: Sequence[Fraction] | None
) -> Iterator[list[Passage]]:
    """Those of the leaf, and then any others that are worth a try."""
    with place(f"leaf {leaf.path!r}"):
        if is_charted(system, leaf):
            yield from charted_passages(system, leaf, requirement, start)
            return
        if any(stage.way != TAYLOR for stage in leaf.stages):
            leaf = with_taylor_flow(system, leaf, start)
        passages = passages_of(system, leaf, requirement)
    yield passages


class _MixedError(EnclosureError):
    """There is a map, but it spans a jump."""


def _locate(passages: Sequence[Passage], requirement: Requirement) -> Location:
    if requirement.when == "end":
        return locate_end(passages)
    if requirement.when == "crossing":
        return locate_crossing(passages, requirement)
    return locate_approach(passages, requirement)


def _on_whole_leaf(passages: Sequence[Passage], requirement: Requirement) -> Location:
    try:
        return _locate(passages, requirement)
    except EnclosureError as error:
        if not passages[0].system.problem.domain:
            raise
        raise EnclosureError(f"{error}. Pass `at` for a map on part of the leaf") from None


def _around_start(
    passages: Sequence[Passage], requirement: Requirement, start: Sequence[Fraction]
) -> Location:
    problem, path = passages[0].system.problem, passages[0].path

    def around(depths: Sequence[int]) -> Location:
        letters = path_around(problem, path, start, depths)
        return _locate([part for p in passages if (part := p.part(letters))], requirement)

    def unmixed(depths: Sequence[int]) -> Location:
        if (location := around(depths)).is_mixed:
            raise _MixedError
        return location

    try:
        return _on_largest_box(unmixed, len(start))
    except _MixedError:
        return _on_largest_box(around, len(start))


def _on_largest_box(around: Callable[[Sequence[int]], Location], axes: int) -> Location:
    """Shrinks every axis until there is a map, then grows each again for as long as there is."""
    try:
        return around([0] * axes)
    except EnclosureError:
        if not axes:
            raise
    # If the smallest box has no map, this raises at once.
    depths = [MAX_SHRINKING] * axes
    best = around(depths)
    groups = [range(axes), *([axis] for axis in range(axes) if axes > 1)]
    for group in groups:
        failed, proved = (0 if len(group) == axes else -1), depths[group[0]]
        while proved - failed > 1:
            trial = (failed + proved) // 2
            trials = [trial if axis in group else depth for axis, depth in enumerate(depths)]
            try:
                best, depths, proved = around(trials), trials, trial
            except EnclosureError:
                failed = trial
    return best


def _requirement_number(problem: Problem, name: str | None) -> int:
    names = [requirement.name for requirement in problem.requirements]
    if name is None and len(names) > 1:
        raise InputError(f"requirement: name one of {', '.join(map(quoted, names))}")
    if name is not None and name not in names:
        raise InputError(f"requirement: {quoted(name)} is unknown{suggestion(str(name), names)}")
    number = 0 if name is None else names.index(name)
    requirement = problem.requirements[number]
    if requirement.when in ("sometime", "always") and not isinstance(requirement.condition, Node):
        cause = "joins several comparisons, so it has no smooth extremum"
        raise InputError(f"requirement: {quoted(requirement.name)} {cause}")
    return number


def _leaf_number(
    problem: Problem, leaves: Sequence[Leaf], start: list[Fraction] | None, leaf: int | None
) -> int:
    if start is not None:
        if leaf is not None:
            raise InputError("give `at` or `leaf`, not both")
        with place("at"):
            return leaf_holding(problem, leaves, start)
    if leaf is None:
        if len(leaves) > 1:
            raise InputError(f"there are {len(leaves)} leaves; choose one with `at` or `leaf`")
        return 0
    if isinstance(leaf, bool) or not isinstance(leaf, Integral) or not 0 <= leaf < len(leaves):
        raise InputError(f"leaf: {quoted(leaf)} is not an index from 0 to {len(leaves) - 1}")
    return leaf
