"""From an OCP to a folder that builds and runs with no Python."""

import os
import re
import shutil

import numpy as np
import pytest
from controllers import SPEC, main_ocp, other_solver
from small import (
    SWINGING,
    backoffs_in_qp,
    cart,
    cart_step,
    pendulum,
    plan_of,
    wall_backoffs,
)
from tools import TESTS, require_program, run

import zoro
from zoro._acados import redirect_output
from zoro._deploy.exporting import STAND_IN

BARE = {"PATH": os.environ["PATH"]}
PROJECT = """\
cmake_minimum_required(VERSION 3.16)
project(user C CXX)
add_subdirectory(controller)
add_subdirectory(other)
target_compile_options(Main_controller PRIVATE -O0 -Werror=return-type)  # main has the real flags
foreach(source user.cpp controller/closed_loop.c both.c)
    get_filename_component(program ${source} NAME_WE)
    add_executable(${program} ${source})
    target_compile_options(${program} PRIVATE -Wall -Wextra -Werror)
    target_link_libraries(${program} PRIVATE main_controller)
endforeach()
target_link_libraries(both PRIVATE Main_controller)
add_executable(filter_loop filter_loop.c count_allocations.c)
target_link_libraries(filter_loop PRIVATE Main_controller)
"""
PROJECT_ON_INSTALLED = """\
cmake_minimum_required(VERSION 3.16)
project(user C)
find_package(main_controller REQUIRED)
find_package(Main_controller REQUIRED)
add_executable(both both.c)
target_link_libraries(both PRIVATE Main_controller main_controller)
"""


def build(project, text, *options):
    (project / "CMakeLists.txt").write_text(text)
    for source in ("user.cpp", "both.c", "filter_loop.c", "../support/count_allocations.c"):
        shutil.copy(TESTS / "deploy" / source, project)
    assert "Warning" not in run("cmake", "-B", "build", *options, cwd=project, env=BARE).stderr
    run("cmake", "--build", "build", "-j2", cwd=project, env=BARE)


@pytest.fixture(scope="module")
def built(tmp_path_factory):
    """Exported, moved into a user's project, and built there."""
    require_program("cmake")
    first, project = tmp_path_factory.mktemp("first"), tmp_path_factory.mktemp("a user's")
    shutil.move(zoro.export(main_ocp(), SPEC, first / "out", shift=True), project / "controller")
    other_solver().export(project / "other")
    assert not [path for path in project.rglob("*.txt") if str(first.parent) in path.read_text()]
    run("cmake", "-S", "controller", "-B", "alone", cwd=project, env=BARE)
    build(project, PROJECT)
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
        violations = solver.violation, solver.nominal_violation
        cause = (19, solver.error.stage) if outcome else (0, -1)  # ZORO_QP_FAILED
        np.testing.assert_allclose(row, [0, outcome, *u, *violations, *cause], atol=1e-6)
    assert rows[3:5, 0].tolist() == [2, 1]  # not finite; a bad argument
    assert rows[5] == pytest.approx([1, 1, 1, 1, 0, 0.85, 3])  # never_relax, and the time limit


@pytest.mark.filterwarnings("ignore:A plain x0")
def test_an_exported_solver_goes_on_beside_another_and_takes_each_input(built):
    first, *rows = run(built / "build" / "both", env={}).stdout.splitlines()
    np.testing.assert_allclose(np.loadtxt([first]), [*twin().step([0.79, 0]), 20], atol=1e-6)
    solver, lines = other_solver(), iter(np.loadtxt(rows))

    def step(x=(0.1, 0), **changes):
        u, tube = solver.step(x, **changes), solver.tube
        backoffs = [*tube.backoff(9, "ubx"), *tube.backoff(2, "ug")]
        expected = [*u, *solver.x[8], *backoffs, *tube.K[3, 0], *tube.L[3, 1], tube.P[5, 0, 1]]
        np.testing.assert_allclose(next(lines), expected, rtol=1e-6, atol=1e-9)

    step()  # from the state of the solve, and so without a shift
    step()
    step(W=zoro.Density([1e-4, 4e-3]))
    step(W=zoro.Density([[2e-4, 1e-4], [1e-4, 2e-3]]))
    step(disturbance=zoro.Box([1e-3, 2e-3]))
    step(disturbance=zoro.Box(1e-4 * np.arange(24).reshape(12, 2)))
    step()  # after the refusals
    step(V=[4e-4, 1e-3], gamma={"ubx": 2.5, "ug": 0.5})
    step(K=zoro.Riccati())
    step(K=zoro.Riccati(Q=[50, 2], R=[0.2], barrier=2, tau={"ubx": 1e-3, "ug": 1e-2}))
    solver.tube.set_backoffs({(9, "ubx"): [0.03]})
    solver.cost_set(1, "Vx", np.array([[1, 0.2], [0, 1], [0.1, 0]]), api="new")
    solver.sample_time = 0.03
    solver.shift(0.2)
    step()
    solver.initialize(np.linspace([0, 0], [0.6, 0.12], 13), [4.0])
    step()
    # A lower bound of 0.85 lies above the wall, and is not to give way.
    assert [row[1] for row in lines] == [pytest.approx(0.85)]
    assert "set_time_limit(stepper, 61.5)" in (built / "other/src/zoro_update.c").read_text()


