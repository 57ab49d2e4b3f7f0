"""Plain binary64, for the simulation and the heuristic method. Nothing here is a bound."""
