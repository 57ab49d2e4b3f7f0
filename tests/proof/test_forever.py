"""The rule for ever: how it is read, what it accepts, and forgeries that it must reject."""

from dataclasses import replace
from fractions import Fraction
from functools import cache

import onnx
import pytest
from forever_support import (
    HAND,
    adder,
    by_hand,
    fault_of,
    finite,
    problem_of,
    recurrent_set,
    statement_of,
)
from proving import network_of, require

import rigor
from rigor.errors import InputError
from rigor.model import graph
from rigor.model.forever.conserved import Expander, polynomial_of
from rigor.model.forever.lasting import LastingLoop, ReadsTimeError
from rigor.model.forever.records import ApproachPart, Conserved, ParameterRange
from rigor.model.reader import read_problem
from rigor.proof import container
from rigor.proof.forever import Extension
from rigor.proof.records import Cell, Counterexample, Cut, Lap, Leaf
from rigor.writers.certificate import packed

LOW = require("always", "x <= 2", "low")


def loop_of(dynamics, *requirements, span=8.0, **tables):
    initial = dict.fromkeys([*dynamics, *tables.get("update", {})], 1)
    source = problem_of(initial, dynamics, *(requirements or [LOW]), **tables).source
    return LastingLoop(read_problem(replace(source, followed=span)))


def with_cells(certificate, **changes):
    def changed(leaf):
        return replace(leaf, cells=tuple(replace(cell, **changes) for cell in leaf.cells))

    return replace(certificate, leaves=tuple(map(changed, certificate.leaves)))


@cache
def honest():
    return by_hand(problem_of({"x": [1, 1.5]}, {"x": "-x"}, LOW), 2.0, recurrent_set(0.0, 0.5))


# ---- Reading


@pytest.mark.parametrize(
    ("requirement", "tables", "message"),
    [
        (require("end", "x <= 2"), {}, "has no end"),
        (require("always", "x <= 2", during=[-1, "forever"]), {}, r"within \[0, forever\]"),
        (require("always", "x <= 2", during=["forever", "forever"]), {}, "forever"),
        (require("always", "x <= 2", during=[1, "forever"]), {"horizon": 5}, "only if the horizon"),
        ({**LOW, "during": [1, "forever"]}, {"parameters": {"forever": [3, 3]}}, "rename"),
        ({**LOW, "until": "x - 0.5"}, {}, "cannot go with `until`"),
        (LOW, {"event": [{"name": "e", "surface": "x", "set": {"x": 1}}]}, r"with \[\[event"),
        (LOW, {"noise": {"w": {"sigma": 1}}, "risk": 0.1}, "noise"),
        ({**LOW, "during": [1e6, "forever"]}, {"period": 1, "update": {"x": "x"}}, "periods"),
    ],
)
def test_what_is_refused(requirement, tables, message):
    with pytest.raises(InputError, match=message):
        problem_of({"x": 1}, {"x": "-x"}, requirement, **tables)


def test_a_constant_named_forever_keeps_its_meaning():
    window = {**LOW, "during": [1, "forever"]}
    problem = problem_of({"x": 1}, {"x": "-x"}, window, constants={"forever": 3})
    assert not (problem.forever or problem.requirements[0].endless)
    assert graph.rational(problem.horizon) == graph.rational(problem.requirements[0].during[1]) == 3


@pytest.mark.parametrize(("span", "message"), [(2.0, "past every time"), (6.5, "whole number")])
def test_runs_are_followed_past_every_window_for_whole_periods(span, message):
    for window in ([0, 3], [3, "forever"]):
        late = {**LOW, "during": window}
        source = problem_of({"x": 1}, {}, late, period=1, update={"x": "x/2"}).source
        with pytest.raises(InputError, match=message):
            read_problem(replace(source, followed=span))


# ---- What matters


