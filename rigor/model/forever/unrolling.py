"""The finite problems that add up to a claim for ever: the approach, and a lap for each set."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from fractions import Fraction
from math import floor
from string import ascii_lowercase

from flint import fmpq, fmpq_mat

from rigor.errors import InputError
from rigor.model import graph, limits
from rigor.model.constants import approximate, compare
from rigor.model.forever.conserved import Expander, polynomial_of
from rigor.model.forever.lasting import LastingLoop, with_memory_in_states
from rigor.model.forever.records import ApproachPart, RecurrentSet
from rigor.model.graph import Node
from rigor.model.problem import Axis, Junction, Problem, Requirement, Source

_ZERO, _ONE = graph.number(0), graph.number(1)


def unrolled(stated: Problem, source: Source) -> Problem:
    """What `source.followed` and `source.part` make of the problem that its bytes state."""
    if not stated.forever or source.followed is None:
        raise InputError('only a problem whose horizon is "forever" is followed for a time')
    problem = replace(followed_for(stated, source.followed), source=source)
    if isinstance(source.part, ApproachPart):
        return _approach(problem, source.part.sets)
    return problem if source.part is None else _lap(problem, source.part)


def least_span(problem: Problem) -> float:
    """The shortest that reaches every time that a window names. It may be 0."""
    times = list(_named_times(problem))
    latest = max(map(approximate, times))
    if problem.period is None:
        is_enough = all(compare(time, _exact(latest)) in (-1, 0) for time in times)
        return latest if is_enough else latest * (1 + 2.0**-30)
    if latest > (limits.MAX_PERIODS - 1) * approximate(problem.period):
        raise InputError(f"a window names a time past {limits.MAX_PERIODS - 1:,} periods")
    count = round(latest / approximate(problem.period))
    return float(count + any(compare(time, problem.period * count) == 1 for time in times))


def followed_for(problem: Problem, span: float) -> Problem:
    """With that horizon, at which its endless windows are cut."""
    horizon = time_of(problem, span)
    if not all(compare(time, horizon) in (-1, 0) for time in _named_times(problem)):
        raise InputError("runs must be followed past every time that a window names")
    requirements = tuple(
        replace(each, during=(each.during[0], horizon)) if each.endless else each
        for each in problem.requirements
    )
    return replace(problem, horizon=horizon, requirements=requirements)


def time_of(problem: Problem, span: float) -> Node:
    """A span is a whole number of periods if there is a period, and else a time."""
    if not span > 0:
        raise InputError("a span of time must be positive")
    if problem.period is None:
        return _exact(span)
    if span != floor(span) or span > limits.MAX_PERIODS:
        raise InputError(f"a span must be a whole number of periods, up to {limits.MAX_PERIODS:,}")
    return problem.period * int(span)


def return_name(problem: Problem) -> str:
    """Of the requirement that the stated problem's runs end in a set. It is none of its own."""
    name = "(in the set)"
    while any(name == each.name for each in problem.requirements):
        name += "'"
    return name


def _named_times(problem: Problem) -> Iterator[Node]:
    return (each.during[0 if each.endless else 1] for each in problem.requirements)


def _approach(problem: Problem, sets: Sequence[RecurrentSet]) -> Problem:
    finite = replace(with_memory_in_states(problem), forever=False)
    if not sets:
        return finite
    loop, inside = LastingLoop(problem), list[Junction | Node]()
    for each in sets:
        shape = _Faces(problem, loop, each)
        inside.append(_all(shape.of_states + shape.of_constants))
    ends = _ending(problem, Junction("or", tuple(inside)), problem.horizon)
    return replace(finite, requirements=(*finite.requirements, ends))


def _lap(problem: Problem, recurrent: RecurrentSet) -> Problem:
    """Its axes are all parameters: the set's constants, and its y. Idle states start at 0."""
    loop, horizon = LastingLoop(problem), time_of(problem, recurrent.lap)
    shape = _Faces(problem, loop, recurrent)
    coordinates = [Axis(f"y {i}", -_ONE, _ONE) for i in range(1, shape.columns + 1)]
    domain = (*shape.constants, *coordinates)
    limits.require(len(domain), len(ascii_lowercase), "the number of a set's dimensions")
    values = [_ONE, *(graph.variable(axis.name) for axis in domain)]
    rows = zip(loop.states, recurrent.centre, recurrent.basis, strict=True)
    starts = {state: _dot(centre + basis, values) for state, centre, basis in rows}
    kept = [n for n, r in loop.rates.items() if n in starts or n in loop.updates or r.args]
    kept = kept or list(loop.rates)[:1]
    lasting = (replace(each, during=(_ZERO, horizon)) for each in loop.requirements)
    return replace(
        problem,
        forever=False,
        horizon=horizon,
        domain=domain,
        parameters=tuple(axis.name for axis in domain),
        initial={name: starts.get(name, _ZERO) for name in kept},
        dynamics={name: loop.rates[name] for name in kept},
        updates=loop.updates,
        control=loop.control,
        inputs=loop.inputs,
        memory=(),
        # No run changes its constants, so they are still within their ranges.
        requirements=(*lasting, _ending(problem, _all(shape.of_states), horizon)),
        distribution=None,
    )


