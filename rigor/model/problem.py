"""What a problem is, once read. `rigor.model.reader` builds one from its files."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from fractions import Fraction
from html import escape
from typing import Literal

from rigor.model.constants import approximate
from rigor.model.forever.records import ApproachPart, RecurrentSet
from rigor.model.graph import Node
from rigor.model.messages import quoted
from rigor.model.tables.function import Lookup

TIME, FOREVER = "t", "forever"
# The producer that a network names if rigor made it from a PyTorch module.
EXPORTER = "rigor.loading.pytorch"


@dataclass(frozen=True)
class Source:
    """A problem byte for byte. Plain data: it is what certificates and workers receive."""

    text: bytes
    network: bytes | None = None
    # The network's external weight files, by the location that the network gives.
    weights: tuple[tuple[str, bytes], ...] = ()
    # The tables' files, by the location that the problem gives.
    tables: tuple[tuple[str, bytes], ...] = ()
    # For a claim for ever: the span for which runs are followed, and which of the finite problems
    # that make up its proof is meant, if one is. See `rigor.model.forever`.
    followed: float | None = None
    part: ApproachPart | RecurrentSet | None = None

    @property
    def stated(self) -> Source:
        """The user's files alone."""
        return replace(self, followed=None, part=None)


@dataclass(frozen=True)
class Axis:
    """One range of the domain. The ends are constant nodes, and low < high is proved."""

    name: str
    low: Node
    high: Node


@dataclass(frozen=True)
class Disturbance:
    """Any measurable function of time with values between two constant nodes, low < high."""

    name: str
    low: Node
    high: Node


@dataclass(frozen=True)
class Normal:
    """The distribution of an axis or a noise. Both are constant nodes, and sigma > 0."""

    mean: Node
    sigma: Node


@dataclass(frozen=True)
class Uniform:
    """The distribution of a noise, between two constant nodes with low < high."""

    low: Node
    high: Node

    @property
    def mean(self) -> Node:
        return (self.low + self.high) * Fraction(1, 2)


@dataclass(frozen=True)
class Rounding:
    """The network runs in binary32. Its graph then has a slack node for each place that rounds."""

    # What the bound assumes of the runtime, as sentences for statements and reports.
    assumptions: tuple[str, ...]


@dataclass(frozen=True)
class Memory:
    """An input tensor of the network that is 0 at first, and then the last sample's output."""

    input: str
    output: str
    # The held outputs that carry its entries. No name in a file can be spelt like them.
    entries: tuple[str, ...]


@dataclass(frozen=True)
class Signal:
    """A piecewise-constant disturbance. Each value holds from its time until the next."""

    # They begin with 0, and increase.
    times: tuple[float, ...]
    # Exact decimals.
    values: tuple[str, ...]


@dataclass(frozen=True)
class Junction:
    """All ("and") or any ("or") of the parts. A part that is a node means `node <= 0`,
    or `node < 0` if its op is "strict"."""

    op: Literal["and", "or"]
    parts: tuple[Junction | Node, ...]


@dataclass(frozen=True)
class Inequality:
    """`expression <= threshold` for sign 1, or `>=` for sign -1, with a constant threshold."""

    expression: Node
    sign: int
    threshold: Node
    # Whether it is `<` or `>`.
    strict: bool = False


@dataclass(frozen=True)
class Requirement:
    name: str
    when: Literal["sometime", "always", "end", "crossing"]
    condition: Junction | Node
    # Set when the condition is one comparison with a constant. The condition is then the node
    # sign * (expression - threshold), inside a "strict" node if the comparison is strict.
    comparison: Inequality | None
    # Constant nodes: (horizon, horizon) for "end", and (0, horizon) by default.
    during: tuple[Node, Node]
    surface: Node | None
    # The condition and the surface as the user wrote them.
    condition_text: str
    surface_text: str | None
    # The window of a "sometime" or an "always" ends where this surface first falls to 0.
    until: Node | None = None
    until_text: str | None = None
    # Whether its window has no end. `during` then stops at the time to which runs are followed.
    endless: bool = False


@dataclass(frozen=True)
class SurfaceEvent:
    """It fires whenever its surface, having been positive, stops being so; or only `once`."""

    name: str
    surface: Node
    # Each state that it sets, and the new value over the values just before.
    assignments: tuple[tuple[str, Node], ...]
    once: bool
    # The surface and the values as the user wrote them.
    surface_text: str
    value_texts: tuple[str, ...] = ()

    @property
    def targets(self) -> tuple[str, ...]:
        return tuple(state for state, _ in self.assignments)

    @property
    def description(self) -> str:
        pairs = zip(self.targets, self.value_texts, strict=True)
        changes = ", ".join(f"{state} becomes {text}" for state, text in pairs)
        when = f"when {self.surface_text} first" if self.once else f"whenever {self.surface_text}"
        return f"{self.name}: {when} falls to 0, {changes}"


@dataclass(frozen=True)
class EstimateSettings:
    order: int
    tolerance: float
    max_splits: int
    scale: Mapping[str, float]


