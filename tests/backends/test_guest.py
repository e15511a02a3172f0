"""The libraries' drivers as guests in the user's process: errors, memory, exceptions and standard error."""

import os
import signal
import subprocess
import sys

import highspy
import pyscipopt
import pytest
from support import L2, MOORE_BARD, run_of

from bilevel_nl._backends.continuous import nlp
from bilevel_nl._backends.trees import scip
from bilevel_nl._solvers.special.milp import milp_of, solve_milp

WELLS = f"""var x >= 0, <= 1; var y >= -2, <= 2 {L2}; minimize F: (x - 0.3)^2 + y;
    minimize f: y^4 - 2 * y^2 + (x + 1) * y {L2};"""
# SCIP asks its LP solver for more digits than it has, and that complains.
NOISY = f"""var price {{1..3}} >= 0; var buy {{1..3}} binary {L2};
    maximize F: sum {{i in 1..3}} (price[i] - 1) * buy[i];
    maximize f: sum {{i in 1..3}} (5 * i - price[i]) * buy[i] {L2}; one: sum {{i in 1..3}} buy[i] <= 1 {L2};"""


class UsersError(Exception):
    pass


@pytest.fixture
def scip_with(monkeypatch):
    """Give SCIP's models other methods."""
    return lambda **methods: monkeypatch.setattr(pyscipopt, "Model", type("Model", (pyscipopt.Model,), methods))


REAL_MODEL = pyscipopt.Model


def fail_at_the_end(model):
    REAL_MODEL.optimizeNogil(model)
    raise Exception("SCIP: error in LP solver!")


def test_an_error_inside_scip_loses_no_point(solve, scip_with):
    scip_with(optimizeNogil=fail_at_the_end)
    result = solve(MOORE_BARD)
    assert (result.code, result.leader_objective) == (100, -22)
    assert "SCIP failed (error in LP solver)" in result.message
    result = solve(WELLS)
    assert (result.code, result.verified.follower, result.bound) == (1, "searched", None)


@pytest.mark.parametrize("call", ["addCons", "addCut", "getStatus"])
def test_an_error_in_any_call_to_scip_is_a_result(solve, scip_with, call):
    def fail(*_, **__):
        raise Exception("SCIP: unspecified error!")

    scip_with(**{call: fail})
    result = solve(MOORE_BARD)
    assert result.code in (100, 500)
    assert "SCIP failed" in result.message


def test_an_unknown_status_proves_nothing(solve, scip_with):
    scip_with(getStatus=lambda _: "unknown")
    assert solve(MOORE_BARD).code == 100


@pytest.mark.parametrize(("model", "method"), [(MOORE_BARD, "bc"), (WELLS, "mlb")])
def test_the_memory_limit_is_stated(solve, monkeypatch, model, method):
    monkeypatch.setattr(scip, "_TREE_MEMORY_MB", 1)
    result = solve(model, method=method, timelimit=30)
    assert result.code == 540
    assert "limit of 1 MB" in result.message


def test_a_failed_milp_gives_no_bound(write, monkeypatch):
    class Highs(highspy.Highs):
        def getModelStatus(self):
            failed = self.getInfo().mip_node_count >= 0
            return highspy.HighsModelStatus.kSolveError if failed else super().getModelStatus()

    run = run_of(
        write(f"""var x {{1..2}} binary; var y {{1..2}} >= 0 {L2}; one: x[1] + x[2] <= 1; need: y[1] + y[2] = 1 {L2};
        maximize F: sum {{k in 1..2}} (k + 3 * x[k]) * y[k];
        minimize f: sum {{k in 1..2}} (k + 3 * x[k]) * y[k] {L2};""")
    )
    program = milp_of(run)
    monkeypatch.setattr(highspy, "Highs", Highs)
    assert not solve_milp(run, program, 10.0)
    assert run.best is not None
    assert run.gate.bound is None


@pytest.mark.parametrize("error", [UsersError(), MemoryError(), Exception("SCIP: of the user's own"), SystemExit(3)])
@pytest.mark.parametrize("model", [MOORE_BARD, WELLS])
def test_the_callbacks_exception_comes_through(solve, model, error):
    def callback(step):
        raise error

    with pytest.raises(type(error)) as raised:
        solve(model, callback=callback)
    assert raised.value is error


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")
@pytest.mark.parametrize(
    ("model", "owner", "method"),
    [
        (MOORE_BARD, scip._Watcher, "eventexec"),
        (WELLS, scip._Watcher, "eventexec"),
        (WELLS, nlp._IterationCallback, "eval_buffer"),
    ],
)
def test_a_signal_handlers_exception_comes_through(solve, monkeypatch, capfd, model, owner, method):
    """The handler runs where the library enters Python, outside every `try` of ours."""
    original = getattr(owner, method)

    def signalled(*arguments):
        signal.raise_signal(signal.SIGUSR1)
        return original(*arguments)

    def handler(*_):
        raise UsersError

    monkeypatch.setattr(owner, method, signalled)
    before = signal.signal(signal.SIGUSR1, handler)
    try:
        with pytest.raises(UsersError):
            solve(model)
        assert signal.getsignal(signal.SIGUSR1) is handler
    finally:
        signal.signal(signal.SIGUSR1, before)
    assert capfd.readouterr() == ("", "")


THREADS = """import os, sys, threading, bilevel_nl
def note(step):
    notes.append(os.write(2, b"."))
def run(path):
    for _ in range(2):
        assert bilevel_nl.solve(path, callback=note).leader_objective is not None
notes = []
threads = [threading.Thread(target=run, args=(path,)) for path in sys.argv[1:]]
for thread in threads: thread.start()
for thread in threads: thread.join()
print(len(notes))
print("end", file=sys.stderr)
import pyscipopt
try: pyscipopt.Model().setParam("limits/time", -1)
except ValueError: pass"""


@pytest.mark.skipif(sys.platform != "linux", reason="only GNU's C++ library can be silenced")
def test_standard_error_has_all_that_the_user_wrote_and_nothing_else(write):
    paths = [write(model, f"{k}.mod") for k, model in enumerate((NOISY, WELLS, WELLS))]
    done = subprocess.run([sys.executable, "-c", THREADS, *paths], capture_output=True, text=True, check=True)
    during, _, after = done.stderr.partition("end\n")
    callbacks = int(done.stdout)
    assert callbacks > 0
    assert during == "." * callbacks
    assert "ERROR" in after  # the user's own SCIP reports as it did before
