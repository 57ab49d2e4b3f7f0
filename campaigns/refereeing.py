"""Puts a certificate's claims, and their opposites, to the referee. It must prove no opposite."""

from __future__ import annotations

import json
import random
from collections import Counter
from dataclasses import replace

import numpy as np

from rigor.referee import verdicts
from rigor.referee.errors import RefusedError, UnprovedError
from rigor.witness import leaves, plans, writing
from rigor.witness.flying import WideWriter
from rigor.witness.rehearsal import Effort

MOST_LEAVES, MOST_CLAIMS = 2, 4


def disagreements(certificate, rng: random.Random, counts: Counter) -> list[str]:
    """On a few leaves and claims, and without the writer's repairs."""
    source = certificate.source.text, certificate.source.network
    try:
        problem = verdicts.load(*source)
        writing.refuse_other_ways(certificate)
    except RefusedError:
        return []
    counts["cases in the referee's scope"] += 1
    every, faults = [plan for plan in plans.plans(certificate, problem) if plan.goals], []
    for plan in rng.sample(every, min(len(every), MOST_LEAVES)):
        goals = rng.sample(plan.goals, min(len(plan.goals), MOST_CLAIMS))
        opposites = [plans.PlannedClaim(not goal.is_safe, goal.region) for goal in goals]
        both = replace(plan, goals=goals + opposites)
        with np.errstate(all="ignore"):
            if plan.course:
                flown = WideWriter(problem, plan.box, plan.course).once(both.goals)
                written = leaves.written(both, flown)
            else:
                written = leaves.attempt(problem, both, Effort(), cell_halvings=0, gives_up=False)
        (line,) = written.lines
        try:
            verdicts.prove_line(source, 2, line)
        except (RefusedError, UnprovedError) as error:
            faults.append(f"the referee rejects what the writer wrote: {error}")
        true = {(goal.is_safe, goal.region.path, _side(goal)) for goal in goals}
        counts["claims put to the referee"] += len(goals)
        for claim in (claim for flow in json.loads(line)["flows"] for claim in flow["claims"]):
            if (claim["safe"], claim["cell"], tuple(claim["side"] or ())) in true:
                counts["claims that the referee proved"] += 1
                counts["claims that the referee proved by the wide flow"] += bool(plan.course)
            else:
                faults.append(f"the referee proves the opposite in {plan.box!r}: {claim}")
    return faults


def _side(goal: plans.PlannedClaim) -> tuple[int, ...]:
    side = goal.region.side
    return (*side.normal, side.level) if side else ()
