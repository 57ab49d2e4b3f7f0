"""What a problem means, through the public API, at the points where a verifier easily errs."""

import re
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from onnx import helper, numpy_helper
from proving import (
    assert_encloses,
    assert_verdicts,
    certified,
    mp,
    network_of,
    real,
    reasons,
    require,
    serialised,
    write_problem,
)
from scipy.integrate import solve_ivp

import rigor
from rigor.proof import container
from rigor.proof.records import Cell, Counterexample, Leaf
from rigor.writers.certificate import write_certificate

IDENTITY = network_of(([[1]], [0]))
CONTINUOUS = {"inputs": ["x"], "outputs": ["u"]}
SPRING = {"x": "v", "v": "-x"}


def sampled(period):
    return CONTINUOUS | {"period": period}


def ends(*names, limit=10):
    """Requirements that hold easily. A bound's leeway grows with its limit."""
    return [require("end", f"{name} <= {limit}", name) for name in names]


@pytest.fixture
def run(tmp_path_factory):
    def result(*problem, options=None, **tables):
        path = write_problem(tmp_path_factory.mktemp("problem"), *problem, **tables)
        return certified(path, **(options or {}))

    return result


@pytest.mark.parametrize(
    ("options", "verdicts"),
    [({}, {"undecided", "refuted"}), ({"precision": 128}, {"refuted"})],
    ids=["binary64", "arb"],
)
def test_the_double_nearest_a_tenth_is_above_a_tenth(run, options, verdicts):
    start = {"x": "1/10 + 1/180143985094819840"}
    assert (
        run(1, start, {"x": "0"}, require("end", "x <= 0.1"), options=options).verdict in verdicts
    )


def test_a_float32_weight_is_taken_as_stored(run):
    network = network_of(([[0.1]], [0]), dtype=np.float32)
    low = require("end", "u <= 0.100000001")
    result = run(1, {"x": 1}, {"x": "0"}, low, network=network, controller=CONTINUOUS)
    assert result.verdict == "refuted"
    assert_encloses(result, lambda: real("0.100000001490116119384765625"), excess=1e-10)


@pytest.mark.parametrize(
    ("start", "rate", "truth"),
    [
        ([-0.5, 0.5], "x^3", lambda x: x / mp.sqrt(1 - 2 * x * x)),
        ([-0.5, 0.5], "x^4", lambda x: x / mp.cbrt(1 - 3 * x**3)),
        (0, "1 - x", lambda: 1 - 1 / mp.e),
        (1, "-x", lambda: 1 / mp.e),
        ([1, 2], "-x^2", lambda x: x / (1 + x)),
    ],
)
def test_special_cases_of_the_recurrences(run, start, rate, truth):
    result = run(1, {"x": start}, {"x": rate}, *ends("x"))
    assert result.verdict == "proved"
    assert_encloses(result, truth, "x", excess=0.15 if isinstance(start, list) else 1e-9)


@pytest.mark.parametrize("horizon", ["0.03", "0.04"])
def test_two_horizons_agree_with_the_same_solution(run, horizon):
    def field(_, state):
        return [state[1], 2 * mp.sin(state[0]) - real("6.24")]

    with mp.workprec(80):
        truth = mp.odefun(field, 0, [real("1.2"), real("0.2")])(real(horizon))
    result = run(horizon, {"x": 1.2, "v": 0.2}, {"x": "v", "v": "2*sin(x) - 6.24"}, *ends("x", "v"))
    assert_encloses(result, lambda: truth[0], "x", excess=1e-9)
    assert_encloses(result, lambda: truth[1], "v", excess=1e-9)


@pytest.mark.parametrize("controller", [CONTINUOUS, sampled(0.25)], ids=["continuous", "sampled"])
def test_every_state_is_updated(run, controller):
    problem = 1, {"x": [70, 106], "v": [-0.14, 0.14]}, {"x": "v", "v": "u"}
    problem += tuple(ends("x", "v", limit=200))
    result = run(*problem, network=network_of(([[0]], [1])), controller=controller)
    assert_encloses(result, lambda x, v: x + v + 0.5, "x", excess=1e-3)
    assert_encloses(result, lambda x, v: v + 1, "v", excess=1e-3)


def test_a_state_that_stays_at_zero(run):
    assert run(1, {"x": 0}, {"x": "0"}, *ends("x")).verdict == "proved"


def test_the_parts_of_a_proved_box_are_proved(run):
    for side in [1, 2], [1, 1.25], [1.9, 2], 2:
        assert run(1, {"x": side}, {"x": "-x^2"}, require("end", "x <= 0.667")).verdict == "proved"


