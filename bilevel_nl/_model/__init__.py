"""The problem as the solvers see it: who owns what, its functions, its scaling and its structure."""
