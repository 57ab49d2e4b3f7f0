"""Intervals, Taylor models and range bounds. Trusted."""
