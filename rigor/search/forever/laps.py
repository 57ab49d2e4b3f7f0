"""Proves the lap of one of the sets that were guessed around an attractor."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice

from rigor.errors import EnclosureError, InputError
from rigor.model.problem import Source
from rigor.proof import cover
from rigor.proof.backends import backend_for
from rigor.proof.leaf import box_of_path
from rigor.proof.records import Lap, Leaf, Stage
from rigor.proof.replay import Invalid, replay
from rigor.proof.system import System, system_for
from rigor.proof.wide.records import MAX_SYMBOLS, WIDE, Leg
from rigor.runtime.stopping import Stopped
from rigor.search.claims import claims_of
from rigor.search.forever.attractors import Attractor, Guess
from rigor.search.forever.tuning import SETS
from rigor.search.goals import Options
from rigor.search.plan import Plan
from rigor.search.traits import traits_of
from rigor.search.tuning import TUNING
from rigor.search.wide.legs import first_leg
from rigor.search.work import Task


class LapProver:
    """`source` follows runs past the last switch in time. A lap is the same for any longer span."""

    def __init__(self, source: Source, options: Options, search: Callable[[Plan], bool]) -> None:
        self.source, self.search = source, search
        self.options = Options(options.arithmetic, options.precision, stop_at_refutation=True)

    def flown(self, guess: Guess) -> Lap | None:
        """By a few flights of the wide flow, which cost little."""
        with suppress(EnclosureError, InputError):
            system = system_for(replace(self.source, part=guess.recurrent), backend_for())
            traits, parameters = traits_of(system), len(guess.recurrent.parameters)
            leg = first_leg(system)._replace(symbols=MAX_SYMBOLS, strands=TUNING.first_strands)
            # A little over a share of the period, so that no rounding of a stretch halves it again.
            length = (leg.length or (1 + TUNING.least_gain) * traits.period) / SETS.steps
            leg = leg._replace(length=length if traits.moves else None)
            if leaves := _safe_leaves(system, "", leg, parameters):
                return Lap(guess.recurrent, leaves)
        return None

    def searched(self, guess: Guess) -> Lap | None:
        """As any other problem is."""
        try:
            plan = _LapPlan(replace(self.source, part=guess.recurrent), self.options)
        except InputError:
            return None
        if not self.search(plan):
            raise Stopped
        found = plan.certificate(plan.stop_reason)
        return Lap(guess.recurrent, found.leaves) if found.verdict == "proved" else None


class _LapPlan(Plan):
    """It gives up after some work, as another set may be easier."""

    @property
    def finished_early(self) -> bool:
        return super().finished_early or self.steps > SETS.lap_steps

    def next_round(self) -> list[Task]:
        return [] if self.steps > SETS.lap_steps else super().next_round()


def _safe_leaves(system: System, path: str, leg: Leg, parameters: int) -> tuple[Leaf, ...]:
    """A set is small, so only its first axes, the `parameters`, are worth halving."""
    claims = claims_of(system)
    with suppress(Invalid):
        proof = replay(system, box_of_path(system.problem, path), [leg], way=WIDE)
        cell = claims.cell("", claims.findings(proof.evidence()), None)
        if cell.verdict == "safe":
            return (Leaf(path, (Stage(path, (leg,), WIDE),), (cell,)),)
    if len(path) >= min(SETS.halvings * parameters, 2 * SETS.halvings):
        return ()
    lower, upper = cover.halves(path, len(path) % parameters)
    first = _safe_leaves(system, lower, leg, parameters)
    second = first and _safe_leaves(system, upper, leg, parameters)
    return second and first + second


def in_order(attractor: Attractor) -> Iterator[list[Guess]]:
    """For each kind of shape: the largest that keeps most of the margin, a smaller, and a larger.

    A small set has a better margin and is more nearly linear, but runs take longer to enter it.
    """
    for guesses in filter(None, attractor.guesses()):
        wanted = SETS.margin_kept * guesses[-1].excesses
        best = next(i for i, guess in enumerate(guesses) if (guess.excesses <= wanted).all())
        yield [*islice(guesses, best, best + 2), *guesses[:best][-1:]]
