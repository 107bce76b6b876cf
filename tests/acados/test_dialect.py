"""Today's acados dialect means the same on every release. IPOPT says what that is."""

import copy
import functools
import warnings

import casadi as ca
import numpy as np
import pytest

import zoro
from zoro import acados
from zoro._acados import (
    consistent_copy,
    dimensions,
    first_stage_is_path,
    has_builtin_update,
    last_calls,
    listen,
    ocp_of,
    stage_constraints,
    take_description,
)
from zoro._acados.template import installed_release
from zoro._legacy import fields

N, DT = 6, 0.2
RELEASE = installed_release()
HAS_FIRST_STAGE = RELEASE.has("model", "con_h_expr_0")
before_0_3 = pytest.mark.skipif(HAS_FIRST_STAGE, reason="this acados has it by itself")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")


def cart(name="cart"):
    """A cart that wants to be at 1, written with lists and numbers as today's acados allows."""
    ocp = acados.AcadosOcp()
    model, cost = ocp.model, ocp.cost
    x, u, p = ca.SX.sym("x", 2), ca.SX.sym("u", 2), ca.SX.sym("p")
    model.name, model.x, model.u, model.p = name, x, u, p
    model.f_expl_expr = ca.vertcat(x[1], u[0] + 0.5 * u[1] - 0.3 * ca.sin(x[0]))
    ocp.solver_options.N_horizon, ocp.solver_options.tf = N, N * DT
    ocp.solver_options.tol = 1e-8
    cost.W, cost.Vx, cost.Vu = np.diag([10, 0.1, 0.1, 0.2]), np.eye(4, 2), np.eye(4, 2, -2)
    cost.W_e, cost.Vx_e, cost.yref, cost.yref_e = np.eye(2), np.eye(2), [1, 0, 0, 0], (1, 0)
    ocp.constraints.x0, ocp.parameter_values = [0, 0.6], 1.0
    return ocp


def speed_limit(ocp):
    """The initial state breaks this, which is no matter today."""
    ocp.model.con_h_expr = ocp.model.x[1]
    ocp.constraints.lh, ocp.constraints.uh = -np.inf, 0.5


def own_soft_h(ocp):
    m, b, c, o = ocp.model, ocp.constraints, ocp.cost, ocp.solver_options
    speed_limit(ocp)
    m.con_h_expr_0 = ca.vertcat(m.p * m.u[0] + 0.1 * m.u[1] ** 2, m.u[1] + m.x[1])
    b.lh_0, b.uh_0 = [-np.inf, -acados.ACADOS_INFTY], [-0.2, 0.3]
    b.Jsh_0, b.ush_0, b.idxsh = np.array([[0], [1]]), [0.01], [0]
    b.idxbu, b.lbu, b.ubu, b.idxsbu = [0], [-0.1], [np.inf], [0]
    b.idxbx, b.lbx, b.ubx, b.idxsbx = [0], [-np.inf], [0.45], [0]
    c.zl, c.zu, c.Zl, c.Zu = [0.3, 1, 1], [1, 2, 3], [1, 1, 1], [4, 5, 6]
    c.zl_0, c.zu_0, c.Zl_0, c.Zu_0 = [0.2, 1], [1, 0.01], [2, 1], [1, 0.05]
    o.hessian_approx, o.regularize_method, o.reg_epsilon = "EXACT", "MIRROR", 1e-3
    o.qp_solver_cond_N, o.qp_solver_mu0, o.globalization_fixed_step_length = 3, 10.0, 0.9
    o.time_steps, o.cost_scaling = np.linspace(0.1, 0.3, N), np.linspace(0.5, 2, N + 1)


def own_phi(ocp):
    m, b, r = ocp.model, ocp.constraints, ca.SX.sym("r", 2)
    m.con_h_expr, b.lh, b.uh = m.x[1], -np.inf, 0.7
    m.con_phi_expr_0, m.con_r_in_phi_0, m.con_r_expr_0 = ca.sumsqr(r), r, m.u * m.p
    b.lphi_0, b.uphi_0 = -np.inf, 0.04
    ocp.solver_options.qp_solver = "FULL_CONDENSING_HPIPM"


def phi_on_the_path_alone(ocp):
    m, b, c, r = ocp.model, ocp.constraints, ocp.cost, ca.SX.sym("r")
    m.con_phi_expr, m.con_r_in_phi, m.con_r_expr, b.lphi, b.uphi = r**2, r, m.x[1], -np.inf, 0.25
    b.idxsphi, c.zl, c.zu, c.Zl, c.Zu = [0], [1], [2], [1], [3]


