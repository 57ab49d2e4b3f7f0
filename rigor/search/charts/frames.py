"""Chooses a chart's box, and the directions in which its errors are boxed."""

from __future__ import annotations

import numpy as np

from rigor.proof.charts.polynomials import chebyshev
from rigor.proof.charts.proof import ChartProof
from rigor.proof.slabs import Floats
from rigor.search.charts.planning import ChartPlan, shares_of
from rigor.search.charts.tuning import CHARTING
from rigor.search.tuning import TINY, TUNING


def box_for(proof: ChartProof, plan: ChartPlan, first: int, last: int) -> tuple[Floats, Floats]:
    """The centre and the frame, as whole points, of a chart between two samples.

    One axis runs along the flow, where the clocks soon close it up. The others are turned so that
    as few as may be are strong, and the axes that the dynamics read are sheared to be weak.
    """
    count, pilot, metric = plan.count, plan.pilot, plan.metric_over(first, last)
    points, errors = chebyshev(proof.points.states), proof.points.errors.rows()
    terms, axes = points.floats(), proof.given.axes
    slots = points.space.locate(np.eye(axes, axes + 1, dtype=np.int64))
    read, is_level = slots[proof.read], proof.moment.instant
    # Each entry in units of its own spread, and no less than its rounding would fill.
    sizes = abs(terms[0]) + abs(pilot.points[:, count:]).max(axis=0)
    spread = abs(terms[1:]).sum(axis=0) + abs(errors).sum(axis=0)
    unit = np.maximum(spread, CHARTING.thinnest * sizes) + TINY**0.25
    whole = np.concatenate([np.ones(count), unit])
    terms, errors, metric = terms / unit, errors / unit, metric * np.outer(whole, whole)
    normal, rate = plan.normals[first] * whole, pilot.rates[first, count:] / unit

    lead = (
        metric
        + np.outer(normal, normal)
        * (pilot.rates[first] @ pilot.metrics[first] @ pilot.rates[first])
        * CHARTING.lead_price
    )
    shear = _shear(np.vstack([terms[1:], errors]), terms[read], lead, is_level)
    terms[read] -= shear
    rows, own = np.vstack([terms[1:], errors]), metric[count:, count:]
    if is_level:
        across, along = np.eye(len(unit))[:-1], np.eye(len(unit))[-1]
    else:
        normal = normal[count:] / (normal[count:] @ rate)
        across, along = np.linalg.svd(normal[None])[2][1:], rate / np.linalg.norm(rate)
        rows = rows - np.outer(rows @ normal, rate)
    basis = turned(rows @ across.T, across @ own @ across.T) @ across
    sides = terms[np.delete(slots, proof.read)]
    if not first and 0 < len(sides) == np.linalg.matrix_rank(sides[:, :-1]):
        # The starts are a box already, which any turn would enlarge.
        rest = np.linalg.svd(sides[:, :-1])[2][len(sides) :] @ across
        basis = np.vstack([sides[np.argsort(-shares_of(sides, own))], rest])
    basis = np.vstack([basis, along])
    inverse = np.linalg.inv(basis)
    radii = (1 + CHARTING.box_leeway) * abs(terms[1:] @ inverse).sum(axis=0)
    radii += (1 + CHARTING.error_leeway) * abs(errors @ inverse).sum(axis=0)
    radii += CHARTING.thinnest**2 * (sizes / unit) @ abs(inverse)
    frame = np.block(
        [[np.eye(count), shear], [np.zeros((len(unit), count)), radii[:, None] * basis]]
    )
    return np.concatenate([np.zeros(count), terms[0] * unit]), frame * whole


def _shear(rows: Floats, slopes: Floats, metric: Floats, is_level: bool) -> Floats:
    """For each axis that is read, the change of state that hides it from the network, unless that
    would leave the set of `rows` by far. `slopes` are the set's own changes."""
    count = len(slopes)
    width = shares_of(rows, metric[count:, count:]).max()
    inverse = np.linalg.inv(_scatter(rows))
    stay = ((CHARTING.shear_price * width) ** 2 + TINY**0.5) * inverse
    moved = slice(0, -1 if is_level else None)
    form, pull = metric[count:, count:] + stay, slopes @ stay - metric[:count, count:]
    shear = np.zeros_like(slopes)
    shear[:, moved] = np.linalg.solve(form[moved, moved], pull[:, moved].T).T
    return shear


def _scatter(rows: Floats) -> Floats:
    """A quadratic form whose ellipsoid has the shape of the zonotope of these rows."""
    size, lengths = rows.shape[1], np.linalg.norm(rows, axis=1)
    for _ in range(TUNING.patience):
        form: Floats = (rows.T / (lengths + TINY)) @ rows
        form += (CHARTING.thinnest**2 * np.trace(form) + TINY**0.5) * np.eye(size)
        lengths = shares_of(rows, np.linalg.inv(form).astype(float))
    return form


def turned(rows: Floats, metric: Floats) -> Floats:
    """A basis in which the rows' zonotope is round, and the metric diagonal and decreasing."""
    root = np.linalg.cholesky(_scatter(rows)).T
    basis: Floats = np.linalg.eigh(root @ metric @ root.T)[1].T[::-1] @ root
    return basis


def error_frame(rows: Floats, harm: Floats) -> Floats:
    """For errors like these rows of states. Time's own are apart."""
    unit = abs(rows).sum(axis=0) + TINY**0.25
    frame = np.eye(len(unit) + 1)
    frame[:-1, :-1] = turned(rows / unit, harm * np.outer(unit, unit)) * unit
    return frame
