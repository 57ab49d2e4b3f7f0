"""The stored form of an ONNX network: its message and its arrays. Opens no file."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import onnx
from google.protobuf.message import DecodeError  # type: ignore[import-untyped, unused-ignore]
from numpy.typing import NDArray
from onnx import ModelProto, TensorProto

from rigor.errors import InputError
from rigor.model import limits
from rigor.model.messages import quoted

REAL_TYPES = (TensorProto.FLOAT, TensorProto.DOUBLE, TensorProto.FLOAT16, TensorProto.BFLOAT16)
INTEGER_TYPES = (TensorProto.INT32, TensorProto.INT64)


def parse_model(data: bytes) -> ModelProto:
    limits.require(len(data), limits.MAX_NETWORK_BYTES, "the size of the network in bytes")
    try:
        _limit_fields(data)
        model: ModelProto = ModelProto.FromString(data)
        if model.HasField("graph"):
            return model
    except (DecodeError, IndexError):
        pass
    if data.startswith(b"version https://git-lfs"):
        raise InputError("this is a Git LFS pointer, not the network; run `git lfs pull`")
    raise InputError("not an ONNX file, or cut short; export networks with torch.onnx.export")


def _limit_fields(data: bytes) -> None:
    """Walk the wire format first: two bytes of it can make the parser allocate hundreds."""
    pending: list[tuple[int, int, Any]] = [(0, len(data), ModelProto.DESCRIPTOR)]
    count = 0
    while pending:
        at, end, message = pending.pop()
        while at < end:
            count += 1
            limits.require(count, limits.MAX_NETWORK_FIELDS, "the number of fields in the network")
            tag, at = _varint(data, at)
            number, kind = divmod(tag, 8)
            if kind == 0:
                _, at = _varint(data, at)
            elif kind == 2:
                size, at = _varint(data, at)
                field = message.fields_by_number.get(number % (1 << 29))
                if field is not None and field.message_type is not None:
                    pending.append((at, at + size, field.message_type))
                at += size
            elif kind in (1, 5):
                at += 8 if kind == 1 else 4
            else:
                raise DecodeError


def _varint(data: bytes, at: int) -> tuple[int, int]:
    value = 0
    for i in range(10):
        value |= (data[at + i] & 127) << (7 * i)
        if data[at + i] < 128:
            return value, at + i + 1
    raise DecodeError


def weight_locations(data: bytes) -> list[str]:
    """The external weight files that a network names."""
    graph = parse_model(data).graph
    tensors = [*graph.initializer, *(a.t for node in graph.node for a in node.attribute)]
    external = [t for t in tensors if t.data_location == TensorProto.EXTERNAL]
    locations = sorted({_reference(tensor)[0] for tensor in external})
    limits.require(len(locations), limits.MAX_WEIGHT_FILES, "the number of weight files")
    return locations


def _reference(tensor: TensorProto) -> tuple[str, slice]:
    entries = {entry.key: entry.value for entry in tensor.external_data}
    try:
        location, start = entries["location"], int(entries.get("offset", 0))
        stop = start + int(entries["length"]) if "length" in entries else None
        if isinstance(location, str) and 0 <= start <= (start if stop is None else stop):
            return location, slice(start, stop)
    except (KeyError, ValueError):
        pass
    raise InputError(f"{quoted(tensor.name)} has a malformed reference to a weight file")


def read_array(tensor: TensorProto, files: Mapping[str, bytes]) -> NDArray[Any]:
    """The stored numbers, unchanged, as float64 or int64."""
    limits.require(len(tensor.dims), limits.MAX_RANK, "the rank of a tensor")
    if min(tensor.dims, default=0) < 0:
        raise InputError("a dimension is negative")
    size = math.prod(max(length, 1) for length in tensor.dims)
    limits.require(size, limits.MAX_TENSOR_ENTRIES, "the size of a tensor")
    if tensor.data_type not in (*REAL_TYPES, *INTEGER_TYPES):
        names = {number: name for name, number in TensorProto.DataType.items()}
        raise InputError(f"the data type {names.get(tensor.data_type, '?')} is not supported")
    if tensor.data_location == TensorProto.EXTERNAL:
        location, part = _reference(tensor)
        if location not in files:
            raise InputError(f"the weight file {quoted(location)} is missing")
        if part.stop is None:
            entry = onnx.helper.tensor_dtype_to_np_dtype(tensor.data_type).itemsize
            part = slice(part.start, part.start + entry * math.prod(tensor.dims))
        # Given an external tensor, onnx would open the file itself.
        raw = files[location][part]
        tensor = TensorProto(dims=tensor.dims, data_type=tensor.data_type, raw_data=raw)
    try:
        array = onnx.numpy_helper.to_array(tensor)
    except (ValueError, TypeError):
        raise InputError(f"the stored data do not fit the shape {list(tensor.dims)}") from None
    if tensor.data_type in REAL_TYPES and np.issubdtype(array.dtype, np.integer):
        raise InputError(
            "this release of onnx gives the weights' bits, not their values; upgrade it"
        )
    with np.errstate(invalid="ignore"):
        return array.astype(np.float64 if tensor.data_type in REAL_TYPES else np.int64)