def test_a_network_is_not_bounded_from_its_corners(run):
    problem = 1, {"x": [0, 3]}, {"x": "0"}, require("always", "u <= 0.9")
    result = run(*problem, network=network_of("Sin"), controller=CONTINUOUS)
    assert result.verdict == "refuted"
    assert_encloses(result, mp.sin, excess=0.3)
    assert_verdicts(result, lambda x: mp.sin(x) <= real("0.9"))


@pytest.mark.parametrize(
    ("horizon", "controller", "truth"),
    [
        (0.75, sampled(0.5), real("3/8")),
        (0.75, CONTINUOUS, mp.exp(-0.75)),
        (0.25, sampled(0.5), real("3/4")),
        (1, sampled(0.3), real("0.7") ** 3 * real("0.9")),
        (0.3, sampled(0.1), real("0.9") ** 3),
        ("pi/4", sampled("1/3"), real("4/9") * (1 - mp.pi / 4 + real("2/3"))),
    ],
)
def test_horizons_and_periods_that_do_not_divide(run, horizon, controller, truth):
    problem = horizon, {"x": [1, 2]}, {"x": "-u"}, *ends("x")
    result = run(*problem, network=IDENTITY, controller=controller)
    assert_encloses(result, lambda x: truth * x, "x", excess=1e-4)


@pytest.mark.parametrize(
    ("when", "relation", "more", "truth"),
    [
        ("always", "<=", {"during": [0, 0]}, 1),
        ("always", "<=", {"during": [0.5, 0.5]}, 0.5),
        ("always", "<=", {"during": [0.5, 0.75]}, 0.5),
        ("always", ">=", {"during": [0.25, 0.5]}, 0.5),
        ("always", ">=", {"during": [0, 0.49]}, 1),
        ("sometime", "<=", {"during": [0.25, 0.5]}, 0.5),
        ("sometime", "<=", {}, 0.25),
        ("end", "<=", {}, 0.25),
    ],
)
def test_at_a_sample_the_held_output_is_the_new_one(run, when, relation, more, truth):
    # u is 1, 1/2 and 1/4 from t = 0, 1/2 and 1 on.
    problem = 1, {"x": 1}, {"x": "-u"}, require(when, f"u {relation} 0.7", **more)
    result = run(*problem, network=IDENTITY, controller=sampled(0.5), options={"tight": True})
    assert_encloses(result, lambda: truth, excess=1e-7)
    assert result.verdict == ("proved" if (truth <= 0.7) == (relation == "<=") else "refuted")


def test_a_surface_cannot_jump(run):
    problem = 1, {"x": 1}, {"x": "-u"}, require("crossing", "t <= 1", surface="u - 0.7")
    with pytest.raises(rigor.InputError, match="surface"):
        run(*problem, network=IDENTITY, controller=sampled(0.5))


@pytest.mark.parametrize(
    ("when", "during", "factor"),
    [
        ("sometime", [0, 2], mp.cos(2)),
        ("sometime", [2, 4], -1),
        ("sometime", [4, 5], mp.cos(4)),
        ("sometime", ["pi", "pi"], -1),
        ("always", [1, 4], mp.cos(1)),
        ("always", [2, "2*pi - 1/2"], mp.cos(0.5)),
    ],
)
def test_only_the_window_counts(run, when, during, factor):
    low = require(when, "x <= -0.7", during=during)
    result = run(7, {"x": [1, 1.2], "v": 0}, SPRING, low, options={"tight": True})
    assert_encloses(result, lambda x: factor * x, excess=0.01)
    assert_verdicts(result, lambda x: factor * x <= real("-0.7"))
    assert result.shares["undecided"] <= 0.005


def test_parameters_reach_the_start_the_dynamics_and_the_condition(run):
    problem = 1, {"x": "2*k", "y": [0, 0.1]}, {"x": "-k*x", "y": "k"}
    low = require("end", "x + y - k <= 0.7")
    result = run(*problem, low, parameters={"k": [1, 2]}, options={"undecided": 0.1})
    assert result.verdict == "refuted" and result.shares["undecided"] <= 0.1
    assert_encloses(result, lambda k, y: 2 * k * mp.exp(-k) + y, excess=0.03)
    assert_verdicts(result, lambda k, y: 2 * k * mp.exp(-k) + y <= real("0.7"))


def test_a_solution_that_ends_is_never_proved(run):
    result = run(2, {"x": 1}, {"x": "x^2"}, require("end", "x >= -10"))
    assert result.verdict == "undecided"
    assert re.search(r"t = (0\.9|1\b)", reasons(result))
    assert result.summary["cells"][0]["bounds"]["r"] == [None, None]


