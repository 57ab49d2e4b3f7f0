"""Models and their back ends: containment against exact rationals, and the size of each bound."""

import ctypes
import ctypes.util
import math
import platform
import sys
from contextlib import contextmanager
from copy import copy as copy_of
from fractions import Fraction

import numpy as np
import pytest
from flint import arb, ctx
from kernel_support import (
    BACKENDS,
    BINARY64,
    assert_encloses,
    backends,
    derived,
    every_backend,
    fraction,
    gamma,
    model_of,
    mp,
    points,
    polynomials,
    random_model,
)

from rigor.arithmetic.interval import Interval
from rigor.arithmetic.taylor_model import TaylorModel
from rigor.kernels.rigorous.arb_backend import ArbBackend
from rigor.kernels.rigorous.backend import Backend, instruction_sets
from rigor.kernels.rigorous.functions import Sine
from rigor.kernels.rigorous.model import Matrix, from_balls, from_floats, join
from rigor.kernels.rigorous.operations import Input
from rigor.kernels.rigorous.space import space
from rigor.kernels.rigorous.tape import Tape
from rigor.proof.backends import backend_for

POINT, LINE = space((), 0), space((1,), 1)
SHAPES = [((), 0), ((1,), 0), ((1,), 1), ((1,), 6), ((1, 1), 3), ((2, 3, 1), 6), ((1, 0, 2), 4)]
every_shape = pytest.mark.parametrize("shape", SHAPES, ids=str)
# With 2, 4 or 8 doubles to a vector, these reach every block of every loop, alone and together.
LANE_COUNTS = [1, 2, 3, 4, 5, 7, 8, 11, 16, 19, 23, 32, 47, 63]


def unit(backend):
    return 2.0**-backend.precision


@every_shape
def test_a_space_lists_each_monomial_once_by_degree(shape):
    weights, order = shape
    monomials = space(*shape)
    grid = np.ndindex(*(order + 1 if w else 1 for w in weights))
    expected = {row for row in grid if np.dot(row, weights) <= order}
    assert sorted(map(tuple, monomials.exponents.tolist())) == sorted(expected)
    assert monomials.degrees.tolist() == sorted(np.dot(row, weights) for row in expected)
    assert monomials.locate(monomials.exponents).tolist() == list(range(monomials.size))


def test_keys_too_long_for_a_machine_word():
    monomials = space((1,) * 45, 2)
    total = model_of(BINARY64, monomials, [0] + [1] * 45)
    mixed = (monomials.exponents == 1).sum(axis=1) == 2
    assert ((total * total).floats()[:, 0] == (monomials.degrees == 2) * (1 + mixed)).all()


def test_sizes_past_the_limits_are_refused():
    with pytest.raises(ValueError, match="monomials"):
        space((1,) * 10, 12)
    with pytest.raises(ValueError, match="size"):
        Matrix(BINARY64, 30_001, 1, [0.0] * 30_001)
    long = model_of(BINARY64, space((1,), 5000), [1])
    with pytest.raises(ValueError, match="terms"):
        long * long


@every_backend
@every_shape
def test_sums_and_products_enclose_exact_ones(backend, shape):
    rng, monomials = np.random.default_rng(1), space(*shape)
    samples = points(rng, len(shape[0]))
    for error in (0, 0.125):
        a, b = (random_model(rng, backend, monomials, 2, error * scale) for scale in (1, 2))
        left, right = polynomials(a), polynomials(b)
        for name in ("__add__", "__sub__", "__mul__"):
            result = getattr(a, name)(b)
            for da, db in {(s * error, t * 2 * error) for s in (-1, 1) for t in (-1, 1)}:

                def truth(x, name=name, da=da, db=db, left=left, right=right):
                    pairs = zip(left(x), right(x), strict=True)
                    return [getattr(p + Fraction(da), name)(q + Fraction(db)) for p, q in pairs]

                assert_encloses(result, truth, samples)
        size = a.magnitudes() + b.magnitudes()
        assert ((a + b).errors() <= 3.01 * error + 8 * unit(backend) * size).all()


