"""Networks as exporters write them: whole problems, Softplus's threshold, and PyTorch modules."""

import math
import shutil
from pathlib import Path

import numpy as np
import onnx
import pytest
from onnx_models import model, op, symbolic, values_at
from proving import certified, require, write_problem
from rounding import value_and_bound

import rigor
from rigor.errors import InputError
from rigor.loading.problems import load_problem
from rigor.model import graph, kinds
from rigor.simulation.simulate import simulate

DATA = Path(__file__).parents[1] / "data"


@pytest.mark.parametrize("path", sorted(DATA.glob("exports/*.toml")), ids=lambda path: path.stem)
def test_exports_are_proved(path, tmp_path):
    assert certified(path, tmp_path).verdict == "proved"


@pytest.mark.parametrize(
    ("name", "verdict"),
    [("gemm29", "refuted"), ("open_clip", "proved"), ("only_outputs", "proved")],
)
def test_networks_that_were_misread(name, verdict, tmp_path):
    assert certified(DATA / "misread" / f"{name}.toml", tmp_path).verdict == verdict


@pytest.mark.parametrize("far", [1e9, 3.4e38, 1e300, np.finfo(float).max, math.inf])
def test_a_far_limit_costs_no_digits(far):
    x = [1e-9, -0.3, 0.7]
    assert values_at(model([op("Clip", "x,a,b")], a=-far, b=0.5), x).tolist() == [[*x[:2], 0.5]]
    assert values_at(model([op("Clip", "x,a,b")], a=0.0, b=far), x).tolist() == [[x[0], 0, x[2]]]
    assert values_at(model([op("Min", "a,x")], a=far), x).tolist() == [x]


def thresholded(beta, threshold, divisor=None, tested="z", above="x"):
    nodes = [
        op("Mul", "x,beta", "z"),
        op("Softplus", "z", "s"),
        op("Div", "s,divisor", "below"),
        op("Neg", "x", "other"),
        op("Greater", f"{tested},c", "g"),
        op("Where", f"g,{above},below"),
    ]
    return model(nodes, (1,), beta=beta, divisor=divisor or beta, c=threshold)


@pytest.mark.parametrize(
    ("beta", "threshold"), [(1.0, 20.0), (5.0, 20.0), (-0.3, 20.0), (2.0, 3.0)]
)
def test_softplus_is_enclosed_on_both_sides_of_its_threshold(beta, threshold):
    z = threshold + np.array([-30, -1.01, -1e-6, 1e-6, 0.5, 8])
    truth = np.where(z > threshold, z, np.logaddexp(0, z)) / beta
    value, bound = value_and_bound(*symbolic(thresholded(beta, threshold)), z[None] / beta)
    assert (abs(value - truth) <= bound + 1e-14).all()
    jump = math.log1p(math.exp(-threshold)) / abs(beta)
    assert bound[0, :2].tolist() == [0, 0] and bound[0, 3] == pytest.approx(jump, rel=1e-5)


@pytest.mark.parametrize("change", [{"divisor": 3.0}, {"tested": "x"}, {"above": "other"}])
def test_any_other_pattern_is_defined_only_below_its_threshold(change):
    below, above = values_at(thresholded(2.0, 20.0, **change), [1], [21]).ravel()
    assert below == pytest.approx(math.log1p(math.exp(2)) / change.get("divisor", 2))
    assert math.isnan(above)


def softplus_loop(folder, requirement, threshold=20.0, start=(1, 1.1), **controller):
    """x' = -softplus(x)"""
    return write_problem(
        folder,
        1,
        {"x": start},
        {"x": "-u"},
        requirement,
        network=thresholded(1.0, threshold).SerializeToString(),
        controller={"inputs": ["x"], "outputs": ["u"], **controller},
    )


