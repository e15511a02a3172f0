"""The command as AMPL, Pyomo and JuMP call it, and as people do."""

import gzip
import re
import shutil

import pytest
from support import MODELS, as_nl, cli, read_sol

import bilevel_nl


@pytest.fixture
def stub(tmp_path):
    return as_nl(MODELS / "andreani_linear02.mod", tmp_path).with_suffix("")


def test_version_options_and_usage():
    assert cli("-v").stdout == f"bilevel_nl {bilevel_nl.__version__}\n"
    assert "ir_formulation" in cli("-=").stdout
    assert cli("-?").stdout.startswith("usage:")
    assert cli("--include-file").stdout == (MODELS / "bilevel_nl.inc").read_text()


def test_version_needs_no_heavy_import():
    assert not re.search(
        r"\b(numpy|casadi|highspy|pyomo|lark)\b", cli("-v", env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    )


def test_a_small_nl_file_needs_no_slow_import(stub):
    imports = cli(stub, "-AMPL", env={"PYTHONPROFILEIMPORTTIME": "1"}).stderr
    assert "casadi" in imports
    assert not re.search(r"\b(scipy|pyomo|lark|matplotlib)\b", imports)


def test_the_sol_file(stub):
    done = cli(stub, "-AMPL")
    message, duals, primals, code = read_sol(stub.with_suffix(".sol"))
    assert (done.returncode, done.stdout, primals, code) == (0, "", [4, 4], 0)
    assert "F = -16, f = 4; method bb" in message
    assert "the follower is optimal (proved)" in message
    assert duals == pytest.approx([0, 0, -1])


@pytest.mark.parametrize(
    ("environment", "arguments", "method"),
    [
        ("method=vertex", [], "vertex"),
        ("METHOD = 'vertex' seed 3", [], "vertex"),
        ("method=vertex", ["method=ir"], "ir"),
        ("", ['method="bipa"'], "bipa"),
        ("", ["method", "=", "relax", "seed", "2"], "relax"),
        ("", ["method=vertex tol=1e-7"], "vertex"),
    ],
)
def test_option_syntax_and_precedence(stub, environment, arguments, method):
    done = cli(stub, "-AMPL", *arguments, env={"bilevel_nl_options": environment})
    assert f"method={method}" in done.stdout
    assert f"method {method}" in read_sol(stub.with_suffix(".sol"))[0]


def test_wantsol_echo_and_queries(stub):
    assert re.search(r"^y +4$", cli(stub).stdout, re.M)
    assert not stub.with_suffix(".sol").exists()
    assert cli("-e", stub, "wantsol=13").stdout.split() == ["row", "dual", "g1", "0", "g2", "0", "g3", "-1"]
    assert stub.with_suffix(".sol").exists()
    assert cli("-e", stub, "-AMPL", "seed=1", "tol=?").stdout == "tol=1e-06\n"


def test_the_log(stub):
    assert "Method: branch-and-bound" in cli(stub).stdout
    assert re.search(r"iter +method +F +infeas.*\n +1 +ir ", cli(stub, "method=ir", "outlev=2").stdout)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["timelimt=3"], "did you mean timelimit?"),
        (["method=bppa"], "did you mean bipa?"),
        (["tol=abc"], "give a number from 1e-12"),
        (["maxiter=2.5"], "whole number"),
        (["seed"], "has no value"),
        (["objno=2"], "the leader has 1 objective"),
        (["--jobs", "2"], "is for a folder"),
    ],
)
def test_a_bad_option_gives_one_message_and_leaves_no_old_sol(stub, arguments, message):
    stub.with_suffix(".sol").write_text("from an earlier run")
    done = cli(stub, "-AMPL", *arguments)
    assert (done.returncode, done.stderr.count("\n")) == (1, 1)
    assert message in done.stderr
    assert not stub.with_suffix(".sol").exists()


def test_missing_files_and_switches(tmp_path):
    assert "cannot find" in cli(tmp_path / "absent", "-AMPL").stderr
    assert "did you mean --report" in cli("x.nl", "--reprot").stderr
    assert "no problem was given" in cli().stderr


def test_a_refusal_is_a_sol_file_with_no_point(write, tmp_path):
    path = as_nl(write("var x; var y suffix level 2; minimize F: x^2 + y;"), tmp_path)
    assert cli(path, "-AMPL").returncode == 0
    message, _, primals, code = read_sol(path.with_suffix(".sol"))
    assert (primals, code) == ([], 520)
    assert "(y) but no objective" in message


def test_gzip_upper_case_and_awkward_paths(stub, tmp_path):
    (folder := tmp_path / "mes modèles").mkdir()
    (folder / "Été 1.NL.gz").write_bytes(gzip.compress(stub.with_suffix(".nl").read_bytes().replace(b"\n", b"\r\n")))
    cli(folder / "Été 1", "-AMPL")
    assert read_sol(folder / "Été 1.sol")[2] == [4, 4]
    shutil.copy(MODELS / "toll.mod", folder / "PÉAGE.MOD")
    assert "F = 49" in cli(folder / "PÉAGE.MOD").stdout


def test_a_run_script():
    out = cli(MODELS / "toll.run").stdout
    assert "solve_result = solved\ntoll = 7\n" in out
    assert out.endswith("One more truck would cost the hauliers 8.\n")


def test_names_cannot_steer_the_terminal_or_end_the_message(stub):
    stub.with_suffix(".col").write_text("\x1b[2Jx\nOptions\n")
    assert "\\x1b[2Jx" in cli(stub).stdout
