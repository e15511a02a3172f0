"""The variables and functions that presolve works on, and how they are read from a model."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from enum import Enum, auto

from bilevel_nl._io.problem import OBJECTIVE, ROW, VAR
from bilevel_nl._model.model import Model
from bilevel_nl._model.partition import LEADER

from .term_sums import TermGraph, TermSum


class Role(Enum):
    CONSTRAINT = auto()
    PRICED = auto()  # a constraint whose dual the leader uses
    PAIR = auto()
    MAPPING = auto()
    OBJECTIVE = auto()


@dataclass(eq=False, slots=True)
class Variable:
    name: str
    owner: int
    lower: float
    upper: float
    start: float | None
    log_size: float = 0.0  # to base two, of its natural size
    is_integer: bool = False
    is_held: bool = False  # it must stay, with its bounds: a price, or a variable of a pair, mapping or norm
    stays: bool = False  # its removal was tried, and refused
    uses: set[int] = field(default_factory=set)  # the functions that have it

    @property
    def is_free(self) -> bool:
        return math.isinf(self.lower) and math.isinf(self.upper)


@dataclass(eq=False, slots=True)
class Function:
    """A row or an objective. The rows of the file come first, and then its objectives."""

    number: int
    name: str
    owner: int
    role: Role
    formula: TermSum
    lower: float = -math.inf
    upper: float = math.inf

    @property
    def is_constraint(self) -> bool:
        return self.role in (Role.CONSTRAINT, Role.PRICED)

    @property
    def is_equality(self) -> bool:
        return self.is_constraint and self.lower == self.upper


def variables_of(model: Model) -> list[Variable]:
    problem = model.problem
    owners = model.partition.owners(problem).variables.tolist()
    lower = model.tidied.lower.tolist()
    upper = model.tidied.upper.tolist()
    variables = [
        Variable(problem.name(VAR, j), owners[j], lower[j], upper[j], problem.start.get(j)) for j in range(model.n)
    ]
    for variable, log_size in zip(variables, model.log_sizes.tolist()):
        variable.log_size = log_size
    for column in problem.integers:
        variables[column].is_integer = True
    held = [column for column, _ in problem.complements.values()]
    held += [tag.variable for tag in model.price_tags]
    held += [column for share in model.partition.followers if share.mapping for column in share.variables]
    for column in held:
        variables[column].is_held = True
    return variables


def functions_of(model: Model, graph: TermGraph) -> Iterator[Function]:
    """The rows that tidying has kept, the mappings, and the objectives that are in use."""
    problem = model.problem
    partition = model.partition
    owners = dict(enumerate(partition.owners(problem).rows.tolist()))
    roles = dict.fromkeys(model.tidied.kept.tolist(), Role.CONSTRAINT)
    roles |= dict.fromkeys(problem.complements, Role.PAIR)
    roles |= {tag.row: Role.PRICED for tag in model.price_tags}
    objectives = {} if partition.objective is None else {partition.objective: LEADER}
    for owner, share in partition.numbered_followers():
        roles |= dict.fromkeys(share.mapping, Role.MAPPING)
        owners |= dict.fromkeys(share.mapping, owner)
        objectives |= dict.fromkeys(share.objectives, owner)

    lower = model.tidied.lower[model.n :].tolist()
    upper = model.tidied.upper[model.n :].tolist()
    for row in sorted(roles):
        formula = graph.formula(problem.rows[row], model.expansions[row])
        yield Function(row, problem.name(ROW, row), owners[row], roles[row], formula, lower[row], upper[row])
    for k, owner in objectives.items():
        formula = graph.formula(problem.objectives[k], model.expansions[model.m + k])
        yield Function(model.m + k, problem.name(OBJECTIVE, k), owner, Role.OBJECTIVE, formula)
