"""A Pyomo model to plain data, and a result back into the model, which is otherwise left as it was."""

from __future__ import annotations

import io
from numbers import Real
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.environ import Constraint, Objective, Suffix, Var
from pyomo.repn.plugins.nl_writer import NLWriter

from bilevel_nl._errors import InputError
from bilevel_nl._io.fixed import release_fixed
from bilevel_nl._io.nl.reader import parse_nl
from bilevel_nl._io.problem import FOLLOWER, LEVEL_OF_FOLLOWER, OBJECTIVE, ROW, VAR, Problem
from bilevel_nl._result import Result

from .components import DUALS, declared_items, members, read_marks, refuse_kernel
from .stand_ins import StandIns

_LATE_ITEMS_NAMED = 3  # in a warning; the rest are only counted, so that it stays short


class Translation:
    """`items` has the component behind each column, row and objective of `problem`. `objective` is the leader's."""

    def __init__(self, model: Any, objno: int = 1) -> None:
        _check_is_concrete(model)
        self.model = model
        self._marks = read_marks(model)
        duals = model.model().component(DUALS)
        if duals is not None:
            self._marks["multiplier"] = ComponentMap(duals.multiplier.items())

        self._stand_ins = StandIns()
        with self._stand_ins.placed_in(model):
            self.problem, self.items = _write_and_read(model)
        self._index_of = ComponentMap((item, k) for items in self.items.values() for k, item in enumerate(items))

        self.problem.multiplier_is_ours = duals is not None
        self._unused_duals: list[tuple[Any, int]] = []  # variables of dual_of with no column, each with its row
        if duals is not None:
            self._settle_dual_variables(duals)
        self._copy_names_and_marks()
        self._stand_ins.restore_pairs(self.problem, self._index_of)
        self.objective = self._leader_objective(objno)
        self._label_stand_ins()
        self._label_followers()
        self._warn_of_late_items()
        self._release_fixed_variables()

    # From the model to the problem

    def _settle_dual_variables(self, duals: Any) -> None:
        """Label the variables of dual_of. The writer leaves out one that is unused, and its row then loses its mark."""
        tags = self._marks["multiplier"]
        rows = [item for item in tags if item.ctype is Constraint]
        for row in rows:
            variable = duals.price[tags[row]]
            if variable in self._index_of:
                self.problem.labels[VAR, self._index_of[variable]] = f"dual_of({row.name})"
            elif not variable.fixed:
                del tags[row]
                if row in self._index_of:
                    self._unused_duals.append((variable, self._index_of[row]))

    def _copy_names_and_marks(self) -> None:
        for kind, items in self.items.items():
            self.problem.names[kind] = [self._stand_ins.names.get(item) or item.name for item in items]
            for name, values in self._marks.items():
                numeric = {k: float(values[item]) for k, item in enumerate(items) if isinstance(values.get(item), Real)}
                self.problem.suffixes[kind, name] = numeric

    def _leader_objective(self, objno: int) -> Any:
        levels = self._marks["level"]
        objectives = [item for item in self.items[OBJECTIVE] if levels.get(item) != LEVEL_OF_FOLLOWER]
        return objectives[objno - 1] if 0 < objno <= len(objectives) else None

    def _label_stand_ins(self) -> None:
        """Messages call each by the name of its complementarity condition."""
        for item, name in self._stand_ins.names.items():
            if item in self._index_of:
                kind = VAR if item.ctype is Var else ROW
                self.problem.labels[kind, self._index_of[item]] = name.removesuffix(".v").removesuffix(".e")

    def _label_followers(self) -> None:
        """Messages call a follower by its block, or else by its objective, or else by its first variable."""
        labels = self.problem.labels
        for item, number in self._marks["follower"].items():
            if item.ctype is Objective and item in self._index_of:
                labels[FOLLOWER, number] = f"the follower of {item.name}"
        tags = self._marks["pair"]
        variable_by_tag = {tag: item for item, tag in tags.items() if item.ctype is Var}
        for item, number in declared_items(self.model):
            if item.ctype is not Constraint:
                labels[FOLLOWER, number] = f"the follower {item.name}"
                continue
            variable = variable_by_tag.get(tags.get(item))
            if variable is not None and item in self._index_of:
                labels[ROW, self._index_of[item]] = f"{variable.name} (its mapping)"
                labels.setdefault((FOLLOWER, number), f"the follower of {variable.name}")

    def _warn_of_late_items(self) -> None:
        """Those that were added to a follower's block after it was declared have no level."""
        levels = self._marks["level"]
        blocks = [item for item, _ in declared_items(self.model) if item.ctype is not Constraint]
        for block in blocks:
            written = [item for item in members(block, Var, Constraint) if item in self._index_of]
            late = [item.name for item in written if item not in levels]
            if not late:
                continue
            names = ", ".join(late[:_LATE_ITEMS_NAMED])
            if len(late) > _LATE_ITEMS_NAMED:
                names += f" and {len(late) - _LATE_ITEMS_NAMED} more"
            self.problem.warnings.append(
                f"{names} came after the declaration of the follower {block.name}, and so "
                "belongs to the leader; declare the follower again, or give it level 1"
            )

    def _release_fixed_variables(self) -> None:
        followers_items = [item for item, level in self._marks["level"].items() if level == LEVEL_OF_FOLLOWER]
        fixed = [item for item in followers_items if item.ctype is Var and item.fixed]
        numbers = self._marks["follower"]
        tags = self._marks["pair"]
        release_fixed(self.problem, [(numbers.get(variable, 1), tags.get(variable, 0)) for variable in fixed])

    # From a result to the model

    def values(self, result: Result) -> list[tuple[Any, float]]:
        """Also of the variables of dual_of that have no column."""
        values = self._by_component(VAR, result.values)
        if result.multipliers:
            duals = list(result.multipliers.values())
            values += [(variable, duals[row]) for variable, row in self._unused_duals]
        return values

    def duals(self, result: Result) -> list[tuple[Any, float]]:
        return self._by_component(ROW, result.multipliers)

    def reduced_costs(self, result: Result) -> list[tuple[Any, float]]:
        return self._by_component(VAR, result.reduced_costs)

    def _by_component(self, kind: int, numbers: dict[str, float]) -> list[tuple[Any, float]]:
        """A result's numbers for the model's own variables or rows."""
        stand_ins = self._stand_ins.names
        return [(item, number) for item, number in zip(self.items[kind], numbers.values()) if item not in stand_ins]

    def wants(self, name: str) -> bool:
        """Whether the model imports a suffix of that name."""
        suffix = self.model.component(name)
        return suffix is not None and suffix.ctype is Suffix and suffix.import_enabled()

    def load(self, result: Result) -> None:
        for variable, number in self.values(result):
            variable.set_value(number, skip_validation=True)
        self.load_suffixes(result)

    def load_suffixes(self, result: Result) -> None:
        if not result.values:
            return
        for name, numbers_of in (("dual", self.duals), ("rc", self.reduced_costs)):
            if self.wants(name):
                suffix = self.model.component(name)
                suffix.clear()
                suffix.update(numbers_of(result))


def _check_is_concrete(model: Any) -> None:
    refuse_kernel(model)
    if not hasattr(model, "component_data_objects"):
        raise InputError(f"solve takes a Pyomo model, and was given {type(model).__name__}")
    if not model.is_constructed():
        raise InputError("the model is abstract; pass the result of create_instance()")


def _write_and_read(model: Any) -> tuple[Problem, dict[int, list[Any]]]:
    """Through Pyomo's .nl writer, in memory. Its presolve and scaling are off, since they ignore levels."""
    text = io.StringIO()
    try:
        info = NLWriter().write(model, text, linear_presolve=False, scale_model=False, skip_trivial_constraints=False)
    except (ValueError, RuntimeError) as error:
        raise InputError(f"Pyomo cannot write the model: {error}") from None
    items = {VAR: info.variables, ROW: info.constraints, OBJECTIVE: info.objectives}
    return parse_nl(text.getvalue().encode()), items
