"""ZoroSolver's iterations, and custom updates."""

import ctypes
import gc
import pickle
import subprocess
import sys
import threading

import numpy as np
import pytest
from cases import case, random_inputs
from equations import assert_same, check

import zoro

pytestmark = pytest.mark.sanitized

TYPES = {
    "SQP_RTI": {},
    "SQP": {"nlp_solver_type": "SQP"},
    "full": {"soft": True, "qp_solver": "FULL_CONDENSING_HPIPM"},
}


def robust(c, **options):
    inputs = random_inputs(c)
    return zoro.ZoroSolver(c.solver, zoro.TubeSpec(**inputs), **options), inputs


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("way", ["step", "by hand", "without the update"])
def test_one_iteration(way, kind):
    c = case(**TYPES[kind])
    solver, inputs = robust(c)
    x0 = c.nominal[0, "lbx"] = c.nominal[0, "ubx"] = c.x[0] + 0.1
    if way != "without the update":
        inputs["P0"] = 2 * inputs["P0"]
    if way == "step":
        u0 = solver.step(x0, P0=inputs["P0"])
    else:
        solver.prepare()
        if way == "by hand":
            assert zoro.propagate_and_tighten(solver, P0=inputs["P0"]) is solver.tube
        c.nominal[3, "uh"] = np.full(3, 4.0)
        solver.constraints_set(3, "uh", [4, 4, 4])
        u0 = solver.feedback(list(x0))
    check(c, solver.tube, feedback=False, **inputs)
    np.testing.assert_array_equal(u0, solver.get(0, "u"))
    np.testing.assert_allclose(solver.get(0, "x"), x0, atol=1e-9)
    spent = solver.timings
    assert (
        spent.qp > 0
        and 0 < spent.feedback < spent.total
        and (spent.propagation > 0) == (way != "by hand")
    )


def test_a_stock_sqp_solver_takes_the_bounds():
    c = case(nlp_solver_type="SQP")
    c.set_bound(3, "ubx", [0.1, 0.1, 0.1])
    solver, inputs = robust(c)
    limit = solver.solve(c.x[0], tol=1e-8)
    solver.tube.detach()
    c.solver.solve()
    assert np.abs(c.solver.get(0, "u") - limit.u[0]).max() > 1e-2
    spec = zoro.TubeSpec(**inputs)
    for _ in range(8):
        zoro.propagate_and_tighten(c.solver, spec)
        assert c.solver.solve() == 0
    np.testing.assert_allclose(c.solver.get(0, "u"), limit.u[0], atol=1e-4)


def test_solve_says_whether_it_converged():
    c = case()
    c.set_bound(3, "ubx", [0.1, 0.1, 0.1])
    solver, inputs = robust(c)
    early = solver.solve(c.x[0], max_iter=1)
    assert not early.converged and early.iterations == 1 and early.backoff_change > 1e-4
    found = solver.solve(c.x[0], tol=1e-8, gamma=2.0)
    assert found.converged and found.backoff_change <= 1e-8 and found.residual < 1e-6
    assert found.cost == pytest.approx(c.solver.get_cost())
    c.x, c.u = found.x, found.u
    check(c, solver.tube, **inputs | {"gamma": 2.0})
    np.testing.assert_array_equal(found.P, solver.tube.P)

    # A trajectory that has converged is not enough while the backoffs move.
    noise = iter(np.linspace(1e-3, 2e-3, 50))
    restless = zoro.ZoroSolver(
        c.solver,
        zoro.TubeSpec(np.ones(4) * 1e-4, tighten={"ubx_e": [0]}),
        updates=[lambda s: zoro.propagate_and_tighten(s, W=np.full(4, next(noise)))],
    )
    found = restless.solve(c.x[0], max_iter=30)
    assert found.residual < 1e-6 and not found.converged


