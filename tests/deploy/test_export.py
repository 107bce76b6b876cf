"""From an OCP to a folder that builds and runs with no Python."""

import os
import shutil

import numpy as np
import pytest
from small import SWINGING, backoffs_in_qp, cart, cart_step, plan_of, swinging, wall_backoffs
from tools import TESTS, require_program, run

import zoro
from zoro._acados import redirect_output

SPEC = swinging(K=[[2.0, 2.0]])
PROJECT = """\
cmake_minimum_required(VERSION 3.16)
project(user C CXX)
add_subdirectory(controller)
foreach(source user.cpp controller/closed_loop.c)
    get_filename_component(program ${source} NAME_WE)
    add_executable(${program} ${source})
    target_compile_options(${program} PRIVATE -Wall -Wextra -Werror)
    target_link_libraries(${program} PRIVATE cart_controller)
endforeach()
"""


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """Exported, moved into a user's project, and built there."""
    first, project = tmp_path_factory.mktemp("first"), tmp_path_factory.mktemp("a user's")
    shutil.move(zoro.export(cart(), SPEC, first / "out", shift=True), project / "controller")
    assert not [path for path in project.rglob("*.txt") if str(first.parent) in path.read_text()]
    (project / "CMakeLists.txt").write_text(PROJECT)
    shutil.copy(TESTS / "deploy" / "user.cpp", project)
    bare = {"PATH": os.environ["PATH"]}
    run(require_program("cmake"), "-S", "controller", "-B", "alone", cwd=project, env=bare)
    run("cmake", "-B", "build", cwd=project, env=bare)
    run("cmake", "--build", "build", "-j2", cwd=project, env=bare)
    return project


def twin():
    return zoro.ZoroSolver(cart(), SPEC, on_failure="recover", shift=True)


def test_the_closed_loop_in_c_has_pythons_controls(built):
    header, *lines = run(built / "build" / "closed_loop", 30, env={}).stdout.splitlines()
    solver, x = twin(), np.zeros(2)
    solver.initialize(x)
    assert header == "step,outcome,x0,x1,u0" and len(lines) == 30
    for line in lines:
        u, (_, outcome, *values) = solver.step(x), line.split(",")
        assert outcome == solver.outcome
        np.testing.assert_allclose(np.array(values, float), [*x, *u], atol=1e-6)
        x = cart_step(x, u)


def test_a_program_in_cpp_recovers_as_python_does(built):
    rows = np.loadtxt(run(built / "build" / "user", env={}).stdout.splitlines())
    solver = twin()
    for x, outcome, row in zip(([0.1, 0], [1, 0.5], [0.5, 0]), (0, 2, 0), rows, strict=False):
        u = solver.step(x, yref=[0.9, 0, 0], P0=[1e-4, 1e-4])
        np.testing.assert_allclose(row, [0, outcome, *u, solver.violation], atol=1e-6)
    assert rows[3:, 0].tolist() == [2, 1]  # not finite; a bad argument


@pytest.mark.usefixtures("built")  # which has compiled this solver
def test_an_automatic_solver_tightens_in_its_own_solve_and_after_new_condensing(tmp_path):
    ocp = cart()
    redirect_output(ocp, tmp_path)
    zoro.embed(ocp, SPEC, automatic=True)
    stock = zoro.build_solver(ocp)
    for blocks in (20, 4):
        stock.update_qp_solver_cond_N(blocks)
        points = plan_of(stock)
        assert stock.solve() == 0
        expected = wall_backoffs(stock, **SWINGING | {"K": SPEC.K})
        np.testing.assert_allclose(backoffs_in_qp(stock, points), expected, atol=1e-12)
        assert stock.custom_update(np.zeros(0)) == 0
    stock.set(7, "lbx", np.array([0.7999]))
    assert stock.solve() != 0


@pytest.mark.skipif(
    not hasattr(zoro.acados, "AcadosOcpRosOptions"), reason="this acados has no ROS node"
)
def test_a_ros_node_needs_the_automatic_tube(tmp_path):
    ocp = cart()
    ocp.ros_opts = zoro.acados.AcadosOcpRosOptions()
    redirect_output(ocp, tmp_path)
    with pytest.raises(zoro.UnsupportedError, match="automatic=True"):
        zoro.embed(ocp, SPEC)
    assert not list(tmp_path.iterdir())
