"""MPS and AUX files."""

import gzip
import math

import pytest
from support import cli, problem_of

import bilevel_nl
from bilevel_nl._io.problem import ROW, VAR

MPS = """* Moore and Bard's example
NAME          example
ROWS
 L  a
 L  b
 N  cost
 L  c
 G  d
COLUMNS
    M         'MARKER'                 'INTORG'
    x         a                  -25   b                    1
    x         c                    2   d                    2
    x         cost                -1
    y         a                   20   b                    2
    y         c                   -1   d                   10
    y         cost               -10
    M         'MARKER'                 'INTEND'
RHS
    RHS       a                   30   b                   10
    RHS       c                   15   d                   15
BOUNDS
 UP BND       x                   10
 UP BND       y                    5
ENDATA
"""
INDEXED = "N 1\nM 4\nLC 1\nLR 0\nLR 1\nLR 2\nLR 3\nLO 1\nOS 1\n"
NAMED = "@NUMVARS\n1\n@NUMCONSTRS\n4\n@VARSBEGIN\ny 1\n@VARSEND\n@CONSTRSBEGIN\na\nb\nc\nd\n@CONSTRSEND\n"


@pytest.fixture
def files(write):
    def save(mps=MPS, aux=INDEXED):
        write(aux, "p.aux")
        return write(mps, "p.mps")

    return save


@pytest.mark.parametrize(
    "aux",
    [
        INDEXED,
        INDEXED.replace("\n", " "),
        "N 1\nM 4\nLC y\nLR a\nLR b\nLR c\nLR d\nLO -1\nOS -1\n",
        NAMED + "@NAME\nMoore and Bard\n@MPS\np.mps\n# written by MibS\n",
        NAMED.replace("CONSTRS", "CONSTR").replace("y 1", "y -1") + "@OBJSENSE\nMAX\n",
        "@OBJESENSE\nMIN\n@LP\np.lp\n" + NAMED.replace("@CONSTRSBEGIN", "@CONSTSBEGIN"),
        "N 1\nM 4\nOS 1\n@VARSBEGIN\ny 1\n@CONSTSBEGIN\na\nb\nc\nd\n",
    ],
)
def test_every_form_of_aux(files, aux):
    result = bilevel_nl.solve(files(aux=aux))
    assert (result.code, result.leader_objective, result.values) == (0, -22, {"x": 2, "y": 2})


def test_interdiction_files(files):
    mps = "NAME\nROWS\n N p\n L w\nCOLUMNS\n a p -5 w 3\n b p -4 w 2\n c p -3 w 2\nRHS\n w 4\nBOUNDS\n BV B a\n BV B b\n BV B c\nENDATA"  # noqa: E501
    aux = "N 3 M 4 LC 3 LC 4 LC 5 LR 1 LR 2 LR 3 LR 4 LO -5 LO -4 LO -3 OS 1 IC 1 IC 1 IC 2 IB 2"
    result = bilevel_nl.solve(files(mps, aux))
    assert (result.leader_objective, result.values["interdict[a]"], result.values["c"]) == (3, 1, 1)


def test_the_conventions_of_coinutils(files):
    columns = "".join(f" {name} r1 1\n" for name in "cdefgh")
    mps = f"""NAME\nOBJSENSE\n MAX\nROWS\n N F\n N other\n L r1\n G r2\n E r3\n E r4\nCOLUMNS
 M 'MARKER' 'INTORG'\n a r1 1 other 5\n b r2 1d1\n M 'MARKER' 'INTEND'\n{columns}RHS\n R F 7 r1 1\n R r2 2 r3 3\n S r4 9
RANGES\n R r1 -2 r2 -2\n R r3 -2 r4 2
BOUNDS\n LO B b 1\n BV B c 3\n UP B d -1\n UI B e\n UP B f 1e30\n LI B g -2\n FR B h\nENDATA"""
    problem = problem_of(files(mps, "N 1 M 0 LC 0 LO 1"))
    inf = math.inf
    assert list(zip(problem.lower, problem.upper)) == [
        (0, 1), (1, inf), (0, 1), (-inf, -1), (0, inf), (0, inf), (-2, inf), (-inf, inf)
    ]  # fmt: skip
    assert list(zip(problem.row_lower, problem.row_upper)) == [(-1, 1), (2, 4), (1, 3), (0, 2)]
    assert (problem.integers, problem.maximise, problem.rows[1].coefficients) == ([0, 1, 2, 4, 6], [True, False], [10])
    assert problem.graph.nodes[problem.objectives[0].node][1] == -7


