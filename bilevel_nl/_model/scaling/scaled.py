"""The scaling of one problem: a unit for each variable, and a factor for each row and objective.

All are powers of two, so scaling changes no digit. Their sizes are heuristics, on which only accuracy depends.
"""

from typing import NamedTuple

import numpy as np

from bilevel_nl._model.algebra.sparse import Indices, Vector, indices, renumber
from bilevel_nl._model.conditioning.tidy import Tidy
from bilevel_nl._model.evaluators import Evaluators
from bilevel_nl._model.partition import LEADER

from .factors import beside_extreme_limits, penalty_units, polynomial_norms, power_of_two, variation
from .units import log_sizes, natural_units

# A function whose norm is in its range stays as written, and any other is brought to the nearer end. The ranges are
# near one, since tolerances are absolute in the scaled problem, and wide, so that ordinary models are left alone.
_ROW_NORM_RANGE = (0.25, 128.0)
_LEADER_NORM_RANGE = (1.0, 128.0)
_FOLLOWER_NORM_RANGE = (1.0, 16.0)  # narrower, since it sets the size of the multipliers in every single-level form

# An objective's coefficients may overstate it, so its changes over a few random steps of about one are tried.
_TRIAL_STEPS = 3  # more than one, since a single step may happen to change little
_NORM_OVER_CHANGE = 10  # the norm is at most this times the largest change; so few steps may understate that
_LEAST_SHARE_OF_NORM = 1e-8  # and at least this much of the coefficients, since it may just be flat near the start


class _ObjectiveInUse(NamedTuple):
    owner: int
    function: int  # its index in the evaluators
    sign: float  # -1 if it is maximised


class Scaling:
    """`functions` are the evaluators' as functions of z, the variables over `units`. Their values are not scaled.

    `norms` has the size of each function, in the main its largest coefficient. `row_scale` is by kept row.
    """

    def __init__(self, evaluators: Evaluators, tidied: Tidy) -> None:
        problem = evaluators.problem
        n, m = evaluators.n, evaluators.m
        self._expansions = evaluators.expansions

        self.log_sizes = _variable_log_sizes(evaluators, tidied)
        self.units = _variable_units(evaluators, tidied, self.log_sizes)
        self.functions = evaluators.functions.in_units(self.units)
        self.lower = tidied.lower[:n] / self.units
        self.upper = tidied.upper[:n] / self.units
        start = np.zeros(n)
        start[list(problem.start)] = list(problem.start.values())
        self.start = np.clip(start / self.units, self.lower, self.upper)

        # The norm of a function is measured again if any of its variables has new units.
        self.norms = evaluators.coefficients.row_norms()
        self._has_new_units = np.zeros(len(self.functions), dtype=bool)
        changed_columns = np.flatnonzero(self.units != 1)
        if len(changed_columns):
            self._has_new_units[evaluators.functions.pattern.take_columns(changed_columns).row] = True
            measured = np.maximum(polynomial_norms(self.functions), variation(self.functions, self.lower, self.upper))
            self.norms = np.where(self._has_new_units & np.isfinite(measured), measured, self.norms)

        imposed = evaluators.partition.imposed_rows(problem)
        row_lower = np.where(imposed, problem.row_lower, 0)
        row_upper = np.where(imposed, problem.row_upper, 0)
        self.norms[:m] = beside_extreme_limits(self.norms[:m], self.functions, row_lower, row_upper)
        self.row_scale = power_of_two(self.norms[tidied.kept], *_ROW_NORM_RANGE)

    def leader_scale(self, index: int, maximise: bool) -> float:
        """The factor of the function at this index, as F. It is negative if that is maximised."""
        (norm,) = self._objective_norms(indices([index]), np.arange(len(self.units)))
        return _signed_factor(norm, _LEADER_NORM_RANGE, maximise)

    def follower_scales(self, objectives: Indices, y: Indices, maximise: list[bool]) -> list[float]:
        """The same for the objectives of independent followers, who have these variables between them."""
        norms = self._objective_norms(objectives, y)
        return [_signed_factor(norm, _FOLLOWER_NORM_RANGE, sense) for norm, sense in zip(norms, maximise)]

    def mapping_scale(self, rows: Indices, y: Indices) -> float:
        """One factor for a variational inequality's mapping, each of whose rows is times its variable's unit."""
        return _signed_factor(max(self.norms[rows] * self.units[y]), _FOLLOWER_NORM_RANGE, maximise=False)

    def _objective_norms(self, objectives: Indices, moved: Indices) -> Vector:
        """A factor may hide inside a nonlinear term, so those are judged by how they vary with `moved` variables."""
        norms = self.norms[objectives]
        has_terms = np.array([bool(self._expansions[index].terms) for index in objectives])
        has_new_units = self._has_new_units[objectives]
        if (remeasured := has_terms & has_new_units).any():
            functions = self.functions.take(objectives[remeasured])
            sizes = np.maximum(polynomial_norms(functions), variation(functions, self.lower, self.upper, moved))
            norms[remeasured] = np.where(np.isfinite(sizes), sizes, norms[remeasured])
        if (tried := has_terms & ~has_new_units).any():
            change = self._largest_changes_near_start(moved)[objectives]
            lowered = np.minimum(norms, np.maximum(_NORM_OVER_CHANGE * change, _LEAST_SHARE_OF_NORM * norms))
            norms = np.where(tried & np.isfinite(change) & (change > 0), lowered, norms)
        return norms

    def _largest_changes_near_start(self, moved: Indices) -> Vector:
        """Of each function; NaN if one is undefined."""
        changes = []
        for offset, step in np.random.default_rng(0).uniform(-1, 1, (_TRIAL_STEPS, 2, len(self.start))):
            z = np.clip(self.start + offset, self.lower, self.upper)
            before = self.functions(z)
            z[moved] += step[moved]
            changes.append(np.abs(self.functions(z) - before))
        return np.max(changes, axis=0)


