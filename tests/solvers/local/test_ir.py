"""Inexact restoration, step by step."""

import itertools

import numpy as np
import pytest
from support import MODELS, SHIPPED, run_of

import bilevel_nl
from bilevel_nl._follower.solodov_svaiter import project_to_equilibrium
from bilevel_nl._reformulations.normal_map import NormalMap
from bilevel_nl._solvers.local.ir import reduced
from bilevel_nl._solvers.local.ir.acceptance import IrState, M, advance, largest_theta
from bilevel_nl._solvers.local.ir.algorithm import omega
from bilevel_nl._solvers.local.ir.central import CentralPath
from bilevel_nl._solvers.local.ir.newton import Newton
from bilevel_nl._solvers.local.ir.restoration import R, restore
from bilevel_nl._solvers.local.ir.system import System
from bilevel_nl._solvers.local.ir.tangent import TangentStep

TABLE_3 = [row for row in SHIPPED if row["name"].startswith(("andreani_bipa", "andreani_problem43"))]


@pytest.fixture(params=["andreani_bipa5", "colson_outrata94p1", "andreani_linear04"])
def first_iteration(request):
    run = run_of(MODELS / f"{request.param}.mod")
    system = System(run.levels)
    s = system.with_slacks(run.levels.kkt.lift(run.bilevel.start))
    tangent = TangentStep(system, run.options)
    tangent.centre_on(restore(system, s, np.inf, run.options).z, np.zeros(len(system.C)))
    return system, s, tangent


def test_restoration_reduces_infeasibility_within_the_box(first_iteration):
    system, s, tangent = first_iteration
    assert system.infeasibility(tangent.z) <= R * system.infeasibility(s)
    assert np.all((system.lower <= tangent.z) & (tangent.z <= system.upper))


def test_restoration_is_inexact_far_from_feasibility_and_exact_if_the_quotient_jumps():
    run = run_of(MODELS / "andreani_bipa4.mod", ir_restoration_tol=0.1)
    system = System(run.levels)
    s = system.with_slacks(run.levels.kkt.lift(run.bilevel.start))
    loose, tight = (restore(system, s, last, run.options) for last in (np.inf, 1e-9))
    assert loose.z[0] == tight.z[0] == s[0]
    assert system.infeasibility(loose.z) > 1e-6 > 1e-8 > system.infeasibility(tight.z)
    assert loose.quotient == pytest.approx(np.linalg.norm(loose.z - s) / system.infeasibility(s))


@pytest.mark.parametrize("radius", [10, 0.01])
def test_the_tangent_step_stays_in_its_sets_and_beats_the_cauchy_point(first_iteration, radius):
    system, _, tangent = first_iteration
    z = tangent.z
    d = tangent.direction
    v, _ = tangent.minimise(radius)
    for step in (d, v - z):
        assert system.C.jacobian(z) @ step == pytest.approx(0, abs=1e-6)
    assert np.abs(v - z).max() <= radius + 1e-12
    assert system.F.gradient(z) @ d <= -(d @ d) + 1e-9 < 0
    assert system.F.value(v) <= system.F.value(z + 0.1 * min(1, radius / np.linalg.norm(d)) * d)


def test_an_accepted_step_lowers_the_merit_function(first_iteration):
    system, s, tangent = first_iteration
    no_multipliers = np.zeros(len(system.C))
    state = IrState(s, no_multipliers, theta=0.9, radius=10.0)
    assert advance(state, system, tangent, with_multipliers=True)

    def merit(point, multipliers):
        return state.theta * system.lagrangian(point, multipliers) + (1 - state.theta) * system.infeasibility(point)

    assert merit(state.s, state.multipliers) < merit(s, no_multipliers)
    assert 0 < state.theta <= 0.9
    assert 0 < np.linalg.norm(state.multipliers) <= M


