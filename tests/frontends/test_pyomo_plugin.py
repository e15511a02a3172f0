import pyomo.environ as pyo
import pytest
from pyomo.mpec import Complementarity, complements

import bilevel_nl
from bilevel_nl.pyomo import declare_equilibrium, declare_follower


@pytest.fixture
def solver(monkeypatch):
    monkeypatch.setenv("PATH", "")
    return pyo.SolverFactory("bilevel_nl")


@pytest.fixture
def m():
    m = pyo.ConcreteModel()
    m.limit = pyo.Param(initialize=2, mutable=True)
    m.x = pyo.Var()
    m.budget = pyo.Constraint(expr=m.x <= m.limit)
    m.sub = pyo.Block()
    m.sub.y = pyo.Var([1, 2])
    m.sub.f = pyo.Objective(expr=(m.sub.y[1] - 5) ** 2)
    m.sub.cap = pyo.Constraint(expr=m.sub.y[1] <= m.x)
    m.sub.tie = pyo.Constraint(expr=m.sub.y[2] == m.sub.y[1])  # Pyomo's presolve would substitute this out
    m.F = pyo.Objective(expr=3 * m.x + m.sub.y[2], sense=pyo.maximize)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


def test_a_block_solved_twice_with_duals(solver, m):
    declare_follower(m.sub)
    assert pyo.check_optimal_termination(solver.solve(m))
    assert (m.sub.y[2].value, m.dual[m.budget], m.dual[m.sub.cap]) == pytest.approx((2, 4, -6))
    m.limit = 7
    declare_follower(m.sub)
    solver.solve(m)
    assert (m.x.value, m.sub.y[2].value, m.dual[m.sub.cap]) == pytest.approx((7, 5, 0))


def test_an_objective_with_variables_and_rows_reaches_the_executable_too(m):
    declare_follower(m.sub.f, variables=m.sub.y, rows=[m.sub.cap, m.sub.tie])
    m.limit = 7
    pyo.SolverFactory("asl:bilevel_nl").solve(m)
    assert m.sub.y[1].value == pytest.approx(5)


def test_a_local_suffix_on_a_block_still_counts(solver, m):
    m.level = pyo.Suffix()
    m.level[m.sub] = 2
    m.limit = 7
    solver.solve(m)
    assert m.sub.y[1].value == pytest.approx(5)


def test_tee_options_and_deferred_loading(solver, m, capsys):
    declare_follower(m.sub)
    solver.options["method"] = "ir"
    results = solver.solve(m, tee=True, options={"ir_formulation": "objective"}, load_solutions=False, keepfiles=False)
    assert "method ir" in capsys.readouterr().out
    assert m.x.value is None
    m.solutions.load_from(results)
    assert (m.x.value, m.dual[m.budget]) == pytest.approx((2, 4))


def test_a_time_limit_and_a_mistyped_option(solver, m):
    declare_follower(m.sub)
    assert solver.solve(m, timelimit=0).solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
    with pytest.raises(bilevel_nl.InputError, match="did you mean method"):
        solver.solve(m, options={"metod": "ir"})


def test_a_mistake_is_told_in_the_models_names(solver, m, caplog):
    declare_follower(m.sub)
    m.sub.f.deactivate()
    assert solver.solve(m).solver.termination_condition == pyo.TerminationCondition.error
    assert "sub.y[1]" in caplog.text
    assert m.x.value is None
    with pytest.raises(bilevel_nl.InputError, match="one active objective"):
        declare_follower(m.sub)


def test_several_followers(solver):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None))
    m.y = pyo.Var([1, 2], bounds=(0, None))
    price = 12 - m.x - m.y[1] - m.y[2]
    m.F = pyo.Objective(expr=price * m.x, sense=pyo.maximize)
    m.f = pyo.Objective([1, 2], rule=lambda m, i: price * m.y[i], sense=pyo.maximize)
    for i in (1, 2):
        declare_follower(m.f[i], [m.y[i]])
    solver.solve(m)
    assert (m.x.value, m.y[1].value, m.y[2].value) == pytest.approx((6, 2, 2))


def test_a_variational_inequality():
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(bounds=(0, 20))
    m.flow = pyo.Var([1, 2], bounds=(0, None))
    m.F = pyo.Objective(expr=m.toll * m.flow[1], sense=pyo.maximize)
    m.demand = pyo.Constraint(expr=m.flow[1] + m.flow[2] == 6)
    declare_equilibrium([(m.flow[1], m.toll + m.flow[1] + m.flow[2] / 2), (m.flow[2], 7)], rows=m.demand)
    result = bilevel_nl.solve(m)
    assert (m.toll.value, m.flow[1].value, result.values["flow[2]"]) == pytest.approx((2, 4, 2))


@pytest.mark.parametrize(
    ("bounds", "condition", "target", "expected"),
    [
        ((None, None), lambda x, y: complements(pyo.inequality(1, x, 4), y - 3), (5, 1), (4, 1)),
        ((None, None), lambda x, y: complements(pyo.inequality(1, x, 4), y), (2.5, 0.1), (2.5, 0)),
        ((3, None), lambda x, y: complements(x >= 1, y >= 0), (3, 2), (3, 0)),
        ((None, 7), lambda x, y: complements(x <= 1, y >= 0), (5, 2), (1, 2)),
        ((None, 0), lambda x, y: complements(x <= 1, y >= 0), (5, 2), (0, 0)),
        ((None, None), lambda x, y: complements(x + y == 2, y), (2, 2), (1, 1)),
    ],
)
def test_pairs_that_pyomos_own_rewriting_gets_wrong(solver, bounds, condition, target, expected):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=bounds)
    m.y = pyo.Var()
    m.F = pyo.Objective(expr=(m.x - target[0]) ** 2 + (m.y - target[1]) ** 2)
    m.pair = Complementarity(expr=condition(m.x, m.y))
    components = [item.name for item in m.component_objects(active=True)]
    for _ in range(2):
        solver.solve(m)
        assert (m.x.value, m.y.value) == pytest.approx(expected, abs=1e-7)
    assert ([item.name for item in m.component_objects(active=True)], m.x.bounds) == (components, bounds)
