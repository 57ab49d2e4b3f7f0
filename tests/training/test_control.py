"""The optimal-control half of training, which needs no PyTorch."""

import re
from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from rigor.errors import InputError
from rigor.model.graph import stack
from rigor.model.problem import Source
from rigor.model.reader import read_problem
from rigor.proof.records import Cell, Certificate, Cut, Leaf
from rigor.simulation.floats import FloatEvaluator
from rigor.simulation.simulate import domain_box
from rigor.training.extremals import advance, flight_time, nominal_arrival, shoot, state_at
from rigor.training.focus import read_focus
from rigor.training.problem_file import fresh_problem, retarget
from rigor.training.sampling import restart, sample_flights
from rigor.training.scenarios import load_scenario
from rigor.training.solution_map import fit_solution_map
from rigor.writers.certificate import write_certificate

DAYS_PER_UNIT = 5022642.891366036 / 86400


@cache
def solved(name):
    scenario = load_scenario(name)
    return scenario, nominal_arrival(scenario.plant)


@pytest.fixture(scope="module")
def transfer_map():
    scenario = load_scenario("earth-mars")
    scenario.plant.steps = 200
    return fit_solution_map(scenario.plant, scenario.spread)


def test_nominal_rendezvous_time():
    scenario, arrival = solved("cw")
    assert flight_time(scenario.plant, arrival)[0] == pytest.approx(12024, abs=0.5)


def test_nominal_transfer_time_and_entry_speed():
    scenario, arrival = solved("earth-mars")
    days = flight_time(scenario.plant, arrival)[0] * DAYS_PER_UNIT
    assert days == pytest.approx(1113.81, abs=0.005)
    assert scenario.plant.entry_speeds(arrival)[0] == pytest.approx(296.3, abs=0.05)


@pytest.mark.parametrize("name", ["cw", "earth-mars"])
def test_optimal_control_reaches_the_target_in_the_problem_files_plant(name):
    scenario, arrival = solved(name)
    plant, source = scenario.plant, scenario.problem.source
    # With a period the outputs stay variables, so any control can be put in.
    text = source.text.replace(b"[controller]", b"[controller]\nperiod = 1")
    problem = read_problem(replace(source, text=text))
    field = FloatEvaluator(
        [stack(list(problem.dynamics.values()))], [*problem.initial, *problem.outputs]
    )
    end, options = flight_time(plant, arrival)[0], dict(method="DOP853", rtol=1e-9, atol=1e-12)
    final = plant.final_point(arrival)[:, 0]
    extremal = solve_ivp(lambda _, p: plant.rates(p), (end, 0), final, dense_output=True, **options)

    def rates(time, state):
        return field(np.r_[state, plant.control(extremal.sol(time))][:, None])[:, 0]

    state = solve_ivp(rates, (0, end), scenario.nominal, **options).y[:, -1]
    miss = state if name == "cw" else state[:6] - state[7:]
    assert np.abs(miss / plant.units).max() < 1e-3


def test_smoothing_eases_the_throttle_and_costs_a_little_time():
    plant = load_scenario("cw", smoothing=0.3).plant
    arrival = nominal_arrival(plant)
    flight = sample_flights(plant, arrival, np.zeros(1), 100, np.random.default_rng(0))
    throttle = np.linalg.norm(flight.controls, axis=1)
    assert throttle.min() < 0.3 and 0.9 < throttle.max() < 1
    assert 12024 < flight_time(plant, arrival)[0] < 13000


def test_solution_map_meets_starts_it_was_not_fitted_to(transfer_map):
    scenario, _ = solved("earth-mars")
    offsets = np.random.default_rng(1).uniform(-1, 1, (50, 6)) * scenario.spread
    starts = (scenario.plant.start + offsets).T
    misses = (state_at(scenario.plant, transfer_map(starts)) - starts).T / scenario.spread
    assert np.abs(misses).max() < 0.02


def test_speed_limit_is_the_largest_optimal_entry_speed_plus_a_tenth(transfer_map):
    scenario, arrival = solved("earth-mars")
    text = fresh_problem(scenario, transfer_map)
    fastest = float(re.search(r'"speed <= 1\.1 \* ([\d.]+)"', text)[1])
    nominal = scenario.plant.entry_speeds(arrival)[0]
    assert nominal < fastest < nominal + 1
    problem = read_problem(Source(text.encode(), scenario.problem.source.network))
    assert problem.dynamics.keys() == scenario.problem.dynamics.keys()


def test_shooting_says_so_when_it_fails():
    scenario, arrival = solved("cw")
    plant = load_scenario("cw").plant
    plant.steps = 20
    with pytest.raises(ArithmeticError, match="no optimal trajectory"):
        shoot(plant, plant.start[:, None], arrival, -scenario.spread)


def test_one_sample_comes_from_each_segment():
    scenario, arrival = solved("earth-mars")
    plant, begin, segments, count = scenario.plant, 4.0, 7, 200
    rng = np.random.default_rng(0)
    samples = sample_flights(plant, np.tile(arrival, count), np.full(count, begin), segments, rng)
    times = (1 - samples.states[:, 6].astype(float)) / plant.mass_flow
    places = (times - begin) / (flight_time(plant, arrival)[0] - begin) * segments
    assert np.bincount(places.astype(int)).tolist() == [count] * segments
    assert np.histogram(places % 1, bins=4, range=(0, 1))[0].min() > 0.2 * len(places)

    durations = times - flight_time(plant, arrival)
    points = advance(plant, plant.final_point(np.tile(arrival, len(times))), durations, 200)
    assert np.abs(points[:7].T - samples.states).max() < 1e-3
    assert np.abs(plant.control(points).T - samples.controls).max() < 5e-3


