"""The result of a run: its code, its values, and a message that says what was found and what was verified."""

from __future__ import annotations

import numpy as np

from bilevel_nl import __version__
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._io.problem import ROW, VAR, Problem
from bilevel_nl._model.diagnosis import why_unproved
from bilevel_nl._result import Result, Verification
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Claim, Gate
from bilevel_nl._verify.incumbent import Answer

from . import messages

_HEADLINE = {
    Code.GLOBAL: "global optimum, proved",
    Code.LOCAL: "local solution",
    Code.FEASIBLE: "feasible point; no stationarity test passed",
    Code.INFEASIBLE: "infeasible (proved)",
    Code.LOCALLY_INFEASIBLE: "locally infeasible (not proved)",
    Code.UNBOUNDED: "unbounded",
    Code.DIVERGING: "unbounded (not proved)",
    Code.TIME_LIMIT: "stopped at the time limit",
    Code.ITERATION_LIMIT: "stopped at the iteration limit",
    Code.INTERRUPTED: "interrupted",
    Code.FAILURE: "failed",
    Code.UNSUPPORTED: "not supported",
    Code.BAD_MODEL: "error in the model",
    Code.METHOD_DOES_NOT_FIT: "the method does not fit",
    Code.OUT_OF_MEMORY: "out of memory",
}
# The code of each limit, and the one that it becomes if no point was verified.
_LIMIT_CODES = {
    Code.TIME_LIMIT: Code.TIME_LIMIT_NO_POINT,
    Code.ITERATION_LIMIT: Code.ITERATION_LIMIT_NO_POINT,
    Code.INTERRUPTED: Code.INTERRUPTED_NO_POINT,
}
_CUT_SHORT = (*_LIMIT_CODES, Code.OUT_OF_MEMORY)  # the best point and the bound so far still stand


def describe(run: Run, halt: Halt | None) -> Result:
    """`halt` is what stopped the methods, or None if they ended by themselves."""
    answer = run.best
    end = _end_of(run.gate, halt)
    if answer is None:
        return without_point(end or _failure(run), run, run.clock.elapsed(), run.model.warnings)
    if isinstance(end, Halt) and end.code not in (*_CUT_SHORT, Code.DIVERGING):
        return without_point(end, run, run.clock.elapsed(), run.model.warnings)
    return _with_point(run, answer, end)


def _end_of(gate: Gate, halt: Halt | None) -> Halt | Claim | None:
    """A claim stands even if a limit then cut the run short. The user's wish to stop comes before a proved optimum."""
    is_interrupted = halt is not None and halt.code == Code.INTERRUPTED
    if is_interrupted and gate.proved:
        return halt
    return gate.claim or halt


def _message(headline: str, lines: list[str], warnings: list[str]) -> str:
    first = f"bilevel_nl {__version__}: {headline}"
    return "\n".join([first, *lines, *(f"Warning: {warning}." for warning in warnings)])


def _cause(halt: Halt | Claim) -> str:
    return f" ({halt.reason})" if halt.reason else ""


# With no verified point


def without_point(end: Halt | Claim, run: Run | None, seconds: float, warnings: list[str]) -> Result:
    """`run` is None if the end came before the model was built."""
    if end.code in _LIMIT_CODES:
        code = _LIMIT_CODES[end.code]
        headline = f"{_HEADLINE[end.code]}{_cause(end)} with no verified point"
    else:
        code = end.code
        headline = f"{_HEADLINE[end.code]}: {end.reason}"
    bound = None
    lines = []
    if run is not None:
        if end.code in _CUT_SHORT:
            bound = run.gate.bound_on_objective
        lines = _lines_without_point(run, end, bound)
    return Result(
        code=int(code),
        message=_message(headline, lines, warnings),
        method=run.options.method if run else "",
        bound=bound,
        history=tuple(run.progress.history) if run else (),
        warnings=tuple(warnings),
        seconds=seconds,
    )


def _lines_without_point(run: Run, end: Halt | Claim, bound: float | None) -> list[str]:
    is_claim = isinstance(end, Claim)
    lines = []
    if is_claim or end.code in (Code.LOCALLY_INFEASIBLE, Code.FAILURE):
        lines += messages.follower_trouble(run)
    if bound is not None:
        lines.append(f"Bound on F: {bound:.10g}.")
    is_unexplained_failure = end.code == Code.FAILURE and not lines
    if is_claim or bound is not None or is_unexplained_failure:
        lines += messages.proof_lines(run.gate, with_bound=bound is not None)
    return lines


