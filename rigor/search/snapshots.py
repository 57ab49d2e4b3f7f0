"""A proof in progress as bytes, so that another process can go on with it.

A snapshot only saves taking the same steps again, which would give the same bits. It passes between
a run's own workers and is never read from a file.
"""

from __future__ import annotations

import io
import pickle
from functools import lru_cache
from typing import Any

from rigor.kernels.rigorous.zonotope import Zonotope, from_rows
from rigor.model.graph import Node
from rigor.proof.flow import Flow
from rigor.proof.given import Box
from rigor.proof.leaf import LeafProof, rules_of
from rigor.proof.system import System


@lru_cache(maxsize=16)
def _shared(system: System) -> list[object]:
    """What every process builds for itself, in the same order."""
    kinds = ("evaluator", "screen", "ties", "edge")
    parts = [vars(r)[kind] for r in rules_of(system).monitors for kind in kinds if kind in vars(r)]
    return [system.backend, *parts]


class _Packer(pickle.Pickler):
    def __init__(self, file: io.BytesIO, system: System) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.backend = system.backend
        self.places = {id(part): place for place, part in enumerate(_shared(system))}

    def reducer_override(self, value: object) -> Any:
        if id(value) in self.places:
            return _placeholder, (self.places[id(value)],)
        if isinstance(value, Zonotope):
            return from_rows, (self.backend, value.rows())
        if isinstance(value, Node):
            raise pickle.PicklingError("a node belongs to its process")
        return NotImplemented


def _placeholder(place: int) -> object:
    raise pickle.UnpicklingError("a snapshot needs its system")


class _Unpacker(pickle.Unpickler):
    def __init__(self, data: bytes, system: System) -> None:
        super().__init__(io.BytesIO(data))
        self.shared = _shared(system)

    def find_class(self, module: str, name: str) -> Any:
        if (module, name) == (__name__, _placeholder.__name__):
            return self.shared.__getitem__
        return super().find_class(module, name)


def packed(system: System, value: object) -> bytes | None:
    """None for a proof that holds a fork's choice for the dynamics."""
    file = io.BytesIO()
    try:
        _Packer(file, system).dump(value)
    except pickle.PicklingError:
        return None
    return file.getvalue()


def unpacked(system: System, data: bytes) -> Any:
    return _Unpacker(data, system).load()


def packed_proof(proof: LeafProof) -> bytes | None:
    return packed(proof.system, (proof.front, proof.watches, proof.taken))


def unpacked_proof(system: System, box: Box, data: bytes) -> LeafProof:
    proof = object.__new__(LeafProof)
    proof.system, proof.rules, proof.flow, proof.trails = (
        system,
        rules_of(system),
        Flow(system, box),
        [],
    )
    proof.front, proof.watches, proof.taken = unpacked(system, data)
    return proof
