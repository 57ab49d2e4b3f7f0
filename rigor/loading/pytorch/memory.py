"""How a module takes its memory: as `forward(x, h, c)` or `forward(x, (h, c))`, in what shapes."""

from __future__ import annotations

import inspect
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice, product
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from rigor.errors import InputError
from rigor.model import limits

Shapes = tuple[tuple[int, ...], ...]

_MOST_COMBINATIONS = 256
_FORM = "forward(x, h) must return (command, h), with one argument and result for each memory"
_DEFAULT = "give the shape as a default, as in `def forward(self, x, h=torch.zeros(1, 16))`"


class Convention(NamedTuple):
    shapes: Shapes = ()
    # Whether the tensors are one argument.
    is_packed: bool = False

    def call(self, module: nn.Module, x: Tensor, memory: Sequence[Tensor]) -> list[Tensor]:
        """The command, and then the next value of each memory."""
        arguments = [tuple(memory)] if self.is_packed else memory
        return _results(module(x, *arguments), len(memory))


def _results(returned: Any, count: int) -> list[Tensor]:
    """A bare cell returns only its memory, and then the first tensor is the command too."""
    leaves = tree_leaves(returned)
    if not leaves or not isinstance(leaves[0], Tensor):
        raise InputError("the module must return a tensor, or a tuple that begins with one")
    memory = leaves[len(leaves) - count :]
    if count and not (count <= len(leaves) <= count + 1 and all(map(torch.is_tensor, memory))):
        raise InputError(f"memory: {_FORM}")
    return [leaves[0], *memory]


def convention_of(module: nn.Module, x: Tensor, count: int) -> Convention:
    """Tries the module on zeros. It is a guess only if no other size fits. Raises InputError."""
    stated = _stated_shapes(module, x, count)
    found: dict[tuple[int, ...], Convention] = {}
    for shapes in [stated] if stated else _likely_shapes(module, count):
        for is_packed in (False, True)[: min(count, 2)]:
            if fitting := _fitting(module, x, Convention(shapes, is_packed)):
                found.setdefault(tuple(torch.Size(s).numel() for s in fitting.shapes), fitting)
    if len(found) > 1:
        raise InputError(f"memory: the module takes it in several sizes; {_DEFAULT}")
    if not found:
        raise InputError(
            f"memory: no shape was found in which the module, given inputs of shape "
            f"{tuple(x.shape)}, takes it and returns it. {_FORM}; {_DEFAULT}"
        )
    return next(iter(found.values()))


def _fitting(module: nn.Module, x: Tensor, convention: Convention) -> Convention | None:
    with suppress(Exception):  # The module's own code may raise anything.
        zeros = [x.new_zeros(shape) for shape in convention.shapes]
        if _shapes(convention.call(module, x.clone(), zeros)[1:]) == convention.shapes:
            return convention
    return None


def _shapes(tensors: Sequence[Tensor]) -> Shapes:
    return tuple(tuple(tensor.shape) for tensor in tensors)


def _stated_shapes(module: nn.Module, x: Tensor, count: int) -> Shapes | None:
    """Those of the arguments' defaults, or of what the module returns when it is given none."""
    defaults = []
    with suppress(TypeError, ValueError):  # TorchScript has no signature.
        parameters = inspect.signature(module.forward).parameters.values()
        defaults = [d for d in tree_leaves([p.default for p in parameters]) if torch.is_tensor(d)]
    if len(defaults) == count:
        if any(default.any() for default in defaults):
            raise InputError("memory: it starts from zeros, but the module has another default")
        return _shapes(defaults)
    for nothing in ([], [None], [None] * count):
        with suppress(Exception):
            return _shapes(_results(module(x.clone(), *nothing), count)[1:])
    return None


def _likely_shapes(module: nn.Module, count: int) -> Iterator[Shapes]:
    known: list[tuple[int, ...]] = []
    for part in module.modules():
        if isinstance(size := getattr(part, "hidden_size", None), int):
            layers = getattr(part, "num_layers", 1)
            for width in (size, getattr(part, "proj_size", 0) or size):
                known += [(layers, 1, width), (layers, width)]
    yield from islice(product(dict.fromkeys(known), repeat=count), _MOST_COMBINATIONS)
    for width in range(1, limits.MAX_STATES // count + 1):
        yield from ((shape,) * count for shape in ((1, width), (1, 1, width)))
