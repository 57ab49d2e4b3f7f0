"""Fills the manual's two generated pages from the code, so that they cannot fall behind it."""

from __future__ import annotations

import argparse
import inspect
import re
from collections.abc import Iterator
from html import escape

import rigor
from rigor.cli.program import _parser

_RESULTS = (
    "rigor.api.result.CertifyResult",
    "rigor.reporting.tubes.Tube",
    "rigor.checker.result.CheckResult",
    "rigor.api.envelopes.Envelope",
    "rigor.comparison.diff.Difference",
    "rigor.simulation.result.Simulation",
    "rigor.heuristic.result.Estimate",
    "rigor.comparison.result.Comparison",
    "rigor.events.maps.EventMap",
)
# A link to a file of the repository that is no part of the site.
_OUTSIDE = re.compile(r"\[([^\]]+)\]\(\.\./[^)]*\)")


def on_page_markdown(markdown: str, **_: object) -> str:
    for marker, paragraphs in (("<!-- options -->", _options), ("<!-- api -->", _api)):
        if marker in markdown:
            markdown = markdown.replace(marker, "\n\n".join(paragraphs()))
    return _OUTSIDE.sub(r"\1", markdown)


def _options() -> Iterator[str]:
    (commands,) = _parser(training=True)._subparsers._group_actions
    for name, command in commands.choices.items():
        yield f"## rigor {name}"
        yield f"```text\n{command.format_usage()}```"
        yield _sentence(command.description)
        rows = [_option_row(action) for action in command._actions if action.dest != "help"]
        yield "\n".join(["| argument | meaning |", "| --- | --- |", *rows])
        yield _sentence(command.epilog)


def _option_row(action: argparse.Action) -> str:
    value = action.metavar or "|".join(map(str, action.choices or ())) or action.dest.upper()
    words = " ".join([*action.option_strings, *[value] * (action.nargs != 0)])
    cells = f"<code>{escape(words)}</code>", escape((action.help or "") % vars(action))
    return "| " + " | ".join(cell.replace("|", "&#124;") for cell in cells) + " |"


def _sentence(text: str) -> str:
    return f"{text[0].upper()}{text[1:]}."


def _api() -> Iterator[str]:
    public = [getattr(rigor, name) for name in rigor.__all__ if not name.startswith("_")]
    sections = {
        "Functions": [each for each in public if inspect.isfunction(each)],
        "Classes": [each for each in public if inspect.isclass(each)],
    }
    for title, members in sections.items():
        yield f"## {title}"
        for each in members:
            # A compiled class has no source to read its docstring from.
            if each.__module__.startswith("rigor.kernels"):
                yield f"### `{each.__name__}`\n\n{inspect.getdoc(each)}"
            else:
                yield f"::: {each.__module__}.{each.__name__}"
    yield "## Results"
    yield from (f"::: {name}" for name in _RESULTS)
