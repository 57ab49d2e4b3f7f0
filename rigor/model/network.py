"""Turns an ONNX network into a graph node: the network evaluated exactly on its stored weights."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from fractions import Fraction
from functools import cache, lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

from flint import fmpq_mat

from rigor.errors import InputError
from rigor.model import graph, limits
from rigor.model.graph import Node
from rigor.model.kinds import Kind, Regularity
from rigor.model.messages import quoted
from rigor.model.onnx.activation_errors import assumptions
from rigor.model.onnx.guard import Guard
from rigor.model.onnx.operators import OPERATORS
from rigor.model.onnx.program import OnnxNode, Program, program_of
from rigor.model.onnx.storage import parse_model
from rigor.model.onnx.tensors import Tensor, concatenate, measure, signal
from rigor.model.problem import EXPORTER, Memory

_INPUT = "(input)"
# It never leaves this module.
_INPUTS = Kind("inputs", Regularity.LINEAR)


class _Template(NamedTuple):
    """A network's outputs as one vector, over one vector, which stands for its inputs."""

    variable: Node
    output: Node
    memory: tuple[Memory, ...]
    # What reading it took from a budget.
    cost: int


class Applied(NamedTuple):
    # The output's entries, and then the next value of each memory's.
    control: Node
    memory: tuple[Memory, ...]


def apply_network(*operands: Any, **options: Any) -> Node:
    """As `apply_with_memory`, for a network that has none."""
    return apply_with_memory(*operands, **options).control


def apply_with_memory(
    data: bytes,
    inputs: Sequence[Node],
    files: Mapping[str, bytes] | None = None,
    budget: limits.Budget | None = None,
    *,
    input_name: str | None = None,
    output_name: str | None = None,
    rounding: Mapping[str, Fraction] | None = None,
    memory: Mapping[str, str] | None = None,
) -> Applied:
    """The network at the scalar `inputs`, and at a variable for each entry of its memory.

    Tensors are in row-major order. `files` holds the external weight files by location. `rounding`
    is None for real arithmetic, and otherwise means binary32, with these errors of activations by
    operator. `memory` has the output that feeds each of some inputs. Raises InputError.
    """
    files, budget = files or {}, budget or limits.Budget()
    size = len(data) + sum(map(len, files.values()))
    limits.require(size, limits.MAX_NETWORK_BYTES, "the size of the network in bytes")
    limits.require(len(inputs), limits.MAX_INPUTS, "the number of inputs")
    errors = None if rounding is None else tuple(rounding.items())
    ports = input_name, output_name, tuple((memory or {}).items())
    template = _read(data, tuple(files.items()), len(inputs), *ports, errors)
    budget.spend(template.cost)
    recalled = [graph.variable(name) for each in template.memory for name in each.entries]
    return Applied(_substituted(template, [*inputs, *recalled], budget), template.memory)


def rounding_assumptions(data: bytes, rounding: Mapping[str, Fraction]) -> tuple[str, ...]:
    """What the bound on binary32 rounding assumes of the runtime, as sentences."""
    return assumptions({node.op_type for node in parse_model(data).graph.node}, rounding)


def is_exported(data: bytes) -> bool:
    return bool(parse_model(data).producer_name == EXPORTER)


@lru_cache(maxsize=4)
def _read(
    data: bytes,
    files: tuple[tuple[str, bytes], ...],
    count: int,
    input_name: str | None,
    output_name: str | None,
    memory: tuple[tuple[str, str], ...],
    errors: tuple[tuple[str, Fraction], ...] | None,
) -> _Template:
    """One run reads its problem several times. Nodes never change, so they can be shared."""
    program = program_of(parse_model(data), input_name, output_name, dict(memory))
    shapes, budget = program.input_shapes(count), limits.Budget()
    # Rewriting keeps a node that has an argument, as it must: an input may be undefined.
    width = sum(map(math.prod, shapes))
    variable = Node(_INPUTS, width, frozenset([_INPUT]), (graph.variable(_INPUT),))
    outputs = _in_real_numbers(program, _tensors(variable, shapes, budget), dict(files))
    kept = []
    for (fed, feeding), shape, output in zip(memory, shapes[1:], outputs[1:], strict=True):
        if list(output.shape) != shape:
            raise InputError(
                f"memory: the output {quoted(feeding)} has the shape {list(output.shape)}, "
                f"but the input {quoted(fed)} has {shape}"
            )
        kept.append(Memory(fed, feeding, tuple(f"{fed}[{i}]" for i in range(math.prod(shape)))))
    if errors is not None:
        from rigor.model.onnx.rounding import in_binary32

        budget = limits.Budget()
        outputs = in_binary32(
            program, _tensors(variable, shapes, budget), dict(files), dict(errors)
        )
    joined = concatenate([y.reshaped(-1) for y in outputs], 0) if memory else outputs[0]
    return _Template(variable, joined.flat(), tuple(kept), budget.spent)


def _tensors(variable: Node, shapes: list[list[int]], budget: limits.Budget) -> list[Tensor]:
    """Consecutive entries of the vector, in these shapes."""
    whole = signal(variable, [variable.width], budget)
    ends = list(accumulate(map(math.prod, shapes)))
    return [
        replace(whole, data=whole.data[start:end].reshape(shape))
        for start, end, shape in zip([0, *ends], ends, shapes, strict=False)
    ]


def _in_real_numbers(
    program: Program, xs: Sequence[Tensor], files: Mapping[str, bytes]
) -> list[Tensor]:
    guard = Guard(xs[0].node, program.opset)

    def execute(step: OnnxNode, operands: list[Tensor | None]) -> list[Tensor]:
        result = OPERATORS[step.node.op_type](*operands, **step.attributes)
        results = result if isinstance(result, list) else [result]
        guard.check(step, operands, results)
        return results

    return program.run(xs, files, lambda tensor: tensor, execute)


def _substituted(template: _Template, inputs: Sequence[Node], budget: limits.Budget) -> Node:
    """The template's output at the inputs, with slack of its own."""
    variable, words = template.variable, 1 + measure(inputs, budget) // 128
    terms_in_inputs = sum(1 + len(node.matrices) for node in inputs)
    done: dict[Node, Node] = {}

    @cache
    def stacked() -> Node:
        budget.spend(len(inputs) * terms_in_inputs * words // 8)
        return graph.stack(inputs)

    def rebuilt(node: Node) -> Node:
        if node.offset is None:
            args = [stacked() if arg is variable else done[arg] for arg in node.args]
            result = graph.rebuilt(node, args)
            measure([result], budget)  # A product with a constant input is multiplied out.
            return result
        terms: list[tuple[fmpq_mat, Node]] = []
        for matrix, arg in zip(node.matrices, node.args, strict=True):
            if arg is variable:
                budget.spend(node.width * terms_in_inputs * words // 4)
                terms += zip(_columns(matrix), inputs, strict=True)
            else:
                terms.append((matrix, done[arg]))
        result = graph.affine(terms, node.offset)
        if any(arg is not variable and done[arg].offset is not None for arg in node.args):
            measure([result], budget)
        return result

    for node in graph.ordered([template.output]):
        if node is not variable and node not in variable.args:
            done[node] = rebuilt(node) if node.variables else node
    return stacked() if template.output is variable else done[template.output]


def _columns(matrix: fmpq_mat) -> list[fmpq_mat]:
    entries, rows, width = matrix.entries(), matrix.nrows(), matrix.ncols()
    return [fmpq_mat(rows, 1, entries[i::width]) for i in range(width)]
