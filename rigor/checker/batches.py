"""Groups a certificate's claims into tasks, so that leaves which share steps stay together."""

from __future__ import annotations

from rigor.proof.encoding import shared_steps
from rigor.proof.records import Counterexample, Leaf, Step

Claim = Leaf | Counterexample
Batch = list[tuple[int, Claim]]

# A step costs about as much as this many cells.
CELLS_PER_STEP = 8
# There are about this many batches for each worker, so that the workers end together.
BATCHES_PER_WORKER = 12
# A batch ends where starting afresh would cost less than this share of it.
MOST_REPEATED = 0.05


def batches_of(claims: list[Claim], workers: int) -> list[Batch]:
    """Every claim once, with its number."""
    shared, costs, before = [], [], tuple[Step, ...]()
    for claim in claims:
        steps = claim.steps or ()
        shared.append(
            shared_steps(steps, before) if isinstance(claim, Leaf) and claim.inherited else 0
        )
        cells = len(claim.cells) if isinstance(claim, Leaf) else 0
        costs.append(len(steps) - shared[-1] + cells / CELLS_PER_STEP)
        before = steps
    enough = sum(costs) / (BATCHES_PER_WORKER * max(workers, 1))
    batches, cost = list[Batch](), 0.0
    for number, claim in enumerate(claims):
        if not batches or cost >= enough or shared[number] <= MOST_REPEATED * cost:
            batches.append([])
            cost = 0.0
        batches[-1].append((number, claim))
        cost += costs[number]
    return batches
