"""An expression that is built in Python becomes text with the same value."""

import math
import random
from fractions import Fraction

import numpy as np
import pytest
from proving import require
from running import python

import rigor
from rigor.simulation.floats import FloatEvaluator

NAMES = ("x", "y", "z")
POINTS = np.random.default_rng(0).uniform(-2, 2, (16, 3))
A = np.array([[2, 0, -1.5], [0, 1, 0.25], [1, -1, 3]])
BASE = {
    "name": "symbolic",
    "horizon": 1,
    "initial": {"x": [1, 2], "y": 0, "z": 0},
    "dynamics": dict.fromkeys(NAMES, 0),
    "require": [require("always", "x <= 10")],
}


def loaded(entries, **more):
    return rigor.load_problem(
        BASE | {"definitions": {f"f{i}": entry for i, entry in enumerate(entries)}} | more
    )


def assert_values(entries, function):
    problem = loaded(entries)
    nodes = [problem.names[f"f{i}"] for i in range(len(entries))]
    found = FloatEvaluator(nodes, NAMES)(POINTS.T).T
    wanted = [np.ravel(function(point)).astype(float) for point in POINTS]
    np.testing.assert_allclose(found, wanted, rtol=1e-9, atol=1e-12)


def _in_place(v):
    out = np.zeros_like(v)
    out[:2] = v[1:]
    out += 2 * v
    out[2] *= v[0]
    return out


def _turn(angle):
    return np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])


# These work on np.array([x, y, z]) too.
ON_ANY_ARRAY = [
    lambda v: -3 * v / np.linalg.norm(v) ** 3,
    lambda v: A @ v + v @ A - np.dot(A, v) * np.sum(v) + v.dot(v) + v.mean(),
    lambda v: np.cross(v, A @ v) + np.cross([0, 0, 1.0], v),
    lambda v: _turn(v[0]) @ v[1:] + _turn(v[1]).T @ np.array([1.0, 2]),
    lambda v: np.sin(v) * np.cos(v) + np.tan(v / 2) - np.tanh(v) + np.exp(-v) + np.abs(v),
    lambda v: np.arctan2(v, v[::-1]) + np.hypot(v, 2) + np.sqrt(v**2 + 1) + np.arctan(v),
    lambda v: np.arcsin(v / 3) + np.arccos(v / 3) + np.sinh(v) + np.cosh(v) + np.arcsinh(v),
    lambda v: np.log(v + 3) + np.log10(v + 3) + np.log2(v + 3) + np.log1p(v + 3) + np.expm1(v),
    lambda v: np.deg2rad(v) + np.degrees(v) + np.square(v) + np.arctanh(v / 3) + np.arccosh(v + 4),
    lambda v: 2**v + (v + 3) ** v[0] + (v + 3) ** -1.5 - (-v) ** 2 + -(v**2) + (v**2) ** 3,
    lambda v: v[0] - (v[1] - v[2]) - v[0] / (v[1] * v[2]) + v[0] / -v[1] * -(v[0] + v[2]),
    lambda v: np.concatenate([v[:1], np.outer(v, v).ravel(), np.diag(v) @ v, np.cumsum(v)]),
    lambda v: np.clip(v[0], -1, 0.5) + np.clip(v[1], v[0], None) + np.clip(v[2], -np.inf, 1),
    lambda v: np.where(v[0] > 0, v, -2 * v) + np.where((v[0] < 1) & ~(v[1] >= v[2]), 1, v[0]),
    lambda v: np.maximum(v[0], 0.3) + np.minimum(1, v[1]) + np.sign(v[2]) + (v[0] > 0) * v[1],
    lambda v: np.select([v[0] < -1, (v[0] < 0) | (v[1] > 1)], [v[1], 2], v[2]),
    lambda v: np.interp(v[0], [-1, 0, 1.5], [v[1], -1, v[2]], left=7, right=v[1]),
    lambda v: (
        np.interp(v[0], [-1, 0, 1.5], [2, 0.1, 3]) * np.interp(v[1] * v[2], A[1, [0, 1]], A[0, :2])
    ),
    lambda v: np.polyval([1, -2, 0.5], v[0]) + np.heaviside(v[1], 0.5) + Fraction(1, 3) * v[2],
    lambda v: np.where((v[0] > -1) * (v[1] < 1), v, 3) + 2 * np.maximum(v[0] > 0, v[2] > 0),
    lambda v: v * np.where(v[0] > 0, v[1] > 0, v[2] < 1) + np.minimum(abs(v[0] > 0), v[1] > 0),
    _in_place,
]
ON_SYMBOLIC_ARRAYS = [
    lambda v: np.clip(v, -1, [0.5, 1, 2]) + v.clip(0, 1) + np.clip(A @ v, v[0], 9),
    lambda v: np.where(v > 0, v, np.maximum(v, -1)) + np.sign(v) + v.max() - np.min(v),
    lambda v: np.clip(np.stack([v[0], 1.0]), 0, 0.5) + np.minimum(np.hstack([v[1], v[2]]), 0),
    lambda v: np.where(np.all(v > -1) | np.any(v > 1.5), 1, 2),
    lambda v: np.linalg.norm(v, 1) + np.linalg.norm(v, np.inf) + np.linalg.norm(A * v, axis=0),
    lambda v: np.linalg.solve(A + np.diag(v**2), v) + np.linalg.inv(A * v)[0],
    lambda v: np.linalg.det(A + np.outer(v, v)) + np.linalg.solve(A, v) + (A * v).sum(),
]


