"""The Python form of each command that neither makes nor checks a proof.

Each imports its machinery when it is called, so that none pays for another's.
"""

from __future__ import annotations

import logging
import os
import time
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

from rigor.checker.options import as_folder, as_problem, file_of
from rigor.errors import InputError
from rigor.loading.problems import Statement
from rigor.model.messages import place, quoted, suggestion
from rigor.runtime.files import write_atomically

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

    from rigor.api.result import CertifyResult
    from rigor.comparison.diff import Difference
    from rigor.comparison.result import Comparison
    from rigor.heuristic.result import Estimate
    from rigor.model.problem import Problem
    from rigor.simulation.result import Simulation

PathLike = str | os.PathLike[str]

_EXAMPLES = Path(__file__).parents[1] / "examples"

_TUBE_SECONDS = 2.0
_log = logging.getLogger(__name__)


def estimate(
    problem: Problem | Statement,
    out: PathLike | None = None,
    *,
    network: object = None,
    jobs: int | None = None,
) -> Estimate:
    """Run the heuristic method, which proves nothing. With `out`, write summary.json there."""
    from rigor.heuristic import pipeline
    from rigor.reporting.summary import json_text

    loaded = as_problem(problem, network)
    folder = None if out is None else as_folder(out)
    with place(file_of(problem) or loaded.name):
        result = pipeline.estimate(loaded, jobs=jobs)
    if folder:
        write_atomically(folder / "summary.json", json_text(result.summary()))
        _warn_of_neighbour(folder, "summary.json")
    return result


def compare(
    certificate: PathLike,
    out: PathLike | None = None,
    *,
    samples: int = 1000,
    seed: int = 0,
    jobs: int | None = None,
    baseline: PathLike | None = None,
    tolerance: float = 0.01,
) -> Comparison:
    """Hold a certificate's bounds, unchecked, against the heuristic's and against simulation."""
    from rigor.comparison import compare as comparing

    result = comparing.compare(
        certificate,
        out=out,
        samples=samples,
        seed=seed,
        jobs=jobs,
        baseline=baseline,
        tolerance=tolerance,
    )
    if out is not None:
        _warn_of_neighbour(Path(out), "comparison", certificate)
    return result


def diff(old: PathLike, new: PathLike, out: PathLike | None = None) -> Difference:
    """Which part of a domain gained or lost its proof. It compares claims, and checks neither."""
    from rigor.comparison import diff as diffing
    from rigor.proof import container

    difference = diffing.diff(container.read(old), container.read(new))
    if out is not None:
        diffing.write_diff(difference, as_folder(out))
    return difference


class InvalidCertificateError(InputError):
    """A certificate that had to be valid is not."""


def report(
    certificate: PathLike,
    out: PathLike,
    *,
    check: bool = False,
    jobs: int | None = None,
    progress: bool | None = None,
) -> Path:
    """Write a certificate's report again, and return the page's path.

    Without `check`, the report says that it shows unchecked claims. With it, an invalid certificate
    raises InputError and no file is written.
    """
    from rigor.checker.checking import check_contents
    from rigor.model.reader import read_problem
    from rigor.proof import container
    from rigor.proof.encoding import BrokenRule
    from rigor.reporting.outputs import write_outputs

    try:
        contents = container.read(certificate)
    except BrokenRule as error:
        raise (InvalidCertificateError(str(error)) if check else error) from None
    folder, checked, began = as_folder(out), None, time.monotonic()
    with place(certificate):
        problem = read_problem(contents.source)
        if check:
            result = check_contents(contents, jobs=jobs, progress=progress)
            if not result:
                raise InvalidCertificateError(result.message)
            checked = f"The certificate was checked for this report: {result.message}."
        # After a long check, the tubes may take a like time.
        seconds = max(_TUBE_SECONDS, (time.monotonic() - began) / 4)
        write_outputs(problem, contents, certificate, folder, checked=checked, tube_seconds=seconds)
    _warn_of_neighbour(folder, "report", certificate)
    return folder / "report.html"


def simulate(
    problem: Problem | Statement,
    *,
    at: Mapping[str, ArrayLike] | ArrayLike | CertifyResult | None = None,
    samples: int | None = None,
    seed: int = 0,
    signals: str | Mapping[str, object] | None = None,
    network: object = None,
) -> Simulation:
    """Plain trajectories, which prove nothing: from the starts `at`, or from random `samples`.

    `at` has a number or an array for each range, or is an array with a row for each start, or is
    a result, whose counterexample is replayed. `signals` is "random", "middle", or
    {"times": ..., "values": ...} by disturbance. It is random by default with `samples`.
    """
    from rigor.simulation.samples import simulate_starts

    starts: object = at
    if isinstance(at, os.PathLike):
        from rigor.api.result import CertifyResult

        if not isinstance(at, CertifyResult):
            raise InputError("at: expected starts or the result of certify, found a path")
        if (starts := at.counterexample) is None:
            raise InputError(f"at: the result is {at.verdict}, and has no counterexample")
        signals = at.counterexample_signals if signals is None else signals
    return simulate_starts(as_problem(problem, network), starts, samples, seed, signals)


def example_names() -> list[str]:
    return sorted(path.stem for path in _EXAMPLES.glob("*.toml"))


def example(name: str, folder: PathLike) -> Path:
    """Copy a bundled problem and its controller into a folder, and return the problem's path."""
    if name not in (names := example_names()):
        hint = suggestion(name, names) or "; `rigor example` lists them"
        raise InputError(f"there is no example {quoted(name)}{hint}")
    files = [f"{name}.toml"]
    if controller := tomllib.loads((_EXAMPLES / files[0]).read_text("utf-8")).get("controller"):
        files.append(controller["network"])
    target = as_folder(folder)
    copies = {target / file: (_EXAMPLES / file).read_bytes() for file in files}
    for path, data in copies.items():
        if path.exists() and not (path.is_file() and path.read_bytes() == data):
            raise InputError(f"{path}: exists and differs from the example; choose another folder")
    for path, data in copies.items():
        write_atomically(path, data)
    return target / files[0]


def _warn_of_neighbour(folder: Path, what: str, source: PathLike | None = None) -> None:
    neighbour = folder / "certificate.rigor"
    if neighbour.is_file() and not (source and neighbour.read_bytes() == Path(source).read_bytes()):
        _log.warning("the new %s is not about %s, which lies beside it", what, neighbour)