@backends("binary64", "arb128", "unlinked64")
@every_shape
def test_the_error_of_a_product_is_attained_when_all_is_positive(backend, shape):
    rng, monomials = np.random.default_rng(2), space(*shape)
    a, b = (model_of(backend, monomials, rng.random(monomials.size), e) for e in (0.25, 0.5))
    ones = (1,) * len(shape[0])
    (left,), (right,), (kept,) = (polynomials(model)(ones) for model in (a, b, a * b))
    assert (a * b).errors()[0] == derived(float((left + 0.25) * (right + 0.5) - kept))


@backends("binary64", "arb3", "arb12", "unlinked3")
def test_rounding_alone_is_enclosed(backend):
    rng = np.random.default_rng(3)
    a, b = (random_model(rng, backend, POINT, 200) for _ in "ab")
    pairs = list(zip(polynomials(a)(()), polynomials(b)(()), strict=True))
    assert_encloses(a * b, lambda _: [p * q for p, q in pairs], [()])
    assert_encloses(a + b, lambda _: [p + q for p, q in pairs], [()])
    assert (a * b).errors().max() <= 8 * unit(backend)


def test_binary64_rounding_terms_are_the_derived_ones():
    cubic, higher = space((1,), 3), space((1,), 4)
    a, b = model_of(BINARY64, cubic, [1, -2]), model_of(BINARY64, cubic, [4, 1])
    # A term of degree d sums at most d + 1 products, and none sums more than 4.
    assert (a * b).errors()[0] == derived(gamma(0) * ((1 + 2 * 2) * (4 + 2 * 1) + 3 * 5))
    square = model_of(BINARY64, space((1,), 2), [0, 2.0**-600, 1])
    one = model_of(BINARY64, square.space, [1])
    assert (square * one).errors()[0] == derived(gamma(0) * (3 + 1))
    assert (a + b).errors()[0] == derived(gamma(1) * 6)
    assert a.remap(cubic.section(0, 1)).errors()[0] == derived(gamma(4 + 3) * 3)
    assert a.remap(cubic.integral(0, higher)).errors()[0] == derived(gamma(1 + 3) * 3)
    assert a.remap(cubic.euler()).errors()[0] == derived(gamma(1 + 3) * 3 * 3)
    image = join([a, b]).transform(Matrix(BINARY64, 2, 1, [2.0, -3.0]))
    assert image.errors()[0] == derived(gamma(2 + 1) * (3 * 2 + 5 * 3))


def test_a_mixed_term_is_rounded_once_for_each_of_its_divisors():
    one, mixed = (
        model_of(BINARY64, space((1, 0, 1, 0), 2), rows) for rows in ([1], [0, 0, 0, 0, 1])
    )
    assert (one * mixed).errors()[0] == derived(gamma(0) * (4 + 1))


def test_bounds_are_rounded_up_and_cover_underflow():
    one = model_of(BINARY64, POINT, [1])
    assert one.widened(np.array([-1.0])).errors()[0] == 1 + 2.0**-36
    assert one.widened(np.zeros(1)).errors()[0] == 2.0**-300
    assert one.magnitudes()[0] >= 1 + 2.0**-35
    low, high = one.ranges()[0]
    assert (1 - low, high - 1) == derived((2.0**-51, 2.0**-51))
    tiny = model_of(BINARY64, POINT, [2.0**-600])
    assert_encloses(tiny * tiny, lambda _: [Fraction(1, 2**1200)], [()])


@every_backend
def test_overflow_and_nan_never_look_finite(backend):
    huge, nan = (model_of(backend, LINE, [value, 1]) for value in (1e200, math.nan))
    lost = from_balls(backend, LINE, [[arb("nan")]])
    for model in (huge * huge, huge * huge - huge * huge, nan, nan * huge, lost, lost + huge):
        assert not np.isfinite(model.magnitudes()[0])
        assert model.ranges() == [(-math.inf, math.inf)]