@pytest.mark.parametrize(
    ("dynamics", "tables", "states"),
    [
        ({"x": "-x", "fuel": "abs(x)", "cost": "fuel + sin(t)"}, {}, ("x",)),
        ({"x": "-x"}, {"period": 1, "update": {"n": "n + 1"}}, ("x",)),
        ({"x": "-x + y", "y": "z", "z": "1"}, {}, ("x", "y", "z")),
        ({}, {"period": 1, "update": {"x": "x/2 + n/99", "n": "n + 1"}}, ("x", "n")),
        # Each of these may end the run: by blowing up, or by being undefined.
        ({"x": "-x", "y": "y^2"}, {}, ("x", "y")),
        ({"x": "-x", "y": "z^2", "z": "y^2"}, {}, ("x", "y", "z")),
        ({"x": "-x", "y": "1/(1000 - clock)", "clock": "1"}, {}, ("x", "clock")),
        ({"x": "-x"}, {"period": 1, "update": {"n": "sqrt(n - 0.001)"}}, ("x", "n")),
        ({"x": "-x"}, {"period": 1, "update": {"n": "n + 1", "m": "log(99 - n)"}}, ("x", "n")),
    ],
)
def test_the_states_that_matter(dynamics, tables, states):
    assert loop_of(dynamics, **tables).states == states


@pytest.mark.parametrize(
    ("term", "value"),
    [
        ("(1 if t < 5 else 2)", 2),
        ("(1 if t > 5 else 2)", 1),
        ("min(t/5, 1)", 1),
        ("max(3 - pi*t, -4)", -4),
        ("ramp(t)", 7),
        ("ramp(5 - t)", 3),
    ],
)
def test_a_switch_that_is_past_leaves_its_last_branch(term, value):
    ramp = {"ramp": {"points": [0, 6], "values": [3, 7]}}
    assert graph.rational(loop_of({"x": term}, tables=ramp).rates["x"]) == value


@pytest.mark.parametrize(
    "term",
    [
        *("sin(t)", "exp(-t)", "(1 if t < 9 else 2)", "(1 if t <= 8 else 2)", "min(t/9, 1)"),
        *("(1 if (t - 20)^2 > 1 else 2)", "(1 if abs(t - 20) > 1 else 2)", "slope(t)", "ramp(t/2)"),
        "(1 if (t if t < 20 else t - 99) > 1 else 2)",
        "(1 if t - 1 + 0*sqrt(30 - t) > 0 else 2)",
    ],
)
def test_the_time_is_never_forgotten(term):
    ramp = {"points": [0, 6], "values": [3, 7]}
    with pytest.raises(ReadsTimeError):
        loop_of({"x": term}, tables={"ramp": ramp, "slope": ramp | {"outside": "extend"}})


def test_the_time_counts_in_a_condition_and_in_an_update():
    with pytest.raises(ReadsTimeError):
        loop_of({"x": "-x"}, require("always", "x + t/1000 <= 2"))
    with pytest.raises(ReadsTimeError):
        loop_of({"x": "-x"}, period=1, update={"x": "x + t/1000"})


@pytest.mark.parametrize(
    ("dynamics", "update", "is_conserved"),
    [
        ({"x": "y*tanh(x*y)", "y": "-x*tanh(x*y)"}, {}, True),
        ({"x": "y", "y": "-x"}, {"x": "0.6*x + 0.8*y", "y": "0.8*x - 0.6*y"}, True),
        ({"x": "y + 1e-30*x", "y": "-x"}, {}, False),
        ({"x": "y*tanh(x)", "y": "-x*tanh(y)"}, {}, False),
        ({"x": "y", "y": "-x"}, {"x": "x + 1e-30"}, False),
        ({"x": "y*(x + y)^20", "y": "-x*(x - y)^20"}, {}, False),
    ],
)
def test_a_quantity_is_conserved_only_exactly(dynamics, update, is_conserved):
    loop = loop_of(dynamics, **({"period": 1, "update": update} if update else {}))
    norm = polynomial_of(((1, ("x", "x")), (1, ("y", "y"))))
    assert any(Expander(loop.rates, loop.updates).of(norm)) != is_conserved


