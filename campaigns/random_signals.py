"""Switching signals for the judge: random ones, and those that push an excess furthest."""

from __future__ import annotations

from fractions import Fraction

import numpy as np
import oracle

PIECES, ROUNDS = 8, 2
# A sample reads a disturbance at an instant, where it may differ from its value on either side.
INSTANT = Fraction(1, 10**12)


def switches(tables):
    horizon = Fraction(tables["horizon"])
    period = Fraction(tables.get("controller", {}).get("period", tables.get("period", 0)))
    samples = [period * k for k in range(horizon // period + 1)] if period else []
    times = {horizon * k / PIECES for k in range(PIECES + 1)}
    return tuple(
        sorted(t for t in {*times, *samples, *(s + INSTANT for s in samples)} if t <= horizon)
    )


def signals_of(tables, highs):
    """`highs` is [disturbance][piece], and says which end of its range each takes."""
    times, ranges = switches(tables), tables["disturbances"].items()
    return {
        name: oracle.Signal(times, tuple(Fraction(ends[int(high)]) for high in row))
        for (name, ends), row in zip(ranges, highs, strict=True)
    }


def random_signals(tables, rng):
    pieces = switches(tables)
    return signals_of(
        tables, [[rng.random() < 0.5 for _ in pieces] for _ in tables["disturbances"]]
    )


def extreme_signals(tables, layers, start, requirement):
    """The signals found to raise the excess most, and to lower it most.

    Each round flips every piece alone, and then makes all the flips that helped.
    """
    shape = len(tables["disturbances"]), len(switches(tables))
    flips = np.eye(np.prod(shape) + 1, np.prod(shape), -1, dtype=bool).reshape(-1, *shape)
    patterns, signs = np.zeros((2, *shape), bool), np.array([[1], [-1]])
    for _ in range(ROUNDS):
        tried = patterns[:, None] ^ flips
        signals = [signals_of(tables, highs) for highs in tried.reshape(-1, *shape)]
        runs = oracle.Simulation(tables, layers, [start] * len(signals), oracle.binary64(), signals)
        scores = signs * runs.outcome(requirement).excesses.reshape(2, -1)
        patterns = patterns ^ (scores[:, 1:] > scores[:, :1]).reshape(patterns.shape)
    return [signals_of(tables, highs) for highs in patterns]
