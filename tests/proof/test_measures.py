"""The volume on one side of a plane, and normal masses, against independent integrals."""

import math
import random
from fractions import Fraction

import numpy as np
import pytest
from proving import mp, real
from scipy.spatial import ConvexHull, HalfspaceIntersection
from stepping import UNIT, case_of, problem_of

from rigor.proof import cover
from rigor.proof.cuts import MILLION, millionths_on, safe_side, shares_of, unsafe_side
from rigor.proof.probability import Masses, two_sided
from rigor.proof.records import Cell, Cut, Leaf, Probability


@pytest.mark.parametrize(
    ("normal", "level", "share"),
    [
        ((1,), 0, Fraction(1, 2)),
        ((-3,), 1, Fraction(2, 3)),
        ((3, 0), -1, Fraction(1, 3)),
        ((1, 1), -1, Fraction(1, 8)),
        ((1, -1, 1), -1, Fraction(1, 6)),
        ((1, 2), -3, 0),
        ((1, 2), -9, 0),
        ((1, 2), 3, 1),
        ((1, 2), 9, 1),
        ((0, 0), 0, 1),
        ((0, 0), -1, 0),
        ((1,) * 10, -8, Fraction(1, math.factorial(10))),
        ((2**40, 1), 2**40 - 1, 1 - Fraction(1, 2**41)),
    ],
)
def test_known_volumes_are_rounded_down(normal, level, share):
    assert millionths_on((normal, level)) == math.floor(MILLION * share)


@pytest.mark.parametrize("axes", [2, 3, 5])
def test_a_volume_is_that_of_the_polytope(axes):
    rng = np.random.default_rng(axes)
    for _ in range(8):
        normal = rng.integers(-1000, 1000, axes)
        level = int(rng.uniform(-0.9, 0.9) * abs(normal).sum())
        faces = np.column_stack([np.vstack([np.eye(axes), -np.eye(axes)]), -np.ones(2 * axes)])
        corners = HalfspaceIntersection(
            np.vstack([faces, [*normal, -level]]), -0.95 * np.sign(normal)
        )
        volume = ConvexHull(corners.intersections).volume / 2**axes * MILLION
        assert volume - 1.001 <= millionths_on((tuple(normal.tolist()), level)) <= volume + 1e-3


def test_shares_count_the_sides_of_cuts():
    cut = Cut((2, 0), -1, 0, 250_000, 500_000)
    assert (millionths_on(safe_side(cut)), millionths_on(unsafe_side(cut))) == cut[3:]
    leaves = [
        Leaf("a", (), (Cell("", "safe"),)),
        Leaf("A", (), (Cell("b", "undecided", cut=cut), Cell("B", "unsafe"))),
    ]
    sixteenths = {verdict: 16 * share for verdict, share in shares_of(leaves).items()}
    assert sixteenths == {"safe": 9, "unsafe": 6, "undecided": 1}


def masses(**normals):
    """For x, y and z in [-1, 1], each uniform unless it is given a mean and a sigma."""
    case = case_of(dict.fromkeys("xyz", UNIT), dict.fromkeys("xyz", "0"))
    return Masses(problem_of(case, **normals))


def mass(low, high, mean, sigma):
    low, high = ((2 * real(end) - 1 - real(mean)) / real(sigma) for end in (low, high))
    return mp.ncdf(high) - mp.ncdf(low) if high < 0 else mp.ncdf(-low) - mp.ncdf(-high)


@pytest.mark.parametrize("sigma", ["0.05", "0.3", "1000"])
def test_a_cells_mass_is_a_close_lower_bound(sigma):
    """Far into both tails, and for thin cells."""
    rng, normal = random.Random(0), masses(x=("0.1", sigma), z=("-0.2", "0.5"))
    paths = ["".join(rng.choices("aAbBcC", k=rng.randrange(12))) for _ in range(20)]
    for path in ["a" * 9, "A" * 9, "aA" * 40, *paths]:
        x, y, z = cover.unit_box(path, 3)
        truth = mass(*x, "0.1", sigma) * real(y[1] - y[0]) * mass(*z, "-0.2", "0.5")
        assert truth * (1 - 1e-10) <= normal.of_cell(path) <= truth


