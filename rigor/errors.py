"""The errors that rigor raises on purpose."""

from rigor.kernels.rigorous.errors import EnclosureError

__all__ = ["EnclosureError", "InputError"]


class InputError(ValueError):
    """Bad input. The message names the file, the place and the cause."""