@every_backend
def test_a_ball_without_ends_never_looks_finite(backend):
    assert from_balls(backend, LINE, [[arb(1, math.inf)]]).ranges() == [(-math.inf, math.inf)]


@every_backend
def test_balls_keep_their_radius(backend):
    with ctx.workprec(200):
        model = from_balls(backend, LINE, [[arb(1) / 3, arb(1, 0.25)], [arb(0), arb(2, 0.5)]])
    assert_encloses(model.take([0]), lambda _: [Fraction(1, 3)], [(0,)])
    assert model.errors()[0] < 2.0**-54
    assert model.errors()[1] == derived(0.75)


@every_backend
@pytest.mark.parametrize("shape", SHAPES[2:], ids=str)
def test_maps_enclose_what_they_stand_for(backend, shape):
    rng, monomials = np.random.default_rng(4), space(*shape)
    weights, order = shape
    samples, axis = points(rng, len(weights), inner=1), len(weights) - 1
    model = random_model(rng, backend, monomials, 2)
    at = polynomials(model)
    terms = [[fraction(model.ball(k, i)) for k in range(model.rows)] for i in range(2)]

    def integral(x):
        powers = [
            math.prod(v**n for v, n in zip(x, row, strict=True)) * Fraction(x[axis], row[axis] + 1)
            for row in monomials.exponents.tolist()
        ]
        return [sum(c * p for c, p in zip(lane, powers, strict=True)) for lane in terms]

    higher = space(weights, order + weights[axis])
    lossless = [(monomials.into(higher), at), (monomials.integral(axis, higher), integral)]
    for value in (-1, 0, 1):
        lossless.append((monomials.section(axis, value), lambda x, v=value: at((*x[:-1], v))))
    for side in (-1, 1):
        half = monomials.half(axis, side > 0)
        lossless.append((half, lambda x, s=side: at((*x[:-1], Fraction(x[-1] + s, 2)))))
    lossy = [(monomials.into(space(weights, order - 1)), at)]
    lossy.append((monomials.integral(axis, monomials), integral))
    for mapping, truth in lossless + lossy:
        assert_encloses(model.remap(mapping), truth, samples)
        gained = model.widened(np.ones(2)).remap(mapping).errors() - model.remap(mapping).errors()
        assert gained == derived([1, 1])
    for mapping, _ in lossless:
        assert (model.remap(mapping).errors() <= 64 * unit(backend) * model.magnitudes()).all()


@backends("binary64", "arb128")
def test_dropped_terms_count_in_full(backend):
    cubic = space((1,), 3)
    model = model_of(backend, cubic, [1, 2, -3, 4])
    assert model.into(LINE).errors()[0] == derived(7)
    assert model.remap(cubic.integral(0, cubic)).errors()[0] == derived(1)
    assert model.remap(cubic.coefficient(0, 2)).floats().tolist() == [[-3]]


def test_binomial_weights_too_long_for_a_double_are_enclosed():
    backend, monomials = BACKENDS["arb128"], space((1,), 70)
    half = model_of(backend, monomials, [0] * 70 + [1]).remap(monomials.half(0, True))
    assert_encloses(half, lambda x: [Fraction(x[0] + 1, 2) ** 70], [(1,), (-1,), (0,)])
    assert half.errors()[0] == derived(2.0**-52)


@every_backend
def test_transform_encloses_every_matrix_in_the_balls(backend):
    rng, monomials = np.random.default_rng(5), space((1, 1), 2)
    model, entries = random_model(rng, backend, monomials, 6), rng.uniform(-1, 1, (3, 2))
    exact, at = np.vectorize(Fraction)(entries), polynomials(model)
    image = model.transform(Matrix(backend, 3, 2, entries.ravel().tolist()))
    assert_encloses(image, lambda x: (np.reshape(at(x), (2, 3)) @ exact).ravel(), points(rng, 2))
    assert image.errors().max() <= 100 * unit(backend)


