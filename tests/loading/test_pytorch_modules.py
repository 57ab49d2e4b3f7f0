"""A PyTorch module is refused, or its export is the same function."""

import itertools
import math
import random

import numpy as np
import onnx
import pytest
from onnx_models import values_at
from proving import require

import rigor

torch = pytest.importorskip("torch")
from rigor.loading.pytorch import operations  # noqa: E402
from rigor.loading.pytorch.export import Export  # noqa: E402

nn, F = torch.nn, torch.nn.functional
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
POINTS = np.random.default_rng(0).normal(size=(12, 4)) * np.repeat([0.1, 1, 4], 4)[:, None]
PROBLEM = {
    "name": "drift",
    "horizon": 1,
    "initial": {"x": [2.9, 3]},
    "controller": {"inputs": ["x", "1"], "outputs": ["u", "v"], "period": 0.5},
    "dynamics": {"x": "u"},
    "require": [require("always", "x <= 10")],
}


class Policy(nn.Module):
    def __init__(self, function, **parts):
        super().__init__()
        self.function = function
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        return self.function(self, x)


def module_of(function):
    return Policy(lambda _, x: function(x))


def assert_same_function(module, dtype=torch.float32):
    found = values_at(onnx.load_from_string(Export(module, 4).data), *POINTS)
    with torch.no_grad():
        rows = [module.eval()(torch.tensor([x.tolist()], dtype=dtype)).flatten() for x in POINTS]
    np.testing.assert_allclose(found, torch.stack(rows).numpy(), rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_module_is_exported_quietly_in_eval_mode_and_left_unchanged(dtype, capfd):
    torch.manual_seed(0)

    def head(x):
        assert x.shape[1] == 6
        mean, _ = x.chunk(2, dim=1)
        return F.normalize(mean) * torch.tensor([1.0, 2, 3]) + x[:, :1].expand(-1, 3)

    layers = nn.Linear(4, 6), nn.BatchNorm1d(6), nn.Dropout(), nn.SELU(), nn.LayerNorm(6)
    activations = nn.PReLU(6), nn.Softsign(), nn.GELU("tanh"), nn.Softplus(2), module_of(head)
    module = nn.Sequential(*layers, *activations).to(dtype)
    module(torch.randn(5, 4, dtype=dtype))
    before, random_state = repr(module.state_dict()), torch.get_rng_state()
    Export(module, 4).compare(POINTS)
    assert capfd.readouterr() == ("", "") and torch.equal(random_state, torch.get_rng_state())
    assert module.training and repr(module.state_dict()) == before
    assert_same_function(module, dtype)


W = torch.linspace(-1, 2, 16).reshape(4, 4).sin()
MASK = torch.tensor([True, False, False, True])
FUNCTIONS = [
    *(torch.abs, torch.atan, torch.cos, torch.erf, torch.exp, torch.neg, torch.reciprocal),
    *(torch.relu, torch.sigmoid, torch.sin, torch.tanh, torch.cosh, torch.sinh, torch.expm1),
    *(F.elu, F.selu, F.gelu, F.glu, F.hardsigmoid, F.hardswish, F.hardtanh, F.leaky_relu),
    *(F.logsigmoid, F.mish, F.silu, F.softplus, F.relu6, F.tanhshrink, torch.max, torch.min),
    *(torch.mean, torch.sum, torch.std, torch.var, torch.norm, torch.square),
    lambda x: x.abs().sqrt() + x.abs().log() + x.abs().log1p() + x.abs().rsqrt(),
    lambda x: x.abs().log2() + x.abs().log10() + (x / 20).tan() + 2**x + x**3,
    lambda x: F.celu(x, 0.5) + F.elu(x, 0.3) + F.leaky_relu(x, 0.3) + x.softmax(1),
    lambda x: torch.add(x, x.flip(1), alpha=3) + torch.sub(x, W[0], alpha=2) + (1 - x) / 3,
    lambda x: torch.rsub(x, W[0], alpha=2) + torch.lerp(x, W[0], 0.3),
    lambda x: torch.addcmul(x, x, x, value=2) + torch.addcdiv(x, W[0], x, value=3),
    lambda x: torch.addmm(W[0], x, W, beta=2, alpha=3) + x @ W + W @ x[0] + x[0] @ W[1],
    lambda x: torch.addmv(W[0], W, x[0], beta=2) + torch.einsum("bi,ij->bj", x, W),
    lambda x: x.clamp(-1, 2) + x.clamp(min=0.5) + x.clamp(W[0], W[1]) + x.clamp(2, 1),
    lambda x: x.clamp_min(1) + x.clamp_max(-1) + torch.max(x, W[0]) + torch.min(x, -x),
    lambda x: x.view(2, 2).amax(0) + x.view(2, 2).amin(1) + x.view(2, 2).max(1).values,
    lambda x: x.view(2, 2).sum(0, keepdim=True) + x.view(2, 2).mean(1) + x.norm(p=1, dim=1),
    lambda x: x.var(1, correction=0) + F.layer_norm(x, [4]) + F.rms_norm(x, [4], eps=1e-3),
    lambda x: F.conv1d(x[:, None], W[:, None], W[0]) + F.prelu(x, W[0]),
    lambda x: F.batch_norm(x, W[0], W[1].abs()),
    lambda x: torch.cat([x, W[:1], x.roll(1, 1)], 1) + F.pad(x, (3, 5), value=7),
    lambda x: torch.stack([x, 2 * x]).repeat(1, 2, 1),
    lambda x: x[:, [3, 0, 0]] + x.gather(1, torch.tensor([[1, 2, 1]])) + x[:, MASK].sum(),
    lambda x: torch.where(MASK, x, 5 * x) + x.masked_fill(MASK, 3) + torch.ones_like(x),
    lambda x: (x.double() * 0.1).float() + x.new_zeros(4) + torch.from_numpy(np.ones(4, "f")),
    lambda x: x * W.numpy().sum() * W[0, 0].item() * len((W + 1).tolist()),
    lambda x: torch.distributions.Normal(x, 1).mean,
    torch.inference_mode()(lambda x: F.linear(x, W).chunk(2, 1)[0].relu_()),
]


@pytest.mark.parametrize("function", FUNCTIONS, ids=range(len(FUNCTIONS)))
def test_operations(function):
    assert_same_function(module_of(function))


def _scaled_half(u):
    a, _ = u.chunk(2, 1)
    a *= 5
    return u


def _filled(u):
    out = torch.empty(1, 4)
    out[:, :2], out[:, 2], out[:, 3] = u[:, 2:], 1.5, u.sum()
    return out


def _new_data(u):
    u.data = u * 2
    return u


def _with(change):
    def function(u):
        change(u)
        return u

    return function


IN_PLACE = [
    _scaled_half,
    _filled,
    _new_data,
    _with(lambda u: u.data.clamp_(-1, 1)),
    _with(lambda u: u.detach()[0, ::2].neg_()),
    _with(lambda u: u.view(2, 2).t()[0].add_(1)),
    _with(lambda u: u.view(2, 2).diagonal().zero_()),
    _with(lambda u: u.as_strided((2,), (2,), 1).fill_(3)),
    _with(lambda u: u.unbind(1)[2].copy_(u[0, 0] * 3)),
    _with(lambda u: u.__setitem__((0, [0, 3]), u[0, 1:3] * 2)),
    _with(lambda u: torch.mul(u.flip(1), 2, out=u)),
    _with(lambda u: u.squeeze_(0).unsqueeze_(1).t_().masked_fill_(MASK, 2)),
    _with(lambda u: F.relu(u[:, 1:], inplace=True)),
]


def _set_where_large(u):
    u[u > 2] = 0
    return u


def _swallowed(u):
    try:
        return u * (2 if u.sum() > 3 else 1)
    except Exception:
        return u


def _through_numpy(u):
    buffer = np.zeros((1, 4), np.float32)
    torch.from_numpy(buffer).copy_(u)
    return u * float(buffer.max() > 2)


PEEKING = [
    _set_where_large,
    _swallowed,
    _through_numpy,
    lambda x: x if x.norm() < 100 else -x,
    lambda x: x * math.sin(x[0, 0]),
    lambda x: x * torch.tensor([x[0, 0], 1.0, 1, 1]),
    lambda x: x if torch.allclose(x, x.clamp(-2, 2)) else -x,
    lambda x: x if torch.equal(x, x.clamp(-2, 2)) else -x,
    lambda x: x * (1 + len(x[x > 2])),
    lambda x: x * (1 + len((x > 2).nonzero())),
    lambda x: x * len(x.relu().unique()),
    lambda x: x * max(x.tolist()[0]),
    lambda x: torch.from_numpy(np.clip(x.numpy(), -2, 2)),
    lambda x: torch.tensor(np.asarray(x).clip(-2, 2)),
    lambda x: x * W[0, x.argmax()],
    lambda x: torch.where(x > 2, -x, x),
    lambda x: x.int().float(),
    lambda x: torch.div(x, 2, rounding_mode="floor"),
    lambda x: (x.view(torch.int32) >> 1).view(torch.float32),
    lambda x: torch.from_numpy(np.from_dlpack(x).copy()),
    lambda x: torch.Tensor(torch.Tensor.tolist(x)),
    lambda x: torch.Tensor(torch.Tensor.numpy(x).copy()),
    lambda x: x + F.dropout(x, 1e-9, training=True),
    lambda x: x + torch.empty(4),
    lambda x: x * (2 if random.random() < 1e-9 else 1),
]


@pytest.mark.parametrize("function", IN_PLACE, ids=range(len(IN_PLACE)))
def test_a_change_in_place_is_followed(function):
    assert_same_function(module_of(lambda x: function(x @ W)))


@pytest.mark.parametrize("function", PEEKING, ids=range(len(PEEKING)))
def test_what_an_export_would_freeze_is_refused(function):
    with pytest.raises(rigor.InputError, match="the module"):
        Export(module_of(function), 4)


def _random_step(rng):
    """It takes the tensors made so far, which may be views of one another, and adds to them."""
    i, j, kind = rng.randrange(100), rng.randrange(100), rng.random()
    view = rng.choice(
        [lambda x: x.data, torch.detach, lambda x: x.view(1, 4), lambda x: x[:], torch.clone]
    )
    change = rng.choice(IN_PLACE[3:11] + IN_PLACE[:2])
    peek, join = rng.choice(PEEKING), rng.choice([torch.add, torch.maximum, torch.Tensor.sub_])
    pure = rng.choice([torch.tanh, F.elu, torch.relu, lambda x: x @ W, lambda x: x.flip(1)])

    def step(made):
        a, b = made[i % len(made)], made[j % len(made)]
        if kind < 0.04:
            return peek(a)
        return view(a) if kind < 0.3 else change(a) if kind < 0.6 else pure(join(a, b))

    return step


def test_a_generated_module_is_refused_or_agrees_with_its_export():
    rng, accepted = random.Random(21), 0
    for _ in range(60):
        steps = [_random_step(rng) for _ in range(rng.randint(3, 9))]

        def forward(x, steps=steps):
            made = [x]
            for step in steps:
                made.append(step(made))
            return sum(k * y for k, y in enumerate(made, 1))

        try:
            assert_same_function(module_of(forward))
        except rigor.InputError:
            continue
        accepted += 1
    assert 35 < accepted < 60


def _counting(self, x):
    self.calls += 1
    return x if self.calls < 1000 else -x


def _smoothing(self, x):
    self.last = (x + self.last) / 2
    return self.last


def _smoothing_in_place(self, x):
    return self.last.mul_(0.5).add_(x)


COUNTER = itertools.count()


@pytest.mark.parametrize(
    "module",
    [
        Policy(_counting, calls=0),
        Policy(_counting, calls=torch.zeros(())),
        Policy(_smoothing, last=torch.zeros(1, 4)),
        Policy(_smoothing_in_place, last=torch.zeros(1, 4)),
        module_of(lambda x: x if next(COUNTER) < 1000 else -x),
    ],
    ids=range(5),
)
def test_a_module_that_keeps_a_state_is_refused(module):
    with pytest.raises(rigor.InputError, match="keeps a state"):
        Export(module, 4)


def _actor_and_critic(self, x):
    """As in Stable-Baselines3, the distribution stays behind, with its history."""
    self.distribution = torch.distributions.Normal(self.layer(x), torch.ones(2).exp())
    action = self.distribution.mean
    return action, x.floor(), self.distribution.log_prob(self.distribution.sample())


def test_ordinary_modules_are_accepted():
    def plain():
        return nn.Sequential(nn.Linear(4, 5), nn.Tanh(), nn.Linear(5, 2))

    trained = Policy(_actor_and_critic, layer=plain())
    trained(torch.ones(3, 4))
    for module in (
        torch.jit.script(plain()),
        torch.jit.trace(plain(), torch.ones(1, 4)),
        nn.utils.weight_norm(nn.Linear(4, 2)),
        nn.utils.parametrizations.weight_norm(nn.Linear(4, 2)),
        nn.utils.parametrizations.spectral_norm(nn.Linear(4, 2)),
        Policy(lambda self, x: self.policy(x)[0], policy=trained),
    ):
        assert_same_function(module)
    Export(trained, 4).compare(POINTS)


def test_a_wrong_number_of_inputs_is_named():
    with pytest.raises(rigor.InputError, match=r"inputs of shape \(1, 2\): .*shapes"):
        Export(nn.Linear(3, 1), 2)


def test_softplus_keeps_its_threshold():
    """From 3, the module gives 3, where the smooth function is above 3.04."""
    problem = PROBLEM | {"initial": {"x": 3}, "dynamics": {"x": "0"}}
    problem["require"] = [require("always", "u >= 3.02")]
    assert not rigor.certify(problem, network=nn.Softplus(threshold=2), jobs=1, budget=1)


def test_module_and_export_are_compared_along_trajectories(monkeypatch):
    """The rule is wrong only above 4, which no start is."""
    monkeypatch.setitem(operations.RULES, "relu", lambda op, self: op("Clip", self, 0, 4))
    with pytest.raises(rigor.InputError, match="differ along a trajectory"):
        rigor.load_problem(PROBLEM, nn.ReLU())


def test_the_result_says_that_its_claim_is_about_the_export(tmp_path):
    result = rigor.certify(PROBLEM, tmp_path, network=nn.ReLU(), jobs=1)
    checked = rigor.check(result, problem=PROBLEM, network=nn.ReLU(), expect="proved", jobs=1)
    for text in (result._repr_html_(), checked.statement, (tmp_path / "report.html").read_text()):
        assert checked and "the claim is about the ONNX graph that was exported" in text


class Recurrent(nn.Module):
    """It takes its memory with no default, so the shape has to be found."""

    def __init__(self, cell):
        super().__init__()
        self.cell, self.head = cell, nn.Linear(3, 2)

    def forward(self, x, memory):
        y, memory = self.cell(x[:, None], memory)
        return self.head(y[:, 0]), memory


class Elman(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(7, 5)

    def forward(self, x, h):
        h = torch.tanh(self.layer(torch.cat([x, h], 1)))
        return h[:, :2], h


class TwoArguments(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = nn.LSTMCell(2, 3)

    def forward(self, x, h, c):
        h, c = self.cell(x, (h, c))
        return h[:, 1:], h, c


class Average(nn.Module):
    def forward(self, x, past):
        return x - past.mean(), torch.cat([x[:, :1], past[:, :-1]], 1)


class StatedAverage(Average):
    def forward(self, x, past=torch.zeros(1, 3)):  # noqa: B008
        return super().forward(x, past)


def _with_memory(*names):
    controller = PROBLEM["controller"] | {"memory": {f"{n}_in": f"{n}_out" for n in names}}
    return PROBLEM | {"controller": controller, "horizon": 2}


@pytest.mark.parametrize(
    ("make", "start"),
    [
        (lambda: Recurrent(nn.GRU(2, 3, 2, batch_first=True)), lambda: [torch.zeros(2, 1, 3)]),
        (lambda: Recurrent(nn.LSTM(2, 3)), lambda: [(torch.zeros(1, 1, 3), torch.zeros(1, 1, 3))]),
        (lambda: Recurrent(nn.RNN(2, 3, nonlinearity="relu")), lambda: [torch.zeros(1, 1, 3)]),
        (lambda: torch.jit.script(Recurrent(nn.GRU(2, 3))), lambda: [torch.zeros(1, 1, 3)]),
        (lambda: nn.GRU(2, 2), lambda: [torch.zeros(1, 2)]),
        (Elman, lambda: [torch.zeros(1, 5)]),
        (TwoArguments, lambda: [torch.zeros(1, 3), torch.zeros(1, 3)]),
        (StatedAverage, lambda: [torch.zeros(1, 3)]),
    ],
    ids=range(8),
)
def test_a_module_with_memory_flies_as_in_pytorch(make, start):
    torch.manual_seed(0)
    module, memory, x = make(), start(), 3.0
    problem = _with_memory(*"hc"[: len(torch.utils._pytree.tree_leaves(memory))])
    for _ in range(4):
        command, *memory = module(torch.tensor([[x, 1.0]]), *memory)
        x += 0.5 * command[0, 0].item()
    flown = rigor.simulate(problem, at={"x": 3}, network=module).trajectory()
    assert flown.states["x"][-1] == pytest.approx(x, abs=1e-5)


def test_a_bare_cell_is_its_own_command(tmp_path):
    assert rigor.certify(_with_memory("h"), tmp_path, network=nn.GRUCell(2, 2), jobs=1)


@pytest.mark.parametrize(
    ("module", "cause"), [(Average(), "several sizes"), (nn.Linear(2, 2), "no shape was found")]
)
def test_memory_whose_shape_is_not_known_is_refused(module, cause):
    with pytest.raises(rigor.InputError, match=f"memory: .*{cause}"):
        rigor.load_problem(_with_memory("h"), module)
