"""Charts enclose every run, whatever a stranger chooses, and what does not fit is refused."""

import itertools
import random
import re
from copy import copy
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from kernel_support import polynomials
from proving import mp, network_of, real, require, write_problem
from random_charts import chart_for, random_cells, start_of

import rigor
from rigor.errors import EnclosureError, InputError
from rigor.kernels.rigorous.model import from_floats
from rigor.kernels.rigorous.piece import HalfSpace
from rigor.kernels.rigorous.shapes import Shape, Step
from rigor.kernels.rigorous.space import space
from rigor.model.problem import Signal
from rigor.proof import container, cover
from rigor.proof.backends import backend_for
from rigor.proof.charts.polynomials import Substitution, chebyshev
from rigor.proof.charts.records import CHARTS, Chart, Monomials
from rigor.proof.records import Cell, Certificate, Leaf, Stage
from rigor.proof.system import system_for
from rigor.reporting.tubes import Tubes
from rigor.search import snapshots
from rigor.writers.certificate import write_certificate

LAST = require("end", "x <= 0")


def system_of(folder, initial, dynamics, *requirements, horizon=1, precision=None, **tables):
    path = write_problem(folder, horizon, initial, dynamics, *(requirements or [LAST]), **tables)
    backend = backend_for("arb" if precision else "binary64", precision)
    return system_for(rigor.load_problem(path).source, backend)


def bending(folder, *requirements, **options):
    """It reads a parameter and the time, and bends its box."""
    initial, dynamics = {"x": [1, 1.25], "y": 0}, {"x": "-p*x^2", "y": "x + t"}
    return system_of(
        folder, initial, dynamics, *requirements, parameters={"p": [0.9, 1.1]}, **options
    )


def bent(corner, t):
    p, x = 1 + real(corner[0]) / 10, real("1.125") + real(corner[1]) / 8
    return [x / (1 + p * x * t), mp.log(1 + p * x * t) / p + t * t / 2, t]


def time_after(chart, read, point, on_landmark):
    """When the run through a point leaves a chart, by the clock of its own cell."""
    frame, count = mp.matrix(chart.frame), len(read)
    offset = mp.matrix([point]) - mp.matrix([chart.centre])
    if count:
        offset -= mp.matrix([list(map(real, read))]) * frame[:count, :]
    eta = [*map(real, read), *(offset * frame[count:, :] ** -1)]
    assert max(map(abs, eta)) <= 1
    for path, steps, _ in chart.stages:
        sides = [(real(a + b - 1), real(b - a)) for a, b in cover.unit_box(path, len(eta))]
        own = [(x - centre) / radius for x, (centre, radius) in zip(eta, sides, strict=True)]
        if max(map(abs, own)) <= 1:
            if steps[-1].length is None:
                return on_landmark
            return point[-1] + sum(step.length + mp.fdot(step.tilt, own) for step in steps)
    raise AssertionError("no cell holds the run")


def use_of(proof, corner, point):
    """The largest share of the errors' reach that a point needs, in many directions."""
    centre = polynomials(proof.points.states)((*map(Fraction, corner), 0))
    miss = np.array(
        [float(exact - real(value)) for exact, value in zip(point, centre, strict=True)]
    )
    rows, size = proof.points.errors.rows(), len(point)
    # The clocks' own rounding, which `time_after` leaves out.
    rows = np.vstack([rows, 1e-14 * np.eye(size)])
    whitened = np.linalg.pinv(np.linalg.qr(rows, mode="r"))
    random_ones = whitened @ np.random.default_rng(0).normal(size=(size, 200))
    directions = np.hstack([np.eye(size), random_ones])
    return (abs(miss @ directions) / abs(rows @ directions).sum(axis=0)).max()


def flown(proof, rng, lengths, **options):
    """The proof after each chart, and the most of its errors that a run from a grid needs."""
    corners = list(itertools.product(["-1", "-0.7", "0", "0.5", "1"], repeat=2))
    times = dict.fromkeys(corners, real(0))
    for length in lengths:
        cells = options.get("cells") or random_cells(rng, 4, 2)
        chart = chart_for(proof, rng, length, **options | {"cells": cells})
        (proof := copy(proof)).take(chart)
        for corner, time in times.items():
            times[corner] = time_after(chart, corner[:1], bent(corner, time), real(1))
        yield proof, max(use_of(proof, c, bent(c, time)) for c, time in times.items())


