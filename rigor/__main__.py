"""`python -m rigor` is the `rigor` command."""

import sys

from rigor.cli import main

if __name__ == "__main__":
    sys.exit(main())
