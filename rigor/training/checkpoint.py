"""Saves a run between epochs, so that it can go on exactly where it stopped."""

from __future__ import annotations

import io
import zipfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch

from rigor.errors import InputError
from rigor.model.messages import place
from rigor.runtime.files import write_atomically

_FORMAT = 1


@dataclass(frozen=True)
class Checkpoint:
    # Everything that decides the run. The data is not saved, as these make it again.
    settings: dict[str, Any]
    trainer: dict[str, Any]
    cpu_seconds: float
    wall_seconds: float


def save(checkpoint: Checkpoint, path: Path) -> None:
    buffer = io.BytesIO()
    torch.save({"format": _FORMAT, **vars(checkpoint)}, buffer)
    write_atomically(path, buffer.getvalue())


def load(path: Path, settings: dict[str, Any]) -> Checkpoint:
    """The checkpoint at `path`, which must come from a run with these settings."""
    with place(path):
        if not path.is_file():
            raise InputError("there is no checkpoint to resume; run without --resume")
        checkpoint = _read(path)
        for key, value in settings.items():
            if (saved := checkpoint.settings.get(key)) != value:
                raise InputError(
                    f"it was made with {key} = {saved}, not {value}; "
                    "give --resume the same options, or choose another --out"
                )
    return checkpoint


def _read(path: Path) -> Checkpoint:
    try:
        with zipfile.ZipFile(path) as archive:
            intact = archive.testzip() is None  # PyTorch skips the checksums.
        # With `weights_only`, the file can hold tensors and plain values, but run no code.
        contents = torch.load(path, weights_only=True)
        if intact and contents.pop("format") == _FORMAT:
            return Checkpoint(**contents)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}") from None
    except Exception:  # PyTorch raises many kinds, and their advice is to load the file unsafely.
        pass
    raise InputError("it is damaged, or is not a checkpoint of this release of rigor")
