"""Draws a result on Matplotlib axes. Nothing else in rigor needs Matplotlib to draw."""
