"""The judge's reading of expressions and networks, on arrays. It uses none of rigor's code.

Python's own parser reads the text, which is then evaluated: give it only problems of your own.
"""

from __future__ import annotations

import ast
import itertools
import re
from fractions import Fraction
from functools import cache, reduce

import numpy as np

LEAK, CLIP, SWISH = Fraction(1, 8), (Fraction(-1, 2), Fraction(3, 4)), Fraction(3, 2)
KINKED = ("Relu", "LeakyRelu", "Clip")
# The only tests of time that the judge can follow: `if t < 0.3` and `sign(t - 0.3)`.
TIME_TEST = re.compile(r"(?:(?<=if )|(?<=sign\())t(?= (?:[<>]=?|-) ([\d.]+))")
# What such a test reads in place of t: a time well inside the present stretch.
STRETCH = "middle_of_stretch"
# A root's argument may be this far below 0 by rounding.
BELOW_ZERO = 1e-13


class _Excesses(ast.NodeTransformer):
    """Makes decimals exact, and a condition a number that is <= 0 just where it holds.

    With `ties`, equal sides give 1 under a strict sign, and -1 otherwise.
    """

    def __init__(self, text, ties):
        self.text, self.ties = text, ties

    def visit_Constant(self, node):
        return _call("real", ast.Constant(ast.get_source_segment(self.text, node)))

    def visit_BinOp(self, node):
        is_root = isinstance(node.op, ast.Pow) and "." in ast.unparse(node.right)
        node = self.generic_visit(node)
        return ast.BinOp(_call("base", node.left), node.op, node.right) if is_root else node

    def visit_BoolOp(self, node):
        return _call(
            "max" if isinstance(node.op, ast.And) else "min", *map(self.visit, node.values)
        )

    def visit_Compare(self, node):
        sides, excesses = map(self.visit, (node.left, *node.comparators)), []
        for (a, b), op in zip(itertools.pairwise(sides), node.ops, strict=True):
            small, large = (a, b) if isinstance(op, ast.Lt | ast.LtE) else (b, a)
            excess = ast.BinOp(small, ast.Sub(), large)
            tie = ast.Constant(1 if isinstance(op, ast.Lt | ast.Gt) else -1)
            excesses.append(_call("untied", excess, tie) if self.ties else excess)
        return _call("max", *excesses)

    def visit_IfExp(self, node):
        test = _Excesses(self.text, ties=True).visit(node.test)
        return _call("choose", test, self.visit(node.body), self.visit(node.orelse))


def _call(name, *arguments):
    return ast.Call(ast.Name(name, ast.Load()), list(arguments), [])


@cache
def compiled(text, ties=False):
    text = TIME_TEST.sub(STRETCH, text.replace("^", "**"))
    tree = _Excesses(text, ties).visit(ast.parse(text, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<expression>", "eval")


def vocabulary(numbers):
    """Every name that compiled text may use, beside the problem's own."""
    real, sqrt = cache(numbers.real), numbers.functions["sqrt"]

    def base(x):
        return np.where((x < 0) & (x > -BELOW_ZERO), real(0), x)

    return numbers.functions | {
        "pi": numbers.pi,
        "real": real,
        "base": base,
        "sqrt": lambda x: sqrt(base(x)),
        "abs": abs,
        "max": lambda *parts: reduce(np.maximum, parts),
        "min": lambda *parts: reduce(np.minimum, parts),
        "clip": lambda x, low, high: np.minimum(np.maximum(x, low), high),
        "norm": lambda *parts: sqrt(sum(part * part for part in parts)),
        "sign": lambda x: np.where(x > 0, real(1), np.where(x < 0, real(-1), real(0))),
        "untied": lambda excess, tie: np.where(excess == 0, real(tie), excess),
        "choose": lambda test, then, otherwise: np.where(test <= 0, then, otherwise),
    }


def table(entry, numbers):
    """As a sum of hat functions, each of which is made of clips."""
    lists = entry["points"] if isinstance(entry["points"][0], list) else [entry["points"]]
    points, values = [numbers.array(each) for each in lists], numbers.array(entry["values"])

    def hats(knots, x):
        shares = [(x - a) / (b - a) for a, b in itertools.pairwise(knots)]
        held = entry.get("outside") != "extend"
        shares = [np.maximum(s, 0 * s) if k or held else s for k, s in enumerate(shares)]
        shares = [
            np.minimum(s, 0 * s + 1) if k < len(knots) - 2 or held else s
            for k, s in enumerate(shares)
        ]
        return [a - b for a, b in itertools.pairwise([1, *shares, 0])]

    def function(*args):
        weights = itertools.product(*(hats(*pair) for pair in zip(points, args, strict=True)))
        return sum(reduce(np.multiply, w) * v for w, v in zip(weights, values.flat, strict=True))

    return function


def network(layers, x, numbers):
    """A layer is a pair (W, b) in those numbers, or the name of an activation."""
    for layer in layers:
        x = activation(layer, x, numbers) if isinstance(layer, str) else x @ layer[0].T + layer[1]
    return x


def network_in_binary32(layers, x, binary64):
    """As a runtime would evaluate it, with activations that are rounded correctly."""
    x = x.astype(np.float32)
    for layer in layers:
        if isinstance(layer, str):
            x = activation(layer, x.astype(float), binary64).astype(np.float32)
        else:
            x = x @ layer[0].T + layer[1]
    return x.astype(float)


def activation(name, x, numbers):
    f, real = numbers.functions, numbers.real
    match name:
        case "Sigmoid":
            return 1 / (1 + f["exp"](-x))
        case "Swish":
            return x / (1 + f["exp"](-x * real(SWISH)))
        case "Softplus":
            return f["log"](1 + f["exp"](x))
        case "Gelu":
            return x * (1 + f["erf"](x / f["sqrt"](real(2)))) / 2
        case "Reciprocal":
            return 1 / x
        case "Relu":
            return np.maximum(x, real(0))
        case "LeakyRelu":
            return np.maximum(x, x * real(LEAK))
        case "Clip":
            return np.minimum(np.maximum(x, real(CLIP[0])), real(CLIP[1]))
    return f[name.lower()](x)
