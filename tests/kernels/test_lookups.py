"""A table as an operation of a tape, against interpolation at high precision."""

import itertools
import random
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from flint import arb
from kernel_support import BINARY64, backends, model_of, real
from tapes import G, X, Y, attained, evaluate, interpolated

from rigor.errors import Cause, EnclosureError
from rigor.kernels.rigorous.space import space
from rigor.model import graph
from rigor.model.tables.function import Lookup
from rigor.proof.compiler import compile_tape
from rigor.proof.exact import WHOLE_LINE, Ranges


def exact(*texts):
    return tuple(map(Fraction, texts))


ROOF = Lookup((exact("-1", "0.1", "1"),), tuple((x,) for x in exact("0", "1.1", "0.2")))
# It is x y between its points, and has a fold at each of their edges.
SADDLE = Lookup((exact(-2, 2), exact(-2, 2)), (exact(4, -4), exact(-4, 4)))


def random_table(rng, arguments):
    def number(size):
        return Fraction(rng.randint(-size, size), rng.choice([8, 10, 30]))

    points = [
        tuple(sorted({Fraction(2), *(number(15) for _ in range(4))})) for _ in range(arguments)
    ]
    columns = len(points[1]) if arguments == 2 else 1
    values = tuple(tuple(number(30) for _ in range(columns)) for _ in points[0])
    return Lookup(tuple(points), values, rng.choice(["hold", "extend"]))


@pytest.mark.parametrize("seed", range(40))
def test_the_bounds_on_a_box_are_attained_at_the_corners_of_its_cells(seed):
    rng = random.Random(seed)
    table, q = (
        random_table(rng, 1 + seed % 2),
        [rng.uniform(-1, 1) * (seed % 3 > 0) for _ in "1234"],
    )
    sides = [
        sorted(rng.choice([float(rng.choice(points)), rng.uniform(-3, 3)]) for _ in "ab")
        for points in table.points
    ]
    found = table.grid.bounds(sides, q)
    places = [
        [real(x) for x in (low, high, *(point for point in points if low <= point <= high))]
        for (low, high), points in zip(sides, table.points, strict=True)
    ]
    values, gaps = [], []
    for args in itertools.product(*places):
        x, y = (*args, 0)[:2]
        values.append(interpolated(table, *args))
        gaps.append(values[-1] - (q[0] + q[1] * x + q[2] * y + q[3] * x * y))
    for low, high, seen in (("low", "high", values), ("under", "over", gaps)):
        assert 0 <= min(seen) - found[low] < 1e-9 and 0 <= found[high] - max(seen) < 1e-9
    ball = table.ball(*(arb(low).union(arb(high)) for low, high in sides))
    assert all(ball.contains(arb(float(value))) for value in values[:1]) and ball.is_finite()


def test_a_point_that_is_no_double_counts_on_both_of_its_sides():
    """The slope is 1 up to a tenth, and the double 0.1 is just above that."""
    slope = ROOF.slopes[0].grid
    below = np.nextafter(0.1, 0)
    assert slope.bounds([(0.1, 0.2)], [0] * 4)["low"] <= -1
    assert slope.bounds([(below, 0.2)], [0] * 4)["high"] >= 1
    assert slope.bounds([(0, 0.1)], [0] * 4)["low"] <= -1
    assert slope.bounds([(0, below - 1e-16)], [0] * 4)["low"] > 0.99


def test_the_slopes_of_two_arguments():
    for table, ends in zip(SADDLE.slopes, [(-1, 0.5), (1, 1.5)], strict=True):
        found = table.grid.bounds([(1, 1.5), (-1, 0.5)], [0] * 4)
        assert (found["low"], found["high"]) == pytest.approx(ends)


@backends("binary64", "arb12", "arb128")
def test_a_table_is_exact_in_one_cell_and_sharp_across_a_point(backend):
    roof = [graph.lookup(ROOF, [X + G])]
    for centre in (-3, -0.5, 0.5, 3):
        assert evaluate(backend, roof, [centre, 0.25], 1, [0.125])[0][0] < 4e-3
    for rows, box, error in [([0.25, 0.5], 0, 0), ([0.1, 0.25], 0.5, 0), ([0.1], 0, 0.5)]:
        assert evaluate(backend, roof, rows, 1, [box], given_error=error)[1] > 0.95


