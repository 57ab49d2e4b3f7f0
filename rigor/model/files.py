"""Gathers the files of a problem. No other part of the model opens a file."""

from __future__ import annotations

import os
from pathlib import Path, PureWindowsPath

from rigor.errors import InputError
from rigor.model import limits
from rigor.model.messages import place, printable, quoted, suggestion

Weights = tuple[tuple[str, bytes], ...]


def read_file(path: Path, limit: int) -> bytes:
    """The contents of a regular file of at most `limit` bytes. Raises InputError."""
    try:
        if not path.exists():
            nearby = os.listdir(path.parent) if path.parent.is_dir() else []
            alike = [name for name in nearby if name.lower().endswith(path.suffix.lower())]
            raise InputError(f"no such file{suggestion(path.name, alike)}")
        if not path.is_file():
            raise InputError("not a regular file")
        limits.require(path.stat().st_size, limit, "the size of the file in bytes")
        with path.open("rb") as file:
            return file.read(limit + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None


def read_network(network: Path) -> tuple[bytes, Weights]:
    """An ONNX file and its weight files."""
    from rigor.model.onnx.storage import weight_locations  # Importing onnx takes a while.

    with place(network):
        data = read_file(network, limits.MAX_NETWORK_BYTES)
        weights, room = {}, limits.MAX_NETWORK_BYTES - len(data)
        for location in weight_locations(data):
            with place(f"weight file {quoted(location)}"):
                weights[location] = read_file(_beside(network, location), room)
            room -= len(weights[location])
    return data, tuple(weights.items())


def _beside(network: Path, location: str) -> Path:
    # Weight files are copied into certificates, so a network must not be able to name any file.
    if not PureWindowsPath(printable(location)).anchor:
        path = Path(os.path.realpath(network.parent / location.replace("\\", "/")))
        if path.is_relative_to(network.parent.resolve()):
            return path
    raise InputError("it must be inside the network's folder")
