"""The colours of verdicts and of curves."""

# Blue against orange survives every common colour blindness. The three verdicts also lie in
# separate ranges of lightness, so they survive a black-and-white printer.
SAFE_SHADES = ("#6cacdd", "#92c2e7", "#b6d7f0", "#d8eaf8")
UNSAFE_SHADES = ("#dd5f0c", "#c64e08", "#ad3f06", "#943305")
COLOURS = {"safe": SAFE_SHADES[1], "unsafe": UNSAFE_SHADES[0], "undecided": "#25282e"}
UNSAFE_WITHOUT_BOUND = "#b0705a"
PARTLY_DECIDED = "#8c959f"

# A tube holds unsafe trajectories too, so it has no verdict's colour.
BAND = "#d9d4ee"
RUNS = "#8b85a8"
CENTRE = "#3b3470"
COUNTEREXAMPLE = UNSAFE_SHADES[0]
LIMIT = "#a40e26"
TABLE_SHADES = ("#f7f9f3", "#e9f1e0", "#d9e8cc", "#c6ddb6", "#b1d1a0", "#9ac38b", "#82b477")
