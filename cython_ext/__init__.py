"""The compiled kernels, which are installed as `rigor.kernels`. They are internal to rigor."""