@pytest.mark.parametrize("function", ON_ANY_ARRAY, ids=range(len(ON_ANY_ARRAY)))
@pytest.mark.parametrize("vector", [np.stack, np.array])
def test_a_numpy_function_keeps_its_value(function, vector):
    assert_values(np.ravel(function(vector(list(rigor.symbols("x, y z"))))), function)


@pytest.mark.parametrize("function", ON_SYMBOLIC_ARRAYS, ids=range(len(ON_SYMBOLIC_ARRAYS)))
def test_comparisons_and_limits_of_whole_vectors(function):
    assert_values(np.ravel(function(rigor.symbols(NAMES))), function)


def _random_formula(seed, v):
    rng, made = random.Random(seed), [*v, 2, -0.5]
    steps = [
        *(lambda a, b: a + b, lambda a, b: a - b, lambda a, b: a * b, lambda a, b: -a),
        *(lambda a, b: a / (b * b + 1), lambda a, b: b / -(a * a + 2), lambda a, b: np.sin(a) ** 2),
        lambda a, b: 1 * np.where(a + 0.123 > b, a, -b),
    ]
    for _ in range(25):
        made.append(rng.choice(steps)(rng.choice(made) + 0 * v[0], rng.choice(made)))
    return made[5:]


@pytest.mark.parametrize("seed", range(20))
def test_brackets_and_shared_parts_keep_a_random_formula(seed):
    formulas = _random_formula(seed, rigor.symbols(NAMES))[::3]
    assert_values(formulas, lambda v: _random_formula(seed, v)[::3])


def test_shared_parts_become_definitions_with_names_of_their_own():
    x, y, z, part1 = rigor.symbols("x y z part1")
    pull = np.exp(x * y + part1)
    problem = rigor.load_problem(
        BASE
        | {
            "constants": {part1: np.float32(0.1)},
            "definitions": {"energy": x**2 + y**2 + z**2},
            "dynamics": {x: pull * y, y: -np.exp(x * y + part1), z: x**2 + y**2 + z**2},
            "require": [require("always", (x <= 10) & (pull > 0))],
        }
    )
    assert problem.written["constants"] == {"part1": "0.1"}
    assert problem.written["definitions"] == {
        "energy": "x^2 + y^2 + z^2",
        "part2": "exp(x*y + part1)",
    }
    assert problem.written["dynamics"] == {"x": "part2*y", "y": "-part2", "z": "energy"}
    assert problem.requirements[0].condition_text == "x <= 10 and part2 > 0"


def test_a_long_chain_stays_short_and_shallow():
    def iterated(v):
        x = v[0]
        for _ in range(400):
            x = np.sin(x) * np.cos(x) + 1
        return x

    assert_values([iterated(rigor.symbols(NAMES))], iterated)


def test_symbols_stand_wherever_an_expression_may(tmp_path):
    x, gain, span, t = rigor.symbols("x gain span t")
    problem = {
        "name": "everywhere",
        "constants": {"span": 2},
        "horizon": span / 2,
        "parameters": {"gain": (1, span)},
        "initial": {"x": gain**span},
        "dynamics": {"x": -gain * x * np.exp(0 * t)},
        "require": [require("always", x <= span**2 + 1, during=(span / 4, 1))],
    }
    result = rigor.certify(problem, tmp_path, jobs=1)
    assert result and rigor.check(result, problem=problem, expect="proved", jobs=1)
    assert result.problem.written["initial"] == {"x": "gain^span"}
    assert result.tube(x * gain).states[-1] == "x*gain"


def test_interp_makes_a_table_and_a_symbol_calls_one():
    x, y, own = rigor.symbols("x y table1")
    tables = {"table1": {"points": np.arange(2), "values": [1, 3]}}
    problem = loaded([np.interp(x, [0, 1], [0.1, 5]) + own(y)], tables=tables)
    assert problem.written["definitions"] == {"f0": "table2(x) + table1(y)"}
    assert problem.tables["table2"].values == ((Fraction(1, 10),), (5,))


