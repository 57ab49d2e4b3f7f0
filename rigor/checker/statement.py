"""What a certificate is about and what it claims, as rows for a terminal or a page."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from decimal import ROUND_FLOOR, Context
from fractions import Fraction
from math import isfinite

from rigor.checker.odds import probability_rows, risk_of, runs_for_risk, with_risk
from rigor.checker.recurrence import forever_rows
from rigor.errors import InputError
from rigor.model import graph
from rigor.model.constants import approximate, decimal
from rigor.model.document import parse_document
from rigor.model.graph import Node
from rigor.model.problem import FOREVER, Normal, Problem, Requirement, Source, until_clause
from rigor.proof.cuts import shares_of
from rigor.proof.records import Certificate
from rigor.proof.standings import Standing, standings
from rigor.runtime.terminal import Row, shares_text, start_text

# Constants share their parts, but each is evaluated whole. A short file could make that take hours.
_MAX_EVALUATED_NODES = 20_000
_SHOWN_PIECES, _MARGIN_DIGITS = 4, 3
_MEANINGS = {
    "proved": "every start meets every requirement",
    "refuted": "a start violates a requirement",
    "undecided": "neither proved nor refuted",
}
_MEANINGS_WITH_NOISE = _MEANINGS | {
    "proved": "from no start is a violation more likely than that",
    "refuted": "from some start a violation is more likely than that",
}
_AMOUNTS = {
    "holds": "by at least",
    "violated": "by at most",
    "undecided": "but fails by no more than",
}


def problem_rows(problem: Problem) -> list[Row]:
    """The whole problem as it was understood. A label repeats where a section has several entries.

    Formulas are as the user wrote them, and computed values are the nearest binary64.
    The texts are a stranger's, and must be escaped for wherever they are shown.
    """
    values = _Values()
    return [
        *_identity(problem),
        *_constants(problem, values),
        *_uncertainties(problem, values),
        Row("horizon", FOREVER if problem.forever else _number(problem.horizon)),
        *([Row("period", _number(problem.period))] if problem.period else []),
        *_controller(problem),
        *_equations(problem),
        *(Row("requirement", _requirement(requirement)) for requirement in problem.requirements),
        *_units(problem.units),
    ]


def verdict_row(verdict: str, risk: float | None = None) -> Row:
    meanings = _MEANINGS if risk is None else _MEANINGS_WITH_NOISE
    return Row("verdict", f"{with_risk(verdict, risk)}: {meanings[verdict]}")


def export_rows(problem: Problem) -> list[Row]:
    text = "the claim is about the ONNX graph that was exported from a PyTorch module"
    return [Row("exported", text)] if problem.is_exported else []


def claim_rows(problem: Problem, certificate: Certificate) -> list[Row]:
    """For a certificate whose cells tile the domain."""
    return [
        Row("claimed shares", shares_text(shares_of(certificate.leaves).items())),
        *forever_rows(problem, certificate),
        *counterexample_rows(certificate),
        *margin_rows(problem, standings(problem, certificate), "claimed margin"),
        *odds_rows(problem, certificate),
    ]


def counterexample_rows(certificate: Certificate) -> list[Row]:
    if (example := certificate.counterexample) is None:
        return []
    rows = [Row("counterexample", start_text(example.start))]
    if example.violated:
        rows.append(Row("violates", ", ".join(example.violated)))
    for name, signal in example.signals.items():
        pieces = [f"{x} from t = {t:g}" for t, x in zip(signal.times, signal.values, strict=True)]
        if len(pieces) > _SHOWN_PIECES:
            pieces[_SHOWN_PIECES - 1 :] = [f"and {len(pieces) - _SHOWN_PIECES + 1:,} more values"]
        rows.append(Row("signal", f"{name} = {', '.join(pieces)}"))
    return rows


def margin_rows(problem: Problem, found: Iterable[Standing], label: str = "margin") -> list[Row]:
    rows = []
    for name, status, margin in found:
        text = f"{name} {'holds' if status == 'holds' else f'is {status}'}"
        if margin and isfinite(margin):
            text += f", {_AMOUNTS[status]} {amount_text(margin, problem.units.get(name))}"
        rows.append(Row(label, text))
    return rows


def amount_text(bound: float, unit: str | None) -> str:
    """The size of a lower bound, which is first rounded down: room shrinks, and a miss grows."""
    size = abs(Context(_MARGIN_DIGITS, ROUND_FLOOR).create_decimal_from_float(bound))
    return f"{float(size):g} {unit or ''}".rstrip()


def odds_rows(problem: Problem, certificate: Certificate) -> list[Row]:
    probability, risk = certificate.probability, risk_of(problem)
    rows = [] if probability is None else [Row(*pair) for pair in probability_rows(probability)]
    if risk and certificate.verdict == "proved":
        runs = f"{runs_for_risk(risk):.1e} runs from each start"
        rows.append(Row("Monte Carlo", f"would need about {runs} for that risk, at 95% confidence"))
    return rows


class _Values:
    """Writes a formula, followed by its value if that is a constant and says something new."""

    def __init__(self) -> None:
        self._nodes_left = _MAX_EVALUATED_NODES

    def text(self, written: str, node: Node) -> str:
        if node.variables or _is_decimal(written) or self._nodes_left <= 0:
            return written
        self._nodes_left -= len(graph.ordered([node]))
        with suppress(InputError):  # Even the highest precision may not pin it down.
            return f"{written} = {_number(node)}"
        return written


def _identity(problem: Problem) -> Iterator[Row]:
    source = problem.source
    yield Row("problem", problem.name)
    if problem.description:
        yield Row("description", " ".join(problem.description.split()))
    yield Row("problem file", _hash(source.text))
    yield Row("network", "none" if source.network is None else _hash(source.network))
    for location, data in source.weights:
        yield Row("weights", f"{_hash(data)} ({location})")
    for location, data in source.tables:
        yield Row("table file", f"{_hash(data)} ({location})")


_OUTSIDE = {
    "hold": "beyond them it keeps its edge values",
    "extend": "beyond them it continues its edge slopes",
    "undefined": "beyond them it is undefined",
}


def _constants(problem: Problem, values: _Values) -> Iterator[Row]:
    for name, written in problem.written["constants"].items():
        yield Row("constant", f"{name} = {values.text(written, problem.names[name])}")
    for name, table in problem.tables.items():
        spans = (f"{len(x):,} points from {_shown(x[0])} to {_shown(x[-1])}" for x in table.points)
        least, most = min(map(min, table.values)), max(map(max, table.values))
        between = f"with values from {_shown(least)} to {_shown(most)} and linear between"
        yield Row("table", f"{name}: {' by '.join(spans)}, {between}; {_OUTSIDE[table.outside]}")


def _shown(value: Fraction) -> str:
    return _number(graph.number(value))


def _uncertainties(problem: Problem, values: _Values) -> Iterator[Row]:
    """The starts, the parameters and the disturbances, with those that turn out to be fixed."""
    ranges = {axis.name: _range(axis.low, axis.high) for axis in problem.domain}
    axes = [f"{name} in {text}" for name, text in ranges.items()]
    yield Row("domain", ", ".join(axes) or "a single start")
    for name in problem.written["parameters"]:
        value = f"in {ranges[name]}" if name in ranges else f"= {_number(problem.names[name])}"
        yield Row("parameter", f"{name} {value}, constant in time")
    for name, written in problem.written["initial"].items():
        node = problem.initial[name]
        if name not in ranges:
            value = _number(node) if written.startswith("[") else values.text(written, node)
            yield Row("start", f"{name} = {value}")
    if problem.distribution is not None:
        for name in ranges:
            law = "uniform over its range"
            if normal := problem.distribution.get(name):
                law = f"normal, with mean {_number(normal.mean)} and sigma {_number(normal.sigma)}"
            yield Row("distribution", f"{name} is {law}, and independent of the other axes")
    signals = {d.name: _range(d.low, d.high) for d in problem.disturbances}
    for name in problem.written["disturbances"]:
        if name in signals:
            yield Row("disturbance", f"{name} is any signal with values in {signals[name]}")
        else:
            yield Row("disturbance", f"{name} = {_number(problem.names[name])} at all times")
    yield from _noise(problem)


def _noise(problem: Problem) -> Iterator[Row]:
    for name in problem.written["noise"]:
        if (law := problem.noise.get(name)) is None:
            yield Row("noise", f"{name} = {_number(problem.names[name])} at all times")
            continue
        if isinstance(law, Normal):
            text = f"normal, with mean {_number(law.mean)} and sigma {_number(law.sigma)}"
        else:
            text = f"uniform over {_range(law.low, law.high)}"
        yield Row("noise", f"{name} is {text}; drawn independently at each sample, and held")
    if problem.risk:
        what = "what is claimed of a start, its bounds too, may fail with that probability"
        yield Row("risk", f"{_number(problem.risk)}: {what}")


def _controller(problem: Problem) -> Iterator[Row]:
    if problem.control is None:
        return
    yield from export_rows(problem)
    inputs = ", ".join(problem.written["inputs"].values())
    yield Row("inputs", inputs + _tensor(problem.source, "input"))
    yield Row("outputs", ", ".join(problem.named_outputs) + _tensor(problem.source, "output"))
    for each in problem.memory:
        text = f"the input {each.input!r}, of size {len(each.entries)}, is 0 at first"
        yield Row("memory", f"{text}, and then the last sample's output {each.output!r}")
    if problem.period is None:
        yield Row("feedback", "continuous: the network acts at every instant")
    else:
        yield Row("feedback", "sampled at each multiple of the period, and held in between")
    if problem.rounding is None:
        yield Row("rounding", "none: the network is evaluated in real numbers")
    else:
        yield Row("rounding", "float32: any evaluation of the network in IEEE binary32")
        yield from (Row("assumption", sentence) for sentence in problem.rounding.assumptions)


def _tensor(source: Source, key: str) -> str:
    """Which of the network's inputs or outputs is meant, if the file says."""
    name = parse_document(source.text)["controller"].get(key)
    return "" if name is None else f" (the network's {key} {name!r})"


