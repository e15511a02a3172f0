"""AMPL's own library, from Debian's libamplsolver-dev and gjh-asl-json, as the judge of what the formats mean."""

import json
import shutil
import subprocess

import numpy as np
import pytest
from support import MODELS, SHIPPED, as_nl, cli, files_of, problem_of, read_sol, to_binary

from bilevel_nl._io.nl.reader import read_nl
from bilevel_nl._io.nl.writer import write_nl
from bilevel_nl._model.model import Model

READER = r"""
#include "asl.h"
int main(int argc, char **argv) {
    ASL *asl = ASL_alloc(ASL_read_fg);
    real *x = 0, *y = 0;
    FILE *nl = jac0dim(argv[1], (fint)strlen(argv[1]));
    want_xpi0 = 1;
    if (fg_read(nl, 0)) return 1;
    if (argc > 2) {
        if (!read_soln(&x, &y)) return 2;
        for (int i = 0; i < n_con; i++) printf("%.17g\n", y[i]);
        for (int j = 0; j < n_var; j++) printf("%.17g\n", x[j]);
        printf("%d\n", solve_result_num);
    } else {
        x = calloc(n_var, sizeof(real));
        for (int j = 0; j < n_var; j++) x[j] = 0.5 + 0.25 * j / n_var;
        for (int k = 0; k < n_obj; k++) printf("%.17g\n", objval(k, x, 0));
    }
    return 0;
}
"""


@pytest.fixture(scope="module")
def asl(tmp_path_factory):
    folder = tmp_path_factory.mktemp("asl")
    (folder / "reader.c").write_text(READER)
    command = ["cc", "reader.c", "-I/usr/include/ampl-netlib-solvers", "-lamplsolver", "-lm", "-ldl", "-o", "reader"]
    if not shutil.which("cc") or subprocess.run(command, cwd=folder, capture_output=True).returncode:
        pytest.skip("needs a C compiler and libamplsolver-dev")
    return lambda *words: list(map(float, subprocess.check_output([folder / "reader", *words]).split()))


def test_its_sol_reader_takes_our_file_after_a_binary_nl(asl, tmp_path):
    path = as_nl(MODELS / "andreani_linear01.mod", tmp_path)
    path.write_bytes(to_binary(path.read_text()))
    assert cli(path.with_suffix(""), "-AMPL").returncode == 0
    _, duals, primals, code = read_sol(path.with_suffix(".sol"))
    assert (primals, code) == ([5, 4, 2], 0)
    assert asl(path, "sol") == [*duals, *primals, code]


def test_it_takes_our_sol_with_vbtol(asl, shared, tmp_path):
    path = tmp_path / "vbtol.nl"
    shutil.copy(shared / "nl-samples/binary/vbtol.binary.nl", path)
    cli(path, "-AMPL")
    assert asl(path, "sol")[1:3] == list(map(float, path.with_suffix(".sol").read_text().splitlines()[-3:-1]))


def test_it_reads_every_shipped_model_as_we_write_it(asl, tmp_path):
    for row in SHIPPED:
        path = write_nl(problem_of(*files_of(row)), tmp_path / "p.nl")[0]
        model = Model(read_nl(path))
        ours = model.functions(0.5 + 0.25 * np.arange(model.n) / model.n)[model.m :]
        assert asl(path) == pytest.approx(ours[: len(model.problem.objectives)]), row["name"]


def compare_derivatives(path):
    subprocess.run(["gjh_asl_json", path.name], cwd=path.parent, check=True, capture_output=True)
    from_asl = json.loads(path.with_suffix(".json").read_text().replace("Infinity", "1e999"))["initial evaluations"]
    problem = read_nl(path)
    model, z = Model(problem), np.ones(len(problem.lower))  # its value for a start that is not given
    z[list(problem.start)] = list(problem.start.values())
    values, jacobian, m = model.functions(z), model.functions.jacobian(z).dense(), model.m

    def table(entries, shape):
        matrix = np.zeros(shape)
        for key, value in entries.items():
            matrix[tuple(map(int, key.split("_")))] = value
        return matrix

    close = {"rtol": 1e-8, "atol": 1e-8}
    assert np.allclose(values[:m], table(from_asl["constraints"], m), **close), path
    assert np.allclose(jacobian[:m], table(from_asl["constraints' jacobian"], (m, model.n)), **close), path
    if problem.objectives:
        objective = from_asl["objective function"]["0"]
        assert np.allclose(values[m], objective["value"], **close), path
        assert np.allclose(jacobian[m], table(objective["gradient"], model.n), **close), path
        hessian = model.functions.hessian(z).dense()
        assert np.allclose(hessian, table(objective["lagrangian hessian"], hessian.shape), **close), path


@pytest.mark.skipif(not shutil.which("gjh_asl_json"), reason="needs gjh-asl-json")
@pytest.mark.parametrize("writer", ["AMPL", "ours"])
def test_values_and_derivatives_agree(shared, tmp_path, writer):
    paths = sorted((shared / "problems/cute").glob("*.nl"))
    assert len(paths) == 96
    if writer == "AMPL":
        paths += [
            path
            for path in (shared / "nl-samples").glob("*/*.nl")
            if not path.name.startswith(("two_", "compl", "bard1", "suffixes"))
        ]
    for path in paths:
        copy = tmp_path / path.name
        shutil.copyfile(path, copy) if writer == "AMPL" else as_nl(path.with_suffix(".mod"), tmp_path, path.name)
        compare_derivatives(copy)
