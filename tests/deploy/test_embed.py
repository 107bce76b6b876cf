"""The core as a generated solver's custom update."""

import shutil

import numpy as np
import pytest
from cases import Case, case, random_inputs, random_ocp, rich_spec
from tools import STRICT, TESTS, acados_flags, require_program, run, takes_json_file

import zoro
from zoro._acados import working_directory


def embedded(spec, folder, ocp):
    with working_directory(folder):
        zoro.embed(ocp, spec)
    return ocp


def python_closed_loop(solver):
    changes = {
        3: {"P0": [1e-4, 2e-4, 3e-4, 0]},
        5: {"gamma": 1.2},
        7: {"W": [1e-4, 2e-4, 3e-4]},
        8: {"Sigma": [np.diag([0.01, 0.002 * k]) for k in range(7)]},
        9: {"K": [[0.1, 0.2, 0.3, 0.4], [0, 0, -0.5, 0]]},
    }
    x, values = [0.4, -0.3, 0.2, 0.1], []
    for stage in range(2, 6):
        solver.constraints_set(stage, "ubx", [0.4, 0.4, 0.4])
    for step in range(12):
        values += list(solver.step(x, **changes.get(step, {})))
        x = solver.get(1, "x")
    return [
        *values,
        *solver.tube.P[6].ravel(),
        *solver.tube.backoff(2, "ubx"),
        *solver.tube.backoff(6, "lh"),
    ]


def test_a_closed_loop_in_plain_c(tmp_path):
    c = Case(*random_ocp(integrator="IRK"))
    spec = rich_spec(c)
    spec = spec.replace(parameters=[spec.parameters, zoro.UncertainParameters(0, 1e-3)])
    expected = python_closed_loop(zoro.ZoroSolver(c.solver, spec))
    without = python_closed_loop(zoro.ZoroSolver(c.ocp, spec.replace(gamma=0)))
    assert np.abs(np.subtract(expected, without)[:10]).max() > 1e-3

    (tmp_path / "first").mkdir()
    ocp = embedded(spec, tmp_path / "first", c.ocp)
    with working_directory(tmp_path / "first"):
        generate = zoro.acados.AcadosOcpSolver.generate
        generate(ocp, **({"json_file": "ocp.json"} if takes_json_file(generate) else {}))
    folder = tmp_path / "elsewhere"
    shutil.move(tmp_path / "first" / "c_generated_code", folder)

    headers, libraries = acados_flags()
    run("cc", *STRICT, "-O1", "-g1", *headers, "-c", "zoro_update.c", cwd=folder)
    sources = [
        "acados_solver_random.c",
        *folder.glob("random_*/*.c"),
        TESTS / "deploy" / "closed_loop.c",
    ]
    run(
        "cc",
        "-I.",
        *headers,
        *sources,
        "zoro_update.o",
        *libraries,
        "-lacados",
        "-lhpipm",
        "-lblasfeo",
        "-lm",
        "-o",
        "loop",
        cwd=folder,
    )
    printed = run("./loop", cwd=folder, env={}).stdout.splitlines()
    np.testing.assert_allclose(
        [float(line[1:]) for line in printed if line[:1] == "="], expected, rtol=0, atol=1e-10
    )
    run(
        require_program("valgrind"),
        "-q",
        "--error-exitcode=1",
        "--leak-check=full",
        "./loop",
        cwd=folder,
    )


def test_refusals_change_nothing(tmp_path):
    spec = zoro.TubeSpec(**random_inputs(case()))
    for change, error, message in [
        (
            lambda ocp: setattr(ocp.solver_options, "custom_update_filename", "mine.c"),
            zoro.UnsupportedError,
            "already",
        ),
        (lambda ocp: setattr(ocp.model, "name", "a; b"), ValueError, "C identifier"),
    ]:
        ocp = random_ocp()[0]
        change(ocp)
        with pytest.raises(error, match=message):
            embedded(spec, tmp_path, ocp)
    ocp = random_ocp()[0]
    with pytest.raises(ValueError, match="out of range"):
        embedded(spec.replace(tighten={"uh_e": [2]}), tmp_path, ocp)
    assert not list(tmp_path.iterdir()) and not ocp.solver_options.custom_update_filename