# ---- Sets and laps


def test_a_set_that_is_given_by_hand_is_checked_in_both_arithmetics():
    certificate = container.unpack(packed(honest()))
    assert certificate == honest() and certificate.verdict == "proved"
    assert not fault_of(certificate) and not fault_of(certificate, arithmetic="arb", precision=64)


def test_a_set_holds_exactly_its_own_states():
    problem = problem_of(
        {"x": 1, "y": 1, "n": 0},
        {"x": "k*(y - x) + n", "y": "k*(x - y) - n"},
        LOW,
        parameters={"k": [1, 4]},
        period=1,
        update={"n": "n"},
    )
    total = Conserved(((1, ("x",)), (1, ("y",))), 1.0, 3.0)
    centre, basis = ((0.0, 0.0, 0.5), (0.25, 0.0, 0.5), (5.0, 0.0, 0.0)), ((1.0, 0.5), (0.0, 1.0))
    shape = (ParameterRange("k", 2.0, 3.0),), (total,), centre, (*basis, (0.0, 0.0))
    chosen = HAND._make((1.0, ("x", "y", "n"), *shape))
    ends = read_problem(replace(problem.source, followed=1.0, part=ApproachPart((chosen,))))
    ((tests),) = (part.parts for part in ends.requirements[-1].condition.parts)

    def holds(x, y, n=5, k=2.5):
        values = {"x": x, "y": y, "n": n, "k": k}
        numbers = {name: graph.number(Fraction(value)) for name, value in values.items()}
        return all(graph.rational(graph.substitute(test, numbers)) <= 0 for test in tests)

    # With d = (x - y)/2, y is (1.5 d + 0.125, -d - 0.25).
    assert holds(1.5, 0.5) and holds(0.25, 1.75) and holds(0.5, 0.5, k=2) and holds(1.5, 1.5, k=3)
    assert not (holds(1.6, 0.4) or holds(0.24, 1.76) or holds(0.49, 0.5) or holds(1.51, 1.5))
    assert not (
        holds(1, 1, n=5.01) or holds(1, 1, n=4.99) or holds(1, 1, k=1.9) or holds(1, 1, k=3.1)
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_a_lap_starts_from_all_of_its_set(sign):
    problem = problem_of({"x": 0}, {"x": "-x"}, require("always", f"{sign}*x <= 0.499"))
    assert "set 1, leaf" in fault_of(by_hand(problem, 1.0, recurrent_set(0.0, 0.5), forged=True))


def test_a_lap_is_judged_between_its_ends():
    swing = require("always", "x <= 0.3", "low")
    problem = problem_of({"x": 0, "v": 0}, {"x": "v", "v": "-x - v"}, swing)
    box = HAND._make((8.0, ("x", "v"), (), (), ((0.0,), (0.0,)), ((0.1, 0.0), (0.0, 1.0))))
    assert "set 1, leaf" in fault_of(by_hand(problem, 1.0, box, forged=True))


@pytest.mark.parametrize("tables", [{}, {"period": 1, "update": {"y": "sqrt(x)"}}])
def test_a_state_that_does_not_matter_must_stay_defined(tables):
    dynamics = {"x": "-0.1 - x"} | ({} if tables else {"y": "sqrt(x)"})
    problem = problem_of({"x": [1, 1.1], "y": 0}, dynamics, LOW, **tables)
    lap = read_problem(replace(problem.source, followed=1.0, part=HAND))
    assert "y" in lap.initial and (lap.updates or lap.dynamics)["y"].variables == {"x"}


def test_the_memory_and_what_the_network_reads_matter():
    controller = {"inputs": ["c"], "outputs": ["u"], "period": 1, "memory": {"h": "next"}}
    statement = statement_of({"x": 0, "c": 0}, {"x": "u - x", "c": "1"}, LOW, controller=controller)
    source = replace(rigor.load_problem(statement, network=adder(0.5)).source, followed=2.0)
    (x, c, memory) = LastingLoop(read_problem(source)).states
    assert (x, c) == ("x", "c") and memory.endswith(" before")
    assert memory in read_problem(replace(source, part=ApproachPart())).initial


def test_two_outputs_are_not_taken_for_one():
    network = network_of(([[1.0], [2.0]], [0.0, 0.0]), "Tanh")
    controller = {"inputs": ["x"], "outputs": ["a", "b"]}
    for rate, is_conserved in (("-a", True), ("-b", False)):
        statement = statement_of(
            {"x": 1, "y": 1}, {"x": "a", "y": rate}, LOW, controller=controller
        )
        problem = rigor.load_problem(statement, network=onnx.load_from_string(network))
        total = polynomial_of(((1, ("x",)), (1, ("y",))))
        assert any(Expander(problem.dynamics, {}).of(total)) != is_conserved


def test_a_set_that_does_not_quite_return():
    creep = problem_of({"x": [0.1, 0.2]}, {"x": "1e-9*x"}, LOW)
    assert "set 1, leaf" in fault_of(by_hand(creep, 1.0, recurrent_set(0.0, 0.5), forged=True))


def test_a_set_in_which_a_requirement_fails():
    late = problem_of({"x": [0, 0.1]}, {"x": "(3 - x)/100"}, LOW)
    assert "set 1, leaf" in fault_of(by_hand(late, 1.0, recurrent_set(2.0, 2.5), forged=True))


def test_a_lap_covers_a_late_window_from_its_own_start():
    late = {**LOW, "during": [4, "forever"]}
    problem = problem_of({"x": [1, 1.5]}, {"x": "-x"}, late)
    assert not fault_of(by_hand(problem, 4.0, recurrent_set(0.0, 1.5, lap=5.0)))
    assert fault_of(by_hand(problem, 4.0, recurrent_set(0.0, 2.5, lap=5.0), forged=True))


def test_runs_that_do_not_end_in_the_set():
    two_wells = problem_of({"x": [1.1, 1.2]}, {"x": "x*(x - 1)*(3 - x)/100"}, LOW)
    forged = by_hand(two_wells, 1.0, recurrent_set(0.0, 0.25, lap=20.0), forged=True)
    assert fault_of(forged).startswith("leaf")


def test_a_lap_that_takes_no_time():
    (lap,) = honest().laps
    for length in (0.0, -1.0):
        forged = replace(honest(), laps=(lap._replace(set=lap.set._replace(lap=length)),))
        assert "must be positive" in fault_of(forged)
        with pytest.raises(InputError, match="forever"):
            packed(forged)


def test_a_lap_that_ends_between_samples():
    problem = problem_of({"x": [0.1, 0.2]}, {"x": "-x"}, LOW, period=1, update={"x": "3*x"})
    (lap,) = honest().laps
    forged = by_hand(problem, 1.0, None, forged=True)
    forged = replace(forged, laps=(lap._replace(set=lap.set._replace(lap=0.5)),))
    assert "whole number of periods" in fault_of(forged)


@pytest.mark.parametrize(
    ("initial", "dynamics", "tables", "message"),
    [
        ({}, {"x": "-x + (9 if t > 50 else 0)"}, {}, "time is read"),
        ({"c": 0}, {"x": "-x + max(c - 50, 0)", "c": "1"}, {}, "that matter: x, c"),
        (
            {"n": 0},
            {"x": "-x + (9 if n > 50 else 0)"},
            {"period": 1, "update": {"n": "n + 1"}},
            "x, n",
        ),
        ({}, {"x": "k - x"}, {"parameters": {"k": [0, 3]}}, "that matter: x, k"),
    ],
)
def test_a_clock_a_counter_or_a_parameter_that_is_forgotten(initial, dynamics, tables, message):
    problem = problem_of({"x": [0.1, 0.2], **initial}, dynamics, LOW, **tables)
    forged = replace(by_hand(problem, 1.0, None, forged=True), laps=honest().laps)
    assert message in fault_of(forged)


def test_a_quantity_that_is_not_conserved():
    (lap,) = honest().laps
    for names in (("x",), ("t",)):
        claimed = {"conserved": (Conserved(((1, names),), 0.0, 1.0),), "centre": ((0.0, 1.0),)}
        forged = replace(honest(), laps=(lap._replace(set=lap.set._replace(**claimed)),))
        assert "not proved to be conserved" in fault_of(forged)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"centre": ((0.0, 1.0),)}, "does not fit"),
        ({"centre": ((0.0,), (0.0,))}, "does not fit"),
        ({"basis": ((0.5, 0.5),)}, "does not fit"),
        ({"basis": ((0.0,),)}, "does not fit"),
    ],
)
def test_a_set_of_the_wrong_shape(changes, message):
    (lap,) = honest().laps
    assert message in fault_of(
        replace(honest(), laps=(Lap(lap.set._replace(**changes), lap.leaves),))
    )


