"""What presolve has left, as a plain `Problem` with its variables and rows numbered afresh."""

from bilevel_nl._io.operators import NUMBER, VARIABLE
from bilevel_nl._io.problem import (
    FOLLOWER,
    LEVEL_OF_FOLLOWER,
    LEVEL_OF_LEADER,
    OBJECTIVE,
    ROW,
    VAR,
    Body,
    Graph,
    Problem,
)
from bilevel_nl._model.model import Model
from bilevel_nl._model.partition import LEADER

from .items import Function, Role
from .term_sums import TermSum
from .working import WorkingProblem


def rows_of(working: WorkingProblem) -> list[Function]:
    """In their new order."""
    functions = (working.functions[number] for number in sorted(working.functions))
    return [function for function in functions if function.role is not Role.OBJECTIVE]


def export(working: WorkingProblem, model: Model) -> Problem:
    """`model` is the one that presolve began with. Its objectives keep their places; those not in use are zero."""
    old = model.problem
    variables = list(working.variables.values())
    rows = rows_of(working)
    column_of = {column: place for place, column in enumerate(working.variables)}
    row_of = {row.number: place for place, row in enumerate(rows)}
    objectives = [working.functions.get(model.m + k) for k in range(len(old.objectives))]
    formulas = [function.formula if function else working.graph.constant(0.0) for function in (*rows, *objectives)]
    graph, bodies = _bodies(working, formulas, column_of)

    new = Problem(
        graph=graph,
        lower=[variable.lower for variable in variables],
        upper=[variable.upper for variable in variables],
        start={place: variable.start for place, variable in enumerate(variables) if variable.start is not None},
        integers=[place for place, variable in enumerate(variables) if variable.is_integer],
        rows=bodies[: len(rows)],
        row_lower=[row.lower for row in rows],
        row_upper=[row.upper for row in rows],
        complements={row_of[row]: (column_of[column], kind) for row, (column, kind) in old.complements.items()},
        objectives=bodies[len(rows) :],
        maximise=old.maximise,
        names={
            VAR: [variable.name for variable in variables],
            ROW: [row.name for row in rows],
            OBJECTIVE: [old.name(OBJECTIVE, k) for k in range(len(objectives))],
        },
        labels={key: label for key, label in old.labels.items() if key[0] in (OBJECTIVE, FOLLOWER)},
        multiplier_is_ours=True,
    )
    _mark_owners(new, model, VAR, [variable.owner for variable in variables])
    _mark_owners(new, model, ROW, [row.owner for row in rows])
    for name in ("level", "follower"):
        new.suffixes[OBJECTIVE, name] = old.suffix(OBJECTIVE, name)
    for kind, place_of in ((VAR, column_of), (ROW, row_of)):
        new.suffixes[kind, "pair"] = {place_of[item]: tag for item, tag in old.suffix(kind, "pair").items()}
    prices = list(enumerate(model.price_tags, 1))
    new.suffixes[VAR, "multiplier"] = {column_of[price.variable]: tag for tag, price in prices}
    new.suffixes[ROW, "multiplier"] = {row_of[price.row]: tag for tag, price in prices}
    return new


def _bodies(working: WorkingProblem, formulas: list[TermSum], column_of: dict[int, int]) -> tuple[Graph, list[Body]]:
    """In a graph that has only the nodes that they need."""
    roots = [TermSum(working.graph, formula.constant, terms=formula.terms).node for formula in formulas]
    graph = Graph()
    node_of: dict[int, int] = {}
    for position in working.graph.below(roots):
        opcode, *operands = working.graph.nodes[position]
        if opcode == NUMBER:
            node_of[position] = graph.number(operands[0])
        elif opcode == VARIABLE:
            node_of[position] = graph.variable(column_of[operands[0]])
        else:
            node_of[position] = graph.apply(opcode, *(node_of[operand] for operand in operands))
    bodies = [
        Body(node_of[root], [column_of[column] for column in formula.linear], list(formula.linear.values()))
        for root, formula in zip(roots, formulas)
    ]
    return graph, bodies


def _mark_owners(new: Problem, model: Model, kind: int, owners: list[int]) -> None:
    tags = model.problem.suffix(VAR, "follower")
    tag_of = {owner: tags.get(share.variables[0], 1) for owner, share in model.partition.numbered_followers()}
    levels = [LEVEL_OF_LEADER if owner == LEADER else LEVEL_OF_FOLLOWER for owner in owners]
    new.suffixes[kind, "level"] = dict(enumerate(levels))
    new.suffixes[kind, "follower"] = {item: tag_of[owner] for item, owner in enumerate(owners) if owner != LEADER}