@pytest.mark.parametrize("kind", TYPES)
@pytest.mark.parametrize("call", ["step", "solve"])
def test_a_failed_qp_raises_and_changes_no_bound(call, kind):
    c = case(**TYPES[kind])
    solver, inputs = robust(c)
    solver.step(c.x[0])
    before, backoff = solver.tube.P, solver.tube.backoff(2, "ubx")
    with pytest.raises(zoro.QPError, match=r"status is \d \(ACADOS_") as caught:
        getattr(solver, call)(np.full(4, 50.0), gamma=0.1)
    assert pickle.loads(pickle.dumps(caught.value)).qp_status == caught.value.qp_status != 0
    np.testing.assert_array_equal(solver.tube.P, before)
    np.testing.assert_array_equal(solver.tube.backoff(2, "ubx"), backoff)
    solver.reset()
    c.put_iterate()
    solver.step(None)
    check(c, solver.tube, feedback=False, **inputs)


def test_an_infeasible_qp_at_its_iteration_limit_is_no_success():
    c = case(qp_solver_iter_max=2)
    with pytest.raises(zoro.QPError, match=r"MAXITER.*breaks a constraint"):
        robust(c)[0].step(np.full(4, 8.0))


def test_misuse():
    c = case()
    solver, _ = robust(c)
    with pytest.raises(zoro.NotLinearizedError, match="prepare"):
        solver.feedback(c.x[0])
    solver.step(c.x[0])
    with pytest.raises(zoro.NotLinearizedError, match="prepare"):
        solver.feedback(c.x[0])
    for call, error, message in [
        (lambda: solver.step(np.ones(3)), ValueError, "x0 must have 4"),
        (lambda: solver.step(np.full(4, np.nan)), ValueError, "x0 holds NaN"),
        (lambda: solver.solve(c.x[0], p0=1), TypeError, "p0"),
        (lambda: solver.solve(c.x[0], max_iter=0), ValueError, "max_iter"),
        (lambda: solver.solve(c.x[0], backoffs="never"), ValueError, "backoffs"),
        (lambda: solver.set(7, "x", c.x[0]), ValueError, "stage"),
        (lambda: solver.get(-1, "x"), ValueError, "stage"),
        (lambda: solver.set(1, "p", [1.0]), ValueError, "p at stage 1 must have 3"),
        (lambda: solver.cost_set(1, "yrf", [1.0]), ValueError, "Did you mean 'yref'"),
        (lambda: solver.constraints_set(1, "lphi", [1.0]), ValueError, "lphi"),
        (
            lambda: solver.constraints_set(1, "ubx", [np.nan] * 3),
            ValueError,
            "ubx at stage 1 holds NaN",
        ),
        (
            lambda: zoro.ZoroSolver(c.solver, solver.tube.spec, correction="all"),
            ValueError,
            "correction",
        ),
        (
            lambda: zoro.ZoroSolver(c.solver, solver.tube.spec, updates=[1]),
            TypeError,
            r"updates\[0\]",
        ),
    ]:
        with pytest.raises(error, match=message):
            call()
    solver.tube.detach()
    with pytest.raises(zoro.ZoroError, match="detached"):
        solver.step(c.x[0])


def test_phi_bounds_can_be_set():
    c = case(phi=True, soft=True)
    solver, inputs = robust(c)
    c.nominal[2, "uphi"] = np.full(3, 3.0)
    solver.constraints_set(2, "uphi", [3, 3, 3])
    solver.step(c.x[0])
    check(c, solver.tube, feedback=False, **inputs)


def test_step_runs_no_python_and_releases_the_gil():
    c = case(nx=14, nu=5, qp_solver_cond_N=2)
    solver, inputs = robust(c)
    x0, calls, ticks, stop = c.x[0].copy(), [], [], threading.Event()
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(frame.f_code.co_name))
    solver.step(x0, P0=inputs["P0"], gamma=1.0)
    zoro.propagate_and_tighten(solver.acados, P0=inputs["P0"])
    sys.setprofile(None)
    assert calls == []

    def tick():
        while not stop.wait(0.0001):
            ticks.append(1)

    # With this interval the other thread runs only if the GIL is released on purpose.
    interval, thread = sys.getswitchinterval(), threading.Thread(target=tick)
    sys.setswitchinterval(1000)
    try:
        thread.start()
        ticks.clear()
        for _ in range(200):
            solver.step(x0)
        assert ticks
    finally:
        sys.setswitchinterval(interval)
        stop.set()
        thread.join()


