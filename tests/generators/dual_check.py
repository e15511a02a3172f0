"""Whether a result's duals meet each owner's KKT conditions on the file's own functions."""

import numpy as np

from bilevel_nl._io.problem import ROW, VAR
from bilevel_nl._model.evaluators import Evaluators
from bilevel_nl._model.ownership import settle_ownership
from bilevel_nl._model.partition import LEADER, partition

TOLERANCE = 1e-5


def dual_fault(problem, result):
    """What is wrong with them, if anything.

    The leader's conditions are tested where its point is strongly stationary, on the variables that no follower sees.
    The others also have multipliers of the follower's conditions, which a result does not give.
    """
    shares = partition(problem, 1)
    evaluators = Evaluators(problem, shares)
    settle_ownership(evaluators)
    functions, m = evaluators.functions, evaluators.m
    if not result.multipliers and not result.reduced_costs:
        return ""
    z, reduced_costs, duals = (np.array(list(by_name.values())) for by_name in results_of(result))
    owners = shares.owners(problem)
    jacobian = functions.jacobian(z).dense()
    values = functions(z)[:m]
    sizes = functions.term_sizes(z)[:m]
    has_kink = np.array([not functions.take(np.array([k])).smooth for k in range(len(functions))])
    pattern = functions.pattern.dense() != 0

    objectives = {number: share.objectives[0] for number, share in shares.numbered_followers()}
    of_followers = [*np.flatnonzero(owners.rows != LEADER), *(m + k for k in objectives.values())]
    is_tested = ~pattern[has_kink].any(axis=0)
    is_tested &= (owners.variables != LEADER) | ~pattern[of_followers].any(axis=0)
    is_tested[list(problem.suffix(VAR, "multiplier"))] = False
    if result.verified.stationarity == "strong" and shares.objective is not None:
        objectives[LEADER] = shares.objective

    for owner, k in objectives.items():
        sense = -1 if problem.maximise[k] else 1
        rows = np.flatnonzero(owners.rows == owner)
        columns = np.flatnonzero(owners.variables == owner)
        residuals = jacobian[m + k] - duals[rows] @ jacobian[rows] - reduced_costs
        terms = np.abs(jacobian[m + k]) + np.abs(duals[rows]) @ np.abs(jacobian[rows]) + np.abs(reduced_costs)
        for j in columns:
            if is_tested[j] and abs(residuals[j]) > TOLERANCE * max(1, terms[j]):
                return f"stationarity in {problem.name(VAR, j)} is off by {residuals[j]:g}"
            is_held = j in problem.integers
            if not is_held and _is_on_a_slack_side(sense * reduced_costs[j], z[j], problem.lower[j], problem.upper[j]):
                return f"{problem.name(VAR, j)} has reduced cost {reduced_costs[j]:g} at {z[j]:g}"
        for i in rows:
            limits = problem.row_lower[i], problem.row_upper[i]
            is_of_integers = np.isin(np.flatnonzero(pattern[i]), problem.integers).any()
            if not is_of_integers and _is_on_a_slack_side(sense * duals[i], values[i], *limits, sizes[i]):
                return f"{problem.name(ROW, i)} has dual {duals[i]:g} at {values[i]:g}"
    return ""


def results_of(result):
    return result.values, result.reduced_costs, result.multipliers


def _is_on_a_slack_side(dual, value, lower, upper, size=0):
    """For a minimisation, a positive dual belongs to the lower limit."""
    distance = value - lower if dual > 0 else upper - value
    return abs(dual) > TOLERANCE and distance > TOLERANCE * max(1, abs(value), size)
