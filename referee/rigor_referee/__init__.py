"""A second, small checker of rigor's verdicts. It imports nothing of rigor."""

__version__ = "0.1.0"
