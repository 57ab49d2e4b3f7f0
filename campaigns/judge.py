"""Holds a certificate's claims against the oracle's simulation, and against quadrature."""

from __future__ import annotations

import itertools
import random
from collections import Counter
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import oracle
from random_problems import Case
from random_signals import random_signals
from scipy.special import ndtr

MAX_JUDGED_CELLS = 8
# What a simulated value may be off by: in binary64, with a kink in the field, and in mpmath.
ERROR, ROUGH_ERROR, FINE_ERROR = 3e-14, 2e-9, 1e-19
# An extreme is flat, so its time is known to about the square root of the simulation's accuracy.
TIME_ERROR, ROUGH_TIME_ERROR = 1e-6, 1e-4
# Quadrature over a cut cell has this many points on each axis but one, and errs by this share.
POINTS, QUADRATURE_ERROR = 48, 1e-3


class Claim(NamedTuple):
    """One start. An unsafe one must fail under some signal, and a counterexample under its own."""

    start: dict[str, Fraction]
    verdict: str
    bounds: dict
    times: dict
    violated: tuple[str, ...] = ()
    signals: tuple[dict[str, oracle.Signal], ...] = ()
    is_counterexample: bool = False


def box_of(case: Case, path: str) -> list[list[Fraction]]:
    sides = list(case.domain.values())
    for letter in path:
        side = sides[ord(letter.lower()) - ord("a")]
        side[letter.islower()] = sum(side) / 2
    return sides


def _exact(signals) -> dict[str, oracle.Signal]:
    return {
        name: oracle.Signal(tuple(map(Fraction, s.times)), tuple(map(Fraction, s.values)))
        for name, s in signals.items()
    }


def _cell_claims(case: Case, leaf, cell, rng: random.Random) -> list[Claim]:
    """At its corners, at points inside, and on the planes of its cut."""
    sides, cut = box_of(case, leaf.path + cell.path), cell.cut
    corners = list(itertools.product([-1, 1], repeat=len(sides)))
    points = {*corners, tuple(Fraction(rng.uniform(-1, 1)) for _ in sides)}
    points |= {(0,) * len(sides), tuple(Fraction(rng.randint(-3, 3), 4) for _ in sides)}

    def height(point):
        return sum(n * x for n, x in zip(cut.normal, point, strict=True))

    for level in (cut.safe_below, cut.unsafe_above) if cut else ():
        pairs = itertools.product(corners, repeat=2) if level is not None else ()
        pairs = [(a, b) for a, b in pairs if height(a) <= level < height(b)]
        for a, b in rng.sample(pairs, min(3, len(pairs))):
            share = Fraction(level - height(a), height(b) - height(a))
            points.add(tuple(x + share * (y - x) for x, y in zip(a, b, strict=True)))
    claims, signals = [], tuple(_exact(trial.signals) for trial in leaf.trials)
    for point in sorted(points):
        verdict = cell.verdict
        if cut and cut.safe_below is not None and height(point) <= cut.safe_below:
            verdict = "safe"
        elif cut and cut.unsafe_above is not None and height(point) >= cut.unsafe_above:
            verdict = "unsafe"
        values = [(a + b + x * (b - a)) / 2 for x, (a, b) in zip(point, sides, strict=True)]
        start = dict(zip(case.domain, values, strict=True))
        blame = (cell.violated, signals) if verdict == "unsafe" else ()
        claims.append(Claim(start, verdict, cell.bounds, cell.event_times, *blame))
    return claims


def claims_of(case: Case, certificate, rng: random.Random) -> list[Claim]:
    """Cuts and the smallest cells come first: they hug the boundary."""
    cells = [(leaf, cell) for leaf in certificate.leaves for cell in leaf.cells]
    rng.shuffle(cells)
    cells.sort(
        key=lambda e: (not e[1].cut, e[1].verdict == "undecided", -len(e[0].path + e[1].path))
    )
    half = MAX_JUDGED_CELLS // 2
    chosen = cells[:half] + rng.sample(cells[half:], min(half, len(cells[half:])))
    claims = [claim for leaf, cell in chosen for claim in _cell_claims(case, leaf, cell, rng)]
    if certificate.verdict == "proved":
        # The threshold was planted at one of these.
        claims += [Claim(start, "safe", {}, {}) for start in case.grid]
    if example := certificate.counterexample:
        start = {name: Fraction(text) for name, text in example.start.items()}
        signals = (_exact(example.signals),) if example.signals else ()
        claims.append(Claim(start, "unsafe", {}, {}, example.violated, signals, True))
    return claims


