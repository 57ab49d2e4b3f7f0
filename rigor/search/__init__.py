"""Chooses steps, orders and splits. Untrusted: it only proposes to `rigor.proof`."""
