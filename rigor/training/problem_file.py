"""The problem file that goes with a trained controller."""

from __future__ import annotations

import json
import re

from rigor.errors import InputError
from rigor.model.document import decode, parse_document
from rigor.model.problem import Problem
from rigor.simulation.simulate import sample_starts
from rigor.training.scenarios import Scenario, initial_states
from rigor.training.solution_map import SolutionMap
from rigor.training.transfer import Transfer

NETWORK_FILE = "controller.onnx"
_THRESHOLD_SAMPLES = 10_000


def retarget(problem: Problem, suffix: str) -> str:
    """The problem's text, comments included, with a suffix on its name and the new network."""
    header, bracket, tables = decode(problem.source.text).partition("\n[")
    name = json.dumps(f"{problem.name}_{suffix}", ensure_ascii=False)
    text = _assign(header, "name", name) + bracket + _assign(tables, "network", f'"{NETWORK_FILE}"')
    if parse_document(text.encode())["controller"].get("network") != NETWORK_FILE:
        raise InputError('[controller] needs network = "..." on a line of its own')
    return text


def fresh_problem(scenario: Scenario, solution: SolutionMap) -> str:
    """The scenario's problem. For Earth-Mars, the speed limit is derived anew."""
    text = _assign(retarget(scenario.problem, "trained"), "name", f'"{scenario.name}_trained"')
    plant, problem = scenario.plant, scenario.problem
    if not isinstance(plant, Transfer):
        return text
    # The seed is fixed, so that every run states the same requirement.
    starts = initial_states(problem, sample_starts(problem, _THRESHOLD_SAMPLES, seed=0).T)
    fastest = plant.entry_speeds(solution(starts[: len(plant.start)])).max()
    note = f"the largest of {_THRESHOLD_SAMPLES} optimal entry speeds, plus 10%"
    return _assign(text, "condition", f'"speed <= 1.1 * {fastest:.2f}"  # {note}')


def _assign(text: str, key: str, value: str) -> str:
    line = re.compile(rf"^[ \t]*{key}[ \t]*=.*$", re.MULTILINE)
    return line.sub(lambda _: f"{key} = {value}", text, count=1)
