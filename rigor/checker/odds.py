"""A certificate's probabilities and risk in words, beside the Monte Carlo run to match them."""

from __future__ import annotations

from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from math import ceil, floor, log, log1p, log10

from rigor.model.constants import approximate
from rigor.model.problem import Problem
from rigor.proof.probability import two_sided
from rigor.proof.records import Probability

# 95% of a normal distribution lies within this many standard deviations.
DEVIATIONS, MISS = 1.96, 0.05


def monte_carlo_runs(probability: Probability) -> int:
    """About how many runs give an interval of this width, at 95% confidence.

    With failures of probability p, N runs give a width of 2 x 1.96 sqrt(p (1 - p) / N). With none
    at all they give -ln(0.05) / N, which is the least. p is taken as what is proved of the rarer
    outcome, which favours Monte Carlo.
    """
    low, high = two_sided(probability)["safe"]
    width, rare = max(high - low, 1e-300), min(probability)
    return ceil(
        min(1e300, max(rare * (1 - rare) * (2 * DEVIATIONS / width) ** 2, -log(MISS) / width))
    )


def risk_of(problem: Problem) -> float | None:
    return approximate(problem.risk) if problem.risk else None


def runs_for_risk(risk: float) -> int:
    """The runs from one start, none of them failing, that show that risk at 95% confidence."""
    return ceil(log(MISS) / log1p(-risk))


def with_risk(verdict: str, risk: float | None) -> str:
    """A verdict as it is shown."""
    return verdict if risk is None else f"{verdict} at a risk of {risk:.10g}"


def interval_text(low: float, high: float) -> str:
    """Rounded outward, with about two digits past those that the ends share."""
    spare = floor(log10(max(high, 1e-300))) - floor(log10(max(high - low, 1e-300)))
    digits = min(17, max(3, spare + 2))
    ends = [
        Context(digits, rounding).create_decimal(Decimal(end))
        for end, rounding in ((low, ROUND_FLOOR), (high, ROUND_CEILING))
    ]
    return "[{}, {}]".format(*(format(end, "e" if 0 < end < 1e-4 else "f") for end in ends))


def probability_rows(probability: Probability) -> list[tuple[str, str]]:
    bounds = two_sided(probability)
    text = ", ".join(f"{name} in {interval_text(*ends)}" for name, ends in bounds.items())
    runs = f"{monte_carlo_runs(probability):.1e}"
    return [
        ("probability", text),
        ("Monte Carlo", f"would need about {runs} runs for that width, at 95% confidence"),
    ]