def test_python_updates_run_between_the_phases():
    c, order = case(), []

    def wall(solver):
        order.append(solver.tube.P[0, 0, 0])
        c.nominal[2, "ubx"] = np.full(3, 2.0)
        solver.constraints_set(2, "ubx", c.nominal[2, "ubx"])

    solver, inputs = robust(c, updates=[wall, lambda s: order.append("second")])
    solver.step(c.x[0], P0=np.full(4, 1e-3))
    assert order == [1e-3, "second"] and solver.timings.updates > 0
    check(c, solver.tube, feedback=False, **inputs | {"P0": 1e-3 * np.eye(4)})


def swallow(solver):
    with pytest.raises(ValueError, match="gamma"):
        zoro.propagate_and_tighten(solver, gamma=-1)


@pytest.mark.parametrize(
    ("update", "error", "message"),
    [
        (lambda s: 1 / 0, ZeroDivisionError, "division"),
        (lambda s: s.step(None), zoro.ZoroError, "cannot start"),
        (lambda s: s.reset(), zoro.ZoroError, "replace the plan"),
        (lambda s: s.tube.detach(), zoro.ZoroError, "inside a custom update"),
        (
            lambda s: s.constraints_set(2, "lbx", s.tube.nominal(2, "ubx") - 1e-3),
            zoro.CrossedBoundsError,
            "stage 2",
        ),
        (swallow, zoro.UpdateError, "undone"),
    ],
)
def test_a_failing_update_stops_the_step(update, error, message):
    c = case()
    solver, _ = robust(c, updates=[update])
    with pytest.raises(error, match=message):
        solver.step(c.x[0] + 1)
    np.testing.assert_array_equal(solver.get(0, "u"), c.u[0])
    np.testing.assert_array_equal(solver.tube.nominal(0, "lbx"), c.x[0])


C_UPDATE = """
#include "zoro_custom.h"
typedef struct { double backoff; int calls, closed, status; } state;
int update(void *memory, const zoro_context *context)
{
    state *s = memory;
    double P[16], backoffs[3] = {s->backoff, 0.0, 0.0};
    s->calls++;
    if (context->get_P(context, context->N, P, 16) || !context->get_P(context, 99, P, 16))
        return -1;
    backoffs[2] = P[0];
    return s->status ? s->status : (int)context->set_backoff(context, 2, "ubx", backoffs, 3);
}
void close_state(void *memory) { ((state *)memory)->closed++; }
"""


class State(ctypes.Structure):
    _fields_ = (
        ("backoff", ctypes.c_double),
        *((name, ctypes.c_int) for name in ("calls", "closed", "status")),
    )


def test_an_update_in_c(tmp_path):
    command = [
        "cc",
        "-shared",
        "-fPIC",
        "-I",
        zoro.get_include(),
        "-xc",
        "-",
        "-o",
        tmp_path / "update.so",
    ]
    subprocess.run(command, input=C_UPDATE, text=True, check=True)
    library, state, c = ctypes.CDLL(str(tmp_path / "update.so")), State(0.25), case()
    robust(c)[0].step(c.x[0])
    plain = c.bounds_in_qp()
    c.put_iterate()
    solver, _ = robust(c, updates=[zoro.CUpdate(library.update, state, library.close_state)])
    solver.step(c.x[0])
    assert_same(
        c.bounds_in_qp(), plain | {(2, "ubx"): plain[2, "ubx"] - [0.25, 0, solver.tube.P[-1, 0, 0]]}
    )
    state.status = 7
    with pytest.raises(zoro.UpdateError, match=r"updates\[0\] failed with status 7"):
        solver.step(c.x[0])
    assert (state.calls, state.closed) == (2, 0)
    del solver
    gc.collect()
    assert state.closed == 1
