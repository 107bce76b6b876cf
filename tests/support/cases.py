"""Random problems with every kind of constraint, and what CasADi says about them."""

import ctypes
import functools
import re
from pathlib import Path
from types import SimpleNamespace

import casadi as ca
import numpy as np
from tools import ACADOS

import zoro
import zoro.acados

NEW = zoro.acados.AcadosOcp()
HAS_FIRST_STAGE_CONSTRAINTS = hasattr(NEW.model, "con_h_expr_0")
HAS_PHASES = hasattr(zoro.acados, "AcadosMultiphaseOcp")
KINDS = ("bu", "bx", "g", "h")


def set_horizon(ocp, N, dt=0.1):
    if hasattr(ocp.solver_options, "N_horizon"):
        ocp.solver_options.N_horizon = N
    else:
        ocp.dims.N = N
    ocp.solver_options.tf = N * dt


def track(ocp, Q, R, x_ref=None):
    """A least-squares cost around x_ref."""
    nx, nu, cost = len(Q), len(R), ocp.cost
    x_ref = np.zeros(nx) if x_ref is None else np.asarray(x_ref, dtype=float)
    cost.cost_type = cost.cost_type_e = "LINEAR_LS"
    cost.W, cost.W_e = np.diag(np.r_[Q, R].astype(float)), np.diag(np.asarray(Q, dtype=float))
    cost.Vx, cost.Vu, cost.Vx_e = np.eye(nx + nu, nx), np.eye(nx + nu, nu, -nx), np.eye(nx)
    cost.yref, cost.yref_e = np.r_[x_ref, np.zeros(nu)], x_ref


def set_dynamics(ocp, f, integrator, dt=0.1):
    model = ocp.model
    ocp.solver_options.integrator_type = integrator
    if integrator == "DISCRETE":
        model.disc_dyn_expr = model.x + dt * f
    else:
        model.xdot = type(model.x).sym("xdot", model.x.numel())
        model.f_expl_expr, model.f_impl_expr = f, model.xdot - f
    if integrator == "IRK":
        ocp.solver_options.sim_method_num_stages = 2
        ocp.solver_options.sim_method_newton_iter = 8


def bare_ocp(name, nx, nu, N, n_p=0, kind=ca.SX):
    ocp = zoro.acados.AcadosOcp()
    ocp.model.name = name
    ocp.model.x, ocp.model.u = kind.sym("x", nx), kind.sym("u", nu)
    if n_p:
        ocp.model.p = kind.sym("p", n_p)
        ocp.parameter_values = np.linspace(0.5, 1.0, n_p)
    set_horizon(ocp, N)
    ocp.solver_options.nlp_solver_type = "SQP_RTI"
    ocp.solver_options.qp_solver = "PARTIAL_CONDENSING_HPIPM"
    ocp.solver_options.hessian_approx = "GAUSS_NEWTON"
    ocp.constraints.x0 = np.zeros(nx)
    track(ocp, np.ones(nx), np.ones(nu))
    return ocp


def _add_nonlinear(ocp, suffix, h, phi):
    model, limits = ocp.model, ocp.constraints
    if phi:
        r = type(model.x).sym("r", h.numel())
        setattr(model, "con_r_expr" + suffix, h)
        setattr(model, "con_r_in_phi" + suffix, r)
        setattr(model, "con_phi_expr" + suffix, r + 0.2 * r**2)
        setattr(limits, "constr_type" + suffix, "BGP")
    else:
        setattr(model, "con_h_expr" + suffix, h)
    name = "phi" if phi else "h"
    setattr(limits, f"l{name}{suffix}", -np.linspace(5.0, 6.0, h.numel()))
    setattr(limits, f"u{name}{suffix}", np.linspace(7.0, 6.0, h.numel()))
    return h + 0.2 * h**2 if phi else h


