"""The named training recipes of each scenario."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal


@dataclass(frozen=True)
class Recipe:
    """The defaults are the paper's, for the rendezvous."""

    # The training set holds `trajectories * segments` samples.
    trajectories: int = 100_000
    segments: int = 100
    validation_trajectories: int = 1000
    # The share of trajectories that begin in mid-course; see `sampling.restart`.
    restarts: float = 0.0
    # Shortens the control where the primer vector is short; see the plants.
    smoothing: float = 0.0

    hidden: tuple[int, ...] = (32,) * 5
    # See `siren.new_siren` and `siren.add_clock`.
    first_gain: float = 1.0
    clock_frequency: float = 0.0

    optimiser: Literal["adamw", "soap"] = "adamw"
    schedule: Literal["plateau", "linear"] = "plateau"
    learning_rate: float = 1e-4
    weight_decay: float = 0.01
    # See `soap.Soap`.
    boost: float = 1.0
    batch: int = 1000
    epochs: int = 300


_CW = Recipe(
    trajectories=6000,
    validation_trajectories=200,
    restarts=1 / 3,
    smoothing=0.3,
    first_gain=0.15,
    optimiser="soap",
    schedule="linear",
    learning_rate=5e-4,
    weight_decay=0.05,
    batch=500,
    epochs=10,
)
_EARTH_MARS = replace(
    _CW,
    trajectories=10_000,
    restarts=0.4,
    hidden=(48,) * 5,
    first_gain=0.2,
    clock_frequency=24.0,
    learning_rate=1e-4,
    weight_decay=0.0,
    boost=1000.0,
    epochs=12,
)


def _smoke(recipe: Recipe) -> Recipe:
    small = replace(recipe, trajectories=200, validation_trajectories=20, hidden=(16, 16))
    return replace(small, learning_rate=10 * recipe.learning_rate, epochs=8)


PRESETS = {
    "cw": {"default": _CW, "paper": Recipe(), "smoke": _smoke(_CW)},
    "earth-mars": {
        "default": _EARTH_MARS,
        "paper": Recipe(trajectories=20_000, segments=500, restarts=0.4, hidden=(64,) * 5),
        "smoke": _smoke(_EARTH_MARS),
    },
}
