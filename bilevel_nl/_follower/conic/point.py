"""What the solves of a follower with norms pass to each other."""

from typing import NamedTuple

from bilevel_nl._model.algebra.sparse import Vector


class ConicPoint(NamedTuple):
    """Where it solves the follower's KKT conditions, each norm's argument is its radius times its direction."""

    z: Vector
    multipliers: Vector  # of the follower's rows
    radii: Vector
    directions: Vector  # an entry for each entry of the arguments