def _restate_cost(ocp, kind):
    """The same objective as another of acados's cost types."""
    model, cost = ocp.model, ocp.cost
    for suffix, y, W in (("", ca.vertcat(model.x, model.u), cost.W), ("_e", model.x, cost.W_e)):
        r = ca.SX.sym("r", y.numel())
        setattr(cost, "cost_type" + suffix, kind)
        if kind == "EXTERNAL":
            setattr(model, "cost_expr_ext_cost" + suffix, ca.bilin(W, y, y) / 2)
        else:
            setattr(model, "cost_y_expr" + suffix, y)
        if kind == "CONVEX_OVER_NONLINEAR":
            setattr(model, "cost_r_in_psi_expr" + suffix, r)
            setattr(model, "cost_psi_expr" + suffix, ca.bilin(W, r, r) / 2)


def random_ocp(
    nx=4,
    nu=2,
    N=6,
    integrator="DISCRETE",
    phi=False,
    soft=False,
    algebraic=False,
    mx=False,
    **options,
):
    """Wide bounds of every kind on shuffled variables. Also returns each suffix's h(x, u)."""
    rng = np.random.default_rng(100 * nx + nu)
    ocp = bare_ocp("random", nx, nu, N, n_p=3, kind=ca.MX if mx else ca.SX)
    x, u, p = ocp.model.x, ocp.model.u, ocp.model.p

    def mix(rows, v):
        return ca.mtimes(ca.DM(rng.normal(size=(rows, v.numel())) / np.sqrt(v.numel())), v)

    f = (
        mix(nx, x)
        + p[0] * ca.sin(mix(nx, x))
        + mix(nx, u) * (1 + p[1] ** 2 * ca.cos(x))
        + p[2] * 0.1
    )
    set_dynamics(ocp, f, integrator)
    h = ca.sin(mix(3, x)) + mix(3, u) * ca.cos(mix(3, x))
    h_e = ca.sin(mix(2, x)) * p[0]
    h_model, ng = h, 0 if algebraic else 2
    if algebraic:
        # acados extrapolates z to the start of a step, which is exact only for one without x.
        z, meaning = (
            ca.SX.sym("z", 3),
            ca.vertcat(ca.sin(u[1]) + u[0], p[0] * ca.sin(x[0]), u[1] ** 2),
        )
        ocp.model.z = z
        ocp.model.f_impl_expr = ca.vertcat(ocp.model.xdot - f - z[0] * z[1], z - meaning)
        ocp.cost.Vz = np.zeros((nx + nu, 3))
        h_model = h + (z[0] if phi else z * ca.DM([1, 0, 1]))
    expressions = {
        "": _add_nonlinear(ocp, "", h_model, phi),
        "_e": _add_nonlinear(ocp, "_e", h_e, phi),
    }
    if algebraic:
        expressions[""] = ca.substitute(expressions[""], z, meaning)
    if HAS_FIRST_STAGE_CONSTRAINTS:
        _add_nonlinear(ocp, "_0", h_model, phi)

    limits = ocp.constraints
    for name, size, count in (("bu", nu, nu), ("bx", nx, max(nx - 1, 1)), ("bx_e", nx, min(nx, 2))):
        setattr(limits, "idx" + name, rng.permutation(size)[:count])
        setattr(limits, "l" + name, -rng.uniform(4, 5, count))
        setattr(limits, "u" + name, rng.uniform(4, 5, count))
    if ng:
        limits.C, limits.D = rng.normal(size=(ng, nx)), rng.normal(size=(ng, nu))
        limits.lg, limits.ug = -rng.uniform(8, 9, ng), rng.uniform(8, 9, ng)
    limits.C_e, limits.lg_e, limits.ug_e = (
        rng.normal(size=(1, nx)),
        np.array([-8.0]),
        np.array([9.0]),
    )
    if soft:
        limits.idxsbx = np.array([0])
        setattr(limits, "idxsphi" if phi else "idxsh", np.array([1]))
        ocp.cost.Zl = ocp.cost.Zu = ocp.cost.zl = ocp.cost.zu = np.array([10.0, 20.0])
    if "cost" in options:
        _restate_cost(ocp, options.pop("cost"))
    for name, value in options.items():
        setattr(ocp.solver_options, name, np.array(value) if isinstance(value, tuple) else value)
    return ocp, expressions


