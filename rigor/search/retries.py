"""What would give a leaf a better flow, going by where its last one's error came from."""

from __future__ import annotations

from dataclasses import replace

from rigor.kernels.rigorous.shapes import Aid
from rigor.model.problem import Problem
from rigor.search.integrate import Attempt
from rigor.search.splitting import axis_to_halve
from rigor.search.tolerances import Tolerances
from rigor.search.tuning import TUNING
from rigor.search.work import Todo


def with_retry(problem: Problem, path: str, todo: Todo, attempt: Attempt) -> Todo:
    """With the tolerances of a better flow, or the axis of a narrower one, or neither."""
    used, budget = todo.tolerances, attempt.controller.budget
    if better := _shorter(used, attempt) or _tighter(used, attempt) or _sooner(used, attempt):
        return replace(todo, better=better)
    forked = attempt.proof is not None and len(attempt.proof.watches) > 1
    is_wide = attempt.failure or forked or used.relative or budget.blamed > TUNING.negligible
    if attempt.controller.axes and is_wide:
        if budget.state.tolerated > TUNING.noticeable:
            used = used.below(budget.tolerance / TUNING.tolerance_factor, budget.state.kinked)
        axis = axis_to_halve(problem, path, budget.state.blame, attempt.reached)
        return replace(todo, axis=axis, tolerances=used)
    return replace(todo, better=_finer(used, attempt) or _relative(used, attempt))


def _shorter(used: Tolerances, attempt: Attempt) -> Tolerances | None:
    """Over a long flow, errors in proportion to the error compound, whatever the leaf's width.

    They fall with the steps' length, and all the accuracy there is gives them less to start from.
    That is dear, and gains nothing beside the errors of kinks, noise and samples.
    """
    controller, stride = attempt.controller, TUNING.short_foldings
    state, foldings = controller.budget.state, controller.lengths.state.foldings
    is_long = used.stride < foldings < 2 * TUNING.many_steps * stride * attempt.reached
    is_clean = not (state.kinked or state.inherent or state.at_sample)
    is_cheap = controller.axes and not controller.traits.has_network
    if attempt.failure and is_long and is_clean and is_cheap and used.stride > stride:
        return used._replace(stride=stride, step=min(used.step, controller.traits.finest))
    return None


def _tighter(used: Tolerances, attempt: Attempt) -> Tolerances | None:
    budget, traits = attempt.controller.budget, attempt.controller.traits
    # A kink's gap shrinks only as a step's square, so its tolerance stays far above rounding.
    finest = traits.finest * (TUNING.far**2 if budget.state.kinked else 1)
    tolerance, tighter = budget.tolerance, budget.tolerance / TUNING.far
    if not (budget.state.tolerated > max(budget.blamed, TUNING.negligible) and tolerance > finest):
        return None
    if not traits.has_network:  # Accuracy is cheap, so it asks for half as many digits again.
        tighter = min(tighter, tolerance * tolerance**0.5)
    return used.below(finest if tighter < TUNING.far * finest else tighter, budget.state.kinked)


def _sooner(used: Tolerances, attempt: Attempt) -> Tolerances | None:
    """A cheap flow that was halved too late starts again, and is halved at less error."""
    controller = attempt.controller
    is_late = controller.budget.blamed > TUNING.negligible and len(attempt.stages) > 1
    if is_late and not controller.traits.has_network:
        return used._replace(split=used.split * TUNING.noticeable)
    return None


def _finer(used: Tolerances, attempt: Attempt) -> Tolerances | None:
    """Noise is summed over shorter parts, and with more generators. Each merging of generators
    widens the error, so a flow that has many steps for each state first tries longer ones."""
    state = attempt.controller.budget.state
    if not state.inherent or used.fineness <= TUNING.negligible:
        return None
    is_crowded = len(attempt.steps) > TUNING.crowded_steps * len(state.scale)
    factor = 2 if is_crowded and not used.aids & Aid.GENERATORS else TUNING.refinement
    return used._replace(fineness=used.fineness * factor, aids=used.aids | Aid.GENERATORS)


def _relative(used: Tolerances, attempt: Attempt) -> Tolerances | None:
    """A requirement may turn on a state that has decayed far below the error that it may have."""
    budget, proof = attempt.controller.budget, attempt.proof
    has_decayed = proof is not None and budget.has_decayed(proof.front)
    return used._replace(relative=True) if has_decayed and not used.relative else None
