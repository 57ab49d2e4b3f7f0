"""Simulates a problem without any of rigor's code, in binary64 or with mpmath.

Python's own parser reads the expressions. The flow comes from Picard iteration on Chebyshev nodes,
over panels that are halved until the series have converged. It evaluates the text that it is given,
so give it only problems of your own.
"""

from __future__ import annotations

import ast
import itertools
from fractions import Fraction
from functools import cache, reduce
from typing import NamedTuple

import mpmath
import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

FUNCTIONS = ("sin", "cos", "tan", "atan", "exp", "log", "sqrt", "tanh")
LEAK, CLIP, SWISH = Fraction(1, 8), (Fraction(-1, 2), Fraction(3, 4)), Fraction(3, 2)
# Each round of a search along a panel keeps one or two of this many gaps.
GAPS = 16
SHORTEST_PANEL = Fraction(1, 512)


class UnresolvedError(Exception):
    """The flow leaves a function's domain, or is too sharp to follow."""


class Numbers:
    """An arithmetic on arrays, and the effort that reaches its accuracy."""

    def __init__(self, real, functions, pi, degree, tolerance, rounds, parts):
        self.real, self.functions, self.pi = real, functions, pi
        self.tolerance, self.rounds = tolerance, rounds
        # Each part of a panel is searched on its own, so that fewer narrow wells are missed.
        self.cuts = self.array([Fraction(2 * i, parts) - 1 for i in range(parts + 1)])
        angles = self.array([Fraction(degree - j, degree) for j in range(degree + 1)]) * pi
        self.nodes = functions["cos"](angles)
        basis = chebyshev.chebvander(self.nodes, degree + 1)
        halved_ends = self.array([Fraction(1, 2), *[1] * (degree - 1), Fraction(1, 2)])
        self.to_series = basis[:, :-1].T * halved_ends * halved_ends[:, None] * 2 / degree
        self.integrate = basis @ chebyshev.chebint(self.to_series, lbnd=-1)
        self.grid = self.array([Fraction(i, GAPS) for i in range(GAPS + 1)])

    def array(self, values):
        return np.array(np.frompyfunc(self.real, 1, 1)(np.array(values, object)).tolist())


@cache
def binary64():
    functions = {name: getattr(np, name) for name in FUNCTIONS} | {"erf": special.erf}
    return Numbers(lambda x: float(Fraction(x)), functions, np.pi, 16, 4e-15, rounds=8, parts=1)


@cache
def multiprecision():
    mp = mpmath.mp.clone()
    mp.dps = 30
    functions = {name: np.frompyfunc(getattr(mp, name), 1, 1) for name in (*FUNCTIONS, "erf")}

    def real(x):
        return mp.mpf(Fraction(x).numerator) / Fraction(x).denominator

    return Numbers(real, functions, +mp.pi, 24, 1e-22, rounds=12, parts=4)


class _Margins(ast.NodeTransformer):
    """Makes decimals exact, and a condition a number that is <= 0 just where it holds."""

    def __init__(self, text):
        self.text = text

    def visit_Constant(self, node):
        if isinstance(node.value, int):
            return node
        return _call("real", [ast.Constant(ast.get_source_segment(self.text, node))])

    def visit_BoolOp(self, node):
        choice = "largest" if isinstance(node.op, ast.And) else "least"
        return _call(choice, [self.visit(part) for part in node.values])

    def visit_Compare(self, node):
        sides = [self.visit(side) for side in (node.left, *node.comparators)]
        sides = sides if isinstance(node.ops[0], ast.LtE) else sides[::-1]
        return _call("largest", [ast.BinOp(a, ast.Sub(), b) for a, b in itertools.pairwise(sides)])


def _call(name, arguments):
    return ast.Call(ast.Name(name, ast.Load()), arguments, [])


@cache
def _compiled(text):
    text = text.replace("^", "**")
    tree = _Margins(text).visit(ast.parse(text, mode="eval"))
    return compile(ast.fix_missing_locations(tree), "<expression>", "eval")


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


class Outcome(NamedTuple):
    """For each start. The margin is inf for a miss, and NaN if the surface starts at or below 0."""

    margins: np.ndarray
    times: np.ndarray