@dataclass(frozen=True, eq=False, repr=False)
class Problem:
    """An initial-value problem over a box of starts, and its requirements.

    Constants and definitions are inlined in every node. So are the network's outputs under
    continuous feedback. The variables left are TIME, the states, the `parameters`, the
    `disturbances`, the `noise`, SLACK, and under sampled feedback the held `outputs`.
    """

    source: Source
    name: str
    horizon: Node
    # The ranges of [parameters], then those of [initial], in the file's order.
    domain: tuple[Axis, ...]
    # Names of the axes that are parameters. One whose range is a point is inlined instead.
    parameters: tuple[str, ...]
    # State -> its value at time 0, over the axes' names. A state with a range is its own axis.
    initial: Mapping[str, Node]
    # Every state has a rate, which is 0 for one that only has an update.
    dynamics: Mapping[str, Node]
    # The network applied to its inputs, as one vector; its entries are named by `outputs`.
    # The entries of its `memory` come last. It reads their held values, which start at 0.
    control: Node | None
    outputs: tuple[str, ...]
    period: Node | None
    requirements: tuple[Requirement, ...]
    # Every name usable in a condition, for expressions parsed later.
    names: Mapping[str, Node]
    estimate: EstimateSettings
    # The [settings] table: name -> positive number.
    settings: Mapping[str, float]
    # What the network is applied to.
    inputs: tuple[Node, ...] = ()
    # One whose range is a point is inlined instead.
    disturbances: tuple[Disturbance, ...] = ()
    # State -> its value just after a sample, over the values just before and the new outputs.
    updates: Mapping[str, Node] = field(default_factory=dict)
    events: tuple[SurfaceEvent, ...] = ()
    # Whether the claim is for all time. `horizon` is then only the time to which runs are followed.
    forever: bool = False
    rounding: Rounding | None = None
    memory: tuple[Memory, ...] = ()
    tables: Mapping[str, Lookup] = field(default_factory=dict)
    # Whether the network says that it is rigor's export of a PyTorch module.
    is_exported: bool = False
    # None without a [distribution]. An axis that it does not name is uniform.
    distribution: Mapping[str, Normal] | None = None
    # Free text, which may hold line breaks and tabs but no other control character.
    description: str = ""
    # The name of a value or of a requirement, or TIME -> a printable label.
    units: Mapping[str, str] = field(default_factory=dict)
    # Section -> name -> the entry as the user wrote it, on one line. The sections, all present:
    # constants, parameters, initial, disturbances, noise, definitions, dynamics, update, and
    # "inputs", whose names are "1", "2" and so on.
    written: Mapping[str, Mapping[str, str]] = field(default_factory=dict)
    # Each is drawn independently at each sample, and held until the next.
    noise: Mapping[str, Normal | Uniform] = field(default_factory=dict)
    # With noise, the probability with which a claim about a start may fail. It is below 1/2.
    risk: Node | None = None

    @property
    def named_outputs(self) -> tuple[str, ...]:
        """Those that the file names, without the memory."""
        return tuple(name for name in self.outputs if name in self.names)

    @property
    def triggers(self) -> tuple[SurfaceEvent, ...]:
        """All that fires, in its order at one instant: the `events`, and then for each surface of
        an `until` an event that sets nothing."""
        closers: dict[Node, SurfaceEvent] = {}
        for each in self.requirements:
            if each.until and each.until not in closers:
                closers[each.until] = SurfaceEvent(
                    each.name, each.until, (), True, each.until_text or ""
                )
        return (*self.events, *closers.values())

    def closer_of(self, requirement: Requirement) -> int | None:
        """The index of the trigger that ends its window."""
        closers = list(enumerate(self.triggers))[len(self.events) :]
        return next((i for i, each in closers if each.surface is requirement.until), None)

    def __repr__(self) -> str:
        sizes = {
            "state": len(self.initial),
            "range": len(self.domain),
            "requirement": len(self.requirements),
        }
        counts = ", ".join(f"{size} {noun}{'s' * (size != 1)}" for noun, size in sizes.items())
        return f"<Problem {quoted(self.name)}: {counts}>"

    def _repr_html_(self) -> str:
        rows = "".join(
            f'<tr><th>{escape(title)}</th><td style="text-align: left">'
            f"{'<br>'.join(map(escape, lines))}</td></tr>"
            for title, lines in self._outline().items()
            if lines
        )
        return f"<table><caption>{escape(self.name)}</caption>{rows}</table>"

    def _outline(self) -> dict[str, list[str]]:
        """The lines under each title of a notebook's table."""
        outline = {
            "description": self.description.splitlines(),
            "horizon": [FOREVER if self.forever else _rounded(self.horizon)],
            "period": [_rounded(self.period)] if self.period else [],
            "risk": [_rounded(self.risk)] if self.risk else [],
        }
        for title, table in self.written.items():
            outline[title] = [f"{name}: {text}" for name, text in table.items()]
        return outline | {
            "events": [event.description for event in self.events],
            "tables": list(self.tables),
            "outputs": list(self.named_outputs),
            "memory": [f"{each.input}: the last {each.output}" for each in self.memory],
            "rounding": ["float32"] if self.rounding else [],
            "distribution": [
                f"{name}: normal, mean {_rounded(normal.mean)}, sigma {_rounded(normal.sigma)}"
                for name, normal in (self.distribution or {}).items()
            ],
            "requirements": [_described(requirement) for requirement in self.requirements],
            "units": [f"{name}: {unit}" for name, unit in self.units.items()],
        }


def _rounded(constant: Node) -> str:
    return f"{approximate(constant):.10g}"


def _described(requirement: Requirement) -> str:
    start, end = map(_rounded, requirement.during)
    end = "on" if requirement.endless else f"to {end}"
    when = {
        "end": "at the end",
        "crossing": f"when {requirement.surface_text} first falls to 0",
    }.get(requirement.when, f"{requirement.when} from {start} {end}")
    return f"{requirement.name}: {requirement.condition_text}, {when}{until_clause(requirement)}"


def until_clause(requirement: Requirement) -> str:
    return f", until {requirement.until_text} first falls to 0" if requirement.until else ""
