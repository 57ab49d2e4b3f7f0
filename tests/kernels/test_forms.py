"""The wide flow's operations on forms, and its fits, hold the exact values and are sharp."""

import itertools
import random
from fractions import Fraction
from functools import cache
from math import inf, nextafter

import numpy as np
import pytest
from kernel_support import BACKENDS, BINARY64, derived, gamma, mp, real
from proving import network_of
from wide_flights import Zonotopes, columns_at, each_arithmetic, grid, launched, system_of

from rigor.kernels.rigorous.track import Observations
from rigor.proof.wide.records import Leg

each_degree = pytest.mark.parametrize("degree", [1, 2])
INPUTS = "u", "v", "w"


@cache
def updating(backend, *expressions):
    """Two axes, three states that rest, and one for each expression of those."""
    updates = {f"y{i}": expression for i, expression in enumerate(expressions)}
    return system_of(
        backend,
        period=1,
        parameters={"a": [-1, 1], "b": [-1, 1]},
        initial=dict.fromkeys([*INPUTS, *updates], 0),
        dynamics=dict.fromkeys(INPUTS, 0),
        update=updates,
    )


def image(system, degree, forms, outputs=None):
    """The results for forms (terms, error[, low, high]) of u, v and w, or None if undefined."""
    wide, flight = launched(system, Leg(degree, 512))
    strand = flight.strands.pop()
    strand.tracks = [Observations()]
    for name, (terms, *rest) in zip(INPUTS, forms, strict=False):
        strand.put(wide.names.index(name), np.array(terms, float), *rest)
    flight.launch(strand, False)
    flight.advance(1)
    if flight.lost:
        return None
    return Zonotopes(wide, flight.strands[0], outputs or system.problem.updates)


def line(low, high):
    return [(low + high) / 2, (high - low) / 2], 0.0, low, high


def random_runs(rng, degree, size, centre):
    """Forms of u, v and w over the axes and two symbols; and runs, as columns and values."""
    count = len(columns_at((0, 0), degree)) + 2
    small = rng.choice([0.0, 0.02, 1.0])
    scales = [centre, size, size, *[size * small] * (count - 3)]
    rows = [[rng.uniform(-1, 1) * scale for scale in scales] for _ in INPUTS]
    errors, runs = [rng.random() * size * small for _ in INPUTS], []
    for start, _ in itertools.product(grid(2), range(3)):
        columns = columns_at(start, degree) + rng.choices([-1, 1], k=2)
        sums = (sum(Fraction(a) * e for a, e in zip(row, columns, strict=True)) for row in rows)
        offs = (Fraction(error) * rng.choice([-1, 1]) for error in errors)
        runs.append((columns, [x + off for x, off in zip(sums, offs, strict=True)]))
    if rng.random() < 0.5:
        return list(zip(rows, errors, strict=True)), runs
    # Only some runs exist, and the intervals say so.
    runs = rng.sample(runs, 6)
    values = np.array([values for _, values in runs])
    lows, highs = (
        [nextafter(float(x), way) for x in ends]
        for ends, way in ((values.min(axis=0), -inf), (values.max(axis=0), inf))
    )
    return list(zip(rows, errors, lows, highs, strict=True)), runs


def length(*entries):
    return mp.sqrt(real(sum(x * x for x in entries)))


def clip(x, low, high):
    return min(max(x, Fraction(low)), Fraction(high))