@pytest.mark.parametrize("controller", [{}, {"period": 0.25}], ids=["continuous", "sampled"])
@pytest.mark.parametrize("start", [(1, 1.1), (19.9, 20.1)], ids=["below", "across"])
def test_a_loop_with_a_threshold_is_decided_on_both_sides(tmp_path, controller, start):
    def problem(limit):
        low = require("end", f"x <= {limit}")
        return softplus_loop(tmp_path, low, start=start, **controller)

    greatest = simulate(load_problem(problem(0)), [[start[1]]]).values[0, 0]
    assert certified(problem(greatest + 1e-4), report=False, budget=5).verdict == "proved"
    assert certified(problem(greatest - 1e-4), report=False, budget=5).verdict == "refuted"


def test_a_surface_may_use_outputs_below_their_threshold(tmp_path):
    # u = 1 at x = log(e - 1) = 0.54132.
    falls = require("crossing", "x <= 0.5414", surface="u - 1")
    result = certified(softplus_loop(tmp_path, falls), report=False, budget=5)
    assert result.verdict == "proved"
    bound = rigor.event_map(result.certificate, leaf=0).bound("x")
    assert bound.low <= math.log(math.e - 1) <= bound.high and bound.width < 1e-6
    assert rigor.estimate(tmp_path / "problem.toml", jobs=1).verdict == "estimated safe"
    # Past the threshold u = x, so this surface starts below 0. With the smooth u it would not.
    jumps = require("crossing", "x <= 9", surface="u - 1.2")
    problem = softplus_loop(tmp_path, jumps, threshold=1.05, start=(1.06, 1.1))
    assert certified(problem, report=False, budget=1).shares["safe"] == 0


@pytest.mark.parametrize(
    ("controller", "surface"), [({}, "x - 0.5 + u/1000"), ({"period": 0.25}, "x - 0.5")]
)
def test_a_loop_with_a_network_from_the_newer_exporter_is_proved(tmp_path, controller, surface):
    for path in DATA.glob("exported/smooth_dynamo.onnx*"):
        shutil.copy(path, tmp_path)
    ports = {"network": "smooth_dynamo.onnx", "inputs": ["x", "t", "1"], "outputs": ["u", "w"]}
    falls = require("crossing", "0.6 <= t <= 0.9", surface=surface)
    loop = 1, {"x": [1, 1.1]}, {"x": "u/100 - x"}, falls
    problem = write_problem(tmp_path, *loop, controller=ports | controller)
    assert certified(problem, report=False, budget=10).verdict == "proved"


def test_elu_has_one_kink_and_a_variance_is_a_sum_of_squares():
    nodes = graph.ordered([symbolic(model([op("Elu", "x")]))[0]])
    assert [node.kind.name for node in nodes if node.kind.function] == ["relu", "exp"]
    nodes = graph.ordered([symbolic(model([op("LayerNormalization", "x,w")], w=np.ones(3)))[0]])
    (variance,) = (node.args[0] for node in nodes if node.kind is kinds.POWER)
    (squares,) = variance.args
    assert squares.args[0] is squares.args[1]
    assert min([*variance.matrices[0].entries(), variance.offset[0, 0]]) > 0


def test_a_network_is_a_path_bytes_or_a_model():
    path = DATA / "exported" / "smooth_dynamo.onnx"
    problem = {"name": "n", "horizon": 1, "initial": {"x": 0}, "dynamics": {"x": "0"}}
    problem["require"] = [{"name": "r", "when": "end", "condition": "x < 1"}]
    outputs = [f"u{i}" for i in range(symbolic(onnx.load(path))[0].width)]
    problem["controller"] = {"inputs": ["x"] * 3, "outputs": outputs}
    source = load_problem(problem, path).source
    assert [name for name, _ in source.weights] == ["smooth_dynamo.onnx.data"]
    assert load_problem(problem, str(path)).source == source
    whole = onnx.load(path)
    for network in (whole, whole.SerializeToString()):
        assert load_problem(problem, network).source.network == whole.SerializeToString()
    with pytest.raises(InputError, match=r"a network must be a path.*not 'list'"):
        load_problem(problem, [])