def test_restarts_leave_the_nominal_flight_by_about_one_kick():
    scenario, arrival = solved("cw")
    plant, before = scenario.plant, np.tile(arrival, 40)
    after, times = restart(plant, before, scenario.kick, np.random.default_rng(0))
    offsets = (state_at(plant, after, times) - state_at(plant, before, times)).T / plant.units
    sizes = np.abs(offsets).max(axis=1) / scenario.kick
    assert np.median(sizes) > 0.3 and sizes.max() <= 4
    assert times.min() < 2000 and times.max() > 10000


def certificate_file(folder, source, cells):
    leaves = tuple(Leaf(path[:1], (), (Cell(path[1:], verdict),)) for path, verdict in cells[:1])
    if rest := tuple(Cell(path[1:], verdict) for path, verdict in cells[1:]):
        leaves += (Leaf("A", (), rest),)
    write_certificate(Certificate(source, "binary64", 53, "undecided", leaves, None), folder / "c")
    return folder / "c"


def test_focus_draws_uniformly_from_the_cells_that_are_not_safe(tmp_path):
    scenario, _ = solved("cw")
    cells = [("a", "safe"), ("Ab", "unsafe"), ("ABa", "safe"), ("ABA", "undecided")]
    focus = read_focus(certificate_file(tmp_path, scenario.problem.source, cells), scenario)
    x, y, vx, vy = focus.draw(3000, np.random.default_rng(0))
    upper = y > -500
    assert 500 <= x.min() < 501 and 554 < x.max() <= 555 and x[upper].min() >= 527.5
    assert upper.mean() == pytest.approx(1 / 3, abs=0.03)
    assert (vx == 1).all() and (vy == -1).all()


@pytest.mark.parametrize(("level", "share"), [(1000, 1 / 4), (2998, 2.5e-7)])
def test_focus_leaves_out_the_safe_side_of_a_cut(tmp_path, level, share):
    scenario, _ = solved("cw")
    cut = Cut((2000, -1000), level, None, 0, 0)
    cells = Cell("a", "undecided", cut=cut), Cell("Aa", "safe"), Cell("AAa", "safe")
    leaf = Leaf("", (), (*cells, Cell("AAA", "undecided" if share > 0.1 else "safe")))
    certificate = Certificate(scenario.problem.source, "binary64", 53, "undecided", (leaf,), None)
    write_certificate(certificate, tmp_path / "c")
    x, y, *_ = read_focus(tmp_path / "c", scenario).draw(3000, np.random.default_rng(0))
    low, high = domain_box(scenario.problem)[1]
    inside = x < 500
    # The cut's own coordinates, measured from the corner of its triangle that is the cell's.
    across, up = 1 - (x[inside] - 472.5) / 27.5, 2 * (y[inside] - low) / (high - low)
    depths = (2000 * across + 1000 * up) / (3000 - level)
    assert 0 < depths.min() < 0.1 and 0.99 < depths.max() < 1
    assert depths.mean() == pytest.approx(2 / 3, abs=0.03)
    assert inside.mean() == pytest.approx(1 / 2 if share > 0.1 else 1, abs=0.03)


def test_focus_turns_parameters_into_states(tmp_path):
    scenario, _ = solved("earth-mars")
    cells = [("a", "safe"), ("A", "unsafe")]
    focus = read_focus(certificate_file(tmp_path, scenario.problem.source, cells), scenario)
    dx = (focus.draw(500, np.random.default_rng(0))[0] - scenario.nominal[0]) * 149597870.7
    assert 0 <= dx.min() < 5e3 and 1.2e5 < dx.max() <= 1.25e5


@pytest.mark.parametrize(
    ("name", "old", "new", "verdict", "message"),
    [
        ("cw", b"", b"", "safe", "nothing to focus on"),
        ("earth-mars", b"", b"", "unsafe", "not the earth-mars scenario: the states"),
        ("cw", b"2.5e-3 / 30", b"2.5e-3 / 40", "unsafe", r"\[constants\] accel must be"),
        ("cw", b"[445, 555]", b"[445, 900]", "unsafe", r"\[initial\] x leaves 500 \+/- 75"),
    ],
)
def test_focus_refuses_a_certificate_it_cannot_use(tmp_path, name, old, new, verdict, message):
    source = solved("cw")[0].problem.source
    source = replace(source, text=source.text.replace(old, new))
    path = certificate_file(tmp_path, source, [("", verdict)])
    with pytest.raises(InputError, match=f"{re.escape(str(path))}: .*{message}"):
        read_focus(path, solved(name)[0])


def test_retargeting_changes_only_the_name_and_the_network():
    problem = solved("cw")[0].problem
    old, new = problem.source.text.decode().splitlines(), retarget(problem, "focus").splitlines()
    changed = [line for line, was in zip(new, old, strict=True) if line != was]
    assert changed == ['name = "cw_a_focus"', 'network = "controller.onnx"']
