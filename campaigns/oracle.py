"""Simulates a problem without any of rigor's code, in binary64 or with mpmath.

The flow comes from Picard iteration on Chebyshev nodes, over panels that are shortened until the
series have converged. Each start has panels of its own, so they close in on its own kinks.
"""

from __future__ import annotations

import itertools
import re
from bisect import bisect_right
from fractions import Fraction
from functools import cache
from typing import NamedTuple

import formulas
import mpmath
import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

FUNCTIONS = ("sin", "cos", "tan", "asin", "acos", "atan", "sinh", "cosh", "tanh")
FUNCTIONS += ("exp", "log", "sqrt")
# Each round of a search along a panel keeps one or two of this many gaps.
GAPS = 16
# The search for an extreme goes on in this many panels, the best after its first round.
SEARCHED_PANELS = 6
SHORTEST_PANEL, SHORTEST_ROUGH_PANEL, MOST_PANELS = 1 / 512, 1e-13, 1500
# What one panel may add to the error, if the field is not smooth.
ROUGH_TOLERANCE = 1e-12
# A surface that starts at 0 must be positive at this time.
LEAVING_TIME = 1e-5
# Short binary numbers are multiples of the inverse of this.
SHORT = 2.0**12
_KINK, _CHOICE = (
    re.compile(r"\b(abs|min|max|clip|norm|curve|sheet)\("),
    re.compile(r"\bsign\(| if "),
)
_ROOT = re.compile(r"sqrt\(\w\)|\w\^\d\.")


class UnresolvedError(Exception):
    """The flow leaves a function's domain, or is too sharp to follow."""


class Numbers:
    """An arithmetic on arrays, and the effort that reaches its accuracy."""

    def __init__(self, real, functions, pi, degree, tolerance, rounds, parts):
        self.real, self.functions, self.pi = real, functions, pi
        self.tolerance, self.rounds, self.longest = tolerance, rounds, real(Fraction(1, 2 * parts))
        # Each part of a panel is searched on its own, so that fewer narrow wells are missed.
        self.cuts = self.array([Fraction(2 * i, parts) - 1 for i in range(parts + 1)])
        angles = self.array([Fraction(degree - j, degree) for j in range(degree + 1)]) * pi
        self.nodes = functions["cos"](angles)
        basis = chebyshev.chebvander(self.nodes, degree + 1)
        halved_ends = self.array([Fraction(1, 2), *[1] * (degree - 1), Fraction(1, 2)])
        self.to_series = basis[:, :-1].T * halved_ends * halved_ends[:, None] * 2 / degree
        self.integrate = basis @ chebyshev.chebint(self.to_series, lbnd=-1)
        self.integrate[0] *= 0
        self.grid = self.array([Fraction(i, GAPS) for i in range(GAPS + 1)])

    def array(self, values):
        return np.array(np.frompyfunc(self.real, 1, 1)(np.array(values, object)).tolist())


@cache
def binary64(parts=1):
    """More parts make the panels shorter and the search finer."""
    functions = {name: getattr(np, name) for name in (*FUNCTIONS, "atan2")} | {"erf": special.erf}
    return Numbers(lambda x: float(Fraction(x)), functions, np.pi, 16, 4e-15, 8, parts)


@cache
def multiprecision():
    mp = mpmath.mp.clone()
    mp.dps = 30
    functions = {name: np.frompyfunc(getattr(mp, name), 1, 1) for name in (*FUNCTIONS, "erf")}
    functions["atan2"] = np.frompyfunc(mp.atan2, 2, 1)

    def real(x):
        return mp.mpf(Fraction(x).numerator) / Fraction(x).denominator

    return Numbers(real, functions, +mp.pi, 24, 1e-22, rounds=12, parts=2)


class Outcome(NamedTuple):
    """For each start. The excess is inf for a miss, and NaN if the surface starts below 0."""

    excesses: np.ndarray
    times: np.ndarray


class Signal(NamedTuple):
    """Exact numbers. Each value holds from its time until the next."""

    times: tuple
    values: tuple


def is_rough(tables, layers):
    """Whether the field may have a kink, or a root at 0. Its choices switch only at landmarks."""
    texts = [*tables.get("dynamics", {}).values(), *tables.get("definitions", {}).values()]
    if (controller := tables.get("controller")) and "period" not in controller:
        if any(isinstance(layer, str) and layer in formulas.KINKED for layer in layers):
            return True
        texts += controller["inputs"]
    return any(_KINK.search(text) or _ROOT.search(text) for text in texts)


