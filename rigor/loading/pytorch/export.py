"""Exports a module as ONNX, or refuses it if the export could be another function."""

from __future__ import annotations

import copy
import math
import sys
import threading
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import numpy as np
import onnx
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.jit._fuser import optimized_execution

from rigor.errors import InputError
from rigor.loading.pytorch.capture import Capture
from rigor.loading.pytorch.memory import Convention, convention_of
from rigor.loading.pytorch.state import fingerprint

_INPUT, _OUTPUT = "input", "output"
# The two may differ by this many roundings of the largest output, and of the effect of an input's.
_ROUNDINGS = 256
# PyTorch's settings belong to the whole process.
_LOCK = threading.RLock()


class Export:
    """A copy of a module in eval mode, on a batch of one vector of inputs. Raises InputError.

    `memory` names the module's further arguments, in order, and the result that feeds each.
    """

    def __init__(
        self, module: torch.nn.Module, input_count: int, memory: Mapping[str, str] | None = None
    ) -> None:
        self._input_count, memory = input_count, memory or {}
        self._inputs, self._outputs = [_INPUT, *memory], [_OUTPUT, *memory.values()]
        if len({*self._inputs, *self._outputs}) < 2 * len(self._inputs):
            raise InputError(f"memory: its names must all differ, and from {_INPUT} and {_OUTPUT}")
        with self._calling():
            with _CopyComputedTensors():
                self._module = copy.deepcopy(module).cpu().eval()
            stored = [*self._module.parameters(), *self._module.buffers()]
            self._dtype = next((t.dtype for t in stored if t.is_floating_point()), torch.float32)
            self._convention = Convention()
            if memory:
                x = torch.ones(1, input_count, dtype=self._dtype)
                self._convention = convention_of(self._module, x, len(memory))
            self._shapes = [torch.Size(s) for s in ((1, input_count), *self._convention.shapes)]
            example = torch.linspace(0.25, 1, sum(map(math.prod, self._shapes)), dtype=self._dtype)
            self.data, state = self._captured(example), fingerprint(self._module)
            # If the second call leaves the state as it found it, so does every later one.
            if self._captured(0.1 - 2 * example) != self.data or fingerprint(self._module) != state:
                raise InputError(
                    "the module keeps a state, such as a counter, that changes from call to call, "
                    "and an export would freeze it"
                )

    def compare(self, points: NDArray[np.float64]) -> None:
        """Raises InputError unless module and export agree at each row of inputs and memory."""
        from onnx.reference import ReferenceEvaluator

        evaluator = ReferenceEvaluator(onnx.load_from_string(self.data))
        eps = torch.finfo(self._dtype).eps
        with self._calling(), np.errstate(all="ignore"):
            inputs = torch.tensor(points).to(self._dtype)
            signs = 1 - 2 * (torch.arange(points.shape[1]) % 2)
            wanted, nudged = (
                np.array([_joined(y.double() for y in self._called(self._split(x))) for x in rows])
                for rows in (inputs, inputs * (1 + 2 * eps * signs).to(self._dtype))
            )
            dtype = onnx.helper.tensor_dtype_to_np_dtype(
                evaluator.input_types[0].tensor_type.elem_type
            )
            feeds = ([x.double().numpy().astype(dtype) for x in self._split(row)] for row in inputs)
            runs = (evaluator.run(None, dict(zip(self._inputs, xs, strict=True))) for xs in feeds)
            found = np.array(list(map(_joined, runs)))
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

    def _split(self, row: Tensor) -> list[Tensor]:
        """The input and each memory, as new tensors."""
        parts = row.split([shape.numel() for shape in self._shapes])  # type: ignore[no-untyped-call]
        return [x.reshape(shape).clone() for x, shape in zip(parts, self._shapes, strict=True)]

    def _captured(self, example: Tensor) -> bytes:
        capture, given = Capture(), dict(zip(self._inputs, self._split(example), strict=True))
        xs = [capture.input(name, x) for name, x in given.items()]
        results = map(capture.output, capture.run(lambda: self._called(xs)))
        return capture.writer.model(given, dict(zip(self._outputs, results, strict=True)))

    def _called(self, xs: Sequence[Tensor]) -> list[Tensor]:
        return self._convention.call(self._module, xs[0], xs[1:])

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


def _joined(arrays: Iterable[Any]) -> NDArray[np.float64]:
    return np.concatenate([np.asarray(array, dtype=np.float64).ravel() for array in arrays])


def _largest(values: NDArray[np.float64]) -> NDArray[np.float64]:
    largest: NDArray[np.float64] = np.where(np.isfinite(values), abs(values), 0).max(axis=0)
    return largest


class _CopyComputedTensors(torch.overrides.TorchFunctionMode):
    """PyTorch will not copy a tensor that has a history, which training leaves in many a module."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return func(*args, **(kwargs or {}))
