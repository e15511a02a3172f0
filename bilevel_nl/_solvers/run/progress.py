"""The iterations of a run: their history, the log, the user's callback, and the limit on their number."""

from __future__ import annotations

import os

import numpy as np

from bilevel_nl._core.clock import Clock
from bilevel_nl._core.errors import Code, Halt
from bilevel_nl._core.log import SUMMARY, Log
from bilevel_nl._io.problem import VAR
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.model import Model
from bilevel_nl._result import Callback, Iteration
from bilevel_nl._verify.gate import Gate
from bilevel_nl._verify.incumbent import Incumbent

_NAMED_IN_HISTORY = 100  # of the leader's variables; with more, every step would copy too much
_SILENCE = 3.0  # seconds without a line of the log, after which a user wonders whether the run has hung


class Progress:
    def __init__(self, model: Model, clock: Clock, maxiter: int | None, log: Log, callback: Callback | None) -> None:
        self._model = model
        self._clock = clock
        self._maxiter = maxiter
        self._callback = callback
        self.log = log
        self._unverified = ""  # the figures of a MILP that is running, for the next sign of life
        self._process = os.getpid()
        self.history: list[Iteration] = []
        self.remark = ""  # why the method stopped, for the message
        self._outer: Progress | None = None
        original = model.original
        leader = original.bilevel.x.tolist() if len(original.bilevel.x) <= _NAMED_IN_HISTORY else []
        self._leader_names = {original.problem.key(VAR, j): j for j in leader}

    def step(self, method: str, z: Vector | None, infeasibility: float, note: str = "") -> None:
        """Record an iteration."""
        model = self._model
        objective = None
        leader = {}
        if z is not None:
            objective = model.bilevel.objective.value(z) / model.scale + 0.0
            leader = self._leader_values(z)
        number = len(self.history) + 1
        step = Iteration(number, method, objective, float(infeasibility), self._clock.elapsed(), note, leader)
        self.history.append(step)
        self.log.iteration(step)
        self._unverified = ""
        if self._callback is not None:
            stop = None
            with self._clock.hosting():
                stop = self._callback(step)
            if stop:
                raise Halt(Code.INTERRUPTED, "by the callback")
        self._clock.check()

    def _leader_values(self, z: Vector) -> dict[str, float]:
        """By the names of the user's file."""
        model = self._model
        if self._outer is not None:
            outer = self._outer._model
            return self._outer._leader_values(z if outer is model else model.in_file(z)[: outer.n] / outer.units)
        if not self._leader_names:
            return {}
        values = model.original.in_file(model.restore(z))
        return {name: float(values[j]) for name, j in self._leader_names.items()}

    def remark_on(self, search: str, nodes: int, settled: bool) -> None:
        verb = "took" if settled else "found no proof in"
        noun = "node" if nodes == 1 else "nodes"
        self.remark = f"{search} {verb} {nodes} {noun}"

    def check_iterations(self, done: int | None = None, default: float = np.inf) -> None:
        """Stop the run if no more iterations are allowed. Unless told otherwise, each recorded step is one."""
        limit = default if self._maxiter is None else self._maxiter
        if done is None:
            done = len(self.history)
        if done >= limit:
            raise Halt(Code.ITERATION_LIMIT, f"maxiter={limit}")

    def watch(self, value: float, bound: float) -> None:
        """Take the figures of a solver that will not hand over its point until it ends."""
        figures = ""
        for name, figure in (("value", value), ("bound", bound)):
            if np.isfinite(figure):
                figures += f"; the MILP's {name} is {figure / self._model.scale + 0.0:.8g}"
        self._unverified = figures

    def beat(self, incumbent: Incumbent, gate: Gate) -> None:
        """A sign of life, if the log has been silent for a while. It is no iteration, since it follows the time."""
        if self.log.level < SUMMARY or self.log.silent_for() < _SILENCE or os.getpid() != self._process:
            return
        best = "no verified point yet"
        if incumbent.best is not None:
            best = f"F = {incumbent.best.value / self._model.scale + 0.0:.8g}"
        bound = "" if gate.bound is None else f", {gate.standing()}"
        self.log.say(f"{self._clock.elapsed():.0f} s: {best}{bound}{self._unverified}")

    def of(self, model: Model) -> Progress:
        """For a problem that is solved on the way, whose steps count as this run's."""
        inner = Progress(model, self._clock, self._maxiter, self.log, self._callback)
        inner.history = self.history
        inner._outer = self
        return inner

    def silent(self) -> Progress:
        return Progress(self._model, self._clock, self._maxiter, Log(), None)
