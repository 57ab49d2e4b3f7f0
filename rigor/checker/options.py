"""Options that several commands read in the same way."""

from __future__ import annotations

import os
from pathlib import Path

from rigor.errors import InputError
from rigor.loading.problems import Statement, load_problem, path_of
from rigor.model.limits import MAX_PRECISION
from rigor.model.problem import Problem
from rigor.proof.backends import backend_for


def arithmetic_for(arithmetic: str | None, precision: int | None) -> tuple[str, int]:
    """Both in full. Any precision but 53 implies arb. Raises InputError."""
    if precision is not None and not (isinstance(precision, int) and precision <= MAX_PRECISION):
        raise InputError(
            f"precision: must be a whole number of at most {MAX_PRECISION}, but is {precision!r}"
        )
    if arithmetic is None:
        arithmetic = "binary64" if precision in (None, 53) else "arb"
    backend = backend_for(arithmetic, precision)
    return backend.name, backend.precision


def as_problem(problem: Problem | Statement, network: object = None) -> Problem:
    """A problem, a result that has one, or anything `load_problem` reads. Raises InputError."""
    problem = getattr(problem, "problem", problem)
    if not isinstance(problem, Problem):
        return load_problem(problem, network)
    if network is not None:
        raise InputError("network: this problem is loaded already; give it to load_problem")
    return problem


def file_of(problem: Problem | Statement) -> Path | None:
    """The problem's file, if it is given as one. A result's path is its certificate's."""
    return path_of(getattr(problem, "problem", problem))


def as_folder(out: str | os.PathLike[str]) -> Path:
    """A folder that exists and can be written. Raises InputError."""
    folder = Path(out)
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot be made a folder: {error.strerror}") from None
    if not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"{folder}: cannot be written")
    return folder
