"""Importing this makes `SolverFactory("bilevel_nl")` work with no executable, and gives two ways to mark a follower."""

from ._pyomo import solver as _solver  # noqa: F401
from ._pyomo.declarations import declare_equilibrium, declare_follower

__all__ = ["declare_equilibrium", "declare_follower"]
