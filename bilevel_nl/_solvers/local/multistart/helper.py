"""A process that runs restarts for `threads`. restarts.py starts it with `python -m`."""

from __future__ import annotations

import signal
from collections.abc import Callable
from typing import Any

from bilevel_nl._core.process import single_threaded_blas
from bilevel_nl._solvers.run.helpers import serve


def _prepare(setup: Any) -> Callable[[Any], Any]:
    import numpy as np

    from bilevel_nl._core.clock import Clock
    from bilevel_nl._model.model import Model
    from bilevel_nl._model.presolve.chain import presolved
    from bilevel_nl._solvers.run.run import Run

    from .restarts import attempt

    problem, rules, options = setup
    np.seterr(all="ignore")
    model = presolved(Model(problem, options.objno), rules)
    run = Run.begin(model, options, Clock())  # the parent keeps the time, and ends this process
    return lambda task: attempt(run, task)


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    single_threaded_blas()
    serve(_prepare)
