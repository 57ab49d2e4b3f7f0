"""Every number by which the search for charts is tuned. None can make a verdict wrong.

A *sample* is one of the pilot's steps. An axis's *share* is how far it moves the network's neurons,
and a box's *width* is the sum of its axes' shares. A *harm* of 1 uses up a requirement's margin.
"""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class ChartTuning:
    # ---- Where charts pay
    # The fewest axes of a domain, and the most by which a chart may have more.
    least_axes: int = 3
    most_new_axes: int = 4
    # A plain flow goes on if it is first halved within this last share of the samples. Each
    # further axis multiplies the share by itself.
    late: float = 0.5
    # A wider box is halved first. So is one of half this width that is not proved.
    widest: float = 1.2
    # The harm that the steps aim at, in the first try and in the second.
    error_share: float = 0.15
    finer_share: float = 0.02
    # A try is given up above the first harm. Below the second, no smaller errors are tried.
    hopeless: float = 5.0
    harmless: float = 0.15
    # A try may cost so many of the cheapest steps for each sample; and its cells, this much.
    quota: float = 100.0
    cell_quota: float = 4e4
    # One chart may cost this many times its share of that.
    dearest: float = 2.0

    # ---- Turned leaves
    # A ridge is looked for among so many starts on a line, and then so often again at its steepest.
    ridge_samples: int = 9
    ridge_zooms: int = 2
    # It is sharp if the runs part this many times as fast there as is usual on the line.
    sharpness: float = 4.0
    # It is oblique if the other axes have this share of its normal.
    obliqueness: float = 0.1
    # A turned leaf's flows may cost this much, and be halved this often.
    turned_quota: float = 5e6
    most_turned_halvings: int = 16

    # ---- The pilot
    # Its order in time, the size of a layer's last terms in a step, and its most steps.
    pilot_order: int = 4
    pilot_error: float = 1e-5
    most_pilot_steps: int = 10_000
    # It goes on for so many samples past the last event.
    pilot_overrun: int = 8
    # An error that is this share of the usual width, at any later time, has a harm of 1.
    bearable: float = 0.2

    # ---- Where charts end
    # The samples of a usual chart, which may have this share more or fewer, and of a short one.
    chart_samples: int = 24
    give: float = 0.3
    short_samples: int = 2
    # A chart goes on while the width is so many times the median, but for at most so many usual
    # ones. The set is then bent, and composing with it would lose much.
    narrow: float = 1.5
    longest: int = 5
    # Short charts on either side of a `sometime`'s best moment.
    witnesses: int = 2

    # ---- Clocks
    # They line the runs up over about so many samples either way.
    clock_samples: float = 4.0
    # They take at least this share of a chart to make up the lead that they begin with.
    ramp: float = 0.2
    # Together they change by at most this share of a step's length.
    steepest: float = 0.7
    # To bring the runs to an extremum together, they may add this much to a leaf's width.
    extremum_width: float = 0.3
    # The significant bits of a step's length and tilt, and of a chart's last.
    clock_bits: int = 8
    last_bits: int = 40

    # ---- Frames
    # No box is thinner than this share of its length.
    thinnest: float = 1e-6
    # A shear that doubles the box is worth this share of its width; a lead, this share of itself.
    shear_price: float = 0.05
    lead_price: float = 0.1
    # A box is larger than its polynomials, and its errors, by these shares, for another processor.
    box_leeway: float = 1e-3
    error_leeway: float = 0.05

    # ---- Steps
    # The errors that a chart's steps add may move the neurons about this far.
    strain: float = 1e-3
    # Errors over that which is allowed: the usual one, and one whose step is taken again.
    usual: float = 0.2
    wasteful: float = 5.0
    # The first step's length in samples, its order, and its rate in time.
    first_length: float = 0.6
    first_order: int = 14
    time_rate: float = 0.1
    # An axis's first rate is this times its share, but at least the second.
    gain: float = 0.7
    first_rate: float = 1e-3
    # Weights are for rates between these, and the strongest variable has the third.
    least_rate: float = 1e-7
    most_rate: float = 0.25
    least_weight: int = 2
    most_terms: int = 400_000
    # The most by which a step is longer than the last, whose series gives its guess.
    growth: float = 1.2
    # The lengths that are compared, as shares of the longest.
    stretches: tuple[float, ...] = (1.0, 0.91, 0.83, 0.75, 0.67, 0.55, 0.4)
    steps_per_choice: int = 4
    # The gains in score that are worth: monomials among the last so many, new ones, and a halving.
    change_gain: float = 0.05
    remembered: int = 40
    table_gain: float = 0.2
    halving_gain: float = 0.1
    most_halvings: int = 10
    # A step must be tried after so many, since the first rates are only a guess.
    untried_halvings: int = 2
    # A chart is given up once a cell's errors move the neurons this far.
    runaway: float = 0.3

    # ---- Merging and composing
    # The merged map's most order and monomials. It leaves out this share of the steps' harm.
    merge_order: int = 22
    most_merged: int = 1500
    merge_share: float = 0.05
    # The composed map's most order, weight, and terms of a product.
    outer_order: int = 40
    outer_weight: int = 20
    most_outer_terms: int = 600_000

    # ---- Boundaries
    # Where a leaf has both verdicts, a margin is this share of the excess's range, times the share
    # of the domain that may stay undecided.
    band: float = 0.25
    # Or it is that share of the gap which so many random starts leave around the limit.
    band_samples: int = 128
    # A dispersion's starts are taken to be this many times as dense at the boundary.
    crowding: float = 3.0
    # A traced step's most monomials over its chart. It leaves out this share of the flow's harm.
    most_traced: int = 4000
    trace_share: float = 0.3


CHARTING = ChartTuning()
