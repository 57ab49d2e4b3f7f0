"""Whatever steps a stranger chooses, each is refused or encloses the flow."""

import itertools
import random
from fractions import Fraction

import pytest
from kernel_support import polynomials
from proving import mp, real, require, write_problem

import rigor
from rigor.errors import EnclosureError
from rigor.kernels.rigorous.shapes import Aid, Shape, Step
from rigor.model.graph import rational
from rigor.proof.backends import backend_for
from rigor.proof.leaf import LeafProof, box_of_path
from rigor.proof.system import system_for

# w has a closed form, and z is integrated apart.
INITIAL = {"x": [1, 1.25], "y": 0, "w": 0, "z": 1}
DYNAMICS = {"x": "-p*x^2", "y": "cos(w)", "w": "p", "z": "-z"}
REQUIREMENTS = (
    require("always", "x + z <= 0", "early", during=[0.1, 0.3]),
    require("end", "y <= 0", "last"),
    require("crossing", "x <= 0", "meets", surface="0.2 - w"),
)
HORIZON = "0.4"


def truth(p, x, t):
    return {"x": x / (1 + p * x * t), "y": mp.sin(p * t) / p, "z": mp.exp(-t)}


def margins(p, x):
    early, last, meets = (truth(p, x, t) for t in (real("0.1"), real(HORIZON), real("0.2") / p))
    return early["x"] + early["z"], last["y"], meets["x"]


def start(a, b):
    return 1 + real(a) / 10, real("1.125") + real(b) / 8


def random_step(rng):
    def weights():
        return tuple(rng.choice([1, 1, 1, 2, 3, 65536]) for _ in range(3))

    shape = Shape(weights(), rng.choice([0, 1, 2, 3, 6]), weights(), rng.choice([0, 1, 4]))
    length = rng.choice([None, 5e-324, 1e-9, 0.02, 0.07, 0.07, 1e308])
    tilt = rng.choice([(), (rng.uniform(-0.02, 0.02), rng.uniform(-0.02, 0.02)), (1e308, 0.0)])
    return Step(length, tilt, shape, rng.choice([1, 1, 3, 8]), rng.randint(0, Aid.ALL))


def assert_front_encloses(system, front):
    for corner in itertools.product((-1, 0, 1), repeat=2):
        point = (*map(Fraction, corner), 0)
        (time,) = polynomials(front.time.model)(point)
        time = rational(system.landmarks[front.mark]) if front.on_mark else time
        exact = truth(*start(*corner), real(time))
        for group, motion in zip(system.groups, front.strands[0].sets, strict=True):
            values, errors = polynomials(motion.states)(point), motion.errors.box()
            for name, value, error in zip(group.names, values, errors, strict=True):
                # Allows for the oracle's own rounding.
                assert abs(exact[name] - real(value)) <= error + 1e-55


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("precision", [None, 10])
@pytest.mark.parametrize("seed", range(4))
def test_any_steps_are_refused_or_enclose_the_flow(tmp_path, seed, precision):
    rng, parameters = random.Random(seed), {"p": [0.9, 1.1]}
    path = write_problem(tmp_path, HORIZON, INITIAL, DYNAMICS, *REQUIREMENTS, parameters=parameters)
    backend = backend_for("arb" if precision else "binary64", precision)
    system = system_for(rigor.load_problem(path).source, backend)
    shape = Shape((1, 1, 1), 2, (1, 1, 1), 0)
    proof = LeafProof(system, box_of_path(system.problem, ""), Step(None, (), shape, 1))
    for _ in range(60):
        try:
            proof.take(random_step(rng))
        except EnclosureError:
            continue
        assert_front_encloses(system, proof.front)
    assert proof.taken
    findings = proof.evidence().refined().half("A").half("b").findings()
    for corner in itertools.product((0, 1), (-1, 0)):
        for finding, margin in zip(findings, margins(*start(*corner)), strict=True):
            assert finding.low <= margin <= finding.high and not finding.missed
