"""Respells random problems in Unicode ways. Each must keep its meaning, or be refused.

    python campaigns/spellings.py --cases 5000 --seed 0

Case N of a seed is always the same problem. The exit status is 1 if any is misread, or if a
spelling that the manual promises to read is refused.
"""

from __future__ import annotations

import argparse
import random
import re
import sys
import tempfile
import unicodedata
from collections import Counter
from pathlib import Path

import rigor
from rigor.model import graph
from rigor.model.problem import Junction

NAMES = [*"KxyvacpA\u00c5\u03a9\u03b8\u03bc\u00e9\u8eca", "fi", "x1", "K2", "\uc18d\ub3c4", "max"]
TERMS = (
    *("{a}", "{a}*{b}", "{a}^2", "-{a}^3", "sin({a} - {b})", "{a}/(3 + {b}^2)", "exp(-{a})*1e-2"),
    *("abs({a})", "max({a}, {b}, 0.5)", "clip({a}, -1, 1)", "norm({a}, {b})", "atan2({a}, 2)"),
    "({a} if t <= 0.5 else -{b})",
)
# The same letter, by Unicode's own rules.
EQUAL = {"K": "\u212a", "\u00c5": "\u212b", "\u03a9": "\u2126", "\u8eca": "\uf902"}
# Other letters that look the same. Written out here, so as not to rest on rigor's own table.
TWINS = {
    **{"K": "\u039a\u041a\uff2b", "A": "\u0391\u0410", "x": "\u0445\uff58", "y": "\u0443"},
    **{"a": "\u0430", "c": "\u0441", "p": "\u0440", "\u03bc": "\u00b5", "fi": "\ufb01"},
}
# Each way has patterns, and the texts that may replace a match. These must be read.
PROMISED = {
    "equal letters": {
        **{letter: [other] for letter, other in EQUAL.items()},
        **{c: [unicodedata.normalize("NFD", c)] for c in "\u00e9\uc18d\ub3c4"},
        "\u00c5": ["\u212b", "A\u030a"],
    },
    "escapes": {c: [f"\\u{ord(c):04x}", f"\\u{ord(EQUAL[c]):04x}"] for c in EQUAL},
    "signs": {
        r"(?<!1e)-": "\u2212\u2013",
        r"\*": "\u00d7\u00b7",
        r"\^": ["**"],
        "<=": "\u2264",
        ">=": "\u2265",
    },
    "spaces": {" ": "\u00a0\u2009\u202f\u3000\t"},
}
# These may be refused.
DOUBTFUL = {
    "twin letters": TWINS,
    "styled letters": {"x": "\U0001d465\U0001d431\u02e3", "\u03b8": "\u03d1", "1": "\u2081"},
    "digits": {str(d): [chr(zero + d) for zero in (0x660, 0x966, 0xFF10)] for d in range(10)},
    "raised digits": {r"\^2": "\u00b2", r"\^3": "\u00b3", "1e-2": ["10\u207b\u00b2"]},
    "other signs": {
        "-": "\u2010\u2011\u2013\u2014\uff0d",
        r"\*": ["\u2217", "\u22c5", "\u2062"],
        "/": "\u00f7\u2044\u2215",
        r"\(": "\uff08",
        ",": "\uff0c\u060c",
        "<=": "\u2266\u2a7d",
    },
    "decimal marks": {r"(?<=\d)\.(?=\d)": ",\u00b7\u066b\u2024"},
    "invisible marks": {r"(?<=\w)": "\u00ad\u200b\u200d\u200e\u202e\u2060\ufe0f\ufeff\u3164"},
}
ENCODINGS = ("utf-8", "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32")


def draw_problem(rng: random.Random) -> tuple[str, list[str]]:
    """A problem's text, with every key and expression in quotes, and its names."""
    names = rng.sample(NAMES, 7)
    constant, other, parameter, noise, first, second, defined = names

    def formula(*usable: str) -> str:
        terms = [
            rng.choice(TERMS).format(a=rng.choice(usable), b=rng.choice(usable))
            for _ in range(rng.randint(1, 3))
        ]
        scaled = [rng.choice(["", f"{rng.uniform(1, 9):.2f}*"]) + term for term in terms]
        return rng.choice([" + ", " - "]).join(scaled)

    steady = (constant, other, parameter, first, second)
    relation = rng.choice(["<=", ">=", "<", ">"])
    text = f"""\
name = 'random'
horizon = 1
period = "1/4"
[constants]
"{constant}" = "{rng.uniform(1, 9):.3f}"
"{other}" = "{constant}^2/3"
[parameters]
"{parameter}" = ["-0.5", "{constant}"]
[disturbances]
"{noise}" = ["-{other}", "0.25"]
[initial]
"{first}" = ["0.5", "1.5"]
"{second}" = "{parameter}*{other}"
[definitions]
"{defined}" = "{formula(*steady)}"
[dynamics]
"{first}" = "{formula(*names)}"
[update]
"{second}" = "{formula(*names)}"
[[require]]
name = 'r'
when = 'always'
condition = "{formula(*steady)} {relation} 2.5 or -1 <= {defined} <= {constant}"
"""
    return text, names


