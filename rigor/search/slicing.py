"""Reads an undecided cell's pieces: where to cut it, and whether and how halving it can help."""

from __future__ import annotations

from collections.abc import Callable, Collection, Sequence
from math import ceil, floor, inf, isfinite, ldexp, log2
from typing import NamedTuple

from rigor.kernels.guesses.planes import LevelFinder, shape_of, share_below
from rigor.kernels.rigorous.model import Model
from rigor.kernels.rigorous.piece import Excess, HalfSpace, Piece, atom
from rigor.proof.crossing import NOT_POSITIVE, Crossing
from rigor.proof.cuts import MAX_CUT_AXES, MAX_CUT_NUMBER, millionths_on
from rigor.proof.evidence import Branch, Evidence
from rigor.proof.extremum import Extremum
from rigor.proof.finding import Finding, Monitor, SlabMonitor
from rigor.proof.records import Cut
from rigor.proof.wide.monitor import WideMonitor
from rigor.proof.zeros import SURFACE, levelled
from rigor.search.claims import Claims
from rigor.search.tuning import TINY, TUNING
from rigor.search.wide import lines

# A level, and what it would be on a cell so small that only the lasting error were left.
Levels = tuple[float, float]
# Gives them for some values: at a piece's middle time or throughout, with a leeway and an error.
Measure = Callable[[Model, Excess, bool, float, float], Levels]
EVERYWHERE: Levels = (inf, inf)
NOWHERE: Levels = (-inf, -inf)
_LANE_ZERO = atom(0, False)


class CutGuess(NamedTuple):
    """A guess at a cut, with a normal whose largest entry is 1."""

    normal: list[float]
    safe_below: float
    unsafe_above: float
    # The shares of the cell that it leaves undecided, and that no halving would decide.
    undecided: float
    lasting: float
    # Each axis's claim to be halved.
    scores: list[float]


class CellEvidence(NamedTuple):
    """A cell's evidence under every signal, and under each trial's. `findings` are the former's."""

    evidence: Evidence
    trials: tuple[Evidence, ...]
    findings: list[Finding]
    # The requirements that hold, and so are no longer halved.
    left: frozenset[int]


def guess_cut(claims: Claims, view: CellEvidence, slope_weight: float) -> CutGuess | None:
    """None if no comparison is seen to vary across the cell."""
    doubtful = [index for index, found in enumerate(view.findings) if not found.holds]
    worst = max(doubtful, key=lambda index: _failing_share(view.findings[index]))
    if (shape := _shape(view.evidence, worst)) is None:
        return None
    slopes, bends = shape
    normal = _unit(slopes)
    if normal is None:
        return CutGuess(slopes, -inf, inf, 1.0, 0.0, bends) if any(bends) else None
    # A guessed plane keeps a little more leeway than its proof needs.
    spare = 1 + TUNING.negligible
    leeways = {i: spare * claims.leeway(i, view.findings[i]) for i in doubtful}
    safe = _safe_levels(view.evidence, normal, leeways, LevelFinder)
    opposite = [-entry for entry in normal]
    unsafe = _unsafe_levels(view.evidence, opposite, leeways, LevelFinder)
    for trial in view.trials:
        own = {i: spare * claims.leeway(i, trial.finding(i)) for i in doubtful}
        unsafe = _most([unsafe, _unsafe_levels(trial, opposite, own, LevelFinder)])
    undecided, lasting = (_share_between(normal, *pair) for pair in zip(safe, unsafe, strict=True))
    weight = slope_weight + TUNING.slope_weight * undecided
    scores = [bend + weight * abs(slope) for slope, bend in zip(slopes, bends, strict=True)]
    return CutGuess(normal, safe[0], -unsafe[0], undecided, lasting, scores)


def beyond_one_plane(view: CellEvidence, guess: CutGuess) -> float:
    """The share of a cell that its cut would leave undecided even if the flow had no error.

    A plane cannot follow both sides of a band, or a corner. Smaller cells can.
    """
    doubtful = {index: found for index, found in enumerate(view.findings) if not found.holds}
    if not (all(isfinite(f.high - f.low) for f in doubtful.values()) and may_resolve(view)):
        return 0.0

    def exact(normal: list[float], sense: float) -> Measure:
        reach = LevelFinder(normal, sense)
        return lambda values, excess, middle, *_: reach(values, excess, middle, 0, 0)

    leeways, opposite = dict.fromkeys(doubtful, 0.0), [-entry for entry in guess.normal]
    safe = _safe_levels(view.evidence, guess.normal, leeways, exact)
    unsafe = _unsafe_levels(view.evidence, opposite, leeways, exact)
    return _share_between(guess.normal, safe[1], unsafe[1])


def _share_between(normal: list[float], safe: float, unsafe: float) -> float:
    return max(0.0, 1 - share_below(normal, safe) - share_below(normal, unsafe))