def disagreements(case, claims, signals, numbers, rounded) -> dict[int, str]:
    """What the simulation has against each claim that it contradicts."""
    runs = [(i, each) for i, claim in enumerate(claims) for each in (*claim.signals, *signals)]
    starts, tried = [claims[i].start for i, _ in runs], [each for _, each in runs]
    simulation = oracle.Simulation(case.tables, case.layers, starts, numbers, tried, rounded)
    error = ROUGH_ERROR if simulation.rough else ERROR if numbers.tolerance > 1e-20 else FINE_ERROR
    time_error = ROUGH_TIME_ERROR if simulation.rough else TIME_ERROR
    outcomes, signs = {}, {}
    for requirement in case.tables["require"]:
        name = requirement["name"]
        signs[name] = excesses = outcomes.setdefault(name, simulation.outcome(requirement)).excesses
        if (tied := abs(excesses) <= error).any():
            signs[name] = np.where(
                tied, simulation.outcome(requirement, ties=True).excesses, excesses
            )
    crossings = {r["name"] for r in case.tables["require"] if r["when"] == "crossing"}
    found, owners = {}, np.array([i for i, _ in runs])
    for i, claim in enumerate(claims):
        own, faults = np.flatnonzero(owners == i), []
        blamed = own[:1] if claim.is_counterexample else own
        failing = {name for name, excesses in signs.items() if (excesses[blamed] > -error).any()}
        holds = all((excesses[own] <= error).all() for excesses in signs.values())
        fails = bool(failing) and failing >= set(claim.violated)
        if not {"safe": holds, "unsafe": fails, "undecided": True}[claim.verdict]:
            excesses = {name: excesses[own].tolist() for name, excesses in signs.items()}
            faults.append(f"{claim.verdict}, with excesses {excesses}")
        for run, (name, bound) in itertools.product(own, claim.bounds.items()):
            # A compound condition's bound is on its excess.
            sign, threshold = case.comparisons.get(name, (1, 0))
            value = numbers.real(threshold) + sign * outcomes[name].excesses[run]
            if not _within(value, bound, error):
                faults.append(f"{name} is {value}, not in {bound}")
        for run, (name, span) in itertools.product(own, claim.times.items()):
            excess, moment = (array[run] for array in outcomes[name])
            moment = moment if excess < np.inf else np.nan
            if not _within(moment, span, 100 * error if name in crossings else time_error):
                faults.append(f"{name} is at time {moment}, not in {span}")
        if faults:
            found[i] = f"from { ({k: str(v) for k, v in claim.start.items()}) }: {faults[0]}"
    return found


def _within(value, bound, error: float) -> bool:
    low, high = bound
    return (low is None or low <= value + error) and (high is None or value - error <= high)


def _is_admissible(case: Case, claim: Claim) -> bool:
    pairs = [(value, case.domain[name]) for name, value in claim.start.items()]
    for name, signal in (entry for each in claim.signals for entry in each.items()):
        pairs += [(value, case.tables["disturbances"][name]) for value in signal.values]
    return all(Fraction(low) <= value <= Fraction(high) for value, (low, high) in pairs)


def judge(case: Case, claims: list[Claim], rng: random.Random, counts: Counter) -> list[str]:
    """A first simulation only raises doubts. A finer one settles them, until it confirms one."""
    if stray := next((claim for claim in claims if not _is_admissible(case, claim)), None):
        return [f"a start or a signal is out of its range: {stray}"]
    signals = [*case.signals, random_signals(case.tables, rng)] if case.signals else [{}]
    rough = oracle.is_rough(case.tables, case.layers)
    finer = oracle.binary64(parts=16) if rough else oracle.multiprecision()
    for rounded in (False, True)[: 1 + ("rounding" in case.tables.get("controller", {}))]:
        for i in disagreements(case, claims, signals, oracle.binary64(), rounded):
            counts["starts settled by a finer simulation"] += 1
            if confirmed := disagreements(case, [claims[i]], signals, finer, rounded):
                return [f"wrong claim{' in binary32' * rounded} {confirmed[0]}"]
    return []


def _measure(case: Case, path: str, side, distribution: dict) -> float:
    """Of the cell's points whose sum of normal times coordinate is at most the level.

    It is exact along the axis with the largest normal, and the midpoint rule along the others.
    """
    sides = np.array(box_of(case, path), float).reshape(-1, 2)

    def below(axis, place):
        name, x = list(case.domain)[axis], np.interp(place, [-1, 1], sides[axis])
        if normal := distribution.get(name):
            return ndtr((x - float(normal["mean"])) / float(normal["sigma"]))
        return np.interp(x, np.array(case.domain[name], float), [0, 1])

    normal, level = side or ([0] * len(sides), 0)
    if not any(normal):
        return (level >= 0) * np.prod([below(i, 1) - below(i, -1) for i in range(len(sides))])
    steepest, edges = np.argmax(np.abs(normal)), np.linspace(-1, 1, POINTS + 1)
    weights, heights = np.ones(()), np.zeros(())
    for axis in set(range(len(sides))) - {steepest}:
        weights = np.multiply.outer(weights, np.diff(below(axis, edges)))
        heights = np.add.outer(heights, normal[axis] * (edges[1:] + edges[:-1]) / 2)
    reach = below(steepest, (level - heights) / normal[steepest])
    return (weights * abs(reach - below(steepest, -np.sign(normal[steepest])))).sum()


def overstated(case: Case, certificate, counts: Counter) -> list[str]:
    """Shares of cuts, and probabilities, that exceed the measure of what is claimed."""
    faults, distribution = [], case.tables.get("distribution", {})
    masses = {"safe": 0.0, "unsafe": 0.0, "undecided": 0.0}
    for leaf in certificate.leaves:
        for cell in leaf.cells:
            path, cut = leaf.path + cell.path, cell.cut
            mass = _measure(case, path, None, distribution) if certificate.probability else 0
            masses[cell.verdict] += mass
            for verdict, sign, level in _planes(cut):
                side, share = ([sign * n for n in cut.normal], sign * level), getattr(cut, verdict)
                counts["compared shares of cuts"] += 1
                if share / 1e6 > _measure(case, path, side, {}) * 2 ** len(path) + QUADRATURE_ERROR:
                    faults.append(f"cell {path!r} overstates the {verdict} side of {cut}")
                if certificate.probability:
                    masses[verdict] += _measure(case, path, side, distribution)
                    masses[verdict] += QUADRATURE_ERROR * mass
    for verdict, bound in (
        certificate.probability._asdict().items() if certificate.probability else ()
    ):
        counts["compared probabilities"] += 1
        if bound > masses[verdict] + 1e-14:
            faults.append(f"{verdict} has a probability of {masses[verdict]}, not {bound}")
    return faults[:1]


def _planes(cut):
    planes = [("safe", 1, cut.safe_below), ("unsafe", -1, cut.unsafe_above)] if cut else []
    return [plane for plane in planes if plane[2] is not None]
