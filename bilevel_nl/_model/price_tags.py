"""Which of the leader's variables stand for the duals of which follower's rows, from the suffix `multiplier`."""

import math
from typing import NamedTuple

from bilevel_nl._core.errors import Halt
from bilevel_nl._io.operators import VARIABLE
from bilevel_nl._io.problem import OBJECTIVE, ROW, VAR, Body, Problem

from .partition import Partition, bad_model, listing

_SUFFIX = "multiplier"


class PriceTag(NamedTuple):
    """The file's variable that stands for the dual of the file's row."""

    variable: int
    row: int


def read_prices(problem: Problem, partition: Partition) -> list[PriceTag]:
    """In the order of the variables.

    A model may have a suffix of this name for ends of its own. That marks prices only if all of it fits, and
    otherwise adds a warning to the partition. A fault in a suffix that is meant for this solver is an error.
    """
    tags = [tag for kind in (VAR, ROW, OBJECTIVE) for tag in problem.suffix(kind, _SUFFIX).values()]
    if not tags:
        return []
    meant_for_prices = problem.multiplier_is_ours
    if meant_for_prices is None:  # a .nl file does not say who declared it
        meant_for_prices = bool(partition.followers) and all(map(_is_positive_integer, tags))
    try:
        prices = _match_tags(problem)
        _check_owners(problem, partition, prices)
        _check_uses(problem, partition, {price.variable for price in prices})
    except Halt as fault:
        if meant_for_prices:
            raise
        if partition.followers:
            partition.warnings.append(f"the model's own suffix multiplier marks no prices, since {fault.reason}")
        return []
    return prices


def _is_positive_integer(tag: float) -> bool:
    return tag > 0 and tag % 1 == 0


def _by_tag(problem: Problem, kind: int, noun: str) -> dict[float, int]:
    item_by_tag: dict[float, int] = {}
    for item, tag in problem.suffix(kind, _SUFFIX).items():
        if not _is_positive_integer(tag):
            raise bad_model(f"{noun} {problem.name(kind, item)} has multiplier {tag:g}; use 1, 2, 3 and so on")
        if tag in item_by_tag:
            names = listing(problem, kind, [item_by_tag[tag], item])
            raise bad_model(f"{noun}s {names} both have multiplier {tag:g}; give each its own number")
        item_by_tag[tag] = item
    return item_by_tag


def _match_tags(problem: Problem) -> list[PriceTag]:
    if objectives := list(problem.suffix(OBJECTIVE, _SUFFIX)):
        raise bad_model(
            f"objective {listing(problem, OBJECTIVE, objectives)} has the suffix multiplier; "
            "put it on a variable and on a follower's row"
        )
    variables = _by_tag(problem, VAR, "variable")
    rows = _by_tag(problem, ROW, "row")

    if without_row := variables.keys() - rows.keys():
        tag = min(without_row)
        raise bad_model(
            f"variable {problem.name(VAR, variables[tag])} has multiplier {tag:g}, but no active row does; "
            "give the same number to the follower's row whose dual it is"
        )

    # AMPL leaves a variable that nothing uses out of a .nl file, but not the tag of its row.
    may_be_left_out = problem.multiplier_is_ours is None and bool(variables)
    without_variable = rows.keys() - variables.keys()
    if without_variable and not may_be_left_out:
        tag = min(without_variable)
        raise bad_model(
            f"row {problem.name(ROW, rows[tag])} has multiplier {tag:g}, but no variable does; "
            "give the same number to the variable that stands for its dual, and do not fix that variable"
        )
    return sorted(PriceTag(variable, rows[tag]) for tag, variable in variables.items())


def _check_owners(problem: Problem, partition: Partition, prices: list[PriceTag]) -> None:
    """A price is continuous and has no level. Its row has a limit, and binds a follower that has no integers."""
    levels = problem.suffix(VAR, "level")
    integers = set(problem.integers)
    integers_of_owner: dict[int, list[int]] = {}  # for each follower's row
    for share in partition.followers:
        integers_of_owner |= dict.fromkeys(share.rows, sorted(integers.intersection(share.variables)))

    for variable, row in prices:
        subject = f"variable {problem.name(VAR, variable)} is the dual of {problem.name(ROW, row)}"
        if levels.get(variable) == 2:
            raise bad_model(f"{subject} and has level 2; a dual has no level")
        if variable in integers:
            raise bad_model(f"{subject} and is integer; make it continuous")
        if row not in integers_of_owner:
            raise bad_model(
                f"{subject}, which is not a row that binds a follower; "
                "give the row level 2 and no pair, or move the tag"
            )
        if integers_of_owner[row]:
            names = listing(problem, VAR, integers_of_owner[row])
            raise bad_model(
                f"{subject}, whose follower has integer variables ({names}) and so no duals; "
                "make them continuous, or the leader's"
            )
        if math.isinf(problem.row_lower[row]) and math.isinf(problem.row_upper[row]):
            raise bad_model(f"{subject}, which has no limit; give the row one")


def _check_uses(problem: Problem, partition: Partition, prices: set[int]) -> None:
    """No follower's row or objective has a price."""
    for share in partition.followers:
        functions = [(ROW, row, problem.rows[row]) for row in (*share.rows, *share.mapping)]
        functions += [(OBJECTIVE, k, problem.objectives[k]) for k in share.objectives]
        if prices.isdisjoint(_variables_in(problem, [body for _, _, body in functions])):
            continue  # one walk of the graph has cleared them all
        for kind, item, body in functions:
            if used := sorted(prices & _variables_in(problem, [body])):
                raise bad_model(
                    f"variable {listing(problem, VAR, used)} is a dual, and appears in {problem.name(kind, item)} "
                    f"of {share.label}; use it only in the leader's objective and rows"
                )


def _variables_in(problem: Problem, bodies: list[Body]) -> set[int]:
    columns = {column for body in bodies for column, weight in zip(body.columns, body.coefficients) if weight}
    for position in problem.graph.below(body.node for body in bodies):
        opcode, *operands = problem.graph.nodes[position]
        if opcode == VARIABLE:
            columns.add(operands[0])
    return columns
