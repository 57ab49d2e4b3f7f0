"""Bends the clocks so that the runs reach a peak, or a closest approach, together.

Otherwise a step's value has a term in the square of each run's lead. That is as wide as the leaf,
and only many small cells would remove it.
"""

from __future__ import annotations

import numpy as np

from rigor.proof.charts.proof import ChartProof
from rigor.proof.extremum import Extremum
from rigor.proof.slabs import Floats
from rigor.search.charts.pilot import Pilot, piece_at
from rigor.search.charts.tuning import CHARTING
from rigor.search.tuning import TINY, TUNING


def lined_up(start: ChartProof, pilot: Pilot, monitor: Extremum, normals: Floats) -> Floats:
    """The normals, changed near the pilot's extremum if that is a regular one between landmarks."""
    rows, box = np.zeros(pilot.spreads.shape[1:]), np.zeros(len(start.system.states))

    def score(sample: int, deviation: Floats) -> float:
        point = pilot.points[sample] + deviation
        return piece_at(start, monitor, point, pilot.marks[sample], rows, box).high

    window = [s for s, mark in enumerate(pilot.marks) if monitor.first <= mark < monitor.last]
    best = min(window, key=lambda sample: score(sample, rows[0]), default=0)
    if best in pilot.landmarks or best == len(pilot.times) - 1:
        return normals
    times, flows = pilot.times[best - 1 : best + 2], pilot.flows_from(best - 1, best + 1)

    def vertex(deviation: Floats) -> float:
        scores = [score(best - 1 + i, deviation @ flow) for i, flow in enumerate(flows)]
        slopes = np.diff(scores) / np.diff(times)
        return float(slopes[0] / (slopes[0] - slopes[1]) * (times[2] - times[0]) / 2)

    sizes = abs(pilot.spreads[best]).sum(axis=0) + abs(pilot.rates[best]) * (times[1] - times[0])
    sizes = TUNING.vanishing * sizes + TINY**0.25
    own = np.array([vertex(-each) - vertex(each) for each in np.diag(sizes)]) / (2 * sizes)
    if not 1 / 2 < own @ pilot.rates[best - 1] < 2:
        return normals
    # Runs that are out of step move the neurons, which may widen the leaf only so much.
    leads = pilot.spreads[best - 1] @ (own / (own @ pilot.rates[best - 1]) - normals[best - 1])
    speed = np.sqrt(pilot.rates[best] @ pilot.metrics[best] @ pilot.rates[best])
    share = min(1.0, CHARTING.extremum_width / (abs(leads).sum() * speed + TINY))
    # The clocks take their time to change, and level out before a landmark.
    reach = 2 * share * abs(leads).sum() / TUNING.most_tilt + times[2] - times[0]
    marks = pilot.times[pilot.landmarks]
    normals = normals.copy()
    for sample in np.flatnonzero(abs(pilot.times - times[1]) < 2 * reach).tolist():
        gap, first, last = abs(pilot.times[sample] - times[1]), *sorted((sample, best - 1))
        room = abs(marks - pilot.times[sample]).min() / (reach / 2)
        flow = pilot.flows_from(first, last)[-1]
        carried = flow @ own if sample < best else np.linalg.solve(flow, own)
        weight = share * min(1.0, 2 - gap / reach, room)
        normals[sample] += weight * (carried / (carried @ pilot.rates[sample]) - normals[sample])
    return normals
