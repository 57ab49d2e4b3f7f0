"""Reads the [controller] table of a problem, and applies its network."""

from __future__ import annotations

from fractions import Fraction
from typing import NamedTuple

from rigor.errors import InputError
from rigor.model import graph, limits
from rigor.model.document import Table, as_list, as_table, as_text
from rigor.model.expression import admit
from rigor.model.graph import Node
from rigor.model.messages import place, printable, quoted
from rigor.model.problem import Memory, Rounding, Source
from rigor.model.scope import Scope, as_name
from rigor.model.tokens import mentioned

_REQUIRED = ("inputs", "outputs")
_OPTIONAL = ("network", "period", "input", "output", "memory", "rounding", "activation_error")


class Controller(NamedTuple):
    """The fields of a `Problem` that have these names."""

    control: Node | None = None
    inputs: tuple[Node, ...] = ()
    outputs: tuple[str, ...] = ()
    rounding: Rounding | None = None
    is_exported: bool = False
    memory: tuple[Memory, ...] = ()


def controller_table(value: object) -> Table:
    return as_table(value, _REQUIRED, _OPTIONAL)


def output_names(table: Table) -> tuple[str, ...]:
    with place("outputs"):
        return tuple(map(as_name, as_list(table["outputs"], limits.MAX_STATES)))


def read_controller(
    table: Table, scope: Scope, later: set[str], source: Source, network_label: str
) -> Controller:
    """`later` holds the outputs and the definitions that need them."""
    with place("network"):
        as_text(table.get("network", ""))
        if source.network is None:
            raise InputError("it is missing; name its file here, or give one as `network`")
    inputs, outputs = _inputs(table, scope, later), output_names(table)
    input_name, output_name = _tensor_name(table, "input"), _tensor_name(table, "output")
    errors, fed_back = _activation_errors(table, scope), memory_of(table)
    # Importing onnx takes a while.
    from rigor.model.network import apply_with_memory, is_exported, rounding_assumptions

    with place(network_label):
        control, memory = apply_with_memory(
            source.network,
            inputs,
            dict(source.weights),
            scope.budget,
            input_name=input_name,
            output_name=output_name,
            rounding=errors,
            memory=fed_back,
        )
        rounding = (
            None if errors is None else Rounding(rounding_assumptions(source.network, errors))
        )
    entries = tuple(name for each in memory for name in each.entries)
    if len(outputs) != (given := control.width - len(entries)):
        raise InputError(f"outputs: {len(outputs)} named, but the network gives {given}")
    inputs += map(graph.variable, entries)
    exported = is_exported(source.network)
    return Controller(control, tuple(inputs), outputs + entries, rounding, exported, memory)


def memory_of(table: Table) -> dict[str, str]:
    """Input tensor -> the output that feeds it. Like other tensors' names, they are as written."""
    with place("memory"):
        memory = table.get("memory", {})
        if not isinstance(memory, dict) or not all(isinstance(x, str) for x in memory.values()):
            raise InputError(f'expected tensors as in {{ h_in = "h_out" }}, found {quoted(memory)}')
        limits.require(len(memory), limits.MAX_STATES, "the number of its tensors")
        if memory and "period" not in table:
            raise InputError("it needs a `period`, since it passes from one sample to the next")
        return {printable(fed): printable(feeding) for fed, feeding in memory.items()}


def _inputs(table: Table, scope: Scope, later: set[str]) -> list[Node]:
    inputs = []
    with place("inputs"):
        for number, value in enumerate(as_list(table["inputs"], limits.MAX_INPUTS), 1):
            with place(number):
                if used := (mentioned(value) & later) - scope.names.keys():
                    raise InputError(
                        f"{quoted(min(used))} is not known until the network has run; "
                        "to use the last command, remember it in a state with [update]"
                    )
                inputs.append(admit(scope.formula(value), scope.budget))
    return inputs


def _tensor_name(table: Table, key: str) -> str | None:
    """It is not normalised, as it must match the network's own spelling."""
    name = table.get(key)
    if name is not None and not isinstance(name, str):
        raise InputError(f"{key}: expected the name of a tensor in quotes, found {quoted(name)}")
    return name


def _activation_errors(table: Table, scope: Scope) -> dict[str, Fraction] | None:
    """By operator, the errors that the file states. None if the network is not rounded."""
    if "rounding" not in table:
        if "activation_error" in table:
            raise InputError('activation_error: it needs rounding = "float32"')
        return None
    if table["rounding"] != "float32":
        raise InputError(f"rounding: expected 'float32', found {quoted(table['rounding'])}")
    errors = {}
    with place("activation_error"):
        for operator, value in as_table(table.get("activation_error", {})).items():
            with place(quoted(operator)):
                error = graph.rational(scope.constant(value))
                if error is None or error < 0:
                    raise InputError("must be a decimal or a fraction, and not negative")
                errors[operator] = error
    return errors
