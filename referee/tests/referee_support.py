"""Small problems, flows and witnesses, made without rigor."""

import json
from hashlib import sha256

import numpy as np
from rigor_referee import verdicts
from rigor_referee.flights import Course, Flight
from rigor_referee.flows import Flow, Move
from rigor_referee.problems import Problem


def text_of(initial, dynamics, *requirements, horizon=1, period=None, **tables):
    def lines(table):
        return "".join(f"{key} = {json.dumps(value)}\n" for key, value in table.items())

    text = lines({"horizon": horizon} | ({"period": period} if period else {}))
    for name, table in {**tables, "initial": initial, "dynamics": dynamics}.items():
        text += f"[{name}]\n{lines(table)}"
    for number, each in enumerate(requirements or [{"when": "end", "condition": "0 <= 1"}]):
        text += "[[require]]\n" + lines({"name": f"r{number}", **each})
    return text.encode()


def problem_of(*arguments, network=None, **tables):
    return Problem(text_of(*arguments, **tables), network)


def move_of(problem, end, order, slope=1, extrapolate=False, generators=12):
    weights = (1,) * (len(problem.axes) + 1)
    return Move(end, ((weights, order), (weights, slope)), extrapolate, generators)


def snug_passage(step):
    """Its padding is hardly more than is needed."""
    passage = step.cross(np.full(len(step.first), 1e-80))
    for _ in range(30):
        passage = step.cross(1.02 * passage.stray)
        if (passage.stray < passage.padding).all():
            break
    return passage


def flow_of(problem, moves, signals=None):
    flow = Flow(problem, verdicts.box_of("", problem), signals, moves[0])
    for move in moves:
        flow.advance(move, snug_passage)
    return flow


def flight_of(problem, counts, paths=("",), symbols=50, passes=3):
    cells = {path: verdicts.box_of("", problem, path) for path in paths}
    with np.errstate(all="ignore"):
        return Flight(problem, cells, Course(symbols, passes, counts))


def value_of(model, point):
    return (np.array(point, float) ** model.monomials.exponents).prod(1) @ model.terms


def is_inside(error, generators, box, tolerance=0.0):
    """In one or two dimensions this is exact, and in more it tries many directions."""
    directions = [*np.eye(len(box)), *np.random.default_rng(0).normal(size=(50, len(box)))]
    if len(box) == 2:
        directions += [np.array([g[1], -g[0]]) for g in generators]
    directions = np.array(directions).T
    reach = abs(generators @ directions).sum(0) + (box + tolerance) @ abs(directions)
    return bool((abs(error @ directions) <= reach).all())


def witness_of(text, verdict, leaves, network=None):
    header = {"witness": 1, "problem": sha256(text).hexdigest(), "verdict": verdict}
    header |= {"network": network and sha256(network).hexdigest(), "lines": len(leaves)}
    return "".join(json.dumps(each) + "\n" for each in (header, *leaves)).encode()


def judged(text, verdict, leaves, network=None, jobs=1):
    witness = witness_of(text, verdict, leaves, network)
    return verdicts.judge(witness, (text, network), None, jobs, id)
