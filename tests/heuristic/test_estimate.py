"""The heuristic pipeline, against closed forms and simulation."""

import csv
import json
import math
import pickle
from dataclasses import replace
from importlib.resources import files
from pathlib import Path

import numpy as np
import pytest
from onnx import TensorProto, helper, numpy_helper
from simulating import with_network

from rigor.errors import InputError
from rigor.heuristic.assessor import BLIND_SPLITS, Assessor
from rigor.heuristic.pipeline import estimate
from rigor.loading.problems import load_problem
from rigor.model.problem import Rounding, Source
from rigor.model.reader import read_problem
from rigor.proof.cover import tiles
from rigor.simulation.simulate import domain_box, sample_starts, simulate

SPRING = 'initial = { x = [2, 3], v = 0 }\ndynamics = { x = "v", v = "-x" }'


def example(name):
    return load_problem(files("rigor") / "examples" / f"{name}.toml")


def problem_of(plant, when, condition, extra="", horizon=4, network=None):
    text = f'name = "test"\nhorizon = {horizon}\n{plant}\n[[require]]\nname = "r"\n'
    text += f'when = "{when}"\ncondition = "{condition}"\n{extra}'
    return read_problem(Source(text.encode(), network))


def run(*args, **options):
    return estimate(problem_of(*args, **options), jobs=1)


def overall(result, field="bounds"):
    lows, highs = zip(*(getattr(s, field)["r"] for s in result.subdomains), strict=True)
    return min(lows), max(highs)


def assert_tight_around_simulation(result, tolerance):
    """Every simulated value is in its subdomain's bound, and the extremes nearly reach the ends."""
    problem = result.problem
    starts = np.vstack([sample_starts(problem, 40, 1), domain_box(problem).T])
    values = simulate(problem, starts).values[:, 0]
    for cell in result.summary()["cells"]:
        box = np.array(list(cell["box"].values()))
        inside = values[((box[:, 0] <= starts) & (starts <= box[:, 1])).all(axis=1)]
        low, high = cell["bounds"]["r"]
        assert ((low - 1e-6 <= inside) & (inside <= high + 1e-6)).all()
    assert overall(result) == pytest.approx((values.min(), values.max()), abs=tolerance)


@pytest.mark.parametrize(
    ("when", "condition", "extra", "bound", "time", "verdict"),
    [
        ("end", "x <= 0", "", (3 * math.cos(4), 2 * math.cos(4)), 4, "safe"),
        ("sometime", "x <= -1.9", "", (-3, -2), math.pi, "safe"),
        ("sometime", "x <= -2.5", "", (-3, -2), math.pi, "unsafe"),
        ("always", "v >= -3.1", "", (-3, -2), math.pi / 2, "safe"),
        ("always", "x <= 2.9", "", (2, 3), 0, "unsafe"),
        ("sometime", "x >= 1", "during = [1, 2]", (2 * math.cos(1), 3 * math.cos(1)), 1, "safe"),
        ("sometime", "x <= 0", "during = [1, 1]", (2 * math.cos(1), 3 * math.cos(1)), 1, "unsafe"),
        ("always", "x >= -2", "during = [1, 2]", (3 * math.cos(2), 2 * math.cos(2)), 2, "safe"),
        ("crossing", "v <= -1.9", 'surface = "x"', (-3, -2), math.pi / 2, "safe"),
    ],
)
def test_each_kind_of_requirement_has_its_closed_form(when, condition, extra, bound, time, verdict):
    result = run(SPRING, when, condition, extra)
    assert overall(result) == pytest.approx(bound, abs=1e-8)
    assert overall(result, "event_times") == pytest.approx((time, time), abs=1e-8)
    assert result.verdict == f"estimated {verdict}"


def test_a_curved_crossing_is_split_until_the_tolerance_is_met():
    def crossing(settings):
        return run(SPRING, "crossing", "v <= 0", f'surface = "x - 1"\n[estimate]\n{settings}')

    fine = crossing("tolerance = 1e-8")
    assert len(fine.subdomains) > len(crossing("tolerance = 1e-5").subdomains)
    assert all(s.error <= 1e-8 and not s.hit_split_limit for s in fine.subdomains)
    assert overall(fine) == pytest.approx((-math.sqrt(8), -math.sqrt(3)), abs=1e-3)
    assert overall(fine, "event_times") == pytest.approx((math.pi / 3, math.acos(1 / 3)), abs=1e-3)
    limited = crossing("tolerance = 1e-12\nmax_splits = 2").subdomains
    assert [(s.path, s.hit_split_limit) for s in limited] == [
        (path, True) for path in ("aa", "aA", "Aa", "AA")
    ]
    assert len(crossing("tolerance = 1e-8\nscale = { v = 1e6 }").subdomains) == 1


