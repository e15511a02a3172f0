"""A feasible first point, which both trust-region papers assume to be given."""

import numpy as np

from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._follower.followers import Response
from bilevel_nl._follower.sampling import scatter
from bilevel_nl._solvers.run.levels import Levels

_TRUST_REGION_SEEDED_STARTS = 30  # each costs one response; a problem that needs more is better left to auto


def starting_point(levels: Levels, high_point_first: bool = False) -> Response:
    """The response at the user's x or at the high point's; failing both, at one of some seeded x."""
    bilevel = levels.bilevel
    for at_high_point in (high_point_first, not high_point_first):
        z = levels.high_point_solution() if at_high_point else bilevel.start
        if z is None:
            continue
        response = levels.feasible_response(z)
        if response is not None:
            return response

    random = np.random.default_rng(0)
    for z in scatter(bilevel.start, bilevel.lower, bilevel.upper, _TRUST_REGION_SEEDED_STARTS, random):
        response = levels.followers.best_response(z)
        if levels.is_feasible(response):
            return response
    raise Halt(
        Code.FAILURE,
        "no feasible start was found; give a start at which the follower has an optimum, or use method=auto",
    )