# In each, one source of error is by far the largest.
@pytest.mark.parametrize(
    "options",
    [
        {"order": 3, "steps": 3, "cells": [""]},
        {"merged": 1},
        {"composed": 1, "cells": [""]},
        {"composed": 2, "merged": 2},
    ],
    ids=str,
)
def test_coarse_charts_enclose_every_run(tmp_path, options):
    rng, start = random.Random(0), start_of(bending(tmp_path), options.get("composed", 5))
    options = {"steps": 4, "order": 6, "tilt": 0.05} | options
    uses = [use for _, use in flown(start, rng, [0.3, 0.3, None], **options)]
    assert 0.01 < max(uses) <= 1


@pytest.mark.parametrize("precision", [None, 24])
def test_fine_charts_enclose_every_run_closely(tmp_path, precision):
    start = start_of(bending(tmp_path, precision=precision), 6)
    options = {"steps": 4, "order": 6, "merged": 5, "composed": 6, "tilt": 0.03}
    *_, (proof, _) = flight = list(flown(start, random.Random(1), [0.2, 0.3, None], **options))
    assert max(use for _, use in flight) <= 1
    assert proof.points.errors.box().max() < 1e-3 and proof.reach() == np.inf


def test_a_crossing_in_an_untraced_chart_has_no_snapshot(tmp_path):
    """It keeps its cells' monitors, whose evaluators are not those of the leaf's system."""
    system = bending(tmp_path, require("crossing", "y <= 9", surface="x - 0.9"))
    proof = start_of(system, 5)
    assert snapshots.packed(system, proof.evidence())
    proof.take(chart_for(proof, random.Random(0), 0.3, steps=4, order=5, cells=[""]))
    assert snapshots.packed(system, proof.evidence()) is None


def test_an_error_goes_through_the_slope_where_its_run_is(tmp_path):
    """The first chart's disturbance is the only error. x' = x^2 stretches the top of the box three
    times as much as its middle."""
    dynamics, noise = {"x": "w if t < 0.1 else x^2"}, {"w": [-0.01, 0.01]}
    system = system_of(tmp_path, {"x": [-0.5, 0.5]}, dynamics, horizon=0.9, disturbances=noise)
    proof, rng = start_of(system, 16), random.Random(0)
    proof.take(chart_for(proof, rng, None, order=2, merged=1, composed=16))
    cells = ["aa", "aA", "Aa", "AA"]
    proof.take(chart_for(proof, rng, None, cells=cells, steps=6, order=9, merged=10, composed=16))
    top = real("0.501")
    use = use_of(proof, ["1"], [top / (1 - top * real("0.8")), real("0.9")])
    assert 0.5 < use <= 1


def test_a_chart_under_given_signals_follows_them(tmp_path):
    system = system_of(tmp_path, {"x": [0, 1]}, {"x": "w - x"}, disturbances={"w": [-1, 1]})
    widths = []
    for signals in (None, {"w": Signal((0.0,), ("0.5",))}):
        proof = start_of(system, 1, "", signals).half("A")
        proof.take(chart_for(proof, random.Random(0), None, steps=8, merged=1, composed=1))
        assert use_of(proof, ["1"], [(1 + mp.exp(-1)) / 2, 1]) <= 1
        widths.append(proof.points.errors.box()[0])
    assert widths[0] > 1 - np.exp(-1) and widths[1] < 1e-4


def test_a_half_goes_on_with_its_own_starts_and_parameter(tmp_path):
    proof, rng = start_of(bending(tmp_path), 5), random.Random(0)
    proof.take(chart_for(proof, rng, 0.5, steps=6))
    proof = proof.half("A").half("b")
    proof.take(chart_for(proof, rng, None, steps=6))
    for a, b in itertools.product((-1, 1), repeat=2):
        assert use_of(proof, (a, b), bent(((a + 1) / 2, (b - 1) / 2), 1)) <= 1
    assert proof.points.errors.box().max() < 1e-3


