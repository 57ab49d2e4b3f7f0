"""Monte Carlo on the regions, and the search for starts that contradict the heuristic."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import ProcessPoolExecutor
from fractions import Fraction
from functools import partial
from itertools import islice, product
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from rigor.comparison.subdomains import (
    UNKNOWN,
    ComparedBox,
    ComparedBoxes,
    Contradiction,
    distance,
    hull,
    width,
)
from rigor.model.problem import Problem, Source
from rigor.proof.backends import backend_for
from rigor.proof.cover import unit_box
from rigor.proof.cuts import Side
from rigor.proof.records import Bound, Cell
from rigor.proof.system import system_for
from rigor.search.points import prove_start, start_near
from rigor.simulation.simulate import domain_box, simulate

# A proof of one start can take seconds, and thousands of subdomains may be suspect.
MAX_PROOFS = 128
# A simulated value is taken to be right to this part of its size, and no better.
_SIMULATION_NOISE = 1e-6
# No corners are tried where flows leave room for a miss of at most this part of a bound's width.
_SMALL_MISS = 0.005
# Corners are tried this part of the way in, so that short decimals still lie in the subdomain.
_INSET = Fraction(1, 10**5)

Position = Sequence[Fraction]


class Observation(NamedTuple):
    """What is believed of one start, given by its position in the unit box."""

    position: Position
    values: Mapping[str, Bound]
    violates: bool
    settled: bool = True


class Tally(NamedTuple):
    """How many Monte Carlo samples showed each thing."""

    samples: int
    violating: int
    # Their flow failed before the requirements were settled.
    unsettled: int
    outside_estimate: int
    outside_certificate: int


def monte_carlo(
    problem: Problem, regions: ComparedBoxes, count: int, seed: int
) -> tuple[Tally, list[Observation]]:
    """Simulate uniform starts, and record each in its region."""
    # As `sample_starts` draws them, so that `rigor simulate` repeats the run.
    shares = np.random.default_rng(seed).random((count, len(problem.domain)))
    observations = _simulated(problem, [list(map(Fraction, row)) for row in shares.tolist()])
    outside_estimate = outside_certificate = 0
    for seen in observations:
        region, cell = regions.at(seen.position)
        region.samples += 1
        region.violations += seen.violates
        for name, value in seen.values.items():
            region.sampled[name] = hull([value, region.sampled.get(name, value)])
        outside_estimate += _apparent_miss(region.subdomain.bounds, seen) > 0
        outside_certificate += _apparent_miss(cell.bounds, seen) > 0
    violating = sum(seen.violates for seen in observations)
    unsettled = sum(not seen.settled for seen in observations)
    return Tally(count, violating, unsettled, outside_estimate, outside_certificate), observations


def contradict(
    problem: Problem,
    regions: ComparedBoxes,
    sampled: Sequence[Observation],
    corners: int,
    workers: int,
) -> int:
    """Prove each region's most promising start, the worst first. Returns the number of proofs.

    Starts come from the samples, the cells, the outliers, and up to `corners` simulated corners.
    An outlier that a flow has proved contradicts its region without any of those.
    """
    unconfirmed = [region for region in regions.all if not region.confirms(problem)]
    unconfirmed.sort(key=lambda region: len(region.subdomain.path))
    loose = [region for region in unconfirmed if not _is_bounded_closely(region)]
    probes = (corner for region in loose for corner in _corners(problem, region))
    simulated = [*sampled, *_simulated(problem, list(islice(probes, corners)))]
    leads = [(regions.at(seen.position)[0], seen) for seen in simulated]
    leads += [(region, seen) for region in unconfirmed for seen in _from_cells(problem, region)]
    leads += [(region, seen) for region in unconfirmed for seen in _outliers(problem, region)]
    chosen: list[tuple[ComparedBox, Observation]] = []
    for region, seen in sorted(leads, key=lambda lead: _promise(*lead), reverse=True):
        if any(_promise(region, seen)) and not region.suspected:
            region.suspected = True
            chosen.append((region, seen))
    del chosen[MAX_PROOFS:]
    starts = [_decimals(problem, region, seen.position) for region, seen in chosen]
    proofs = _proofs(problem.source, starts, workers)
    for (region, _), start, proof in zip(chosen, starts, proofs, strict=True):
        region.contradiction = _contradiction(region, start, proof)
    for region in unconfirmed:
        region.contradiction = region.contradiction or _from_flow(problem, region)
    return len(chosen)


def _is_bounded_closely(region: ComparedBox) -> bool:
    """Whether flows have searched it so well that no corner can miss an estimate by much."""
    if not region.refined:
        return False
    for name, estimate in region.subdomain.bounds.items():
        own, joint = width(estimate), width(hull([estimate, region.certified(name)]))
        if own is None or joint is None or joint > (1 + _SMALL_MISS) * own:
            return False
    return True


def _from_flow(problem: Problem, region: ComparedBox) -> Contradiction | None:
    """What a flow has proved of a box holds of the start in its middle."""
    for name, outlier in region.outliers.items():
        if outlier.is_proved:
            box = unit_box(outlier.path, len(problem.domain))
            start = start_near(problem, _middle(box), [(high - low) / 4 for low, high in box])
            is_whole = outlier.verdict == "unsafe" or len(problem.requirements) == 1
            proof = Cell("", outlier.verdict if is_whole else "undecided", {name: outlier.bound})
            return _contradiction(region, start, proof)
    return None


def _middle(box: Sequence[tuple[Fraction, Fraction]]) -> Position:
    return [(low + high) / 2 for low, high in box]


def _simulated(problem: Problem, positions: Sequence[Position]) -> list[Observation]:
    if not positions:
        return []
    low, high = domain_box(problem).T
    shares = np.array(positions, dtype=float).reshape(len(positions), -1)
    outcome = simulate(problem, np.clip(low * (1 - shares) + high * shares, low, high))
    return [
        Observation(
            position,
            {
                r.name: (x, x)
                for r, x in zip(problem.requirements, values, strict=True)
                if r.comparison and math.isfinite(x)
            },
            bool(outcome.violated[i].any()),
            bool(outcome.violated[i].any() or outcome.holds[i].all()),
        )
        for i, (position, values) in enumerate(zip(positions, outcome.values.tolist(), strict=True))
    ]


def _inner_box(problem: Problem, region: ComparedBox) -> list[tuple[Fraction, Fraction]]:
    box = unit_box(region.subdomain.path, len(problem.domain))
    return [(low + _INSET * (high - low), high - _INSET * (high - low)) for low, high in box]


def _corners(problem: Problem, region: ComparedBox) -> Iterator[Position]:
    """A nearly linear map meets its monomial bound at two corners, so a miss shows there first."""
    return product(*_inner_box(problem, region))


def _from_cells(problem: Problem, region: ComparedBox) -> Iterator[Observation]:
    """A start in each piece, or on its unsafe side, where the certificate breaks the estimate."""
    for path, cell, claim in region.pieces:
        seen = Observation((), cell.bounds, claim.verdict == "unsafe" or bool(claim.unsafe))
        if any(_promise(region, seen)):
            box = unit_box(path, len(problem.domain))
            point = _deep_in(claim.unsafe) if claim.unsafe else [Fraction(0)] * len(box)
            ends = zip(box, point, strict=True)
            yield seen._replace(position=[(a + b + x * (b - a)) / 2 for (a, b), x in ends])


def _outliers(problem: Problem, region: ComparedBox) -> Iterator[Observation]:
    """Those that rest on the certificate's claims."""
    for name, outlier in region.outliers.items():
        if not outlier.is_proved:
            middle = _middle(unit_box(outlier.path, len(problem.domain)))
            yield Observation(middle, {name: outlier.bound}, False)


