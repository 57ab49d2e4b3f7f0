"""The axes to draw on, and users' words on them."""

from __future__ import annotations

from typing import TYPE_CHECKING

from rigor.model.problem import Problem
from rigor.runtime.terminal import escaped

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes_for(given: Axes | None) -> Axes:
    """The caller's, or those of a new figure."""
    if given is not None:
        return given
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("plots need Matplotlib; install rigor with its extra `plot`") from error
    return pyplot.subplots(layout="constrained")[1]


def plain(text: str) -> str:
    """Matplotlib would read what stands between dollar signs as mathematics."""
    return escaped(text).replace("$", r"\$")


def label_of(problem: Problem, name: str) -> str:
    unit = problem.units.get(name)
    return plain(f"{name} ({unit})" if unit else name)
