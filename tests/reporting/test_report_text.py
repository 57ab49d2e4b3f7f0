import random
from fractions import Fraction

import pytest

from rigor.reporting.text import bound_text, constant_text, down, share_text, up


def test_bounds_round_outward_and_stay_tight():
    generator = random.Random(0)
    for _ in range(3000):
        low = generator.uniform(-1, 1) * 10.0 ** generator.randint(-300, 300)
        high = low + abs(low) * 10.0 ** generator.randint(-17, 2)
        a, b = map(Fraction, bound_text((low, high)).strip("[]").split(", "))
        assert a <= low and high <= b
        width = Fraction(high) - Fraction(low)
        assert b - a <= width * Fraction(6, 5) + abs(Fraction(low)) / 10**15


@pytest.mark.parametrize(
    ("bound", "text"),
    [
        ((0.1, 0.5), "[0.1, 0.5]"),
        ((None, 0.1), "≤ 0.100001"),  # The float 0.1 is above one tenth.
        ((0.3, None), "≥ 0.299999"),
        ((None, None), "unknown"),
        ((-0.0, 0.0), "[0, 0]"),
        ((-1e-9, 2e20), "[-1.00001e-9, 2e+20]"),
    ],
)
def test_bound_text(bound, text):
    assert bound_text(bound) == text


def test_fractions():
    assert (down(Fraction(-1, 3), 3), up(Fraction(-1, 3), 3)) == ("-0.334", "-0.333")
    assert constant_text(Fraction("0.10000000000000000001")) == "0.10000000000000000001"
    assert constant_text(Fraction(14400)) == "14400"
    assert constant_text(Fraction(1, 3)) == "≈0.3333333333"


def test_only_all_and_nothing_read_as_such():
    assert [share_text(Fraction(k, 8)) for k in (0, 1, 8)] == ["0%", "12.5%", "100%"]
    for depth in range(1, 1200):
        sliver = Fraction(1, 2**depth)
        for share in (sliver, 1 - sliver):
            assert 0 < Fraction(share_text(share).strip(">%")) < 100
