"""Finding the variables, rows and objectives of a Pyomo model, and the suffixes that say who owns them."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.environ import Block, Constraint, Objective, Suffix, Var
from pyomo.mpec import Complementarity

from bilevel_nl._errors import InputError
from bilevel_nl._io.problem import LEVEL_OF_FOLLOWER

# The names of the components that we add to a model, and that stay in it.
DECLARED = "bilevel_nl_declared"  # a suffix: the follower's number, for each declared block and each row of a mapping
DUALS = "bilevel_nl_duals"  # the block that holds the variables of dual_of, and their suffix

_PARTITION_SUFFIXES = ("level", "follower", "pair", "multiplier")

Marks = dict[str, Any]  # by the suffix's name, a ComponentMap from single variables, rows and objectives to its values


def refuse_kernel(item: Any) -> None:
    if any(kind.__module__.startswith("pyomo.core.kernel") for kind in type(item).__mro__):
        raise InputError("pyomo.kernel models are not supported; build the model with pyomo.environ")


def is_block(item: Any) -> bool:
    kind = getattr(item, "ctype", None)
    return isinstance(kind, type) and issubclass(kind, Block)


def members(items: Any, *kinds: Any) -> Iterator[Any]:
    """The single variables, rows or objectives in a component, a block, or any nesting of lists of these."""
    refuse_kernel(items)
    kind = getattr(items, "ctype", None)
    if kind is not None and items.is_indexed():
        yield from members(list(items.values()), *kinds)
    elif kind in kinds:
        yield items
    elif is_block(items):
        yield from items.component_data_objects(kinds, active=True)
    elif kind is None and isinstance(items, Iterable) and not isinstance(items, str):
        for item in items:
            yield from members(item, *kinds)
    else:
        wanted = " or ".join(kind.__name__ for kind in kinds)
        raise InputError(f"expected a Pyomo {wanted} that belongs to a model, and found {items}")


def partition_suffixes(model: Any) -> list[Any]:
    """Those of the model and of its blocks, outermost first."""
    suffixes = model.component_objects(Suffix, active=True)
    return [suffix for suffix in suffixes if suffix.local_name in _PARTITION_SUFFIXES]


def read_marks(model: Any) -> Marks:
    """Whatever a suffix's direction. A block or an indexed component stands for its members.

    A later mark overwrites an earlier one. So an outer block's suffix wins, and within a suffix the narrower key.
    """
    marks = {name: ComponentMap() for name in _PARTITION_SUFFIXES}
    for suffix in reversed(partition_suffixes(model)):
        name = suffix.local_name
        for key in sorted(suffix, key=_widest_first):
            value = suffix[key]
            if key.ctype is Complementarity and value == LEVEL_OF_FOLLOWER and name == "level":
                raise InputError(f"{key.name} has level 2; state a follower's equilibrium with declare_equilibrium")
            if key.ctype in (Block, Var, Constraint, Objective):
                marks[name].update((item, value) for item in members(key, Var, Constraint, Objective))
    return marks


def _widest_first(key: Any) -> tuple[bool, bool]:
    """Blocks before other components, and an indexed one before a single one."""
    return key.ctype is not Block, not key.is_indexed()


def declared_items(model: Any) -> list[tuple[Any, int]]:
    """The declared blocks and rows of mappings that are still in the model, each with its follower's number."""
    declared = model.model().component(DECLARED)
    if declared is None:
        return []
    return [(item, number) for item, number in declared.items() if item.model() is not None]