VARIANTS = [speed_limit, own_soft_h, own_phi, phi_on_the_path_alone]


@functools.cache
def built(variant):
    ocp = cart(variant.__name__)
    variant(ocp)
    return ocp, zoro.build_solver(ocp)


def rk4(model, x, u, dt):
    f = ca.Function("f", [model.x, model.u], [model.f_expl_expr])
    slopes = [f(x, u)]
    for share in (0.5, 0.5, 1):
        slopes.append(f(x + share * dt * slopes[-1], u))
    return x + dt * ca.horzcat(*slopes) @ ca.DM([1, 2, 2, 1]) / 6


def optimal_controls(ocp, p):
    """What acados 0.6.0 documents, from the user's fields."""
    m, b, c, o = ocp.model, ocp.constraints, ocp.cost, ocp.solver_options
    steps = np.full(N, DT) if o.time_steps is None else o.time_steps
    scaling = np.append(steps, 1) if o.cost_scaling is None else o.cost_scaling
    opti = ca.Opti()
    U, x, total = opti.variable(2, N), ca.MX(ca.DM(b.x0)), 0
    for k in range(N):
        stage, error = "" if k else "_0", ca.vertcat(x, U[:, k]) - c.yref
        rows = {"bu": m.u[b.idxbu.astype(int).tolist()]}
        rows |= {"bx": m.x[b.idxbx.astype(int).tolist()]} if k else {}
        if isinstance(h := getattr(m, "con_h_expr" + stage, None), ca.SX):
            rows["h" + stage] = h
        if isinstance(getattr(m, "con_phi_expr" + stage, None), ca.SX):
            names = ("con_phi_expr", "con_r_in_phi", "con_r_expr")
            rows["phi" + stage] = ca.substitute(*(getattr(m, name + stage) for name in names))
        cost, slack = error.T @ c.W @ error / 2, 0
        for kind, expression in rows.items():
            value = ca.Function("row", [m.x, m.u, m.p], [expression])(x, U[:, k], p)
            soft = list(getattr(b, "idxs" + kind, []))
            for i in range(value.numel()):
                for side, sign in (("l", -1), ("u", 1)):
                    give = opti.variable() if i in soft else 0
                    if i in soft:
                        least = getattr(b, f"{side}s{kind}", [])
                        opti.subject_to(give >= (least[soft.index(i)] if len(least) else 0))
                        z, Z = (getattr(c, name + side + stage)[slack] for name in "zZ")
                        cost += z * give + Z * give**2 / 2
                    if abs(bound := getattr(b, side + kind)[i]) < 1e10:
                        opti.subject_to(sign * (value[i] - bound) <= give)
                slack += i in soft
        total += scaling[k] * cost
        x = rk4(m, x, U[:, k], steps[k])
    opti.minimize(total + scaling[N] * ca.sumsqr(x - c.yref_e) / 2)
    quiet = {"print_level": 0, "sb": "yes", "tol": 1e-11, "bound_relax_factor": 0}
    opti.solver("ipopt", {"print_time": False}, quiet)
    return opti.solve().value(U).T


@pytest.mark.parametrize("variant", VARIANTS)
def test_the_solver_solves_todays_problem(variant):
    if variant is own_phi and HAS_FIRST_STAGE:
        pytest.skip("this acados leaves phi's curvature out of stage 0's Hessian, and cycles")
    ocp, solver = built(variant)
    for p, whole in ((1.0, True), (2.0, True), (0.5, False)):
        solver.reset()
        if whole:
            solver.set(0, "p", np.array([p]))
        else:
            solver.set_params_sparse(0, np.array([0]), np.array([p]))
        assert solver.solve() == 0
        assert not solver.generated  # a second time, which would also defeat the cache
        controls = solver.get_flat("u").reshape(N, 2)
        np.testing.assert_allclose(controls, optimal_controls(ocp, p), atol=1e-6)


@pytest.mark.parametrize(
    ("variant", "rows"), list(zip(VARIANTS, [(0, 1), (2, 1), (1, 1), (0, 1)], strict=True))
)
def test_the_problem_as_built_has_the_solvers_constraints(variant, rows):
    ocp, solver = built(variant)
    for problem in (ocp_of(solver), consistent_copy(ocp)):
        assert not first_stage_is_path(problem)
        assert tuple(d.nh for d in dimensions(problem)[:2]) == rows
        sizes = [stage_constraints(problem.model, stage).numel() for stage in ("_0", "", "_e")]
        assert sizes == [*rows, 0]
    assert solver.get_from_qp_in(0, "C").shape[0] == rows[0]


