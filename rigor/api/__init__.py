"""The Python form of the commands. `rigor` itself exports the public names."""
