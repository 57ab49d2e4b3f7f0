"""SOAP (Vyas et al.): Adam, run in the eigenbasis of each gradient's row and column covariances.

For layers this small the rotations cost little, and they remove most of the ill-conditioning that
makes plain Adam need millions of steps.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

_MOMENTUM = 0.95
_MEMORY = 0.99  # Of the second moments and the covariances.
_STEPS_PER_BASIS = 20
_STEPS_BEFORE_BOOST = 100  # The covariances must settle first.
_EPSILON = 1e-12  # Gradients are tiny at the losses reached.


class Soap(torch.optim.Optimizer):
    """For matrices only, with decoupled weight decay as in AdamW.

    Unlike plain SOAP, steps are longer along directions in which a layer's input hardly varies, by
    up to the factor `boost`. A fine difference between inputs needs large weights to matter.
    """

    def __init__(
        self, matrices: Iterable[Tensor], lr: float, weight_decay: float, boost: float
    ) -> None:
        super().__init__(matrices, {"lr": lr, "weight_decay": weight_decay, "boost": boost})

    def step(self) -> None:  # type: ignore[override]  # No closure is needed.
        with torch.no_grad():
            for group in self.param_groups:
                for matrix in group["params"]:
                    direction = _direction(self.state[matrix], matrix.grad, group["boost"])
                    matrix.mul_(1 - group["lr"] * group["weight_decay"])
                    matrix.sub_(direction, alpha=group["lr"])


def _direction(state: dict[str, Any], gradient: Tensor, boost: float) -> Tensor:
    if not state:
        rows, columns = gradient.shape
        state.update(count=0, mean=torch.zeros(rows, columns), square=torch.zeros(rows, columns))
        state.update(rows=torch.zeros(rows, rows), columns=torch.zeros(columns, columns))
        state.update(left=torch.eye(rows), right=torch.eye(columns), stretch=torch.ones(columns))
    state["rows"].addmm_(gradient, gradient.T, beta=_MEMORY)
    state["columns"].addmm_(gradient.T, gradient, beta=_MEMORY)
    if state["count"] % _STEPS_PER_BASIS == 0:
        _change_basis(state, boost)
    state["count"] += 1

    left, right = state["left"], state["right"]
    rotated = left.T @ gradient @ right
    mean = state["mean"].lerp_(rotated, 1 - _MOMENTUM)
    square = state["square"].lerp_(rotated.square_(), 1 - _MEMORY)
    unbias = (1 - _MEMORY ** state["count"]) ** 0.5 / (1 - _MOMENTUM ** state["count"])
    adam = mean / square.sqrt().add_(_EPSILON)
    direction: Tensor = left @ adam.mul_(unbias * state["stretch"]) @ right.T
    return direction


def _change_basis(state: dict[str, Any], boost: float) -> None:
    left = torch.linalg.eigh(state["rows"].double()).eigenvectors.float()
    variances, right = (part.float() for part in torch.linalg.eigh(state["columns"].double()))
    if state["count"] > _STEPS_BEFORE_BOOST:
        state["stretch"] = ((variances / variances.mean()).clamp(min=0) + boost**-2).rsqrt()
    turn_left, turn_right = left.T @ state["left"], state["right"].T @ right
    state["mean"] = turn_left @ state["mean"] @ turn_right
    # Second moments move as variances of uncorrelated entries do.
    state["square"] = turn_left.square() @ state["square"] @ turn_right.square()
    state.update(left=left, right=right)
