"""Proves a leaf with many axes by charts, where that is cheaper than halving it."""
