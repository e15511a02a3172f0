"""Branch-and-cut from start to end: the program for the tree, a first point, and what an unbounded tree means."""

from __future__ import annotations

import contextlib
from dataclasses import replace

import numpy as np

from bilevel_nl._backends.trees.scip import ScipError, calling_scip
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._model.algebra.sparse import Sparse, largest
from bilevel_nl._model.diagnosis import why_unproved
from bilevel_nl._model.mpec import Lpec
from bilevel_nl._reformulations.narrowed import lpec_within
from bilevel_nl._solvers.run.run import Run

from .form import MixedIntegerForm
from .interdiction import Interdiction, project_out_y
from .preprocessing import limit_the_followers_value, with_dominated_fixed
from .tree import SOURCE, BranchAndCut
from .trust import TreeTrust

# Boxes for a problem whose relaxation stays unbounded. They are searched for points, and prove nothing.
_NEAR_BOX = 1e3  # its reach, both as it stands and in units of the model's own numbers
_FAR_BOX = 1e6
_WIDEST_BOX = 1e10  # beyond this, one unit of a product is lost in its rounding
_WORK_PER_BOX = 2.0
_BOX_EDGE = 0.25  # of a box's reach: a best point further in is held by something else
_DIVERGING_GAIN = 10  # times max(1, |F|), from the near box to the far: an F that levels off gains less


def branch_and_cut(run: Run, form: MixedIntegerForm, interdiction: Interdiction | None, work: float) -> None:
    is_in_pieces = bool(form.follower_structure.pieces)
    if is_in_pieces:  # its response takes time in proportion to their number, and the tree's root may take far more
        _offer_first_response(run)
    program = _preprocessed(run, form, interdiction)
    if not (form.is_linear or is_in_pieces):  # SCIP may be long at its products before it asks for a response
        _offer_first_response(run)
    try:
        _search(run, form, program, interdiction, work)
    except ScipError as error:
        run.gate.withdraw(SOURCE)
        _offer_first_response(run)
        run.progress.remark = f"branch-and-cut stopped, since SCIP failed ({error})"


def _preprocessed(run: Run, form: MixedIntegerForm, interdiction: Interdiction | None) -> Lpec:
    assert run.levels.followers.merged is not None
    if interdiction is not None and interdiction.is_zero_sum:
        project_out_y(form, interdiction)
        return form.relaxation
    form.relaxation = lpec_within(form.relaxation, run.levels.derived_bounds.on_prices)
    limit_the_followers_value(form, run.levels.followers.merged)
    return with_dominated_fixed(form)


def _offer_first_response(run: Run) -> None:
    response = run.levels.followers.best_response(run.levels.allowed_start())
    if run.levels.is_feasible(response) and run.incumbent.improves(run.bilevel.objective.value(response.z)):
        run.verifier.offer(response.z, "bc")


def _search(run: Run, form: MixedIntegerForm, program: Lpec, interdiction: Interdiction | None, work: float) -> None:
    trust = TreeTrust(run, form, program)
    with calling_scip():
        tree = BranchAndCut(run, form, program, interdiction, trust.risk)
        finished = tree.search(work)
    if tree.is_unbounded and not run.gate.settled:
        _search_boxes(run, form, program, interdiction)
        return
    if finished and run.best is None and not run.gate.settled:
        _offer_first_response(run)
    _remark(run, tree, finished)


def _remark(run: Run, tree: BranchAndCut, finished: bool) -> None:
    run.progress.remark_on("branch-and-cut", tree.nodes, run.gate.settled)
    if not finished:
        return
    is_explained = run.gate.settled or run.gate.withheld or tree.has_unattained_infimum
    if not is_explained:
        run.progress.remark = why_unproved(run.model, "infeasibility" if run.best is None else "optimality")
    if tree.has_unattained_infimum and run.best is not None:
        gap = (run.best.value - tree.bound) / max(abs(run.model.scale), abs(run.best.value))
        run.progress.remark += (
            f"; the optimum is not attained: F = {tree.bound / run.model.scale:.10g} is only approached, since the "
            f"follower gains another reply there, and this point is within {gap:.1e} of it"
        )


# A relaxation that stays unbounded


def _search_boxes(run: Run, form: MixedIntegerForm, program: Lpec, interdiction: Interdiction | None) -> None:
    """Look for points in ever wider boxes. As a heuristic, F diverges if the far box's edge is much the best."""
    unit = _size_of_numbers(form, program)
    near, far = _NEAR_BOX * unit, _FAR_BOX * unit
    best_within = {}
    for reach in sorted({_NEAR_BOX, _FAR_BOX, near, far}):
        if reach <= _WIDEST_BOX:
            best_within[reach] = _best_in_a_box(run, form, program, interdiction, reach)

    is_at_the_edge = run.best is not None and far in best_within and largest(run.best.z) >= _BOX_EDGE * far
    if is_at_the_edge and best_within[far] < best_within[near] - _DIVERGING_GAIN * max(1, abs(best_within[near])):
        value = best_within[far] / run.model.scale
        raise Halt(Code.DIVERGING, f"verified points reach F = {value:.3g} and keep improving; bound the variables")
    run.progress.remark = "the relaxation is unbounded, so nothing is proved; bound the variables"


def _size_of_numbers(form: MixedIntegerForm, program: Lpec) -> float:
    """The unit of the boxes. A gain from a wider box shows nothing while the model's own numbers may still end it.

    So the near box reaches past the largest limit times the largest ratio of two coefficients in a row or objective.
    """
    limits = np.abs(np.r_[program.lower, program.upper, program.row_lower, program.row_upper])
    largest_limit = max(1.0, limits[np.isfinite(limits)].max(initial=0))
    objectives = [Sparse.from_dense(objective.coefficients[None]) for objective in (form.F, form.f)]
    rows = Sparse.stack([program.matrix, *objectives]).canonical()
    largest_ratio = float((rows.row_norms()[rows.row] / np.abs(rows.value)).max(initial=1))
    return max(largest_limit, largest_limit * largest_ratio / _NEAR_BOX)


def _best_in_a_box(
    run: Run, form: MixedIntegerForm, program: Lpec, interdiction: Interdiction | None, reach: float
) -> float:
    """The incumbent's value after a search in which each missing bound of z is put `reach` away."""
    reaches = np.where(np.arange(form.size) < form.n, reach, np.inf)
    lower = np.where(np.isinf(program.lower), np.minimum(program.upper, 0) - reaches, program.lower)
    upper = np.where(np.isinf(program.upper), np.maximum(program.lower, 0) + reaches, program.upper)
    boxed = replace(program, lower=lower, upper=upper)
    with contextlib.suppress(ScipError), calling_scip():
        BranchAndCut(run, form, boxed, interdiction, risk=None).search(_WORK_PER_BOX)
    return np.inf if run.best is None else run.best.value
