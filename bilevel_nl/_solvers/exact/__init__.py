"""Solvers that prove a global optimum for a whole class of problems."""
