"""Each scenario's plant, the bundled problem that it comes from, and how widely to sample it."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rigor.loading.problems import load_problem
from rigor.model.constants import approximate
from rigor.model.problem import Problem
from rigor.simulation.floats import FloatEvaluator
from rigor.simulation.simulate import domain_box
from rigor.training.extremals import Array, Plant
from rigor.training.rendezvous import Rendezvous
from rigor.training.transfer import Transfer

_EXAMPLES = Path(__file__).parents[1] / "examples"


@dataclass(frozen=True)
class Scenario:
    name: str
    path: Path
    problem: Problem
    # Every state of the problem, at the centre of its domain.
    nominal: Array
    plant: Plant
    # Half-widths of the training starts. They are wider than the problem's box, and cover velocity
    # too, or the closed loop drifts off its data.
    spread: Array
    # The size of mid-course restarts, in the plant's units.
    kick: float


def load_scenario(name: str, smoothing: float = 0.0) -> Scenario:
    path = _EXAMPLES / {"cw": "cw_a.toml", "earth-mars": "em_a.toml"}[name]
    problem = load_problem(path)
    nominal = initial_states(problem, domain_box(problem).mean(axis=1, keepdims=True))[:, 0]
    constants = {k: approximate(node) for k, node in problem.names.items() if not node.variables}
    plant: Plant
    if name == "cw":
        plant = Rendezvous(constants, nominal, smoothing)
        spread, kick = np.array([75, 180, 0.02, 0.02]), 4e-3
    else:
        plant = Transfer(constants, nominal, smoothing)
        kilometres, metres_per_second = np.array([3.75e5, 3.75e5, 2e5]), np.full(3, 30)
        spread = np.r_[kilometres / constants["au"], metres_per_second / constants["speed_unit"]]
        kick = 1e-3
    return Scenario(name, path, problem, nominal, plant, spread, kick)


def initial_states(problem: Problem, points: Array) -> Array:
    """The states at time 0 for points of the domain, one column each."""
    return FloatEvaluator(list(problem.initial.values()), [axis.name for axis in problem.domain])(
        points
    )
