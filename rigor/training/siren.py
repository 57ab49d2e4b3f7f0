"""The sine network of Sitzmann et al., with its input scaling."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor, nn

OMEGA = 30.0


class Siren(nn.Module):
    """Layers sin(omega (W x + b)) and a last, linear one, applied to (state - centre) * scale.

    Each of `layers` is the matrix [W b], so that an optimiser can precondition both as one.
    """

    centre: Tensor
    scale: Tensor

    def __init__(self, centre: Tensor, scale: Tensor, layers: Sequence[Tensor]) -> None:
        super().__init__()
        self.register_buffer("centre", centre)
        self.register_buffer("scale", scale)
        self.layers = nn.ParameterList(layers)

    def forward(self, states: Tensor) -> Tensor:
        values = (states - self.centre) * self.scale
        *hidden, last = self.parameters()
        for layer in hidden:
            values = torch.sin(_affine(OMEGA * layer, values))
        return _affine(last, values)


def new_siren(states: Tensor, widths: Sequence[int], first_gain: float, seed: int) -> Siren:
    """A random network that scales `states` to [-1, 1]. The paper's `first_gain` is 1."""
    generator = torch.Generator().manual_seed(seed)
    layers: list[Tensor] = []
    for inputs, outputs in pairwise([states.shape[1], *widths]):
        limit = math.sqrt(6 / inputs) / OMEGA if layers else first_gain / inputs
        layers.append(torch.empty(outputs, inputs + 1).uniform_(-limit, limit, generator=generator))
    return Siren(*input_scaling(states), layers)


def input_scaling(states: Tensor) -> tuple[Tensor, Tensor]:
    """The centre and scale that take each column to [-1, 1]."""
    low, high = states.aminmax(dim=0)
    return (high + low) / 2, 2 / (high - low)


def add_clock(network: Siren, frequency: float) -> None:
    """Make half of the first layer a Fourier basis in the last input, up to `frequency`.

    Earth-Mars flights stay near one path, and the feedback depends on how far off it a state is.
    The mass tells the time, so with this basis the next layer can subtract that path.
    """
    first = network.layers[0].data
    pairs = len(first) // 4
    clock, index = first[: 2 * pairs], torch.arange(2 * pairs)
    clock.zero_()
    clock[:, -2] = (index // 2 + 0.75) / pairs * frequency / OMEGA
    clock[:, -1] = index % 2 * math.pi / 2 / OMEGA


def _affine(layer: Tensor, values: Tensor) -> Tensor:
    return torch.addmm(layer[:, -1], values, layer[:, :-1].T)
