"""LP, QP and NLP solvers behind small interfaces, and the complementarity branch-and-bound."""