class _Scope(dict):
    """The variables at some times. Definitions and outputs are worked out when they are read."""

    def __init__(self, simulation, variables):
        super().__init__(variables)
        self.simulation = simulation

    def value(self, text, ties=False):
        return eval(formulas.compiled(text, ties), self.simulation.fixed, self)

    def __missing__(self, name):
        simulation = self.simulation
        if name in simulation.outputs:
            self.update(simulation.control(self))
        else:
            self[name] = self.value(simulation.tables.get("definitions", {})[name])
        return self[name]


class Simulation:
    """The flow of a problem's tables from some starts, each a mapping from axes to exact numbers.

    `signals` has, for each start, a Signal by disturbance; any other stays at its middle.
    With `rounded`, a sampled network runs in binary32.

    Arrays are [panel][start][time]. Phase 2k is the instant of the k-th landmark, with the new
    outputs and before the jump, and has a panel of no length. Phase 2k + 1 lasts until the next.
    """

    def __init__(self, tables, layers, starts, numbers, signals=None, rounded=False):
        self.tables, self.numbers, self.count = tables, numbers, len(starts)
        self.signals, self.rough = signals or [{}] * self.count, is_rough(tables, layers)
        self.controller = tables.get("controller", {})
        self.outputs, self.recalled = self.controller.get("outputs", ()), None
        self.period = Fraction(self.controller.get("period", tables.get("period", 0)))
        self.rounded_layers = layers if rounded and self.period else None
        self.layers = [
            layer if isinstance(layer, str) else [numbers.array(part.tolist()) for part in layer]
            for layer in layers
        ]
        self.fixed, scope = formulas.vocabulary(numbers), _Scope(self, {})
        self.fixed |= {n: formulas.table(x, numbers) for n, x in tables.get("tables", {}).items()}
        for name, text in tables.get("constants", {}).items():
            self.fixed[name] = scope.value(text)
        axes = {name: numbers.array([[start[name]] for start in starts]) for name in starts[0]}
        self.fixed |= {name: axes[name] for name in tables.get("parameters", {})}
        self.zero, self.everyone = numbers.array([[0]] * self.count), np.arange(self.count)
        states = [
            axes[name] if name in axes else self.zero + scope.value(text)
            for name, text in tables["initial"].items()
        ]
        # For each phase, the variables that are constant in it.
        self.steady, self.panels = [], []
        with np.errstate(all="ignore"):
            self._follow(np.array(states))
        self._gather()

    def control(self, scope):
        shape = 0 * (scope["t"] + self.zero)
        x = np.stack([scope.value(text) + shape for text in self.controller["inputs"]], -1)
        if "memory" in self.controller:  # The first layer's last inputs, and the last's outputs.
            width = self.layers[0][0].shape[1] - x.shape[-1]
            recalled = 0 * x[..., [0] * width] if self.recalled is None else self.recalled
            x = np.concatenate([x, recalled], -1)
        if self.rounded_layers:
            y = self.numbers.array(formulas.network_in_binary32(self.rounded_layers, x, binary64()))
        else:
            y = formulas.network(self.layers, x, self.numbers)
        y, self.recalled = np.split(y, [len(self.outputs)], -1)
        return dict(zip(self.outputs, np.moveaxis(y, -1, 0), strict=True))

    def _scope(self, time, states, steady):
        return _Scope(self, steady | dict(zip(self.tables["initial"], states, strict=True), t=time))

    def _landmarks(self):
        horizon, period = Fraction(self.tables["horizon"]), self.period
        samples = {period * k for k in range(horizon // period + 1)} if period else set()
        marks = {Fraction(t) for r in self.tables["require"] for t in r.get("during", ())}
        marks |= set(map(Fraction, formulas.TIME_TEST.findall(repr(self.tables))))
        marks |= {t for each in self.signals for signal in each.values() for t in signal.times}
        return sorted(t for t in {Fraction(0), horizon, *samples, *marks} if t <= horizon), samples

    def _disturbances(self, now):
        values = {}
        for name, ends in self.tables.get("disturbances", {}).items():
            middle = Signal((0,), (sum(map(Fraction, ends)) / 2,))
            signals = (each.get(name, middle) for each in self.signals)
            exact = [[signal.values[bisect_right(signal.times, now) - 1]] for signal in signals]
            values[name] = self.numbers.array(exact)
        return values

    def _follow(self, states):
        self.marks, samples = self._landmarks()
        real, updates, held = self.numbers.real, self.tables.get("update", {}), {}
        for now, end in itertools.zip_longest(self.marks, self.marks[1:]):
            time, everywhere = self.zero + real(now), np.full(self.count, True)
            steady = self._disturbances(now) | {formulas.STRETCH: time}
            if now in samples and self.controller:
                held = self.control(self._scope(time, states, steady))
            self.steady.append(steady | held)
            self._record(time, time, states + 0 * self.numbers.nodes, everywhere)
            if end is None:
                return
            if now in samples:
                scope = self._scope(time, states, steady | held)
                new = [scope.value(updates.get(name, name)) for name in self.tables["initial"]]
                states = np.array([value + self.zero for value in new])
            self.steady.append(
                steady | held | {formulas.STRETCH: self.zero + real((now + end) / 2)}
            )
            states = self._snapped(self._stretch(time, real(end), states))

    def _snapped(self, states):
        """A state within rounding of a short binary number is that number, so that ties show."""
        near = np.round(states.astype(float) * SHORT) / SHORT + 0 * states
        return np.where(abs(states - near) < self.numbers.tolerance, near, states)

    def _stretch(self, now, end, states):
        length, waiting = self.zero + self.numbers.longest, np.full(self.count, True)
        shortest = SHORTEST_ROUGH_PANEL if self.rough else SHORTEST_PANEL
        for _ in range(MOST_PANELS):
            until = np.minimum(now + length, end)
            values, good = self._panel(now, until, states)
            self._record(now, until, values, good & waiting)
            moves = (good & waiting)[:, None]
            length = np.where(
                moves, np.minimum(2 * length, self.numbers.longest), (until - now) / 3
            )
            now, states = np.where(moves, until, now), np.where(moves, values[..., -1:], states)
            if not (waiting := waiting & ~(moves & (until == end))[:, 0]).any():
                return states
            if length[waiting].min() < shortest:
                break
        raise UnresolvedError

    def _panel(self, start, end, states):
        """The states at the nodes, and for which starts the panel is short enough."""
        numbers, half, dynamics = self.numbers, (end - start) / 2, self.tables.get("dynamics", {})
        times = (numbers.nodes + 1) * half + start
        values, rates = states + 0 * times, 0 * (states + times)
        scale = 0.1 + abs(states).max(axis=(0, 2))
        tolerance = ROUGH_TOLERANCE if self.rough else numbers.tolerance
        for _ in range(2 * len(numbers.nodes)):
            scope = self._scope(times, values, self.steady[-1])
            for i, name in enumerate(self.tables["initial"]):
                rates[i] = scope.value(dynamics.get(name, "0"))
            earlier, values = values, states + rates @ numbers.integrate.T * half
            change = abs(values - earlier).max(axis=(0, 2))
            if not (change > tolerance * scale).any():
                break
        tail = abs(rates @ numbers.to_series[-4 if self.rough else -2 :].T * half).max(axis=(0, 2))
        return values, (change <= 10 * tolerance * scale) & (tail < 10 * tolerance * scale)

    def _record(self, start, end, values, kept):
        if kept.any():
            # A state that does not move keeps its exact value.
            series = (values - values[..., :1]) @ self.numbers.to_series.T
            series[..., 0] += values[..., 0]
            phase = np.where(kept, len(self.steady) - 1, -1)
            self.panels.append((phase, np.hstack([start, end]), series.transpose(1, 0, 2)))

    def _gather(self):
        """Each start's own panels come first. The rest have the phase -1."""
        arrays = [np.array(part) for part in zip(*self.panels, strict=True)]
        skipped = arrays[0] < 0
        order = np.argsort(skipped, axis=0, kind="stable")[: (~skipped).sum(axis=0).max()]
        self.phases, self.ends, self.series = (array[order, self.everyone] for array in arrays)
        self.steady = {name: np.array([s[name] for s in self.steady]) for name in self.steady[0]}

    def _along(self, text, panels, places, ties=False):
        """An expression and the time at places in [-1, 1], on the panels given for each start."""
        chosen = panels, self.everyone
        series = self.series[chosen].transpose(3, 2, 0, 1)[..., None]
        states = chebyshev.chebval(places, series, tensor=False)
        first, last = np.moveaxis(self.ends[chosen], -1, 0)[..., None]
        times = first + (last - first) * (places + 1) / 2
        steady = {name: v[self.phases[chosen], self.everyone] for name, v in self.steady.items()}
        return self._scope(times, states, steady).value(text, ties) + 0 * times, times

    def at(self, text, times):
        """An expression at one time for each start; at a sample, after it."""
        begun = (self.phases >= 0) & (self.ends[..., 0] <= times)
        panels = begun.sum(axis=0) - 1
        first, last = self.ends[panels, self.everyone].T
        places = 2 * (times - first) / np.where(last > first, last - first, 1) - 1
        return self._along(text, panels[None], places[None, :, None])[0][0, :, 0]

    def outcome(self, requirement, ties=False):
        """With `ties`, a comparison of equal sides counts as 1 if it is strict, and else as -1."""
        horizon, when = self.tables["horizon"], requirement["when"]
        window = requirement.get("during", (horizon if when == "end" else 0, horizon))
        first, last = (2 * self.marks.index(Fraction(time)) for time in window)
        inside, sign = (first <= self.phases) & (self.phases <= last), -1 + 2 * (when == "sometime")
        panels = np.argsort(~inside, axis=0, kind="stable")[: inside.sum(axis=0).max()]
        # A start with fewer panels than another repeats its first.
        panels = np.where(inside[panels, self.everyone], panels, panels[0])

        def score(panels, places):
            values, times = self._along(requirement["condition"], panels, places, ties)
            return sign * values, times

        with np.errstate(all="ignore"):
            if when == "crossing":
                return self._crossing(requirement, panels, ties)
            if len(panels) > SEARCHED_PANELS:
                panels = self._promising(score, panels)
            values, times, _ = self._least(score, panels)
        best = values.argmin(axis=0), self.everyone
        return Outcome(sign * values[best], times[best])

    def _promising(self, score, panels):
        """The best panels on a grid, and those that may dip furthest between its points."""
        values = score(panels, 2 * self.numbers.grid - 1 + np.zeros((*panels.shape, 1)))[0]
        least, bend = values.min(axis=-1), abs(np.diff(values, 2)).max(axis=-1)
        least[1:] = np.where(panels[1:] == panels[0], np.inf, least[1:])
        ranks = [np.argsort(key, axis=0)[: SEARCHED_PANELS // 2] for key in (least, least - bend)]
        return panels[np.vstack(ranks), self.everyone]

    def _least(self, score, panels):
        """On each panel: the least score, its time, and its place."""
        # An extreme at a kink or a jump is not flat, so its place is needed to every digit.
        text = repr(self.tables)
        rounds = self.numbers.rounds * (
            2 if self.rough or _KINK.search(text) or _CHOICE.search(text) else 1
        )
        found = []
        for ends in itertools.pairwise(self.numbers.cuts):
            low, high = (np.full((*panels.shape, 1), end) for end in ends)
            for _ in range(rounds):
                places = low + (high - low) * self.numbers.grid
                values, times = score(panels, places)
                best = values.argmin(axis=-1)[..., None]
                low, high = (_pick(places, np.clip(best + k, 0, GAPS)) for k in (-1, 1))
            found.append([_pick(array, best)[..., 0] for array in (values, times, places)])
        found = np.stack(found, -1)
        return _pick(found, found[:1].argmin(axis=-1)[..., None])[..., 0]

    def _crossing(self, requirement, panels, ties):
        text, starts = requirement["surface"], self.everyone
        at_start = self._along(text, panels[:1], self.zero[None])[0][0]
        leaves = self.at(text, self.zero[:, 0] + LEAVING_TIME)[:, None] > 0
        leaving = (abs(at_start) < 1e-15) & leaves

        def surface(panels, places):
            values, times = self._along(text, panels, places)
            return np.where(leaving & (times < LEAVING_TIME), 1, values), times

        least, _, places = self._least(surface, panels)
        first = (least <= 0).argmax(axis=0)
        panel, high = panels[first, starts][None], places[first, starts][None, :, None]
        low = 0 * high - 1
        # A jump may have taken it across.
        high = np.where(surface(panel, low)[0] <= 0, low, high)
        for _ in range(2 * self.numbers.rounds - 3):
            places = low + (high - low) * self.numbers.grid
            below = surface(panel, places)[0] <= 0
            below[..., -1] = True
            after = below[..., 1:].argmax(axis=-1)[..., None]
            low, high = _pick(places, after), _pick(places, after + 1)
        found = self._along(requirement["condition"], panel, high, ties)
        excesses, times = (array[0, :, 0] for array in found)
        excesses = np.where((least <= 0).any(axis=0), excesses, np.inf)
        return Outcome(np.where(((at_start > 1e-15) | leaving)[:, 0], excesses, np.nan), times)


def _pick(array, index):
    return np.take_along_axis(array, index, axis=-1)