def _failure(run: Run) -> Halt:
    """The end of a run whose methods found no point, and gave no reason to stop."""
    parts = ["no solution was found"]
    if run.progress.remark:
        parts.append(run.progress.remark)
    if run.verifier.fault:
        parts.append(f"the last point failed the final check: {run.verifier.fault}")
    if run.options.method == "auto":
        parts.append("try another start, or search=global")
    else:
        parts.append("try method=auto")
    return Halt(Code.FAILURE, "; ".join(parts))


# With one


def _with_point(run: Run, answer: Answer, end: Halt | Claim | None) -> Result:
    model = run.model.original
    z = run.model.restore(answer.z)
    code, headline = _code_and_headline(run, answer, end)
    leader_objective, follower_objectives = model.objectives(z)
    reduced_costs, row_duals = _duals(run, answer)
    warnings = list(model.warnings)
    if answer.verdict.lost_to_rounding:
        warnings.append(why_unproved(run.model, "the follower's reply"))
    lines = [
        messages.values_line(run, answer),
        messages.verified_line(run, answer),
        *messages.proof_lines(run.gate, with_bound=True),
        *messages.ties_lines(run, answer),
    ]
    return Result(
        code=int(code),
        message=_message(headline, lines, warnings),
        method=answer.method,
        leader_objective=leader_objective,
        follower_objectives=tuple(follower_objectives),
        values=_by_name(model.problem, VAR, model.in_file(z).tolist()),
        multipliers=_by_name(model.problem, ROW, row_duals),
        reduced_costs=_by_name(model.problem, VAR, reduced_costs),
        verified=_verification(run, answer),
        bound=run.gate.bound_on_objective,
        history=tuple(run.progress.history),
        warnings=tuple(warnings),
        seconds=run.clock.elapsed(),
        worst_objective=_worst_objective(run, answer, leader_objective),
    )


def _code_and_headline(run: Run, answer: Answer, end: Halt | Claim | None) -> tuple[Code, str]:
    if end is None and answer.stationarity is None:
        return Code.FEASIBLE, _HEADLINE[Code.FEASIBLE]
    if end is None:
        test = "strongly stationary" if answer.stationarity == "strong" else "B-stationary"
        return Code.LOCAL, f"{_HEADLINE[Code.LOCAL]} ({test})"
    headline = _HEADLINE[end.code]
    if end.code in (Code.UNBOUNDED, Code.DIVERGING):
        headline += f": {run.verifier.unbounded_price or end.reason}"
    elif isinstance(end, Halt):
        headline += f"{_cause(end)}; this is the best verified point"
    elif end.gap > run.incumbent.usual_gap:
        headline += f" to a gap of {end.gap:g}"
    return end.code, headline


def _by_name(problem: Problem, kind: int, values: list[float]) -> dict[str, float]:
    """Adding zero turns -0.0 into 0.0."""
    return {problem.key(kind, index): value + 0.0 for index, value in enumerate(values)}


def _duals(run: Run, answer: Answer) -> tuple[list[float], list[float]]:
    """Those of the variables' bounds and of the rows, in the file's terms. There are none without a KKT point."""
    duals = run.verifier.duals(answer)
    if duals is None:
        return [], []
    n = run.model.original.n
    return np.nan_to_num(duals[:n]).tolist(), np.nan_to_num(duals[n:]).tolist()


def _verification(run: Run, answer: Answer) -> Verification:
    verdict = answer.verdict
    follower = None
    if run.structure.has_follower:
        follower = "proved" if verdict.proved else "searched"
    return Verification(verdict.violation, follower, verdict.gain, answer.stationarity, _kind_of_proof(run.gate))


def _kind_of_proof(gate: Gate) -> str | None:
    """What a proved optimum, or else the bound, rests on."""
    if gate.proved and gate.claim is not None:
        library = gate.claim.library
    elif gate.bound is not None:
        library = gate.bound.source.library
    else:
        return None
    return "library" if library else "checked"


def _worst_objective(run: Run, answer: Answer, leader_objective: float | None) -> float | None:
    """F at the best response that is worst for the leader, if that response is known."""
    worst = run.verifier.worst
    if worst is None or not worst.exact:
        return None
    harmed = messages.objective_under_harmful_tie(run, answer)
    return leader_objective if harmed is None else harmed
