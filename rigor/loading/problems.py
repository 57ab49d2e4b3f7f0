"""From a problem as a caller gives it, a path, TOML text or a dict, to its bytes."""

from __future__ import annotations

import os
import sys
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from rigor.errors import InputError
from rigor.loading.doubts import raise_doubts
from rigor.loading.hints import slipped_key, with_hints
from rigor.model import limits
from rigor.model.controller import memory_of
from rigor.model.document import as_list, parse_document
from rigor.model.files import read_file, read_network
from rigor.model.messages import UNPRINTABLE, place, quoted
from rigor.model.problem import Problem, Source
from rigor.model.reader import read_problem
from rigor.model.tables.section import file_of

if TYPE_CHECKING:
    from rigor.loading.pytorch.export import Export

Statement = str | os.PathLike[str] | Mapping[str, Any]


def load_problem(path: Statement, network: object = None) -> Problem:
    """Read a problem from its file, from TOML text, or from a dict laid out as the file.

    `network` replaces the problem's own: a path, an ONNX model or its bytes, or a torch module.
    Raises InputError.
    """
    with in_file(path):
        with with_hints():
            given = _gather(path, network)
        try:
            with with_hints():
                problem = read_problem(given.source, given.network_label)
        except InputError as error:
            hint = slipped_key(parse_document(given.source.text), str(error))
            raise InputError(f"{error}{hint}") from None
        raise_doubts(problem)
        if given.export:
            from rigor.loading.trajectories import inputs_met

            given.export.compare(inputs_met(problem))
    return problem


def path_of(statement: object) -> Path | None:
    """The problem's file, if it is given as one. A string with a line break is TOML text."""
    if isinstance(statement, str) and "\n" in statement and not os.path.isfile(statement):
        return None
    return Path(statement) if isinstance(statement, str | os.PathLike) else None


def in_file(statement: object) -> AbstractContextManager[None]:
    """Names the problem's file, if it has one, in any InputError raised inside."""
    return nullcontext() if path_of(statement) is None else place(statement)


class _Gathered(NamedTuple):
    source: Source
    # What to call the network in a message.
    network_label: str = "network"
    export: Export | None = None


def _gather(statement: Statement, network: object) -> _Gathered:
    if path := path_of(statement):
        text = read_file(path, limits.MAX_PROBLEM_BYTES)
    elif isinstance(statement, str):
        text = statement.encode(errors="surrogatepass")
    elif isinstance(statement, Mapping):
        text, stated = _from_dict(statement)
        network = stated if network is None else network
    else:
        kind = quoted(type(statement).__name__)
        raise InputError(f"a problem must be a path, TOML text or a dict, not {kind}")
    document, folder = parse_document(text), path.parent if path else Path()
    gathered = _with_network(text, document.get("controller"), network, folder)
    tables = _table_files(document.get("tables"), folder)
    return gathered._replace(source=replace(gathered.source, tables=tables))


def _table_files(section: object, folder: Path) -> tuple[tuple[str, bytes], ...]:
    files, room = dict[str, bytes](), limits.MAX_TABLE_BYTES
    for name, entry in section.items() if isinstance(section, dict) else ():
        if (location := file_of(entry)) is not None and location not in files:
            with place(f"[tables] {name if name.isprintable() else quoted(name)}"):
                if UNPRINTABLE.search(location):
                    raise InputError(f"file: write {quoted(location)} with / and not \\")
                with place(location):
                    files[location] = read_file(folder / location.replace("\\", "/"), room)
            room -= len(files[location])
    return tuple(files.items())


def _with_network(text: bytes, controller: object, network: object, folder: Path) -> _Gathered:
    if not isinstance(controller, dict):
        # The reader refuses a network that nothing uses, so it need not be opened.
        return _Gathered(Source(text, None if network is None else b""))
    if network is None and isinstance(stated := controller.get("network"), str):
        if UNPRINTABLE.search(stated):
            raise InputError(f"[controller] network: write {quoted(stated)} with / and not \\")
        network = folder / stated.replace("\\", "/")
    if network is None or "inputs" not in controller:
        return _Gathered(Source(text))
    with place("[controller]: inputs"):
        count = len(as_list(controller["inputs"], limits.MAX_INPUTS))
    if isinstance(network, str | os.PathLike):
        return _Gathered(Source(text, *read_network(Path(network))), str(network))
    if isinstance(network, bytes | bytearray | memoryview):
        return _Gathered(Source(text, bytes(network)))
    # Whoever holds such an object has imported its library.
    onnx, torch = sys.modules.get("onnx"), sys.modules.get("torch")
    if onnx and isinstance(network, onnx.ModelProto):
        return _Gathered(Source(text, network.SerializeToString()))
    if torch and isinstance(network, torch.nn.Module):
        from rigor.loading.pytorch.export import Export

        with place("[controller]"):
            memory = memory_of(controller)
        export = Export(network, count, memory)
        return _Gathered(Source(text, export.data), export=export)
    raise InputError(
        "a network must be a path, ONNX bytes, an onnx.ModelProto or a torch.nn.Module, "
        f"not {quoted(type(network).__name__)}"
    )


def _from_dict(problem: Mapping[str, Any]) -> tuple[bytes, object]:
    """The text, and the network. The text does not say where the network came from."""
    # Importing NumPy takes a while.
    from rigor.loading.symbolic.statement import with_text
    from rigor.loading.writing import toml_text

    network = None
    if isinstance(problem.get("controller"), Mapping):
        controller = dict(problem["controller"])
        network = controller.pop("network", None)
        problem = {**problem, "controller": controller}
    return toml_text(with_text(problem)).encode(), network
