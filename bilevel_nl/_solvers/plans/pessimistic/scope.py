"""The problems that ties=pessimistic takes, and what it says of the others."""

import numpy as np

from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._solvers.run.run import Run


def refusal(what: str, cure: str) -> Halt:
    return Halt(Code.UNSUPPORTED, f"ties=pessimistic does not take {what}; {cure}, or use ties=optimistic")


def require_supported(run: Run) -> None:
    """The worst response is one LP or convex QP only for independent, convex and continuous followers."""
    structure = run.structure
    bilevel = run.bilevel
    model = run.model
    if run.options.method not in ("auto", "bb"):
        raise Halt(Code.METHOD_DOES_NOT_FIT, f"method={run.options.method} is for ties=optimistic; use method=auto")
    if structure.uses_duals:
        raise refusal(f"the follower's duals ({model.variable_names(bilevel.prices.column)})", "remove them")
    if structure.has_complementarity:
        raise refusal(f"complementarity rows ({model.row_name(bilevel.complements[0, 0])})", "use binaries")
    if structure.has_integer_follower:
        names = model.variable_names(np.intersect1d(bilevel.y, bilevel.integers))
        raise refusal(f"integer follower variables ({names})", "make them continuous")
    if not structure.has_independent_followers:
        raise refusal(f"an equilibrium or a game ({model.variable_names(bilevel.y)})", "state it as one follower")
    (follower,) = structure.followers
    if follower.is_convex:
        return
    members = follower.player.members
    culprit = members[0]
    if len(members) > 1:
        piece = next(piece for piece in follower.pieces if not piece.is_convex)
        culprit = bilevel.members[piece.player.members[0].number]
    names = model.variable_names(culprit.variables)
    raise refusal(f"{culprit.label}, which is not known to be convex in {names}", "make it convex")