@pytest.mark.parametrize("power", [1, 2, 5, 12])
def test_the_chebyshev_form_is_the_same_polynomial(power):
    monomials = space((1, 2, 0), power + 2)
    terms = np.random.default_rng(power).normal(size=(monomials.size, 1))
    model = from_floats(backend_for(), monomials, terms)
    series = chebyshev(model)
    for point in [(Fraction(1, 3), Fraction(-4, 5), 0), (1, 1, 0)]:
        value = sum(
            real(term) * mp.chebyt(i, real(point[0])) * mp.chebyt(j, real(point[1]))
            for (i, j, _), (term,) in zip(
                monomials.exponents.tolist(), series.floats(), strict=True
            )
        )
        assert abs(value - real(polynomials(model)(point)[0])) <= series.errors()[0] < 1e-11


def through_charts(system, lengths=(0.25, 0.25, None), cells=("b", "Ba", "BA"), **options):
    proof, rng, charts = start_of(system, 5), random.Random(0), []
    for length in lengths:
        charts.append(chart_for(proof, rng, length, cells=cells, steps=4, **options))
        proof.take(charts[-1])
    return charts, proof


def over_the_box(measure):
    values = [measure(corner) for corner in itertools.product((-1, 0, 1), repeat=2)]
    return min(values), max(values)


def when_x_is(corner, level):
    p, x = 1 + real(corner[0]) / 10, real("1.125") + real(corner[1]) / 8
    return (1 / real(level) - 1 / x) / p


@pytest.mark.parametrize(
    ("requirement", "lengths", "excess", "time"),
    [
        (LAST, (0.25, 0.25, None), lambda c: bent(c, 1)[0], lambda c: 1),
        (require("always", "x <= 0"), (0.5, None), lambda c: bent(c, 0)[0], lambda c: 0),
        (
            require("sometime", "x + (t - 0.4)^2*20 <= 0", during=[0.1, 0.8]),
            (None, 0.1, None, None),
            lambda c: min(bent(c, t)[0] + (t - 0.4) ** 2 * 20 for t in np.arange(0.4, 0.43, 1e-4)),
            lambda c: 0.415,
        ),
        (
            require("sometime", "y <= 0", during=[0.3, 0.5]),
            (0.2, None, None, 0.2),
            lambda c: bent(c, real("0.3"))[1],
            lambda c: 0.3,
        ),
        (
            require("crossing", "t <= 0", surface="x - 0.75"),
            (0.25, 0.15, None),
            lambda c: when_x_is(c, "0.75"),
            lambda c: when_x_is(c, "0.75"),
        ),
    ],
    ids=lambda value: value["when"] if isinstance(value, dict) else "",
)
def test_a_requirement_is_bounded_through_charts(tmp_path, requirement, lengths, excess, time):
    _, proof = through_charts(bending(tmp_path, requirement), lengths)
    found, (low, high), (first, last) = (
        proof.evidence().finding(0),
        *map(over_the_box, (excess, time)),
    )
    assert low - 0.2 < found.low <= low and high <= found.high < high + 0.2
    assert found.times[0] <= first and last <= found.times[1] < last + 0.6


def test_nothing_is_said_of_a_window_that_the_charts_have_not_covered(tmp_path):
    requirements = (
        require("always", "x <= 2", "always"),
        require("sometime", "x <= 2", "later", during=[0.7, 1]),
        require("crossing", "x <= 2", "some", surface="x - 0.75"),
        require("crossing", "x <= 2", "none", surface="x - 0.1"),
        require("crossing", "x <= 2", "below", surface="x - 1.1"),
    )
    _, proof = through_charts(bending(tmp_path, *requirements), (0.2, 0.2))
    assert not any(found.holds or found.fails for found in proof.evidence().findings())
    assert 0.39 < proof.reach() <= 0.4


@pytest.mark.parametrize(("level", "fails"), [("0.1", True), ("0.53", False)])
def test_a_crossing_that_runs_may_miss_does_not_hold(tmp_path, level, fails):
    system = bending(tmp_path, require("crossing", "x <= 2", surface=f"x - {level}"))
    found = through_charts(system)[1].evidence().finding(0)
    assert not found.holds and found.fails == fails


def test_a_crossing_in_one_cell_says_nothing_of_another(tmp_path):
    crossing = require("crossing", "x <= 2", surface="x - 0.6")
    system = system_of(tmp_path, {"x": [1, 2]}, {"x": "-1"}, crossing)
    found = through_charts(system, [None], cells="aA", merged=1)[1].evidence().finding(0)
    assert not (found.holds or found.fails)


