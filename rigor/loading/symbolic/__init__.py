"""Expressions that are built in Python. They become problem text, which alone is certified."""
