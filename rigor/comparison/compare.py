"""How far the heuristic can be trusted: its bounds, a certificate's, and Monte Carlo."""

from __future__ import annotations

import hashlib
import math
import os
import time
from dataclasses import replace
from pathlib import Path

from threadpoolctl import threadpool_limits

from rigor.comparison.baseline import read_baseline, read_json
from rigor.comparison.evidence import contradict, monte_carlo
from rigor.comparison.page import page_of
from rigor.comparison.refinement import refine
from rigor.comparison.result import Comparison
from rigor.comparison.subdomains import ComparedBoxes
from rigor.errors import InputError
from rigor.heuristic.pipeline import Estimate, estimate, worker_count
from rigor.model.messages import place
from rigor.model.reader import read_problem
from rigor.proof.container import read
from rigor.proof.records import Certificate
from rigor.reporting.cells import CellTable, tabulate
from rigor.reporting.summary import outcome_of
from rigor.runtime.files import write_atomically

__all__ = ["DEFAULT_TOLERANCE", "Comparison", "compare"]

DEFAULT_TOLERANCE = 0.01
MAX_SAMPLES = 1_000_000


def compare(
    certificate_path: str | os.PathLike[str],
    *,
    out: str | os.PathLike[str] | None = None,
    samples: int = 1000,
    seed: int = 0,
    jobs: int | None = None,
    baseline: str | os.PathLike[str] | None = None,
    tolerance: float = DEFAULT_TOLERANCE,
    heuristic: Estimate | None = None,
) -> Comparison:
    """Run the heuristic on a certificate's problem, and hold its bounds against the certificate's.

    The certificate is read, not re-proved. With `out`, writes comparison.json and report.html
    there. With `baseline`, an earlier comparison.json, the result lists the `regressions` beyond
    `tolerance`. `heuristic` saves running an estimate again. Raises InputError.
    """
    workers, path = worker_count(jobs), Path(certificate_path)
    _require_options(samples, seed, tolerance)
    certificate = read(path)
    digest = hashlib.sha256(path.read_bytes()).hexdigest()
    with place(path):
        problem = read_problem(certificate.source)
        table = tabulate(problem, certificate)
    # These can fail, so they come before the long work.
    earlier = None if baseline is None else read_baseline(Path(baseline), problem)
    folder = None if out is None else _folder(Path(out))
    with place(path):
        heuristic = heuristic or estimate(problem, jobs=workers)
        if heuristic.problem.source != problem.source:
            raise InputError("the estimate that was given is of another problem")
        regions = ComparedBoxes(heuristic, table, certificate.leaves)
    with threadpool_limits(1):
        began = time.perf_counter()
        effort = refine(problem, certificate.leaves, regions.all, workers)
        refined = time.perf_counter()
        tally, sampled = monte_carlo(problem, regions, samples, seed)
        simulated = time.perf_counter()
        proofs = contradict(problem, regions, sampled, samples, workers)
    costs = {
        "certify": _certify_costs(path, certificate, table),
        "estimate": heuristic.costs | {"subdomains": len(heuristic.subdomains)},
        "refinement": {"seconds": refined - began, "jobs": workers, **effort},
        "monte_carlo": {"seconds": simulated - refined, "jobs": 1},
        "contradictions": {"seconds": time.perf_counter() - simulated, "proofs": proofs},
    }
    result = Comparison(
        heuristic, certificate.verdict, digest, tuple(regions.all), seed, tally, costs
    )
    if earlier:
        regressions = earlier.regressions(result.summary(), tolerance)
        result = replace(result, tolerance=tolerance, regressions=tuple(regressions))
    if folder:
        page = page_of(result)
        write_atomically(folder / "comparison.json", result.to_json())
        write_atomically(folder / "report.html", page)
    return result


def _require_options(samples: int, seed: int, tolerance: float) -> None:
    if not 0 <= samples <= MAX_SAMPLES:
        raise InputError(f"samples: must be from 0 to {MAX_SAMPLES:,}, but is {samples}")
    if seed < 0:
        raise InputError(f"seed: must not be negative, but is {seed}")
    if not 0 <= tolerance < math.inf:
        raise InputError(f"tolerance: must be finite and not negative, but is {tolerance}")


def _folder(out: Path) -> Path:
    try:
        out.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{out}: cannot be made a folder: {error.strerror}") from None
    return out


def _certify_costs(
    path: Path, certificate: Certificate, table: CellTable
) -> dict[str, object] | None:
    """The "run" of the summary.json beside the certificate, if it states the same results."""
    try:
        stored = read_json(path.with_name("summary.json"))
    except InputError:
        return None
    if not isinstance(stored, dict) or not isinstance(stored.get("run"), dict):
        return None
    fresh = outcome_of(certificate, table) | {"leaves": len(certificate.leaves)}
    if any(stored.get(key) != value for key, value in fresh.items()):
        return None
    return {
        key: value
        for key, value in stored["run"].items()
        if isinstance(value, int | str) or (isinstance(value, float) and math.isfinite(value))
    }
