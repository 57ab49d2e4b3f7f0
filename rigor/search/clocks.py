"""Turns a wanted length and tilt into a step that the rules allow, in few digits."""

from __future__ import annotations

from collections.abc import Sequence
from math import ceil, frexp, inf, ldexp

# A step stretches by this factor to reach a landmark, and the last few share the way equally.
REACH, LAST_FEW = 1.1, 4
# A clock's offsets stay within this share of the time to the next landmark, and change by at most
# this share of a step.
MOST_OFFSET, MOST_CHANGE = 0.3, 0.8
# The significant bits of a length, and of a tilt relative to it: with a network, and without.
LENGTH_BITS, TILT_BITS, FINE_TILT_BITS = 4, 6, 18


def next_step(
    clock: Sequence[float],
    landmark: float,
    switch: float,
    length: float,
    tilt: Sequence[float],
    fine: bool,
) -> tuple[float | None, tuple[float, ...]]:
    """A step's length, or None to reach the landmark, and its tilt.

    `switch` is the next time at which a signal changes. `tilt` is for each unit of length.
    """
    now, *offsets = clock
    if switch < landmark:
        return _towards_switch(now, switch, length), ()
    remaining = landmark - now
    if remaining <= REACH * length:
        return None, ()
    length = _shared(remaining, length)
    if not any(offsets) and not any(tilt):
        return length, ()
    # Every start must reach the landmark together, so the tilt unwinds towards it.
    wanted = [old + length * new for old, new in zip(offsets, tilt, strict=True)]
    wanted = capped(wanted, MOST_OFFSET * (remaining - length))
    change = [new - old for old, new in zip(offsets, wanted, strict=True)]
    unit = ldexp(1, frexp(length)[1] - (FINE_TILT_BITS if fine else TILT_BITS))
    return length, tuple(int(c / unit) * unit for c in capped(change, MOST_CHANGE * length))


def _towards_switch(now: float, switch: float, length: float) -> float:
    """The clock must land on the switch exactly, which it does from half of the way there."""
    remaining = switch - now
    if remaining > REACH * length:
        return _shared(remaining, length)
    return remaining if now + remaining == switch else _rounded(0.6 * remaining)


def _shared(remaining: float, length: float) -> float:
    count = remaining / length
    return _rounded(length if count > LAST_FEW else remaining / ceil(count - (REACH - 1)))


def next_switch(switches: Sequence[float], now: float) -> float:
    return next((time for time in switches if time > now), inf)


def capped(values: list[float], limit: float) -> list[float]:
    """Scaled down, if need be, so that their magnitudes sum to at most the limit."""
    total = sum(map(abs, values))
    return values if total <= limit else [value * limit / total for value in values]


def _rounded(length: float) -> float:
    mantissa, exponent = frexp(length)
    return ldexp(round(ldexp(mantissa, LENGTH_BITS)), exponent - LENGTH_BITS)
