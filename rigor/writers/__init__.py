"""Writes what the checker reads. Nothing here is trusted: all of it is read and proved again."""
