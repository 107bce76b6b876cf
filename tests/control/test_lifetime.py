"""Solvers that are new, freed, re-created, shared between threads, or passed by address."""

import ctypes
import gc
import importlib
import os
import subprocess
import sys
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from cases import Case, case, random_inputs, random_ocp
from equations import assert_same, check
from small import pendulum, swinging
from tools import takes_json_file

import zoro

STRUCTURES = ("nlp_config", "nlp_dims", "nlp_in", "nlp_out", "nlp_solver")


def own_case(**options):
    """A solver that the test may ruin. The compiled library is the shared one's."""
    return Case(*random_ocp(**options)).start()


def test_a_call_before_any_linearisation():
    c = own_case()
    inputs = random_inputs(c)
    spec = zoro.TubeSpec(**inputs)
    with pytest.raises(zoro.NotLinearizedError, match="preparation phase"):
        zoro.propagate_and_tighten(c.solver, spec)
    check(c, zoro.propagate_and_tighten(c.prepare().solver, spec), **inputs)


def test_the_tube_lives_as_long_as_its_solver_and_no_longer():
    c = own_case().prepare()
    tube = weakref.ref(zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**random_inputs(c))))
    gc.collect()
    pointer, solver, P = zoro.SolverPtr(c.solver), weakref.ref(c.solver), tube().P
    del c.solver
    assert zoro.propagate_and_tighten(pointer) is tube()
    held = tube()
    del pointer  # no collection: acados needs the library closed at once
    assert solver() is None and not held.attached
    np.testing.assert_array_equal(held.P, P)
    held.detach()
    del held
    assert tube() is None


def test_a_freed_solver_is_refused():
    c = own_case().prepare()
    spec = zoro.TubeSpec(**random_inputs(c))
    tube, pointer = zoro.propagate_and_tighten(c.solver, spec), zoro.SolverPtr(c.solver)
    c.solver.__del__()
    c.solver.solver_created = False
    for call in (
        tube.detach,
        lambda: zoro.propagate_and_tighten(pointer),
        lambda: zoro.Tube(c.solver, spec),
    ):
        with pytest.raises(zoro.StaleSolverError, match="freed"):
            call()


def test_a_solver_with_new_time_steps():
    c = own_case(integrator="ERK", nx=5, mx=True).prepare()
    inputs = random_inputs(c)
    spec = zoro.TubeSpec(**inputs)
    old, pointer = zoro.ZoroSolver(c.solver, spec), zoro.SolverPtr(c.solver)
    c.solver.set_new_time_steps(np.linspace(0.05, 0.1, c.N))  # the same N: nothing is re-created
    check(c, zoro.propagate_and_tighten(c.prepare().solver), **inputs)

    c.solver.set_new_time_steps(np.full(9, 0.05))
    for holder in (c.solver, pointer, old):
        with pytest.raises(zoro.StaleSolverError, match="re-created"):
            zoro.propagate_and_tighten(holder)
    with pytest.raises(zoro.StaleSolverError):
        old.step(c.x[0])
    c.N = 9
    check(c, zoro.propagate_and_tighten(c.start().prepare().solver, spec), **inputs)


def test_new_condensing_does_not_turn_tightened_bounds_into_nominal_ones():
    c = own_case().prepare()
    inputs = random_inputs(c)
    zoro.propagate_and_tighten(c.solver, zoro.TubeSpec(**inputs))
    try:
        c.solver.update_qp_solver_cond_N(2)
    except (AttributeError, NotImplementedError):
        pytest.skip("this acados cannot change the condensing")
    c.set_bound(2, "ubx", [3, 3, 3])
    zoro.Tube(c.solver, zoro.TubeSpec(**inputs))
    check(c, zoro.propagate_and_tighten(c.prepare().solver), **inputs)


@pytest.mark.sanitized
@pytest.mark.parametrize("detached", [False, True])
def test_a_reset_after_a_new_tube_and_new_condensing(detached):
    c = own_case()
    spec = zoro.TubeSpec(**random_inputs(c))
    solver = zoro.ZoroSolver(c.solver, spec)
    zoro.Tube(solver, spec)
    try:
        c.solver.update_qp_solver_cond_N(2)
    except (AttributeError, NotImplementedError):
        pytest.skip("this acados cannot change the condensing")
    if detached:
        solver.tube.detach()
    solver.reset()
    assert not solver.get(1, "x").any()


