"""What the log says of each row of auto's table: what runs next, and why."""

from .situation import Situation


def branch_and_cut(it: Situation) -> str:
    return "branch-and-cut, since the follower has integer variables"


def restoration(it: Situation) -> str:
    return "inexact restoration, since Newton's method solves a lower level this large faster than a homotopy"


def vertex_method(it: Situation) -> str:
    return "the vertex method, since the problem is linear and search=local"


def branch_and_bound(it: Situation) -> str:
    why = "the objectives convex" if it.forms.kkt_is_convex else "strong duality makes the revenue concave"
    return f"branch-and-bound with local descents, since the rows are linear and {why}"


def descent_before_a_tree(it: Situation) -> str:
    return descents(it) if it.is_local else branch_and_bound(it)


def single_milp(it: Situation) -> str:
    return "one MILP on HiGHS, since the follower's duals have bounds that can be derived, or need none"


def decisions(it: Situation) -> str:
    return "a search over the leader's integers, with the follower solved exactly at each"


def spatial_tree(it: Situation) -> str:
    return "spatial branch-and-bound by turns with restarts, since search=global"


def descents(it: Situation) -> str:
    first, why = _first_descent(it)
    steps = [first]
    if not it.structure.has_convex_followers:
        steps.append("cuts")
    if it.structure.has_integers:
        steps.append("branching")
    if not it.is_local:
        steps.append("then restarts")
    return f"{', '.join(steps)}, since {why}"


def _first_descent(it: Situation) -> tuple[str, str]:
    structure = it.structure
    if structure.is_equilibrium:
        return "a homotopy on the KKT form", "the lower level is an equilibrium"
    each, some = ("each", "a") if len(structure.bilevel.members) > 1 else ("the", "the")
    if structure.has_follower and structure.has_convex_followers:
        return "a homotopy on the KKT form", f"{each} follower is convex in y"
    if structure.has_follower:
        return "a homotopy on the KKT form", f"{some} follower is not known to be convex in y"
    if structure.has_complementarity:
        return "a homotopy", "it has pairs and no follower"
    return "Ipopt", "it has one level"
