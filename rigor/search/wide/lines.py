"""A wide monitor's pieces as linear models, from which cuts are guessed as from any others."""

from __future__ import annotations

import numpy as np

from rigor.kernels.rigorous.model import Model, from_floats
from rigor.kernels.rigorous.space import space
from rigor.proof.backends import backend_for
from rigor.proof.slabs import Floats
from rigor.proof.wide.monitor import (
    CONSTANT,
    ERROR,
    SCORED,
    TERMS,
    WideMonitor,
    scores,
)
from rigor.search.tuning import TUNING


def excesses(monitor: WideMonitor, holds: bool) -> tuple[list[Model], bool]:
    """Those that bear on whether it holds, or else on whether it fails; and whether all of them
    must show that, or any one."""
    table, record = monitor.record.table, monitor.record
    forms = scores(table[table[:, SCORED] > 0])
    low, high = monitor.patch.ranges(forms)
    sign = -1 if monitor.when == "sometime" else 1
    every = monitor.when == "crossing" or holds == (sign > 0)
    if every and not (record.crossed or (record.covered and monitor.when != "crossing")):
        return [], False
    # The few that are highest decide, but for the side of a crossing that needs the lowest.
    order = np.argsort(low if every and holds != (sign > 0) else -high if every else -low)
    return _models(
        monitor, sign, forms[order[: TUNING.samples if every else TUNING.patience]]
    ), every


def worst(monitor: WideMonitor) -> Model | None:
    table = monitor.record.table
    forms = scores(table[table[:, SCORED] > 0])
    with np.errstate(invalid="ignore"):  # An undefined piece has no middle, and comes last.
        highest = np.argsort(-sum(monitor.patch.ranges(forms)))[:1]
    models = _models(monitor, -1 if monitor.when == "sometime" else 1, forms[highest])
    return models[0] if models else None


def _models(monitor: WideMonitor, sign: int, forms: Floats) -> list[Model]:
    axes = len(monitor.patch.centre)
    linear = space((1,) * axes + (0,), 1)
    rows = np.zeros((len(forms), linear.size, 1))
    rows[:, 0, 0] = forms[:, CONSTANT] + forms[:, TERMS:] @ monitor.patch.centre
    slots = linear.locate(np.eye(axes, axes + 1, dtype=np.int64))
    rows[:, slots, 0] = forms[:, TERMS:] * monitor.patch.radius
    return [
        from_floats(backend_for(), linear, sign * row).widened(error)
        for row, error in zip(rows, forms[:, [ERROR]], strict=True)
    ]
