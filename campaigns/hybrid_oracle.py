"""Follows a problem with events in exact fractions, with none of rigor's code.

Its rates read only states that rest, and its surfaces and conditions are linear. So a run is a
chain of straight lines, whose extremes are at its corners, and every tie is exact. Its controller,
if it has one, holds its one input as `u`. The disturbance `w` follows a given signal.
"""

from __future__ import annotations

import re
from fractions import Fraction
from functools import cache
from math import inf
from typing import NamedTuple

MOST_FIRINGS = 60
_NUMBER = re.compile(r"(?<![\w.])\d+\.?\d*")


class PileUpError(Exception):
    """More events fire than are followed here."""


class Corner(NamedTuple):
    values: dict
    # Whether it comes after an update at its time, and the `until`s that have fallen before it.
    after_update: bool
    fallen: frozenset
    # Whether the run only tends to it, since a sample or a signal may change something there.
    is_limit: bool


@cache
def _compiled(text):
    return compile(_NUMBER.sub(r"F('\g<0>')", str(text)), "formula", "eval")


def value(text, values):
    return eval(_compiled(text), {"F": Fraction}, values)


class ExactRun:
    def __init__(self, tables, start, signal=None):
        """`signal` maps each time of a switch to the new value."""
        self.tables, self.corners, self.fallen, self.firings = tables, [], frozenset(), 0
        untils = dict.fromkeys(r["until"] for r in tables["require"] if "until" in r)
        self.events = tables["event"] + [{"surface": s, "set": {}, "once": True} for s in untils]
        self.live, self.signal, self.falling = set(range(len(self.events))), signal or {}, set()
        initial = tables["initial"].items()
        self.now = {n: start[n] if n in start else value(x, {}) for n, x in initial}
        self.now |= {"t": Fraction(0), "w": self.signal.get(0, 0)}
        horizon, period = (
            Fraction(tables["horizon"]),
            Fraction(tables.get("controller", tables).get("period", 0)),
        )
        samples = {period * k for k in range(horizon // period + 1)} if period else set()
        marks = {Fraction(t) for r in tables["require"] for t in r.get("during", ())}
        for mark in sorted({Fraction(0), horizon, *samples, *marks, *self.signal}):
            while self.now["t"] < mark:
                self._flow(mark)
            if mark in samples and "controller" in tables:
                self.now = self.now | {"u": value(tables["controller"]["inputs"][0], self.now)}
            self._end_instant(False)
            if mark in samples and mark < horizon and "update" in tables:
                self._fire(self._jump(tables["update"], True), True)
                self._end_instant(True)

    def _note(self, after_update, is_limit=False):
        self.corners.append(Corner(self.now, after_update, self.fallen, is_limit))

    def _end_instant(self, after_update):
        """The windows that an `until` ends there have seen all of it."""
        self._note(after_update)
        self.fallen |= self.falling

    def _heights(self, values):
        return {i: value(self.events[i]["surface"], values) for i in self.live}

    def _flow(self, mark):
        rates = {n: value(x, self.now) for n, x in self.tables["dynamics"].items()} | {"t": 1}

        def after(time):
            return {n: x + time * rates.get(n, 0) for n, x in self.now.items()}

        before, later = self._heights(self.now), self._heights(after(1))
        waits = {i: h / (h - later[i]) for i, h in before.items() if 0 < h > later[i]}
        time = min([mark - self.now["t"], *waits.values()])
        self.now = after(time)
        self._note(False, is_limit=True)
        self.now = self.now | {"w": self.signal.get(self.now["t"], self.now["w"])}
        self._fire({i for i, wait in waits.items() if wait == time}, False)
        if self.now["t"] < mark:
            self._end_instant(False)

    def _jump(self, assignments, after_update):
        """Returns the events that it sets off."""
        before = self._heights(self.now)
        self._note(after_update and self.corners[-1].after_update)
        self.now = self.now | {n: value(x, self.now) for n, x in assignments.items()}
        self._note(after_update)
        return {i for i, height in self._heights(self.now).items() if before[i] > 0 >= height}

    def _fire(self, due, after_update):
        while due:
            self.firings += 1
            if self.firings > MOST_FIRINGS:
                raise PileUpError
            event = self.events[index := min(due)]
            self.live -= {index} if event["once"] else set()
            due = due - {index}
            if event["set"]:
                due |= self._jump(event["set"], after_update)
            else:
                self.falling.add(event["surface"])

    def excess(self, requirement):
        """None for a crossing whose surface does not start above 0."""
        left, right = requirement["condition"].split("<=")
        text, when, horizon = f"{left}- ({right})", requirement["when"], self.tables["horizon"]
        if when == "crossing":
            return self._crossing(requirement["surface"], text)
        window = requirement.get("during", (horizon if when == "end" else 0, horizon))
        first, last = map(Fraction, window)
        excesses = [
            value(text, values)
            for values, after_update, fallen, is_limit in self.corners
            if first <= values["t"] <= last
            and not (after_update and values["t"] == last)
            and not (is_limit and values["t"] == first)
            and requirement.get("until") not in fallen
        ]
        return min(excesses, default=inf) if when == "sometime" else max(excesses, default=-inf)

    def _crossing(self, surface, text):
        last = self.corners[0].values
        if not value(surface, last) > 0:
            return None
        for values, _, _, is_limit in self.corners:
            above, below = value(surface, last), value(surface, values)
            if below < 0 or (below == 0 and not is_limit):
                share = above / (above - below) if values["t"] > last["t"] else 1
                return (1 - share) * value(text, last) + share * value(text, values)
            last = values
        return inf
