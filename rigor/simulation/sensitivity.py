"""How a trajectory's excesses respond to its disturbances and its start, to first order.

Time is cut into pieces. Each is simulated again with every entry of its first point nudged, and
with each disturbance at each of its levels. An adjoint then joins the pieces, so the cost is that
of a few trajectories, however many pieces there are.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from rigor.kernels.simulator.float_stepper import Ending
from rigor.simulation.floats import Floats
from rigor.simulation.signals import SignalTable
from rigor.simulation.system import FloatSystem
from rigor.simulation.watch import Watch

TOLERANCE = 1e-9
# An entry is nudged by this part of its size.
_NUDGE = 1e-6


class Response(NamedTuple):
    """The first-order change of one excess."""

    # By entry of the point at time 0.
    slopes: Floats
    # By piece, disturbance and level: for taking that level in that piece alone.
    gains: Floats


class _Stretch(NamedTuple):
    """Columns: the entries of the piece's last point, then each watch's excess within it."""

    nominal: Floats
    # A row for each entry of the first point.
    slopes: Floats
    # By disturbance and level.
    changes: Floats


class Sensitivity:
    """Pieces run between `knots`, with the disturbances of a row of `values` each.

    `levels` has a row for each disturbance, and `sizes` the size of each other entry of a point.
    """

    def __init__(
        self,
        system: FloatSystem,
        watches: Sequence[Watch],
        point: Floats,
        knots: Floats,
        values: Floats,
        levels: Floats,
        sizes: Floats,
    ) -> None:
        self._system, self._watches, self._levels = system, watches, levels
        self._count, self._entries = len(values), len(sizes)
        self._nudges = _NUDGE * sizes
        self._nudged = np.delete(np.arange(self._entries), system.states)
        self._pieces: list[_Stretch] = []
        entries = point[: self._entries]
        for end, row in zip(knots[1:].tolist(), values, strict=True):
            piece, goes_on = self._piece(np.append(entries, row), end)
            self._pieces.append(piece)
            entries = piece.nominal[: self._entries]
            if not goes_on:
                break
        # By piece and watch. Not finite where the piece has no say in the requirement.
        self.excesses = np.array([piece.nominal[self._entries :] for piece in self._pieces])

    def _piece(self, point: Floats, end: float) -> tuple[_Stretch, bool]:
        count, levels = len(self._nudged), self._levels
        points = np.tile(point, (1 + count + levels.size, 1))
        points[1 + np.arange(count), self._nudged] += self._nudges[self._nudged]
        columns = self._entries + np.arange(len(levels)).repeat(levels.shape[1])
        points[1 + count + np.arange(levels.size), columns] = levels.ravel()
        unchanged = SignalTable(np.zeros(0), np.zeros((0, len(levels))))
        run = self._system.follow(points, unchanged, self._watches, TOLERANCE, end)
        excesses = run.least * [w.direction for w in self._watches]
        excesses -= [w.limit for w in self._watches]
        results = np.hstack([run.points[:, : self._entries], excesses])
        fine = run.endings == Ending.FINE
        changes = results[1:] - results[0]
        changes[~np.isfinite(changes) | ~fine[1:, None]] = 0
        slopes = np.zeros((self._entries, results.shape[1]))
        slopes[self._nudged] = changes[:count] / self._nudges[self._nudged, None]
        by_level = changes[count:].reshape(*levels.shape, results.shape[1])
        return _Stretch(results[0], slopes, by_level), bool(fine[0])

    def response(self, piece: int, watch: int) -> Response:
        """That of one watch's excess within one piece."""
        weights = np.zeros(self._entries + len(self._watches))
        weights[self._entries + watch] = 1
        gains = np.zeros((self._count, *self._levels.shape))
        for k in range(piece, -1, -1):
            gains[k] = self._pieces[k].changes @ weights
            weights = np.append(self._pieces[k].slopes @ weights, np.zeros(len(self._watches)))
        return Response(weights[: self._entries], gains)

    def potentials(self, pieces: Sequence[int], watches: Sequence[int]) -> tuple[Floats, Floats]:
        """The slopes and the sum of the best gains, with a last axis for each piece and watch."""
        weights = np.zeros((self._entries + len(self._watches), len(pieces)))
        totals, own_pieces, rows = np.zeros(len(pieces)), np.array(pieces), np.array(watches)
        for k in range(max(pieces), -1, -1):
            weights[self._entries :] = 0
            begun = np.flatnonzero(own_pieces == k)
            weights[self._entries + rows[begun], begun] = 1
            totals += (self._pieces[k].changes @ weights).max(axis=1).sum(axis=0)
            weights[: self._entries] = self._pieces[k].slopes @ weights
        return weights[: self._entries], totals
