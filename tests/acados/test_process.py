"""What needs an interpreter of its own: building, loading, and memory."""

import os
import shutil
import subprocess

import casadi as ca
import numpy as np
import pytest
from cases import bare_ocp, set_dynamics
from tools import ACADOS, TESTS, python_command, run, run_python

import zoro

SOLVE = """
import zoro, test_process
spec = zoro.TubeSpec([1e-2], tighten={"ubx": [0]})
solver = zoro.ZoroSolver(test_process.tiny(), spec, build_dir=BUILD_DIR)
assert abs(solver.solve([0.0]).x[1, 0] - 0.9) < 1e-6
"""


def tiny(gain=1.0):
    ocp = bare_ocp("tiny", 1, 1, N=3)
    set_dynamics(ocp, gain * ocp.model.u, "DISCRETE")
    ocp.cost.yref, ocp.cost.yref_e = np.array([500.0, 0]), np.array([0.0])
    ocp.constraints.idxbx, ocp.constraints.lbx, ocp.constraints.ubx = (
        np.array([0]),
        -np.ones(1),
        np.ones(1),
    )
    return ocp


def test_building_is_quiet_and_leaves_nothing_behind(tmp_path):
    work, temporary = tmp_path / "work", tmp_path / "a temporary folder"
    work.mkdir()
    temporary.mkdir()
    # The last line makes the solver outlive the modules of zoro and acados.
    code = f"BUILD_DIR = None{SOLVE}import os; os.kept = solver, dict(sys.modules)"
    done = run_python(code, work, TMPDIR=str(temporary), ZORO_CACHE_DIR="/proc/nowhere")
    assert done.stdout + done.stderr == ""
    assert not list(work.iterdir()) and not list(temporary.iterdir())


def test_two_processes_build_at_once_in_an_awkward_folder(tmp_path):
    folder = tmp_path / "it's a $(touch x) `touch y` ; földer"
    command = python_command(f"BUILD_DIR = {str(folder)!r}" + SOLVE)
    variables = os.environ | {"ZORO_CACHE_DIR": str(tmp_path / "cache")}
    builds = [subprocess.Popen(command, cwd=tmp_path, env=variables) for _ in range(2)]
    assert [build.wait() for build in builds] == [0, 0]
    assert len(list(folder.rglob("libacados_ocp_solver*.so"))) == 2
    assert not [*tmp_path.rglob("x"), *tmp_path.rglob("y")]


def test_two_solvers_of_one_name_stay_apart():
    ocps, spec = [tiny(1.0), tiny(2.0)], zoro.TubeSpec([1e-2], tighten={"ubx": [0]})
    solvers = [zoro.ZoroSolver(ocp, spec) for ocp in ocps]
    np.testing.assert_allclose(
        [solver.solve([0.0]).u[0, 0] for solver in solvers], [9, 4.5], atol=1e-5
    )
    assert ocps[0].dims.nx is None  # the user's object was left alone


def test_a_failed_build_shows_why(monkeypatch):
    ocp, here = tiny(), os.getcwd()
    monkeypatch.setenv("CC", "cc -include no_such_header.h")
    with pytest.raises(zoro.BuildError, match=r"no_such_header\.h"):
        zoro.build_solver(ocp)
    ocp.model.disc_dyn_expr += ca.SX.sym("stray")
    with pytest.raises(zoro.BuildError, match="stray"):
        zoro.build_solver(ocp)
    ocp.model.name = "x`touch y`"
    with pytest.raises(ValueError, match="C identifier"):
        zoro.build_solver(ocp)
    assert os.getcwd() == here


def test_only_an_old_acados_imports_the_legacy_package(tmp_path):
    code = "BUILD_DIR = None" + SOLVE + "print('zoro._legacy' in sys.modules)"
    is_current = "ocp" in vars(zoro.acados.AcadosOcpSolver)
    assert run_python(code, tmp_path).stdout == f"{not is_current}\n"


def test_acados_template_needs_no_variables(tmp_path):
    code = """
import os, zoro.acados, acados_template, test_process
assert acados_template.AcadosOcpSolver is zoro.acados.AcadosOcpSolver
assert acados_template.AcadosOcpSolver(test_process.tiny()).solve() == 0
print("ACADOS_SOURCE_DIR" in os.environ)
"""
    assert run_python(code, tmp_path).stdout.endswith("False\n")


@pytest.mark.parametrize("order", ["casadi first", "zoro first"])
def test_casadis_own_blasfeo_does_no_harm(order, tmp_path):
    plugins = """
import casadi
casadi.load_conic("hpipm")
casadi.load_nlpsol("fatrop")
x, u, y = (casadi.SX.sym(name) for name in "xuy")
problem = {"x": casadi.vertcat(x, u, y), "f": (x - 1) ** 2 + u**2 + y**2, "g": y - x - u}
options = {"structure_detection": "auto", "equality": [True], "fatrop": {"print_level": 0}}
assert abs(casadi.nlpsol("s", "fatrop", problem, options)(lbg=0, ubg=0)["x"][0] - 2 / 3) < 1e-6
"""
    solve = "\nBUILD_DIR = None" + SOLVE
    code = plugins + solve + plugins if order == "casadi first" else solve + plugins + solve
    printed = run_python(code + "print(zoro.build_info()['blasfeo_library'])", tmp_path).stdout
    assert printed.splitlines()[-1].startswith(str(ACADOS.resolve()))


