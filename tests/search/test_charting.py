"""The search goes by charts where they pay, and loses nothing where they fail."""

from dataclasses import replace

import numpy as np
import pytest
from proving import EXAMPLES, certified, require, write_problem

import rigor
from rigor.errors import Cause, EnclosureError
from rigor.events import maps
from rigor.kernels.guesses.monomials import MonomialChooser
from rigor.model.problem import Signal
from rigor.proof import container, cover
from rigor.proof.backends import backend_for
from rigor.proof.charts.records import CHARTS
from rigor.proof.check import check_leaf
from rigor.proof.records import TAYLOR
from rigor.proof.replay import Replayer
from rigor.proof.system import system_for
from rigor.runtime.pool import WorkerError
from rigor.search.cells import CellGoal
from rigor.search.charts import planning, solving, stepping, turning
from rigor.search.charts.tuning import CHARTING
from rigor.search.integrate import Integration
from rigor.search.survey import first_tolerances
from rigor.search.tuning import TUNING
from rigor.search.work import Todo
from rigor.simulation.simulate import domain_box, simulate

INITIAL = {"x": [486, 494], "y": [-520, -480], "vx": [0.99, 1.01], "vy": [-1.01, -0.99]}
DYNAMICS = {
    "x": "vx",
    "y": "vy",
    "vx": "3*n^2*x + 2*n*vy + ux/12000",
    "vy": "-2*n*vx + uy/12000 + 1e-6*sin(n*t)",
}
REQUIREMENTS = (
    require("sometime", "y <= -900", "sinks"),
    require("always", "x <= 900", "stays"),
    require("crossing", "vx >= 0.5", "passes", surface="700 - x"),
)


# A part of the box breaks each of these.
TIGHT = {
    "peak": require("always", "x - t^2/500 <= 602"),
    "approach": require("sometime", "(x - 650)^2 + (y + 830)^2 <= 5000"),
    "crossing": require("crossing", "t <= 225", surface="700 - x"),
    "end": require("end", "y <= -1061"),
}


def rendezvous(folder, *requirements, dynamics=DYNAMICS, tables=None, **initial):
    return write_problem(
        folder,
        400,
        INITIAL | initial,
        dynamics,
        *(requirements or REQUIREMENTS),
        network=(EXAMPLES / "cw_b.onnx").read_bytes(),
        controller={"inputs": list(INITIAL), "outputs": ["ux", "uy"]},
        constants={"n": 0.0011085},
        **(tables or {}),
    )


def parts_of(path, *, tight=False, reached=0.0):
    system = system_for(rigor.load_problem(path).source, backend_for())
    aim = CellGoal(rigor.search.goals.Goal(0.01, np.inf), 0.0, False, tight)
    return solving.ChartSolver(system, "", aim).parts(
        Todo("start", first_tolerances(system)), reached
    )


def ways_of(result):
    leaves = container.read(result.certificate).leaves
    return [leaf.stages[0].way for leaf in leaves]


@pytest.fixture
def eager(monkeypatch):
    """The plain flow is halved at its first step, and there are several charts, as on a
    longer flight."""
    accepts = rigor.search.stepping.controller.StepController.accepts

    def halving(controller, *arguments):
        accepted = accepts(controller, *arguments)
        if controller.axes and controller.lengths.state.taken == 1 and accepted:
            controller.split = 0
        return accepted

    monkeypatch.setattr("rigor.search.stepping.controller.StepController.accepts", halving)
    monkeypatch.setattr(planning, "CHARTING", replace(CHARTING, chart_samples=6))
    monkeypatch.setattr("rigor.search.race.Race.next_task", lambda race: None)


def test_many_axes_are_proved_by_charts_whose_bounds_hold(tmp_path, eager):
    result = certified(path := rendezvous(tmp_path))
    assert result.verdict == "proved" and ways_of(result) == [CHARTS]
    problem, (leaf,) = rigor.load_problem(path), container.read(result.certificate).leaves
    excesses = rigor.search.survey.excesses_in(problem, "")
    (cell,) = leaf.cells
    assert excesses[:, 0].max() - 900 <= cell.bounds["sinks"][1] < excesses[:, 0].max() - 895
    assert excesses[:, 1].max() + 900 <= cell.bounds["stays"][1] < excesses[:, 1].max() + 940


def starts_of(problem, count):
    low, high = domain_box(problem).T
    return low + (high - low) * np.random.default_rng(0).random((count, len(low)))


