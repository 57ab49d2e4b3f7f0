"""Times plain trajectories in heyoka's batch mode: the peer that a proof is measured against."""

from __future__ import annotations

import time
from typing import Any

import heyoka
import numpy as np

from rigor.model import graph, kinds
from rigor.model.constants import approximate
from rigor.model.problem import TIME, Problem
from rigor.simulation.floats import FloatEvaluator, to_floats
from rigor.simulation.simulate import sample_starts, simulate

TRAJECTORIES, TOLERANCE = 10_000, 1e-10
# A batch is short, so other work on the machine can double its time. The quickest try counts.
TRIES = 3


def translate(roots: list[graph.Node]) -> list[Any]:
    """Scalar nodes as heyoka's expressions."""
    values: dict[graph.Node, list[Any]] = {}
    for node in graph.ordered(roots):
        args = [values[arg] for arg in node.args]
        if not node.variables and node.width == 1:
            values[node] = [heyoka.expression(approximate(node))]
        elif node.kind is kinds.VARIABLE:
            values[node] = [heyoka.time if node.name == TIME else heyoka.make_vars(node.name)]
        elif node.offset is not None:
            weights = np.hstack([to_floats(matrix) for matrix in (*node.matrices, node.offset)])
            terms = [*(entry for arg in args for entry in arg), heyoka.expression(1.0)]
            values[node] = [
                heyoka.sum([w * term for w, term in zip(row, terms, strict=True) if w])
                for row in weights.tolist()
            ]
        elif node.kind is kinds.PRODUCT:
            values[node] = [a * b for a, b in zip(*args, strict=True)]
        elif node.kind in (kinds.POWER, kinds.RECIPROCAL):
            exponent = approximate(node.args[1]) if node.kind is kinds.POWER else -1.0
            values[node] = [entry**exponent for entry in args[0]]
        else:
            values[node] = [getattr(heyoka, node.kind.name)(entry) for entry in args[0]]
    return [values[root][0] for root in roots]


def measure(problem: Problem, batches: int = 12) -> dict[str, float]:
    """One thread's CPU time for a few batches, scaled to TRAJECTORIES.

    Compiling and looking for the event are left out, and a run with a crossing stops at a typical
    crossing time. So this is a lower bound on the peer's cost. Feedback must be continuous.
    """
    size = heyoka.recommended_simd_size()
    starts = sample_starts(problem, size * batches, seed=0)
    end = approximate(problem.horizon)
    if all(requirement.when == "crossing" for requirement in problem.requirements):
        end = float(np.nanmedian(simulate(problem, starts[:4], tolerance=1e-7).event_times))
    initial = FloatEvaluator(list(problem.initial.values()), [axis.name for axis in problem.domain])
    states = initial(starts.T)
    rates = translate([problem.dynamics[name] for name in problem.initial])
    system = list(zip(map(heyoka.make_vars, problem.initial), rates, strict=True))
    integrator = heyoka.taylor_adaptive_batch(
        system, states[:, :size].copy(), tol=TOLERANCE, compact_mode=True
    )

    def seconds_for(batch: int) -> float:
        began = time.thread_time()
        integrator.set_time(0.0)
        integrator.state[:] = states[:, batch * size : (batch + 1) * size]
        integrator.propagate_until(end)
        return time.thread_time() - began

    tries = [[seconds_for(batch) for batch in range(batches)] for _ in range(TRIES)]
    seconds = float(np.min(tries, axis=0).sum())
    if not (integrator.time == end).all():
        raise RuntimeError("heyoka did not reach the end")
    return {"timed": len(starts), "cpu_seconds": seconds * TRAJECTORIES / len(starts)}
