"""`check` accepts a frozen certificate of the wide flow, and rejects each forgery of it."""

import math
import random
import re
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from certificates import with_first_leaf

import rigor
from rigor.proof import container
from rigor.proof.backends import backend_for
from rigor.proof.leaf import box_of_path
from rigor.proof.records import Cell, Counterexample, Stage
from rigor.proof.system import system_for
from rigor.proof.wide.proof import WideProof, flown
from rigor.proof.wide.records import WIDE, TargetSet
from rigor.writers.certificate import write_certificate

# A relay sets the target of a rate limiter. Each leaf joins its strands, and then enters one set.
FROZEN = Path(__file__).parents[1] / "data" / "format3" / "legs.rigor"
HONEST = container.read(FROZEN)
LEAF = HONEST.leaves[0]
JOINING, ENTERING, LAST = LEAF.steps


@pytest.fixture
def check(tmp_path):
    def result(certificate):
        write_certificate(certificate, tmp_path / "forged.rigor")
        return rigor.check(tmp_path / "forged.rigor", jobs=1)

    return result


def with_leaf(**changes):
    return replace(HONEST, leaves=(replace(LEAF, **changes), *HONEST.leaves[1:]))


def with_legs(*legs):
    return with_leaf(stages=(Stage(LEAF.path, legs, WIDE),))


def with_set(**changes):
    rows = {key: tuple(map(tuple, np.array(new).tolist())) for key, new in changes.items()}
    return with_legs(JOINING._replace(into=JOINING.into._replace(**rows)), ENTERING, LAST)


def with_cell(**changes):
    return with_leaf(cells=(replace(LEAF.cells[0], **changes),))


def with_text(old, new):
    assert old.encode() in HONEST.source.text
    text = HONEST.source.text.replace(old.encode(), new.encode())
    return replace(HONEST, source=replace(HONEST.source, text=text))


def test_the_frozen_certificate_has_forks_kinks_and_sets():
    system = system_for(HONEST.source, backend_for())
    proof = WideProof(system, box_of_path(system.problem, LEAF.path), JOINING)
    legs = JOINING, JOINING._replace(kinks=0)
    remembering, plain = (flown(proof.launched(leg), leg) for leg in legs)
    assert len(remembering.strands) > 1 and remembering.steps > plain.steps
    assert len(JOINING.into.centre[0]) > 1 == len(ENTERING.into.centre[0])
    assert rigor.check(FROZEN, jobs=1).verdict == "proved"


CENTRE, BASIS = np.array(JOINING.into.centre), np.array(JOINING.into.basis)
ONE_POINT = TargetSet(ENTERING.into.centre, ((),) * len(CENTRE), (0.0,) * len(CENTRE))
FORGERIES = {
    "a narrower basis": (with_set(basis=BASIS / 2), "step 1 fails: contain rule"),
    "a moved centre": (with_set(centre=CENTRE + 1), "step 1 fails: contain rule"),
    "a huge centre": (with_set(centre=CENTRE * 1e300), "the set is too large"),
    "a huge basis": (with_set(basis=BASIS * 1e300), "step rule"),
    "a long centre": (with_set(centre=np.pad(CENTRE, ((0, 0), (0, 9)))), "does not fit"),
    "a wide basis": (with_set(basis=np.pad(BASIS, ((0, 0), (0, 9)))), "does not fit"),
    "a centre above the next degree": (
        with_legs(JOINING, ENTERING._replace(degree=1), LAST),
        "step 2 fails: contain rule: the set does not fit",
    ),
    "a point for a set": (
        with_legs(JOINING, ENTERING._replace(into=ONE_POINT), LAST),
        "step 2 fails: contain rule",
    ),
    "an earlier entry": (with_legs(ENTERING._replace(until=1), LAST), "step 1 fails: contain"),
    "no last leg": (with_legs(JOINING, ENTERING), "safe is not proved"),
    "a last leg that stops": (
        with_legs(JOINING, ENTERING, LAST._replace(until=ENTERING.until + 1)),
        "safe is not proved",
    ),
    "a leg with no set before it": (
        with_legs(JOINING._replace(into=None), LAST),
        "the flight has ended",
    ),
    "a leg that goes back": (with_legs(JOINING, ENTERING, JOINING, LAST), "must end after"),
    "the other leaf's box": (
        with_leaf(stages=(Stage(HONEST.leaves[1].path, LEAF.steps, WIDE),)),
        "split rule",
    ),
    "a halving in flight": (
        with_leaf(stages=(Stage("", (LAST,), WIDE), Stage(LEAF.path, (LAST,), WIDE))),
        "not split in flight",
    ),
    "a limit that fails before the sets": (with_text("x >= -1.2", "x >= -0.99"), "safe is not"),
    "a limit that fails after them": (with_text("abs(x) <= 0.7", "abs(x) <= 0.1"), "safe is not"),
    "more noise": (with_text("[-0.05, 0.05]", "[-0.9, 0.9]"), "contain rule"),
    "a narrower bound": (with_cell(bounds={"above": (-0.99, None)}), "bound rule"),
    "a narrower time": (with_cell(event_times={"above": (1.0, None)}), "time rule"),
    "an unsafe cell": (
        replace(
            with_leaf(cells=(Cell("", "unsafe"),)),
            verdict="refuted",
            counterexample=Counterexample({"x": "-1"}, (LAST,), way=WIDE),
        ),
        "unsafe is not proved",
    ),
}


