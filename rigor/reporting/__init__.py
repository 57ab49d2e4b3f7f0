"""Summaries, pages and maps of certificates. Nothing here decides a verdict."""
