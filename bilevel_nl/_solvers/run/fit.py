"""Whether a named method takes a problem, and why not."""

from bilevel_nl._backends.library_trust.rule import NumericalRisk
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._model.algebra.sparse import indices
from bilevel_nl._model.diagnosis import widest_spread
from bilevel_nl._model.structure.problem import Structure
from bilevel_nl._reformulations.recovery import recover_levels

from .levels import Levels
from .run import Run


def misfit(method: str, reason: str) -> Halt:
    return Halt(Code.METHOD_DOES_NOT_FIT, f"method={method} {reason}; use method=auto")


def out_of_range(run: Run, library: str, risk: NumericalRisk | None) -> str:
    """Why a library's bound does not count, with the cure. Empty if it does."""
    if risk is None:
        return ""
    words = f"{library} is not exact where {risk.reason}"
    in_file = [column for column in risk.columns if column < run.model.n]
    if in_file:
        return f"{words}; narrow the bounds of {run.model.variable_names(indices(in_file))}"
    cure = widest_spread(run.model)
    return f"{words}: {cure}" if cure else words


def require_continuous(run: Run, method: str) -> None:
    if run.structure.has_integers:
        raise misfit(method, f"takes no integer variables ({run.model.variable_names(run.bilevel.integers)})")


def two_levels(run: Run, method: str) -> Levels:
    """The problem with a lower level: the one that the suffixes mark, or the one that an MPEC's pairs define."""
    require_continuous(run, method)
    bilevel = run.bilevel
    structure = run.structure
    if structure.uses_duals:
        raise misfit(method, f"takes no duals of the follower ({run.model.variable_names(bilevel.prices.column)})")
    if structure.has_follower and structure.has_complementarity:
        row = run.model.row_name(bilevel.complements[0, 0])
        raise misfit(method, f"takes no complementarity rows ({row}) beside a follower")
    if structure.has_follower:
        return run.levels
    recovered = recover_levels(run.model)
    if isinstance(recovered, str):
        raise misfit(method, f"needs a lower level, and {recovered}")
    run.progress.log.say(
        f"Lower level recovered from the pairs: {len(recovered.y)} variables, leaving the leader {len(recovered.x)}."
    )
    return Levels(Structure(recovered), run.clock, run.options)