@pytest.mark.parametrize("order", ["other first", "zoro first"])
def test_another_acados_is_refused_with_the_remedy(order, tmp_path):
    other = tmp_path / "other"
    for folder in ("lib", "include", "bin", "interfaces/acados_template"):
        shutil.copytree(ACADOS / folder, other / folder)
    for library in (other / "lib").glob("libacados.so*"):
        library.write_bytes(library.read_bytes() + b"another build")
    code = f"""
import codecs, zoro
codecs.register(lambda name: codecs.lookup("utf-8") if name == "future_fstrings" else None)
{"zoro.kernels()" if order == "zoro first" else ""}
sys.path.insert(0, {str(other / "interfaces/acados_template")!r})
import acados_template
zoro.acados = sys.modules["zoro.acados"] = acados_template
zoro.build_info = lambda: {{"acados_dir": ""}}  # the test's imports must not load zoro's acados
import test_process
solver = acados_template.AcadosOcpSolver(test_process.tiny())
try:
    zoro.propagate_and_tighten(solver, zoro.TubeSpec([1.0], tighten={{}}))
except zoro.WrongAcadosError as error:
    print(error)
"""
    variables = {"ACADOS_SOURCE_DIR": str(other), "LD_LIBRARY_PATH": str(other / "lib")}
    printed = run_python(code, tmp_path, **variables).stdout
    assert f"ACADOS_SOURCE_DIR={other} pip install" in printed


def test_a_solver_that_is_older_than_the_mend_of_its_jacobian_is_warned_of(tmp_path):
    code = f"""
import codecs, warnings, casadi as ca, numpy as np, zoro
codecs.register(lambda name: codecs.lookup("utf-8") if name == "future_fstrings" else None)
sys.path.insert(0, {str(ACADOS / "interfaces/acados_template")!r})
import acados_template
ocp = acados_template.AcadosOcp()
model, x, z = ocp.model, ca.SX.sym("x"), ca.SX.sym("z", 2)
model.name, model.x, model.u, model.z, model.xdot = "old", x, ca.SX.sym("u"), z, ca.SX.sym("v")
model.f_impl_expr, model.con_h_expr = ca.vertcat(model.xdot - model.u, z - x), x
ocp.cost.cost_type, model.cost_y_expr = "NONLINEAR_LS", model.u
ocp.cost.W, ocp.cost.yref = np.eye(1), np.zeros(1)
ocp.constraints.x0, ocp.constraints.lh, ocp.constraints.uh = np.array([[0.0], [-1], [1]])
ocp.dims.N, ocp.solver_options.tf, ocp.solver_options.integrator_type = 2, 1.0, "IRK"
for _ in range(2):
    solver = acados_template.AcadosOcpSolver(ocp)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        zoro.attach(solver, zoro.TubeSpec([1e-4], tighten="all"))
    print("said", [w.filename for w in said if "wrong Jacobian" in str(w.message)])
"""
    variables = {"ACADOS_SOURCE_DIR": str(ACADOS), "LD_LIBRARY_PATH": str(ACADOS / "lib")}
    printed = run_python(code, tmp_path, **variables).stdout.splitlines()
    assert [line for line in printed if line.startswith("said")] == ["said ['<string>']", "said []"]


def test_an_update_allocates_nothing(tmp_path):
    run(
        "cc",
        "-shared",
        "-fPIC",
        TESTS / "support" / "count_allocations.c",
        "-o",
        tmp_path / "count.so",
    )
    code = """
import ctypes, numpy as np, zoro
from cases import case, random_inputs
from cases import rich_spec
count = ctypes.c_long.in_dll(ctypes.CDLL(None), "allocations")
# The first problem warms the interpreter up, which allocates for code that it has not run yet.
for options in ({}, {"integrator": "IRK"}, {"nx": 14, "nu": 5, "qp_solver_cond_N": 2}):
    c = case(**options).prepare()
    inputs = random_inputs(c)
    P0, W = inputs["P0"], np.array([inputs["W"]] * c.N)
    for kernel in zoro.kernels():
        zoro.Tube(c.solver, rich_spec(c) if c.nx == 4 else zoro.TubeSpec(**inputs), kernel=kernel)
        zoro.propagate_and_tighten(c.solver, W=W)  # reserves room for a W per stage
        before = count.value
        for _ in range(100):
            zoro.propagate_and_tighten(c.solver, P0=P0, W=W, gamma=1.0)
        during = count.value - before
        np.empty(1000)
        print(during, count.value - before > during)
"""
    printed = run_python(
        code, tmp_path, LD_PRELOAD=str(tmp_path / "count.so"), OPENBLAS_NUM_THREADS="1"
    ).stdout
    assert printed.splitlines()[len(zoro.kernels()) :] == ["0 True"] * 2 * len(zoro.kernels())


def test_memory_is_flat_over_ten_thousand_tubes(tmp_path):
    code = """
import ctypes, gc, zoro, test_process
class Info(ctypes.Structure):
    _fields_ = [(name, ctypes.c_int) for name in "a b c d mapped f g used i j".split()]
mallinfo = ctypes.CDLL(None).mallinfo
mallinfo.restype = Info
solver, spec = zoro.build_solver(test_process.tiny()), zoro.TubeSpec([1e-2], tighten={"ubx": [0]})
solver.solve()
gc.disable()
for cycles in (2_000, 10_000):  # Python 3.10 gives a function a cache after 1,024 calls
    for _ in range(cycles):
        zoro.propagate_and_tighten(solver, spec).detach()
    print(mallinfo().used + mallinfo().mapped)
"""
    before, after = map(int, run_python(code, tmp_path, PYTHONMALLOC="malloc").stdout.split())
    assert after - before < 8 * 10_000  # less than the smallest allocation per cycle
