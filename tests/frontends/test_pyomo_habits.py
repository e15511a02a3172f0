"""Pyomo models that are edited between solves, and Pyomo's conventions."""

import math

import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo.mpec import Complementarity, complements

import bilevel_nl
from bilevel_nl.pyomo import declare_equilibrium, declare_follower


def solve(model, **keywords):
    return pyo.SolverFactory("bilevel_nl").solve(model, **keywords)


@pytest.fixture
def market():
    """A leader and two competing firms, each a member of an indexed block."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, None))
    m.firm = pyo.Block([1, 2])
    for firm in m.firm.values():
        firm.q = pyo.Var(bounds=(0, None))
    m.price = pyo.Expression(expr=12 - m.x - m.firm[1].q - m.firm[2].q)
    for firm in m.firm.values():
        firm.profit = pyo.Objective(expr=m.price * firm.q, sense=pyo.maximize)
    m.profit = pyo.Objective(expr=m.price * m.x, sense=pyo.maximize)
    declare_follower(m.firm)
    return m


@pytest.fixture
def lp():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 4))
    m.y = pyo.Var(bounds=(0, None))
    m.spare = pyo.Var(bounds=(0, None))
    m.F = pyo.Objective(expr=3 * m.x - m.y, sense=pyo.maximize)
    m.f = pyo.Objective(expr=2 * m.y + 5 * m.spare)
    m.need = pyo.Constraint(expr=m.y + m.spare - m.x >= 0)
    m.rc = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    declare_follower(m.f, [m.y, m.spare], m.need)
    return m


def test_each_index_is_a_follower_and_any_may_be_fixed(market):
    for fixed, profit in ((None, 12), (1, 12.5), (2, 16)):
        if fixed:
            market.firm[fixed].q.fix(2)
        assert "Warning" not in solve(market).solver.message
        assert market.profit() == pytest.approx(profit)
    market.firm[1].q.unfix()
    market.firm[2].q.unfix()
    solve(market.clone())
    solve(market)
    assert market.profit() == pytest.approx(12)


def test_a_late_row_is_named_until_the_follower_is_declared_again(market):
    market.firm[1].cap = pyo.Constraint(expr=market.firm[1].q <= 1)
    assert "firm[1].cap came after the declaration of the follower firm[1]" in solve(market).solver.message
    assert market.x.value == pytest.approx(9)
    declare_follower(market.firm)
    assert "Warning" not in solve(market).solver.message
    assert market.x.value == pytest.approx(5.5)


def test_declaring_again_replaces(lp):
    lp.f.deactivate()
    lp.g = pyo.Objective(expr=5 * lp.y + 2 * lp.spare)
    declare_follower(lp.g, [lp.y, lp.spare], lp.need)
    solve(lp)
    assert (lp.y.value, lp.spare.value) == (0, 4)
    declare_follower(lp.g, lp.y, lp.need)
    assert lp.spare not in lp.level
    lp.h = pyo.Objective(expr=lp.y)
    with pytest.raises(bilevel_nl.InputError, match="y already belongs"):
        declare_follower(lp.h, lp.y)


def test_an_equilibrium_declared_again_and_with_a_fixed_variable():
    m = pyo.ConcreteModel()
    m.toll = pyo.Var(bounds=(0, 20))
    m.s = pyo.Var([1, 2], bounds=(0, None))
    m.revenue = pyo.Objective(expr=m.toll * m.s[1], sense=pyo.maximize)
    m.s[2].fix(0)
    for demand in (10, 13):
        price = demand - m.s[1] - m.s[2]
        declare_equilibrium([(m.s[1], m.toll + 1 - price), (m.s[2], 4 - price)])
        solve(m)
        assert m.revenue() == pytest.approx((demand - 1) ** 2 / 4)
    assert len(list(m.component_data_objects(pyo.Constraint))) == 2


@pytest.mark.parametrize(("held", "other"), [(0, 6), (3, None)])
def test_a_fixed_variable_keeps_its_pair(held, other):
    m = pyo.ConcreteModel()
    m.s = pyo.Var([1, 2])
    cost = {1: 7, 2: 4}
    m.pair = Complementarity([1, 2], rule=lambda m, i: complements(m.s[i] >= 0, cost[i] - 10 + m.s[1] + m.s[2] >= 0))
    m.s[1].fix(held)
    assert solve(m).solver.id == (0 if other else 200)
    assert m.s[2].value == (pytest.approx(other) if other else None)


def test_one_inequality_beside_an_expression():
    m = pyo.ConcreteModel()
    m.x = pyo.Var()
    m.y = pyo.Var()
    m.a = Complementarity(expr=complements(m.x >= 0, m.x + 2))
    m.b = Complementarity(expr=complements(m.y <= 1, m.y - 3))
    solve(m)
    assert (m.x.value, m.y.value) == pytest.approx((0, 1))


def test_messages_use_the_users_names(market):
    market.firm[2].cap = pyo.Constraint(expr=market.x <= 20)
    declare_follower(market.firm[2])
    assert "no variable of the follower firm[2]" in solve(market).solver.message
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 1))
    m.pair = Complementarity(expr=complements(m.x >= 2, m.x >= 0))
    m.x.fix(1)
    assert not any(ending in solve(m).solver.message for ending in (".e", ".v"))


def test_keywords_bounds_suffixes_and_store_to(lp, tmp_path, capsys):
    results = solve(lp, logfile=tmp_path / "run.log", solnfile="unused", keepfiles=True)
    assert ("global optimum" in (tmp_path / "run.log").read_text(), capsys.readouterr().out) == (True, "")
    assert (results.problem.lower_bound, results.problem.upper_bound) == pytest.approx((8, 8))
    assert (lp.rc[lp.spare], lp.rc[lp.x], lp.rc[lp.y], lp.dual[lp.need]) == pytest.approx((3, 2, 0, 2))
    lp.solutions.store_to(results)
    assert results.solution(0).variable["x"]["Value"] == 4
    assert results.solution(0).objective["F"]["Value"] == 8
    stopped = solve(lp, timelimit=0).problem
    assert (stopped.lower_bound, stopped.upper_bound) == (-math.inf, math.inf)
    with pytest.raises(bilevel_nl.InputError, match=r"run\.log"):
        solve(lp, logfile=tmp_path / "missing" / "run.log")


def test_the_newer_interface(lp):
    factory = pytest.importorskip("pyomo.contrib.solver.common.factory", reason="this Pyomo lacks the interface")
    solver = factory.SolverFactory("bilevel_nl")
    results = solver.solve(lp, load_solutions=False, time_limit=20, solver_options={"seed": 1})
    assert (results.solution_status.name, results.incumbent_objective, lp.x.value) == ("optimal", 8, None)
    assert results.solution_loader.get_duals()[lp.need] == 2
    assert "global optimum" in solver.solve(lp).solver_log
    assert (lp.x.value, lp.rc[lp.spare]) == (4, 3)
    stopped = solver.solve(lp, time_limit=0, load_solutions=False, raise_exception_on_nonoptimal_result=False)
    assert stopped.termination_condition.name == "maxTimeLimit"


def test_kernel_models_are_refused():
    block = pmo.block()
    block.x = pmo.variable()
    block.f = pmo.objective(block.x**2)
    for call in (solve, bilevel_nl.solve, declare_follower):
        with pytest.raises(bilevel_nl.InputError, match=r"pyomo\.kernel"):
            call(block)
