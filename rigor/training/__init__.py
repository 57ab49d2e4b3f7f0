"""Optimal-control data and network training. Untrusted: no verdict depends on it."""
