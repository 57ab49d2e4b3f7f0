"""Tells one version of rigor's code from another, released or not."""

from __future__ import annotations

import hashlib
from pathlib import Path

_ROOT = Path(__file__).parents[2]
# In a checkout the kernels' folder is a link, which `**` does not follow.
_PATTERNS = ("rigor/**/*.py", *(f"rigor/kernels/**/*.{kind}" for kind in ("py", "pyx", "pxd", "h")))


def source_digest(root: Path = _ROOT) -> str:
    """Of the installed sources, not of their builds, so that different machines can agree."""
    digest = hashlib.sha256()
    paths = {path for pattern in _PATTERNS for path in root.glob(pattern)}
    for name in sorted(path.relative_to(root).as_posix() for path in paths):
        # Editors and notebooks leave hidden copies.
        if "/." not in name:
            digest.update(name.encode() + hashlib.sha256((root / name).read_bytes()).digest())
    return digest.hexdigest()