def test_a_tube_tightens_stage_0_by_its_own_constraint():
    ocp, P0 = cart(own_soft_h.__name__), np.diag([0, 0.01])
    own_soft_h(ocp)
    solver = zoro.ZoroSolver(ocp, zoro.TubeSpec(np.zeros(2), P0=P0, tighten={"uh_0": [1]}))
    solution = solver.solve([0, 0.6])
    ocp.constraints.uh_0 = [-0.2, 0.3 - 0.1]
    assert solution.converged
    np.testing.assert_allclose(solution.u, optimal_controls(ocp, 1.0), atol=1e-5)


def in_the_old_dialect(ocp):
    ocp.solver_options = type(ocp.solver_options)()
    ocp.dims.N, ocp.solver_options.tf = N, N * DT
    return ocp


@before_0_3
def test_the_old_dialect_keeps_its_meaning_until_stage_0_is_named():
    ocp = in_the_old_dialect(cart())
    speed_limit(ocp)
    problem = consistent_copy(ocp)
    assert first_stage_is_path(problem) and dimensions(problem)[0].nh == 1
    assert ca.is_equal(stage_constraints(problem.model, "_0"), ocp.model.x[1])
    assert problem.solver_options.nlp_solver_type == "SQP_RTI"
    assert not hasattr(ocp.solver_options, "N_horizon") and not hasattr(ocp.model, "con_h_expr_0")

    ocp.model.con_h_expr_0 = ocp.model.u
    ocp.constraints.lh_0, ocp.constraints.uh_0 = [-9, -9], [-0.7, -0.1]
    solver = zoro.build_solver(ocp)
    assert solver.solve() == 0
    np.testing.assert_allclose(solver.get(0, "u"), [-0.7, -0.1], atol=1e-6)


@pytest.mark.parametrize("order", [1, -1])
def test_the_solver_type_is_sqp_unless_chosen(order):
    assert cart().solver_options.nlp_solver_type == "SQP"
    options = acados.AcadosOcp().solver_options
    for name, value in [("N_horizon", 3), ("nlp_solver_type", "SQP_RTI")][::order]:
        setattr(options, name, value)
    assert options.nlp_solver_type == "SQP_RTI"


def test_a_script_for_todays_acados_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ocp = cart()
    ocp.name, ocp.code_gen_options.code_export_directory = "named", "there"
    solver = acados.AcadosOcpSolver(ocp=ocp, verbose=False)
    assert solver.ocp is ocp and (ocp.dims.nx, ocp.dims.N, ocp.model.name) == (2, N, "cart")
    assert (tmp_path / "there" / "acados_solver_named.c").exists()
    np.testing.assert_allclose(ocp.solver_options.shooting_nodes, DT * np.arange(N + 1))
    u = solver.solve_for_x0(x0_bar=np.array([0, 0.6]))
    np.testing.assert_allclose(u, optimal_controls(ocp, 1.0)[0], atol=1e-6)
    assert isinstance(solver.get_stats("time_tot"), float) and solver.get_status() == 0
    assert solver.get_stats("statistics").shape[1] == solver.get_stats("nlp_iter") + 1

    sim = acados.AcadosSim.from_ocp(ocp)
    sim.code_gen_options.code_export_directory = "plant"
    x = acados.AcadosSimSolver(sim, verbose=False).simulate(x=ocp.constraints.x0 + 0.0, u=u)
    np.testing.assert_allclose(x, solver.get(1, "x"), atol=1e-8)

    iterate = solver.get_iterate()
    solver.reset()
    assert not solver.get_iterate().allclose(iterate)
    solver.set_iterate(iterate)
    assert solver.get_flat_iterate().allclose(iterate.flatten())

    # Neither the solver nor its record follows an edit, and code that is stale is not reused.
    assert not acados.AcadosOcpSolver(ocp, generate=False, build=False, verbose=False).generated
    before = ocp.model.f_expl_expr
    ocp.model.f_expl_expr = 2 * before
    assert ca.is_equal(ocp_of(solver).model.f_expl_expr, before)
    other = acados.AcadosOcpSolver(ocp, generate=False, build=False, verbose=False)
    assert other.solve() == solver.solve() == 0
    np.testing.assert_allclose(other.get(0, "u"), optimal_controls(ocp, 1.0)[0], atol=1e-6)
    np.testing.assert_allclose(solver.get(0, "u"), u, atol=1e-6)