def test_a_witness_must_serve_every_cell(tmp_path):
    dip = require("sometime", "x + 9*(t - 0.5)^2 <= 0")
    system = system_of(tmp_path, {"x": [1, 2]}, {"x": "0*x"}, dip)
    found = through_charts(system, [None], cells="aA", merged=1)[1].evidence().finding(0)
    assert 0.8 < found.low <= 1 and 2 <= found.high < 2.2


@pytest.mark.parametrize("rest", [0.25, None])
def test_a_landmark_within_a_chart_ends_a_window(tmp_path, rest):
    requirements = (
        require("always", "(1 if t < 0.5 else 5) <= 2", "last", during=[0, 0.5]),
        require("sometime", "t >= 0.6", "late", during=[0, 0.5]),
    )
    proof = start_of(system_of(tmp_path, {"x": [1, 2]}, {"x": "-x"}, *requirements), 1)
    chart = chart_for(proof, random.Random(0), None, merged=1, composed=1)
    ((_, steps, _),) = chart.stages
    proof.take(chart._replace(stages=(Stage("", (*steps, steps[0]._replace(length=rest))),)))
    assert all(found.fails for found in proof.evidence().findings())


def test_a_disturbance_shows_in_the_bounds_and_the_times(tmp_path):
    requirements = LAST, require("sometime", "t >= 2", "late")
    noise = {"w": [-1, 1]}
    system = system_of(tmp_path, {"x": [0, 0.01]}, {"x": "w"}, *requirements, disturbances=noise)
    proof, rng, orders = start_of(system, 1), random.Random(0), {"merged": 1, "composed": 1}
    proof.take(chart_for(proof, rng, 0.25, **orders))
    # A run's clock gains 0.25 + 0.1 eta, where eta is about 4 x.
    chart = chart_for(proof, rng, 0.25, steps=1, **orders)
    ((_, (step,), _),) = chart.stages
    proof.take(chart := chart._replace(stages=(Stage("", (step._replace(tilt=(0.1, 0.0)),)),)))
    ends = [time_after(chart, [], [real(x), real("0.25")], None) for x in ("-0.25", "0.26")]
    assert 0.3 < proof.reach() <= min(ends) and max(ends) <= proof.time().latest < 0.7
    proof.take(chart_for(proof, rng, None, cells=["b", "B"], **orders))
    found = proof.evidence().finding(0)
    assert -1.5 < found.low <= -1 and 1.01 <= found.high < 1.5


def test_a_chart_spans_the_times_of_all_its_runs(tmp_path):
    dip = require("sometime", "t >= 3")
    system = system_of(tmp_path, {"x": [0, 1]}, {"x": "0*x"}, dip, horizon=2)
    proof, rng, orders = start_of(system, 1), random.Random(0), {"merged": 1, "composed": 1}
    times = {x: [real(0)] for x in (0, 1)}
    for cells in ([""], ["a", "A"]):
        chart = chart_for(proof, rng, 0.4, cells=cells, steps=1, tilt=0.35, **orders)
        proof.take(chart)
        for x, own in times.items():
            own.append(time_after(chart, [], [real(x), own[-1]], None))
        first, last = [piece for piece in proof.monitors[0].pieces if not piece.values][-1].whole[0]
        assert all(first <= own[-2] and own[-1] <= last for own in times.values())


def test_terms_that_a_chart_leaves_out_become_errors(tmp_path):
    initial, parameters = {"x": "p^2"}, {"p": [-1, 1]}
    proof = start_of(system_of(tmp_path, initial, {"x": "-x"}, parameters=parameters), 4)
    chart = chart_for(proof, random.Random(0), None, steps=4, merged=1, composed=1)
    with pytest.raises(EnclosureError, match="not proved to lie in"):
        proof.enter(chart._replace(centre=(0.0, chart.centre[1])))


def test_a_half_keeps_what_was_shown_of_its_own_starts(tmp_path):
    proof = through_charts(bending(tmp_path, require("end", "x <= 0.53")))[1]
    assert proof.half("A").half("b").evidence().finding(0).holds
    assert proof.half("a").half("B").half("a").evidence().finding(0).fails


