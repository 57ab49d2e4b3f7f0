"""Holds a certificate against another, or against the heuristic and simulation."""
