"""How much work the multistart search gets. A unit is about a second; see `Clock.work`."""

# Branch changes and restarts, once there is a point
SEARCH = 1.0  # where descents are cheap: the wait that a small model can be given
RUGGED_SEARCH = 2.0  # after several distinct local optima, which are the sign that more search will pay
RUGGED_OPTIMA = 3  # that many
LONG_SEARCH = 3.0  # where descents are dear
DESCENTS_PER_SEARCH = 6  # between those, the search gets this many descents' work
DESCENTS_WHEN_DEAR = 2.2  # a large problem still gets this many descents' work, which is one or two more
TOO_DEAR_TO_REPEAT = 6.0  # unless a descent takes this much
BRANCH_CHANGES_PER_SEARCH = 3  # each call of `change_branch` gets one such part, so that restarts have the most
LOCAL_BRANCH_CHANGES = 0.15  # all that search=local adds to its one descent

# While there is no point at all
RESCUE = 10.0  # a user would rather wait than have nothing
RESCUE_DESCENTS = 3  # or this many descents' work, if that is more

# One restart
STRAGGLER = 5  # one that takes this many times the first descent's work is lost, and is given up
SHORT_RESTART = 0.25  # but it gets this much in any case, or a whole `SEARCH` where it is the only hope of a point

BRANCHING_ON_INTEGERS = 20.0  # in a nonlinear problem, where each node is a homotopy
RESTARTS_PER_BATCH = 4  # they share one state of the search, and so can run side by side
STALE_RESTARTS = 16  # in a row that find no new local optimum, after which the search ends
STALE_GLOBAL_RESTARTS = 400  # the same, for search=global with no time limit


def for_improvement(descent: float, distinct_optima: int) -> float:
    """`descent` is the work that the first descent took."""
    least = RUGGED_SEARCH if distinct_optima >= RUGGED_OPTIMA else SEARCH
    most = LONG_SEARCH
    if descent < TOO_DEAR_TO_REPEAT:
        most = max(LONG_SEARCH, DESCENTS_WHEN_DEAR * descent)
    return min(max(DESCENTS_PER_SEARCH * descent, least), most)


def for_rescue(descent: float, looks_infeasible: bool) -> float:
    if looks_infeasible:
        return LONG_SEARCH - descent
    return max(RESCUE, RESCUE_DESCENTS * descent)