@pytest.mark.parametrize("kind", ["peak", "approach", "crossing", "end"])
def test_an_event_map_is_read_through_charts(tmp_path, eager, monkeypatch, kind):
    condition = {"approach": "(x - 650)^2 + (y + 830)^2 <= 1e4", "peak": "x - t^2/500 <= 700"}
    requirement = TIGHT[kind] | {"condition": condition.get(kind, "y <= -600")}
    path = rendezvous(tmp_path, requirement, y=[-505, -495])
    result = rigor.certify(path, out=tmp_path / "o", jobs=1, report=False)
    assert result.verdict == "proved" and ways_of(result) == [CHARTS]
    monkeypatch.delattr("rigor.events.maps.with_taylor_flow")
    found, problem = rigor.event_map(result.certificate), rigor.load_problem(path)
    value = found.model(requirement["condition"].partition("<=")[0])
    starts = starts_of(problem, 20)
    runs = simulate(problem, starts, 1e-12)
    for start, (time,), (exact,) in zip(
        starts.tolist(), runs.event_times, runs.values, strict=True
    ):
        enclosures = found.evaluate(start)["t"], value.evaluate(start)
        assert time in enclosures[0] and exact in enclosures[1]
        assert enclosures[0].width < 0.05 * np.ptp(runs.event_times) + 1e-9
        assert enclosures[1].width < 0.05 * np.ptp(runs.values)


def test_a_start_whose_leaf_has_no_map_gets_new_charts(tmp_path, eager, monkeypatch):
    requirement = TIGHT["crossing"] | {"condition": "t <= 300"}
    result = rigor.certify(
        path := rendezvous(tmp_path, requirement), out=tmp_path / "o", jobs=1, report=False
    )
    around, start = maps._around_start, [489, -501, 1.001, -1.001]

    def only_in_parts(passages, *rest):
        if not passages[0].path:
            raise EnclosureError("too wide")
        return around(passages, *rest)

    monkeypatch.setattr(maps, "_around_start", only_in_parts)
    found = rigor.event_map(result.certificate, at=start)
    time = simulate(rigor.load_problem(path), [start], 1e-12).event_times[0, 0]
    assert found.box["x"] == (488, 490)
    assert time in found.evaluate(start)["t"] and found.evaluate(start)["t"].width < 0.1


def assert_cells_agree(result, problem, signals=None):
    """With simulations, on both sides of each cut. Returns the number of cuts."""
    (low, high), starts = domain_box(problem).T, starts_of(problem, 300)
    holds, units = (
        simulate(problem, starts, signals=signals).holds[:, 0],
        (starts - low) / (high - low),
    )
    cuts = 0
    for leaf in container.read(result.certificate).leaves:
        for cell in leaf.cells:
            a, b = np.array(cover.unit_box(leaf.path + cell.path, len(low)), float).T
            own = (2 * units - a - b) / (b - a)
            inside = (abs(own) <= 1).all(axis=1)
            safe, unsafe = (inside & (cell.verdict == each) for each in ("safe", "unsafe"))
            if cut := cell.cut:
                cuts, levels = cuts + 1, own @ cut.normal
                safe = inside & (cut.safe_below is not None and levels <= cut.safe_below)
                unsafe = inside & (cut.unsafe_above is not None and levels >= cut.unsafe_above)
            assert holds[safe].all() and not holds[unsafe].any()
    return cuts


@pytest.mark.parametrize("kind", TIGHT)
def test_a_limit_that_some_starts_break_is_cut_through_charts(tmp_path, eager, kind):
    result = certified(path := rendezvous(tmp_path, TIGHT[kind]), undecided=0.1, report=False)
    shares = result.summary["shares"]
    assert result.verdict == "refuted" and set(ways_of(result)) == {CHARTS}
    assert shares["undecided"] <= 0.1 and min(shares["safe"], shares["unsafe"]) > 0.1
    assert assert_cells_agree(result, rigor.load_problem(path))


def test_only_cells_that_go_abreast_keep_whole_slabs(tmp_path, eager, monkeypatch):
    cross, follow, seen = stepping.CellController.cross, stepping.CellController._follow, set()

    def halving_first(self, cell, steps, abreast):
        return follow(self, cell, steps, abreast) if cell.members[0].proof.path else 0

    def crossed(self, start, clocks, shares, abreast=False):
        stages, cells = cross(self, start, clocks, shares, abreast)
        seen.update((abreast, cell.traceable) for cell in cells.values())
        return stages, cells

    monkeypatch.setattr(stepping.CellController, "_follow", halving_first)
    monkeypatch.setattr(stepping.CellController, "cross", crossed)
    certified(rendezvous(tmp_path, TIGHT["peak"]), undecided=0.05, report=False)
    assert seen == {(False, False), (True, True)}


