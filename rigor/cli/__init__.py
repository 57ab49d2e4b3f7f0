"""The `rigor` command."""

from rigor.cli.program import main

__all__ = ["main"]