def _equations(problem: Problem) -> Iterator[Row]:
    for name, written in problem.written["definitions"].items():
        yield Row("definition", f"{name} = {written}")
    for name in problem.dynamics:
        yield Row("dynamics", f"{name}' = {problem.written['dynamics'].get(name, '0')}")
    for name, written in problem.written["update"].items():
        yield Row("update", f"{name} becomes {written}")
    if problem.updates:
        until = " before the horizon" * (not problem.forever)
        yield Row("updates", f"all at once, at each multiple of the period{until}")
    for event in problem.events:
        yield Row("event", event.description)


def _units(units: Mapping[str, str]) -> Iterator[Row]:
    if units:
        labels = ", ".join(f"{name} in {label}" for name, label in units.items())
        yield Row("units", f"{labels}; labels only, which change no number")


def _requirement(requirement: Requirement) -> str:
    first, last = requirement.during
    window = f"[{_number(first)}, {FOREVER}]" if requirement.endless else _range(first, last)
    when = f"{requirement.when} during {window}{until_clause(requirement)}"
    if requirement.when == "end":
        when = "at the end"
    elif requirement.when == "crossing":
        when = f"when {requirement.surface_text} first falls to 0"
    return f"{requirement.name}: {when}, {requirement.condition_text}"


def _range(low: Node, high: Node) -> str:
    return f"[{_number(low)}, {_number(high)}]"


def _number(node: Node) -> str:
    return repr(approximate(node)).removesuffix(".0")


def _is_decimal(text: str) -> bool:
    try:
        decimal(text)
    except InputError:
        return False
    return True


def _hash(data: bytes) -> str:
    return f"sha256 {hashlib.sha256(data).hexdigest()}"