def test_cells_and_cuts_see_each_start_where_a_chart_ends(tmp_path):
    evidence = through_charts(bending(tmp_path, require("end", "x <= 0.53")))[1].evidence()
    assert not (evidence.finding(0).holds or evidence.finding(0).fails)
    assert evidence.half("A").half("b").finding(0).holds
    assert evidence.half("a").half("B").half("a").finding(0).fails
    assert evidence.within(HalfSpace([-1, 1], -0.5)).finding(0).holds
    assert evidence.within(HalfSpace([1, -1], -0.5)).finding(0).fails


def closed(system, steps):
    """After a closing chart over x, whose cells take so many of four steps to the horizon."""
    quarter = Step(0.25, (), Shape((1, 1, 1), 5, (1, 1, 1), 1), 1)
    flight = (quarter, quarter, quarter, quarter._replace(length=None))
    stages = tuple(Stage(path, flight[:count]) for path, count in steps.items())
    chart = Chart((1.5, 0.0), ((0.501, 0.0), (0.0, 1e-9)), stages, None, Monomials((1,), 1), ())
    (proof := start_of(system, 1)).take(chart)
    return chart, proof


def falling(folder, *requirements):
    return system_of(folder, {"x": [1, 2]}, {"x": "-1 + 0*x"}, *requirements)


def test_a_closing_charts_cells_may_end_once_they_have_a_witness(tmp_path):
    system = falling(tmp_path, require("sometime", "x <= 1.2"))
    found = closed(system, {"a": 2, "A": 4})[1].evidence().finding(0)
    assert found.holds and found.high > -0.2 and found.low == -np.inf
    assert not closed(system, {"a": 4, "A": 2})[1].evidence().finding(0).holds


@pytest.mark.parametrize(
    ("requirement", "verdict"),
    [
        (require("always", "x >= -0.1"), "holds"),
        (require("end", "x >= 1.1"), "fails"),
        (require("sometime", "x <= -0.1"), "fails"),
        (require("crossing", "x <= 9", surface="x + 0.1"), "fails"),
    ],
    ids=lambda value: value["when"] if isinstance(value, dict) else "",
)
def test_a_closing_chart_covers_a_window_only_if_every_cell_does(tmp_path, requirement, verdict):
    system = falling(tmp_path, requirement)
    _, whole = closed(system, {"a": 4, "A": 4})
    assert getattr(whole.evidence().finding(0), verdict) and whole.reach() == np.inf
    for steps in ({"a": 3, "A": 4}, {"a": 4, "A": 3}):
        _, short = closed(system, steps)
        found = short.evidence().finding(0)
        assert not (found.holds or found.fails) and 0.74 < short.reach() < 0.76


def test_a_cell_that_ends_early_leaves_a_crossing_open(tmp_path):
    """The runs of one cell all cross too early. Some of the other's cross late enough."""
    system = falling(tmp_path, require("crossing", "t >= 0.95", surface="x - 0.6"))
    assert not closed(system, {"a": 4, "A": 1})[1].evidence().finding(0).fails


@pytest.mark.parametrize("steps", [{"a": 2, "A": 4}, {"a": 4, "A": 2}])
def test_a_chart_lasts_until_its_last_cell_ends(tmp_path, steps):
    _, proof = closed(falling(tmp_path, require("sometime", "x <= -1")), steps)
    (piece,) = (piece for piece in proof.monitors[0].pieces if not piece.values)
    assert 1 <= piece.whole[0][1] < 1.01


def test_a_closing_charts_cells_may_end_once_they_have_crossed(tmp_path):
    system = system_of(
        tmp_path, {"x": [1, 2]}, {"x": "-2 + 0*x"}, require("crossing", "t <= 1", surface="x - 0.6")
    )
    assert closed(system, {"a": 2, "A": 3})[1].evidence().finding(0).holds
    found = closed(system, {"a": 2, "A": 2})[1].evidence().finding(0)
    assert not (found.holds or found.fails)


def test_no_chart_follows_a_closing_one(tmp_path):
    chart, proof = closed(falling(tmp_path), {"": 2})
    with pytest.raises(EnclosureError, match="follows a closing one"):
        proof.take(chart)