def test_raw_addresses():
    c = own_case().prepare()
    inputs, addresses = random_inputs(c), [getattr(c.solver, name) for name in STRUCTURES]
    pointer = zoro.SolverPtr.from_addresses(*map(ctypes.c_void_p, addresses))
    tube = zoro.propagate_and_tighten(pointer, zoro.TubeSpec(**inputs))
    assert zoro.propagate_and_tighten(c.solver) is tube
    check(c, tube, **inputs)

    junk = ctypes.create_string_buffer(b"\x08" * 4096)
    for i in range(5):
        for wrong in (0, 8, 2**70, addresses[i - 1], ctypes.addressof(junk)):
            with pytest.raises(ValueError, match="address"):
                zoro.SolverPtr.from_addresses(*addresses[:i], wrong, *addresses[i + 1 :])


def test_the_cython_solver(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setenv("PATH", os.path.dirname(sys.executable) + os.pathsep + os.environ["PATH"])
    monkeypatch.setenv("ACADOS_FLAGS", "-w")
    stock, ocp = zoro.acados.AcadosOcpSolver, random_ocp(integrator="ERK")[0]
    if takes_json_file(stock.create_cython_solver):
        stock.generate(ocp, json_file="ocp.json")
        stock.build(ocp.code_export_directory, with_cython=True)
        importlib.invalidate_caches()
        solver = stock.create_cython_solver("ocp.json")
    else:
        solver = stock.create_cython_solver(ocp)

    c = Case(*random_ocp(integrator="ERK"))
    inputs = random_inputs(c)
    spec, x0 = zoro.TubeSpec(**inputs), np.full(4, 0.3)
    uncertain = spec.replace(parameters=zoro.UncertainParameters([0], [1e-2]))
    with pytest.raises(zoro.UnsupportedError, match="SolverPtr"):
        zoro.Tube(solver, uncertain)
    found = [
        zoro.ZoroSolver(s, uncertain).solve(x0) for s in (zoro.SolverPtr(solver, ocp=ocp), c.solver)
    ]
    assert found[0].converged
    np.testing.assert_allclose(found[0].P, found[1].P, atol=1e-13)
    c.solver = solver
    check(c, zoro.propagate_and_tighten(c.start().prepare().solver, spec), **inputs)


def closed_loop(solver):
    x = np.full(14, 0.2)
    return [solver.step(x * np.cos(i), P0=np.full(14, 1e-4 * (i + 1))) for i in range(40)]


def test_solvers_in_threads_give_the_serial_result():
    cases = [own_case(nx=14, nu=5, qp_solver_cond_N=2) for _ in range(3)]
    serial, *others = (zoro.ZoroSolver(c.solver, zoro.TubeSpec(**random_inputs(c))) for c in cases)
    with ThreadPoolExecutor(2) as pool:
        results = list(pool.map(closed_loop, others))
    np.testing.assert_array_equal(results, [closed_loop(serial)] * 2)


def test_threads_on_one_tube_take_turns():
    c = case(nx=14, nu=5, qp_solver_cond_N=2).prepare()
    # Uncertain parameters make the update long enough to release the GIL.
    spec = zoro.TubeSpec(**random_inputs(c), parameters=zoro.UncertainParameters([0], [1e-3]))
    zoro.Tube(c.solver, spec)
    scales = (1e-4, 1e-3, 1e-2)
    whole = [zoro.propagate_and_tighten(c.solver, P0=np.full(14, s)).P for s in scales]

    def hammer(scale):
        read = [zoro.propagate_and_tighten(c.solver, P0=np.full(14, scale)).P for _ in range(500)]
        return all(any(np.array_equal(P, one) for one in whole) for P in read)

    with ThreadPoolExecutor(3) as pool:
        assert all(pool.map(hammer, scales))
    tube = zoro.propagate_and_tighten(c.solver)
    moved = {
        (k, f): b + (1 if f[0] == "l" else -1) * tube.backoff(k, f)
        for (k, f), b in c.nominal.items()
    }
    assert_same(c.feedback(), moved)


def test_importing_is_light_and_silent(tmp_path):
    code = "import sys, zoro; print(*{'numpy', 'casadi', 'zoro._core'} & set(sys.modules), end='')"
    done = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, cwd=tmp_path, check=True
    )
    assert done.stdout + done.stderr == b""


@pytest.mark.sanitized
def test_a_solver_in_a_reference_cycle_is_freed_before_its_tube():
    stock = zoro.build_solver(pendulum())
    zoro.attach(stock, swinging())
    stock.cycle, alive = stock, weakref.ref(stock)
    del stock
    gc.collect()
    assert alive() is None
