"""The choices that the rule for events leaves open: how far to fly, and which times to guess.

No claim rests on them. Each function returns a length, or one of the results that the rule has
proved for it. A certificate does not record them, so they belong to its format, and
docs/certificate.md lists them. Retuning any of them needs an aid of its own.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from math import ceil, inf, log2
from typing import TypeVar

import numpy as np

from rigor.errors import Cause, EnclosureError
from rigor.kernels.rigorous.states import StateSet
from rigor.proof.parties import Coast, Duration, Party, R
from rigor.proof.pieces import Range
from rigor.proof.slabs import Floats
from rigor.proof.triggers import Triggers
from rigor.proof.zeros import is_finite

# A coast is halved down to this share of the stretch, or of its stride if it cannot be enclosed.
SHORTEST_COAST, SHORTEST_RETRY = 2.0**-30, 2.0**-5
# These multiples of a coast are tried, if only a part of its runs cross.
LONGER = (2, 4)
# Newton's method is tried if the starts' times at a surface differ by at most so many coasts.
MAX_NEWTON_STEPS, MAX_SPREAD = 8, 8

# A Taylor flight is halved at most so often. It is halved further if it adds this share of a state
# to its error, and that cuts the error by the last factor.
MAX_HALVINGS, NOTABLE_ERROR, WORTHWHILE = 5, 1e-10, 3

# A wide coast has about so many steps.
STEPS_PER_COAST = 8
# Modes may differ greatly in speed. A wide step lasts at most this many of its fastest time scale,
# if so many halvings of the leg's length do that.
TIME_SCALES_PER_STEP, MAX_SHORTENINGS = 2.0, 12
# Where the runs' paces differ, a step's own error feeds on itself, and the step is shorter still.
UNEVEN_COST = 16

T = TypeVar("T")


def best_coast(
    triggers: Triggers, party: Party[R], shortest: float, fly: Callable[[int], Coast[R]]
) -> Coast[R]:
    """`fly` takes the first of so many equal flights to the stretch's end."""
    runs, left = party.runs, party.runs.left()

    def within(limit: float) -> Coast[R]:
        return fly(ceil(left / limit - 2.0**-10))

    limit = min(party.limit, stride := runs.stride())
    while True:
        try:
            coast = within(limit)
        except EnclosureError as error:
            limit = min(limit, left) / 2
            if error.cause is Cause.PILE_UP or not limit > stride * SHORTEST_RETRY:
                raise
            continue
        doubts = unclear(triggers, coast)
        if not (coast.length > shortest and any(_blurs(triggers, runs, coast, i) for i in doubts)):
            break
        limit = coast.length / 2
    is_close = all(_is_close(triggers, runs, coast, i, LONGER[-1]) for i in coast.threats)
    if coast.share < 1 and is_close and not doubts and _divides(triggers, coast):
        for factor in LONGER:
            with suppress(EnclosureError):
                longer = within(factor * coast.length)
                if not (unclear(triggers, longer) or _divides(triggers, longer)):
                    return longer
    return coast


def next_limit(party: Party[R], coast: Coast[R], shortest: float) -> float:
    return 2 * coast.length if coast.share < 1 else max(party.limit, shortest)


def unclear(triggers: Triggers, coast: Coast[R]) -> list[int]:
    """The threats that a shorter coast might locate better."""
    return [
        index
        for index, threat in coast.threats.items()
        if not (threat.falls or threat.is_idle)
        or not is_finite(coast.way.range(triggers.surfaces[index]))
    ]


def _blurs(triggers: Triggers, runs: R, coast: Coast[R], index: int) -> bool:
    """Whether the surface or its rate varies more with time than among the runs."""
    nodes = triggers.surfaces[index], triggers.rates[index]
    return any(_width(coast.way.range(node)) > 2 * _width(runs.range(node)) for node in nodes)


def _is_close(triggers: Triggers, runs: R, coast: Coast[R], index: int, coasts: int) -> bool:
    """Whether the runs seem to reach a surface within so many such coasts of each other."""
    speed = abs(sum(coast.threats[index].slope)) / 2
    return _width(runs.range(triggers.surfaces[index])) < coasts * speed * coast.length


def _divides(triggers: Triggers, coast: Coast[R]) -> bool:
    """Whether no surface has been passed by all the runs, though one may have been by some."""
    surfaces = [triggers.surfaces[i] for i, threat in coast.threats.items() if not threat.is_idle]
    return bool(surfaces) and not any(coast.end.range(each)[1] < 0 for each in surfaces)


def best_time(
    triggers: Triggers,
    runs: R,
    coast: Coast[R],
    index: int,
    trial: Callable[[Floats], tuple[Duration, R]],
) -> Duration | None:
    """By Newton's method. From a guess, `trial` proves a time, and gives the runs at the guess."""
    threat, (surface, rate) = coast.threats[index], triggers.continued(index)
    if not (threat.falls and _is_close(triggers, runs, coast, index, MAX_SPREAD)):
        return None
    height, speed = sum(runs.range(surface)) / 2, -sum(threat.slope) / 2
    guess, best, least = np.array([min(max(height / speed, 0.0), coast.length)]), None, coast.length
    with suppress(EnclosureError):
        for count in range(MAX_NEWTON_STEPS):
            time, end = trial(guess)
            if (miss := max(-time.beside[0], time.beside[1])) < least:
                best, least = time, miss
            elif count > 1:
                break
            change = end.polynomial(-surface / rate)
            if not max(miss / 4, 2.0**-50 * coast.length) < abs(change).sum() < inf:
                break
            guess = change + np.pad(guess, (0, len(change) - len(guess)))
    return best


def best_halving(steps: float, before: StateSet, fly: Callable[[int], tuple[T, StateSet]]) -> T:
    """Of a Taylor flight that is as long as so many steps. `fly` halves it so often."""
    if not steps - 0.25 < 2**MAX_HALVINGS / 4:
        raise EnclosureError.of(Cause.ERROR_TOO_LARGE, "its starts meet an event too far apart")
    best: tuple[float, T] | None = None
    for halvings in range((max(1, ceil(steps - 0.25)) - 1).bit_length(), MAX_HALVINGS + 1):
        try:
            end, after = fly(halvings)
        except EnclosureError:
            if best:
                break
            if halvings == MAX_HALVINGS:
                raise
            continue
        error = _added_error(before, after)
        if best and not WORTHWHILE * error < best[0]:
            break
        best = error, end
        if error < NOTABLE_ERROR:
            break
    assert best is not None
    return best[1]


def _added_error(before: StateSet, after: StateSet) -> float:
    """Beside the states' sizes."""
    sizes = before.states.magnitudes() + after.states.magnitudes()
    added = after.errors.box() - 2 * before.errors.box()
    return float((added / (sizes + 1e-3 * sizes.max() + 1e-60)).max())


def wide_step(longest: float, speed: float, paces: Range = (1.0, 1.0)) -> float:
    """Its length. `speed` is the inverse of the mode's fastest time scale."""
    unevenness = _width(paces) / (max(paces[1], -paces[0]) + 1e-300)
    excess = speed * (1 + UNEVEN_COST * unevenness) * longest / TIME_SCALES_PER_STEP
    return longest * 2.0 ** -ceil(min(log2(excess), MAX_SHORTENINGS)) if excess > 1 else longest


def _width(ends: Range) -> float:
    return ends[1] - ends[0]
