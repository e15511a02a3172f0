"""Which kind a follower is at a given x.

`FollowerKind`, in _model/structure/follower.py, says what a follower is for all x, and decides which methods and
reformulations are valid. The classes here say how to solve and prove it at one x, where more may be known:

    FollowerKind         at one x
    VARIATIONAL          VariationalFollower
    INTEGER              SeparableFollower or IntegerFollower
    LINEAR, QUADRATIC    SmoothConvexFollower; or as CONVEX, if f has a kink in x
    CONVEX               SeparableFollower, CurvedConeFollower, ConeFollower, PinnedFollower, SmoothConvexFollower
                         or ConvexFollower
    NONCONVEX            as CONVEX where it is convex, as x * y^2 is for some x;
                         elsewhere PinnedFollower, SeparableFollower or Follower
"""

from __future__ import annotations

from bilevel_nl._follower.solver import PlayerSolver
from bilevel_nl._model.algebra.sparse import Vector

from .base import Follower
from .cone import ConeFollower
from .convex import ConvexFollower, SmoothConvexFollower
from .curved_cone import CurvedConeFollower
from .integer import IntegerFollower
from .split import PinnedFollower, SeparableFollower
from .variational import VariationalFollower

# The first that applies is taken. So each may assume that none above it does.
_KINDS = (
    VariationalFollower,  # all the others need an objective
    SeparableFollower,  # each piece gets its own kind
    IntegerFollower,  # all the rest are continuous
    CurvedConeFollower,  # a flat term would be lost beside its norms
    ConeFollower,  # a norm has no derivative at its apex, which all the rest would ask for
    PinnedFollower,  # it has no multipliers, which the convex kinds would look for
    SmoothConvexFollower,  # one solve settles it
    ConvexFollower,
    Follower,  # it always applies
)


def follower_at(solver: PlayerSolver, z: Vector) -> Follower:
    """The player at z's x, with z's y as the start of its solves and as the point to be judged."""
    candidates = (kind(solver, z, follower_at) for kind in _KINDS)
    return next(follower for follower in candidates if follower.applies())
