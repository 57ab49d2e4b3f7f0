"""Exports a PyTorch module as ONNX. Only a caller that holds one imports this file."""

from __future__ import annotations

import copy
import io
import warnings
from contextlib import redirect_stdout
from typing import Any

import torch

from rigor.errors import InputError

_OPSET = 20
_READERS = ("__array__", "__bool__", "__float__", "__index__", "__int__", "item", "numpy", "tolist")
_FROZEN = "an export would freeze that at one input's result; use tensor operations such as clamp"


class _NoReading(torch.overrides.TorchFunctionMode):
    """Refuses Python code that looks at a computed value, as in `if x.norm() > 1`."""

    def __init__(self, stored: list[torch.Tensor]) -> None:
        super().__init__()
        self.stored = set(map(id, stored))

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _READERS and id(args[0]) not in self.stored:
            raise InputError(f"the module reads a tensor's value in Python, and {_FROZEN}")
        return func(*args, **(kwargs or {}))


def export_module(module: torch.nn.Module, input_count: int) -> bytes:
    """A copy of the module in eval mode, on a batch of one vector of inputs."""
    # Neither a module that draws numbers nor the exporter may disturb the caller.
    with (
        torch.random.fork_rng(devices=[]),
        warnings.catch_warnings(action="ignore"),
        redirect_stdout(io.StringIO()),
    ):
        try:
            return _export(copy.deepcopy(module).cpu().eval(), input_count)
        except InputError:
            raise
        except Exception as error:  # The module's own code may raise anything.
            cause = str(error).strip().partition("\n")[0]
            raise InputError(
                f"the module cannot be exported for inputs of shape (1, {input_count}): {cause}"
            ) from error


def _export(module: torch.nn.Module, input_count: int) -> bytes:
    stored = [*module.parameters(), *module.buffers()]
    dtype = next((t.dtype for t in stored if t.is_floating_point()), torch.float32)
    example = torch.linspace(0.25, 1, input_count, dtype=dtype)[None]
    with _NoReading(stored), torch.no_grad():
        module(example.clone())
    first, second = (_traced(module, x) for x in (example.clone(), 0.1 - 2 * example))
    if first != second:
        raise InputError(
            f"the module keeps a state, or copies values out of tensors, and {_FROZEN}"
        )
    return first


def _traced(module: torch.nn.Module, example: torch.Tensor) -> bytes:
    # The older exporter needs no further package, and writes a plain Softplus.
    file = io.BytesIO()
    torch.onnx.export(module, (example,), file, dynamo=False, opset_version=_OPSET)  # type: ignore[arg-type]
    return file.getvalue()