def test_it_splits_along_the_nonlinear_variable():
    plant = (
        'initial = { a = [0, 9], b = [1, 2], x = 0 }\ndynamics = { a = 0, b = 0, x = "a + 1/b" }'
    )
    result = run(plant, "end", "x <= 99")
    assert {letter for s in result.subdomains for letter in s.path} == {"b", "B"}
    assert tiles([s.path for s in result.subdomains], 2)


@pytest.mark.parametrize(
    ("when", "condition", "verdict"),
    [
        # The centre passes through the band between two steps.
        ("sometime", "0.999 <= x <= 1.001", "safe"),
        ("sometime", "x <= -1.3 and v <= -1.3", "safe"),
        ("sometime", "x <= -1.5 and v <= -1.5", "unsafe"),
        ("sometime", "x <= -9 or v <= -1.9", "safe"),
        ("always", "-3.1 <= x <= 3.1", "safe"),
        # At the centre the second part is the nearer to failing, but only the first does fail.
        ("always", "v >= -2.9 and t <= 4.01", "unsafe"),
        ("always", "x >= -2.2 or v >= -2.2", "safe"),
        ("always", "x >= -2 or v >= -2", "unsafe"),
        ("end", "x >= 0 or (v >= 1 and x <= -1)", "safe"),
        ("end", "x >= v", "unsafe"),
    ],
)
def test_compound_conditions(when, condition, verdict):
    result = run(SPRING, when, condition)
    assert result.verdict == f"estimated {verdict}"
    assert all(not s.bounds and not s.reason for s in result.subdomains)


def test_parameters_and_time_enter_the_dynamics():
    plant = 'parameters = { k = [1, 2.2] }\ninitial = { x = "k" }\ndynamics = { x = "-k*t*x" }'
    result = run(plant, "end", "x <= 1", "[estimate]\ntolerance = 1e-10", horizon=2)
    assert overall(result) == pytest.approx((2.2 * math.exp(-4.4), math.exp(-2)), abs=1e-3)


def test_a_point_domain_is_one_subdomain():
    plant = SPRING.replace("[2, 3]", "2")
    # The root is of zero at the start.
    (cell,) = run(plant, "always", "sqrt(v^2) <= 3").summary()["cells"]
    assert cell["box"] == {} and cell["bounds"]["r"] == pytest.approx([2, 2], abs=1e-9)


def test_steps_suit_the_polynomials_when_the_centre_is_at_rest():
    plant = 'initial = { x = [-1, 1], v = 0 }\ndynamics = { x = "v", v = "-2500*x" }'
    size = abs(math.cos(200))
    assert overall(run(plant, "end", "x <= 1")) == pytest.approx((-size, size), abs=1e-5)


def test_a_conserved_quantity_needs_no_event():
    (only,) = run(SPRING, "always", "x^2 + v^2 <= 10").subdomains
    # 6.25 + 2.5 s + 0.25 s^2, whose fit at order 5 is 0.00025.
    assert only.bounds["r"] == pytest.approx((3.49975, 9.00025), abs=1e-7)


def test_a_peak_far_narrower_than_a_step_is_refined():
    (only,) = estimate(example("spike"), jobs=1).subdomains
    assert only.bounds["low"] == pytest.approx((0.9, 1.1))
    assert only.event_times["low"] == pytest.approx((3.7, 3.7))


def network_of(activation):
    """u = -activation(x) + activation(-x) / 2."""
    weights = {"a": [[1.0, -1.0]], "b": [[-1.0], [0.5]]}
    nodes = [
        helper.make_node("MatMul", ["x", "a"], ["inner"]),
        helper.make_node(activation, ["inner"], ["hidden"]),
        helper.make_node("MatMul", ["hidden", "b"], ["u"]),
    ]
    x, u = ([helper.make_tensor_value_info(name, TensorProto.FLOAT, [1, 1])] for name in "xu")
    stored = [numpy_helper.from_array(np.float32(w), name) for name, w in weights.items()]
    return helper.make_model(helper.make_graph(nodes, "net", x, u, stored)).SerializeToString()


def controlled(start, period):
    controller = f'network = "n.onnx", inputs = ["x"], outputs = ["u"]{period}'
    return f'initial = {{ x = {start} }}\ncontroller = {{ {controller} }}\ndynamics = {{ x = "u" }}'