def test_a_probability_is_read_through_charts(tmp_path, eager):
    means, sigmas = [490, -500, 1, -1], [1, 5, 0.0025, 0.0025]
    normals = "".join(
        f"{name} = {{ mean = {mean}, sigma = {sigma} }}\n"
        for name, mean, sigma in zip(INITIAL, means, sigmas, strict=True)
    )
    path = rendezvous(tmp_path, TIGHT["crossing"])
    path.write_text(f"{path.read_text()}[distribution]\n{normals}")
    result = certified(path, undecided=0.05, probability_width=0.03)
    starts = np.random.default_rng(0).normal(means, sigmas, (2000, 4))
    sampled = simulate(rigor.load_problem(path), starts, 1e-6).holds.mean()
    low, high = result.summary["probability"]["safe"]
    assert set(ways_of(result)) == {CHARTS} and high - low <= 0.03
    assert low - 0.03 < sampled < high + 0.03


def test_charts_under_a_harmful_signal_show_unsafe_starts(tmp_path, eager):
    gusts, dynamics = {"disturbances": {"w": [-3e-7, 3e-7]}}, {"vx": DYNAMICS["vx"] + " + w"}
    path = rendezvous(tmp_path, TIGHT["peak"], dynamics=DYNAMICS | dynamics, tables=gusts)
    result = certified(path, undecided=0.05)
    leaves = container.read(result.certificate).leaves
    assert result.verdict == "refuted" and result.summary["shares"]["undecided"] <= 0.05
    assert {trial.stages[0].way for leaf in leaves for trial in leaf.trials} == {CHARTS}
    assert assert_cells_agree(result, rigor.load_problem(path), {"w": Signal((0.0,), ("3e-7",))})


def test_a_run_that_is_resumed_goes_on_with_its_charts(tmp_path, eager, monkeypatch):
    path, options = (
        rendezvous(tmp_path, TIGHT["crossing"]),
        {"jobs": 1, "undecided": 0.01, "report": False},
    )
    monkeypatch.setattr("rigor.search.cells.TUNING", replace(TUNING, task_cost=2e3))
    whole = rigor.certify(path, out=tmp_path / "whole", **options)
    with monkeypatch.context() as patch, pytest.raises(WorkerError):
        patch.setattr("rigor.search.tasks._Solver.trace", lambda *_: 1 / 0)
        rigor.certify(path, out=tmp_path / "out", **options)
    monkeypatch.delattr(solving.ChartSolver, "parts")
    resumed = rigor.certify(path, out=tmp_path / "out", resume=True, **options)
    assert container.read(resumed.certificate) == container.read(whole.certificate)


def test_a_peak_near_its_limit_is_proved_by_a_traced_chart(tmp_path, eager):
    path = rendezvous(tmp_path, require("always", "x - t^2/500 <= 0"))
    peak = rigor.search.survey.excesses_in(rigor.load_problem(path), "").max()
    path = rendezvous(tmp_path, require("always", f"x - t^2/500 <= {peak + 0.2}"))
    result = certified(path)
    (leaf,) = container.read(result.certificate).leaves
    assert result.verdict == "proved" and any(chart.traced for chart in leaf.stages[0].steps)


def test_charts_are_tried_where_the_plain_flow_fails(tmp_path, monkeypatch):
    def failing(flow):
        if flow.controller.axes:
            raise EnclosureError.of(Cause.ERROR_TOO_LARGE)
        return try_step(flow)

    try_step = Integration._try_step
    monkeypatch.setattr(Integration, "_try_step", failing)
    result = certified(rendezvous(tmp_path, REQUIREMENTS[0]), report=False)
    assert result.verdict == "proved" and ways_of(result) == [CHARTS]


def test_a_box_that_is_too_wide_is_charted_in_halves(tmp_path, eager, monkeypatch):
    monkeypatch.setattr(solving, "CHARTING", replace(CHARTING, widest=0.2))
    result = certified(rendezvous(tmp_path, REQUIREMENTS[0]))
    assert result.verdict == "proved" and set(ways_of(result)) == {CHARTS}
    assert 1 < len(ways_of(result)) <= 4


def test_where_charts_fail_the_plain_flow_goes_on(tmp_path, eager, monkeypatch):
    monkeypatch.setattr(stepping, "CHARTING", replace(CHARTING, quota=0))
    result = certified(rendezvous(tmp_path, REQUIREMENTS[0], vy=-1, x=[489, 491]))
    assert result.verdict == "proved" and set(ways_of(result)) == {TAYLOR}


