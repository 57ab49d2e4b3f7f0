"""The problem: expressions, the network and the problem file. Trusted."""