@pytest.mark.parametrize("name", FORGERIES)
def test_a_forgery_is_rejected_by_name(name, check):
    certificate, pattern = FORGERIES[name]
    result = check(certificate)
    assert result.outcome == "invalid" and re.search(pattern, result.message), result.message


@pytest.mark.parametrize(
    ("key", "value"),
    [
        *(("degree", 0), ("degree", 3), ("degree", True), ("symbols", -1), ("symbols", 513)),
        *(("length", 0.0), ("length", -1.0), ("length", math.inf), ("length", math.nan)),
        *(("strands", 0), ("strands", 257), ("kinks", -1), ("kinks", 97), ("halvings", 5)),
        *(("halvings", -1), ("until", 0), ("until", 2**63), ("until", 1.0), ("into", [])),
        ("into", {"centre": [], "basis": [], "box": []}),
        ("into", {"centre": [[]], "basis": [[]], "box": [1.0]}),
        ("into", {"centre": [[0.0]], "basis": [[]], "box": [-1.0]}),
        ("into", {"centre": [[0.0]], "basis": [[]], "box": [math.inf]}),
        ("into", {"centre": [[math.nan]], "basis": [[]], "box": [1.0]}),
        ("into", {"centre": [[0.0]], "basis": [[math.nan]], "box": [1.0]}),
        ("into", {"centre": [[0.0]], "basis": [[], []], "box": [1.0]}),
        ("into", {"centre": [[0.0], [0.0, 1.0]], "basis": [[], []], "box": [1.0, 1.0]}),
    ],
    ids=str,
)
def test_a_leg_outside_its_limits_is_unreadable(key, value, tmp_path):
    def change(line):
        line["stages"][0]["steps"][0][key] = value

    with pytest.raises(rigor.InputError, match="steps"):
        container.read(with_first_leaf(FROZEN, tmp_path / "c", change))


NUMBERS = 0.0, 5e-324, 1e-200, 0.3, 7.0, 1e30, 0.49 * 2.0**200, 2.0**200, 1.7e308


@pytest.mark.parametrize("seed", range(40))
def test_no_legs_prove_a_false_claim(seed, check):
    """From x = -1 the first requirement fails. Sets of any size must not hide that."""
    rng, false = random.Random(seed), with_text("x >= -1.2", "x >= -0.9 or t <= 0.01")

    def rows(count):
        signed = (rng.choice(NUMBERS) * rng.choice([-1, 1]) for _ in range(count * len(CENTRE)))
        return tuple(map(tuple, np.reshape([*signed], (len(CENTRE), count)).tolist()))

    into = TargetSet(
        rows(rng.choice([1, 2, 3])) if rng.random() < 0.5 else JOINING.into.centre,
        rows(rng.randint(0, len(CENTRE))),
        tuple(rng.choice(NUMBERS) for _ in CENTRE),
    )
    first = JOINING._replace(symbols=rng.choice([0, 512]), kinks=rng.choice([0, 1, 96]), into=into)
    stage = Stage(LEAF.path, (first, LAST._replace(degree=2)), WIDE)
    leaf = replace(LEAF, stages=(stage,), cells=(Cell("", "safe"),))
    result = check(replace(false, leaves=(leaf, *false.leaves[1:])))
    assert result.outcome == "invalid" and f"leaf {LEAF.path!r}" in result.message
