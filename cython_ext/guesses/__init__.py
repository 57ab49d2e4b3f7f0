"""Guesses that the rigorous kernels and the rules verify. A poor one can only fail a proof."""