OPERATIONS = {
    "0.1*u - v/3 + 7*w + 0.7": lambda u, v, w: u / 10 - v / 3 + 7 * w + Fraction(7, 10),
    "pi*u + sqrt(2)": lambda u, v, w: mp.pi * real(u) + mp.sqrt(2),
    "u*v": lambda u, v, w: u * v,
    "u^2": lambda u, v, w: u * u,
    "u*v*w - u^3": lambda u, v, w: u * v * w - u**3,
    "max(u, v)": lambda u, v, w: max(u, v),
    "min(u, v, w/3)": lambda u, v, w: min(u, v, w / 3),
    "clip(3*u, -0.1, 0.7) - abs(u - 0.1)": lambda u, v, w: (
        clip(3 * u, "-0.1", "0.7") - abs(u - Fraction(1, 10))
    ),
    "max(abs(u) - 0.3, 0) + max(u + v, -2*u - 2*v + 1)": lambda u, v, w: (
        max(abs(u) - Fraction(3, 10), 0) + max(u + v, 1 - 2 * u - 2 * v)
    ),
    "0.1": lambda u, v, w: Fraction(1, 10),
    "norm(u, v, w)": length,
    "(u^2 + v^2 + 1)^1.5": lambda u, v, w: length(u, v, 1) ** 3,
    "sqrt((u + 9)*(v + 9) + w^2)": lambda u, v, w: mp.sqrt(real((u + 9) * (v + 9) + w * w)),
    "sqrt(2*u^2 + v^2/3 + 0.1)": lambda u, v, w: mp.sqrt(
        real(2 * u * u + v * v / 3 + Fraction(1, 10))
    ),
    "u if w <= v else v*w": lambda u, v, w: u if w <= v else v * w,
    "sin(u)*tanh(v) + atan(w)": lambda u, v, w: (
        mp.sin(real(u)) * mp.tanh(real(v)) + mp.atan(real(w))
    ),
}
# The size of the terms and of the constant: wide, narrow, only rounding, and underflow.
SIZES = (1.0, 1.0), (0.3, 3.0), (0.0, 1.0), (1e-17, 0.3), (1e-170, 1e-170)


@each_arithmetic
@each_degree
@pytest.mark.parametrize("expression", OPERATIONS)
def test_an_operation_holds_every_run(expression, degree, backend):
    system, exact = updating(backend, expression), OPERATIONS[expression]
    for seed, (size, centre) in enumerate(SIZES * 2):
        forms, runs = random_runs(random.Random(f"{expression} {seed}"), degree, size, centre)
        result = image(system, degree, forms)
        for columns, values in runs:
            assert result.hold(columns, [exact(*values)]), (seed, columns)
        if size < 1e-9:
            assert np.ptp(result.ranges) < 1e-9


@each_arithmetic
@each_degree
def test_results_that_share_their_errors_hold_every_run_together(degree, backend):
    """So many errors are made that they are merged."""
    expressions = [f"{k}*({' + '.join(OPERATIONS)}) + sin({k}*u)*v" for k in (1, 2)]
    expressions = [each.replace("u if w <= v else v*w", "0") for each in expressions]
    for seed in range(3):
        forms, runs = random_runs(random.Random(seed), degree, 0.3, 1.0)
        result = image(updating(backend, *expressions), degree, forms)
        for columns, (u, v, w) in runs:
            total = sum(real(f(u, v, w)) for text, f in OPERATIONS.items() if " if " not in text)
            exact = [k * total + mp.sin(real(k * u)) * real(v) for k in (1, 2)]
            assert result.hold(columns, exact)


U, V = ([1, 1, 0], 0.0), ([2, 0, 0.5], 0.0)


@each_arithmetic
@pytest.mark.parametrize(
    ("expression", "degree", "radius", "ends"),
    [
        ("u*v", 1, 0.5, (0, 5)),
        ("u*v", 2, 0, (0, 5)),
        ("u^2", 1, 0.5, (0, 4)),
        ("u^2", 2, 0, (0, 4)),
        ("(u - 1)^2", 1, 0.5, (0, 1)),
        ("max(u, v)", 1, 5 / 24, (1.5, 2.5)),
        ("max(u, v + 1)", 1, 0, (2.5, 3.5)),
        # Neither side alone shows that it is at least 1.
        ("max(u + v - 2, 4 - u - v + w)", 1, 0.75, (1, 2.5)),
        ("abs(u - 1)", 1, 0.5, (0, 1)),
        ("clip(u, 0.5, 1.5)", 1, 1 / 6, (0.5, 1.5)),
        ("norm(v, u - 1)", 1, (3.25**0.5 - 1.5) / 2, (1.5, 7.25**0.5)),
        ("u if u <= 1 else v", 1, 1.25, (0, 2.5)),
        ("u if v >= 1 else v", 1, 0, (0, 2)),
        ("sin(u) - sin(u)", 1, 0, (0, 0)),
    ],
)
def test_an_operation_is_as_narrow_as_derived(expression, degree, radius, ends, backend):
    result = image(updating(backend, expression), degree, [U, V])
    known = len(columns_at((0, 0), degree))
    assert result.radii(known)[0] == pytest.approx(radius, abs=2e-3 * radius + 1e-8)
    assert result.ranges[0].tolist() == pytest.approx(ends, abs=1e-8)


