"""The training, validation and test sets of a scenario."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rigor.training.extremals import Array, shoot
from rigor.training.presets import Recipe
from rigor.training.sampling import Samples, restart, sample_flights
from rigor.training.scenarios import Scenario
from rigor.training.solution_map import SolutionMap

# Draws this many starts, one column each.
Draw = Callable[[int, np.random.Generator], Array]

_VALIDATION_SEGMENTS = 100
_TEST_TRAJECTORIES = 1000
_FOCUS_TRAJECTORIES = 0.5  # For each ordinary one.
_START_TOLERANCE = 0.01  # Of the spread.


class Datasets(NamedTuple):
    training: Samples
    validation: Samples
    test: Samples


def generate(
    scenario: Scenario, solution: SolutionMap, recipe: Recipe, seed: int, focus: Draw | None = None
) -> Datasets:
    """No two sets share a trajectory. `focus` adds to the training set only."""
    plant, spread = scenario.plant, scenario.spread

    def anywhere(count: int, rng: np.random.Generator) -> Array:
        return (plant.start + spread * rng.uniform(-1, 1, (count, len(spread)))).T

    def fly(draw: Draw, count: int, segments: int, stream: int) -> Samples:
        rng = np.random.default_rng([seed, stream])
        starts = draw(count, rng)
        _, arrivals = shoot(plant, starts, solution(starts), _START_TOLERANCE * spread)
        begins = np.zeros(arrivals.shape[1])
        if late := round(recipe.restarts * len(begins)):
            arrivals[:, :late], begins[:late] = restart(
                plant, arrivals[:, :late], scenario.kick, rng
            )
        return sample_flights(plant, arrivals, begins, segments, rng)

    training = fly(anywhere, recipe.trajectories, recipe.segments, stream=0)
    if focus:
        count = round(_FOCUS_TRAJECTORIES * recipe.trajectories)
        extra = fly(focus, count, recipe.segments, stream=1)
        training = Samples(*map(np.concatenate, zip(training, extra, strict=True)))
    validation = fly(anywhere, recipe.validation_trajectories, _VALIDATION_SEGMENTS, stream=2)
    return Datasets(training, validation, fly(anywhere, _TEST_TRAJECTORIES, 1, stream=3))
