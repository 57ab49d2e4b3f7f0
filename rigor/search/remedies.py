"""What would give a leaf a better flow, going by where its last one's error came from."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rigor.proof import cover
from rigor.proof.records import Aid
from rigor.proof.system import System
from rigor.search.integrate import Attempt
from rigor.search.traits import traits_of
from rigor.search.work import Care, Todo

# Trying again divides the tolerance by the first, or the fineness by the second down to the third.
TIGHTENING, REFINING, FINEST_PARTS = 30, 3, 0.02
# A network's narrower flow also gets this much less tolerance, if that made this share of error.
BOTH_TIGHTENING, BOTH_ABOVE = 10, 0.2
# A kink's gap shrinks only as a step's square, so its tolerance stays this far above rounding.
KINK_FLOOR = 1e3
# A flow that was halved too late starts again, and is halved at this much less error.
SOONER = 5
# A remedy is tried only if it would avoid this share of the error.
LEAST_BLAME = 0.05
# For each state.
MANY_STEPS = 100
# A plant's flow is long after the first of these many e-foldings. Unless its whole horizon has more
# than the second, it may start again with the third in each step.
LONG, TOO_LONG, SHORT_STRIDE = 20, 1000, 0.25


def with_remedy(system: System, path: str, todo: Todo, attempt: Attempt) -> Todo:
    """With the care of a better flow, or the axis of a narrower one, or neither."""
    if better := _slower(system, todo.care, attempt) or _closer(system, todo.care, attempt):
        return replace(todo, better=better)
    care, ledger = todo.care, attempt.steering.ledger
    axes, blame = len(system.starts), np.nan_to_num(ledger.blame)
    forked = attempt.proof is not None and len(attempt.proof.watches) > 1
    if axes and (attempt.failure or forked or care.relative or blame.sum() > LEAST_BLAME):
        depths = [depth for _, depth in cover.intervals(path, axes)]
        if system.groups[0].has_network and ledger.tolerated > BOTH_ABOVE:
            care = care._replace(tolerance=care.tolerance / BOTH_TIGHTENING)
        axis = int(blame.argmax() if blame.max() > 0 else np.argmin(depths))
        return replace(todo, axis=axis, care=care)
    if traits_of(system).noisy and care.fineness > FINEST_PARTS * REFINING:
        # Each merging of generators widens the error, so a flow of many steps first tries fewer.
        crowded = len(attempt.steps) > MANY_STEPS * len(ledger.scale)
        factor = 2 if crowded and not care.aids & Aid.GENERATORS else 1 / REFINING
        other = care._replace(fineness=care.fineness * factor, aids=care.aids | Aid.GENERATORS)
        return replace(todo, better=other)
    if not care.relative and attempt.proof is not None and ledger.has_decayed(attempt.proof.front):
        return replace(todo, better=care._replace(relative=True))
    return todo


def _slower(system: System, care: Care, attempt: Attempt) -> Care | None:
    """Over a long flow, errors in proportion to the error compound, whatever the leaf's width.

    They fall with the steps' length, and all the accuracy there is gives them less to start from.
    """
    group, traits = system.groups[0], traits_of(system)
    if group.has_network or traits.sampled or traits.kinked or traits.noisy or not system.starts:
        return None
    is_long = LONG < attempt.steering.foldings < TOO_LONG * attempt.reached
    if attempt.failure and is_long and care.stride > SHORT_STRIDE:
        return care._replace(stride=SHORT_STRIDE, tolerance=min(care.tolerance, traits.finest))
    return None


def _closer(system: System, care: Care, attempt: Attempt) -> Care | None:
    group, ledger = system.groups[0], attempt.steering.ledger
    blamed, tighter = np.nan_to_num(ledger.blame).sum(), care.tolerance / TIGHTENING
    finest = traits_of(system).finest * (KINK_FLOOR if group.has_kink else 1)
    if ledger.tolerated > max(blamed, LEAST_BLAME) and care.tolerance > finest:
        if not group.has_network:  # Accuracy is cheap, so it asks for half as many digits again.
            tighter = min(tighter, care.tolerance**1.5)
        return care._replace(tolerance=finest if tighter < TIGHTENING * finest else tighter)
    halved = len(attempt.stages) > 1
    if blamed > LEAST_BLAME and halved and not group.has_network:
        return care._replace(split_above=care.split_above / SOONER)
    return None
