"""The `rigor` command."""

from rigor.cli.program import main, run

__all__ = ["main", "run"]
