"""Every shipped model through every method that takes it."""

import pytest
from support import MODELS, SHIPPED, files_of

import bilevel_nl
from bilevel_nl._options import METHODS

# Where a paper's own method, from the paper's start, does not reach the paper's value. docs/papers.md says why.
SHORT = {"andreani_truss", "colson_toll3", "colson_toll5"}


def test_the_table_lists_every_model():
    assert {row["model"] for row in SHIPPED} == {path.name for path in MODELS.glob("*.mod")}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("row", SHIPPED, ids=lambda row: row["name"])
def test_model(row, method):
    result = bilevel_nl.solve(*files_of(row), method=method)
    if result.code == 530:
        assert method in ("vertex", "bb")
        assert not (
            row["name"].startswith("andreani_linear") or (method == "bb" and row["name"].startswith("frederiks"))
        )
        return
    sense = -1 if row["name"].startswith(("toll", "traffic", "cournot", "andreani_eig", "frederiks_example")) else 1

    def worse_than(text):
        return sense * (result.leader_objective - float(text)) / max(1, abs(float(text)))

    if method == "relax" and row["name"] == "andreani_eigenvalue":  # the KKT form ends at another eigenvector
        assert (result.code, "gains" in result.message) == (500, True)
        return
    assert result.code in (0, 1, 100, 401), result.message
    assert not result.warnings
    assert worse_than(row["best"]) >= -1e-5
    if method in ("auto", "bb"):
        assert worse_than(row["best"]) <= 1e-5
    if method == row["paper method"] and row["paper value"]:
        assert (worse_than(row["paper value"]) <= 1e-3) == (row["name"] not in SHORT)
