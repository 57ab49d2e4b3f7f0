"""GRU, LSTM and RNN for one time step, written once for real numbers and for binary32."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, Generic, Protocol, TypeVar

from rigor.errors import InputError
from rigor.model.onnx.tensors import Array, Tensor

Value = TypeVar("Value")

# By operator: the number of gates, and the default activations.
CELLS = {
    "GRU": (3, (b"Sigmoid", b"Tanh")),
    "LSTM": (4, (b"Sigmoid", b"Tanh", b"Tanh")),
    "RNN": (1, (b"Tanh",)),
}
ACTIVATIONS = ("Relu", "Sigmoid", "Tanh")


class CellArithmetic(Protocol[Value]):
    """What a cell does with its vectors."""

    def tensor(self, x: Value) -> Tensor: ...

    def moved(self, x: Value, move: Callable[[Array], Array]) -> Value: ...

    def image(self, weights: Value, x: Value) -> Value: ...

    def total(self, terms: Sequence[Value]) -> Value:
        """The terms, and those inside an image, may be added in any order."""

    def product(self, a: Value, b: Value) -> Value: ...

    def activated(self, operator: str, x: Value) -> Value: ...

    def blend(self, share: Value, old: Value, new: Value) -> Value:
        """share * old + (1 - share) * new, where the share is a Sigmoid's result."""

    def zeros(self, like: Value, width: int) -> Value: ...


def run_cell(
    arithmetic: CellArithmetic[Value],
    operator: str,
    *operands: Value | None,
    outputs: int,
    direction: bytes,
    hidden_size: int | None = None,
    activations: Sequence[bytes] | None = None,
    linear_before_reset: int = 0,
    layout: int = 0,  # Irrelevant: the axes that it swaps have length 1.
    **others: Any,
) -> list[Value]:
    """The node's outputs: the sequence of one hidden state, that state, and an LSTM's cell."""
    if unsupported := [name for name, value in others.items() if value]:
        raise InputError(f"the attribute {unsupported[0]!r} is not supported")
    if direction not in (b"forward", b"reverse"):
        raise InputError("only one direction is supported")
    names = _activations(operator, activations)
    cell = _Cell(arithmetic, CELLS[operator][0], hidden_size, *operands)
    if operator == "GRU":
        states = [cell.gru(*names, linear_before_reset=bool(linear_before_reset))]
    else:
        states = cell.lstm(*names) if operator == "LSTM" else [cell.gate(0, names[0])]
    sequence = arithmetic.moved(states[0], lambda x: x.reshape(1, 1, 1, -1))
    last = [arithmetic.moved(state, lambda x: x.reshape(1, 1, -1)) for state in states]
    return [sequence, *last][:outputs]


def _activations(operator: str, given: Sequence[bytes] | None) -> list[str]:
    defaults = CELLS[operator][1]
    # RNN's default lists one for each of two directions.
    chosen = defaults if given is None or tuple(given) == defaults * 2 else given
    names = [name.decode(errors="replace") for name in chosen]
    if len(names) != len(defaults) or not set(names) <= set(ACTIVATIONS):
        raise InputError(f"it takes {len(defaults)} of the activations {', '.join(ACTIVATIONS)}")
    if operator != "RNN" and names[0] != "Sigmoid":
        raise InputError("the activation of its gates must be Sigmoid")
    return names


class _Cell(Generic[Value]):
    def __init__(
        self,
        arithmetic: CellArithmetic[Value],
        gates: int,
        width: int | None,
        x: Value | None,
        w: Value | None,
        r: Value | None,
        b: Value | None = None,
        lengths: Value | None = None,
        h: Value | None = None,
        c: Value | None = None,
        peepholes: Value | None = None,
    ) -> None:
        assert x is not None and w is not None and r is not None
        self.arithmetic, self.gates, tensor = arithmetic, gates, arithmetic.tensor
        if tensor(x).shape[:-1] != (1, 1) or (lengths and tensor(lengths).integers() != [1]):
            raise InputError(
                f"it is read for one time step of one sequence, but its input has the shape "
                f"{list(tensor(x).shape)}; export one step, and feed the state back with `memory`"
            )
        self.width = width = tensor(r).shape[-1] if width is None else width
        for name, operand, shape in (
            ("W", w, (1, gates * width, tensor(x).shape[-1])),
            ("R", r, (1, gates * width, width)),
            ("B", b, (1, 2 * gates * width)),
            ("initial_h", h, (1, 1, width)),
            ("initial_c", c, (1, 1, width)),
            ("P", peepholes, (1, 3 * width)),
        ):
            if operand and tensor(operand).shape != shape:
                found = list(tensor(operand).shape)
                raise InputError(f"{name} must have the shape {list(shape)}, not {found}")
        self.w, self.r, self.b, self.peepholes = w, r, b, peepholes
        self.x, self.h, self.c = (
            arithmetic.moved(v, lambda x: x.ravel()) if v else arithmetic.zeros(x, width)
            for v in (x, h, c)
        )

    def block(self, stacked: Value, number: int) -> Value:
        rows = slice(number * self.width, (number + 1) * self.width)
        return self.arithmetic.moved(stacked, lambda x: x[0, rows])

    def from_input(self, gate: int) -> list[Value]:
        bias = [self.block(self.b, gate)] if self.b else []
        return [self.arithmetic.image(self.block(self.w, gate), self.x), *bias]

    def from_state(self, gate: int, h: Value) -> list[Value]:
        bias = [self.block(self.b, self.gates + gate)] if self.b else []
        return [self.arithmetic.image(self.block(self.r, gate), h), *bias]

    def gate(self, number: int, activation: str, cell: Value | None = None) -> Value:
        terms = self.from_input(number) + self.from_state(number, self.h)
        if cell and self.peepholes:
            terms.append(self.arithmetic.product(self.block(self.peepholes, number), cell))
        return self.arithmetic.activated(activation, self.arithmetic.total(terms))

    def gru(self, f: str, g: str, *, linear_before_reset: bool) -> Value:
        """The gates are stored as update, reset, hidden."""
        product, total = self.arithmetic.product, self.arithmetic.total
        update, reset = self.gate(0, f), self.gate(1, f)
        if linear_before_reset:
            recalled = [product(reset, total(self.from_state(2, self.h)))]
        else:
            recalled = self.from_state(2, product(reset, self.h))
        new = self.arithmetic.activated(g, total(self.from_input(2) + recalled))
        return self.arithmetic.blend(update, self.h, new)

    def lstm(self, f: str, g: str, h: str) -> list[Value]:
        """The gates are stored as input, output, forget, cell."""
        product = self.arithmetic.product
        kept = product(self.gate(2, f, self.c), self.c)
        cell = self.arithmetic.total([kept, product(self.gate(0, f, self.c), self.gate(3, g))])
        return [product(self.gate(1, f, cell), self.arithmetic.activated(h, cell)), cell]