@pytest.mark.parametrize("cause", ["cells", "errors"])
def test_charts_that_will_not_pay_are_given_up_early(tmp_path, monkeypatch, cause):
    tries, follow = [], stepping.CellController._try
    monkeypatch.setattr(stepping.CellController, "_try", lambda *a: tries.append(0) or follow(*a))
    gusts = {"disturbances": {"w": [-3e-5, 3e-5]}}, {"vx": DYNAMICS["vx"] + " + w"}
    tables, dynamics = gusts if cause == "errors" else ({}, {})
    if cause == "cells":
        # Every chart wants a thousand cells, of which the quota pays for a hundred.
        choose = stepping.CellController._choose
        monkeypatch.setattr(
            stepping.CellController,
            "_choose",
            lambda self, cell, x: choose(self, cell, x) if cell.members[0].proof.path[9:] else 0,
        )
    path = rendezvous(tmp_path, REQUIREMENTS[1], dynamics=DYNAMICS | dynamics, tables=tables)
    assert not parts_of(path) and 0 < len(tries) < 60


def test_charts_are_not_tried_where_they_would_not_pay(tmp_path):
    assert not parts_of(rendezvous(tmp_path / "two", vx=1, vy=-1))
    assert not parts_of(rendezvous(tmp_path / "tight"), tight=True)
    assert not parts_of(rendezvous(tmp_path / "late"), reached=0.95)
    assert not parts_of(rendezvous(tmp_path / "false", require("end", "y <= -2000"), vy=-1))


def saddle(folder, condition):
    """The runs from one side of x + v = p / 20 fall into the left well, and the others do not."""
    return write_problem(
        folder,
        6,
        {"x": [0.2, 0.3], "v": [-0.3, -0.2]},
        {"x": "v", "v": "x - x^3 - p / 20"},
        require("always", condition),
        parameters={"p": [-0.5, 0.5]},
    )


def turned(path):
    system = system_for(rigor.load_problem(path).source, backend_for())
    aim = CellGoal(rigor.search.goals.Goal(0.01, np.inf), 0.0, False, False)
    return turning.TurnedLeaf(system, "", aim, first_tolerances(system))


def test_a_leaf_is_turned_across_a_separatrix(tmp_path):
    leaf = turned(path := saddle(tmp_path, "x^2 <= 3"))
    problem = rigor.load_problem(path)
    normal = turning.ridge_normal(problem, "", leaf.tolerances)
    # Near the saddle, the separatrix is x + v = p / 20.
    assert normal * np.sign(normal[1]) == pytest.approx([-0.2, 0.4, 0.4], abs=0.03)
    ((done, _, _),) = leaf.parts()
    (cell,) = done.cells
    assert (
        cell.verdict == "safe"
        and rigor.search.survey.excesses_in(problem, "").max() + 3 <= (cell.bounds["r"][1])
    )
    # The axis across the ridge takes most of the halvings.
    letters = "".join(leaf.cells).lower()
    assert len(leaf.cells) > 3 and max(map(letters.count, "bc")) > len(letters) / 2
    assert check_leaf(Replayer(leaf.system), done) == 1


def test_a_leaf_is_not_turned_where_its_verdicts_differ_or_nothing_parts(tmp_path):
    assert not turned(saddle(tmp_path / "mixed", "x >= -1")).parts()
    calm = write_problem(
        tmp_path / "calm",
        2,
        {"x": [1, 2], "v": [0, 1]},
        {"x": "v", "v": "-x"},
        require("always", "x <= 9"),
    )
    assert not (leaf := turned(calm)).parts() and not leaf.steps


def test_a_faster_variable_gets_a_lighter_weight_and_dearer_errors_more_terms():
    rates, stretches = np.array([0.2, 0.002, 0.1]), np.array([1.0])
    costs = []
    for price in (1e3, 1e7):
        chooser = MonomialChooser(rates, stretches, price, (100.0, 1.0, 0.01), (2, 1e6, 14))
        weights, order = chooser.descend(((2, 2, 2), 6), (2, 8, 3))
        assert weights[0] <= weights[2] < weights[1]
        assert 0.01 < price * chooser.left_out((weights, order)) < 1
        costs.append(chooser.cost((weights, order)))
    assert costs[0] < costs[1]
    assert chooser.left_out(((1, 1, 1), 2)) == pytest.approx(rates.sum() ** 3)
