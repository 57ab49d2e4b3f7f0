"""A claim for all time, as finite problems. docs/forever.md derives the rule."""