def test_a_step_that_raises_the_merit_function_is_shortened(write):
    # The tangent at x = 0 is y = 0, and the true response y = x^2 soon leaves it.
    run = run_of(write("var x := 0; var y suffix level 2; minimize F: -x; minimize f: (y - x^2)^2 suffix level 2;"))
    system = System(run.levels)
    s = system.with_slacks(run.levels.kkt.lift(run.bilevel.start))
    no_multipliers = np.zeros(len(system.C))
    state = IrState(s, no_multipliers, theta=0.5, radius=10.0)
    tangent = TangentStep(system, run.options)
    tangent.centre_on(s, no_multipliers)
    assert advance(state, system, tangent, with_multipliers=False)
    assert 0 < state.s[0] <= 0.45  # where x - 2 x^2 is still a tenth of x


def test_theta_is_the_largest_that_meets_condition_19():
    assert largest_theta(0.4, optimality=3, feasibility=2) == 0.4
    theta = largest_theta(0.9, optimality=-6, feasibility=2)
    assert theta * -6 + (1 - theta) * 2 == pytest.approx(1)


def test_omega_is_summable():
    # Cauchy's condensation test: the terms 2^j omega(2^j) fall geometrically.
    condensed = np.array([2**j * omega(2**j) for j in range(10, 40)])
    assert np.all(condensed[1:] <= 0.95 * condensed[:-1])


@pytest.mark.parametrize(("name", "value"), [("andreani_linear03", -29.2), ("andreani_linear07", -26)])
def test_it_does_not_stop_where_other_multipliers_descend(name, value):
    result = bilevel_nl.solve(MODELS / f"{name}.mod", method="ir")
    assert (result.code, result.leader_objective) == (1, pytest.approx(value))


def test_theta_recovers_from_a_start_far_from_feasibility():
    result = bilevel_nl.solve(MODELS / "colson_ndp2.mod", method="ir", maxiter=60)
    assert result.solved
    assert result.leader_objective == pytest.approx(142.895, abs=1e-3)


def test_table_3_and_problem_43_take_about_the_papers_iterations():
    counts = []
    for row in TABLE_3:
        result = bilevel_nl.solve(MODELS / row["model"], method="ir")
        assert result.leader_objective == pytest.approx(float(row["paper value"]), abs=0.01), row["name"]
        counts.append(len(result.history))
    assert sum(counts) <= 1.5 * sum(int(row["paper iterations"]) for row in TABLE_3)


@pytest.mark.parametrize(
    ("formulation", "stop", "restoration", "optimization"),
    list(itertools.product(["lagrangian", "objective"], ["agp", "cheap"], ["ipopt", "sqp"], ["ipopt", "sqp"])),
)
def test_every_configuration(formulation, stop, restoration, optimization):
    options = {
        "ir_formulation": formulation,
        "ir_stop": stop,
        "ir_restoration_solver": restoration,
        "ir_optimization_solver": optimization,
    }
    result = bilevel_nl.solve(MODELS / "andreani_bipa5.mod", method="ir", **options)
    assert result.solved
    assert result.leader_objective == pytest.approx(2.7497676)


def test_a_leader_row_on_y_that_the_first_response_breaks(solve):
    result = solve(
        """var x := 0; var y suffix level 2; minimize F: x^2; s.t. floor: y^3 >= 8;
        minimize f: cosh(y - x / 2) suffix level 2;""",
        method="ir",
    )
    assert result.values == pytest.approx({"x": 4, "y": 2})


def test_the_projection_method_solves_a_rotating_field(write):
    # Monotone but not strongly, where a plain projection step circles for ever.
    run = run_of(
        write("""var x := 1; var y {i in 1..2} >= -5, <= 5, := 4, suffix level 2, suffix pair i; minimize F: x;
        s.t. a: y[2] - x >= 0 suffix level 2 suffix pair 1; s.t. b: 2 - y[1] >= 0 suffix level 2 suffix pair 2;""")
    )
    z, converged = project_to_equilibrium(run.levels.followers.players[0], run.bilevel.start, 1e-8, 500)
    assert converged
    assert z == pytest.approx([1, 2, 1])


MEMBRANE = """param n := 150; var lift {1..n} >= -1, <= 1; var y {1..n} >= 0 suffix level 2;
    minimize F: sum {i in 1..n} ((y[i] - sin(6 * i / n))^2 + lift[i]^2 / 100);
    minimize f: sum {i in 1..n} ((y[i] - (if i > 1 then y[i - 1]))^2 / 2 - lift[i] * y[i] / 100) suffix level 2;"""


