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
from rigor.loading.problems import load_problem, network_source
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
    data, weights = network_source(path, 3)
    assert [name for name, _ in weights] == ["smooth_dynamo.onnx.data"]
    assert network_source(str(path), 3) == (data, weights) and network_source(data, 3) == (data, ())
    assert network_source(onnx.load(path), 3) == (onnx.load(path).SerializeToString(), ())
    with pytest.raises(InputError, match=r"a network must be a path.*not 'list'"):
        network_source([], 3)


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


def module_of(torch, forward):
    return type("Policy", (torch.nn.Module,), {"forward": lambda self, x: forward(x)})()


@pytest.mark.parametrize("double", [False, True])
def test_a_module_is_exported_quietly_in_eval_mode_and_left_unchanged(torch, double, capfd):
    nn = torch.nn
    torch.manual_seed(0)

    def head(x):
        assert x.shape[1] == 6
        mean, _ = x.chunk(2, dim=1)
        return nn.functional.normalize(mean) * torch.tensor([1.0, 2, 3]) + x[:, :1].expand(-1, 3)

    module = nn.Sequential(
        *(
            nn.Linear(4, 6),
            nn.BatchNorm1d(6),
            nn.Dropout(),
            nn.SELU(),
            nn.LayerNorm(6),
            nn.PReLU(6),
        ),
        *(nn.Softsign(), nn.GELU("tanh"), nn.Softplus(2), module_of(torch, head)),
    ).to(torch.float64 if double else torch.float32)
    x = torch.randn(5, 4, dtype=module[0].weight.dtype)
    module(x)
    before, random_state = repr(module.state_dict()), torch.get_rng_state()
    data, _ = network_source(module, 4)
    assert capfd.readouterr() == ("", "") and torch.equal(random_state, torch.get_rng_state())
    assert module.training and repr(module.state_dict()) == before
    found = values_at(onnx.load_from_string(data), *x.tolist())
    np.testing.assert_allclose(found, module.eval()(x).detach(), atol=1e-5)


def test_a_module_that_an_export_would_change_is_refused(torch):
    for forward, cause in [
        (lambda x: x if x.norm() < 100 else -x, "reads a tensor's value"),
        (lambda x: x * math.sin(x[0, 0]), "reads a tensor's value"),
        (lambda x: x * torch.tensor([x[0, 0], 1.0]), "freeze"),
        (torch.nn.Linear(3, 1), r"inputs of shape \(1, 2\): .*shapes"),
    ]:
        with pytest.raises(InputError, match=cause):
            network_source(module_of(torch, forward), 2)