def test_a_range_that_is_reversed():
    (lap,) = honest().laps
    claimed = {"conserved": (Conserved((), 1.0, -1.0),), "centre": ((0.0, 0.0),)}
    forged = replace(honest(), laps=(lap._replace(set=lap.set._replace(**claimed)),))
    assert "is empty" in fault_of(forged)


def test_a_lap_must_be_safe_all_over():
    (lap,) = honest().laps
    (leaf,) = lap.leaves
    open_cell = replace(leaf, cells=(Cell("", "undecided"),))
    half_cell = replace(leaf, cells=(replace(leaf.cells[0], path="a"),))
    for leaves, message in [
        ((), "cover rule"),
        ((replace(leaf, path="a"),), "cover rule"),
        ((half_cell,), "cover rule"),
        ((open_cell,), "must be safe"),
        ((replace(leaf, stages=()),), "set 1, leaf"),
    ]:
        assert message in fault_of(replace(honest(), laps=(lap._replace(leaves=leaves),)))


def test_a_finite_proof_is_no_proof_for_ever():
    creep = problem_of({"x": [1, 1.1]}, {"x": "x/1000"}, LOW)
    forged = by_hand(creep, 1.0, None, forged=True)
    assert "claims more" in fault_of(forged)
    assert "how long" in fault_of(replace(forged, source=creep.source))
    short = problem_of({"x": [1, 1.1]}, {"x": "x/1000"}, LOW, horizon=9000)
    with pytest.raises(InputError, match="only a problem whose horizon"):
        fault_of(replace(forged, source=replace(short.source, followed=1.0)))


