"""Reads an undecided cell's pieces: whether halving it can help, and along which axis."""

from __future__ import annotations

from math import inf, isfinite

import numpy as np

from rigor.proof.crossing import CLOCK, SURFACE, Crossing
from rigor.proof.extremum import Extremum
from rigor.proof.finding import Finding, Region
from rigor.proof.flow import Floats
from rigor.proof.pieces import Piece


def may_resolve(region: Region, found: Finding) -> bool:
    """Whether smaller cells could be decided on this flow."""
    if found.holds or not region.pieces:
        return False
    if isfinite(found.high - found.low):
        return found.high - found.low > 4.5 * found.error
    if any(piece.values is None for piece in region.pieces):
        return True
    if isinstance(region, Crossing):
        # The surface itself is in doubt: is it more than its own remainder that hides its sign?
        widths = [(piece.middle[SURFACE], piece.errors[SURFACE]) for piece in region.pieces]
        return any(high - low > 4 * error for (low, high), error in widths)
    # The window is not covered, so only a witness can decide.
    assert isinstance(region, Extremum)
    lowest = min((region.score(piece.whole)[0] for piece in region.pieces), default=inf)
    return lowest < -2 * found.error and region.upper - lowest > 4.5 * found.error


def centre_in_doubt(region: Region) -> bool:
    """Whether remainders alone hide the verdict of the cell's centre, which rules out a proof."""
    if not (isinstance(region, Extremum) and region.covered):
        return False
    scores = []
    for piece in region.pieces:
        if piece.values and piece.inputs is None:
            pairs = zip(piece.values.floats()[0].tolist(), piece.errors, strict=True)
            scores.append(region.score([(value - error, value + error) for value, error in pairs]))
    return bool(scores) and min(low for low, _ in scores) < 0 < min(high for _, high in scores)


def variation_by_axis(regions: list[Region], findings: list[Finding], axes: int) -> Floats:
    """Each axis's share in how much the undecided margins vary; zeros if that is unknown."""
    variation = np.zeros(axes)
    for region, found in zip(regions, findings, strict=True):
        if not found.holds:
            pieces = region.pieces
            if isinstance(region, Extremum):
                pieces = sorted(pieces, key=lambda piece: region.score(piece.whole)[0])[:2]
            for piece in pieces[:3]:
                variation += _variation(region, piece, isfinite(found.high))
    return variation / (float(variation.sum()) + 1e-300)


def _variation(region: Region, piece: Piece, bounded: bool) -> Floats | float:
    if piece.values is None:
        return 0.0
    terms, exponents = piece.values.floats(), piece.values.space.exponents
    lanes = range(1, terms.shape[1])
    if isinstance(region, Crossing):
        lanes = range(CLOCK + 1, terms.shape[1]) if bounded else range(1)
        if bounded:
            terms = terms @ region.levelling(piece.values)
    doubtful = [i for i in lanes if piece.whole[i][0] <= 0 <= piece.whole[i][1]] or list(lanes)
    shares = abs(terms[:, doubtful]).T @ exponents[:, :-1]
    result: Floats = (shares / (shares.sum(axis=1, keepdims=True) + 1e-300)).sum(axis=0)
    return result
