"""The parts of one run, handed to a method together."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

from bilevel_nl._core.clock import Clock
from bilevel_nl._core.log import Log
from bilevel_nl._core.options import Options
from bilevel_nl._model.algebra.sparse import Vector
from bilevel_nl._model.bilevel import Bilevel
from bilevel_nl._model.model import Model
from bilevel_nl._model.structure.problem import Structure
from bilevel_nl._result import Callback
from bilevel_nl._verify.gate import Bound, Gate
from bilevel_nl._verify.incumbent import Answer, Incumbent
from bilevel_nl._verify.verifier import Verifier

from .helpers import Helpers
from .levels import Levels
from .progress import Progress


@dataclass(frozen=True)
class Run:
    model: Model
    options: Options
    clock: Clock
    levels: Levels
    progress: Progress
    incumbent: Incumbent
    verifier: Verifier
    gate: Gate
    helpers: Helpers
    is_pessimistic: bool

    @staticmethod
    def begin(
        model: Model,
        options: Options,
        clock: Clock,
        callback: Callback | None = None,
        follower: Callable[[Vector], Vector] | None = None,
    ) -> Run:
        levels = Levels(model.structure, clock, options, follower)
        incumbent = Incumbent(model.bilevel, options.tol, options.gap)
        progress = Progress(model, clock, options.maxiter, Log(options.outlev or 0), callback)
        is_pessimistic = options.ties == "pessimistic" and model.structure.has_follower
        verifier = Verifier(model, levels.followers, levels.forms, incumbent, is_pessimistic)
        gate = Gate(incumbent, verifier)
        return Run(model, options, clock, levels, progress, incumbent, verifier, gate, Helpers(clock), is_pessimistic)

    @property
    def bilevel(self) -> Bilevel:
        return self.model.bilevel

    @property
    def structure(self) -> Structure:
        return self.model.structure

    @property
    def best(self) -> Answer | None:
        return self.incumbent.best

    def fork(self, incumbent: Incumbent, bounds: list[Bound]) -> Run:
        """A silent copy that shares the solvers, for work whose outcome must not depend on its order."""
        incumbent = copy.copy(incumbent)
        verifier = Verifier(self.model, self.levels.followers, self.levels.forms, incumbent)
        gate = Gate(incumbent, verifier)
        for bound in bounds:
            gate.add(bound)
        return replace(self, progress=self.progress.silent(), incumbent=incumbent, verifier=verifier, gate=gate)