@pytest.mark.parametrize("sigma", ["0.001", "0.01305", "0.01306", "0.01307", "0.0131", "1e40"])
def test_a_mass_that_underflows_or_cancels_is_still_a_lower_bound(sigma):
    assert 0 <= masses(x=("0", sigma)).of_cell("aa") <= mass(0, 0.25, "0", sigma)


@pytest.mark.parametrize("normal", [(3, 0, 0), (-3, 0, 0), (5, -7, 0), (-999, 1000, 333)], ids=str)
def test_a_side_of_the_whole_box_is_a_normal_probability(normal):
    """The box holds all but 1e-8 of the mass, and a sum of normals is normal."""
    laws = {"x": ("0.1", "0.15"), "y": ("-0.05", "0.12"), "z": ("0", "0.16")}
    means, sigmas = np.array(list(laws.values()), float).T
    centre, spread, found = means @ normal, np.linalg.norm(sigmas * normal), masses(**laws)
    # A bin's width on each axis, and as much of the grid.
    shift = sum(map(abs, normal)) * (2 / 64 + 2 * 3 / 512)
    for level in (round(centre + k * spread) for k in (-9, -3, -1, 0, 0.5, 2, 9)):
        least, most = (mp.ncdf(level - less, centre, spread) for less in (shift, 0))
        assert least - 1e-8 <= found.of_side("", (normal, level)) <= most


@pytest.mark.parametrize("path", ["", "aB", "Abc"])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_side_of_a_cell_with_a_uniform_axis(path, sign):
    found, (x, y, z) = masses(x=("0.3", "0.4")), cover.unit_box(path, 3)
    whole = found.of_cell(path)
    for level in (-130, -64, -20, 0, 1, 63, 127, 128):

        def share(s, level=level):
            """The density at the cell's coordinate s, times the share of y that is on the side."""
            place = real(x[0] + x[1]) - 1 + s * real(x[1] - x[0])
            return mp.npdf(place, 0.3, 0.4) * min(1, max(0, (level - sign * 64 * s + 64) / 128))

        kinks = sorted({-1, 1, *(min(1, max(-1, sign * (level + k) / 64)) for k in (-64, 64))})
        with mp.workprec(50):
            truth = mp.quad(share, kinks) * real(math.prod(b - a for a, b in (x, y, z)))
        assert truth - 0.04 * whole <= found.of_side(path, ((sign * 64, 64, 0), level)) <= truth
    assert found.of_side(path, ((0, 2, 0), 1)) == pytest.approx(0.75 * whole)
    assert found.of_side(path, None) == 0


@pytest.mark.parametrize("scale", [2560, 2561, 2563])
def test_no_bin_that_the_plane_cuts_is_counted(scale):
    """Each level is just short of a bin's end."""
    found = masses(x=("0", "1"))
    for index in range(1, 65):
        level = math.ceil(scale * (index / 32 - 1)) - 1
        end = Fraction(level + scale, 2 * scale)
        assert found.of_side("", ((scale, 0, 0), level)) <= mass(0, end, "0", "1")


def test_the_bounds_add_cells_and_sides_and_leave_out_the_tails():
    cut = Cut((0, 2, 0), -1, 0, 0, 0)
    cells = Cell("a", "safe"), Cell("Aa", "undecided", cut=cut), Cell("AA", "unsafe")
    bounds = masses(x=("0", "1")).bounds([Leaf("", (), cells)])
    left, middle, right = (mass(*ends, "0", "1") for ends in [(0, 0.5), (0.5, 0.75), (0.75, 1)])
    for bound, truth in zip(bounds, (left + middle / 4, middle / 2 + right), strict=True):
        assert truth * (1 - 1e-10) <= bound <= truth


@pytest.mark.parametrize("small", [0.0, 1e-20, 0.1, 0.3, 2.0**-54, 3 * 2.0**-54])
def test_a_complement_is_rounded_up(small):
    (low, high), (least, most) = two_sided(Probability(0.25, small)).values()
    assert (low, least, most) == (0.25, small, 0.75)
    assert 0 <= Fraction(high) - (1 - Fraction(small)) <= 2.0**-52