def test_a_bound_covers_the_laps():
    rising = problem_of({"x": [0, 0.1]}, {"x": "1 - x"}, LOW)
    certificate = by_hand(rising, 1.0, recurrent_set(1.0, 0.5))
    (cell,) = certificate.leaves[0].cells
    assert not fault_of(certificate) and 1.5 <= cell.bounds["low"][1] < 1.6
    assert "claims more" in fault_of(with_cells(certificate, bounds={"low": (None, 0.9)}))
    assert "claims more" in fault_of(with_cells(certificate, event_times={"low": (0.0, 1.1)}))


@pytest.mark.parametrize(
    "requirement",
    [require("sometime", "x >= 5"), require("crossing", "x >= 0", surface="5 - x"), LOW],
    ids=["sometime", "crossing", "outside the set"],
)
def test_what_may_yet_happen_is_no_violation(requirement):
    problem = problem_of(
        {"x": [0, 0.1]}, {"x": "1 - x" if requirement is LOW else "1"}, requirement
    )
    laps = by_hand(problem, 8.0, recurrent_set(1.0, 0.01)).laps if requirement is LOW else ()
    found = finite(
        replace(problem.source, followed=1.0, part=ApproachPart(tuple(x.set for x in laps)))
    )
    assert found.verdict == "refuted" and found.counterexample.steps
    forged = replace(found, source=replace(problem.source, followed=1.0), laps=laps)
    assert "claims more" in fault_of(forged)
    alone = replace(forged, leaves=(Leaf("", (), (Cell("", "undecided"),)),))
    assert "counterexample" in fault_of(alone)
    nameless = replace(found.counterexample, violated=())
    assert "must name" in fault_of(replace(alone, counterexample=nameless))
    assert "counterexample" in fault_of(replace(alone, counterexample=Counterexample({"x": "0"})))


