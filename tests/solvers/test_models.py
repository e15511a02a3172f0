"""Every shipped model through every method that takes it."""

import numpy as np
import pytest
from support import MODELS, ROOT, SHIPPED, files_of, problem_of

import bilevel_nl
from bilevel_nl._core.options import METHODS
from bilevel_nl._model.model import Model


def published():
    """The values in the table of docs/papers.md, by model and method."""
    lines = [line.strip("| ").split(" | ") for line in (ROOT / "docs/papers.md").read_text().splitlines()]
    methods = next(cells for cells in lines if cells[:2] == ["Model", "Paper"])
    return {cells[0]: dict(zip(methods, cells)) for cells in lines if len(cells) == len(methods)}


PUBLISHED = published()


def test_the_table_lists_every_model():
    assert {row["model"] for row in SHIPPED} == {path.name for path in MODELS.glob("*.mod")}


@pytest.mark.parametrize("method", [method for method in METHODS if method not in ("bc", "mlb")])
@pytest.mark.parametrize("row", SHIPPED, ids=lambda row: row["name"])
def test_model(row, method):
    result = bilevel_nl.solve(*files_of(row), method=method)
    if result.code == 530:
        assert method in ("vertex", "bb") or "integer" in result.message or "duals" in result.message
        assert not (
            row["name"].startswith("andreani_linear") or (method == "bb" and row["name"].startswith("frederiks"))
        )
        return
    sense = np.sign(Model(problem_of(*files_of(row))).scale)

    def worse_than(text):
        return sense * (result.leader_objective - float(text)) / max(1, abs(float(text)))

    stated = PUBLISHED[row["name"]][method].strip("*").partition(" ")[0]
    if stated == "failed" and not result.values:
        assert "gains" in result.message
        return
    assert result.code in (0, 1, 100, 401), result.message
    assert not result.warnings
    assert worse_than(row["best"]) >= -1e-5
    # A local method may come to do better than the manual says, but not worse.
    assert worse_than(row["best"] if method in ("auto", "bb") or stated == "failed" else stated) <= 1e-5