@backends("binary64", "arb12", "arb128")
@pytest.mark.parametrize(
    ("rows", "order", "box"),
    [
        ([[0, 0], [1, 1]], 1, [0, 0]),  # The product is truncated.
        ([[0, 0]], 1, [1, 0.5]),  # It is all in the errors.
        ([[0.5, -1], [0.5, 0]], 1, [0, 0.5]),  # It is in the slopes, and then exact.
        ([[0.5, -1], [0, 0.5]], 1, [0.5, 0]),
    ],
)
def test_the_product_of_two_arguments(backend, rows, order, box):
    remainder, share = evaluate(backend, [graph.lookup(SADDLE, [X, Y])], rows, order, box)
    assert share > 0.98 or remainder[0] < 0.02


@backends("binary64", "arb128")
@pytest.mark.parametrize("seed", range(12))
def test_a_fit_that_was_chosen_for_another_range_is_still_enclosed(backend, seed):
    """A step fixes it from a first look. Time has weight 0, so the series is the centre."""
    rng, monomials = random.Random(seed), space((1, 0), 2)
    table = random_table(rng, 1 + seed % 2)
    outputs = [graph.lookup(table, [X + G, X * Y][: len(table.points)]), Y]
    tape = compile_tape(outputs, "xy", "g", backend, step=graph.number(1))
    given = model_of(backend, monomials, [0])
    seen, state = (
        model_of(backend, monomials, [[rng.uniform(-1, 1) for _ in "xy"] for _ in "01"])
        for _ in "ab"
    )
    tape.survey(seen, given, monomials, np.zeros(2), None, False)
    tape.expand(state, given, monomials)
    polynomials, box = tape.linearise(), np.array([0.125, 0.25])
    bound = tape.remainder(box, None, monomials).bound()
    assert attained(outputs, "xy", state, given, (*polynomials, bound), box) > 0.01


@pytest.mark.parametrize(("rows", "box"), [([0.5, 0.25], 0.26), ([-0.5, 0.51], 0)])
def test_an_argument_must_stay_within_the_points_of_a_table_that_is_undefined_beyond(rows, box):
    strict = replace(ROOF, outside="undefined")
    assert evaluate(BINARY64, [graph.lookup(strict, [X])], [0, 0.75], 1, [0.24])
    with pytest.raises(EnclosureError, match="may leave its points") as failure:
        evaluate(BINARY64, [graph.lookup(strict, [X])], rows, 1, [box])
    assert failure.value.cause is Cause.DOMAIN
    assert not strict.ball(arb(rows[0], rows[1] + box)).is_finite()


def test_a_double_just_beyond_an_edge_is_outside():
    """The double 0.3 is below three tenths, and 0.4 is above four."""
    grid = Lookup((exact("0.3", "0.4"),), (exact(0), exact(1)), "undefined").grid
    assert grid.bounds([(np.nextafter(0.3, 1), np.nextafter(0.4, 0))], [0] * 4)
    for side in (0.3, 0.35), (0.35, 0.4):
        with pytest.raises(ValueError, match="not proved to be defined"):
            grid.bounds([side], [0] * 4)


def test_only_a_table_that_keeps_its_edge_values_has_an_exact_range():
    tables = ROOF, replace(ROOF, outside="extend"), ROOF.slopes[0]
    ranges = [Ranges({}).of(graph.lookup(table, [X])) for table in tables]
    assert ranges == [exact(0, "1.1"), WHOLE_LINE, WHOLE_LINE]


def test_only_the_cells_that_are_met_are_worked_out(monkeypatch):
    points, asked, polynomial = exact(*range(100)), [], Lookup.polynomial
    large = Lookup((points, points), tuple(tuple(x * y % 7 for y in points) for x in points))
    monkeypatch.setattr(Lookup, "polynomial", lambda *cell: asked.append(cell) or polynomial(*cell))
    large.grid.bounds([(40.5, 41.5), (7.25, 7.5)], [0] * 4)
    assert len(asked) == 2