def respell(rng: random.Random, text: str, way: dict) -> str:
    """Changes some of the matches between double quotes, each independently of the others."""
    pattern = re.compile("|".join(f"({part})" for part in way))
    choices, share = list(way.values()), rng.choice([0.03, 0.3, 1])

    def replaced(match: re.Match) -> str:
        return rng.choice(choices[match.lastindex - 1]) if rng.random() < share else match[0]

    return re.sub(r'"([^"\n]*)"', lambda m: f'"{pattern.sub(replaced, m[1])}"', text)


def with_impostor(rng: random.Random, text: str, names: list[str]) -> str:
    """Adds a constant that looks like another name, and uses it for that name here and there."""
    ways = EQUAL | TWINS
    name = rng.choice([name for name in names if name in ways] or [None])
    if name is None:
        return text
    twin = rng.choice(ways[name])
    head, bracket, rest = text.partition("[definitions]")
    rest = respell(rng, rest, {rf"\b{name}\b(?!$)": [twin]})
    return head.replace("[constants]\n", f'[constants]\n"{twin}" = 100\n') + bracket + rest


def meaning(problem: rigor.Problem) -> list:
    """Its nodes, with the variables named by their place. Equal scalar nodes are one object."""
    variables = [*problem.initial, *problem.parameters, *(d.name for d in problem.disturbances)]
    renaming = {name: graph.variable(f"#{i}") for i, name in enumerate(variables)}

    def renamed(part: Junction | graph.Node) -> object:
        if isinstance(part, Junction):
            return part.op, [*map(renamed, part.parts)]
        return graph.substitute(part, renaming)

    ends = [end for r in (*problem.domain, *problem.disturbances) for end in (r.low, r.high)]
    formulas = [*problem.initial.values(), *problem.dynamics.values(), *problem.updates.values()]
    conditions = [requirement.condition for requirement in problem.requirements]
    return [*map(renamed, [problem.horizon, problem.period, *ends, *formulas, *conditions])]


def run_case(case: str, folder: Path, counts: Counter) -> list[str]:
    """Tries each way on one problem, and returns the faults."""
    rng, path, faults = random.Random(case), folder / "problem.toml", []
    text, names = draw_problem(rng)
    expected = meaning(rigor.load_problem(text))
    spellings = {name: respell(rng, text, way) for name, way in (PROMISED | DOUBTFUL).items()}
    spellings["impostor"] = with_impostor(rng, text, names)
    for way, spelling in spellings.items():
        if spelling == text:
            continue
        lines = spelling.replace("\n", rng.choice(["\n", "\r\n", "\r"]))
        path.write_bytes(lines.encode(rng.choice(ENCODINGS)))
        try:
            outcome = "same" if meaning(rigor.load_problem(path)) == expected else "misread"
        except rigor.InputError:
            outcome = "refused"
        counts[way, outcome] += 1
        if outcome == "misread" or (outcome == "refused" and way in PROMISED):
            faults.append(f"case {case}, {way}: {outcome}\n{spelling}")
    return faults


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", type=int, default=1000)
    parser.add_argument("--seed", type=int, default=0)
    options, counts, faults = parser.parse_args(), Counter(), []
    with tempfile.TemporaryDirectory() as folder:
        for case in range(options.cases):
            faults += run_case(f"{options.seed} {case}", Path(folder), counts)
    for fault in faults:
        print(fault, file=sys.stderr)
    for way in (*PROMISED, *DOUBTFUL, "impostor"):
        print(f"{way}:", ", ".join(f"{counts[way, o]} {o}" for o in ("same", "refused", "misread")))
    return int(bool(faults))


if __name__ == "__main__":
    sys.exit(main())