@pytest.mark.parametrize(
    ("when", "condition", "extra"),
    [
        ("end", "u <= 0", ""),
        ("always", "u <= 0", "during = [0.5, 1]"),
        ("sometime", "x + u <= 0", "during = [0.5, 1.2]"),
        ("always", "x - u <= 9", "during = [0.5, 2]"),
        ("crossing", "u <= 0", 'surface = "x - 0.4"'),
    ],
)
@pytest.mark.parametrize("period", ["", ", period = 0.5"])
def test_feedback_agrees_with_simulation(period, when, condition, extra):
    plant = controlled("[1.2, 1.4]", period)
    result = run(plant, when, condition, extra, horizon=2, network=network_of("Tanh"))
    assert_tight_around_simulation(result, tolerance=0.02)


def test_a_relu_follows_the_branch_of_the_centre():
    def final(start):
        plant = controlled(start, ", period = 0.5")
        return overall(run(plant, "end", "x <= 1", horizon=1, network=network_of("Relu")))

    assert final("[1, 2]") == pytest.approx((0.25, 0.5))
    assert final("[-2, -1]") == pytest.approx((-1.125, -0.5625))
    # The true low end is -0.5625.
    assert final("[-1, 2]") == pytest.approx((-0.25, 0.5))


@pytest.mark.parametrize(
    ("start", "rate", "when", "condition", "extra", "words"),
    [
        ("[0.9, 1.1]", "x^2", "end", "x <= 9", "", "blows up"),
        ("1", "exp(exp(x))", "end", "x <= 9", "", "blows up"),
        ("1", "-sqrt(x)", "end", "x <= 9", "", "near t = 2:"),
        ("-1", "log(x)", "end", "x <= 9", "", "near t = 0:"),
        ("1", "-1e9*(x - cos(t))", "end", "x <= 9", "", "stalls"),
        ("1", "-1", "always", "log(x) <= 9", "", "undefined at t = 1"),
        ("1", "-1", "crossing", "x <= 9", 'surface = "-x"', "not positive at the start"),
    ],
)
def test_a_breakdown_is_undecided_with_a_reason(start, rate, when, condition, extra, words):
    plant = f'initial = {{ x = {start} }}\ndynamics = {{ x = "{rate}" }}'
    result = run(plant, when, condition, extra + "\n[estimate]\nmax_splits = 1")
    assert result.verdict == "undecided"
    for cell in json.loads(json.dumps(result.summary(), allow_nan=False))["cells"]:
        assert words in cell["reason"] and cell["bounds"] == {"r": [None, None]}


def test_a_breakdown_spares_the_other_starts_and_what_was_already_settled():
    plant = 'parameters = { k = [-1, 3] }\ninitial = { x = "sqrt(k)" }\ndynamics = { x = 0 }'
    result = run(plant, "end", "x <= 9", "[estimate]\nmax_splits = 6")
    assert result.shares["undecided"] == 0.25 and result.shares["safe"] > 0.7
    assert {len(s.path) for s in result.subdomains if s.reason} == {BLIND_SPLITS}
    escape = 'initial = { x = 1 }\ndynamics = { x = "x^2" }'
    assert run(escape, "sometime", "(t - 0.5)^2 <= 0.01").verdict == "estimated safe"
    assert run(escape, "sometime", "t >= 2").verdict == "undecided"


def test_a_crossing_must_come_before_the_horizon():
    assert estimate(example("graze"), jobs=1).shares["safe"] == pytest.approx(0.5, abs=0.002)
    plant = "initial = { x = [3, 4.5] }\ndynamics = { x = -1 }"
    assert run(plant, "crossing", "t <= 9", 'surface = "x"').verdict == "estimated unsafe"


def test_the_bundled_example_is_wrongly_called_safe():
    problem = example("late_peak")
    assert estimate(problem, jobs=1).verdict == "estimated safe"
    holds = simulate(problem, np.linspace(0, 0.16, 200)[:, None], 1e-8).holds
    assert holds.mean() == pytest.approx(0.78, abs=0.01)


@pytest.mark.parametrize(("name", "depth"), [("cw_a", 7), ("em_a", 5)])
def test_a_network_subdomain_holds_the_recorded_value(name, depth):
    problem = example(name)
    with (Path(__file__).parents[1] / "data" / f"{name}.csv").open() as file:
        rows = list(csv.DictReader(file))
    corner = {a.name: low for a, (low, _) in zip(problem.domain, domain_box(problem), strict=True)}
    row = next(r for r in rows if all(float(r[axis]) == low for axis, low in corner.items()))
    (subdomain,) = Assessor(problem)(["abc"[: len(corner)] * depth])
    ((requirement, (low, high)),) = subdomain.bounds.items()
    value = float(row[requirement])
    assert low - 1e-4 * value <= value <= high + 1e-4 * value and high - low < 0.1 * value


def test_the_result_is_the_same_on_any_number_of_workers():
    alone, shared = (estimate(example("volterra"), jobs=jobs) for jobs in (1, 3))
    assert len(alone.subdomains) > 2 and alone.subdomains == shared.subdomains
    assert pickle.loads(pickle.dumps(shared)).summary() == shared.summary()