class Simulation:
    """The flow of a problem's tables from some starts, each a mapping from axes to exact numbers.

    A layer is a pair (W, b) or the name of an activation. Arrays are [panel][start][time]. Each
    landmark has a panel of no length, which holds the outputs as they are after a sample.
    """

    def __init__(self, tables, layers, starts, numbers):
        self.tables, self.numbers, self.count = tables, numbers, len(starts)
        self.layers = [
            layer if isinstance(layer, str) else [numbers.array(part.tolist()) for part in layer]
            for layer in layers
        ]
        self.controller = tables.get("controller", {})
        self.fixed = numbers.functions | {
            "pi": numbers.pi,
            "real": cache(numbers.real),
            "largest": lambda *parts: reduce(np.maximum, parts),
            "least": lambda *parts: reduce(np.minimum, parts),
        }
        for name, text in tables.get("constants", {}).items():
            self.fixed[name] = self._value(text, {})
        axes = {name: numbers.array([[start[name]] for start in starts]) for name in starts[0]}
        self.fixed |= {name: axes[name] for name in tables.get("parameters", {})}
        self.zero = numbers.array([[0]] * self.count)
        states = [
            axes[name] if name in axes else self.zero + self._value(text, {})
            for name, text in tables["initial"].items()
        ]
        self.spans, self.series, self.held = [], [], []
        with np.errstate(all="ignore"):
            self._follow(np.array(states))
        self.series, self.held = np.array(self.series), np.array(self.held)
        self.ends = numbers.array(self.spans)

    def _value(self, text, variables):
        return eval(_compiled(text), self.fixed, variables)

    def _control(self, variables):
        shape = 0 * sum(variables.values())
        x = np.stack([self._value(e, variables) + shape for e in self.controller["inputs"]], -1)
        for layer in self.layers:
            is_name = isinstance(layer, str)
            x = activation(layer, x, self.numbers) if is_name else x @ layer[0].T + layer[1]
        return np.moveaxis(x, -1, 0)

    def _variables(self, time, states, held):
        variables = {"t": time, **dict(zip(self.tables["initial"], states, strict=True))}
        if self.controller:
            outputs = held if "period" in self.controller else self._control(variables)
            variables |= zip(self.controller["outputs"], outputs, strict=True)
        for name, text in self.tables.get("definitions", {}).items():
            variables[name] = self._value(text, variables)
        return variables

    def _follow(self, states):
        horizon, samples, held = Fraction(self.tables["horizon"]), set(), self.zero[None]
        if period := Fraction(self.controller.get("period", 0)):
            samples = {period * k for k in range(horizon // period + 1)}
        windows = [Fraction(t) for r in self.tables["require"] for t in r.get("during", ())]
        now, length = Fraction(0), Fraction(1, 2)
        for mark in sorted({now, horizon, *samples, *windows}):
            while now < mark:
                end = min(mark, now + length)
                if (values := self._panel(now, end, states, held)) is not None:
                    self._record(now, end, values, held)
                    now, states = end, values[..., -1:]
                elif (length := (end - now) / 2) < SHORTEST_PANEL:
                    raise UnresolvedError
            if now in samples:
                inputs = dict(zip(self.tables["initial"], states, strict=True))
                held = self._control(inputs | {"t": self.numbers.real(now)})
            self._record(now, now, states + 0 * self.numbers.nodes, held)

    def _record(self, start, end, values, held):
        self.spans.append((start, end))
        self.series.append(values @ self.numbers.to_series.T)
        self.held.append(held)

    def _panel(self, start, end, states, held):
        """The states at the nodes, or None if the panel is too long."""
        numbers, half = self.numbers, self.numbers.real((end - start) / 2)
        times = (numbers.nodes + 1) * half + numbers.real(start)
        values, rates = states + 0 * times, states + 0 * times
        for _ in range(2 * len(times)):
            variables = self._variables(times, values, held)
            for i, name in enumerate(self.tables["initial"]):
                rates[i] = self._value(self.tables["dynamics"][name], variables)
            earlier, values = values, states + rates @ numbers.integrate.T * half
            tolerance = numbers.tolerance * (0.1 + abs(values).max())
            if abs(values - earlier).max() < tolerance:
                tail = abs(rates @ numbers.to_series[-2:].T).max() * half
                return values if tail < 10 * tolerance else None
        return None

    def _along(self, text, panels, places):
        """An expression and the time at places in [-1, 1], on the panels given for each start."""
        starts = np.arange(self.count)
        series = self.series[panels, :, starts].transpose(3, 2, 0, 1)[..., None]
        states = chebyshev.chebval(places, series, tensor=False)
        first, last = np.moveaxis(self.ends[panels], -1, 0)[..., None]
        times = first + (last - first) * (places + 1) / 2
        held = self.held[panels, :, starts].transpose(2, 0, 1, 3)
        return self._value(text, self._variables(times, states, held)) + 0 * times, times

    def _least(self, text, sign, panels):
        """On each panel: the least of sign * expression, its time, and its place."""
        parts = itertools.pairwise(self.numbers.cuts)
        found = np.stack([self._least_between(text, sign, panels, *part) for part in parts], -1)
        return _pick(found, found[:1].argmin(axis=-1)[..., None])[..., 0]

    def _least_between(self, text, sign, panels, first, last):
        low, high = (np.full((*panels.shape, 1), end) for end in (first, last))
        for _ in range(self.numbers.rounds):
            places = low + (high - low) * self.numbers.grid
            values, times = self._along(text, panels, places)
            best = (sign * values).argmin(axis=-1)[..., None]
            low, high = (_pick(places, np.clip(best + k, 0, GAPS)) for k in (-1, 1))
        return [_pick(array, best)[..., 0] for array in (sign * values, times, places)]

    def _panels(self, first, last):
        inside = [i for i, span in enumerate(self.spans) if first <= span[0] <= span[1] <= last]
        # Only a window's last landmark can differ from the panels beside it.
        inside = [i for i in inside if self.spans[i][0] < self.spans[i][1] or i == inside[-1]]
        return np.repeat(np.array(inside)[:, None], self.count, axis=1)

    def at(self, text, times):
        """An expression at one time for each start; at a sample, after it."""
        panels = np.array([np.flatnonzero(self.ends[:, 0] <= time)[-1] for time in times])
        first, last = self.ends[panels].T
        places = 2 * (times - first) / np.where(last > first, last - first, 1) - 1
        return self._along(text, panels[None], places[None, :, None])[0][0, :, 0]

    def outcome(self, requirement):
        horizon, when = self.tables["horizon"], requirement["when"]
        window = map(
            Fraction, requirement.get("during", (horizon if when == "end" else 0, horizon))
        )
        panels, sign = self._panels(*window), 1 if when == "sometime" else -1
        with np.errstate(all="ignore"):
            if when == "crossing":
                return self._crossing(requirement, panels)
            values, times, _ = self._least(requirement["condition"], sign, panels)
        best = values.argmin(axis=0), np.arange(self.count)
        return Outcome(sign * values[best], times[best])

    def _crossing(self, requirement, panels):
        surface, starts = requirement["surface"], np.arange(self.count)
        least, _, places = self._least(surface, 1, panels)
        first = (least <= 0).argmax(axis=0)
        panel, high = panels[first, starts][None], places[first, starts][None, :, None]
        low = 0 * high - 1
        positive = self._along(surface, panels[:1], low)[0][0, :, 0] > 0
        for _ in range(2 * self.numbers.rounds - 3):
            places = low + (high - low) * self.numbers.grid
            below = self._along(surface, panel, places)[0] <= 0
            below[..., -1] = True
            after = below[..., 1:].argmax(axis=-1)[..., None]
            low, high = _pick(places, after), _pick(places, after + 1)
        margins, times = (a[0, :, 0] for a in self._along(requirement["condition"], panel, high))
        margins = np.where((least <= 0).any(axis=0), margins, np.inf)
        return Outcome(np.where(positive, margins, np.nan), times)


def _pick(array, index):
    return np.take_along_axis(array, index, axis=-1)
