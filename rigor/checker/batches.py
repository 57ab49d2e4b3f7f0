"""Groups a certificate's claims into tasks, so that leaves which share steps stay together."""

from __future__ import annotations

from rigor.proof.records import Counterexample, Leaf, Stage, shared_stages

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
    shared, costs, before = [], [], tuple[Stage, ...]()
    for claim in claims:
        stages = claim.stages if isinstance(claim, Leaf) else (Stage("", claim.steps or ()),)
        sizes = [len(stage.steps) for stage in stages]
        shared.append(sum(sizes[: shared_stages(stages, before)]))
        cells = len(claim.cells) if isinstance(claim, Leaf) else 0
        costs.append(sum(sizes) - shared[-1] + cells / CELLS_PER_STEP)
        before = stages
    enough = sum(costs) / (BATCHES_PER_WORKER * max(workers, 1))
    batches, cost = list[Batch](), 0.0
    for number, claim in enumerate(claims):
        if not batches or cost >= enough or shared[number] <= MOST_REPEATED * cost:
            batches.append([])
            cost = 0.0
        batches[-1].append((number, claim))
        cost += costs[number]
    return batches
