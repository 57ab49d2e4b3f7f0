"""Enclosure arithmetic, the tape and the step. Verdicts rest on these, so they are trusted."""