def _deep_in(side: Side) -> list[Fraction]:
    """On the diagonal of [-1, 1]^m, halfway from the plane to the corner furthest from it."""
    normal, level = side
    along = (1 - Fraction(level, sum(map(abs, normal)))) / 2
    return [along * ((entry < 0) - (entry > 0)) for entry in normal]


def _promise(region: ComparedBox, seen: Observation) -> tuple[bool, float]:
    """Whether the start is wrongly called safe, and how far it is outside an estimated bound."""
    subdomain = region.subdomain
    return seen.violates and subdomain.verdict == "safe", _apparent_miss(subdomain.bounds, seen)


def _apparent_miss(bounds: Mapping[str, Bound], seen: Observation) -> float:
    """The largest distance from a bound that is more than noise, in parts of the bound's width."""
    misses = [0.0]
    for name, bound in bounds.items():
        gap = distance(bound, seen.values.get(name, UNKNOWN))
        if gap > _SIMULATION_NOISE * max(abs(end or 0) for end in bound):
            misses.append(gap / (width(bound) or gap))
    return max(misses)


def _decimals(problem: Problem, region: ComparedBox, position: Position) -> dict[str, str]:
    inner = _inner_box(problem, region)
    clipped = [min(max(x, low), high) for x, (low, high) in zip(position, inner, strict=True)]
    # The middle of a thin cell must not be rounded out of it.
    finest = Fraction(1, 4 << max(len(piece.path) for piece in region.pieces))
    reach = [
        max(min(_INSET * (high - low), finest), _INSET**3 * (high - low)) for low, high in inner
    ]
    return start_near(problem, clipped, reach)


def _proofs(source: Source, starts: Sequence[Mapping[str, str]], workers: int) -> list[Cell]:
    prove, workers = partial(_prove, source), min(workers, len(starts))
    if workers < 2:
        return list(map(prove, starts))
    with ProcessPoolExecutor(workers, initializer=threadpool_limits, initargs=(1,)) as pool:
        return list(pool.map(prove, starts))


def _prove(source: Source, start: Mapping[str, str]) -> Cell:
    return prove_start(system_for(source, backend_for()).problem, start)


def _contradiction(region: ComparedBox, start: dict[str, str], proof: Cell) -> Contradiction | None:
    for name, bound in region.subdomain.bounds.items():
        if miss := distance(bound, proof.bounds.get(name, UNKNOWN)):
            return Contradiction(start, proof, name, miss)
    if region.subdomain.verdict == "safe" and proof.verdict == "unsafe":
        return Contradiction(start, proof, None, None)
    return None
