"""The errors that rigor raises on purpose, and failures as values."""

from rigor.kernels.rigorous.errors import (
    Cause,
    EnclosureError,
    Failure,
    Splitting,
    TooManyMonomialsError,
)

__all__ = ["Cause", "EnclosureError", "Failure", "InputError", "Splitting", "TooManyMonomialsError"]


class InputError(ValueError):
    """Bad input. The message names the file, the place and the cause."""
