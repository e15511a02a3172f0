"""How much work the multistart search gets. A unit is about a second; see `Clock.work`."""

INTEGERS = 20.0  # branching on integers in a nonlinear problem, where each node is a homotopy
SEARCH = 1.0  # branch changes and restarts, where descents are cheap: the wait that a small model can be given
RUGGED_SEARCH = 2.0  # after three distinct local optima, which are the sign that more search will pay
LONG_SEARCH = 3.0  # where descents are dear
DESCENTS = 6  # between those two, the search gets this many descents' work
SECOND_DESCENT = 2.2  # a large problem still gets this many descents' work, which is one or two more
TOO_LARGE = 6.0  # unless a descent takes this much
RESCUE = 10.0  # while there is no point at all
RESCUE_DESCENTS = 3  # or this many descents' work, if that is more
STRAGGLER = 5  # a restart that takes this many times the first descent's work is lost, and is given up
WIDE_STEP = 0.15  # the branch changes of search=local
BATCH = 4  # restarts that share one state of the search, and so can run side by side
PATIENCE = 16  # restarts in a row that find no new local optimum
GLOBAL_PATIENCE = 400  # the same, for search=global with no time limit


def for_improvement(descent: float, rugged: bool) -> float:
    """`descent` is the work that the first descent took."""
    least = RUGGED_SEARCH if rugged else SEARCH
    most = max(LONG_SEARCH, SECOND_DESCENT * descent) if descent < TOO_LARGE else LONG_SEARCH
    return min(max(DESCENTS * descent, least), most)


def for_rescue(descent: float, looks_infeasible: bool) -> float:
    return LONG_SEARCH - descent if looks_infeasible else max(RESCUE, RESCUE_DESCENTS * descent)
