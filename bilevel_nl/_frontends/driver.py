"""One problem from plain data to its result."""

from __future__ import annotations

import contextlib
import math
import signal
import threading
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from bilevel_nl import __version__
from bilevel_nl._core.clock import Clock
from bilevel_nl._core.errors import Clash, Code, Halt, InputError
from bilevel_nl._core.log import Log
from bilevel_nl._core.options import Options
from bilevel_nl._io.problem import VAR, Problem
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.model import Model
from bilevel_nl._result import Callback, FollowerSolver, Result
from bilevel_nl._solvers import methods
from bilevel_nl._solvers.run.run import Run
from bilevel_nl._verify.gate import Bound, Source, claim_of

from .describe import describe, without_point


def solve_problem(
    problem: Problem,
    options: Options,
    clock: Clock,
    callback: Callback | None = None,
    follower: FollowerSolver | None = None,
) -> Result:
    clock.limit = options.timelimit
    with _signals_through(clock):
        result = Job(problem, options, clock, callback, follower).solve()
    if clock.raised is not None:
        raise clock.raised
    Log(options.outlev or 0).say(result.message)
    return result


@contextlib.contextmanager
def _signals_through(clock: Clock) -> Iterator[None]:
    """A signal's handler usually runs inside a library's callback, where what it raises would be lost.

    So the clock keeps that. Ctrl-C then stops the run with its best point, and any other exception comes through.
    """
    wrapped = {}

    def wrap(handler: Callable[..., object]) -> Callable[..., None]:
        def hosted(*arguments: object) -> None:
            with clock.hosting():
                handler(*arguments)

        return hosted

    try:
        for number in signal.valid_signals() if threading.current_thread() is threading.main_thread() else ():
            if callable(handler := signal.getsignal(number)):
                wrapped[number] = handler, wrap(handler)
                signal.signal(number, wrapped[number][1])
        yield
    finally:
        for number, (handler, hosted) in wrapped.items():
            if signal.getsignal(number) is hosted:  # unless the user's code has set another meanwhile
                signal.signal(number, handler)


class Job:
    """Another thread may ask for `snapshot` while `solve` runs."""

    def __init__(
        self,
        problem: Problem,
        options: Options,
        clock: Clock,
        callback: Callback | None = None,
        follower: FollowerSolver | None = None,
    ) -> None:
        self.problem, self.options, self.clock = problem, options, clock
        self._callback, self._follower = callback, follower
        self.run: Run | None = None

    def solve(self) -> Result:
        halt = None
        with np.errstate(all="ignore"):  # values outside a function's domain are NaN, and are tested for
            try:
                self._solve()
            except Halt as stop:
                halt = stop
            except Clash as clash:
                if self.run is None:
                    return without_point(claim_of(clash), None, self.clock.elapsed(), self.problem.warnings)
                self.run.gate.add(Bound(math.inf, Source("the limits"), reason=clash.reason))
            except KeyboardInterrupt:
                halt = Halt(Code.INTERRUPTED, "")
            except (MemoryError, RuntimeError) as error:
                if isinstance(error, RuntimeError) and "bad_alloc" not in str(error):
                    raise
                halt = Halt(Code.OUT_OF_MEMORY, "the problem needs more memory than is free; free some, or shrink it")
            finally:
                if self.run is not None:
                    self.run.helpers.close()
            if halt is not None and self.run is not None:
                self._wind_up(self.run, halt)
            self.clock.pulse = None
            return self.snapshot(halt)

    def snapshot(self, halt: Halt | None) -> Result:
        if self.run is not None:
            return describe(self.run, halt)
        assert halt is not None
        return without_point(halt, None, self.clock.elapsed(), self.problem.warnings)

    def _solve(self) -> None:
        self.clock.check()
        model = Model(self.problem, self.options.objno)
        custom = None if self._follower is None else _by_name(model, self._follower)
        self.run = run = Run.begin(model, self.options, self.clock, self._callback, custom)
        run.progress.log.say(_summary(model))
        self.clock.pulse = partial(run.progress.beat, run.incumbent, run.gate) if self.options.outlev else None
        self.clock.check()
        methods.solve(run)
        if run.best is not None:
            run.verifier.certify_best(test=not run.is_pessimistic and run.gate.ray is None)
            with self.clock.grace(self.clock.remaining() < 0.5), contextlib.suppress(Halt):
                run.verifier.look_for_ties()
        elif run.bilevel.players:
            with contextlib.suppress(Halt):
                _probe_follower(run)

    def _wind_up(self, run: Run, halt: Halt) -> None:
        """Check the last iterate, or find out what is wrong with the follower, within a short grace."""
        with (
            self.clock.grace(self.clock.expired() or halt.code == Code.INTERRUPTED),
            contextlib.suppress(Halt, KeyboardInterrupt, MemoryError),
        ):
            if 400 <= halt.code < 500 or halt.code == Code.OUT_OF_MEMORY:
                run.verifier.conclude_pending()
                run.verifier.certify_best(test=False)
                run.verifier.look_for_ties()
            elif run.bilevel.players and halt.code in (Code.LOCALLY_INFEASIBLE, Code.FAILURE):
                _probe_follower(run)


def _probe_follower(run: Run) -> None:
    """Ask for responses at a few x, so that the message can say whether the follower is at fault."""
    levels = run.levels
    if run.structure.has_integer_follower:  # its search has asked for them
        return
    levels.followers.best_response(run.bilevel.start)
    if (z := levels.high_point.nearest(levels.high_point.kkt.lift(run.bilevel.start))) is not None:
        levels.followers.best_response(z)


def _by_name(model: Model, follower: FollowerSolver) -> Callable[[Vector], Vector]:
    if not model.bilevel.players:
        raise InputError("a follower solver was given, but no variable has level 2; mark the follower")
    names = [model.problem.key(VAR, j) for j in range(model.n)]

    def response(z: Vector) -> Vector:
        answer, z = follower(dict(zip(names, model.in_file(z).tolist()))), z.copy()
        for j in model.bilevel.y.tolist():
            if not isinstance(answer, Mapping) or names[j] not in answer:
                raise InputError(
                    f"the follower solver gave no value for {names[j]}; return a dict of all its variables"
                )
            z[j] = (answer[names[j]] - model.origin[j]) / model.units[j]
        return z

    return response


def _summary(model: Model) -> str:
    def count(number: int, noun: str) -> str:
        return f"{number} {noun}{'s' * (number != 1)}"

    problem, shares = model.problem, model.partition.followers
    kind = "bilevel problem" if shares else "MPEC" if problem.complements else "single-level problem"
    variables, rows = sum(len(s.variables) for s in shares), sum(len(s.rows) + len(s.mapping) for s in shares)
    own = [count(model.n - variables, "variable"), count(model.m - rows - len(problem.complements), "row")]
    own += [
        count(len(items), noun)
        for items, noun in ((problem.complements, "pair"), (problem.integers, "integer"))
        if items
    ]
    if not shares:
        return f"bilevel_nl {__version__}: {kind} with {', '.join(own)}."
    lower = "follower" if len(shares) == 1 else f"{len(shares)} followers"
    theirs = f"{count(variables, 'variable')}, {count(rows, 'row')}"
    return f"bilevel_nl {__version__}: {kind}. Leader: {', '.join(own)}; {lower}: {theirs}."
