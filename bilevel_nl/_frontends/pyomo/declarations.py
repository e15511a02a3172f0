"""Marking a follower in a Pyomo model. The marks are ordinary suffixes, so they also reach a written .nl file."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.common.collections import ComponentSet
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr import MonomialTermExpression, SumExpression, is_constant
from pyomo.environ import Block, Constraint, ConstraintList, Objective, Suffix, Var, VarList

from bilevel_nl._core.errors import InputError

# A suffix that stays in the model: each declared block's follower, and each row of a mapping's variable.
DECLARED = "bilevel_nl_declared"
DUALS = "bilevel_nl_duals"  # the block that holds the variables of dual_of, and their suffix
_MARKS = ("level", "follower", "pair")


def refuse_kernel(item: Any) -> None:
    if any(kind.__module__.startswith("pyomo.core.kernel") for kind in type(item).__mro__):
        raise InputError("pyomo.kernel models are not supported; build the model with pyomo.environ")


def members(items: Any, *kinds: Any) -> Iterator[Any]:
    """The single variables, rows or objectives in a component, a block, or any nesting of lists of these."""
    refuse_kernel(items)
    kind = getattr(items, "ctype", None)
    if kind is not None and items.is_indexed():
        yield from members(list(items.values()), *kinds)
    elif kind in kinds:
        yield items
    elif isinstance(kind, type) and issubclass(kind, Block):
        yield from items.component_data_objects(kinds, active=True)
    elif kind is None and isinstance(items, Iterable) and not isinstance(items, str):
        for item in items:
            yield from members(item, *kinds)
    else:
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"expected a Pyomo {wanted} that belongs to a model, and found {items}")


def declare_follower(follower: Any, variables: Any = (), rows: Any = ()) -> None:
    """Mark a follower. Each further one plays a Nash game with the others; the same one again replaces its old marks.

    Args:
        follower: Its Objective, or a Block that holds its objective, variables and rows. An indexed Block with
            an objective in each member declares a follower for each.
        variables: Its variables, beyond those of the Block.
        rows: Its constraints, beyond those of the Block.
    """
    own = list(members(follower, Objective, Var, Constraint))
    objectives = [item for item in own if item.ctype is Objective]
    is_block = isinstance(getattr(follower, "ctype", None), type) and issubclass(follower.ctype, Block)
    if is_block and follower.is_indexed() and len(objectives) > 1:
        if list(members([variables, rows], Var, Constraint)):
            raise InputError(f"{follower} holds several followers, who cannot share variables or rows; declare each")
        for block in (block for block in follower.values() if block.active):
            declare_follower(block)
        return
    if len(objectives) != 1:
        raise InputError(f"a follower needs one active objective, and {follower} has {len(objectives)}")
    own += [*members(variables, Var), *members(rows, Constraint)]
    if not any(item.ctype is Var for item in own):
        raise InputError(f"the follower {follower} has no variables; pass them as variables=[...]")
    number = _number(objectives[0], own)
    _mark(objectives[0].model(), own, number)
    if is_block:
        _suffix(objectives[0].model(), DECLARED)[follower] = number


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
    own_rows, model = list(members(rows, Constraint)), variables[0].model()
    number = _number(variables[0], [*variables, *own_rows])
    model.add_component(unique_component_name(model, "mapping"), components := ConstraintList())
    tags = _suffix(model, "pair")
    for tag, (variable, expression) in enumerate(pairs, int(max(tags.values(), default=0)) + 1):
        # Pyomo takes no row that is a plain number; the writer drops the zero term again.
        body = (
            SumExpression([expression, MonomialTermExpression((0, variable))])
            if is_constant(expression)
            else expression
        )
        tags[variable] = tags[row := components.add((0, body, None))] = tag
        _suffix(model, DECLARED)[row] = number
    _mark(model, [*variables, *components.values(), *own_rows], number)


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
    if (duals := row.model().component(DUALS)) is None:
        row.model().add_component(DUALS, duals := Block())
        duals.price, duals.multiplier = VarList(), Suffix(direction=Suffix.EXPORT, datatype=Suffix.INT)
    if row not in duals.multiplier:
        variable = duals.price.add()
        duals.multiplier[variable] = duals.multiplier[row] = len(duals.price)
    return duals.price[duals.multiplier[row]]


def _number(anchor: Any, items: list[Any]) -> int:
    """The number of the follower that is being declared. If it is an old one, its marks are removed."""
    model = anchor.model()
    if model is None:
        raise InputError(f"{anchor} is not part of a model yet; add it before declaring the follower")
    level, follower = _suffix(model, "level"), _suffix(model, "follower")
    owners = sorted({follower[item] for item in items if item in follower})
    number = next((number for number in owners if _is_the_same(model, number, anchor, items)), None)
    for item in items:
        if follower.get(item, number) != number:
            raise InputError(f"{item.name} already belongs to another follower; each has its own variables and rows")
    if number is None:
        return int(max(follower.values(), default=int(2 in level.values()))) + 1
    _unmark(model, number)
    return int(number)


def _is_the_same(model: Any, number: int, anchor: Any, items: list[Any]) -> bool:
    """A follower is known by its objective. If that is gone, or it has none, it is known by its variables."""
    own = [item for item, owner in model.follower.items() if owner == number]
    live = [item for item in own if item.ctype is Objective and item.active and item.model() is model]
    if live or any(item is anchor for item in own):
        return any(item is anchor for item in live or own)
    old, new = ({id(item) for item in group if item.ctype is Var} for group in (own, items))
    return old <= new or new <= old


def _unmark(model: Any, number: int) -> None:
    declared = _suffix(model, DECLARED)
    ours = [item for item, owner in declared.items() if owner == number]
    for item in [*ours, *(item for item, owner in model.follower.items() if owner == number)]:
        for suffix in (declared, *(model.component(name) for name in _MARKS)):
            if suffix is not None and suffix.ctype is Suffix:
                suffix.pop(item, None)
    for mapping in ComponentSet(item.parent_component() for item in ours if item.ctype is Constraint):
        model.del_component(mapping)


def _mark(model: Any, items: list[Any], number: int) -> None:
    for item in items:
        model.level[item], model.follower[item] = 2, number


def _suffix(model: Any, name: str) -> Any:
    if model.component(name) is None:
        model.add_component(
            name, Suffix(direction=Suffix.LOCAL if name == DECLARED else Suffix.EXPORT, datatype=Suffix.INT)
        )
    if model.component(name).ctype is not Suffix:
        raise InputError(f"the model has a component named {name}, which bilevel_nl needs for a suffix; rename it")
    return model.component(name)
