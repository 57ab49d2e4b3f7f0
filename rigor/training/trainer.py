"""Fits a network to optimal controls by mean squared error, one epoch at a time."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch.nn.functional import mse_loss
from torch.optim.lr_scheduler import LambdaLR, ReduceLROnPlateau

from rigor.training.datasets import Datasets
from rigor.training.presets import Recipe
from rigor.training.sampling import Samples
from rigor.training.siren import Siren
from rigor.training.soap import Soap

_WARM_UP_STEPS = 200


class Trainer:
    def __init__(self, network: Siren, data: Datasets, recipe: Recipe, seed: int) -> None:
        self.network, self.data, self.recipe, self.seed = network, data, recipe, seed
        self.steps_per_epoch = math.ceil(len(data.training.states) / recipe.batch)
        # One entry for each finished epoch.
        self.history: list[dict[str, float]] = []
        self.optimiser = _optimiser(network, recipe)
        self.schedule = _schedule(self.optimiser, recipe, self.steps_per_epoch * recipe.epochs)

    def run_epoch(self, after_step: Callable[[], object]) -> None:
        states, controls = map(torch.from_numpy, self.data.training)
        # Each epoch has its own stream, so a checkpoint need not hold a generator's state.
        stream = np.random.SeedSequence(self.seed, spawn_key=[len(self.history)])
        order = torch.from_numpy(np.random.default_rng(stream).permutation(len(states)))
        total = 0.0
        for batch in torch.split(order, self.recipe.batch):
            loss = mse_loss(self.network(states[batch]), controls[batch])
            total += loss.item() * len(batch)
            if not math.isfinite(total):
                raise ArithmeticError(f"training diverged in epoch {len(self.history) + 1}")
            self.optimiser.zero_grad()
            torch.autograd.backward(loss)
            self.optimiser.step()
            if isinstance(self.schedule, LambdaLR):
                self.schedule.step()
            after_step()
        validation = self.loss(self.data.validation)
        if isinstance(self.schedule, ReduceLROnPlateau):
            self.schedule.step(validation)
        rate = self.optimiser.param_groups[0]["lr"]
        self.history.append(
            {"training": total / len(states), "validation": validation, "learning_rate": rate}
        )

    def loss(self, samples: Samples) -> float:
        states, controls = map(torch.from_numpy, samples)
        with torch.no_grad():
            return mse_loss(self.network(states), controls).item()

    def state(self) -> dict[str, Any]:
        return {
            "network": self.network.state_dict(),
            "optimiser": self.optimiser.state_dict(),
            "schedule": self.schedule.state_dict(),
            "history": self.history,
        }

    def restore(self, state: dict[str, Any]) -> None:
        self.network.load_state_dict(state["network"])
        self.optimiser.load_state_dict(state["optimiser"])
        self.schedule.load_state_dict(state["schedule"])
        self.history = list(state["history"])


def _optimiser(network: Siren, recipe: Recipe) -> torch.optim.Optimizer:
    rate, decay = recipe.learning_rate, recipe.weight_decay
    if recipe.optimiser == "soap":
        return Soap(network.parameters(), rate, decay, recipe.boost)
    return torch.optim.AdamW(network.parameters(), rate, weight_decay=decay, fused=True)


def _schedule(
    optimiser: torch.optim.Optimizer, recipe: Recipe, steps: int
) -> LambdaLR | ReduceLROnPlateau:
    if recipe.schedule == "plateau":
        # The paper's rule: cut the rate once 10 epochs in a row have failed to gain 1%.
        return ReduceLROnPlateau(optimiser, factor=0.6, patience=9, threshold=0.01, eps=0)
    warm_up = min(_WARM_UP_STEPS, steps / 10)
    return LambdaLR(optimiser, lambda step: min((step + 1) / warm_up, 1 - step / steps))
