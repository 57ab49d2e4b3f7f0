"""Writes witnesses for the referee. None of this is trusted."""
