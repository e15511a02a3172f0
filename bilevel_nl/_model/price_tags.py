"""Which of the leader's variables stand for the duals of which follower's rows, from the suffix `multiplier`."""

import math

from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._io.operators import VARIABLE
from bilevel_nl._io.problem import OBJECTIVE, ROW, VAR, Body, Problem

from .partition import Partition, listing

_SUFFIX = "multiplier"


def read_prices(problem: Problem, partition: Partition) -> list[tuple[int, int]]:
    """(variable, row) for each tag. A suffix that a model may have for ends of its own counts only if it all fits."""
    tags = [tag for kind in (VAR, ROW, OBJECTIVE) for tag in problem.suffix(kind, _SUFFIX).values()]
    if not tags:
        return []
    ours = problem.multiplier_is_ours
    if ours is None:  # a .nl file does not say who declared it
        ours = bool(partition.followers) and all(tag > 0 and tag % 1 == 0 for tag in tags)
    try:
        return _matched(problem, partition)
    except Halt as fault:
        if ours:
            raise
        if partition.followers:
            partition.warnings.append(f"the model's own suffix multiplier marks no prices, since {fault.reason}")
        return []


def _refuse(reason: str) -> Halt:
    return Halt(Code.BAD_MODEL, reason)


def _by_tag(problem: Problem, kind: int, noun: str) -> dict[float, int]:
    tagged: dict[float, int] = {}
    for item, tag in problem.suffix(kind, _SUFFIX).items():
        if not (tag > 0 and tag % 1 == 0):
            raise _refuse(f"{noun} {problem.name(kind, item)} has multiplier {tag:g}; use 1, 2, 3 and so on")
        if tagged.setdefault(tag, item) != item:
            names = listing(problem, kind, [tagged[tag], item])
            raise _refuse(f"{noun}s {names} both have multiplier {tag:g}; give each its own number")
    return tagged


def _matched(problem: Problem, partition: Partition) -> list[tuple[int, int]]:
    if objectives := list(problem.suffix(OBJECTIVE, _SUFFIX)):
        raise _refuse(
            f"objective {listing(problem, OBJECTIVE, objectives)} has the suffix multiplier; "
            "put it on a variable and on a follower's row"
        )
    variables, rows = _by_tag(problem, VAR, "variable"), _by_tag(problem, ROW, "row")
    for tag in sorted(variables.keys() - rows.keys()):
        raise _refuse(
            f"variable {problem.name(VAR, variables[tag])} has multiplier {tag:g}, but no active row does; "
            "give the same number to the follower's row whose dual it is"
        )
    # AMPL leaves a variable that nothing uses out of a .nl file, but not the tag of its row.
    for tag in (
        sorted(rows.keys() - variables.keys()) if problem.multiplier_is_ours is not None or not variables else ()
    ):
        raise _refuse(
            f"row {problem.name(ROW, rows[tag])} has multiplier {tag:g}, but no variable does; "
            "give the same number to the variable that stands for its dual, and do not fix that variable"
        )
    prices = sorted((variable, rows[tag]) for tag, variable in variables.items())
    _check_owners(problem, partition, prices)
    _check_uses(problem, partition, {variable for variable, _ in prices})
    return prices


def _check_owners(problem: Problem, partition: Partition, prices: list[tuple[int, int]]) -> None:
    level, integers = problem.suffix(VAR, "level"), set(problem.integers)
    whole_of_row: dict[int, list[int]] = {}
    for share in partition.followers:
        whole_of_row |= dict.fromkeys(share.rows, sorted(integers.intersection(share.variables)))
    for variable, row in prices:
        name, row_name = problem.name(VAR, variable), problem.name(ROW, row)
        if level.get(variable) == 2:
            raise _refuse(f"variable {name} is the dual of {row_name} and has level 2; a dual has no level")
        if variable in integers:
            raise _refuse(f"variable {name} is the dual of {row_name} and is integer; make it continuous")
        if row not in whole_of_row:
            raise _refuse(
                f"variable {name} is the dual of {row_name}, which is not a row that binds a follower; "
                "give the row level 2 and no pair, or move the tag"
            )
        if whole := whole_of_row[row]:
            raise _refuse(
                f"variable {name} is the dual of {row_name}, whose follower has integer variables "
                f"({listing(problem, VAR, whole)}) and so no duals; make them continuous, or the leader's"
            )
        if math.isinf(problem.row_lower[row]) and math.isinf(problem.row_upper[row]):
            raise _refuse(f"variable {name} is the dual of {row_name}, which has no limit; give the row one")


def _check_uses(problem: Problem, partition: Partition, prices: set[int]) -> None:
    def used(bodies: list[Body]) -> list[int]:
        nodes = [problem.graph.nodes[k] for k in problem.graph.below(body.node for body in bodies)]
        linear = {j for body in bodies for j, weight in zip(body.columns, body.coefficients) if weight}
        return sorted(prices & (linear | {node[1] for node in nodes if node[0] == VARIABLE}))

    for share in partition.followers:
        own = [(ROW, i, problem.rows[i]) for i in (*share.rows, *share.mapping)]
        own += [(OBJECTIVE, k, problem.objectives[k]) for k in share.objectives]
        if used([body for _, _, body in own]):
            kind, item, body = next(entry for entry in own if used([entry[2]]))
            raise _refuse(
                f"variable {listing(problem, VAR, used([body]))} is a dual, and appears in {problem.name(kind, item)} "
                f"of {share.label}; use it only in the leader's objective and rows"
            )
