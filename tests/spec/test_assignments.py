"""Assigning to one of our names takes effect or raises, and other names are the user's."""

import _thread
import ctypes
import functools
import inspect
import operator
import queue

import numpy as np
import pytest
from small import pendulum, swinging

import zoro

START = [0.1, 0.0]
UPDATE = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)(lambda *_: 0)


@functools.cache
def stock():
    return zoro.build_solver(pendulum())


@pytest.fixture
def names():
    solver = zoro.ZoroSolver(stock(), swinging(sensor=zoro.Sensor([1, 0], 1e-4)))
    solver.initialize(START)
    return {
        "np": np,
        "solution": solver.solve(START),
        "solver": solver,
        "tube": solver.tube,
        "spec": solver.tube.spec,
        "pointer": zoro.SolverPtr(solver),
        "update": zoro.CUpdate(UPDATE),
    }


@pytest.mark.parametrize(
    ("target", "way"),
    [
        ("solver.gamma", r"step\(gamma=...\)"),
        ("solver.x0", r"step\(x0=...\)"),
        ("solver.tol", r"solve\(tol=...\)"),
        ("solver.x", r"initialize\(x=...\)"),
        ("solver.shift", "Assign to auto_shift"),
        ("solver.step", "is a method"),
        ("solver.correction", r"zoro.ZoroSolver\(correction=...\)"),
        ("solver.tighten", r"zoro.TubeSpec\(tighten=...\)"),
        ("tube.gamma", r"set\(gamma=...\)"),
        ("tube.K", r"set\(K=...\)"),
        ("tube.spec", r"zoro.Tube\(spec=...\)"),
        ("tube.detach", "is a method"),
        ("pointer.ocp", r"\(ocp=...\)"),
        ("pointer.W", r"propagate_and_tighten\(W=...\)"),
        ("update.state", r"zoro.CUpdate\(state=...\)"),
        ("spec.gamma", r"replace\(gamma=...\)"),
        ("spec.sensor.V", r"replace\(V=...\)"),
        ("solution.x", "cannot assign"),
        ("solver.timings.qp", "cannot assign"),
    ],
)
def test_a_refusal_names_the_right_way(names, target, way):
    with pytest.raises(AttributeError, match=way):
        exec(f"{target} = True", names)


def test_every_keyword_of_the_solver_is_refused_or_is_a_setting(names):
    solver, accepted = names["solver"], set()
    solver.on_failure = "recover"
    for call in (zoro.ZoroSolver, solver.step, solver.solve, solver.predict, zoro.TubeSpec):
        for name in inspect.signature(call).parameters:
            try:
                setattr(solver, name, getattr(solver, name) if name == "on_failure" else 1)
            except AttributeError:
                continue
            accepted.add(name)
    assert accepted == {"on_failure", "time_limit", "sample_time"}


def test_every_call_takes_all_of_the_tubes_inputs():
    inputs = list(inspect.signature(zoro.propagate_and_tighten).parameters)[2:]
    for call in (
        zoro.ZoroSolver.step,
        zoro.ZoroSolver.prepare,
        zoro.ZoroSolver.solve,
        zoro.Tube.set,
    ):
        assert set(inputs) <= inspect.signature(call).parameters.keys()


def test_other_names_and_wrapped_methods_are_the_users(names):
    for thing in ("solver", "tube", "pointer", "update"):
        names[thing].label = names[thing].stage = thing
        assert names[thing].label == names[thing].stage == thing
    solver = names["solver"]
    solver.step = functools.partial(solver.step, gamma=0)
    solver.step(START)
    assert solver.tube.backoff(3, "ubx") == 0


def test_a_subclass_keeps_the_names_that_it_uses():
    class Mine(zoro.ZoroSolver):
        tol = 1e-3

        def __init__(self, acados, spec):
            self.spec, self.gamma = spec, 1.0
            super().__init__(acados, spec)

        def step(self, x0):
            return super().step(x0, gamma=self.gamma)

    mine = Mine(stock(), swinging())
    mine.gamma, mine.tol = 3.0, 1e-4
    mine.step(START)
    assert mine.tube.backoff(1, "ubx") == pytest.approx(3 * np.sqrt(1e-5))
    with pytest.raises(AttributeError, match=r"step\(W=...\)"):
        mine.W = [1, 1]


@pytest.mark.parametrize(
    "statement",
    [
        "solver.x[3] = 0.5",
        "solver.x[3, 0] = 0.5",
        "solver.x[3][0] = 0.5",
        "solver.x[1:] = 0.5",
        "solver.x[:, 0] += 1",
        "solver.x[1:3] *= 2",
        "solver.x[1:][0][1] -= 2",
        "solver.u[solver.N - len(solver.u)] = 1",
        "a, solver.u[0] = 1, 2",
        "tube.K[0] = 0",
        "solver.tube.P[0][0, 0] = 1",
        "tube.L[0] = 0",
        "tube.mean[0] = 0",
        "tube.drift[0] = 0",
    ],
)
def test_writing_into_a_copy_that_nobody_keeps_raises(names, statement):
    with pytest.raises(ValueError, match=r"\.\w+ is a copy, so writing into it"):
        exec(statement, names)


@pytest.mark.parametrize(
    "statement",
    [
        "x = solver.x; x[0] += 1; solver.initialize(x); assert solver.x[0, 0] == x[0, 0] > 1",
        "x = solver.x[3]; x[0] = 9; assert solver.x[3, 0] != 9",
        "K = tube.K; K[0] = 0; tube.set(K=K); assert not tube.K[0].any()",
        "(x := solver.x)[0] = 1",
        "log = np.zeros((2, 2)); log[0] = solver.x[1]; log[1] += solver.x[2]",
        "log = {}; log[0], log[1] = solver.x, solver.u; a, log[2] = solver.u[:2]",
        "log = {}; log[solver.x[0, 0]] = log[1] = solver.x",
        "log = {}; log[1 if log else 2] = solver.x, 1 if log else 2; log[0] = 1",
        "counts = {solver.x[1, 0]: 0}; counts[solver.x[1, 0]] += 1",
        "sums = {tube.P[1, 0, 0]: 0}; sums[tube.P[1][0][0]] -= solver.u[0]",
        "k = 0; (x := solver.x)[k] = 1",
        "a = b = 1; assert not solver.x[0, 0] < a < b",
        "assert type(solver.x) is type(tube.P) is np.ndarray and solver.x.flags.writeable",
    ],
)
def test_a_copy_that_is_kept_is_a_plain_array_of_the_users(names, statement):
    exec(statement, names)
    exec(f"def in_a_function():\n    {statement}\nin_a_function()", names)


def test_a_caller_without_a_python_frame_gets_its_copy(names):
    """As a program in C or Julia does. Here a thread runs nothing but built-in functions."""
    found, read = queue.SimpleQueue(), operator.attrgetter("x", "tube.P")
    _thread.start_new_thread(list, (map(found.put, map(read, [names["solver"]])),))
    np.testing.assert_array_equal(found.get(timeout=20)[1], names["tube"].P)