def _signed_factor(norm: float, norm_range: tuple[float, float], maximise: bool) -> float:
    factor = float(power_of_two(np.array(norm), *norm_range))
    return -factor if maximise else factor


def _variable_log_sizes(evaluators: Evaluators, tidied: Tidy) -> Vector:
    mapping_rows = np.flatnonzero(~evaluators.partition.imposed_rows(evaluators.problem))
    objectives = indices([objective.function for objective in _objectives_in_use(evaluators)])
    return log_sizes(evaluators, tidied.lower, tidied.upper, np.r_[tidied.kept, mapping_rows], objectives)


def _variable_units(evaluators: Evaluators, tidied: Tidy, logarithms: Vector) -> Vector:
    """The natural size of each variable, made smaller for those that an objective penalises."""
    problem = evaluators.problem
    n = evaluators.n
    objectives = _objectives_in_use(evaluators)
    units = natural_units(logarithms)

    is_continuous = ~np.isin(np.arange(n), indices(problem.integers))
    variable_owner = evaluators.partition.owners(problem).variables
    of_followers = [objective for objective in objectives if objective.owner != LEADER]
    for level in (of_followers, objectives[len(of_followers) :]):
        if not level:
            continue
        owners, functions, signs = zip(*level)
        minimised = evaluators.functions.take(indices(functions)).in_units(units).scaled(np.array(signs))
        # The leader may penalise any variable, and a follower only its own.
        judge = np.zeros(n, dtype=np.intp)
        if level is of_followers:
            judge = renumber(indices(owners), variable_owner.max() + 1)[variable_owner]
        judge[~is_continuous] = -1
        units = units * penalty_units(minimised, judge, tidied.lower[:n] / units, tidied.upper[:n] / units)
    return units


def _objectives_in_use(evaluators: Evaluators) -> list[_ObjectiveInUse]:
    """The followers', and then the leader's."""
    partition = evaluators.partition
    signs = [-1.0 if maximise else 1.0 for maximise in evaluators.problem.maximise]
    objectives = [
        _ObjectiveInUse(number, evaluators.follower_objective[k], signs[k])
        for number, share in partition.numbered_followers()
        for k in share.objectives
    ]
    if partition.objective is not None:
        objectives.append(_ObjectiveInUse(LEADER, evaluators.m + partition.objective, signs[partition.objective]))
    return objectives
