"""Every number by which the search is tuned. None of them can make a verdict wrong.

Errors are relative to each state's size, and costs are the rough microseconds of `stepping.costs`.
Those that the compiled step control reads are inherited.
"""

from __future__ import annotations

from dataclasses import dataclass

from rigor.kernels.steering.tuning import StepTuning

# Keeps a divisor, or the argument of a logarithm, from being 0.
TINY = 1e-300


@dataclass(frozen=True)
class Tuning(StepTuning):
    # ---- Tolerances
    # For `step_tolerance` once a flow has crossed a kink, whose gap shrinks as the step's square.
    kink_tolerance: float = 1e-5
    # A flow is halved once a step must add this much, however short it is; or a sampled one, this.
    split_tolerance: float = 1e-5
    sampled_split_tolerance: float = 3e-2
    # Noise is summed over parts of this many e-foldings. A cheap plant takes a noticeable share.
    fineness: float = 0.5
    # Rounding outweighs truncation in this many last bits of a number.
    rounding_bits: int = 8
    # Past this many bits, orders grow too high to pay.
    most_useful_bits: int = 240
    # A network's tolerance is so many times below the loosest that a pilot survives: away from
    # any boundary, and near one.
    pilot_safety: float = 50.0
    boundary_safety: float = 300.0
    # Averaged steps amplify their errors less, so they may add this many times as much.
    averaged_gain: float = 3.0
    # Or the second, if no start is seen to fail: a run that misses its goal passes sharper turns.
    proving_gain: float = 4.5
    # Pilots begin at this tolerance.
    pilot_tolerance: float = 1e-7
    # A network's tolerance moves by this factor at a time.
    tolerance_factor: float = 10.0

    # ---- Costs
    # Of a step; of a monomial in each weight and each entry; of a product's term in each entry.
    step_cost: float = 700.0
    weight_cost: float = 7e-5
    entry_cost: float = 2e-3
    term_cost: float = 2.5e-4
    # A step's own work on each monomial is worth so many entries.
    step_entries: int = 50
    # An averaged step's tangents, adjoints and curvature are worth so many monomials.
    averaged_slope_work: int = 600
    # Of evaluating a requirement on one piece, and of judging a cell.
    piece_cost: float = 16.0
    cell_cost: float = 160.0
    # A task pauses after this much, so that its work is saved.
    task_cost: float = 8e5

    # ---- The wide flow
    # Polynomials have degree 2 up to this many axes. A leg has at least so many symbols.
    most_quadratic_axes: int = 8
    least_symbols: int = 16
    # The most strands of a leg that forks, at first.
    first_strands: int = 64
    # So many kinks are remembered. Steps across them are halved so often at first.
    remembered_kinks: int = 48
    kink_halvings: int = 2
    # Strands are joined if that leaves errors of at most so many times theirs.
    joined_error: float = 3.0
    # A flight is looked at this often. It has diverged at an error of so many times a state's size.
    looks: int = 32
    divergence: float = 1.0
    # Steps are halved if their own movement is this many times more to blame than any axis, while
    # there are fewer than so many.
    motion_weight: float = 10.0
    most_wide_steps: int = 8000
    # The costs of making a form, and of judging a cell.
    form_cost: float = 0.3
    wide_cell_cost: float = 3000.0
    # The other flow gives closer bounds. It is kept if it costs less than this plus the wide one;
    # or far more times that, for a boundary or for smooth layers, in up to `most_traced_axes`.
    cheap_proof: float = 5e5

    # ---- Trying a leaf again
    # A long flow that fails takes this many e-foldings in each step.
    short_foldings: float = 0.25
    # Parts for noise shrink by this factor, unless a flow has over so many steps for each state.
    refinement: float = 1 / 3
    crowded_steps: int = 100
    # A plant starts with finer parts only up to so many states, as a part costs their cube.
    few_states: int = 20
    # A flow with more strands than this, and one for each halving, starts again on its halves.
    few_strands: int = 8
    # A plant is stiff from this many of its fastest time scales on.
    stiff: float = 1e4
    # The first precision at which a run goes on in Arb. Twice as many bits come next.
    arb_bits: int = 128

    # ---- Simulations
    # The random starts and the most corners that are simulated in a box, and at what tolerance.
    samples: int = 24
    corners: int = 64
    simulation_tolerance: float = 1e-6
    # A counterexample moves this share into the domain, or a power of it, if it still fails there.
    inset: float = 0.005

    # ---- Cells
    # As many as are worth a flow, and as are halved between two looks at whether that still pays.
    many_cells: int = 200
    # A cell may be resolved while its excess is this many times as wide as its error.
    resolvable: float = 4.5
    # In choosing a cell's axis, a slope counts this much, times the share that is undecided.
    slope_weight: float = 0.15
    # Bounding a cut's probability loses about this many of its bins.
    lost_bins: int = 3
    # With `tight`, decided cells are halved this often too, for closer bounds.
    tight_depth: int = 4

    # ---- Leeway: how much weaker a claim is than its proof, for another processor or arithmetic
    # Shares of the remainder. One that comes of kinks, or of noise, hardly depends on those.
    error_leeway: float = 0.3
    kink_leeway: float = 0.05
    noise_leeway: float = 0.003
    # A remainder this far below the numbers' size is rounding, whatever the problem has.
    rounding_size: float = 2.0**-30
    # A stated bound is shortened by at most this share of its width.
    shortening: float = 1e-5
    # A share of a probability.
    probability_leeway: float = 2.0**-40

    # ---- Scheduling
    # How deep new flows start in the first round, and how much deeper in each later one.
    first_depth: int = 12
    depth_per_round: int = 2
    # Unless the problem says otherwise: the most halvings for each axis, and the most leaves.
    depth_per_axis: int = 8
    most_leaves: int = 20_000
    # The most cells, and the most bytes of snapshots, that a run keeps in memory.
    most_cells: int = 400_000
    most_snapshot_bytes: int = 250 << 20
    # A round aims at this share of the goal, with at most this many times as many cells.
    aim: float = 0.85
    round_growth: float = 8.0


TUNING = Tuning()