def test_an_undefined_factor_never_cancels():
    x = rigor.symbols("x")
    assert (repr(0 * np.log(x)), repr(0 * np.sin(x) + 1 * x)) == ("0*log(x)", "x")
    root = np.sqrt(x)
    assert repr(np.array([0, 2]) @ np.array([root * x, root])) == "2*sqrt(x)"
    assert repr(0 * root + np.where(x > 0, root, 0)) == "0*sqrt(x) + (sqrt(x) if x > 0 else 0)"


def _store(x):
    np.zeros(2)[0] = x


@pytest.mark.parametrize(
    ("use", "advice"),
    [
        (lambda x: 1 if x > 0 else 2, "np.where"),
        (lambda x: max(x, 0), "np.maximum"),
        (lambda x: 0 < x < 1, r"\(a < x\) & \(x < b\)"),
        (lambda x: np.clip(np.array([x, x]), 0, 1), "np.stack"),
        (lambda x: 1 if x == 0 else 2, "equality"),
        (math.sin, "np.sin"),
        (_store, "dtype=object"),
        (lambda x: np.zeros(2).__iadd__(np.stack([x, x])), "dtype=object"),
        (np.floor, "no form of 'np.floor'"),
        (lambda x: x % 2, "no form of '%'"),
        (lambda x: np.where(x, 1, 2), "compare it"),
        (lambda x: (x > 0) + (x > 1), "ambiguous"),
        # NumPy gives 1 for each of these at x = 1.5, and a count would give 2.
        (lambda x: (x > 0) * (x < 2) + (x > 1) * (x < 3), "ambiguous"),
        (lambda x: np.maximum(x > 0, x > 3) + np.minimum(x > 1, x < 3), "ambiguous"),
        (lambda x: np.where(x > 0, x > 1, False) + np.abs(x > 1), "ambiguous"),
        (lambda x: x * math.nan, "not a finite"),
        (lambda x: np.interp(x, [1, 0], [0, 1]), "points that rise"),
        (lambda x: rigor.symbols("a+b"), "not a name"),
    ],
)
def test_asking_for_a_value_says_what_to_write(use, advice):
    with pytest.raises(rigor.InputError, match=advice):
        use(rigor.symbols("x"))


def test_sympy():
    sp = pytest.importorskip("sympy")
    x, y, z = sp.symbols(NAMES, real=True)
    entries = [
        -x / sp.sqrt(x**2 + y**2) ** 3 + sp.Rational(2, 3) * y / z - 0.1 * sp.pi + sp.E,
        sp.atan2(y, x) * sp.sec(x / 2) + sp.Abs(x) * sp.sign(y) - sp.Max(x, y, 1) + 2**x,
        sp.Piecewise((x, (x > 0) & (y <= 1)), (y, ~((z < 0) | (x >= y))), (3, True)),
        sp.Heaviside(x) + sp.log(x + 3, 2) + (x + 3) ** sp.Rational(-1, 3) + sp.asinh(y),
        *(sp.Matrix([[x, 1], [y, 9]]).inv() * sp.Matrix([z, 1])),
    ]
    assert_values(
        entries, lambda v: [e.subs(dict(zip((x, y, z), v, strict=True))) for e in entries]
    )
    angle = sp.Function("x")(sp.Symbol("t"))
    problem = loaded([], dynamics={angle: sp.sin(angle), y: 0, z: sp.Float("0.1", 30)})
    assert problem.written["dynamics"]["x"] == "sin(x)"
    for wrong in (sp.floor(x), sp.I * x, sp.Dummy("x"), sp.Piecewise((1, x > 0)), angle.diff()):
        with pytest.raises(rigor.InputError, match=r"\[definitions\]: f0: a (problem|Piecewise)"):
            loaded([wrong])
    with pytest.raises(rigor.InputError, match="not a name"):
        loaded([sp.Symbol("x + y")])


@pytest.mark.parametrize("kind", ["SX", "MX"])
def test_casadi(kind):
    ca = pytest.importorskip("casadi")
    x, y, z = (getattr(ca, kind).sym(name) for name in NAMES)
    v = ca.vertcat(x, y, z)
    vector = ca.vertcat(
        -v / ca.norm_2(v) ** 3 + ca.cross(v, ca.mtimes(A, v)),
        ca.if_else(ca.logic_and(x > 0, y <= 1), ca.sqrt(x), 2 * z) + (x > y) * z,
        ca.fmin(ca.fmax(x, -1), 1) + ca.fabs(y) * ca.sign(z) + ca.atan2(y, x) + (x + 3) ** y,
        1 / x + (x + 3) ** 1.7 + ca.tanh(y) - 0.1,
    )
    function = ca.Function("f", [x, y, z], [vector])
    assert_values(ca.vertsplit(vector), lambda point: function(*point).full())
    with pytest.raises(rigor.InputError, match="no form of 'floor'"):
        loaded([ca.floor(x)])


def test_neither_library_is_imported():
    script = f"import rigor, sys; rigor.load_problem({BASE}); print(*sys.modules)"
    assert not {"sympy", "casadi"} & set(python(["-c", script]).split())
