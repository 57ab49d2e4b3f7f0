"""A traced chart encloses each run at each time, so requirements are read start by start."""

import itertools
import random
from fractions import Fraction

import numpy as np
import pytest
from kernel_support import polynomials
from proving import real, require
from random_charts import chart_for, start_of, traced
from test_charts import (
    LAST,
    bending,
    bent,
    certificate_of,
    fault_of,
    over_the_box,
    system_of,
    when_x_is,
)

from rigor.errors import Cause, EnclosureError
from rigor.kernels.rigorous.piece import HalfSpace
from rigor.proof import container
from rigor.proof.charts.cells import cells_of
from rigor.proof.charts.records import Monomials
from rigor.proof.records import Cell, Stage
from rigor.reporting.tubes import Tubes

CELLS = "b", "Ba", "BA"
CROSSING = require("crossing", "t <= 0.42", surface="x - 0.75")


def flown(system, lengths=(0.25, 0.25, None), skipped=(), orders=(5, 5), **options):
    """The charts and their proof. All are traced but those that are skipped."""
    proof, rng, charts = start_of(system, 5), random.Random(0), []
    for index, length in enumerate(lengths):
        chart = chart_for(proof, rng, length, **{"cells": CELLS, "steps": 4} | options)
        charts.append(chart if index in skipped else traced(chart, *orders))
        proof.take(charts[-1])
    return charts, proof


def use_in(slab, corner, tau, run):
    """The share of a slab's errors that a run needs, at the slab's own time for it."""
    point, ((states, box),) = (*map(Fraction, corner), Fraction(tau)), slab.groups
    time, spare = real(polynomials(slab.given)(point)[0]), slab.given.errors()[0]
    before, now, after = (np.array(run(time + k * spare), float)[: len(box)] for k in (-1, 0, 1))
    miss = abs(now - np.array(polynomials(states)(point), float))
    return (miss / (box + np.maximum(abs(before - now), abs(after - now)) + 1e-14)).max()


def uses_of(proof):
    points = itertools.product(proof.traced, *[("-1", "0.5", "1")] * 3)
    return [use_in(s, (p, x), tau, lambda t, c=(p, x): bent(c, t)) for s, p, x, tau in points]


@pytest.mark.parametrize(
    ("orders", "options", "widest"),
    [
        ((5, 5), {"order": 6, "tilt": 0.05}, 1e-3),
        ((1, 5), {}, 0.1),
        ((5, 1), {}, 0.1),
        ((5, 5), {"merged": 1}, 0.1),
    ],
    ids=["fine", "merged", "composed", "entry"],
)
def test_each_step_of_a_traced_chart_holds_every_run(tmp_path, orders, options, widest):
    _, proof = flown(bending(tmp_path), (0.3, 0.3), orders=orders, **options)
    assert len(proof.traced) == 4 and 0.01 < max(uses_of(proof)) <= 1
    assert max(max(slab.groups[0].box) for slab in proof.traced) < widest


def test_a_step_that_cells_share_is_halved_to_each(tmp_path):
    proof = start_of(bending(tmp_path), 5)
    chart = chart_for(proof, random.Random(0), 0.3, steps=4, order=6)
    ((_, steps, _),) = chart.stages
    stages = Stage("", steps[:2]), Stage("b", steps[2:]), Stage("B", steps[2:])
    proof.take(traced(chart._replace(stages=stages)))
    assert max(uses_of(proof)) <= 1 and max(max(s.groups[0].box) for s in proof.traced) < 1e-4


def test_a_traced_chart_holds_every_signal_and_strand(tmp_path):
    dynamics, tables = {"x": "w + (1 if p < 0 else 2)"}, {"disturbances": {"w": [-1, 1]}}
    system = system_of(tmp_path, {"x": [0, 1]}, dynamics, parameters={"p": [-1, 1]}, **tables)
    proof = start_of(system, 2)
    proof.take(
        traced(chart_for(proof, random.Random(0), None, order=2, merged=1, composed=2), 2, 2)
    )
    runs = (-1, lambda t: [1]), (1, lambda t: [1 + 3 * t])
    assert 0.5 < max(use_in(proof.traced[-1], (p, 1), 1, run) for p, run in runs) <= 1