def test_the_normal_map_keeps_each_product_at_mu_and_has_the_right_derivatives(write):
    run = run_of(
        write("""var x; var y {1..2} >= 0 suffix level 2; var v <= 3 suffix level 2; minimize F: x;
        minimize f: (y[1] - x)^2 + y[2] + v^2 suffix level 2; s.t. g: y[1] + y[2] + v >= x suffix level 2;""")
    )
    form = NormalMap(run.levels.kkt)
    p = np.array([0.3, -0.2, 0.5, 3.1, 0.1])
    assert form.mpec.pairs.sides(form.point(p, 0.01)).prod(axis=1) == pytest.approx(0.01)
    assert form.unknowns(form.point(p, 0.01)) == pytest.approx(p)
    ahead, here, behind = (form.point(p + step, 0.01) for step in (1e-4, 0, -1e-4))
    first, second = form.rates(p, 0.01)
    assert first == pytest.approx((ahead - behind) / 2e-4, abs=1e-6)
    assert second == pytest.approx((ahead - 2 * here + behind) / 1e-8, abs=1e-4)


@pytest.mark.parametrize("most_dense", [400, 0], ids=["a dense QP", "conjugate gradients"])
def test_the_central_path_passes_many_kinks_in_few_steps(write, solve, monkeypatch, most_dense):
    monkeypatch.setattr(reduced, "MOST_DENSE_X", most_dense)
    run = run_of(write(MEMBRANE))
    kkt = run.levels.kkt
    steps = []
    path = CentralPath(Newton(NormalMap(kkt), run.clock), lambda *step: steps.append(step))
    end = path.end(kkt.lift(run.bilevel.start))
    best = solve(MEMBRANE, method="relax").leader_objective
    assert kkt.mpec.objective.value(end) / run.model.scale == pytest.approx(best, rel=1e-4)
    assert len(steps) < 75  # half the pairs


def test_a_large_follower_is_certified(solve):
    result = solve(MEMBRANE, method="ir")
    assert (result.code, "mu" in result.history[0].note) == (1, True)


def test_a_linear_programs_kkt_conditions_are_followed_from_branch_to_branch(solve):
    result = solve(
        """var x >= 0, <= 9; var y; var l {1..3} >= 0; minimize F: x - 4 * y;
        s.t. stationary: 1 - l[1] + 5 * l[2] - 3 * l[3] = 0;
        s.t. a: 0 <= l[1] complements y - 2 * x >= -8; s.t. b: 0 <= l[2] complements 40 - x - 5 * y >= 0;
        s.t. c: 0 <= l[3] complements 3 * y - x >= 0;""",
        method="ir",
    )
    assert (result.code, result.values["x"]) == (1, pytest.approx(80 / 11))


def test_an_infeasible_mpec_is_reported(solve):
    model = "var x >= 0, <= 1; var y >= 0; minimize F: x^2; s.t. p: 0 <= y complements y - x >= 0; s.t. c: y^3 >= 2;"
    assert solve(model, method="ir").code == 201


def test_newtons_method_ends_on_a_set_of_solutions(write):
    # The two rows repeat each other, so the solutions form a line.
    run = run_of(
        write("""var x := 1; var y {i in 1..2} >= 0 suffix level 2 suffix pair i; minimize F: x;
        s.t. m {i in 1..2}: y[1] + y[2] >= x suffix level 2 suffix pair i;""")
    )
    form = NormalMap(run.levels.kkt)
    newton = Newton(form, run.clock)
    p = newton._by_least_squares(np.array([1.0, 0.6, 0.3]), 1e-9)
    assert form.point(p, 0.0)[1:3].sum() == pytest.approx(1, abs=1e-10)


def test_auto_solves_a_square_system_by_newtons_method(solve):
    result = solve("""param n := 20; var y {1..n, 1..n} >= 0; s.t. p {i in 1..n, j in 1..n}: 0 <= y[i, j] complements
        4 * y[i, j] - sum {k in {i - 1, i + 1}: 1 <= k and k <= n} y[k, j] + sin(i + 2 * j) >= 0;""")
    assert (result.code, result.method, result.history) == (0, "ir", ())