def test_names_with_spaces_in_a_fixed_file(files):
    problem = problem_of(
        files(MPS.replace(" x    ", " my x ").replace(" L  a\n", " L  a 1\n").replace(" a     ", " a 1   "))
    )
    assert (problem.names[VAR][0], problem.names[ROW][0]) == ("my x", "a 1")


def test_the_command_with_files_as_people_save_them(tmp_path):
    (tmp_path / "P.MPS.gz").write_bytes(gzip.compress(MPS.replace("\n", "\r\n").encode("utf-16")))
    (tmp_path / "p.txt").write_bytes(NAMED.encode("utf-8-sig"))
    (tmp_path / "other.aux").write_text(INDEXED.replace("OS 1", "OS -1"))
    assert "F = -22," in cli("P.MPS.gz", "-s", cwd=tmp_path).stdout
    assert (tmp_path / "P.sol").exists()
    assert "F = -42," in cli("P.MPS.gz", "other.aux", "outlev=0", cwd=tmp_path).stdout
    assert "-22" in cli(tmp_path, "--csv", tmp_path / "r.csv").stdout + (tmp_path / "r.csv").read_text()
    cli("P.MPS.gz", "--write", "out.nl", cwd=tmp_path)
    assert bilevel_nl.solve(tmp_path / "out.nl").values == {"x": 2, "y": 2}


@pytest.mark.parametrize(
    ("mps", "aux", "words"),
    [
        (MPS, INDEXED.replace("LO", "LQ"), "p.aux, line 8: the keyword LQ is unknown"),
        (MPS, INDEXED.replace("M 4", "M 3"), "p.aux, line 2: this promises 3 rows, and the file lists 4"),
        (MPS, INDEXED.replace("LR 3", "LR 4"), "p.aux, line 7: there is no row 4"),
        (MPS, INDEXED.replace("LR 3", "LR 2"), "line 7: row 2 is listed twice"),
        (MPS, INDEXED.replace("OS 1", "OS 2"), "line 9: OS is 2"),
        (MPS, INDEXED.replace("LO 1", "LO one"), "line 8: 'one' is not a number"),
        (MPS, NAMED.replace("y 1", "z 1"), "line 6: the MPS file has no column z"),
        (MPS, "", "is missing; add N or @NUMVARS"),
        (MPS.replace("RHS       c", "RHS       e"), INDEXED, "p.mps, line 20: row e is not in ROWS"),
        (MPS.replace("BND       y", "BND       z"), INDEXED, "line 23: column z is not in COLUMNS"),
        (MPS.replace("BOUNDS", "SOS"), INDEXED, "line 21: section SOS is not supported"),
        (MPS.replace(" UP BND       y", " SC BND       y"), INDEXED, "line 23: a bound is its type"),
        (MPS.replace(" L  b", " " * 70 + "b"), INDEXED, "p.mps, line 5: "),
        (MPS.replace("ENDATA", ""), INDEXED, "ends without ENDATA"),
        ("<html>", INDEXED, "is this an MPS file?"),
    ],
)
def test_mistakes(files, mps, aux, words):
    with pytest.raises(bilevel_nl.InputError) as error:
        bilevel_nl.solve(files(mps, aux))
    assert words in str(error.value)


def test_a_missing_aux_file(write):
    assert "cannot find p.aux" in cli(write(MPS, "p.mps")).stderr


@pytest.mark.parametrize(("name", "best"), [("moore90_named", -22), ("K5020W08", 3117), ("interKP-100-100-9-1", 0)])
def test_published_files(shared, name, best):
    result = bilevel_nl.solve(shared / "problems/integer-mps" / f"{name}.mps.gz")
    assert (result.code, result.leader_objective) == (0, best)