@backends("binary64", "arb128", "unlinked64")
def test_the_error_of_a_transform_is_attained(backend):
    model = model_of(backend, LINE, [[1, 2], [3, 4]], [0.5, 0.25])
    image = model.transform(Matrix(backend, 2, 1, [arb(2, 0.125), arb(3, 0.5)]))
    assert image.errors()[0] == derived(4.5 * 2.125 + 6.25 * 3.5 - (4 * 2 + 6 * 3))


@backends("binary64", "arb128")
def test_ranges_use_the_sign_of_even_monomials(backend):
    model = model_of(backend, space((1,), 4), [[1, 1], [-2, 0], [3, -3], [0, 1], [-5, 0]], 0.5)
    assert np.ravel(model.ranges()) == derived([-6.5, 6.5, -3.5, 2.5])
    assert model.magnitudes() == derived([11.5, 5.5])


@every_backend
def test_lanes_move_with_their_errors(backend):
    a, b = model_of(backend, LINE, [[1, 2], [3, 4]], [0.5, 0.25]), model_of(backend, LINE, [5], 1)
    moved = join([a, b]).take([2, 0, 1, 0])
    assert moved.floats().tolist() == [[5, 1, 2, 1], [0, 3, 4, 3]]
    assert fraction(moved.ball(1, 2)) == 4
    assert moved.errors() == derived([1, 0.5, 0.25, 0.5])
    assert not moved.polynomial().errors().any()


@backends("binary64", "arb128", "unlinked64")
def test_a_model_is_restored_exactly(backend):
    factor = random_model(np.random.default_rng(8), backend, space((1, 2), 3), 2, 0.125)
    model = factor * factor
    copy = copy_of(model)
    assert copy is not model and copy.space is model.space
    assert polynomials(copy)((1, Fraction(1, 3))) == polynomials(model)((1, Fraction(1, 3)))
    assert (copy.errors() == model.errors()).all()


def test_misfits_are_refused():
    model = model_of(BINARY64, LINE, [1])
    for other in (
        model_of(BINARY64, POINT, [1]),
        model_of(BACKENDS["arb12"], LINE, [1]),
        join([model, model]),
    ):
        for operation in (model.__add__, model.__mul__):
            with pytest.raises(ValueError, match="differ"):
                operation(other)
    with pytest.raises(IndexError):
        model.ball(2, 0)
    with pytest.raises(ValueError, match="kernels"):
        Backend("abacus")


def sine_of(model):
    """The operation's value, with its own error."""
    given = Input(model.lanes, varies=False, exact=False)
    sine = Sine(given)
    state = from_floats(model.backend, model.space, np.zeros((model.rows, 0)))
    tape = Tape(model.backend, Input(0, varies=False, exact=True), given, [sine], [])
    tape.evaluate(state, model, model.space, np.zeros(0))
    return sine.value


@pytest.mark.parametrize("instructions", instruction_sets())
@pytest.mark.parametrize("lanes", LANE_COUNTS)
def test_every_block_of_the_loops_agrees_with_the_portable_build_and_arb(instructions, lanes):
    def results(backend):
        rng, found = np.random.default_rng(lanes), []
        # 1, 3, 6 and 15 rows: the matrix product takes them six, two and one at a time.
        for order in (0, 1, 2, 4):
            monomials = space((1, 1), order)
            a, b = (random_model(rng, backend, monomials, lanes, 1e-3) for _ in "ab")
            matrix = Matrix(backend, 3, lanes, rng.uniform(-1, 1, 3 * lanes).tolist())
            found += [a * b, a - b, a.remap(monomials.half(0, False)), sine_of(a)]
            found.append(random_model(rng, backend, monomials, 3, 1e-3).transform(matrix))
        return found

    for reference in (BACKENDS["portable"], BACKENDS["arb128"]):
        for ours, theirs in zip(results(BACKENDS[instructions]), results(reference), strict=True):
            np.testing.assert_allclose(ours.floats(), theirs.floats(), rtol=0, atol=1e-14)
            np.testing.assert_allclose(ours.errors(), theirs.errors(), rtol=1e-8, atol=1e-13)


