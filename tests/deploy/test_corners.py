"""An exported controller rolls out the corners of bounded parameters as Python does."""

import os
import shutil

import casadi as ca
import numpy as np
from ranged import CORNERS, NOMINAL, RANGES, K, arm, reading, step
from tools import TESTS, require_program, run

import zoro

PROJECT = """\
cmake_minimum_required(VERSION 3.16)
project(user C)
add_subdirectory(controller)
target_compile_options(arm_controller PRIVATE -O0)
add_executable(loop corner_loop.c count_allocations.c)
target_link_libraries(loop PRIVATE arm_controller)
"""


def test_the_loop_in_c_has_pythons_controls_and_allocates_nothing(tmp_path):
    require_program("cmake")
    ocp = arm("IRK")
    sensor = zoro.Sensor(reading(ocp.model.x, ocp.model.p, ca), V=[1e-6])
    spec = zoro.TubeSpec(W=[1e-8, 1e-6], K=K, parameters=RANGES, sensor=sensor)
    solver = zoro.ZoroSolver(ocp, spec, on_failure="recover")
    solver.export(tmp_path / "controller")
    (tmp_path / "CMakeLists.txt").write_text(PROJECT)
    for source in ("deploy/corner_loop.c", "support/count_allocations.c"):
        shutil.copy(TESTS / source, tmp_path)
    bare = {"PATH": os.environ["PATH"]}
    run("cmake", "-B", "build", cwd=tmp_path, env=bare)
    built = run("cmake", "--build", "build", cwd=tmp_path, env=bare)
    assert "zoro_src" not in built.stderr, "the core has warnings"

    x, true, readings, controls = ocp.constraints.x0, NOMINAL + CORNERS[1], [], []
    estimate = solver.estimate(x)
    for _ in range(12):
        readings.append(float(reading(x, true)))
        controls.append(u := solver.step(estimate := estimate.correct(readings[-1])))
        x, estimate = step(x, u, true, "IRK"), estimate.predict(u)
    assert solver.x[-2, 0] > 0.8 - 1.01 * solver.tube.backoff(7, "ubx")[0] < 0.79, "it matters"
    printed = run(tmp_path / "build/loop", input=" ".join(map(repr, readings)), env={}).stdout
    np.testing.assert_allclose(np.loadtxt(printed.splitlines()), np.ravel(controls), atol=1e-6)
