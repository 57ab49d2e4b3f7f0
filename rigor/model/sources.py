"""From a problem as a caller gives it, a path, TOML text or a dict, to its bytes."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from rigor.errors import InputError
from rigor.model import limits
from rigor.model.document import as_list, parse_document
from rigor.model.files import network_source, read_file
from rigor.model.messages import UNPRINTABLE, place, quoted
from rigor.model.problem import Source

Statement = str | os.PathLike[str] | Mapping[str, Any]


def path_of(statement: object) -> Path | None:
    """The problem's file, if it is given as one. A string with a line break is TOML text."""
    if isinstance(statement, str) and "\n" in statement and not os.path.isfile(statement):
        return None
    return Path(statement) if isinstance(statement, str | os.PathLike) else None


def in_file(statement: object) -> AbstractContextManager[None]:
    """Names the problem's file, if it has one, in any InputError raised inside."""
    return nullcontext() if path_of(statement) is None else place(statement)


def source_of(statement: Statement, network: object) -> tuple[Source, str]:
    """The problem's bytes, and what to call its network in a message. Raises InputError."""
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
    controller = parse_document(text).get("controller")
    if not isinstance(controller, dict):
        # The reader refuses a network that nothing uses, so it need not be opened.
        return Source(text, None if network is None else b""), "network"
    if network is None and isinstance(stated := controller.get("network"), str):
        if UNPRINTABLE.search(stated):
            raise InputError(f"[controller] network: write {quoted(stated)} with / and not \\")
        network = (path.parent if path else Path()) / stated.replace("\\", "/")
    if network is None or "inputs" not in controller:
        return Source(text), "network"
    with place("[controller]: inputs"):
        count = len(as_list(controller["inputs"], limits.MAX_INPUTS))
    label = str(network) if isinstance(network, str | os.PathLike) else "network"
    return Source(text, *network_source(network, count)), label


def _from_dict(problem: Mapping[str, Any]) -> tuple[bytes, object]:
    """The text, and the network. The text does not say where the network came from."""
    from rigor.model.writing import toml_text  # Importing NumPy takes a while.

    network = None
    if isinstance(problem.get("controller"), Mapping):
        controller = dict(problem["controller"])
        network = controller.pop("network", None)
        problem = {**problem, "controller": controller}
    return toml_text(problem).encode(), network