def another_value(default):
    if isinstance(default, str | dict):
        return "OTHER"
    return np.ones(1) if default is None else not default if isinstance(default, bool) else 3


@pytest.mark.parametrize("group", ["ocp", "model", "constraints", "solver_options"])
def test_each_field_that_cannot_be_translated_is_refused_by_name(group):
    for name, default in fields.NEED_NEWER[group].items():
        ocp = cart()
        part = ocp if group == "ocp" else getattr(ocp, group)
        if RELEASE.has(group, name):
            value = getattr(part, name)
            assert value is None or not np.size(value) or value == default, name
        elif not RELEASE.is_current:
            setattr(part, name, default)
            consistent_copy(ocp)
            setattr(part, name, another_value(default))
            with pytest.raises(zoro.UnsupportedError, match=rf"^{group}\.{name}\b.*SOURCE_DIR.*$"):
                zoro.build_solver(ocp)


@before_0_3
def test_newer_values_names_and_methods_are_refused_by_name():
    ocp = cart()
    for name, values in fields.NEWER_VALUES.items():
        for value in set(values) - {"EXPLICIT_RUNGE_KUTTA"}:  # which 0.2.5 has
            remedy = ".* Use 'SQP' or 'SQP_RTI'.$" if name == "nlp_solver_type" else "needs a newer"
            with pytest.raises(zoro.UnsupportedError, match=f"{name} = {value!r} {remedy}"):
                setattr(ocp.cost if "cost" in name else ocp.solver_options, name, value)
    with pytest.raises(ImportError, match="AcadosMultiphaseOcp needs a newer"):
        from acados_template import AcadosMultiphaseOcp  # noqa: F401
    with pytest.raises(ImportError, match="AcadosOcpBatchSolver needs a newer"):
        from zoro.acados import AcadosOcpBatchSolver  # noqa: F401
    solver = built(speed_limit)[1]
    for call in (solver.get_stats, solver.get_flat, lambda name: solver.options_set(name, 1)):
        for misspelt in ("time_total", "nlp_max_iter"):
            with pytest.raises(Exception, match=misspelt) as caught:
                call(misspelt)
            assert "newer" not in str(caught.value)
    with pytest.raises(AttributeError, match="qp_diagnostics needs a newer"):
        solver.qp_diagnostics()
    ocp.solver_options.anderson_activation_threshold = 1.0  # of no effect, as in acados
    consistent_copy(ocp)
    ocp.model.t = ca.SX.sym("t")
    ocp.model.f_expl_expr += ocp.model.t
    with pytest.raises(zoro.UnsupportedError, match=r"model\.t in model\.f_expl_expr"):
        zoro.build_solver(ocp)


@before_0_3
@pytest.mark.parametrize(
    ("group", "name", "value", "message"),
    [
        ("constraints", "uh_0", [1.0], "uh_0 must have 2 entries, not 1"),
        ("constraints", "lh_0", [np.nan, 0], "lh_0 holds NaN"),
        ("constraints", "idxsh_0", [2], "idxsh_0 must name distinct rows"),
        ("cost", "Zl_0", [1.0], "Zl_0 must have 2 entries"),
        ("solver_options", "N_horizon", 2.5, "N_horizon must be a whole number"),
        ("solver_options", "tf", 0.5, "add up to"),
        ("dims", "N", N + 1, "but dims.N is"),
    ],
)
def test_a_bad_field_is_named_and_nothing_changes(group, name, value, message):
    ocp = cart()
    own_soft_h(ocp)
    setattr(getattr(ocp, group), name, value)
    before = [dict(vars(part)) for part in (ocp.model, ocp.constraints, ocp.solver_options)]
    with pytest.raises(ValueError, match=message):
        acados.AcadosOcpSolver(ocp)
    for part, held in zip((ocp.model, ocp.constraints, ocp.solver_options), before, strict=True):
        assert vars(part).keys() == held.keys()
        assert all(vars(part)[name] is value for name, value in held.items())


@pytest.mark.skipif(not RELEASE.is_current, reason="only a current acados has them all")
def test_what_is_said_to_need_a_newer_acados_is_in_it():
    promised = {**fields.NEWER_METHODS, "package": fields.NEWER_NAMES}
    for group, names in promised.items():
        assert not set(names) - RELEASE.fields[group]
    for name, values in fields.NEWER_VALUES.items():
        for value in values:
            setattr(cart().cost if "cost" in name else cart().solver_options, name, value)


