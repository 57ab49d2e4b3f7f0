"""Wide flights with random legs and sets, in place of the flows that the search would choose."""

from __future__ import annotations

import random
from dataclasses import replace
from unittest import mock

import numpy as np
from random_charts import random_cells

from rigor.errors import EnclosureError
from rigor.model.constants import approximate
from rigor.proof.leaf import box_of_path
from rigor.proof.records import Leaf, Stage
from rigor.proof.wide.proof import WideProof, flown, residuals
from rigor.proof.wide.records import WIDE, Leg, TargetSet
from rigor.search import tasks
from rigor.search.cells import LEAST_QUOTA, Tracer
from rigor.search.claims import portable
from rigor.search.goals import undecided_in
from rigor.search.work import Part

MOST_SETS, MOST_HALVINGS = 2, 3
# A set is this much wider than its runs. With so few symbols, another arithmetic may need more.
SLACK = 1.1


def random_leg(system, rng, degree) -> Leg:
    """Few symbols and long steps make each error term large enough for a slip to show."""
    steps = rng.choice([0, 3, 12, 48 if system.backend.name == "binary64" else 6])
    return Leg(
        degree,
        symbols=rng.choice([0, 2, 8, 40]),
        length=approximate(system.problem.horizon) / steps if steps else None,
        strands=rng.choice([1, 2, 8, 24]),
        kinks=rng.choice([0, 0, 3, 24]),
        halvings=rng.randrange(3),
    )


def set_around(wide, flight, rng, columns) -> TargetSet:
    """Its centre has that many terms, and its basis some turned directions of one strand."""
    draws, rows = np.random.default_rng(rng.getrandbits(32)), wide.rows_at(flight.mark)
    widest = max(flight.strands, key=lambda strand: np.ptp(strand.box, axis=1).prod())
    terms = widest.moved(np.tile([-1.0, 1.0], (wide.algebra.axes, 1))).terms()[0][1 : rows + 1]
    centre, rest = terms[:, :columns], np.hstack([terms[:, columns:], np.zeros((rows, rows))])
    basis = np.linalg.svd(rest)[0][:, : rng.randint(0, rows)]
    # An entry that is next to 0 would magnify the rounding of its state.
    basis = basis * draws.uniform(0.9, 1.1, basis.shape) * (abs(basis) > 0.05)
    rounding = 2.0 ** (8 - min(wide.backend.precision, 40)) * (1 + abs(centre).sum(axis=1))
    # The checker's y and z depend on the generators' ratios, so the last scaling keeps those.
    for over, least in (((0, 2), 0), (None, 1 / SLACK)):
        y, z = residuals(wide, TargetSet(_rows(centre), _rows(basis), (0.0,) * rows), flight)
        if not (np.isfinite(y).all() and np.isfinite(z).all()):
            raise EnclosureError("no set holds the runs")
        basis *= SLACK * abs(y).max(axis=over, initial=least) + rounding.max()
    box = SLACK * abs(z).max(axis=(0, 2)) + rounding
    return TargetSet(_rows(centre), _rows(basis), tuple(box.tolist()))


def _rows(matrix):
    return tuple(map(tuple, matrix.tolist()))


def random_legs(system, path, rng):
    """Some legs, and their proof. Raises EnclosureError."""
    marks, axes = range(1, system.schedule.last + 1), len(system.starts)
    stops = sorted(rng.sample(marks, min(len(marks), rng.randint(0, MOST_SETS))))
    legs, degree = [], rng.choice([1, 2])
    proof = WideProof(system, box_of_path(system.problem, path), Leg(degree, 0))
    for until in (*stops, None):
        leg = random_leg(system, rng, degree)._replace(until=until)
        flight = flown(proof.launched(leg), leg)
        if flight.strands:
            columns = rng.choice([1, 1 + axes, proof.wide.polynomial])
            leg = leg._replace(into=set_around(proof.wide, flight, rng, columns))
            degree = 2 if columns > 1 + axes else rng.choice([1, 2])
        proof.absorb(flight, leg.into)
        legs.append(leg)
        if proof.ended:
            break
    return tuple(legs), proof


def by_legs(rng: random.Random):
    """Within it, a run's first task gives all its leaves, unless the wide flow cannot take it."""
    flow = tasks._Solver.flow

    def leaf_at(solver, path):
        legs, proof = random_legs(solver.system, path, rng)
        tracer = Tracer(solver.system, path, [(proof.evidence(), "")], None, solver.aim)
        leaf = Leaf(path, (Stage(path, legs, WIDE),), ())
        return portable(solver.system, replace(leaf, cells=tracer.trace(quota=LEAST_QUOTA).cells))

    def wide_flow(solver, *arguments):
        if solver.path or solver.task.leaf.stages:
            return flow(solver, *arguments)
        axes = len(solver.system.starts)
        paths = random_cells(rng, axes, rng.randint(0, MOST_HALVINGS) if axes else 0)
        try:
            leaves = [leaf_at(solver, path) for path in sorted(paths)]
        except EnclosureError:
            return flow(solver, *arguments)
        return [Part(leaf, None, undecided_in(solver.problem, leaf)) for leaf in leaves]

    return mock.patch.object(tasks._Solver, "flow", wide_flow)
