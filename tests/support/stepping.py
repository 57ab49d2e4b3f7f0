"""Small problems and steps of the tests' own choosing, for LeafProof without the search."""

import itertools
import tempfile
from fractions import Fraction
from pathlib import Path

import numpy as np
import oracle
from random_problems import Case

from rigor.kernels.rigorous.shapes import Aid, Shape, Step
from rigor.loading.problems import load_problem
from rigor.model.constants import approximate
from rigor.proof.backends import backend_for
from rigor.proof.leaf import LeafProof, box_of_path
from rigor.proof.records import Stage
from rigor.proof.system import System

UNIT = ["-1", "1"]
P = {"parameters": {"p": UNIT}}


def case_of(initial, dynamics, *requirements, horizon="1", layers=(), **tables):
    """A requirement is (when, condition), and perhaps a table of its other keys."""
    tables |= {"name": "test", "horizon": horizon, "initial": initial, "dynamics": dynamics}
    tables["require"] = [
        {"name": f"r{i}", "when": when, "condition": condition, **dict(*more)}
        for i, (when, condition, *more) in enumerate(requirements or [("end", "t <= 9")])
    ]
    return Case(tables, list(layers), {}, set())


def feedback(*activations, gain=1.0, **period):
    """The keywords of `case_of` for u = the activations of gain * x."""
    controller = {"network": "network.onnx", "inputs": ["x"], "outputs": ["u"], **period}
    return {"controller": controller, "layers": [(np.array([[gain]]), np.zeros(1)), *activations]}


def problem_of(case, **normals):
    """Each of `normals` gives an axis its mean and its sigma."""
    with tempfile.TemporaryDirectory() as folder:
        path = case.write(Path(folder))
        with path.open("a") as file:
            file.write("[distribution]\n" * bool(normals))
            for name, (mean, sigma) in normals.items():
                file.write(f"{name} = {{ mean = {mean}, sigma = {sigma} }}\n")
        return load_problem(path)


def system_of(case, bits=53):
    return System(problem_of(case), backend_for("binary64" if bits == 53 else "arb", bits))


def step(length=None, order=1, weights=(1, 1), tilt=(), parts=1, aids=0, forks=None):
    return Step(length, tilt, Shape(weights, order, weights, order), parts, aids, forks)


def stages(steps, path=""):
    """A flow of one stage, or of none if it has no steps."""
    return (Stage(path, tuple(steps)),) if steps else ()


def proof_of(case, first, bits=53, signals=None):
    """The proof at the start, before the first step is taken."""
    system = system_of(case, bits)
    return LeafProof(system, box_of_path(system.problem, ""), first, signals)


def even_steps(system, count=1, order=3, aids=0):
    """That many equal steps from each landmark to the next."""
    weights, steps = (1,) * (len(system.starts) + 1), []
    for first, last in itertools.pairwise(map(approximate, system.landmarks)):
        lengths = [(last - first) / count] * (count - 1) + [None]
        steps += [step(length, order, weights, aids=aids) for length in lengths]
    return tuple(steps)


def finished(case, bits=53, signals=None, **options):
    """The proof after `even_steps`."""
    system = system_of(case, bits)
    steps = even_steps(system, **options)
    proof = LeafProof(system, box_of_path(system.problem, ""), steps[0], signals)
    for each in steps:
        proof.take(each)
    return proof


def crossing(surface, condition="t <= 2"):
    return "crossing", condition, {"surface": surface}


def random_steps(rng, proof, landmarks):
    """Loose steps up to the horizon, each drawn once the last has been taken or refused."""
    axes = len(proof.front.time.clock) - 1
    for _ in range(40):
        if proof.front.mark == len(landmarks) - 1:
            return
        room = landmarks[proof.front.mark + 1] - proof.front.time.clock[0]
        length = rng.uniform(0.05, 0.3)
        tilt = tuple(length * rng.uniform(-0.4, 0.4) for _ in range(axes * rng.randrange(2)))
        weights, slopes = ((*rng.choices([1, 1, 2, 3], k=axes), rng.choice([1, 2])) for _ in "ws")
        shape = Shape(weights, rng.randint(2, 5), slopes, rng.randint(0, 2))
        length = length if 1.5 * length < room else None
        yield Step(length, tilt, shape, rng.choice([1, 1, 1, 2, 3, 8]), rng.randint(0, Aid.ALL))


def grid(case, count):
    """Evenly spaced coordinates of the domain, as [start][axis], and the simulation from them."""
    side = [Fraction(2 * i, count - 1) - 1 for i in range(count)]
    places = list(itertools.product(side, repeat=len(case.domain)))
    starts = [
        {
            name: (low + high + x * (high - low)) / 2
            for x, (name, (low, high)) in zip(place, case.domain.items(), strict=True)
        }
        for place in places
    ]
    simulation = oracle.Simulation(case.tables, case.layers, starts, oracle.binary64())
    return np.array(places, float).reshape(len(places), -1), simulation