@each_arithmetic
def test_a_sum_that_cancels_keeps_its_rounding(backend):
    result = image(updating(backend, "0.1*u - 0.3*v"), 1, [([3], 0.0), ([1], 0.0)])
    assert result.hold([1], [0])


@pytest.mark.parametrize("expression", ["max(u, v)", "max(v, u)"])
def test_no_mixture_outside_the_arguments_bounds_their_maximum(expression):
    """2 u - v is always 1."""
    result = image(updating(BINARY64, expression), 1, [line(0, 2), line(-1, 3)])
    assert result.ranges[0].tolist() == pytest.approx([0, 3])


def test_errors_that_are_not_neighbours_keep_their_own_columns():
    """So the last term cancels, after the sum has become one form."""
    terms = [f"tanh((u + {k})*v/20)" for k in range(2, 11)]
    cancelled, short = (
        image(updating(BINARY64, text), 1, [U, V]).radii(3)[0]
        for text in (f"max({' + '.join(terms)}, -99) - {terms[-1]}", " + ".join(terms[:-1]))
    )
    assert cancelled == pytest.approx(short)


def test_the_rounding_of_a_sum_is_the_derived_one():
    """No input attains it."""
    result = image(updating(BINARY64, "0.1*u - 0.3*v + 5"), 1, [U, V])
    expected = (gamma(2) + gamma(7)) * (0.1 * 2 + 0.3 * 2.5) + gamma(3) * 5
    assert result.radii(3)[0] == derived(expected)


