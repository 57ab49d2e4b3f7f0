"""How the kernels refuse."""


class EnclosureError(ArithmeticError):
    """No finite enclosure could be proved. The message says why."""
