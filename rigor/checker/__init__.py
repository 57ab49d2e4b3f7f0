"""Drives the rules over a whole certificate, and says what was proved."""
