"""Every kind of graph node, with what is true of all nodes of that kind.

Code that asks about a graph, such as whether it has a kink, reads these fields. Code that
evaluates one has a case for each kind, and must fail on a kind that it does not know.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from math import inf
from weakref import WeakValueDictionary

from flint import arb

from rigor.kernels.rigorous import catalogue
from rigor.model.tables.function import Lookup


class Regularity(IntEnum):
    """How a node's value depends on its arguments where it is defined, from best to worst."""

    LINEAR = 0
    SMOOTH = 1
    KINKED = 2
    DISCONTINUOUS = 3


@dataclass(frozen=True, eq=False, repr=False)
class Kind:
    name: str
    regularity: Regularity
    # Whether it has a value for all values of its arguments.
    is_total: bool = True
    # One entry's value from those of the arguments, for a kind that is no more than that.
    ball: Callable[..., arb] | None = None
    # Set for a function of one variable.
    function: catalogue.Elementary | None = None
    table: Lookup | None = None

    def __repr__(self) -> str:
        return self.name


# The scalar `name`.
VARIABLE = Kind("variable", Regularity.LINEAR)
PI = Kind("pi", Regularity.LINEAR)
# `offset` (a column) + the sum of `matrices[i]` times `args[i]`.
AFFINE = Kind("affine", Regularity.LINEAR)
# `args[0] * args[1]`, entry by entry.
PRODUCT = Kind("product", Regularity.SMOOTH, ball=lambda x, y: x * y)
# `args[0] ** args[1]`, for a constant scalar exponent. The base must be positive, or 0 under a
# positive exponent.
POWER = Kind("power", Regularity.SMOOTH, is_total=False)
# The larger of `args[0]` and `args[1]`, entry by entry.
MAX = Kind("max", Regularity.KINKED, ball=arb.max)
# `args[0]`. As a test it holds below 0, where any other node holds at 0 too.
STRICT = Kind("strict", Regularity.SMOOTH, ball=lambda x: x)
# Of scalars: `args[1]` if the test `args[0]` holds, and else `args[2]`. Only that branch need be
# defined.
CHOICE = Kind("choice", Regularity.DISCONTINUOUS)
# Any vector within `allowance` of 0, and perhaps another one at each evaluation.
SLACK = Kind("slack", Regularity.DISCONTINUOUS)

# A function of the catalogue, of each entry of `args[0]`.
FUNCTIONS = {
    name: Kind(
        name,
        Regularity.KINKED if name == "relu" else Regularity.SMOOTH,
        is_total=entry.domain == (-inf, inf) and name != "reciprocal",
        ball=entry.ball,
        function=entry,
    )
    for name, entry in catalogue.FUNCTIONS.items()
    if not isinstance(entry, catalogue.Compound)
}
COS, LOG, RECIPROCAL, RELU, SIN, SOFTPLUS, TANH = (
    FUNCTIONS[name] for name in ("cos", "log", "reciprocal", "relu", "sin", "softplus", "tanh")
)

_tables: WeakValueDictionary[Lookup, Kind] = WeakValueDictionary()


def of_table(table: Lookup) -> Kind:
    """A table at the scalars `args`. Equal tables are of one kind."""
    regularity = Regularity.KINKED if table.along is None else Regularity.DISCONTINUOUS
    kind = Kind("table", regularity, is_total=table.is_total, ball=table.ball, table=table)
    return _tables.setdefault(table, kind)
