"""Workers, clusters, signals, files and the terminal. It knows nothing of proofs."""
