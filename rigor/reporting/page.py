"""Self-contained HTML pages. A page's template extends page.html and uses pieces.html's macros."""

from __future__ import annotations

import base64
import hashlib
from functools import cache
from importlib.resources import files

import jinja2
from markupsafe import Markup

from rigor.reporting import text


def render(template: str, **values: object) -> str:
    """Fill one of this package's templates. Every value is shown as text, whatever it holds."""
    return _environment().get_template(template).render(values)


def _read(name: str) -> str:
    """A file of this package, or of another if the name has a folder."""
    return (
        files("rigor")
        .joinpath(name if "/" in name else f"reporting/{name}")
        .read_text(encoding="utf-8")
    )


def _shown(value: object) -> object:
    plain = isinstance(value, str) and not isinstance(value, Markup)
    return text.printable(str(value)) if plain else value


def _base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(_read),
        autoescape=True,
        finalize=_shown,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(share=text.share_text, counted=text.counted, base64=_base64)
    script = _read("map.js")
    environment.globals.update(
        style=Markup(_read("page.css")),
        script=Markup(script),
        script_hash=_base64(hashlib.sha256(script.encode()).digest()),
    )
    return environment
