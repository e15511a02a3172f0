"""The parts of one run, handed to a method together."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace

from .._clock import Clock
from .._log import Log
from .._model.bilevel import Bilevel
from .._model.model import Model
from .._model.sparse import Vector
from .._options import Options
from .._result import Callback
from .gate import Bound, Gate
from .helpers import Helpers
from .incumbent import Answer, Incumbent
from .levels import Levels
from .progress import Progress
from .referee import Referee


@dataclass(frozen=True)
class Run:
    model: Model
    options: Options
    clock: Clock
    levels: Levels
    progress: Progress
    incumbent: Incumbent
    referee: Referee
    gate: Gate
    helpers: Helpers

    @staticmethod
    def begin(
        model: Model,
        options: Options,
        clock: Clock,
        callback: Callback | None = None,
        follower: Callable[[Vector], Vector] | None = None,
    ) -> Run:
        levels = Levels(model.bilevel, clock, options, follower)
        incumbent = Incumbent(model.bilevel, options.tol, options.gap)
        progress = Progress(model, clock, options.maxiter, Log(options.outlev or 0), callback)
        referee = Referee(model, levels, incumbent, options.ties == "pessimistic" and bool(model.bilevel.players))
        return Run(
            model, options, clock, levels, progress, incumbent, referee, Gate(incumbent, referee), Helpers(clock)
        )

    @property
    def bilevel(self) -> Bilevel:
        return self.model.bilevel

    @property
    def best(self) -> Answer | None:
        return self.incumbent.best

    def fork(self, incumbent: Incumbent, bounds: list[Bound]) -> Run:
        """A silent copy that shares the solvers, for work whose outcome must not depend on its order."""
        incumbent = copy.copy(incumbent)
        referee = Referee(self.model, self.levels, incumbent)
        gate = Gate(incumbent, referee)
        for bound in bounds:
            gate.add(bound)
        return replace(self, progress=self.progress.silent(), incumbent=incumbent, referee=referee, gate=gate)