@pytest.mark.parametrize("integrator", ["GNSF", "LIFTED_IRK"])
def test_an_integrator_runs_or_names_the_one_that_does(integrator):
    ocp = cart()
    ocp.model.xdot = ca.SX.sym("xdot", 2)
    ocp.model.f_impl_expr = ocp.model.xdot - ocp.model.f_expl_expr
    ocp.solver_options.integrator_type = integrator
    try:
        assert zoro.build_solver(ocp).solve() == 0
    except zoro.UnsupportedError as error:
        assert "Use 'IRK'" in str(error)


def test_a_missing_qp_solver_is_named_with_those_that_there_are():
    ocp = cart()
    ocp.solver_options.qp_solver = "PARTIAL_CONDENSING_QPDUNES"
    if ocp.solver_options.qp_solver in RELEASE.qp_solvers:
        pytest.skip("this acados has qpDUNES")
    with pytest.raises(zoro.UnsupportedError, match=r"^.*QPDUNES. It has PAR.*WITH_QPDUNES=ON.*$"):
        zoro.build_solver(ocp)


@pytest.mark.parametrize(
    ("group", "name", "hint"),
    [
        ("constraints", "uh0", "uh_0"),
        ("solver_options", "N_horizont", "N_horizon"),
        ("constraints", "con_h_expr", "model.con_h_expr"),
        ("code_gen_options", "code_export_dir", "code_export_directory"),
    ],
)
def test_an_unknown_field_warns_with_the_near_name(group, name, hint):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        ocp = cart()
        own_soft_h(ocp)
    with pytest.warns(UserWarning, match=f"{group}.{name}, .* mean {hint}") as caught:
        setattr(getattr(ocp, group), name, 1)
    assert caught[0].filename == __file__


@before_0_3
def test_a_simulation_has_todays_default_or_says_that_it_has_not(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sim = acados.AcadosSim()
    sim.model, sim.parameter_values, sim.solver_options.T = cart().model, [7.0, 2.0], DT
    plain = copy.deepcopy(sim.model)
    sim.model.f_expl_expr = plain.f_expl_expr * plain.p / 2
    sim.model.p = ca.vertcat(ca.SX(1, 1), plain.p)  # sparse
    with pytest.warns(UserWarning, match="num_stages"):
        acados.AcadosSimSolver.generate(sim)
    assert sim.solver_options.num_stages == 1
    sim.model.x_labels = ["position", "speed"]
    x = acados.AcadosSimSolver(sim).simulate(x=[0, 1], u=[1, 0], xdot=[0, 0])
    np.testing.assert_allclose(x, rk4(plain, ca.DM([0, 1]), [1, 0], DT).full().ravel())


@pytest.mark.parametrize("with_options", [False, True])
def test_an_ocp_that_still_has_a_description_builds(with_options):
    ocp, description = cart(speed_limit.__name__), acados.ZoroDescription()
    speed_limit(ocp)
    description.W_mat, description.P0_mat = 1e-4 * np.eye(2), np.zeros((2, 2))
    description.fdbk_K_mat, description.idx_uh_t = np.zeros((2, 2)), [0]
    ocp.zoro_description, options = description, ocp.solver_options
    if with_options:
        options.custom_templates = [
            (f"custom_update_function_zoro_template.in.{end}", f"custom_update_function.{end}")
            for end in "ch"
        ]
        options.custom_update_filename, options.custom_update_header_filename = (
            "custom_update_function.c",
            "custom_update_function.h",
        )
        options.custom_update_copy = False
    solver = zoro.build_solver(ocp)
    assert solver.solve() == 0 and has_builtin_update(ocp_of(solver)) == with_options
    np.testing.assert_allclose(solver.get(0, "u"), optimal_controls(ocp, 1.0)[0], atol=1e-6)

    bare = copy.deepcopy(ocp)
    assert take_description(bare).idx_uh_t == [0] and take_description(bare) is None
    assert not has_builtin_update(bare) and not bare.solver_options.custom_update_filename
    assert ocp.zoro_description is description


def test_a_listener_hears_of_new_time_steps_and_may_refuse_them():
    ocp = cart(speed_limit.__name__)
    speed_limit(ocp)
    solver, steps = zoro.build_solver(ocp), np.full(N, 0.1)

    def refuse(name, value):
        raise KeyError(name, len(value))

    listen(solver, refuse)
    with pytest.raises(KeyError, match=f"set_new_time_steps', {N}"):
        solver.set_new_time_steps(steps)
    assert last_calls(solver) == {}
    listen(solver, None)
    solver.set_new_time_steps(new_time_steps=steps)
    steps[0] = 9
    assert last_calls(solver)["set_new_time_steps"].tolist() == [0.1] * N
