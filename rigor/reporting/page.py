"""Self-contained HTML pages. A page's template extends page.html and uses pieces.html's macros."""

from __future__ import annotations

import base64
import hashlib
import sys
import zlib
from contextlib import suppress
from functools import cache
from importlib.resources import files
from importlib.util import cache_from_source
from pathlib import Path
from pickle import UnpicklingError

import jinja2
from jinja2.bccache import Bucket
from markupsafe import Markup

from rigor.reporting import text


class _Compiled(jinja2.FileSystemBytecodeCache):
    """Compiling the templates costs as much as the rest of a small report. So they are kept as
    Python keeps a module, where that is allowed."""

    def __init__(self) -> None:
        cached = Path(cache_from_source(__file__))
        # The result also depends on the settings in this file.
        stamp = zlib.crc32(_read("page.py").encode())
        super().__init__(str(cached.parent), f"{cached.stem}.{jinja2.__version__}.{stamp}.%s.jinja")

    def load_bytecode(self, bucket: Bucket) -> None:
        with suppress(OSError, EOFError, UnpicklingError):
            super().load_bytecode(bucket)

    def dump_bytecode(self, bucket: Bucket) -> None:
        if not sys.dont_write_bytecode:
            with suppress(OSError):
                super().dump_bytecode(bucket)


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
        bytecode_cache=_Compiled(),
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