def test_a_cell_may_be_halved_after_its_last_step(tmp_path):
    system = falling(tmp_path, require("end", "(x - 0.5)^3 - (x - 0.5) / 4 <= 0.13"))
    chart, whole = closed(system, {"": 4})
    halves = (Stage(path, ()) for path in ("aa", "aA", "Aa", "AA"))
    chart = chart._replace(stages=(*chart.stages, *halves))
    assert not whole.evidence().finding(0).holds
    assert not fault_of(tmp_path, certificate_of(system, [chart]))
    assert container.read(tmp_path / "c.rigor") == certificate_of(system, [chart])


def test_too_many_merged_monomials_are_refused():
    monomials, linear = space((1,) * 20, 5), space((1,), 1)
    arguments = from_floats(backend_for(), linear, np.zeros((2, 20)))
    with pytest.raises(EnclosureError, match="merged monomials"):
        Substitution(monomials, arguments, linear)


@pytest.fixture(scope="module")
def proved(tmp_path_factory):
    system = bending(tmp_path_factory.mktemp("charts"), require("end", "x <= 0.6"))
    return system, through_charts(system)[0]


def certificate_of(system, charts, cell=None):
    leaf = Leaf("", (Stage("", tuple(charts), CHARTS),), (cell or Cell("", "safe"),))
    return Certificate(system.problem.source, "binary64", 53, "proved", (leaf,), None)


def fault_of(folder, certificate, arithmetic="binary64"):
    write_certificate(certificate, folder / "c.rigor")
    result = rigor.check(folder / "c.rigor", jobs=1, arithmetic=arithmetic)
    return "" if result else result.message


@pytest.mark.parametrize("arithmetic", ["binary64", "arb"])
def test_a_certificate_of_charts_is_read_whole_and_checks(tmp_path, proved, arithmetic):
    assert not fault_of(tmp_path, certificate_of(*proved), arithmetic)
    assert container.read(tmp_path / "c.rigor") == certificate_of(*proved)


def scaled(rows, index, factor):
    return tuple(tuple(x * factor for x in r) if i == index else r for i, r in enumerate(rows))


def to_the_landmark(stage):
    return stage._replace(steps=(*stage.steps, stage.steps[0]._replace(length=None, tilt=())))


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda c: {"frame": scaled(c.frame, 1, 0.99)}, "not proved to lie in"),
        (lambda c: {"frame": scaled(c.frame, 3, 0.9)}, "not proved to lie in"),
        (lambda c: {"frame": scaled(c.frame, 0, -1)}, "not proved to lie in"),
        (lambda c: {"centre": (*c.centre[:2], c.centre[2] + 1e-3)}, "not proved to lie in"),
        (lambda c: {"frame": scaled(c.frame, 2, 0)}, "singular"),
        (lambda c: {"error_frame": scaled(c.error_frame, 2, 0)}, "singular"),
        (lambda c: {"frame": scaled(c.frame, 1, 1e308)}, "fails"),
        (lambda c: {"frame": c.frame[1:]}, "does not fit"),
        (lambda c: {"centre": c.centre[1:]}, "does not fit"),
        (lambda c: {"error_frame": c.error_frame[1:]}, "does not fit"),
        (lambda c: {"merged": Monomials((1, 1), 3)}, "does not fit"),
        (lambda c: {"composed": Monomials((1, 1, 1), 3)}, "does not fit"),
        (lambda c: {"merged": Monomials((9, 9, 9, 9), 1)}, "not proved to lie in"),
        (lambda c: {"merged": None}, "does not fit"),
        (lambda c: {"merged": None, "error_frame": ()}, "follows a closing one"),
        (lambda c: {"stages": ()}, "must tile"),
        (lambda c: {"stages": c.stages[1:]}, "must tile"),
        (lambda c: {"stages": (*c.stages, c.stages[0])}, "must tile"),
        (lambda c: {"stages": [c.stages[0]._replace(path=p) for p in "eE"]}, "must tile"),
        (lambda c: {"stages": (c.stages[0]._replace(steps=()), *c.stages[1:])}, "needs steps"),
        (lambda c: {"stages": (to_the_landmark(c.stages[0]), *c.stages[1:])}, "different sides"),
    ],
)
def test_a_changed_chart_is_rejected(tmp_path, proved, change, cause):
    system, (first, second, last) = proved
    charts = first, second._replace(**change(second)), last
    assert re.search(f"step rule: .*{cause}", fault_of(tmp_path, certificate_of(system, charts)))


