"""Interrupts, limits and failing machines. How soon a run stops is measured by scripts/limits.py."""

import os
import signal
import subprocess
import sys

import pytest
from support import MODELS, RUGGED, as_nl, cli, read_sol

import bilevel_nl
from bilevel_nl._backends.continuous import nlp
from bilevel_nl._frontends.cli.main import main
from bilevel_nl._model import evaluators

pytestmark = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and resource limits")


def start(command):
    return subprocess.Popen(
        list(map(str, command)), stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, start_new_session=True
    )


@pytest.mark.parametrize(("number", "threads"), [(signal.SIGINT, 1), (signal.SIGTERM, 2), (signal.SIGINT, 2)])
def test_a_signal_gives_the_best_point_and_leaves_no_child(write, tmp_path, number, threads):
    path = as_nl(write(RUGGED), tmp_path)
    process = start(["bilevel_nl", path, "-AMPL", "search=global", "timelimit=100", "outlev=2", f"threads={threads}"])
    next(line for line in process.stdout if "restart " in line and "Method" not in line)
    (os.killpg if number == signal.SIGINT else os.kill)(process.pid, number)  # Ctrl-C reaches the whole group
    assert (process.communicate(timeout=60)[1], process.returncode) == ("", 0)
    message, _, primals, code = read_sol(path.with_suffix(".sol"))
    assert (code, len(primals), "Verified" in message) == (402, 6, True)
    with pytest.raises(ProcessLookupError):
        os.killpg(process.pid, 0)


def test_the_watchdog_answers_for_a_library_that_never_returns(write, tmp_path):
    path = as_nl(write(RUGGED), tmp_path)
    stuck = """import time, bilevel_nl._solvers.local.multistart.search as search, bilevel_nl._frontends.cli.main as cli
search.change_branch = lambda *_: (print("stuck", flush=True), time.sleep(999))
cli.run()"""
    process = start([sys.executable, "-c", stuck, path, "-AMPL"])
    assert process.stdout.readline() == "stuck\n"
    process.terminate()
    assert process.wait(60) == 0
    _, _, primals, code = read_sol(path.with_suffix(".sol"))
    assert (code, len(primals)) == (402, 6)


def test_ctrl_c_inside_ipopt_in_a_python_program(monkeypatch):
    original = nlp._IterationCallback.eval_buffer

    def interrupt(self, *arguments):
        os.kill(os.getpid(), signal.SIGINT)
        return original(self, *arguments)

    monkeypatch.setattr(nlp._IterationCallback, "eval_buffer", interrupt)
    assert bilevel_nl.solve(MODELS / "colson_bipa5.mod").code == 472
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.parametrize("method", ["auto", "ir", "bipa", "bltrust", "vertex", "bb", "relax"])
def test_limits_of_zero(method):
    path = MODELS / "andreani_linear04.mod"
    assert bilevel_nl.solve(path, method=method, timelimit=0).code == 470
    assert bilevel_nl.solve(path, method=method, maxiter=0).code in (1, 401, 471)


def test_a_full_disk_leaves_no_partial_file_and_prints_the_result(tmp_path):
    import resource

    path = as_nl(MODELS / "toll.mod", tmp_path)
    before = set(tmp_path.iterdir())
    done = cli(
        path,
        "-AMPL",
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (40, 40)),
        env={"PYTHONDONTWRITEBYTECODE": "1"},
    )
    assert (done.returncode, set(tmp_path.iterdir())) == (2, before)
    assert "cannot write" in done.stderr
    assert "F = 49" in done.stdout


def test_a_read_only_folder(tmp_path, monkeypatch, capsys):
    path = as_nl(MODELS / "toll.mod", tmp_path)

    def refuse(*_, **__):  # root may write anywhere, so permissions alone would not do
        raise PermissionError(13, "Permission denied")

    monkeypatch.setattr("pathlib.Path.write_text", refuse)
    assert main([str(path), "-AMPL"]) == 2
    assert "Permission denied; use a folder" in capsys.readouterr().err


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("std::bad_alloc")])
def test_exhausted_memory(monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(evaluators, "build_functions", fail)
    result = bilevel_nl.solve(MODELS / "toll.mod")
    assert (result.code, "out of memory" in result.message) == (540, True)
