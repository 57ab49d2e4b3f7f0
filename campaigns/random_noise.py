"""Holds certificates of random problems with [noise] against the independent simulation.

    python campaigns/random_noise.py --cases 200

Random draws would hardly ever show a slip. But no ball is longer than the vector of all the draws,
each in units of its deviation, and no radius is below the normal quantile of the whole risk. So
every claim must hold for all draws up to that length, and those that push an excess furthest are
tried. At a tiny risk they come within a few percent of the radius.
"""

from __future__ import annotations

import argparse
import json
import logging
import random
import sys
import tempfile
import time
from collections import Counter
from fractions import Fraction
from functools import partial
from pathlib import Path
from unittest import mock

import judge
import numpy as np
import oracle
from differential import certify, count_contents
from random_problems import Case, draw_case
from random_themes import THEMES, Themed
from scipy.special import ndtri

import rigor
from rigor.proof import container
from rigor.search import plan

RISKS = ("1e-80", "1e-80", "1e-80", "1e-6", "0.01", "0.4")
# Of the draws' length, for finding the direction in which an excess grows.
NUDGE = 0.05


class Noisy(Themed):
    """The oracle sees each noise as a disturbance, whose signal is constant between samples."""

    def __init__(self, rng, theme):
        super().__init__(rng, theme)
        self.themes |= {"noise"}
        self.feedback = self.feedback.replace("continuous", "sampled")
        self.risk = rng.choice(RISKS)
        self.length, self.laws = -ndtri(float(self.risk) / 2) * (1 - 1e-9), {}

    def case(self):
        case = super().case()
        any_way = self._signals(
            np.random.default_rng(self.rng.randrange(99)).normal(size=self.shape)
        )
        tables = case.tables | {"noise": self.laws, "risk": self.risk}
        return case._replace(tables=tables, signals=(*case.signals, any_way))

    def _equations(self, names, outputs):
        super()._equations(names, outputs)
        tables = self.tables
        home = tables.get("controller", tables)
        period = Fraction(home.setdefault("period", self.rng.choice(["0.1", "0.25", "0.3"])))
        self.times = tuple(period * k for k in range(self.horizon // period + 1))
        for name, ends in tables["disturbances"].items():
            low, high = map(float, ends)
            normal = {"mean": f"{(low + high) / 2:g}", "sigma": f"{high / self.length:.3g}"}
            self.laws[name] = {"uniform": ends} if self.rng.random() < 0.3 else normal
        self.shape = len(self.laws), len(self.times)

    def _signals(self, direction, share=1.0):
        draws = share * self.length * direction / (np.linalg.norm(direction) or 1)
        signals = {}
        for (name, law), row in zip(self.laws.items(), draws, strict=True):
            if "uniform" in law:
                low, high = map(Fraction, law["uniform"])
                shares = map(Fraction, np.clip(row / 3**0.5, -1, 1))
                values = [(low + high + x * (high - low)) / 2 for x in shares]
            else:
                values = [Fraction(law["mean"]) + Fraction(law["sigma"]) * Fraction(x) for x in row]
            signals[name] = oracle.Signal(self.times, tuple(values))
        return signals

    def _under(self, signals, starts, requirement):
        runs = oracle.Simulation(self.tables, self.layers, starts, oracle.binary64(), signals)
        return runs.outcome(requirement).excesses

    def _excesses(self, requirement):
        calm = self.pilot.outcome(requirement).excesses
        worst, count = self.starts[np.nan_to_num(calm, nan=-np.inf).argmax()], np.prod(self.shape)
        units = np.eye(count + 1, count, -1).reshape(-1, *self.shape)
        nudged = [self._signals(unit, NUDGE) for unit in units]
        excesses = self._under(nudged, [worst] * len(nudged), requirement)
        with np.errstate(invalid="ignore"):
            slopes = np.nan_to_num(excesses[1:] - excesses[0], posinf=1, neginf=-1)
        self.signals += [self._signals(sign * slopes.reshape(self.shape)) for sign in (1, -1)]
        return self._under([self.signals[-2]] * len(self.starts), self.starts, requirement)


def draw(number: int) -> tuple[Case, random.Random]:
    rng = random.Random(f"noise {number}")
    return draw_case(rng, partial(Noisy, theme=THEMES[number % len(THEMES)])), rng


def contradictions(case: Case, claims: list[judge.Claim]) -> list[str]:
    """Each history is judged alone, as an unsafe start must fail under all of them."""
    finer = oracle.binary64(parts=16)
    for signals in case.signals:
        for i in judge.disagreements(case, claims, [signals], oracle.binary64(), False):
            if confirmed := judge.disagreements(case, [claims[i]], [signals], finer, False):
                return [f"wrong claim {confirmed[0]}"]
    return []


def run_case(number: int, folder: Path, counts: Counter) -> list[str]:
    """Adds to the counts, and returns the case's faults."""
    case, rng = draw(number)
    path = case._replace(tables=case.tables | {"disturbances": {}}).write(folder)
    choices = {"pooled": rng.random() < 0.8, "degree": rng.choice([1, 2])}
    choices |= {"kinks": rng.choice([0, 0, 8]), "symbols": rng.choice([0, 4, 32])}
    usual = plan.leg_under_noise
    with mock.patch.object(plan, "leg_under_noise", lambda x: usual(x)._replace(**choices)):
        result = certify(path, undecided=0.3, tight=rng.random() < 0.3)
    certificate = container.read(result.certificate)
    claims = judge.claims_of(case, certificate, rng)
    try:
        faults = contradictions(case, claims)
    except oracle.UnresolvedError:
        faults, claims = [], []
        counts["cases that could not be simulated"] += 1
    count_contents(certificate, claims, counts)
    checked = rigor.check(result.certificate, problem=path, jobs=1, progress=False)
    return faults + [f"failed check: {checked.message}"] * (not checked.valid)


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--cases", type=int, default=200)
    parser.add_argument("--first", type=int, default=0, help="the number of the first case")
    parser.add_argument("--keep", type=Path, help="a folder for the last case's files")
    arguments = parser.parse_args()
    counts, faults = Counter(), {}
    logging.disable(logging.WARNING)
    with tempfile.TemporaryDirectory() as scratch:
        folder = arguments.keep or Path(scratch)
        folder.mkdir(parents=True, exist_ok=True)
        for number in range(arguments.first, arguments.first + arguments.cases):
            if found := run_case(number, folder, counts):
                faults[number] = found
                print(f"case {number}:", *found, flush=True)
    totals = {"CPU seconds": round(time.process_time()), **dict(sorted((+counts).items()))}
    print(json.dumps(totals | {"faults": faults}, indent=1))
    return 1 if faults else 0


if __name__ == "__main__":
    sys.exit(main())
