"""Flights of the wide flow, and whether their forms hold given runs, in exact arithmetic."""

import itertools
from fractions import Fraction

import numpy as np
import pytest
from kernel_support import BACKENDS, BINARY64, mp, real
from proving import require

import rigor
from rigor.proof.leaf import box_of_path
from rigor.proof.replay import replay
from rigor.proof.system import System
from rigor.proof.wide.proof import WideProof
from rigor.proof.wide.records import WIDE

_CHOSEN = {"binary64": BINARY64, "portable": BACKENDS["portable"], "arb": BACKENDS["arb64"]}
each_arithmetic = pytest.mark.parametrize("backend", _CHOSEN.values(), ids=_CHOSEN)


def system_of(backend=BINARY64, network=None, **tables):
    """Without a requirement, it gets one that keeps its strands going to the horizon."""
    tables = {"name": "test", "horizon": 1, "require": [require("end", "t >= 0")]} | tables
    return System(rigor.load_problem(tables, network), backend)


def launched(system, leg, path=""):
    proof = WideProof(system, box_of_path(system.problem, path), leg)
    return proof.wide, proof.launched(leg)


def evidence_of(system, *legs, path=""):
    return replay(system, box_of_path(system.problem, path), legs, None, WIDE).evidence()


def grid(axes, count=3):
    return list(itertools.product(*[np.linspace(Fraction(-1), Fraction(1), count)] * axes))


def columns_at(start, degree):
    """1, the axes, and with degree 2 their products."""
    products = (
        x * y if j < i else 2 * x * x - 1
        for i, x in enumerate(start)
        for j, y in enumerate(start[: i + 1])
    )
    return [1, *start, *(products if degree == 2 else ())]


class Zonotopes:
    """Some states of a strand. Once its first columns are given, the rest make a zonotope."""

    def __init__(self, wide, strand, names):
        rows = [wide.names.index(name) for name in names]
        terms, errors = strand.terms()
        self.terms, self.errors, self.ranges = terms[rows], errors[rows], strand.ranges()[rows]
        self.box = [tuple(map(Fraction, ends)) for ends in strand.box.tolist()]
        assert np.isfinite(self.ranges).all()
        self._tables = {}

    def radii(self, known):
        return abs(self.terms[:, known:]).sum(axis=1) + self.errors

    def within(self, start):
        """A start of the leaf in the strand's own coordinates, or None if it is outside."""
        pairs = list(zip(start, self.box, strict=True))
        if all(low <= x <= high for x, (low, high) in pairs):
            return [(2 * x - low - high) / (high - low) for x, (low, high) in pairs]
        return None

    def gaps(self, columns, values):
        known = [real(Fraction(x)) for x in columns]
        rows = self.terms[:, : len(known)].tolist()
        return [real(v) - mp.fdot(row, known) for v, row in zip(values, rows, strict=True)]

    def hold(self, columns, values, tolerance=0):
        """In each state's interval, along each state, and across each edge of each pair."""
        gaps = self.gaps(columns, values)
        for value, (low, high) in zip(values, self.ranges.tolist(), strict=True):
            if not real(low) - tolerance <= real(value) <= real(high) + tolerance:
                return False
        return all(
            abs(mp.fdot(along, gaps)) <= reach + tolerance
            for along, reach in self._supports(len(columns))
        )

    def _supports(self, known):
        if known not in self._tables:
            rest, count = self.terms[:, known:], len(self.errors)
            rest, lines = rest[:, rest.any(axis=0)], list(np.eye(count))
            for i, j in itertools.combinations(range(count), 2):
                for column in np.argsort(-abs(rest[i] * rest[j]))[:3]:
                    line = rest[j, column] * lines[i] - rest[i, column] * lines[j]
                    lines += [line / abs(line).max()] if line.any() else []
            generators = np.hstack([rest, np.diag(self.errors)]).T.tolist()
            self._tables[known] = [
                (line, mp.fsum(abs(mp.fdot(line, each)) for each in generators))
                for line in np.array(lines).tolist()
            ]
        return self._tables[known]


def assert_follow(wide, flight, degree, names, runs, tolerance=0):
    """Each run, as its start and its states now, is held by some strand. Returns the strands."""
    assert not flight.lost
    strands = [Zonotopes(wide, strand, names) for strand in (*flight.strands, *flight.done)]
    for start, values in runs:
        places = ((each, each.within(start)) for each in strands)
        assert any(
            each.hold(columns_at(place, degree), values, tolerance)
            for each, place in places
            if place is not None
        ), (start, [float(real(value)) for value in values])
    return strands
