"""Certified enclosures for neural-network controllers."""