def _failing_share(found: Finding) -> float:
    """The share of the excess's range that is on the failing side."""
    return found.high / (found.high - found.low) if isfinite(found.high - found.low) else 1.0


def _unit(slopes: list[float]) -> list[float] | None:
    sizes = sorted(map(abs, slopes), reverse=True)
    if not TINY**0.5 < sizes[0] < inf:
        return None
    least = sizes[MAX_CUT_AXES] if len(sizes) > MAX_CUT_AXES else 0.0
    return [slope / sizes[0] if abs(slope) > least else 0.0 for slope in slopes]


def _shape(evidence: Evidence, index: int) -> tuple[list[float], list[float]] | None:
    """That of the worst strand's excess; or of its guard, if it fails wherever it is followed."""
    if not evidence.branches:
        return None
    guards, monitors = branch = evidence.branches[0]
    if len(evidence.branches) > 1:
        guards, monitors = branch = max(
            evidence.branches, key=lambda b: b.monitors[index].finding().high
        )
    if guards and branch.monitors[index].finding().fails:
        slopes, bends = shape_of(max(guards, key=lambda guard: guard.floats()[0, 0]), _LANE_ZERO)
        return [-slope for slope in slopes], bends
    if isinstance(monitor := monitors[index], WideMonitor):
        return shape_of(line, _LANE_ZERO) if (line := lines.worst(monitor)) else None
    if not isinstance(monitor, SlabMonitor):
        return None
    if not (pieces := [piece for piece in monitor.pieces if piece.values]):
        return None
    if not isinstance(monitor, Crossing):
        piece = min(pieces, key=lambda piece: piece.middle_low + piece.middle_high)
        values, excess = piece.values, piece.excess
    elif monitor.is_located:
        values, excess = _levelled(pieces[len(pieces) // 2]), monitor.excess
    else:
        piece = min(pieces, key=lambda piece: piece.middle[SURFACE][1])
        values, excess = piece.values, _LANE_ZERO
    return shape_of(values, excess) if values and excess else None


def _levelled(piece: Piece) -> Model | None:
    return piece.values and levelled(piece, piece.values)


def _safe_levels(
    evidence: Evidence,
    normal: list[float],
    leeways: dict[int, float],
    measure: Callable[[list[float], float], Measure],
) -> Levels:
    holding = measure(normal, 1)

    def of_branch(branch: Branch) -> Levels:
        return _least(
            [_levels(branch.monitors[i], holding, True, leeway) for i, leeway in leeways.items()]
        )

    return _over_branches(evidence, normal, list(map(of_branch, evidence.branches)))


def _unsafe_levels(
    evidence: Evidence,
    normal: list[float],
    leeways: dict[int, float],
    measure: Callable[[list[float], float], Measure],
) -> Levels:
    failing = measure(normal, -1)

    def of_requirement(index: int) -> Levels:
        levels = [
            _levels(monitor, failing, False, leeways[index]) for monitor in evidence.monitors(index)
        ]
        return _over_branches(evidence, normal, levels)

    return _most(list(map(of_requirement, leeways)))


def _over_branches(evidence: Evidence, normal: list[float], levels: list[Levels]) -> Levels:
    """Each strand must show the claim, or have a guard that fails."""
    for index, (guards, _) in enumerate(evidence.branches):
        for guard in guards:
            error = float(guard.errors()[0])
            absent = LevelFinder(normal, -1)(guard, _LANE_ZERO, False, error, error)
            levels[index] = _most([levels[index], absent])
    return _least(levels) if levels else NOWHERE


def _levels(monitor: Monitor, reach: Measure, holds: bool, leeway: float) -> Levels:
    """How far along the normal the requirement holds, or else how far it fails."""

    def of(values: Model | None, excess: Excess | None, middle: bool, error: float) -> Levels:
        return reach(values, excess, middle, leeway, error) if values and excess else NOWHERE

    if isinstance(monitor, WideMonitor):
        models, needs_all = lines.excesses(monitor, holds)
        return (_least if needs_all else _most)([of(m, _LANE_ZERO, False, inf) for m in models])
    if isinstance(monitor, Extremum):
        if holds == monitor.least:
            return _most([of(p.values, p.excess, True, p.error) for p in monitor.pieces])
        every = [
            EVERYWHERE
            if not p.values and p.low > leeway
            else of(p.values, p.excess, False, p.error)
            for p in monitor.pieces
        ]
        return _least(every) if monitor.covered and every else NOWHERE
    if not isinstance(monitor, Crossing):
        return NOWHERE
    if not (monitor.crossed or monitor.covered) or (holds and not monitor.is_located):
        return NOWHERE
    levels = []
    for piece in monitor.pieces:
        values = _levelled(piece)
        lasting = float(values.errors().max()) if values and piece.inputs is None else 0.0
        levels.append(of(values, monitor.excess, False, lasting))
        if not (holds or monitor.crossed):
            levels[-1] = _most(
                [levels[-1], of(piece.values, _LANE_ZERO, False, piece.errors[SURFACE])]
            )
    return _least(levels)


def _least(levels: Sequence[Levels]) -> Levels:
    if len(levels) == 1:
        return levels[0]
    return (min(a for a, _ in levels), min(b for _, b in levels)) if levels else EVERYWHERE


def _most(levels: Sequence[Levels]) -> Levels:
    if len(levels) == 1:
        return levels[0]
    return (max(a for a, _ in levels), max(b for _, b in levels)) if levels else NOWHERE


def proved_cut(claims: Claims, view: CellEvidence, guess: CutGuess) -> tuple[Cut, list[int]] | None:
    """The guess in whole numbers, with its proved sides and what fails on the unsafe one."""
    if not guess.undecided < 1:
        return None
    reach = sum(map(abs, guess.normal))
    gap = min(guess.unsafe_above, reach) - max(guess.safe_below, -reach)
    # Rounding the normal widens the slab between the planes by a share that is not worth having.
    wanted = log2(len(guess.normal) / (TUNING.least_gain * max(gap, TINY**0.5)))
    bits = min(int(log2(MAX_CUT_NUMBER)) - MAX_CUT_AXES, ceil(wanted))
    normal = tuple(round(ldexp(entry, bits)) for entry in guess.normal)
    opposite, whole = tuple(-entry for entry in normal), sum(map(abs, normal))
    moved = sum(abs(ldexp(a, bits) - b) for a, b in zip(guess.normal, normal, strict=True))

    def level(guessed: float) -> int | None:
        found = floor(ldexp(max(-reach, min(guessed, reach)), bits) - moved)
        return found if found > -whole else None

    below, above = level(guess.safe_below), level(-guess.unsafe_above)
    safe, unsafe, violated = 0, 0, []
    if below is not None and all(
        f.holds for _, f in _within(claims, view.evidence, view.left, normal, below)
    ):
        safe = millionths_on((normal, below))
    if above is not None:
        flows = (view.evidence, *view.trials)
        findings = [
            pair for flow in flows for pair in _within(claims, flow, view.left, opposite, above)
        ]
        violated = sorted({index for index, found in findings if found.fails})
        unsafe = millionths_on((opposite, above)) if violated else 0
    if not safe and not unsafe:
        return None
    cut = Cut(
        normal,
        below if safe else None,
        -above if unsafe and above is not None else None,
        safe,
        unsafe,
    )
    return cut, violated if unsafe else []


def _within(
    claims: Claims, evidence: Evidence, left: Collection[int], normal: tuple[int, ...], level: int
) -> list[tuple[int, Finding]]:
    part = evidence.within(HalfSpace(normal, level), left)
    return [(i, claims.finding(part, i)) for i in range(part.requirements) if i not in left]


def may_resolve(view: CellEvidence) -> bool:
    """For a cell that no plane cuts: whether smaller cells could be decided on this flow."""
    if len(view.evidence.branches) > 1 and any(
        high - low > TUNING.resolvable * guard.errors()[0]
        for branch in view.evidence.branches
        for guard in branch.guards
        for low, high in guard.ranges()
    ):
        return True
    return any(
        _may_resolve(monitor, found)
        for index, found in enumerate(view.findings)
        if index not in view.left
        for monitor in view.evidence.monitors(index)
    )


def _starts_below(monitor: SlabMonitor, found: Finding) -> bool:
    """Whether a crossing's surface is negative at every start, which no verdict allows."""
    first = monitor.pieces[0] if found.obstacle == NOT_POSITIVE and monitor.pieces else None
    return bool(first and first.values and first.whole[SURFACE][1] < 0)


def _may_resolve(monitor: Monitor, found: Finding) -> bool:
    if not isinstance(monitor, SlabMonitor):
        return found.high - found.low > TUNING.resolvable * found.error
    if not monitor.pieces or _starts_below(monitor, found):
        return False
    if isfinite(found.high - found.low):
        return found.high - found.low > TUNING.resolvable * found.error + TUNING.least_leeway
    if any(piece.values is None for piece in monitor.pieces):
        return True
    if isinstance(monitor, Crossing):
        # The surface itself is in doubt: is it more than its own remainder that hides its sign?
        return any(
            _width(piece, SURFACE) > TUNING.resolvable * piece.errors[SURFACE]
            for piece in monitor.pieces
        )
    # The window is not covered, so only a witness can decide.
    assert isinstance(monitor, Extremum)
    lowest = min(piece.low for piece in monitor.pieces)
    return lowest < -2 * found.error and monitor.upper - lowest > TUNING.resolvable * found.error


def _width(piece: Piece, lane: int) -> float:
    low, high = piece.middle[lane]
    return high - low