def test_a_box_must_hold_the_errors_too(tmp_path):
    system = system_of(tmp_path, {"x": [0, 1]}, {"x": "w"}, disturbances={"w": [-1, 1]})
    proof, rng = start_of(system, 1), random.Random(0)
    proof.take(chart_for(proof, rng, 0.5, merged=1, composed=1))
    chart = chart_for(proof, rng, None, merged=1, composed=1)
    proof.enter(chart)
    with pytest.raises(EnclosureError, match="not proved to lie in"):
        proof.enter(chart._replace(frame=scaled(chart.frame, 0, 0.9)))


def test_false_claims_on_charts_are_rejected(tmp_path, proved):
    system, charts = proved
    low, high = map(float, over_the_box(lambda corner: bent(corner, 1)[0]))

    def bounded(*bound):
        return fault_of(tmp_path, certificate_of(system, charts, Cell("", "safe", {"r": bound})))

    assert not bounded(low - 0.01, high + 0.01)
    assert "bound rule" in bounded(low + 1e-9, None) and "bound rule" in bounded(None, high - 1e-9)
    assert "safe is not proved" in fault_of(tmp_path, certificate_of(system, charts[:2]))
    roomy = {"centre": (0.0,) * 3, "frame": ((0.0,) * 3, *map(tuple, (9 * np.eye(3)).tolist()))}
    extra = certificate_of(system, [*charts, charts[-1]._replace(**roomy)])
    assert "past the horizon" in fault_of(tmp_path, extra)
    source = replace(
        system.problem.source, text=system.problem.source.text.replace(b"0.6", b"0.588")
    )
    forged = replace(certificate_of(system, charts), source=source)
    assert "safe is not proved" in fault_of(tmp_path, forged)


@pytest.mark.parametrize(
    "change",
    [
        {"centre": (1, 2, 3)},
        {"frame": ((1.0,) * 27,)},
        {"merged": Monomials((0, 1), 2)},
        {"composed": Monomials((1, 1), 0)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_malformed_chart_is_not_written(tmp_path, proved, change):
    system, (first, *_) = proved
    with pytest.raises(InputError, match="cannot be written"):
        write_certificate(certificate_of(system, [first._replace(**change)]), tmp_path / "c.rigor")


SAMPLED = {"inputs": ["x"], "outputs": ["u"], "period": 0.5}


@pytest.mark.parametrize(
    ("initial", "dynamics", "tables", "cause"),
    [
        ({}, {"x": "u"}, {"controller": SAMPLED, "network": network_of(([[1]], [0]))}, "samples"),
        ({"z": 1}, {"x": "-x", "z": "-z"}, {}, "integrated apart"),
        (
            {"z": "1 if p < 0 else 2"},
            {"x": "z", "z": "-z"},
            {"parameters": {"p": [-1, 1]}},
            "forks",
        ),
        (
            {f"z{i}": 1 for i in range(25)},
            {"x": "-x"} | {f"z{i}": "x" for i in range(25)},
            {},
            "more than 26 axes",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_charts_cannot_carry_is_refused_by_name(tmp_path, initial, dynamics, tables, cause):
    system = system_of(tmp_path, {"x": [0, 1], **initial}, dynamics, **tables)
    with pytest.raises(EnclosureError, match=f"charts cannot .*{cause}"):
        start_of(system, 2)


def test_every_strand_of_a_cell_is_merged(tmp_path):
    dynamics = {"x": "1 if p < 0 else 2"}
    system = system_of(tmp_path, {"x": [0, 1]}, dynamics, parameters={"p": [-1, 1]})
    proof = start_of(system, 2)
    proof.take(chart_for(proof, random.Random(0), None, order=2, merged=1, composed=2))
    assert max(use_of(proof, (p, 1), [1 + rate, 1]) for p, rate in ((-1, 1), (1, 2))) <= 1


def test_a_tube_through_charts_holds_every_run(proved):
    tube = Tubes(certificate_of(*proved)).over()
    assert tube.times[-1, 1] == 1 and (tube.high - tube.low).max() < 0.7
    for corner in itertools.product((-1, 1), repeat=2):
        for times, low, high in zip(tube.times[::5], tube.low[::5], tube.high[::5], strict=True):
            states = np.array([bent(corner, time)[:2] for time in times], float)
            assert (low <= states).all() and (states <= high).all()
