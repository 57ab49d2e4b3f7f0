"""Draws the losses of a run."""

from __future__ import annotations

import io

from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator


def loss_plot(history: list[dict[str, float]], title: str) -> bytes:
    """A PNG image."""
    figure = Figure(figsize=(6.4, 4), layout="constrained")
    axes = figure.subplots()
    for name in ("training", "validation"):
        axes.semilogy(range(1, len(history) + 1), [e[name] for e in history], ".-", label=name)
    axes.set(title=title, xlabel="epoch", ylabel="mean squared error of the control")
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.grid(alpha=0.3, which="both")
    axes.legend()
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=120)
    return buffer.getvalue()
