"""Marking a follower in a Pyomo model. The marks are ordinary suffixes, so they also reach a written .nl file."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.common.modeling import unique_component_name
from pyomo.core.expr import MonomialTermExpression, SumExpression, is_constant
from pyomo.environ import Block, Constraint, ConstraintList, Objective, Suffix, Var

from .._errors import InputError


def members(items: Any, *kinds: Any) -> Iterator[Any]:
    """The single variables, rows or objectives in a component, a block, or any nesting of lists of these."""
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
    """Mark a follower. Each further call adds a follower, and together they play a Nash game.

    Args:
        follower: Its Objective, or a Block that holds its objective, variables and rows.
        variables: Its variables, beyond those of the Block.
        rows: Its constraints, beyond those of the Block.
    """
    own = list(members(follower, Objective, Var, Constraint))
    objectives = [item for item in own if item.ctype is Objective]
    if len(objectives) != 1:
        raise InputError(f"a follower needs one active objective, and {follower} has {len(objectives)}")
    own += [*members(variables, Var), *members(rows, Constraint)]
    if not any(item.ctype is Var for item in own):
        raise InputError(f"the follower {follower} has no variables; pass them as variables=[...]")
    _mark(objectives[0], own)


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
    model.add_component(unique_component_name(model, "mapping"), components := ConstraintList())
    tags = _suffix(model, "pair")
    for tag, (variable, expression) in enumerate(pairs, int(max(tags.values(), default=0)) + 1):
        # Pyomo takes no row that is a plain number; the writer drops the zero term again.
        body = (
            SumExpression([expression, MonomialTermExpression((0, variable))])
            if is_constant(expression)
            else expression
        )
        tags[variable] = tags[components.add((0, body, None))] = tag
    _mark(variables[0], [*variables, *components.values(), *own_rows])


def _mark(anchor: Any, items: list[Any]) -> None:
    """Declaring the same follower again keeps its number."""
    model = anchor.model()
    if model is None:
        raise InputError(f"{anchor} is not part of a model yet; add it before declaring the follower")
    level, follower = _suffix(model, "level"), _suffix(model, "follower")
    number = follower.get(anchor) or int(max(follower.values(), default=int(2 in level.values()))) + 1
    for item in items:
        if follower.get(item, number) != number:
            raise InputError(f"{item.name} already belongs to another follower; each has its own variables and rows")
    for item in items:
        level[item], follower[item] = 2, number


def _suffix(model: Any, name: str) -> Any:
    if model.component(name) is None:
        model.add_component(name, Suffix(direction=Suffix.EXPORT, datatype=Suffix.INT))
    if model.component(name).ctype is not Suffix:
        raise InputError(f"the model has a component named {name}, which bilevel_nl needs for a suffix; rename it")
    return model.component(name)
