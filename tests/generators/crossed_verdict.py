"""Judging a result against a known optimum."""

import math
import tempfile
import traceback
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import bilevel_nl

VERDICTS = ("proved", "unproved", "missed", "refused", "false", "raised")


@dataclass
class Case:
    model: str
    least: float
    """The optimum of sense * F: inf if the problem is infeasible, and -inf if it is unbounded."""
    sense: int = 1
    """-1 if the leader maximises."""
    approached: bool = False
    pessimistic: bool = False
    endless: bool = False
    """F improves for ever towards a finite limit, which code 301 describes truly."""
    features: tuple[str, ...] = ()
    point_fault: Callable[[dict], str] = lambda values: ""

    @property
    def answer(self):
        if math.isinf(self.least):
            return "infeasible" if self.least > 0 else "unbounded"
        return f"F = {self.sense * self.least + 0.0!r}" + ", approached" * self.approached

    @property
    def text(self):
        """A file that can be solved alone."""
        lines = [f"# Right answer: {self.answer}.", f"# {', '.join(self.features)}", "include bilevel_nl.inc;"]
        if self.pessimistic:
            lines.append("option bilevel_nl_options 'ties=pessimistic';")
        return "\n".join([*lines, self.model, ""])

    def margin(self, share):
        return share * max(1, abs(self.least)) if math.isfinite(self.least) else 0

    @property
    def allowance(self):
        return self.margin(2e-5 if self.approached or self.pessimistic else 1e-6)

    def reached_by(self, result):
        F = result.leader_objective
        return F is not None and abs(self.sense * F - self.least) <= self.allowance


def fault(case, result):
    """What is false in the result, if anything."""
    code, F, bound = result.code, result.leader_objective, result.bound
    if code == 200 and case.least < math.inf:
        return "called infeasible"
    if (code == 300 or (code == 301 and not case.endless)) and case.least > -math.inf:
        return "called unbounded"
    if result.values and case.least == math.inf:
        return "a point of an infeasible problem"
    if F is not None and case.sense * F < case.least - case.allowance:
        return "better than the optimum"
    if code == 0 and not case.reached_by(result):
        return "called optimal"
    if bound is not None and not case.sense * bound <= case.least + case.margin(1e-6):
        return "a bound beyond the optimum"
    if hasattr(result.verified, "proof"):
        expected = ("checked", "library") if code == 0 or bound is not None else (None,)
        if result.verified.proof not in expected:
            return f"the proof is {result.verified.proof!r}"
    return case.point_fault(result.values) if result.values else ""


def judge(case, result):
    """One of VERDICTS, and the details."""
    details = f"code {result.code}, F = {result.leader_objective}, bound {result.bound}; right answer: {case.answer}"
    if "internal error" in result.message:
        return "raised", result.message
    if found := fault(case, result):
        return "false", f"{found}: {details}"
    if result.code in (0, 200, 300):
        return "proved", details
    if result.code == 510:
        return "refused", result.message
    right = case.least == math.inf or result.code == 301 or case.reached_by(result)
    return "unproved" if right else "missed", details


def trial(case, timelimit):
    """Solve the case, and judge the result."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.mod")
        path.write_text(case.text)
        try:
            result = bilevel_nl.solve(path, timelimit=timelimit)
        except Exception:
            return "raised", traceback.format_exc(limit=-3)
    return judge(case, result)
