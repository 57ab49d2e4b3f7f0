"""Charts with random frames, cells, clocks, orders and tracing, in place of the search's own."""

from __future__ import annotations

import random
from copy import copy
from dataclasses import replace
from unittest import mock

import numpy as np

from rigor.errors import EnclosureError
from rigor.kernels.rigorous.shapes import Aid, Shape, Step
from rigor.model.constants import approximate
from rigor.proof import cover
from rigor.proof.charts.polynomials import chebyshev
from rigor.proof.charts.proof import ChartProof
from rigor.proof.charts.records import CHARTS, Chart, Monomials
from rigor.proof.leaf import box_of_path
from rigor.proof.records import Leaf, Stage
from rigor.search import tasks
from rigor.search.cells import LEAST_QUOTA, Tracer
from rigor.search.charts.flow import blank_chart
from rigor.search.claims import portable
from rigor.search.goals import undecided_in
from rigor.search.work import Part

MOST_CHARTS, MOST_AXES = 12, 7


def start_of(system, order, path="", signals=None) -> ChartProof:
    composed = Monomials((1,) * len(system.starts), order)
    return ChartProof(system, box_of_path(system.problem, path), blank_chart(composed), signals)


def chart_for(
    proof, rng, length, *, cells=("",), steps=2, order=5, merged=4, composed=5, tilt=0.0, slack=1e-3
) -> Chart:
    """A turned and sheared box that holds the proof's points. Its clock gains `length`, of which
    each axis adds up to the share `tilt`; or without a length, it ends on the next landmark."""
    draws, count = np.random.default_rng(rng.getrandbits(32)), len(proof.read)
    series, errors = chebyshev(proof.points.states), proof.points.errors.rows()
    terms, size = series.floats(), errors.shape[1]
    read = series.space.locate(np.eye(proof.given.axes + 1, dtype=int)[proof.read])
    shear = terms[read] * draws.uniform(0.5, 1, (count, 1))
    terms[read] -= shear
    spread = abs(terms[1:]).sum(axis=0) + abs(errors).sum(axis=0)
    spread += 2.0 ** (6 - proof.system.backend.precision) * (1 + abs(terms[0]))
    turn = np.eye(size) + draws.uniform(-0.3, 0.3, (size, size)) / size
    basis = turn * spread
    inverse = np.linalg.inv(basis)
    radii = abs(terms[1:] @ inverse).sum(axis=0) + abs(errors @ inverse).sum(axis=0)
    rounding = 2.0 ** (6 - proof.system.backend.precision) * (1 + abs(terms[0])) @ abs(inverse)
    frame = np.vstack([shear, basis * ((1 + slack) * radii + rounding)[:, None]])

    landmarks, axes = list(map(approximate, proof.system.landmarks)), len(frame)
    begin = np.array([terms[0, -1], *frame[:, -1]])
    if proof.moment.instant:
        begin = np.eye(axes + 1)[0] * landmarks[proof.moment.mark]
    if length is None:
        change = np.eye(axes + 1)[0] * landmarks[proof.moment.mark + 1] - begin
    else:
        change = length * np.array([1, *draws.uniform(-tilt, tilt, axes)])
    shape, stages = Shape((1,) * (axes + 1), order, (1,) * (axes + 1), 1), []
    for path in cells:
        low, high = (2 * np.array(cover.unit_box(path, axes), float) - 1).T
        gain = change[0] + change[1:] @ (low + high) / 2
        tilts = tuple((change[1:] * (high - low) / 2 / steps).tolist())
        taken = [Step(float(gain / steps), tilts, shape, 1, Aid.NARROW)] * steps
        if length is None:
            taken[-1] = taken[-1]._replace(length=None, tilt=())
        stages.append(Stage(path, tuple(taken)))
    sets = Monomials((1,) * axes, merged), Monomials((1,) * proof.given.axes, composed)
    return Chart(tuple(terms[0].tolist()), _rows(frame), tuple(stages), *sets, _rows(turn))


def traced(chart, merged=5, composed=5) -> Chart:
    axes = len(chart.frame), len(chart.composed.weights)
    sets = Monomials((1,) * (axes[0] + 1), merged), Monomials((1,) * (axes[1] + 1), composed)
    return chart._replace(traced=sets)


def _rows(matrix):
    return tuple(map(tuple, matrix.tolist()))


def random_cells(rng, axes, halvings):
    paths = [""]
    for _ in range(halvings):
        paths += cover.halves(paths.pop(rng.randrange(len(paths))), rng.randrange(axes))
    return paths


def closing(chart, rng):
    """Some of its cells end a step early, and some are halved after their last."""
    stages = []
    for path, steps, _ in chart.stages:
        stages.append(Stage(path, steps[: len(steps) - (rng.random() < 0.2)]))
        if rng.random() < 0.3:
            stages += [Stage(h, ()) for h in cover.halves(path, rng.randrange(len(chart.frame)))]
    return chart._replace(stages=tuple(stages), merged=None, error_frame=())


def random_flow(system, rng):
    """As far as some random charts get: them, and their proof. Raises EnclosureError."""
    proof, charts = start_of(system, composed := rng.choice([1, 2, 4, 6])), []
    landmarks = list(map(approximate, system.landmarks))
    if (axes := len(proof.read) + proof.points.errors.size) > MOST_AXES:
        raise EnclosureError("it would take too long")
    tracing = rng.choice([0, 0.6, 1, 1])
    for failures in range(3):
        while len(charts) < MOST_CHARTS and proof.moment.mark < system.schedule.last:
            remaining = landmarks[proof.moment.mark + 1] - proof.time().latest
            length = rng.uniform(0.2, 0.7) * remaining if rng.random() < 0.5 else None
            orders = {"order": rng.choice([3, 4, 5]), "merged": rng.choice([1, 2, 4, 4])}
            chart = chart_for(
                proof,
                rng,
                length,
                cells=random_cells(rng, axes, rng.randrange(3)),
                steps=3 << failures,
                composed=composed,
                tilt=rng.choice([0, 0.02, 0.2 / axes]),
                slack=0.05,
                **orders,
            )
            if is_closing := rng.random() < 0.15:
                chart = closing(chart, rng)
            elif rng.random() < tracing:
                chart = traced(chart, rng.choice([1, 3, 4, 4]), rng.choice([1, 3, 5, 5]))
            try:
                (after := copy(proof)).take(chart)
            except EnclosureError:
                break
            proof, charts = after, [*charts, chart]
            if is_closing:
                return tuple(charts), proof
    if not charts:
        raise EnclosureError("no chart holds")
    return tuple(charts), proof


def by_charts(rng: random.Random):
    """Within it, a run's first leaf is its only one, unless charts cannot carry the problem."""
    flow = tasks._Solver.flow

    def charted(solver, *arguments):
        if solver.path or solver.task.leaf.stages or not solver.system.starts:
            return flow(solver, *arguments)
        try:
            with np.errstate(all="ignore"):
                charts, proof = random_flow(solver.system, rng)
        except (EnclosureError, np.linalg.LinAlgError):
            return flow(solver, *arguments)
        tracer = Tracer(solver.system, "", [(proof.evidence(), "")], None, solver.aim)
        leaf = Leaf("", (Stage("", charts, CHARTS),), ())
        leaf = portable(solver.system, replace(leaf, cells=tracer.trace(quota=LEAST_QUOTA).cells))
        return [Part(leaf, None, undecided_in(solver.problem, leaf))]

    return mock.patch.object(tasks._Solver, "flow", charted)