class Case:
    """A solver that is built once, with the nominal bounds and functions to judge it by."""

    def __init__(self, ocp, expressions):
        self.ocp, self.solver = ocp, zoro.build_solver(ocp)
        x, u, p = ocp.model.x, ocp.model.u, ocp.model.p
        self.nx, self.nu, self.N = x.numel(), u.numel(), self.solver.N
        self.phi = ocp.constraints.constr_type == "BGP"
        self.rti = ocp.solver_options.nlp_solver_type == "SQP_RTI"
        self.h = {
            suffix: ca.Function("h", [x, u, p], [h, ca.jacobian(h, x), ca.jacobian(h, u)])
            for suffix, h in expressions.items()
        }

    def field(self, side, kind):
        return side + ("phi" if kind == "h" and self.phi else kind)

    def everything(self):
        """A `tighten` for every bound there is."""
        fields = [self.field(side, kind) for kind in KINDS for side in "lu"]
        keys = [
            f + s for f in fields for s in ("", "_e", "_0") if f[1:] + s not in ("bu_e", "bx_0")
        ]
        return dict.fromkeys(keys, "all")

    def start(self, seed=0, detach=True):
        """No tube, the OCP's data, and a random iterate."""
        solver, limits, rng = self.solver, self.ocp.constraints, np.random.default_rng(seed)
        if detach:
            zoro.Tube(solver, zoro.TubeSpec(np.zeros(self.nx), tighten={})).detach()
        solver.reset()
        self.x, self.u = (
            0.3 * rng.normal(size=(self.N + 1, self.nx)),
            0.3 * rng.normal(size=(self.N, self.nu)),
        )
        self.p = self.ocp.parameter_values + 0.1 * rng.normal(size=(self.N + 1, 3))
        self.nominal, self.C, self.D = {}, {}, {}
        for k in range(self.N + 1):
            suffix = "_e" if k == self.N else ""
            solver.set(k, "p", self.p[k])
            self.C[k], self.D[k] = getattr(limits, "C" + suffix), limits.D
            for field in (self.field(side, kind) for kind in KINDS for side in "lu"):
                value = getattr(limits, field + suffix, [])
                value = self.x[0] if (k, field[1:]) == (0, "bx") else value
                if len(value):
                    self.set_bound(k, field, value)
        self.put_iterate()
        return self

    def put_iterate(self):
        for k in range(self.N + 1):
            self.solver.set(k, "x", self.x[k])
            if k < self.N:
                self.solver.set(k, "u", self.u[k])
            for slack in ("sl", "su"):
                if size := len(self.solver.get(k, slack)):
                    self.solver.set(k, slack, np.zeros(size))

    def set_bound(self, k, field, value):
        self.nominal[k, field] = np.array(value, dtype=float)
        if "phi" not in field:
            return self.solver.constraints_set(k, field, self.nominal[k, field])
        return self.set_in_c(k, field, self.nominal[k, field])

    def set_in_c(self, k, field, array):
        """For the names on which the Python interface of older releases exits."""
        s, header = self.solver, Path(ACADOS, "include/acados_c/ocp_nlp_interface.h").read_text()
        takes_out = "ocp_nlp_out" in re.search(r"ocp_nlp_constraints_model_set\([^)]*", header)[0]
        pointers = map(
            ctypes.c_void_p, [s.nlp_config, s.nlp_dims, s.nlp_in] + [s.nlp_out] * takes_out
        )
        setter = ctypes.CDLL(s.shared_lib_name).ocp_nlp_constraints_model_set
        return setter(*pointers, k, field.encode(), array.ctypes)

    def phase(self, number):
        self.solver.options_set("rti_phase", number)
        return self.solver.solve()

    def prepare(self):
        self.put_iterate()
        self.phase(1)
        return self

    def constraint(self, k, kind):
        """The value, d/dx and d/du of one kind of constraint at the iterate."""
        last, limits = k == self.N, self.ocp.constraints
        x, u = self.x[k], np.zeros(self.nu) if last else self.u[k]
        if kind == "h":
            value, C, D = (np.array(v) for v in self.h["_e" if last else ""](x, u, self.p[k]))
            return value.ravel(), C, D
        if kind == "bu":
            D = np.eye(self.nu)[limits.idxbu]
            C = np.zeros((len(D), self.nx))
        else:
            index = range(self.nx) if k == 0 else limits.idxbx_e if last else limits.idxbx
            C = np.eye(self.nx)[index] if kind == "bx" else self.C[k]
            D = self.D[k] if kind == "g" and not last else np.zeros((len(C), self.nu))
        return C @ x + D @ u, C, D

    def linearization(self):
        qp = self.solver.get_from_qp_in
        fields = {(k, f): self.constraint(k, f[1:].replace("phi", "h")) for k, f in self.nominal}
        return SimpleNamespace(
            A=[qp(k, "A") for k in range(self.N)],
            B=[qp(k, "B") for k in range(self.N)],
            constraints=fields,
            nominal=self.nominal,
        )

    def bounds_in_qp(self):
        """The bounds of the QP that acados solved last, in the problem's own coordinates."""
        bounds = {}
        for k, field in self.nominal:
            side, kind = field[0], field[1:].replace("phi", "h")
            value = self.constraint(k, kind)[0]
            steps = self.solver.get_from_qp_in(k, side + kind.replace("h", "g")).ravel()
            bounds[k, field] = value + (
                steps[-len(value) :] if kind == "h" else steps[: len(value)]
            )
        return bounds

    def feedback(self):
        assert self.phase(2) == 0
        return self.bounds_in_qp()