@pytest.mark.parametrize("name", ["decay", "first_crossing", "drain", "graze"])
def test_the_summary_has_the_usual_shape_and_claims_no_proof(name):
    summary = estimate(example(name), jobs=1).summary()
    text = json.dumps(summary, allow_nan=False).lower()
    assert "proved" not in text and "certif" not in text and "refuted" not in text
    assert (summary["format"], summary["rigorous"], summary["counterexample"]) == (1, False, None)
    assert summary["leaves"] == len(summary["cells"])
    assert sum(summary["shares"].values()) == 1
    assert all(cell["verdict"] in summary["shares"] for cell in summary["cells"])


def test_settings_that_ask_too_much_are_bad_input(monkeypatch):
    with pytest.raises(InputError, match="jobs"):
        estimate(example("decay"), jobs=0)
    wide = SPRING.replace("v = 0", "v = [0, 1]")
    with pytest.raises(InputError, match=r"\[estimate\]: order"):
        run(wide, "end", "x <= 0", "[estimate]\norder = 60")
    monkeypatch.setitem(estimate.__globals__, "MAX_LEAVES", 2)
    with pytest.raises(InputError, match="more than 2 subdomains"):
        estimate(example("volterra"), jobs=1)


@pytest.mark.parametrize(
    ("plant", "condition", "named"),
    [
        ('disturbances.w = [0, 1]\ndynamics.x = "w"', "x <= 1", "disturbances"),
        ('period = 1\nupdate.x = "x/2"', "x <= 1", "updates"),
        ('dynamics.x = "1 if t < 2 else 0"', "x <= 1", r"choices .* \[dynamics\] x"),
        ("dynamics.x = 1", "sign(x) <= 1", "choices .* requirement 'r'"),
        ('dynamics.x = "clip(x, 0, 1)"', "x <= 1", r"kinks in the dynamics .* \[dynamics\] x"),
        ('period = 1\nupdate.x = "sign(x)"', "x <= 1", r"updates; nor choices .* \[update\] x"),
    ],
)
def test_what_the_method_cannot_do_is_refused_by_name(plant, condition, named):
    with pytest.raises(InputError, match=f"cannot handle {named}"):
        run(f"initial.x = [1, 2]\n{plant}", "end", condition)


def test_a_network_may_have_kinks_only_at_samples_and_no_rounding():
    body, low = 'horizon = 1\ninitial.x = [1, 2]\ndynamics.x = "u"', ("end", "x <= 9")
    with pytest.raises(InputError, match="kinks in the dynamics"):
        estimate(with_network(body, low, operator="Relu"))
    sampled = with_network(body, low, period=1, operator="Relu", sensed="min(x/4, 3)")
    assert estimate(sampled, jobs=1).subdomains[0].bounds["r0"] == pytest.approx((1.25, 2.5))
    with pytest.raises(InputError, match="cannot handle rounding"):
        estimate(replace(sampled, rounding=Rounding(())))


def test_kinks_in_a_condition_and_among_constants_are_followed():
    plant = SPRING.replace('"-x"', '"-x*max(1, 1/pi)"')
    result = run(plant, "end", "max(abs(x), 1) < 2")
    assert overall(result) == pytest.approx((-2 * math.cos(4), -3 * math.cos(4)))
    assert result.verdict == "estimated safe"


@pytest.mark.parametrize(
    ("condition", "verdict"),
    [
        ("x < 1", "unsafe"),
        ("x <= 1", "safe"),
        ("x >= 1 and x < 1", "unsafe"),
        ("x < 1 or x >= 1", "safe"),
        ("0 < x < 2", "safe"),
    ],
)
def test_a_strict_comparison_fails_on_a_tie(condition, verdict):
    assert run("initial.x = 1\ndynamics.x = 0", "end", condition).verdict == f"estimated {verdict}"


def test_an_estimate_as_a_table_as_json_and_in_a_notebook():
    hostile = replace(problem_of(SPRING, "end", "x <= 0"), name="<b>")
    result = estimate(hostile, jobs=1)
    assert repr(result) == "<Estimate of '<b>': estimated safe, 1 subdomain>"
    assert "&lt;b&gt;" in result._repr_html_() and "<b>" not in result._repr_html_()
    assert json.loads(result.to_json()) == result.summary()
    table = pickle.loads(pickle.dumps(result)).table()
    assert {len(column) for column in table.values()} == {1}
    assert (table["box.x.low"], table["share"]) == ([2], [1])
    assert table["bounds.r.low"] == pytest.approx([3 * math.cos(4)])
