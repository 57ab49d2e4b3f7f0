"""Exports a PyTorch module as ONNX. Only a caller that holds one imports this file."""

from __future__ import annotations

import copy
import io
import warnings
from contextlib import redirect_stdout

import torch

from rigor.errors import InputError

_OPSET = 20


def export_module(module: torch.nn.Module, input_count: int) -> bytes:
    """A copy of the module in eval mode, on a batch of one vector of inputs."""
    # Neither a module that draws numbers nor the exporter may disturb the caller.
    with torch.random.fork_rng(devices=[]), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", torch.jit.TracerWarning)  # type: ignore[attr-defined]
        try:
            return _export(copy.deepcopy(module).cpu().eval(), input_count)
        except Exception as error:  # The module's own code may raise anything.
            cause = str(error).strip().partition("\n")[0]
            raise InputError(
                f"the module cannot be exported for inputs of shape (1, {input_count}): {cause}"
            ) from error


def _export(module: torch.nn.Module, input_count: int) -> bytes:
    stored = [*module.parameters(), *module.buffers()]
    dtype = next((t.dtype for t in stored if t.is_floating_point()), torch.float32)
    example, file = torch.zeros(1, input_count, dtype=dtype), io.BytesIO()
    with redirect_stdout(io.StringIO()):
        torch.onnx.export(module, (example,), file, dynamo=False, opset_version=_OPSET)  # type: ignore[arg-type]
    return file.getvalue()