@pytest.mark.parametrize("count", [3, 8, 21, 37])
@pytest.mark.parametrize("backend", BACKENDS.values(), ids=BACKENDS)
def test_dense_layers_hold_the_exact_network(backend, count):
    """The widths fall on either side of each vector's and each block's."""
    rng = np.random.default_rng(count)
    sizes = (count, 3), (9, count), (2, 9)
    first, second, last = ((rng.normal(size=s) / 2, rng.normal(size=s[0]) / 2) for s in sizes)
    system = system_of(
        backend,
        network_of(first, "Tanh", second, "Relu", last, inputs=3),
        parameters={"a": [-1, 1], "b": [-1, 1]},
        initial=dict.fromkeys(INPUTS, 0),
        dynamics=dict.fromkeys(INPUTS, 0),
        controller={"inputs": INPUTS, "outputs": ["p", "q"], "period": 1},
    )

    def layer(weights, offsets, x):
        return [
            mp.fdot(row, x) + b for row, b in zip(weights.tolist(), offsets.tolist(), strict=True)
        ]

    for size, widest in ((0.05, 0.05), (0.0, 1e-3 if backend.precision < 53 else 1e-11)):
        forms, runs = random_runs(random.Random(count), 1, size, 1.0)
        result = image(system, 1, forms, ["p", "q"])
        for columns, values in runs[:: 1 + len(runs) // 4]:
            hidden = list(map(mp.tanh, layer(*first, list(map(real, values)))))
            assert result.hold(columns, layer(*last, [max(x, 0) for x in layer(*second, hidden)]))
        assert backend.precision < 53 or (result.radii(5) < widest * count).all()


def power(exponent):
    return lambda x: x ** real(Fraction(exponent))


CURVES = {
    "tanh(u)": (
        mp.tanh,
        [(-0.5, 0.25), (0.25, 1), (-1, -0.25), (-3, 5), (0, 70), (-70, 0), (25, 30)],
    ),
    "exp(u)": (mp.exp, [(-1, 1), (-8, 3), (-800, -750), (100, 101)]),
    "sin(u)": (mp.sin, [(-0.5, 0.5), (1, 2), (-3, 4), (0, 44), (1e7, 1e7 + 2)]),
    "cos(u)": (mp.cos, [(-0.5, 0.5), (2, 4), (-22, 22)]),
    "1/u": (lambda x: 1 / x, [(1, 2), (-4, -0.125), (2.0**-4, 1)]),
    "sqrt(u)": (mp.sqrt, [(1, 2), (0, 1), (2.0**-30, 4)]),
    "u^1.5": (power("1.5"), [(0, 2), (1, 3)]),
    "u^(1/3)": (power("1/3"), [(0, 1), (2, 3)]),
    "u^-2.5": (power("-2.5"), [(0.25, 4)]),
    "log(u)": (mp.log, [(1, 2), (2.0**-6, 8)]),
    "atan(u)": (mp.atan, [(-1, 2), (-9, 7)]),
    "sinh(u)": (mp.sinh, [(-2, 3)]),
    "cosh(u)": (mp.cosh, [(-2, 3), (-3, 3)]),
    "asin(u)": (mp.asin, [(-0.5, 0.96875)]),
    "acos(u)": (mp.acos, [(-0.96875, 0.5)]),
    "clip(u, -1/3, 0.1)": (lambda x: min(max(x, real(-1) / 3), real(1) / 10), [(-1, 1), (0, 2)]),
    "max(u, 0)": (lambda x: max(x, 0), [(-1, 2)]),
    "min(u, 0)": (lambda x: min(x, 0), [(-1, 2)]),
    "max(-u, 0)": (lambda x: max(-x, 0), [(-1, 2)]),
    "min(-u, 0)": (lambda x: min(-x, 0), [(-1, 2)]),
    "abs(abs(u) - 0.7)": (lambda x: abs(abs(x) - real(7) / 10), [(-2, 1)]),
}
SHARES = [Fraction(k, 24) for k in range(-24, 25)]


@cache
def sampled(expression, low, high):
    middle, radius = map(Fraction, line(low, high)[0])
    return [CURVES[expression][0](real(middle + radius * x)) for x in SHARES]


@each_arithmetic
@each_degree
@pytest.mark.parametrize("expression", CURVES)
def test_a_fit_holds_the_function_and_is_nearly_attained(expression, degree, backend):
    for low, high in CURVES[expression][1]:
        result = image(updating(backend, expression), degree, [line(low, high)])
        values, gaps = sampled(expression, low, high), []
        for x, value in zip(SHARES, values, strict=True):
            columns = columns_at((x, 0), degree)
            assert result.hold(columns, [value]), (low, high, x)
            gaps += result.gaps(columns, [value])
        floor = 1e-6 * max(map(abs, values)) + 1e-80
        assert result.radii(len(columns))[0] <= 0.9 * (max(gaps) - min(gaps)) + floor, (low, high)
        assert np.ptp(result.ranges) <= 1.25 * (max(values) - min(values)) + floor, (low, high)


@pytest.mark.parametrize("name", ["binary64", "portable", "arb64", "arb3"])
@pytest.mark.parametrize("expression", CURVES)
def test_a_fit_at_a_point_holds_the_function_to_its_rounding(expression, name):
    rng, (exact, spans) = random.Random(expression), CURVES[expression]
    system = updating(BACKENDS.get(name, BINARY64), expression)
    for x in (rng.uniform(*span) for span in spans * 4):
        result, value = image(system, 1, [([x], 0.0)]), exact(real(x))
        assert result.hold([1, 0, 0], [value]), x
        assert np.ptp(result.ranges) < (1e-2 if name == "arb3" else 1e-11) * (1 + abs(value))


@pytest.mark.parametrize(
    ("name", "exact"), [("Softplus", lambda x: mp.log1p(mp.exp(x))), ("Erf", mp.erf)]
)
def test_a_function_that_only_networks_have_is_fitted(name, exact):
    system = system_of(
        network=network_of(name),
        parameters={"a": [-1, 1], "b": [-1, 1]},
        initial={"u": 0},
        dynamics={"u": 0},
        controller={"inputs": ["u"], "outputs": ["p"], "period": 1},
    )
    result = image(system, 1, [line(-2, 4)], ["p"])
    assert all(result.hold([1, x, 0], [exact(real(1 + 3 * x))]) for x in SHARES)
    assert result.radii(3)[0] < 0.7


@each_arithmetic
@pytest.mark.parametrize(
    ("expression", "low", "high"),
    [
        ("1/u", 0, 1),
        ("1/u", -1, 0),
        ("1/u", -1, 2),
        ("log(u)", 0, 1),
        ("sqrt(u)", -(2.0**-40), 1),
        ("u^-0.5", 0, 1),
        ("asin(u)", 0, 1),
        ("acos(u)", -1.5, 0),
        ("tan(u)", 1, 2),
        ("exp(u)", 0, 150),
        ("exp(u)", 0, 1e9),
        ("u*u", 0, 1e40),
        ("1e300*u", 0, 1e20),
        ("u", 0, 2.0**201),
    ],
)
def test_a_value_that_may_be_outside_its_domain_or_huge_is_undefined(
    expression, low, high, backend
):
    assert image(updating(backend, expression), 2, [line(low, high)]) is None


@each_arithmetic
@each_degree
@pytest.mark.parametrize(
    "expression",
    [
        *("0*{}", "{0} - {0}", "w*{}", "{}^2", "{}^0", "tanh({})", "sin({})", "clip({}, 0, 1)"),
        *("max({}, v)", "max(v, {})", "0*abs({})", "max({0} - {0}, 1)", "norm({}, v)"),
        *("1 if {} <= 0 else 1", "1 if u <= 0 else {}", "{} if v >= 0 else 1"),
    ],
)
def test_whatever_uses_an_undefined_value_is_undefined(expression, degree, backend):
    system = updating(backend, expression.format("log(u)"))
    assert image(system, degree, [line(-1, 1), V]) is None
    assert image(system, degree, [line(1, 2), V]) is not None


def test_a_branch_that_is_not_taken_may_be_undefined():
    result = image(updating(BINARY64, "log(u) if v <= 0 else 3"), 1, [line(-1, 1), V])
    assert result.ranges.tolist() == [[3, 3]]


@pytest.mark.parametrize("width", [2, 24])
def test_a_network_needs_an_input_that_it_does_not_read(width):
    layers = (np.tile([1.0, 0.0], (width, 1)), np.zeros(width)), "Relu", (np.eye(1, width), [0])
    system = system_of(
        network=network_of(*layers, inputs=2),
        initial={"u": 0},
        dynamics={"u": 0},
        controller={"inputs": ["u", "log(u)"], "outputs": ["p"], "period": 1},
    )
    assert image(system, 1, [([0.0], 1.0)], ["p"]) is None
    assert image(system, 1, [([2.0], 1.0)], ["p"]) is not None


@pytest.mark.parametrize(
    ("test", "u", "ends"),
    [
        ("u + 1 <= 3", 2, [0, 0]),
        ("u + 1 < 3", 2, [1, 1]),
        ("u/4 >= 0.5", 2, [0, 0]),
        # These would be ties in binary64, and are not.
        ("u <= 1 - 2^-60", 1, [0, 1]),
        ("u + v <= 1", 2.0**-60, [0, 1]),
        ("u + v - w <= 0", 2.0**60, [0, 1]),
    ],
)
def test_only_a_sum_that_is_exact_can_be_a_tie(test, u, ends):
    result = image(updating(BINARY64, f"0 if {test} else 1"), 1, [([x], 0.0) for x in (u, 1, u)])
    assert result.ranges.tolist() == [ends]


@pytest.mark.parametrize(
    ("test", "ends"),
    [
        ("abs(u) <= 0", [0, 1]),
        ("abs(u) < 0", [1, 1]),
        ("abs(u) > 0", [0, 1]),
        ("abs(u) >= 0", [0, 0]),
    ],
)
def test_a_test_that_only_touches_zero_is_decided_by_its_strictness(test, ends):
    result = image(updating(BINARY64, f"0 if {test} else 1"), 1, [line(-1, 1)])
    assert result.ranges.tolist() == [ends]


def test_kinks_that_double_at_each_level_are_not_all_written_out():
    """As one function, it would have 2^30 pieces."""
    levels = {f"d{i + 1}": f"abs(2*d{i} - 1)" for i in range(30)}
    system = system_of(
        period=1, initial={"u": 0}, definitions={"d0": "u"} | levels, update={"u": "d30"}
    )
    exact = Fraction(0.3)
    for _ in levels:
        exact = abs(2 * exact - 1)
    result = image(system, 1, [([0.3], 0.0)])
    assert result.hold([1], [exact]) and np.ptp(result.ranges) < 1e-3
