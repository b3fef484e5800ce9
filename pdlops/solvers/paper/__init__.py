"""The two algorithms of the paper, with fixed step sizes and no test of convergence."""
