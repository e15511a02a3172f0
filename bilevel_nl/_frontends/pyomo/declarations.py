"""Marking a follower in a Pyomo model. The marks are ordinary suffixes, so they also reach a written .nl file."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr import MonomialTermExpression, SumExpression, is_constant
from pyomo.environ import Block, Constraint, ConstraintList, Objective, Suffix, Var, VarList

from bilevel_nl._errors import InputError
from bilevel_nl._io.problem import LEVEL_OF_FOLLOWER

from .components import DECLARED, DUALS, is_block, members, refuse_kernel

_FOLLOWER_SUFFIXES = ("level", "follower", "pair")


def declare_follower(follower: Any, variables: Any = (), rows: Any = ()) -> None:
    """Mark a follower. Each further one plays a Nash game with the others; the same one again replaces its old marks.

    Args:
        follower: Its Objective, or a Block that holds its objective, variables and rows. An indexed Block with
            an objective in each member declares a follower for each.
        variables: Its variables, beyond those of the Block.
        rows: Its constraints, beyond those of the Block.
    """
    items = list(members(follower, Objective, Var, Constraint))
    objectives = [item for item in items if item.ctype is Objective]
    if is_block(follower) and follower.is_indexed() and len(objectives) > 1:
        if list(members([variables, rows], Var, Constraint)):
            raise InputError(f"{follower} holds several followers, who cannot share variables or rows; declare each")
        for block in follower.values():
            if block.active:
                declare_follower(block)
        return
    if len(objectives) != 1:
        raise InputError(f"a follower needs one active objective, and {follower} has {len(objectives)}")
    (objective,) = objectives
    items += [*members(variables, Var), *members(rows, Constraint)]
    if not any(item.ctype is Var for item in items):
        raise InputError(f"the follower {follower} has no variables; pass them as variables=[...]")

    number = _claim_number(objective, items)
    model = objective.model()
    _mark(model, items, number)
    if is_block(follower):
        _suffix(model, DECLARED)[follower] = number


def declare_equilibrium(mapping: Iterable[tuple[Any, Any]], rows: Any = ()) -> None:
    """Mark a follower that solves a variational inequality over its variables' bounds and the given rows.

    Args:
        mapping: For each of its variables, the pair (variable, component of the mapping).
        rows: The constraints that define its set.
    """
    pairs = list(mapping)
    if not pairs or not all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in pairs):
        raise InputError("the mapping must be a list of (variable, expression) pairs")
    variables = list(members([variable for variable, _ in pairs], Var))
    if len(variables) != len(pairs):
        raise InputError("each pair of the mapping takes one variable, such as y[i], not an indexed one")
    set_rows = list(members(rows, Constraint))
    model = variables[0].model()
    number = _claim_number(variables[0], [*variables, *set_rows])

    # Each component of the mapping becomes a row, which shares a new value of the suffix `pair` with its variable.
    mapping_rows = ConstraintList()
    model.add_component(unique_component_name(model, "mapping"), mapping_rows)
    tags = _suffix(model, "pair")
    first_tag = int(max(tags.values(), default=0)) + 1
    for tag, (variable, expression) in enumerate(pairs, first_tag):
        if is_constant(expression):  # Pyomo takes no row that is a plain number; the writer drops the zero term again
            expression = SumExpression([expression, MonomialTermExpression((0, variable))])
        tags[variable] = tag
        row = mapping_rows.add((0, expression, None))
        tags[row] = tag
        _suffix(model, DECLARED)[row] = number
    _mark(model, [*variables, *mapping_rows.values(), *set_rows], number)


def dual_of(row: Any) -> Any:
    """A variable that equals the dual of a follower's row, for use in the leader's objective and rows.

    Its sign is that of the `dual` suffix. The same row always gives the same variable.

    Args:
        row: A constraint of a follower. An indexed one gives a dict of variables with the same keys.
    """
    refuse_kernel(row)
    if getattr(row, "ctype", None) is not Constraint or row.model() is None:
        raise InputError(f"dual_of takes a Pyomo Constraint that belongs to a model, and was given {row}")
    if row.is_indexed():
        return {key: dual_of(member) for key, member in row.items()}
    duals = _duals_block(row.model())
    if row not in duals.multiplier:
        variable = duals.price.add()
        tag = len(duals.price)  # also the variable's index, since a VarList counts from one
        duals.multiplier[variable] = tag
        duals.multiplier[row] = tag
    return duals.price[duals.multiplier[row]]


def _duals_block(model: Any) -> Any:
    duals = model.component(DUALS)
    if duals is None:
        duals = Block()
        model.add_component(DUALS, duals)
        duals.price = VarList()
        duals.multiplier = Suffix(direction=Suffix.EXPORT, datatype=Suffix.INT)
    return duals


def _claim_number(anchor: Any, items: list[Any]) -> int:
    """The number of the follower that is being declared with these items. If it is an old one, its marks are removed.

    `anchor` is its objective, or its first variable if it has no objective.
    """
    model = anchor.model()
    if model is None:
        raise InputError(f"{anchor} is not part of a model yet; add it before declaring the follower")
    levels = _suffix(model, "level")
    owners = _suffix(model, "follower")
    present_owners = sorted({owners[item] for item in items if item in owners})
    old_number = next((number for number in present_owners if _is_same_follower(model, number, anchor, items)), None)
    for item in items:
        if item in owners and owners[item] != old_number:
            raise InputError(f"{item.name} already belongs to another follower; each has its own variables and rows")
    if old_number is not None:
        _unmark(model, old_number)
        return int(old_number)
    if len(owners):
        return int(max(owners.values())) + 1
    has_unnumbered_follower = LEVEL_OF_FOLLOWER in levels.values()  # marked with `level` alone; it counts as number 1
    return 2 if has_unnumbered_follower else 1


def _is_same_follower(model: Any, number: int, anchor: Any, items: list[Any]) -> bool:
    """A follower is known by its objective. If that is gone, or it has none, it is known by its variables."""
    old_items = _marked_with(model.follower, number)
    objectives = [item for item in old_items if item.ctype is Objective and item.active and item.model() is model]
    if objectives:
        return any(objective is anchor for objective in objectives)
    if any(item is anchor for item in old_items):
        return True
    old_variables = {id(item) for item in old_items if item.ctype is Var}
    new_variables = {id(item) for item in items if item.ctype is Var}
    return old_variables <= new_variables or new_variables <= old_variables


def _marked_with(suffix: Any, number: int) -> list[Any]:
    return [item for item, value in suffix.items() if value == number]


def _mark(model: Any, items: list[Any], number: int) -> None:
    for item in items:
        model.level[item] = LEVEL_OF_FOLLOWER
        model.follower[item] = number


def _unmark(model: Any, number: int) -> None:
    """Remove a follower's marks, and the rows that declare_equilibrium added for it."""
    declared = _suffix(model, DECLARED)
    blocks_and_rows = _marked_with(declared, number)
    components = [model.component(name) for name in _FOLLOWER_SUFFIXES]
    suffixes = [component for component in components if component is not None and component.ctype is Suffix]
    for item in [*blocks_and_rows, *_marked_with(model.follower, number)]:
        for suffix in (declared, *suffixes):
            suffix.pop(item, None)
    for mapping_rows in ComponentSet(item.parent_component() for item in blocks_and_rows if item.ctype is Constraint):
        model.del_component(mapping_rows)


def _suffix(model: Any, name: str) -> Any:
    """The model's suffix of that name, which is added if there is none."""
    if model.component(name) is None:
        direction = Suffix.LOCAL if name == DECLARED else Suffix.EXPORT
        model.add_component(name, Suffix(direction=direction, datatype=Suffix.INT))
    if model.component(name).ctype is not Suffix:
        raise InputError(f"the model has a component named {name}, which bilevel_nl needs for a suffix; rename it")
    return model.component(name)