def test_a_loop_with_a_filter_dropouts_and_a_gust_is_pythons_and_allocates_nothing(built):
    solver, rng, x = other_solver(), np.random.default_rng(0), np.array([0.1, 0])
    estimate, inputs, expected = solver.estimate(x, [1e-4, 1e-3]), [], []
    for k in range(45):
        x[1] += 6.0 * (k == 26)
        y = x + rng.normal(scale=[0.01, 0.1])
        y[[k % 4 == 1 or 10 <= k < 13, k % 3 == 0 or 10 <= k < 13]] = np.nan
        V, dt = [1e-6, 1e-6] if k in (20, 26) else None, [0.07, 0.03, 0.11][k % 3]
        estimate = estimate.correct(y, V)
        if k % 5 == 3:
            solver.prepare()
            u = solver.feedback(estimate)
        else:
            u = solver.step(estimate.x, P0=estimate) if k == 6 else solver.step(estimate)
        estimate = estimate.predict(u, dt)
        inputs.append(" ".join(map(str, [*y, *(V or [0, 0]), dt])))
        outcome = ["solved", "restarted", "relaxed", "fallback"].index(solver.outcome)
        expected.append([outcome, *u, *estimate.x, *estimate.P.ravel()])
        for _ in range(20):
            x += dt / 20 * np.array([x[1], u[0] - 9.81 / 1.1 * np.sin(x[0])])

    printed = run(built / "build" / "filter_loop", input="\n".join(inputs), env={}).stdout
    rows = np.loadtxt(printed.splitlines())
    assert 2 in rows[26:30, 0] and not rows[-5:, 0].any(), "it recovers, and comes back"
    np.testing.assert_allclose(rows, expected, rtol=1e-5, atol=1e-9)


def test_what_cannot_be_exported_is_refused_by_name(tmp_path):
    for options, words in [({"updates": [print]}, "updates"), ({"correction": "backoff"}, "corr")]:
        with pytest.raises(zoro.UnsupportedError, match=f"cannot take {words}"):
            zoro.ZoroSolver(pendulum(), SPEC, **options).export(tmp_path)
    stock = zoro.build_solver(pendulum())
    stock.set(3, "x", np.array([np.nan, 0]))
    with pytest.raises(ValueError, match="The plan is not finite"):
        zoro.ZoroSolver(stock, SPEC).export(tmp_path)
    stock.set_new_time_steps(np.full(14, 0.1))
    with pytest.raises(zoro.UnsupportedError, match="set_new_time_steps"):
        zoro.ZoroSolver(stock, SPEC).export(tmp_path)
    assert not list(tmp_path.iterdir())


def test_installed_controllers_are_found_wherever_they_are_moved(built, tmp_path):
    (tmp_path / "first/lib").mkdir(parents=True)
    for name in (others := {"libacados.so", "libacados.so.zoro"}):
        (tmp_path / "first/lib" / name).touch()
    run("cmake", "--install", built / "build", "--prefix", tmp_path / "first")
    found = {path.name: path.stat().st_size for path in tmp_path.glob("first/lib/*.so*")}
    assert found == dict.fromkeys(others, 0), "another acados in the prefix stays as it is"
    prefix = shutil.move(tmp_path / "first", tmp_path / "a user's")
    build(tmp_path, PROJECT_ON_INSTALLED, f"-DCMAKE_PREFIX_PATH={prefix}")
    assert not [path for path in prefix.rglob("*.cmake") if str(built) in path.read_text()]
    assert f"{prefix}/lib" in run("ldd", tmp_path / "build" / "both", env=BARE).stdout
    assert run(tmp_path / "build" / "both", env={}).stdout == run(built / "build" / "both").stdout


def test_controllers_from_different_releases_are_refused_together(built, tmp_path):
    for part in ("controller", "other"):
        shutil.copytree(built / part, tmp_path / part)
    other = tmp_path / "other" / "cmake" / "acados.cmake"
    other.write_text(re.sub(r"\b[0-9a-f]{16}\b", "0" * 16, other.read_text()))
    with pytest.raises(AssertionError, match="were exported with different"):
        build(tmp_path, PROJECT)


def test_a_name_that_casadi_refuses_is_exported(built, tmp_path):
    ocp = cart()
    ocp.model.name = "_my__cart_"
    # Its sources are those that were built and run, but for the name and the line breaks.
    zoro.export(ocp, SPEC, tmp_path, shift=True)
    assert "_my__cart__controller_step" in (tmp_path / "closed_loop.c").read_text()
    for path in [*tmp_path.glob("src/**/*.[ch]"), tmp_path / "CMakeLists.txt"]:
        name, text = (
            part.replace("_my__cart_", "main").replace("_MY__CART_", "MAIN")
            for part in (str(path.relative_to(tmp_path)), path.read_text())
        )
        assert text.split() == (built / "controller" / name).read_text().split()

    redirect_output(ocp, tmp_path / "embedded")
    with pytest.raises(ValueError, match=r"_my__cart_.*underscore"):
        zoro.embed(ocp, SPEC)


@pytest.mark.usefixtures("built")  # which has compiled this solver
def test_an_automatic_solver_tightens_in_its_own_solve_and_after_new_condensing(tmp_path):
    ocp = cart()
    ocp.model.name = STAND_IN
    redirect_output(ocp, tmp_path)
    zoro.embed(ocp, SPEC, automatic=True)
    stock = zoro.build_solver(ocp)
    with pytest.raises(zoro.UnsupportedError, match="already has a tube"):
        zoro.Tube(stock, SPEC)
    # The custom update's data is P0, which then stays.
    for blocks, P0, data in [
        (20, [0, 0], [1e-4, 2e-4]),
        (4, [1e-4, 2e-4], []),
        (4, [1e-4, 2e-4], []),
    ]:
        stock.update_qp_solver_cond_N(blocks)
        points = plan_of(stock)
        assert stock.solve() == 0
        expected = wall_backoffs(stock, **SWINGING | {"K": SPEC.K}, P0=P0)
        np.testing.assert_allclose(backoffs_in_qp(stock, points), expected, atol=1e-12)
        assert stock.custom_update(np.array(data, float)) == 0
    assert stock.custom_update(np.array([np.nan, 0.0])) != 0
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