@pytest.mark.parametrize(("arithmetic", "start"), [("binary64", [1, 2]), ("arb", 1.5)])
def test_overflow_is_not_a_proof(run, arithmetic, start):
    # Two hidden layers, so that the two products are not cancelled as the network is read.
    layers = ([[1e200], [1e200]], [0, 0]), "Relu", (np.eye(2) * 1e200, [0, 0]), "Relu"
    network = network_of(*layers, ([[1, -1]], [1]))
    problem = 1, {"x": start}, {"x": "0"}, require("always", "u <= 0")
    tables = {"network": network, "controller": sampled(1), "settings": {"max_leaves": 4}}
    result = run(*problem, **tables, options={"arithmetic": arithmetic})
    assert result.verdict != "proved" and result.shares["safe"] == 0


def test_an_undefined_condition_is_not_a_proof(run):
    low = require("always", "0*log(x) <= 1")
    result = run(2, {"x": 1}, {"x": "-1"}, low)
    assert result.verdict == "undecided" and "log" in reasons(result)


@pytest.mark.parametrize(("start", "rate"), [(0, "log(k)"), ("sqrt(k)", "0")])
def test_an_undefined_state_is_not_a_proof_even_if_nothing_reads_it(run, start, rate):
    problem = 1, {"x": 1, "y": start}, {"x": "-x", "y": rate}, *ends("x")
    result = run(*problem, parameters={"k": [-2, -1]}, settings={"max_leaves": 2})
    assert result.verdict == "undecided"


def test_a_counterexample_just_outside_the_domain_is_rejected(run, tmp_path):
    wider = container.read(run(1, {"x": [0, 2]}, {"x": "0"}, require("end", "x <= 1")).certificate)
    source = replace(wider.source, text=wider.source.text.replace(b"[0, 2]", b"[0, 1]"))
    start = {"x": "1.0000000000000002220446049250313080847263336181640625"}
    assert Fraction(start["x"]) == 1 + Fraction(1, 2**52)
    leaf, false = (
        Leaf("", (), (Cell("", "undecided"),)),
        Counterexample(start, wider.leaves[0].steps),
    )
    forged = replace(wider, source=source, leaves=(leaf,), counterexample=false)
    write_certificate(forged, tmp_path / "forged.rigor")
    checked = rigor.check(tmp_path / "forged.rigor", jobs=1)
    assert not checked.valid and "outside the domain" in checked.message


@pytest.mark.parametrize(("x", "y", "safe"), [(2, -1, True), (0, 1, True), (-2, 1, False)])
def test_and_binds_tighter_than_or(run, x, y, safe):
    outside = require("end", "x <= 1 and x >= -1 or y <= 0")
    result = run(1, {"x": x, "y": y}, {"x": "0", "y": "0"}, outside)
    assert result.verdict == ("proved" if safe else "refuted")


def test_the_claim_is_about_real_numbers_and_says_so(run):
    network = network_of(([[1]], [2**24]), ([[1]], [-(2**24)]), dtype=np.float32)
    problem = 1, {"x": 1}, {"x": "0"}, require("end", "u >= 0.5")
    result = run(*problem, network=network, controller=CONTINUOUS)
    assert result.verdict == "proved"
    assert_encloses(result, lambda: 1, excess=1e-7)
    assert "flight computer" in (result.certificate.parent / "report.html").read_text()


def test_the_way_a_square_is_written_changes_nothing(run):
    results = [run(1, {"x": [1, 2]}, {"x": rate}, *ends("x")) for rate in ("-x^2", "-x*x")]
    first, second = (container.read(result.certificate).leaves for result in results)
    assert first == second


def test_an_early_stop_names_the_square_root_and_the_time(run):
    result = run(3, {"x": 1}, {"x": "-sqrt(x)"}, require("end", "x >= -1"))
    assert result.verdict == "undecided" and "sqrt" in reasons(result)
    assert re.search(r"t = (1\.9|2\b)", reasons(result))


@pytest.mark.parametrize("form", ["Gemm", "transposed Gemm", "MatMul"])
def test_a_matrix_is_not_transposed(run, form):
    matrix, make = np.array([[1.0, 2], [3, 4]]), helper.make_node
    nodes = [make("Gemm", ["v0", "W", "b"], ["y"], transB=int(form == "Gemm"))]
    if form == "MatMul":
        nodes = [make("MatMul", ["v0", "W"], ["h"]), make("Add", ["h", "b"], ["y"])]
    arrays = matrix if form == "Gemm" else matrix.T, np.array([5.0, 6])
    network = serialised(nodes, list(map(numpy_helper.from_array, arrays, "Wb")), inputs=2)
    controller = {"inputs": ["x", "0"], "outputs": ["p", "q"]}
    result = run(1, {"x": 1}, {"x": "0"}, *ends("p", "q"), network=network, controller=controller)
    assert_encloses(result, lambda: 6, "p", excess=1e-6)
    assert_encloses(result, lambda: 9, "q", excess=1e-6)


