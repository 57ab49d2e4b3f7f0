"""The errors that rigor raises on purpose."""


class InputError(ValueError):
    """Bad input. The message names the file, the place and the cause."""


class EnclosureError(ArithmeticError):
    """No finite enclosure could be proved. The message says why."""
