"""The choices that a certificate records for a Taylor step, and the monomials that they name."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

from rigor.kernels.rigorous.errors import EnclosureError
from rigor.kernels.rigorous.space import Space, cached_with_spaces, space

# The order of the first look, from which kinks choose their polynomials.
SURVEY_ORDER = 2
# Constant adjoints would add more than the mean of a step's dropped terms.
LOW_ADJOINT_ORDER = 3


class Shape(NamedTuple):
    """Which monomials a step keeps: those of weighted degree up to `order`."""

    # One weight for each axis of the domain, then one for time.
    weights: tuple[int, ...]
    order: int
    # The same, for the Jacobian.
    slope_weights: tuple[int, ...]
    slope_order: int


class Aid:
    """The bits of a step's `aids`. Each makes its enclosure tighter in some cases, at some cost."""

    # Measure the error on its zonotope throughout the step, which must have one part.
    NARROW = 1
    # Give adjoints the monomials of the Jacobian, and not only a constant.
    ADJOINTS = 2
    # Let a parabola stand in for a kink.
    CURVES = 4
    # Let a root in the dynamics reach 0.
    ROOTS = 8
    # Keep several times as many generators.
    GENERATORS = 16
    # With NARROW, sum the curvature of products and sines with its sign.
    SIGNED = 32
    # Keep only the step's own monomials of the states, even if they came with more.
    TRIM = 64
    # Count the terms that a step of one part drops by their mean over it, and not by their peak.
    MEAN = 128
    ALL = 255


class Step(NamedTuple):
    """The choices for one step of the flow."""

    # The step's length at the leaf's centre; None runs to the next landmark exactly.
    length: float | None
    # How the length varies with each of the leaf's coordinates; empty if it does not.
    tilt: tuple[float, ...]
    shape: Shape
    # The error is carried through the step in this many equal parts, rounded up to a power of two.
    parts: int
    aids: int = 0
    # What became of each open choice; see `forks`. None leaves that to whoever takes the step.
    forks: str | None = None


class Spaces(NamedTuple):
    full: Space
    # With room for the integral in time.
    wide: Space
    # Without time.
    flat: Space
    slope: Space
    adjoint: Space
    survey: Space


@cached_with_spaces
def spaces_of(shape: Shape, aids: int = 0) -> Spaces:
    full, slope = space(shape.weights, shape.order), space(shape.slope_weights, shape.slope_order)
    weights = full.weights
    if not weights[-1]:
        raise EnclosureError("a step's monomials leave out time")
    adjoint = slope if aids & Aid.ADJOINTS else space(weights, 0)
    if aids & Aid.MEAN and not aids & Aid.ADJOINTS:
        adjoint = space(shape.slope_weights, min(shape.slope_order, LOW_ADJOINT_ORDER))
    return Spaces(
        full,
        space(weights, shape.order + weights[-1]),
        full.without(len(weights) - 1),
        slope,
        adjoint,
        space(tuple(min(weight, 1) for weight in weights), SURVEY_ORDER),
    )


@cached_with_spaces
def holds_all(old: Space, new: Space) -> bool:
    return bool((old.locate(new.exponents) >= 0).all())


@lru_cache(maxsize=4096)
def in_time_alone(shape: Shape) -> Shape:
    absent = (0,) * (len(shape.weights) - 1)
    return shape._replace(
        weights=absent + shape.weights[-1:], slope_weights=absent + shape.slope_weights[-1:]
    )