def dip(corner):
    return min(bent(corner, t)[0] + (t - 0.4) ** 2 * 20 for t in np.arange(0.4, 0.43, 1e-3))


@pytest.mark.parametrize(
    ("requirement", "excess"),
    [
        (require("sometime", "x + (t - 0.4)^2*20 <= 0.77"), lambda c: dip(c) - 0.77),
        (require("always", "x + (t - 0.4)^2*20 >= 0.77"), lambda c: 0.77 - dip(c)),
        (CROSSING, lambda c: when_x_is(c, "0.75") - 0.42),
    ],
    ids=["sometime", "always", "crossing"],
)
def test_cells_and_cuts_see_each_start_within_a_traced_chart(tmp_path, requirement, excess):
    evidence = flown(bending(tmp_path, requirement))[1].evidence().refined()
    for letters, corner in (("aBaBaB", (-1, 1)), ("AbAbAb", (1, -1))):
        part = evidence
        for letter in letters:
            part = part.half(letter)
        found, exact = part.finding(0), excess(corner)
        assert exact - 0.04 < found.low <= exact <= found.high < exact + 0.04
        side = evidence.within(HalfSpace([-entry for entry in corner], -1.7)).finding(0)
        assert side.low <= exact <= side.high and (side.holds if exact < 0 else side.fails)


@pytest.mark.parametrize(("leaf", "cell", "low"), [("A", "aaa", 0.5), ("a", "AAA", 0.4375)])
def test_a_step_that_cannot_be_evaluated_whole_is_halved_with_its_leaf(tmp_path, leaf, cell, low):
    """The divisor is proved positive only on parts of the step that holds the peak, x + 1."""
    peak = require("always", "x + 1/(1 + 1000*(t - 0.3)^2) <= 1.3")
    system = system_of(tmp_path, {"x": [0, 1]}, {"x": "0*x"}, peak)
    _, proof = flown(system, (None,), cells=[""])
    assert any(piece.failure for piece in proof.monitors[0].pieces)
    evidence = proof.half(leaf).evidence().refined()
    for letter in cell:
        evidence = evidence.half(letter)
    found, least = evidence.finding(0), low - 0.3
    assert least - 0.05 < found.low <= least and least + 1 / 16 <= found.high < least + 0.15


@pytest.mark.parametrize("time", [0.03, 0.47, 0.53, 0.97])
def test_no_step_of_a_traced_chart_is_left_out(tmp_path, time):
    gap = require("always", f"(t - {time})^2 >= 1e-4")
    _, proof = flown(system_of(tmp_path, {"x": [1, 2]}, {"x": "-x"}, gap), (0.5, None), cells=[""])
    assert proof.evidence().refined().finding(0).fails


@pytest.mark.parametrize("skipped", [(0, 3), (1,), (2,)])
def test_a_crossing_is_bounded_whichever_charts_are_traced(tmp_path, skipped):
    _, proof = flown(bending(tmp_path, CROSSING), (0.2, 0.2, 0.3, None), skipped)
    found = proof.evidence().refined().finding(0)
    first, last = over_the_box(lambda corner: when_x_is(corner, "0.75"))
    assert first - 0.1 < found.times[0] <= first and last <= found.times[1] < last + 0.1


@pytest.mark.parametrize("skipped", [(), (0,), (0, 1, 2)])
@pytest.mark.parametrize("surface", ["y", "y*(0.5 - y)", "x - 1.1"])
def test_charts_decide_no_crossing_from_a_start_that_may_be_on_its_surface(
    tmp_path, surface, skipped
):
    system = bending(tmp_path, require("crossing", "x <= 2", surface=surface))
    found = flown(system, skipped=skipped)[1].evidence().refined().finding(0)
    assert not (found.holds or found.fails)
    assert found.obstacle.cause is Cause.SURFACE_NOT_POSITIVE


