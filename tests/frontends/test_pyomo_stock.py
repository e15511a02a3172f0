"""Stock Pyomo as a client, in a process that imports nothing of ours."""

import json
import subprocess
import sys

import pytest

PRELUDE = """
import json, sys
from pyomo.environ import *
from pyomo.mpec import Complementarity, complements
m = ConcreteModel()
m.dual = Suffix(direction=Suffix.IMPORT)
"""
CODA = """
solver = SolverFactory("asl:bilevel_nl")
assert solver.available() and "bilevel_nl" not in sys.modules
results = solver.solve(m, options={"timelimit": 50, "search": "auto"}, symbolic_solver_labels=True)
found = {item.name: value(item) for item in m.component_data_objects(Var)} | {c.name: d for c, d in m.dual.items()}
print(json.dumps(found | {"ended": str(results.solver.termination_condition), "marks": len(getattr(m, "level", ()))}))
"""


def run(body):
    return json.loads(subprocess.check_output([sys.executable, "-c", PRELUDE + body + CODA]))


def test_a_bilevel_model_with_suffixes():
    found = run("""
m.x, m.y = Var(), Var()
m.F = Objective(expr=3 * m.x + m.y, sense=maximize)
m.budget = Constraint(expr=m.x <= 2)
m.f = Objective(expr=-((m.y - 5) ** 2), sense=maximize)
m.cap = Constraint(expr=m.y <= m.x)
m.level = Suffix(direction=Suffix.IMPORT_EXPORT)
for item in (m.y, m.f, m.cap):
    m.level[item] = 2
""")
    # More budget is worth 3 + 1 to the leader; a looser cap is worth 2 (5 - y) to the follower.
    assert found == pytest.approx({"x": 2, "y": 2, "budget": 4, "cap": 6, "ended": "optimal", "marks": 3})


def test_an_mpec_model():
    found = run("""
m.x, m.y = Var(), Var(bounds=(0, None))
m.F = Objective(expr=(m.x - 3) ** 2 + (m.y - 1) ** 2)
m.cap = Constraint(expr=m.x <= 2)
m.pair = Complementarity(expr=complements(m.y >= 0, m.x**3 >= 0))
""")
    assert [found[name] for name in ("x", "y", "cap", "ended")] == pytest.approx([2, 0, -2, "optimal"])
