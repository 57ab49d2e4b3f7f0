"""The numbers by which steps are tuned. None of them can make a verdict wrong.

Errors are relative to each state's size. The search's `Tuning` adds all its other numbers to these.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class StepTuning:
    # ---- The scale on which the search compares two errors, gains or volumes.
    # Beside another, one of this share need not be reduced...
    negligible: float = 0.08
    # ...and one of this share is worth some work.
    noticeable: float = 0.2
    # One that is this many times another is far larger. It is also the width of each hysteresis.
    far: float = 30.0
    # One of this share counts as nothing.
    vanishing: float = 1e-4
    # A change that gains less than this share is not made, and work that gains less has stalled.
    least_gain: float = 0.025
    # The tries that are made before giving something up: starts, halvings, or idle rounds.
    patience: int = 4

    # ---- Errors
    # The truncation that a step may add, unless a pilot or a cheap plant sets another.
    step_tolerance: float = 1e-9
    # Above the allowances for underflow, which are all that an exact zero's bounds consist of.
    least_leeway: float = 1e-80
    # With more axes than this, one halving gains little, and a boundary is too dear to trace.
    most_traced_axes: int = 4

    # ---- The length of a step
    # The first is the horizon over this, unless samples come sooner.
    first_steps: int = 256
    # The most by which a step is longer than the last.
    growth: float = 2.5
    # A new length goes this far, as an exponent, towards the predicted one.
    caution: float = 0.7
    # A step that is taken again keeps between these shares of its length.
    least_retake: float = 0.25
    most_retake: float = 0.85
    # A step is tried this often before the flow fails, or before a wasteful one is accepted.
    retries: int = 8
    # While the error keeps to its forecast, a step's polynomials are read only this often.
    steps_per_reading: int = 3
    # In judging what no shorter step avoids, a term counts this much less for each power of time.
    power_discount: float = 0.3
    # The e-foldings of one part of a step, and of a whole step.
    part_foldings: float = 2.0
    step_foldings: float = 16.0
    # Where noise and curvature matter, a network's layer changes by this share in a step.
    most_sweep: float = 0.1
    # Steps have one part each, which is tighter, unless the horizon would take more than so many.
    many_steps: int = 2000
    # A flow fails at a step of this share of the horizon, or after so many steps.
    shortest_step: float = 1e-10
    most_steps: int = 60_000
    # Or once its error, but for what noise adds, is this share of the states.
    most_error: float = 0.5
    # Steps that are taken after the verdict is in, while they improve its bound.
    lingering_steps: int = 25
    # A step that multiplies the error by this is on the brink of failure.
    brink: float = 1.5
    # The significant bits of a length. Few distinct lengths keep a certificate short.
    length_bits: int = 4

    # ---- Clocks
    # Each reading moves a clock this share of the way that would line the starts up.
    tilt_gain: float = 1 / 6
    # Clocks lead or lag by at most this share of the way to a landmark, or of a step for each step.
    most_tilt: float = 0.35
    # The significant bits of a tilt that is fitted to a network, and of any other.
    tilt_bits: int = 6
    fine_tilt_bits: int = 18
    # Steadies that fit where time explains little of the network's change.
    tilt_damping: float = 1e-3
    # With more kinks than this, no one clock suits them.
    few_kinks: int = 8

    # ---- Orders
    # An error of one tolerance is priced at this share of a step's cost.
    error_price: float = 1 / 16
    first_order: int = 7
    # The highest in the starts, in the Jacobian and for an extrapolated guess; and in time.
    most_order: int = 14
    most_time_order: int = 24
    # The most terms in a product.
    most_terms: int = 140_000
    # Where high orders cannot pay, at samples and across kinks: the most monomials.
    low_monomials: int = 130
    # The Jacobian's most monomials, unless a smooth network needs the order below.
    slope_monomials: int = 60
    network_slope_order: int = 4
    # The same in an averaged step, whose larger error the Jacobian must carry.
    averaged_slope_monomials: int = 90
    # The most by which a weak axis's powers count towards a monomial's class.
    most_weakness: int = 4
    # Weights of (the strongest axis, time). Heavier axes leave more of the order to time.
    weights: tuple[tuple[int, int], ...] = ((1, 1), (3, 2), (2, 1), (3, 1), (5, 1), (10, 1))
    # Terms are not believed to grow faster than this from one power to the next.
    fastest_growth: float = 1.5
    # A layer of this width is as good a probe of a network as any wider one.
    probe_width: int = 16
