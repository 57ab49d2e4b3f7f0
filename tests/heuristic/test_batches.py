"""The heuristic's fast paths against its plain ones: batches, and chains of layers as a whole."""

from fractions import Fraction
from importlib.resources import files

import numpy as np
import pytest
from flint import fmpq_mat

from rigor.heuristic import formulas
from rigor.heuristic.algebra import Algebra
from rigor.heuristic.assessor import Assessor
from rigor.heuristic.chains import plan
from rigor.heuristic.formulas import COPIES, Formulas
from rigor.heuristic.pipeline import estimate
from rigor.kernels.rigorous.backend import Backend, instruction_sets
from rigor.loading.problems import load_problem
from rigor.model import graph

X, Y, Z = map(graph.variable, "xyz")
ACTIVATIONS = {
    **{name: lambda u, f=name: graph.apply(f, u) for name in ("sin", "cos", "tanh", "relu")},
    "silu": lambda u: u * graph.apply("softplus", u),
}


def network(activation, widths=(5, 70, 18)):
    """Two roots that read its last layer. One reads other nodes too."""
    random = np.random.default_rng(0)

    def linear(width, *args):
        def matrix(columns):
            entries = random.integers(-99, 99, (width, columns)).tolist()
            return fmpq_mat(entries) / round(60 * columns**0.5)

        return graph.affine([(matrix(arg.width), arg) for arg in args], matrix(1))

    args = [X, Y * Z, Z]
    for width in widths:
        args = [ACTIVATIONS[activation](linear(width, *args))]
    return [linear(1, X, *args) * Y, linear(2, *args)]


def term_by_term(roots, algebra, values, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(formulas, "plan", lambda roots, given, _: plan(roots, given, 0))
        return Formulas(roots, "xyz")(algebra.space, values)


def polynomials(algebra, radius, seed=0):
    terms = np.random.default_rng(seed).uniform(-1, 1, (algebra.space.size, 3))
    return terms * radius ** algebra.space.degrees[:, None]


@pytest.mark.parametrize("instructions", instruction_sets())
@pytest.mark.parametrize(
    ("axes", "order"), [(2, 4), (3, 4), (4, 4), (5, 4), (2, 2), (4, 3), (2, 7)]
)
@pytest.mark.parametrize("activation", ACTIVATIONS)
def test_a_chain_has_the_terms_of_its_nodes(activation, axes, order, instructions, monkeypatch):
    roots, algebra, backend = network(activation), Algebra(axes, order), Backend(instructions)
    monkeypatch.setattr(formulas, "backend_for", lambda: backend)
    ((layers, readers),) = plan(roots, (), 2)[1].values()
    assert (len(layers), len(readers)) == (3, 2)
    for radius in (1e-20, 1e-3, 1):
        values = polynomials(algebra, radius)
        program = Formulas(roots, "xyz").program(algebra.space, in_flight=True)
        program(values * np.nan)  # A call must leave nothing behind in the buffers.
        found, expected = program(values), term_by_term(roots, algebra, values, monkeypatch)
        for degree in range(order + 1):
            rows = algebra.space.degrees == degree
            allowed = 1e-12 * abs(expected[rows]).max()
            assert abs(found - expected)[rows].max() <= allowed


def test_a_layer_that_is_also_read_elsewhere_is_still_computed(monkeypatch):
    scalar, pair = network("sin")
    roots, algebra = [scalar, pair, pair.args[0], pair.args[0].args[0].args[0]], Algebra(3, 4)
    values = polynomials(algebra, 0.3)
    expected = term_by_term(roots, algebra, values, monkeypatch)
    assert Formulas(roots, "xyz")(algebra.space, values) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("axes", [0, 3])
def test_the_copies_in_a_batch_keep_apart(axes):
    extras = [graph.power(X * X + 1, Fraction(-3, 2)), graph.maximum(X, Y), graph.apply("erf", Z)]
    algebra, roots = Algebra(axes, 4), Formulas([*network("tanh"), *extras], "xyz")
    copies = [polynomials(algebra, 0.3, seed) for seed in range(COPIES)]
    copies[3][:] = np.nan
    values = np.stack(copies, axis=2).reshape(algebra.space.size, -1)
    together = roots.program(algebra.space, COPIES)(values).reshape(algebra.space.size, -1, COPIES)
    alone = np.stack([roots(algebra.space, copy) for copy in copies], axis=2)
    assert together == pytest.approx(alone, abs=1e-12, nan_ok=True)


def test_only_states_that_no_start_bears_on_are_taken_for_constants():
    # w(t) = t, so v = x t^2 / 2, and at the end u = x / 6.
    tables = {"name": "p", "horizon": 1, "initial": {"u": 0, "v": 0, "w": 0, "x": [6, 12]}}
    tables["dynamics"] = {"u": "v", "v": "x*w", "w": "(1 + w) / (1 + t)", "x": "0"}
    tables["require"] = [{"name": "r", "when": "end", "condition": "u <= 3"}]
    (subdomain,) = estimate(load_problem(tables), jobs=1).subdomains
    assert subdomain.bounds["r"] == pytest.approx((1, 2))


SOME_BREAK_DOWN = {
    "name": "some_break_down",
    "horizon": 2,
    "initial": {"x": [-0.1, 1.1]},
    "dynamics": {"x": "x^2"},
    "require": [
        {"name": "late", "when": "end", "condition": "x <= 9"},
        {"name": "level", "when": "crossing", "surface": "2 - x", "condition": "t >= 1"},
    ],
}


@pytest.mark.parametrize("name", ["volterra", "pendulum", "second_dip", SOME_BREAK_DOWN])
def test_a_batch_of_subdomains_gives_what_each_gives_alone(name):
    problem = load_problem(example(name) if isinstance(name, str) else name)
    assessor, paths = Assessor(problem), [""]
    for depth in range(4):
        letter = "ab"[depth % min(2, len(problem.domain))]
        paths = [path + half for path in paths for half in (letter, letter.upper())]
    assert assessor.batches([*paths, "a"]) == [paths, ("a",)]
    for path, together in zip(paths, assessor(paths), strict=True):
        (alone,) = assessor([path])
        if isinstance(alone, tuple):
            assert together == alone
            continue
        assert (together.verdict, together.reason) == (alone.verdict, alone.reason)
        for requirement, bound in alone.bounds.items():
            assert together.bounds[requirement] == pytest.approx(bound)


def example(name):
    return files("rigor") / "examples" / f"{name}.toml"


@pytest.mark.parametrize(
    ("name", "count", "path", "bound", "tolerance"),
    [
        ("volterra", 4, "bb", (0.7700295909813937, 0.9289307098345267), 1e-11),
        ("pendulum", 230, "bbabababaB", (0.0018580793989287775, 0.030742240525484354), 1e-11),
        ("cw_edge", 1, "", (0.6023792912874317, 1.7743166523696077), 1e-8),
        # Here the steps' lengths amplify any rounding, up to the integrator's own error.
        ("em_a_patch", 2, "a", (323.5772637684431, 331.7930332821528), 0.003),
    ],
)
def test_the_results_are_those_recorded_term_by_term(name, count, path, bound, tolerance):
    """They were found for one subdomain at a time."""
    found = {s.path: s.bounds for s in estimate(load_problem(example(name)), jobs=1).subdomains}
    assert len(found) == count
    assert next(iter(found[path].values())) == pytest.approx(bound, abs=tolerance)
