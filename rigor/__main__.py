"""`python -m rigor` is the `rigor` command."""

import sys

from rigor.cli import run

if __name__ == "__main__":
    sys.exit(run())
