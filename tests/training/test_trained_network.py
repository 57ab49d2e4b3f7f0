"""Networks, optimisers and checkpoints, on small made-up data."""

# ruff: noqa: E402

import math
from dataclasses import replace

import numpy as np
import onnx
import pytest
from onnx.reference import ReferenceEvaluator

torch = pytest.importorskip("torch")

from rigor.errors import InputError
from rigor.model.reader import read_problem
from rigor.training import checkpoint
from rigor.training.datasets import Datasets
from rigor.training.network_file import from_sine_layers, sine_layers, to_onnx
from rigor.training.presets import PRESETS, Recipe
from rigor.training.sampling import Samples
from rigor.training.scenarios import load_scenario
from rigor.training.siren import OMEGA, add_clock, new_siren
from rigor.training.soap import Soap
from rigor.training.trainer import Trainer

STATES = np.random.default_rng(0).uniform([400, -700, 0, -2], [600, -300, 2, 0], (512, 4))
STATES = STATES.astype(np.float32)
CONTROLS = np.sin(np.c_[STATES[:, 0] / 80 + STATES[:, 2], STATES[:, 1] / 200 * STATES[:, 3]])
ADAMW = Recipe(hidden=(12, 12), first_gain=0.2, learning_rate=1e-3, batch=128, epochs=12)
SOAP = replace(ADAMW, optimiser="soap", schedule="linear", boost=3.0)


@pytest.fixture(autouse=True, scope="module")
def one_thread():
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    yield
    torch.set_num_threads(threads)


@pytest.fixture(scope="module")
def cw():
    return load_scenario("cw").problem


def new_trainer(recipe, seed=0):
    network = new_siren(torch.tensor(STATES), [*recipe.hidden, 2], recipe.first_gain, seed)
    return Trainer(network, Datasets(*[Samples(STATES, CONTROLS)] * 3), recipe, seed)


def run(trainer, epochs):
    for _ in range(epochs):
        trainer.run_epoch(lambda: None)
    return trainer


def run_onnx(data):
    session = ReferenceEvaluator(onnx.load_from_string(data))
    return np.vstack([session.run(None, {"state": row[None]})[0] for row in STATES[:20]])


@pytest.mark.parametrize(("name", "width"), [("cw", 32), ("earth-mars", 64)])
def test_paper_presets_state_the_papers_recipe(name, width):
    recipe = PRESETS[name]["paper"]
    assert recipe.trajectories * recipe.segments == 10_000_000
    assert (recipe.hidden, recipe.batch, recipe.epochs) == ((width,) * 5, 1000, 300)
    assert (recipe.optimiser, recipe.schedule, recipe.learning_rate) == ("adamw", "plateau", 1e-4)
    assert (recipe.first_gain, recipe.smoothing, recipe.clock_frequency) == (1, 0, 0)


def test_initial_weights_and_input_scaling_are_the_papers():
    network = new_siren(torch.tensor(STATES), [32, 32, 2], first_gain=1, seed=0)
    hidden = math.sqrt(6 / 32) / 30
    for layer, limit in zip(network.layers, [1 / 4, hidden, hidden], strict=True):
        assert 0.9 * limit < layer.abs().max() <= limit
    scaled = (torch.tensor(STATES) - network.centre) * network.scale
    assert np.allclose(torch.stack(scaled.aminmax(dim=0)), [[-1], [1]], atol=1e-5)


def test_clock_neurons_are_sine_cosine_pairs_of_the_last_input():
    network = new_siren(torch.tensor(STATES), [16, 2], first_gain=1, seed=0)
    add_clock(network, 24)
    first = OMEGA * network.layers[0].detach()
    assert not first[:8, :3].any() and first[8:, :3].all()
    assert first[:8:2, 3].equal(first[1:8:2, 3]) and 20 < first[:8, 3].max() <= 24
    assert np.allclose(first[1:8:2, 4] - first[:8:2, 4], math.pi / 2)


def test_exported_file_computes_the_network(cw):
    network = run(new_trainer(SOAP), 2).network
    data, expected = to_onnx(network), network(torch.tensor(STATES[:20])).detach()
    onnx.checker.check_model(data, full_check=True)
    assert np.allclose(run_onnx(data), expected, atol=1e-5)
    layers = sine_layers(read_problem(replace(cw.source, network=data)))
    again = from_sine_layers(layers, torch.tensor(2 * STATES))
    assert np.allclose(again(torch.tensor(STATES[:20])).detach(), expected, atol=1e-5)


