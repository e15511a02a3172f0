"""Importing this makes `SolverFactory("bilevel_nl")` work with no executable, and gives the ways to mark a follower."""

import contextlib as _contextlib

from ._frontends.pyomo import solver as _solver  # noqa: F401
from ._frontends.pyomo.declarations import declare_equilibrium, declare_follower, dual_of

with _contextlib.suppress(ImportError):  # older releases of Pyomo lack this interface
    from ._frontends.pyomo import contrib as _contrib  # noqa: F401

__all__ = ["declare_equilibrium", "declare_follower", "dual_of"]