def test_a_sine_neuron_as_the_dynamics(run):
    problem = 1, {"x": 1}, {"x": "u"}, *ends("x")
    result = run(*problem, network=network_of("Sin"), controller=CONTINUOUS)
    assert_encloses(result, lambda: real("1.9562949710075417405"), "x", excess=1e-4)


def test_an_unknown_layer_is_refused_by_name(run):
    with pytest.raises(rigor.InputError, match="Hardmax"):
        run(
            1,
            {"x": 1},
            {"x": "u"},
            *ends("x"),
            network=network_of("Hardmax"),
            controller=CONTINUOUS,
        )


SMOOTH = {
    "Sin": mp.sin,
    "Cos": mp.cos,
    "Atan": mp.atan,
    "Exp": mp.exp,
    "Tanh": mp.tanh,
    "Erf": mp.erf,
    "Sigmoid": mp.sigmoid,
    "Softplus": lambda z: mp.log(1 + mp.exp(z)),
    "Swish": lambda z: z * mp.sigmoid(z),
    "Gelu": lambda z: z * mp.ncdf(z),
    "Log": mp.log,
    "Sqrt": mp.sqrt,
    "Reciprocal": lambda z: 1 / z,
}
KINKED = {
    "Relu": lambda z: max(z, 0),
    "LeakyRelu": lambda z: max(z, z * real(float(np.float32(0.01)))),
    "Clip": lambda z: min(max(z, -0.0625), 0.125),
}


def two_neurons(activation):
    """u = f(x + c) - f(c - x/2) / 2, where the first neuron's argument passes c on the domain."""
    shift = 2 if activation in ("Log", "Sqrt", "Reciprocal") else 0
    make, function = helper.make_node, (SMOOTH | KINKED)[activation]
    nodes = [
        make("Gemm", ["v0", "W", "b"], ["z"]),
        make(activation, ["z", "low", "high"] if activation == "Clip" else ["z"], ["h"]),
        make("MatMul", ["h", "V"], ["y"]),
    ]
    arrays = {"W": [[1, -0.5]], "b": [shift] * 2, "V": [[1], [-0.5]], "low": -0.0625, "high": 0.125}
    weights = [numpy_helper.from_array(np.array(a, float), name) for name, a in arrays.items()]
    return serialised(nodes, weights), lambda x: function(x + shift) - function(shift - x / 2) / 2


@pytest.mark.parametrize("activation", SMOOTH | KINKED)
def test_each_activation_under_continuous_feedback(run, activation):
    network, control = two_neurons(activation)

    def truth(x):
        path = solve_ivp(
            lambda _, x: [-control(x[0])], (0, 0.25), [float(x)], rtol=1e-10, atol=1e-12
        )
        return path.y[0, -1]

    problem = 0.25, {"x": [-0.1, 0.2]}, {"x": "-u"}, *ends("x")
    result = run(
        *problem, network=network, controller=CONTINUOUS, settings={"max_leaves": 4, "max_depth": 2}
    )
    assert result.verdict == "proved"
    assert_encloses(result, truth, "x", excess=0.1 if activation in KINKED else 0.01)


@pytest.mark.parametrize("activation", SMOOTH | KINKED)
def test_each_activation_under_sampled_feedback(run, activation):
    network, control = two_neurons(activation)

    def truth(x):
        for length in (0.25, 0.25, 0.125):
            x -= length * control(x)
        return x

    problem = 0.625, {"x": [-0.1, 0.2]}, {"x": "-u"}, *ends("x")
    result = run(*problem, network=network, controller=sampled(0.25))
    assert result.verdict == "proved"
    assert_encloses(result, truth, "x", excess=0.1 if activation in KINKED else 0.01)


def test_an_obvious_counterexample_is_found(run):
    result = run(1, {"x": [0, 1]}, {"x": "x"}, require("end", "x <= 2"))
    assert result.verdict == "refuted"
    assert 2 / mp.e < real(result.counterexample["x"]) <= 1


def test_a_guard_stops_the_set_where_expected(run):
    result = run(2, {"x": [2, 4]}, {"x": "-x"}, require("crossing", "t <= 1.4", surface="x - 1"))
    assert result.verdict == "proved"
    assert_encloses(result, mp.log, excess=0.1)
    assert_encloses(result, mp.log, excess=0.1, kind="event_times")


def test_a_tangency_is_not_a_crossing(run):
    touch = require("crossing", "t <= 5", surface="1 - x")
    result = run(2, {"x": 0, "v": 2}, {"x": "v", "v": "-2"}, touch)
    assert result.verdict == "undecided" and "graze" in reasons(result)


@pytest.mark.parametrize("start", [1, 0.5])
def test_a_surface_must_start_positive(run, start):
    result = run(2, {"x": start}, {"x": "-x"}, require("crossing", "t <= 5", surface="x - 1"))
    assert result.verdict == "undecided" and re.search("surface.* positive", reasons(result))