def test_arb_gives_the_same_with_and_without_its_c_library():
    assert BACKENDS["arb128"].linked or sys.platform != "linux"
    results = []
    for backend in (BACKENDS["arb128"], ArbBackend(128, linked=False)):
        model = random_model(np.random.default_rng(6), backend, space((1, 2), 5), 3)
        results.append(polynomials(sine_of(model * model))((1, -1)))
    assert max(abs(a - b) for a, b in zip(*results, strict=True)) < 2.0**-120


def test_the_binary64_sine_keeps_its_stated_bound():
    rng = np.random.default_rng(7)
    turns = np.concatenate([np.arange(-16, 17), rng.integers(-667_000, 667_000, 300)]) * math.pi / 4
    ordinary = [rng.uniform(-scale, scale, 300) for scale in (1e-8, 1, 10, 2**19)]
    edges = [turns, np.nextafter(turns, math.inf), [2.0**19, -(2.0**19), 5e-324]]
    arguments = np.concatenate(ordinary + edges)
    # At order 1 with this slope, the linear coefficient is the kernel's cosine, scaled exactly.
    slope = np.full(len(arguments), 2.0**-200)
    sines, cosines = sine_of(model_of(BINARY64, LINE, [arguments, slope])).floats()
    for x, sine, cosine in zip(arguments, sines, cosines / slope, strict=True):
        assert max(abs(mp.sin(x) - sine), abs(mp.cos(x) - cosine)) <= 2.0**-50
    assert sine_of(model_of(BINARY64, POINT, [1])).errors()[0] == derived(2 * 2.0**-48)


@backends("binary64", "arb3", "unlinked3")
def test_sines_of_huge_arguments(backend):
    arguments = [1.0, 2.0**19 + 1, 3e7 + 0.1, 1e13 + 1, 1e22, 2.0**200]
    for x in arguments:
        sine = sine_of(model_of(backend, POINT, [x]))
        distance = abs(mp.sin(x) - mp.ldexp(*map(int, sine.ball(0, 0).man_exp())))
        assert distance <= sine.errors()[0] <= 128 * unit(backend)


@contextmanager
def control_register(bits):
    """Sets bits of MXCSR, which is the last word of glibc's fenv_t."""
    libm = ctypes.CDLL(ctypes.util.find_library("m"))
    saved, changed = (ctypes.c_uint32 * 8)(), (ctypes.c_uint32 * 8)()
    assert libm.fegetenv(saved) == libm.fegetenv(changed) == 0
    changed[7] |= bits
    try:
        assert libm.fesetenv(changed) == 0
        yield
    finally:
        libm.fesetenv(saved)


MODES = {"flush": 0x8000, "denormals": 0x40, "down": 0x2000, "up": 0x4000, "to zero": 0x6000}


@pytest.mark.skipif(
    (platform.machine(), platform.libc_ver()[0]) != ("x86_64", "glibc"), reason="sets MXCSR"
)
@pytest.mark.parametrize("bits", MODES.values(), ids=MODES)
def test_a_changed_rounding_mode_is_refused(bits):
    (x,) = TaylorModel.variables([(0, 1)], 2)
    uses = [Backend, backend_for, lambda: backend_for("arb"), lambda: Interval(1), lambda: x * x]
    for use in uses:
        with pytest.raises(RuntimeError, match="round to nearest"), control_register(bits):
            use()
    assert backend_for().name == "binary64"
