"""Small problems with random noise, and their flights by the wide flow."""

import rigor
from rigor.proof.backends import backend_for
from rigor.proof.leaf import box_of_path
from rigor.proof.system import system_for
from rigor.proof.wide.proof import WideProof
from rigor.proof.wide.records import Leg

STANDARD, EVEN = {"sigma": 1}, {"uniform": [-1, 1]}
LEG = Leg(1, 16)


def noisy(condition="x <= 0", when="end", *, horizon=1, risk="1e-6", noise=None, **tables):
    """With a period of 1. States start at 0, and without equations x is the sum of the draws."""
    if not tables.keys() & {"update", "dynamics"}:
        tables["update"] = {"x": "x + w"}
    states = [*tables.get("update", ()), *tables.get("dynamics", ())]
    return {
        "name": "noisy",
        "horizon": horizon,
        "period": None if "controller" in tables else 1,
        "risk": risk,
        "noise": noise or {"w": STANDARD},
        "require": [{"name": "r", "when": when, "condition": condition}],
        **tables,
        "initial": dict.fromkeys(states, 0) | tables.get("initial", {}),
    }


def started(problem, network=None, bits=53):
    backend = backend_for() if bits == 53 else backend_for("arb", bits)
    system = system_for(rigor.load_problem(problem, network).source, backend)
    return WideProof(system, box_of_path(system.problem, ""), LEG)


def proved(problem, *legs, network=None, bits=53):
    proof = started(problem, network, bits)
    for leg in legs or [LEG]:
        proof.take(leg)
    return proof


def excess(problem, *legs, **options):
    """The bounds on the first requirement's excess."""
    found = proved(problem, *legs, **options).evidence().finding(0)
    return found.low, found.high
