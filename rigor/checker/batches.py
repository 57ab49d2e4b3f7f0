"""Groups a certificate's claims into tasks, so that leaves which share steps stay together."""

from __future__ import annotations

from rigor.proof.forever import LapLeaf
from rigor.proof.records import Leaf, Stage, shared_stages
from rigor.proof.verdict import Claim

# A step costs about as much as this many cells.
CELLS_PER_STEP = 8
# There are about this many batches for each worker, so that the workers end together.
BATCHES_PER_WORKER = 12
# A batch ends where starting afresh would cost less than this share of it.
MOST_REPEATED = 0.05


def batches_of(claims: list[Claim], numbers: list[int], workers: int) -> list[list[int]]:
    """Each of those claims' numbers once."""
    shared, costs, before = [], [], tuple[Stage, ...]()
    for claim in map(claims.__getitem__, numbers):
        claim = claim.leaf if isinstance(claim, LapLeaf) else claim
        stages = claim.stages if isinstance(claim, Leaf) else (Stage("", claim.steps or ()),)
        sizes = [len(stage.steps) for stage in stages]
        shared.append(sum(sizes[: shared_stages(stages, before)]))
        cells = len(claim.cells) if isinstance(claim, Leaf) else 0
        costs.append(sum(sizes) - shared[-1] + cells / CELLS_PER_STEP)
        before = stages
    enough = sum(costs) / (BATCHES_PER_WORKER * max(workers, 1))
    batches, cost = list[list[int]](), 0.0
    for place, number in enumerate(numbers):
        if not batches or cost >= enough or shared[place] <= MOST_REPEATED * cost:
            batches.append([])
            cost = 0.0
        batches[-1].append(number)
        cost += costs[place]
    return batches
