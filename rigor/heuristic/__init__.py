"""The heuristic method of Evans and Armellin. Nothing here is a bound, and nothing trusts it."""