BOUND, TIME, CUT = (1.0, 1.5), (0.25, 0.5), Cut((1,), -1, 1, 0, 0)


@pytest.mark.parametrize(
    ("requirement", "verdict", "ceiling", "bound", "has_time"),
    [
        (LOW, "safe", 0.5, BOUND, True),
        (LOW, "safe", 1.0, BOUND, False),
        (LOW, "safe", 1.75, (1.0, 1.75), False),
        (LOW, "safe", None, (1.0, None), False),
        (LOW, "undecided", 0.5, (1.0, None), False),
        (require("always", "x >= 0", "low"), "safe", 0.5, (0.5, 1.5), False),
        (require("always", "x >= 0", "low"), "safe", 1.75, BOUND, True),
        ({**LOW, "during": [0, 1]}, "undecided", None, BOUND, True),
        (require("sometime", "x <= 2", "low"), "safe", None, (None, 1.5), False),
        (require("sometime", "x >= 0", "low"), "safe", None, (1.0, None), False),
        (require("crossing", "x <= 2", "low", surface="x"), "safe", None, BOUND, True),
    ],
)
def test_the_bounds_that_hold_for_ever(requirement, verdict, ceiling, bound, has_time):
    sign = problem_of({"x": 1}, {"x": "-x"}, requirement).requirements[0].comparison.sign
    cells = [Cell("", "safe", {"low": (x, x)}) for x in (ceiling, -99.0 * sign)]
    laps = [Lap(HAND, (Leaf("", (), (cell,)),)) for cell in cells]
    extension = Extension(problem_of({"x": 1}, {"x": "-x"}, requirement), laps)
    cell = extension.of(Cell("", verdict, {"low": BOUND}, {"low": TIME}))
    assert (cell.verdict, cell.bounds, bool(cell.event_times)) == (
        verdict,
        {"low": bound},
        has_time,
    )


def test_the_cuts_and_crossings_that_hold_for_ever():
    landing = require("crossing", "x <= 2", "landing", surface="x")
    extension = Extension(problem_of({"x": 1}, {"x": "-x"}, LOW, landing), [])
    cell = Cell("", "undecided", {"landing": (3.0, None)}, violated=("landing",), cut=CUT)
    assert extension.of(cell) == Cell("", "undecided", {"landing": (None, None)})
    assert not extension.of(replace(cell, event_times={"landing": (0.5, None)})).violated
    assert extension.of(Cell("", "unsafe")).verdict == "undecided"
    crossed = replace(cell, event_times={"landing": TIME})
    assert extension.of(crossed) == replace(crossed, cut=CUT._replace(safe_below=None))


def test_the_check_compares_the_users_own_files(tmp_path):
    (path := tmp_path / "certificate.rigor").write_bytes(packed(honest()))
    same, other = (problem_of({"x": [1, 1.5]}, {"x": rate}, LOW) for rate in ("-x", "-2*x"))
    found = rigor.check(path, problem=same, jobs=1)
    assert found.verdict == "proved" and "during [0, forever]" in found.statement
    assert "another problem file" in rigor.check(path, problem=other, jobs=1).message
