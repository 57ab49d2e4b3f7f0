"""Certificates for ever whose sets are chosen by hand, and forgeries of them."""

from dataclasses import replace

import numpy as np
from onnx import TensorProto, helper, numpy_helper

import rigor
from rigor.checker.checking import check_contents
from rigor.model.forever.records import ApproachPart, RecurrentSet
from rigor.proof.records import Cell, Lap
from rigor.search.forever.approach import ApproachPlan
from rigor.search.goals import Options
from rigor.search.plan import Plan
from rigor.search.tasks import solve

HAND = RecurrentSet(1.0, ("x",), (), (), ((0.0,),), ((1.0,),))


def statement_of(initial, dynamics, *requirements, **tables):
    tables |= {"initial": initial, "dynamics": dynamics, "require": list(requirements)}
    return {"name": "test", "horizon": "forever", **tables}


def problem_of(*parts, **tables):
    return rigor.load_problem(statement_of(*parts, **tables))


def recurrent_set(centre, radius, lap=1.0):
    """An interval of the one state x."""
    return HAND._replace(lap=lap, centre=((centre,),), basis=((radius,),))


def adder(leak):
    """A network whose output is its memory h, which becomes leak h plus its input."""
    nodes = [
        helper.make_node("Mul", ["h", "leak"], ["kept"]),
        helper.make_node("Add", ["kept", "input"], ["next"]),
        helper.make_node("Identity", ["h"], ["u"]),
    ]
    ports = [
        [helper.make_tensor_value_info(name, TensorProto.DOUBLE, (1, 1)) for name in names]
        for names in (("input", "h"), ("u", "next"))
    ]
    weights = [numpy_helper.from_array(np.r_[leak], "leak")]
    return helper.make_model(helper.make_graph(nodes, "test", *ports, weights))


def driven(plan):
    plan.prepare()
    while tasks := plan.next_round():
        while tasks:
            task = tasks.pop()
            tasks += plan.record(task, solve(plan.job, task)[0])
    return plan.certificate(plan.stop_reason)


def finite(source):
    """The ordinary certificate of one of the finite problems."""
    return driven(Plan(source, Options(undecided=0.5)))


def called_safe(leaves):
    return tuple(replace(leaf, cells=(Cell("", "safe"),)) for leaf in leaves)


def by_hand(problem, span, recurrent, forged=False):
    """With at most one set. A forgery has honest steps, but calls every cell safe."""
    source, laps = replace(problem.source, followed=span), ()
    if recurrent:
        leaves = finite(replace(source, part=recurrent)).leaves
        laps = (Lap(recurrent, called_safe(leaves) if forged else leaves),)
    if not forged:
        return driven(ApproachPlan(source, Options(), laps))
    found = finite(replace(source, part=ApproachPart(tuple(lap.set for lap in laps))))
    claims = {"verdict": "proved", "leaves": called_safe(found.leaves), "counterexample": None}
    return replace(found, source=source, laps=laps, **claims)


def fault_of(certificate, **options):
    found = check_contents(certificate, jobs=1, progress=False, **options)
    return "" if found.valid else found.message
