"""The wide flow has too low a degree for an event map, and a turned leaf's chart is never composed.
So their leaves are flown again by the Taylor flow."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from math import inf

from rigor.errors import EnclosureError
from rigor.events.boxes import path_around
from rigor.proof.leaf import box_of_path
from rigor.proof.records import Leaf
from rigor.proof.system import System
from rigor.search.integrate import Integration
from rigor.search.stepping.controller import StepController
from rigor.search.survey import first_tolerances

# How often each axis is halved around the start, at each try.
_SHRINKINGS = 0, 1, 2, 4, 8


def with_taylor_flow(system: System, leaf: Leaf, start: Sequence[Fraction] | None) -> Leaf:
    """The leaf, or else the largest part tried around the start that such a flow carries."""
    tolerances = first_tolerances(system)._replace(split=inf)
    for depth in _SHRINKINGS if start else _SHRINKINGS[:1]:
        path = leaf.path
        if start:
            path += path_around(system.problem, path, start, [depth] * len(start))
        box, controller = box_of_path(system.problem, path), StepController(system, tolerances)
        attempt = Integration(system, box, controller, path=path).run(thorough=True)
        if not attempt.failure:
            return replace(leaf, path=path, stages=attempt.stages)
    advice = "" if start or not system.starts else ". Pass `at` for a map on part of the leaf"
    raise EnclosureError(f"no flow of high order carries it: {attempt.failure}{advice}")
