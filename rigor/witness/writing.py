"""A certificate's witness, as docs/witness.md lays it out."""

from __future__ import annotations

import gzip
import json
import os
from dataclasses import dataclass
from fractions import Fraction
from functools import partial
from hashlib import sha256
from pathlib import Path

from flint import ctx

from rigor.errors import InputError
from rigor.proof import container, records
from rigor.proof.wide.records import WIDE
from rigor.referee import verdicts, witnesses
from rigor.referee.errors import RefusedError, UnprovedError
from rigor.referee.problems import Problem
from rigor.referee.rounding import PRECISION
from rigor.runtime.files import write_atomically
from rigor.runtime.progress import Progress
from rigor.runtime.workers import open_workers
from rigor.witness.leaves import Written, write_plan
from rigor.witness.plans import LeafPlan, plans
from rigor.witness.rehearsal import Kept


@dataclass(frozen=True)
class WitnessSummary:
    outcome: verdicts.Outcome
    certificate_verdict: str
    # The share of the domain that the certificate decides and the witness does not, and why.
    lost: Fraction
    reasons: list[str]

    @property
    def is_whole(self) -> bool:
        return not self.lost and self.outcome.verdict == self.certificate_verdict


def write_witness(
    path: str | os.PathLike[str],
    out: str | os.PathLike[str],
    *,
    jobs: int | None = None,
    progress: bool | None = None,
) -> WitnessSummary:
    """It claims only what the referee's rules proved here. Raises InputError."""
    certificate, target = container.read(path), Path(out)
    if target.is_dir() or not target.parent.is_dir():
        raise InputError(f"{target}: must name a file in a folder that exists")
    if target.exists() and not _is_witness(target):
        raise InputError(f"{target}: exists and is not a witness, so it is not replaced")
    source = certificate.source
    try:
        problem = verdicts.load(source.text, source.network)
        refuse_other_ways(certificate)
        results = _write_plans(certificate, problem, jobs, progress)
        lines = [line for _, written in results for line in written.lines]
        with ctx.workprec(PRECISION):
            outcome = verdicts.outline(lines, problem)
    except (RefusedError, UnprovedError) as error:
        raise InputError(f"{path}: no witness can be written: {error}") from None
    header = {
        "witness": witnesses.FORMAT,
        "problem": sha256(source.text).hexdigest(),
        "network": source.network and sha256(source.network).hexdigest(),
        "verdict": outcome.verdict,
        "lines": len(lines),
    }
    data = gzip.compress(b"".join([json.dumps(header).encode(), b"\n", *lines]), mtime=0)
    sizes = len(data) / witnesses.MAX_FILE, (sum(map(len, lines)) + 300) / witnesses.MAX_UNPACKED
    if max(sizes) > 1 or len(lines) > witnesses.MAX_LEAVES:
        raise InputError(f"{path}: its witness would be past the referee's limits")
    write_atomically(target, data)
    lost = sum(
        (each.lost / 2 ** len(box) for box, each in results if isinstance(box, str)), Fraction()
    )
    reasons = [f"box {box!r}: {each.reason}" for box, each in results if each.lost]
    return WitnessSummary(outcome, certificate.verdict, lost, reasons)


def _is_witness(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as file:
        beginning = file.read(2**16)
    try:
        return not beginning or bool(witnesses.read_header(next(witnesses.lines(beginning))))
    except (RefusedError, StopIteration):
        return False


def refuse_other_ways(certificate: records.Certificate) -> None:
    ways = {stage.way for leaf in certificate.leaves for stage in leaf.stages}
    trials = [trial for leaf in certificate.leaves for trial in leaf.trials]
    ways.update(stage.way for trial in trials for stage in trial.stages)
    if certificate.counterexample and certificate.counterexample.steps:
        ways.add(certificate.counterexample.way)
    if unknown := ways - {records.TAYLOR, WIDE}:
        raise RefusedError(f"the referee does not know steps of the way {min(unknown)!r}")


def _write_plans(
    certificate: records.Certificate, problem: Problem, jobs: int | None, progress: bool | None
) -> list[tuple[str | list[str], Written]]:
    """In the order of the plans. Those are large, so each is made only when a worker is free."""
    source, share = certificate.source, 0.0
    done: dict[int, tuple[str | list[str], Written]] = {}
    function = partial(_write_numbered, source.text, source.network, [])
    with Progress("witness", progress) as bar, open_workers(function, jobs=jobs) as workers:
        waiting = enumerate(plans(certificate, problem))
        while True:
            while workers.room and (task := next(waiting, None)):
                workers.submit(task)
            if not workers.outstanding:
                return [done[number] for number in sorted(done)]
            if ended := workers.collect(timeout=1):
                (number, plan), written = ended
                done[number] = plan.box, written
                share += 2.0 ** -len(plan.box) if isinstance(plan.box, str) else 0
                bar.update(partial(_status, share, len(done)))


def _status(share: float, boxes: int) -> tuple[float, str]:
    return share, f"{boxes:,} boxes"


def _write_numbered(
    text: bytes, network: bytes | None, kept: Kept, task: tuple[int, LeafPlan]
) -> Written:
    """Each worker has its own `kept`. What is written does not depend on it."""
    return write_plan(text, network, task[1], kept)
