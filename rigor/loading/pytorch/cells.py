"""Says of each cell of memory which entry of which ONNX tensor it holds.

Views, `.data` and in-place operations all come down to reading and writing cells, so none of them
needs a rule of its own.
"""

from __future__ import annotations

from typing import NamedTuple

import torch
from torch import Tensor

from rigor.errors import InputError
from rigor.loading.pytorch.writer import TYPES, Writer

# A cell's code is its source's number times this, plus its place in that source. The code 0 means
# a constant, whose value is in the cell itself.
_STRIDE = 1 << 32


class Unknown(NamedTuple):
    """Values that the graph cannot give. They do harm only if they are used."""

    cause: str


class _Origin(NamedTuple):
    name: str
    shape: torch.Size
    dtype: torch.dtype


class _Storage(NamedTuple):
    # It is held so that no other storage can take its address.
    tensor: Tensor
    codes: Tensor


def address(tensor: Tensor) -> int:
    return int(tensor.untyped_storage()._cdata)


def _distinct(numbers: Tensor) -> list[int]:
    return sorted(set(numbers.flatten().tolist()))


class CellMap:
    def __init__(self, writer: Writer) -> None:
        self._writer = writer
        self._blocks: dict[int, _Storage] = {}
        self._sources: dict[int, _Origin | Unknown] = {}

    def admit(self, tensor: Tensor) -> None:
        """Begin to follow the memory of a new tensor, which holds constants so far."""
        cells = tensor.untyped_storage().nbytes() // tensor.element_size()
        self._blocks[address(tensor)] = _Storage(tensor, torch.zeros(cells, dtype=torch.int64))

    def follows(self, tensor: Tensor) -> bool:
        return address(tensor) in self._blocks

    def codes(self, tensor: Tensor) -> Tensor:
        """A view of the codes of the tensor's cells."""
        block = self._blocks.get(address(tensor))
        if block is None or not tensor.numel():
            return torch.zeros(tensor.shape, dtype=torch.int64)
        if tensor.dtype != block.tensor.dtype or tensor.is_neg() or tensor.is_conj():
            raise InputError("the module reads a tensor's memory as another type")
        return block.codes.as_strided(tensor.shape, tensor.stride(), tensor.storage_offset())

    def varies(self, tensor: Tensor) -> bool:
        return bool(self.codes(tensor).any())

    def unknown_in(self, tensor: Tensor) -> Unknown | None:
        sources = (self._sources.get(n) for n in _distinct(self.codes(tensor) // _STRIDE))
        return next((source for source in sources if isinstance(source, Unknown)), None)

    def new_codes(self, value: str | Unknown, like: Tensor) -> Tensor:
        """The codes of a new source, which has this tensor's shape and type."""
        number = len(self._sources) + 1
        source = _Origin(value, like.shape, like.dtype) if isinstance(value, str) else value
        self._sources[number] = source
        return torch.arange(like.numel()).reshape(like.shape) + number * _STRIDE

    def write(self, tensor: Tensor, codes: Tensor) -> None:
        if self.follows(tensor):
            self.codes(tensor).copy_(codes)
        elif codes.any():
            raise InputError(
                "the module keeps a state: it writes a computed value into a tensor that outlives "
                "the call. Pass that tensor in and out, and name it in `memory`"
            )

    def read(self, tensor: Tensor, dtype: torch.dtype) -> str:
        """The ONNX tensor with these entries, of which none is unknown."""
        writer, codes = self._writer, self.codes(tensor).flatten()
        if not codes.any():
            return writer.weight(tensor.to(dtype))
        numbers, places, parts, length = codes // _STRIDE, codes % _STRIDE, [], 0
        for number in _distinct(numbers):
            here = numbers == number
            if number:
                source = self._sources[number]
                assert isinstance(source, _Origin)
                name, shape = source.name, source.shape
                if source.dtype != dtype:
                    name = writer.node("Cast", name, to=TYPES[dtype])
                places[here] += length
            else:
                constants = tensor.flatten()[here].to(dtype)
                name, shape = writer.weight(constants), constants.shape
                places[here] = torch.arange(len(constants)) + length
            parts.append((name, shape))
            length += shape.numel()
        in_order = torch.equal(places, torch.arange(length))
        if in_order and len(parts) == 1:
            return self._reshaped(*parts[0], tensor.shape)
        flat = [self._reshaped(name, shape, (shape.numel(),)) for name, shape in parts]
        joined = flat[0] if len(flat) == 1 else writer.node("Concat", *flat, axis=0)
        if in_order:
            return self._reshaped(joined, (length,), tensor.shape)
        return writer.node("Gather", joined, writer.integers(places.reshape(tensor.shape)), axis=0)

    def _reshaped(self, name: str, old: tuple[int, ...], new: tuple[int, ...]) -> str:
        return (
            name if old == new else self._writer.node("Reshape", name, self._writer.integers(new))
        )
