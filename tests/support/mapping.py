"""What the tests of event maps share: certificates, and maps against closed forms."""

import itertools
import random
from fractions import Fraction

from proving import network_of, real, write_problem

import rigor

SPRING = {"x": "v", "v": "-x"}
IDENTITY = network_of(([[1]], [0]))


def certificate(folder, *problem, arithmetic="binary64", **tables):
    path = write_problem(folder, *problem, **tables)
    options = {"arithmetic": arithmetic, "tight": True, "undecided": 0.2, "report": False}
    return rigor.certify(path, out=folder, jobs=1, **options).certificate


def starts(events):
    draw, sides = random.Random(0), events.box.values()
    inside = [[a + (b - a) * Fraction(draw.random()) for a, b in sides] for _ in range(8)]
    return [*itertools.product(*sides), *inside]


def assert_holds(enclosure, value, width):
    assert real(enclosure.low) <= value <= real(enclosure.high), (enclosure, value)
    assert enclosure.width <= width


def assert_map(events, truth, width):
    """`truth` gives the time and every state, in order."""
    for start in starts(events):
        pairs = zip(events.evaluate(start).values(), truth(*map(real, start)), strict=True)
        for enclosure, value in pairs:
            assert_holds(enclosure, value, width)