def test_a_traced_crossing_is_missed_only_by_the_horizon(tmp_path):
    system = bending(tmp_path, require("crossing", "x <= 2", surface="x - 0.53"))
    for lengths in ((0.25, 0.25), (0.25, 0.25, None)):
        found = flown(system, lengths)[1].half("a").half("B").half("a").evidence().finding(0)
        assert found.fails == (len(lengths) == 3) and not found.holds


def test_a_tie_is_not_followed_past_a_chart_that_is_not_traced(tmp_path):
    """x starts on its limit and falls. It rises in the window, but is still below."""
    late = require("sometime", "x >= 0", during=[0.5, 0.55])
    system = system_of(tmp_path, {"x": 0, "y": [0, 1]}, {"x": "t - 0.3 + 0*y", "y": "x"}, late)
    _, proof = flown(system, (None, None), skipped=[0], cells=[""])
    assert proof.evidence().refined().finding(0).fails


def test_a_traced_chart_is_refused_unless_it_fits_and_its_cells_keep_step(tmp_path):
    proof = start_of(bending(tmp_path), 5)
    chart = traced(chart_for(proof, random.Random(0), 0.3, cells="bB", steps=4))
    (first, second), (own, outer) = chart.stages, chart.traced
    for change, cause in [
        ({"stages": (first, second._replace(steps=second.steps[1:]))}, "keep step"),
        ({"traced": (outer, outer)}, "fit the states"),
        ({"traced": (own, Monomials((1, 1), 3))}, "fit the domain"),
        ({"merged": None, "error_frame": ()}, "fit the states"),
    ]:
        with pytest.raises(EnclosureError, match=cause):
            start_of(proof.system, 5).take(chart._replace(**change))


@pytest.mark.parametrize("traceable", [False, True])
def test_cells_keep_only_boxes_and_refuse_a_trace_unless_they_are_traceable(tmp_path, traceable):
    proof = start_of(bending(tmp_path), 5)
    chart = chart_for(proof, random.Random(0), 0.3, cells="bB", steps=4)
    entry = proof.enter(chart, traceable)
    cells = cells_of(entry.start, chart.stages)
    slabs = [slab for cell in cells.values() for each in cell.past for slab in each.slabs]
    sizes = {model.space.size for slab in slabs for model in (slab.groups[0].states, slab.given)}
    assert len(slabs) == 8 and (sizes == {1}) != traceable
    if traceable:
        proof.leave(traced(chart), entry, cells)
        assert max(uses_of(proof)) <= 1
    else:
        with pytest.raises(EnclosureError, match="keep their slabs"):
            proof.leave(traced(chart), entry, cells)


@pytest.mark.parametrize("arithmetic", ["binary64", "arb"])
def test_a_certificate_of_traced_charts_is_read_whole_and_checks(tmp_path, arithmetic):
    system = bending(tmp_path, CROSSING | {"condition": "t <= 0.61"})
    charts, _ = flown(system, (0.3, None), orders=(3, 3), cells=["b", "B"], order=4, merged=3)
    certificate = certificate_of(system, charts)
    assert not fault_of(tmp_path, certificate, arithmetic)
    assert container.read(tmp_path / "c.rigor") == certificate
    forged = certificate_of(system, charts, Cell("", "safe", {"r": (None, 0.592)}))
    assert arithmetic == "arb" or "bound rule" in fault_of(tmp_path, forged)


def test_a_tube_through_traced_charts_is_that_of_its_own_part(tmp_path):
    system = bending(tmp_path, LAST)
    tube = Tubes(certificate_of(system, flown(system)[0])).over("aBaBaB")
    assert tube.times[-1, 1] == 1 and (tube.high - tube.low).max() < 0.1
    for times, low, high in zip(tube.times[::5], tube.low[::5], tube.high[::5], strict=True):
        states = np.array([bent((-1, 1), time)[:2] for time in times], float)
        assert (low <= states).all() and (states <= high).all()