@functools.cache
def _built(options):
    return Case(*random_ocp(**dict(options)))


def case(seed=0, **options):
    """The shared solver with these options, at the start of a test."""
    return _built(tuple(sorted(options.items()))).start(seed)


def covariance(rng, n, scale=1e-3):
    root = rng.normal(size=(n, n))
    return scale * root @ root.T / n


def random_inputs(case, seed=0):
    """Dense W and P0, G that is not square, and K that is not zero."""
    rng = np.random.default_rng(seed)
    return {
        "W": covariance(rng, 3),
        "G": rng.normal(size=(case.nx, 3)),
        "P0": covariance(rng, case.nx),
        "K": rng.normal(size=(case.nu, case.nx)) / np.sqrt(case.nx),
        "gamma": 1.7,
        "tighten": case.everything(),
    }


def noise_expressions(c):
    x, u, p = c.ocp.model.x, c.ocp.model.u, c.ocp.model.p
    G = ca.horzcat(ca.cos(x), x * u[0], ca.repmat(p[1], c.nx))
    root = ca.vertcat(1 + x[0] ** 2, p[2] * u[0], ca.sin(x[1]))
    return G, 1e-3 * (ca.mtimes(root, root.T) + ca.DM.eye(3))


def rich_spec(c):
    """Per-stage data, state-dependent noise, Riccati gains and an uncertain parameter."""
    rng = np.random.default_rng(0)
    inputs = random_inputs(c) | {
        "G": noise_expressions(c)[0],
        "W": np.array([covariance(rng, 3) for _ in range(c.N)]),
        "W_add": rng.uniform(0, 1e-4, (c.N, 3)),
        "K": zoro.Riccati(np.ones(4), np.ones(2), barrier=2, tau=1e-2),
    }
    return zoro.TubeSpec(**inputs, parameters=zoro.UncertainParameters(1, 0.01, constant=True))


def reads_bounds_back(solver):
    """Whether `constraints_get` works. In 0.4.5 it asks the cost for the size, and exits."""
    code = getattr(getattr(solver, "constraints_get", None), "__code__", None)
    return code is not None and "ocp_nlp_constraint_dims_get_from_attr" in code.co_names
