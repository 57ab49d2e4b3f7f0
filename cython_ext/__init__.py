"""Compiled kernels and enclosure arithmetic. Internal to rigor, and trusted."""
