"""Plain binary64 trajectories. They guide, illustrate and train, and prove nothing."""