def test_a_bundled_controller_is_taken_over_unchanged(cw):
    network = from_sine_layers(sine_layers(cw), torch.tensor(STATES))
    assert np.allclose(run_onnx(to_onnx(network)), run_onnx(cw.source.network), atol=1e-3)


def test_other_activations_are_refused(cw):
    model = onnx.load_from_string(cw.source.network)
    next(node for node in model.graph.node if node.op_type == "Sin").op_type = "Tanh"
    with pytest.raises(InputError, match="sine activations"):
        sine_layers(read_problem(replace(cw.source, network=model.SerializeToString())))


def test_soap_solves_an_ill_conditioned_fit_that_stalls_adamw():
    generator = torch.Generator().manual_seed(0)
    inputs = torch.linalg.qr(torch.randn(40, 6, generator=generator)).Q
    mixing = torch.linalg.qr(torch.randn(6, 6, generator=generator)).Q
    inputs = inputs * torch.logspace(0, -2.5, 6) @ mixing
    answer = torch.randn(6, 3, generator=generator)

    def error(make_optimiser):
        weights = torch.zeros(3, 6, requires_grad=True)
        optimiser = make_optimiser([weights])
        for step in range(400):
            optimiser.param_groups[0]["lr"] = 0.05 * (1 - step / 400)
            optimiser.zero_grad()
            (inputs @ (weights.T - answer)).square().mean().backward()
            optimiser.step()
        return (weights.T - answer).abs().max().item()

    assert error(lambda weights: Soap(weights, 0.05, 0.0, boost=3.0)) < 0.01
    assert error(lambda weights: torch.optim.AdamW(weights, weight_decay=0.0)) > 0.1


def test_rate_is_cut_after_ten_epochs_without_gain():
    trainer = run(new_trainer(replace(ADAMW, learning_rate=1e-10, batch=512)), 21)
    rates = [epoch["learning_rate"] / 1e-10 for epoch in trainer.history]
    assert rates == pytest.approx([1] * 10 + [0.6] * 10 + [0.36])


def test_divergence_stops_the_run():
    with pytest.raises(ArithmeticError, match="diverged in epoch 1"):
        run(new_trainer(replace(ADAMW, learning_rate=1e30)), 1)


@pytest.mark.parametrize("recipe", [ADAMW, SOAP], ids=["adamw", "soap"])
def test_resuming_gives_the_same_bytes_and_another_seed_does_not(recipe, tmp_path):
    whole, first = run(new_trainer(recipe), 12), run(new_trainer(recipe), 7)
    checkpoint.save(checkpoint.Checkpoint({"seed": 0}, first.state(), 0, 0), tmp_path / "c")
    second = new_trainer(recipe)
    second.restore(checkpoint.load(tmp_path / "c", {"seed": 0}).trainer)
    assert to_onnx(run(second, 5).network) == to_onnx(whole.network)
    assert second.history == whole.history
    assert to_onnx(run(new_trainer(recipe, seed=1), 12).network) != to_onnx(whole.network)


def test_a_checkpoint_of_another_run_or_a_damaged_one_is_refused(tmp_path):
    path, weights = tmp_path / "c", torch.full([64], 1.5)
    with pytest.raises(InputError, match="no checkpoint to resume"):
        checkpoint.load(path, {})
    checkpoint.save(checkpoint.Checkpoint({"seed": 0}, {"weights": weights}, 0, 0), path)
    with pytest.raises(InputError, match="seed = 0, not 1"):
        checkpoint.load(path, {"seed": 1})
    data = path.read_bytes()
    flipped = data.replace(weights.numpy().tobytes(), (-weights).numpy().tobytes())
    for damaged in (b"", data[: len(data) // 2], flipped):
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="damaged"):
            checkpoint.load(path, {"seed": 0})


def test_loading_a_checkpoint_runs_no_code(tmp_path):
    class Toucher:
        def __reduce__(self):
            return (tmp_path / "ran").touch, ()

    checkpoint.save(checkpoint.Checkpoint({}, {"network": Toucher()}, 0, 0), tmp_path / "c")
    with pytest.raises(InputError, match="not a checkpoint"):
        checkpoint.load(tmp_path / "c", {})
    assert not (tmp_path / "ran").exists()