class _Faces:
    """A set as tests: a state is in it exactly if all of them are at most 0. Raises InputError."""

    def __init__(self, problem: Problem, loop: LastingLoop, recurrent: RecurrentSet) -> None:
        names = tuple(each.name for each in recurrent.parameters)
        if (recurrent.states, names) != (loop.states, loop.parameters):
            needed = ", ".join(loop.states + loop.parameters)
            raise InputError(
                f"a set must cover just the states and parameters that matter: {needed}"
            )
        self.constants, self.of_constants, values = list[Axis](), list[Node](), [_ONE]
        own = {axis.name: axis for axis in problem.domain}
        for name, low, high in recurrent.parameters:
            values.append(self._constant(own[name], graph.variable(name), low, high))
        changes = Expander(loop.rates, loop.updates)
        for number, (terms, low, high) in enumerate(recurrent.conserved, 1):
            quantity = polynomial_of(terms)
            if not quantity.variables <= set(loop.states) or any(changes.of(quantity)):
                raise InputError(f"quantity {number} of a set is not proved to be conserved")
            axis = Axis(f"quantity {number}", _ZERO, _ZERO)
            values.append(self._constant(axis, quantity, low, high))

        centre, basis = recurrent.centre, recurrent.basis
        free = [index for index, row in enumerate(basis) if any(row)]
        shapes = [(len(a), len(b)) for a, b in zip(centre, basis, strict=False)]
        if len(centre) != len(basis) or shapes != [(len(values), len(free))] * len(loop.states):
            raise InputError("a set's centre or basis does not fit its states")
        limits.require(len(free), len(ascii_lowercase), "the number of a set's dimensions")
        pairs = zip(loop.states, centre, strict=True)
        offsets = [graph.variable(state) - _dot(row, values) for state, row in pairs]
        self.columns, self.of_states = len(free), list[Node]()
        for row in _inverse([basis[index] for index in free]):
            y = _dot(row, [offsets[index] for index in free])
            self.of_states += [y - 1, -y - 1]
        # A state whose row is 0 has just one value.
        for index in sorted(set(range(len(offsets))) - set(free)):
            self.of_states += [offsets[index], -offsets[index]]

    def _constant(self, axis: Axis, value: Node, low: float | None, high: float | None) -> Node:
        axis = Axis(
            axis.name,
            axis.low if low is None else _exact(low),
            axis.high if high is None else _exact(high),
        )
        if compare(axis.low, axis.high) != -1:
            raise InputError(f"a set's range of {axis.name} is empty, or a single point")
        self.constants.append(axis)
        excesses = [axis.low - value] * (low is not None) + [value - axis.high] * (high is not None)
        self.of_constants += [excess * 2 / (axis.high - axis.low) for excess in excesses]
        return value


def _inverse(rows: Sequence[Sequence[float]]) -> list[list[Fraction]]:
    entries = [fmpq(*x.as_integer_ratio()) for row in rows for x in row]
    try:
        inverse = fmpq_mat(len(rows), len(rows), entries).inv()
    except ZeroDivisionError:
        raise InputError("a set's basis is singular") from None
    return [[Fraction(int(x.p), int(x.q)) for x in row] for row in inverse.table()]


def _ending(problem: Problem, condition: Junction | Node, horizon: Node) -> Requirement:
    name = return_name(problem)
    return Requirement(name, "end", condition, None, (horizon, horizon), None, name, None)


def _all(tests: Sequence[Node]) -> Junction | Node:
    return Junction("and", tuple(tests)) if tests else -_ONE


def _dot(weights: Sequence[float | Fraction], nodes: Sequence[Node]) -> Node:
    pairs = zip(weights, nodes, strict=True)
    return sum((node * Fraction(weight) for weight, node in pairs if weight), _ZERO)


def _exact(value: float) -> Node:
    return graph.number(Fraction(value))
