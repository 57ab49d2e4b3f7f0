"""Exports a module as ONNX, or refuses it if the export could be another function."""

from __future__ import annotations

import copy
import sys
import threading
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import onnx
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.jit._fuser import optimized_execution
from torch.utils._pytree import tree_leaves

from rigor.errors import InputError
from rigor.loading.pytorch.capture import Capture
from rigor.loading.pytorch.state import fingerprint

_INPUT, _OUTPUT = "input", "output"
# The two may differ by this many roundings of the largest output, and of the effect of an input's.
_ROUNDINGS = 256
# PyTorch's settings belong to the whole process.
_LOCK = threading.RLock()


class Export:
    """A copy of a module in eval mode, on a batch of one vector of inputs. Raises InputError."""

    def __init__(self, module: torch.nn.Module, input_count: int) -> None:
        self._input_count = input_count
        with self._calling():
            with _CopyComputedTensors():
                self._module = copy.deepcopy(module).cpu().eval()
            stored = [*self._module.parameters(), *self._module.buffers()]
            self._dtype = next((t.dtype for t in stored if t.is_floating_point()), torch.float32)
            example = torch.linspace(0.25, 1, input_count, dtype=self._dtype)[None]
            self.data, state = self._captured(example), fingerprint(self._module)
            # If the second call leaves the state as it found it, so does every later one.
            if self._captured(0.1 - 2 * example) != self.data or fingerprint(self._module) != state:
                raise InputError(
                    "the module keeps a state, such as a counter, that changes from call to call, "
                    "and an export would freeze it"
                )

    def compare(self, points: NDArray[np.float64]) -> None:
        """Raises InputError unless module and export agree at each row of inputs."""
        from onnx.reference import ReferenceEvaluator

        evaluator = ReferenceEvaluator(onnx.load_from_string(self.data))
        eps = torch.finfo(self._dtype).eps
        with self._calling(), np.errstate(all="ignore"):
            inputs = torch.tensor(points).to(self._dtype)[:, None]
            signs = 1 - 2 * (torch.arange(points.shape[1]) % 2)
            wanted, nudged = (
                np.array([self._called(x.clone()).double().flatten().numpy() for x in rows])
                for rows in (inputs, inputs * (1 + 2 * eps * signs).to(self._dtype))
            )
            dtype = onnx.helper.tensor_dtype_to_np_dtype(
                evaluator.input_types[0].tensor_type.elem_type
            )
            runs: Any = [
                evaluator.run(None, {_INPUT: x.double().numpy().astype(dtype)}) for x in inputs
            ]
            found = np.array([run[0].ravel() for run in runs], dtype=np.float64)
            # ONNX keeps an operator's attributes in binary32, and evaluates a few operators so.
            size = max(eps, torch.finfo(torch.float32).eps) * (1 + _largest(wanted))
            differs = abs(found - wanted) > _ROUNDINGS * (size + _largest(nudged - wanted))
            # The evaluator may overflow where PyTorch does not, so only the converse counts.
            differs = np.where(np.isfinite(wanted), differs, True) & np.isfinite(found)
        for row, column in np.argwhere(differs)[:1]:
            raise InputError(
                f"the module and its export differ along a trajectory: at the inputs "
                f"{np.array2string(points[row], threshold=12)}, output {column + 1} is "
                f"{wanted[row, column]:.6g} and {found[row, column]:.6g}"
            )

    def _captured(self, example: Tensor) -> bytes:
        capture = Capture()
        x = capture.input(_INPUT, example)
        output = capture.output(capture.run(lambda: self._called(x)))
        return capture.writer.model({_INPUT: example}, {_OUTPUT: output})

    def _called(self, x: Tensor) -> Tensor:
        results: Sequence[Any] = tree_leaves(self._module(x))
        if not results or not isinstance(results[0], Tensor):
            raise InputError("the module must return a tensor, or a tuple that begins with one")
        return results[0]

    @contextmanager
    def _calling(self) -> Iterator[None]:
        """Turns off what would hide operations, and leaves the caller's random numbers alone."""
        distributions, mkldnn = torch.distributions.Distribution, torch.backends.mkldnn
        with _LOCK, torch.random.fork_rng(devices=[]), optimized_execution(False), _uncompiled():
            # A distribution's test of its arguments reads their values, but changes no result.
            settings = distributions._validate_args, mkldnn.enabled
            distributions._validate_args = mkldnn.enabled = False  # type: ignore[assignment]
            try:
                with torch.inference_mode(False), torch.no_grad():
                    yield
            except InputError:
                raise
            except Exception as error:  # The module's own code may raise anything.
                cause = str(error).strip().partition("\n")[0]
                raise InputError(
                    "the module cannot be exported for inputs of shape "
                    f"(1, {self._input_count}): {cause}"
                ) from error
            finally:
                distributions._validate_args, mkldnn.enabled = settings


def _uncompiled() -> AbstractContextManager[object]:
    """Nothing can be compiled unless the compiler is loaded, and loading it takes seconds."""
    if "torch._dynamo" not in sys.modules:
        return nullcontext()
    stance: AbstractContextManager[object] = torch.compiler.set_stance("force_eager")
    return stance


def _largest(values: NDArray[np.float64]) -> NDArray[np.float64]:
    largest: NDArray[np.float64] = np.where(np.isfinite(values), abs(values), 0).max(axis=0)
    return largest


class _CopyComputedTensors(torch.overrides.TorchFunctionMode):
    """PyTorch will not copy a tensor that has a history, which training leaves in many a module."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))
