"""A Pyomo model to plain data, and a result back into the model, which is otherwise left as it was."""

from __future__ import annotations

import contextlib
import io
import math
from collections.abc import Iterator
from numbers import Real
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.modeling import unique_component_name
from pyomo.core.expr import (
    EqualityExpression,
    InequalityExpression,
    RangedExpression,
    is_fixed,
    is_potentially_variable,
    value,
)
from pyomo.environ import Block, Constraint, Objective, Suffix, Var
from pyomo.mpec import Complementarity
from pyomo.repn.plugins.nl_writer import NLWriter

from bilevel_nl._core.errors import InputError
from bilevel_nl._io.fixed import release_fixed
from bilevel_nl._io.nl.reader import parse_nl
from bilevel_nl._io.operators import SUBTRACT
from bilevel_nl._io.problem import FOLLOWER, OBJECTIVE, ROW, VAR, bounded_sides
from bilevel_nl._result import Result

from .declarations import DECLARED, DUALS, members, refuse_kernel

_PARTITION = ("level", "follower", "pair", "multiplier")


class Translation:
    def __init__(self, model: Any, objno: int = 1) -> None:
        refuse_kernel(model)
        if not hasattr(model, "component_data_objects"):
            raise InputError(f"solve takes a Pyomo model, and was given {type(model).__name__}")
        if not model.is_constructed():
            raise InputError("the model is abstract; pass the result of create_instance()")
        self.model = model
        self._pairs: list[tuple[Any, Any, int]] = []
        self._added = ComponentMap()  # our own variables and rows, with their names
        marks = self._marks()
        duals = model.model().component(DUALS)
        if duals is not None:
            marks["multiplier"] = ComponentMap(duals.multiplier.items())
        with self._prepared():
            text = io.StringIO()
            try:
                # Pyomo's presolve and scaling ignore levels.
                info = NLWriter().write(
                    self.model, text, linear_presolve=False, scale_model=False, skip_trivial_constraints=False
                )
            except (ValueError, RuntimeError) as error:
                raise InputError(f"Pyomo cannot write the model: {error}") from None
            self.items = {VAR: info.variables, ROW: info.constraints, OBJECTIVE: info.objectives}
            self.problem = problem = parse_nl(text.getvalue().encode())
        place = ComponentMap((item, k) for items in self.items.values() for k, item in enumerate(items))
        problem.multiplier_is_ours = duals is not None
        self._unused = self._untag_unused(duals, marks["multiplier"], place)
        for kind, items in self.items.items():
            problem.names[kind] = [self._added.get(item) or item.name for item in items]
            for name, tags in marks.items():
                problem.suffixes[kind, name] = {
                    k: float(tags[item]) for k, item in enumerate(items) if isinstance(tags.get(item), Real)
                }
        for row, variable, kind in self._pairs:
            i = place[row]
            body = problem.rows[i]
            body.coefficients[body.columns.index(place[variable])] = 0.0
            # The writer has moved the function's constant into the bound of the stand-in row.
            body.node = problem.graph.apply(SUBTRACT, body.node, problem.graph.number(problem.row_lower[i]))
            problem.row_lower[i], problem.complements[i] = -math.inf, (place[variable], kind)
        leaders = [item for item in info.objectives if marks["level"].get(item) != 2]
        self.objective = leaders[objno - 1] if 0 < objno <= len(leaders) else None
        self._label(marks, place)
        self._warn_of_latecomers(marks["level"], place)
        fixed = [item for item, level in marks["level"].items() if level == 2 and item.ctype is Var and item.fixed]
        release_fixed(problem, [(marks["follower"].get(item, 1), marks["pair"].get(item, 0)) for item in fixed])

    def _untag_unused(self, duals: Any, tags: Any, place: Any) -> list[tuple[Any, int]]:
        """Name the variables of dual_of. Returns those that the writer has left out, each with the place of its row."""
        unused = []
        for row in [] if duals is None else [item for item in tags if item.ctype is Constraint]:
            if (variable := duals.price[tags[row]]) in place:
                self.problem.labels[VAR, place[variable]] = f"dual_of({row.name})"
            elif not variable.fixed and tags.pop(row) and row in place:
                unused.append((variable, place[row]))
        return unused

    def _declared(self) -> list[tuple[Any, int]]:
        declared = self.model.model().component(DECLARED)
        return [] if declared is None else [entry for entry in declared.items() if entry[0].model() is not None]

    def _label(self, marks: dict[str, Any], place: Any) -> None:
        """What messages call the things that we have named or numbered."""
        labels = self.problem.labels
        for item, name in self._added.items():
            if item in place:
                labels[VAR if item.ctype is Var else ROW, place[item]] = name.removesuffix(".v").removesuffix(".e")
        declared = self._declared()
        for item, number in marks["follower"].items():
            if item.ctype is Objective and item in place:
                labels[FOLLOWER, number] = f"the follower of {item.name}"
        paired = {tag: item for item, tag in marks["pair"].items() if item.ctype is Var}
        for item, number in declared:
            if item.ctype is not Constraint:
                labels[FOLLOWER, number] = f"the follower {item.name}"
            elif item in place and (variable := paired.get(marks["pair"].get(item))) is not None:
                labels[ROW, place[item]] = f"{variable.name} (its mapping)"
                labels.setdefault((FOLLOWER, number), f"the follower of {variable.name}")

    def _warn_of_latecomers(self, level: Any, place: Any) -> None:
        for block in (item for item, _ in self._declared() if item.ctype is not Constraint):
            late = [item.name for item in members(block, Var, Constraint) if item in place and item not in level]
            if late:
                more = f" and {len(late) - 3} more" * (len(late) > 3)
                self.problem.warnings.append(
                    f"{', '.join(late[:3])}{more} came after the declaration of the follower {block.name}, and so "
                    "belongs to the leader; declare the follower again, or give it level 1"
                )

    def _suffixes(self) -> list[Any]:
        return [
            suffix for suffix in self.model.component_objects(Suffix, active=True) if suffix.local_name in _PARTITION
        ]

    def _marks(self) -> dict[str, Any]:
        """Read whatever the suffix's direction, with blocks and indexed keys standing for their members."""
        marks = {name: ComponentMap() for name in _PARTITION}
        for suffix in reversed(self._suffixes()):  # the outer block's wins
            for key in sorted(suffix, key=lambda key: (key.ctype is not Block, not key.is_indexed())):
                if key.ctype is Complementarity and suffix[key] == 2 and suffix.local_name == "level":
                    raise InputError(f"{key.name} has level 2; state a follower's equilibrium with declare_equilibrium")
                if key.ctype in (Block, Var, Constraint, Objective):
                    marks[suffix.local_name].update(
                        (item, suffix[key]) for item in members(key, Var, Constraint, Objective)
                    )
        return marks

    @contextlib.contextmanager
    def _prepared(self) -> Iterator[None]:
        """Stand in for each Complementarity. Pyomo's own rewriting changes the model and loses some bounds."""
        conditions = list(self.model.component_data_objects(Complementarity, active=True))
        hidden = [*conditions, *self._suffixes()]
        self.model.add_component(unique_component_name(self.model, "bilevel_nl"), scratch := Block())
        try:
            for item in hidden:
                item.deactivate()
            for condition in conditions:
                self._stand_in(condition, scratch)
            yield
        finally:
            for item in hidden:
                item.activate()
            self.model.del_component(scratch)

    def _stand_in(self, condition: Any, scratch: Any) -> None:
        def added(component: Any, ending: str) -> Any:
            scratch.add_component(f"c{len(self._added)}", component)
            self._added[component] = condition.name + ending
            return component

        first, second = sorted(
            map(_relation, condition._args), key=lambda side: (side[0] > -math.inf) + (side[2] < math.inf)
        )
        (low, function, high), (lower, body, upper) = first, second
        # One inequality beside a plain expression is a mixed pair whose other limit is infinite.
        if sum(math.isfinite(limit) for limit in (low, high, lower, upper)) not in (1, 2):
            raise InputError(
                f"{condition.name} needs one inequality on each side, or two on one side and none on the other"
            )
        if lower == upper:
            added(Constraint(expr=(lower, body, upper)), "")
            return
        if math.isfinite(low) or math.isfinite(high):
            limit = low if math.isfinite(low) else high
            function = function - limit if math.isfinite(low) == math.isfinite(lower) else limit - function
        carrier = added(Var(bounds=(lower, upper)), ".v")
        if (start := value(body, exception=False)) is not None:
            carrier.set_value(min(max(start, lower), upper))
        added(Constraint(expr=body - carrier == 0), ".e")
        # The carrier, which is taken out again, keeps this a row if all the function's variables are fixed.
        row = added(Constraint(expr=(0, function + carrier, None)), "")
        self._pairs.append((row, carrier, bounded_sides(lower, upper)))

    def own(self, kind: int, numbers: dict[str, float]) -> list[tuple[Any, float]]:
        """A result's numbers for the model's own variables or rows."""
        return [(item, number) for item, number in zip(self.items[kind], numbers.values()) if item not in self._added]

    def values(self, result: Result) -> list[tuple[Any, float]]:
        duals = list(result.multipliers.values())
        return self.own(VAR, result.values) + [(variable, duals[row]) for variable, row in self._unused if duals]

    def wants(self, name: str) -> bool:
        suffix = self.model.component(name)
        return suffix is not None and suffix.ctype is Suffix and suffix.import_enabled()

    def load(self, result: Result) -> None:
        for variable, number in self.values(result):
            variable.set_value(number, skip_validation=True)
        self.load_suffixes(result)

    def load_suffixes(self, result: Result) -> None:
        for name, kind, numbers in (("dual", ROW, result.multipliers), ("rc", VAR, result.reduced_costs)):
            if result.values and self.wants(name):
                self.model.component(name).clear()
                self.model.component(name).update(self.own(kind, numbers))


def _is_limit(side: Any, other: Any) -> bool:
    """Fixing a variable must not turn the inequality round."""
    return is_fixed(side) and not (is_potentially_variable(side) and is_fixed(other)) and is_potentially_variable(other)


def _relation(side: Any) -> tuple[float, Any, float]:
    """One side of a complementarity condition as lower <= body <= upper."""
    if isinstance(side, tuple | RangedExpression):
        parts = side if isinstance(side, tuple) else side.args
        lower, body, upper = parts if len(parts) == 3 else (0, parts[0] - parts[1], 0)
        return (-math.inf if lower is None else value(lower)), body, (math.inf if upper is None else value(upper))
    if not isinstance(side, EqualityExpression | InequalityExpression):
        return -math.inf, side, math.inf
    (left, right), equal = side.args, isinstance(side, EqualityExpression)
    if _is_limit(left, right):
        return value(left), right, (value(left) if equal else math.inf)
    body, limit = (left, value(right)) if _is_limit(right, left) else (left - right, 0)
    return (limit if equal else -math.inf), body, limit
