from .command import run

raise SystemExit(run())
