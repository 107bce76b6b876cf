"""`zoro-bench robot`, on a few seeds."""

import dataclasses
import sys

import numpy as np
import pytest

import zoro
import zoro.acados
from zoro.bench._baselines.cython_solver import cython_solvers
from zoro.bench._problems import robot
from zoro.bench._robot_course.drivers import drivers
from zoro.bench._robot_course.samples import Course, time_samples


def test_the_nominal_robot_collides_and_zoro_does_not(bench):
    results, figures = bench(
        "robot", "--seeds", 3, "--repeats", 1, "--samples", 8, "--riccati", "--stress"
    )
    nominal, robust, riccati = results["safety"]
    assert (
        nominal["samples_in_collision"]
        > 0
        == robust["samples_in_collision"]
        == riccati["samples_in_collision"]
    )
    assert (
        0 < riccati["backoff_m"] < robust["backoff_m"]
        and robust["tracking_cost"] < 2 * nominal["tracking_cost"]
    )
    assert [row["variant"] for row in results["times"]] == [
        "Python",
        "acados",
        "zoro",
        "ZoroSolver.step",
    ]
    (stress,) = results["stress"]
    assert stress["relaxed"] > 0 == stress["controls_out_of_bounds"]
    assert stress["runs_recovered"] == stress["runs_on_course"] == 3
    solved, *_, relaxed = results["recovery_times"]
    assert (solved["median_ratio"], relaxed["steps"]) == (1, stress["relaxed"])
    assert len(results["sample"]) == 3
    latencies = [row["variant"] for row in results["latency"]]
    assert latencies == ["nominal acados", "zoro", "nominal acados, Cython"]
    assert figures == 3

    rows = {(row["course"], row["variant"]): row for row in results["baselines"]}
    missing = {name for (_, name), row in rows.items() if row["not_measured"]}
    flat = {"nominal acados, flat setters", "acados's zoRO, flat setters"}
    assert missing == (set() if hasattr(zoro.acados.AcadosOcpSolver, "set_flat") else flat)
    assert len(rows) == 3 * (10 - len(missing)) + len(missing)
    for course in ("paper", "gusts", "open"):
        ours, usual = rows[course, "zoro, one call"], rows[course, "nominal acados"]
        assert (ours["samples"], ours["zoro_ratio"]) == (8, 1)
        for name in ("nominal acados, Cython", "nominal acados, C time alone", "zoro, gamma = 0"):
            assert rows[course, name]["qp_iterations"] == usual["qp_iterations"] > 0
            assert rows[course, name]["median_us"] > 0
    assert rows["paper", "nominal acados"]["median_us"] == results["sample"][0]["median_us"]


def test_samples_are_compared_fairly(monkeypatch):
    monkeypatch.setitem(sys.modules, "Cython", None)
    problem, path = robot.problem(), robot.reference()
    found, missing = drivers(problem, cython=True)
    assert "pip install Cython" in missing["nominal acados, Cython"]

    states = path[:4, :5].copy()
    states[1, 3] = -0.1  # no control brings this speed within its bound in one step
    course = Course("test", problem, path, states)
    assert {len(timed.micros) for timed in time_samples(course, found, 1).values()} == {3}

    honest = found["zoro, gamma = 0"]
    found["zoro, gamma = 0"] = dataclasses.replace(
        honest, sample=lambda x0, rows: honest.sample(x0, rows + 1e-3 * np.eye(7)[0])
    )
    with pytest.raises(zoro.ZoroError, match=r"sample 0 .* 'zoro, gamma = 0' and .* differ"):
        time_samples(course, found, 1)


def test_the_cython_solver_says_that_it_lacks_headers(monkeypatch, tmp_path):
    monkeypatch.setattr("sysconfig.get_path", lambda name: str(tmp_path))
    with pytest.raises(zoro.ZoroError, match="C headers"):
        cython_solvers(robot.problem().ocp, robot.N)
