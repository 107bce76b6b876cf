"""An exported controller has its process, and learns as Python does."""

import os
import shutil

import numpy as np
import pytest
from small import pendulum, swinging
from tools import TESTS, require_program, run

import zoro

PROJECT = """\
cmake_minimum_required(VERSION 3.16)
project(user C)
add_subdirectory(controller)
target_compile_options(pendulum_controller PRIVATE -O0)
add_executable(loop learning_loop.c count_allocations.c)
target_link_libraries(loop PRIVATE pendulum_controller)
"""


def process(ocp):
    given = dict(lengthscales=[1, 3], variance=0.01, noise=1e-4, capacity=8)
    return zoro.GaussianProcess(ocp.model.x, [[0, 0]], [0.1], [0.05, 1], **given)


def test_the_loop_in_c_learns_as_pythons_does_and_allocates_nothing(tmp_path):
    require_program("cmake")
    ocp = pendulum()
    solver = zoro.ZoroSolver(ocp, swinging(residual=process(ocp)), on_failure="recover")
    solver.learn([0.5, 1], [4], [0.6, 1.1])
    solver.export(tmp_path / "controller")
    (tmp_path / "CMakeLists.txt").write_text(PROJECT)
    for source in ("deploy/learning_loop.c", "support/count_allocations.c"):
        shutil.copy(TESTS / source, tmp_path)
    bare = {"PATH": os.environ["PATH"]}
    run("cmake", "-B", "build", cwd=tmp_path, env=bare)
    built = run("cmake", "--build", "build", cwd=tmp_path, env=bare)
    assert "zoro_src" not in built.stderr, "the core has warnings"

    states, controls = [ocp.constraints.x0], []
    for _ in range(12):
        controls.append(u := solver.step(x := states[-1]))
        states.append(solver.x[1] + [0, 0.03 * np.cos(x[1])])
        solver.learn(x, u, states[-1], p=[1.1])
    learned, given = solver.tube.residual, " ".join(map(repr, np.ravel(states[1:]).tolist()))
    printed = run(tmp_path / "build/loop", input=given, env={}).stdout
    expected = np.r_[np.ravel(controls), np.c_[learned.z, learned.y].ravel()]
    np.testing.assert_allclose(np.loadtxt(printed.splitlines()), expected, atol=1e-6)


def test_what_c_cannot_serve_is_refused(tmp_path):
    ocp = pendulum()
    with pytest.raises(zoro.UnsupportedError, match="A Residual calls Python"):
        zoro.export(ocp, swinging(residual=zoro.Residual(print, ocp.model.x)), tmp_path)
    ocp.solver_options.globalization = "MERIT_BACKTRACKING"
    with pytest.raises(zoro.UnsupportedError, match="globalization"):
        zoro.export(ocp, swinging(residual=process(ocp)), tmp_path)
    assert not any(tmp_path.iterdir())
