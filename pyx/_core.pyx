# cython: language_level=3, auto_pickle=False
# distutils: name = zoro._core
"""The binding: buffers in, status codes out.

Conversion of unusual input and the wording of errors sit above it, in `zoro._tube` and
`zoro._control`. The one call back up is `general_path`, which lets a control loop's calls start
here, without a Python frame.
"""

cimport numpy as cnp
from cpython.ref cimport PyObject
from libc.stdlib cimport calloc, free
from libc.string cimport memcmp, memcpy, memset

cimport c_acados as acados
cimport c_process
cimport c_sampler
cimport c_stepper as control
cimport c_tube as c

cnp.import_array()

cdef extern from "pythread.h" nogil:
    ctypedef void *PyThread_type_lock
    PyThread_type_lock PyThread_allocate_lock()
    void PyThread_free_lock(PyThread_type_lock lock)
    bint PyThread_acquire_lock(PyThread_type_lock lock, int wait)
    void PyThread_release_lock(PyThread_type_lock lock)
    unsigned long PyThread_get_thread_ident()

include "buffers.pxi"
include "lost_writes.pxi"
include "solver_entry.pxi"
include "tube_link.pxi"
include "solver_view.pxi"
include "stepper.pxi"
include "sampler.pxi"
include "process.pxi"

MAX_BYTES = int(c.ZORO_MAX_BYTES)


def propagate_and_tighten(
    solver_ptr, spec=None, *, P0=None, W=None, W_add=None, G=None, K=None, gamma=None, Sigma=None,
    disturbance=None, V=None
):
    """Propagate the uncertainty along the solver's linearisation, and tighten its bounds.

    Call it between the preparation and the feedback phase::

        P[k+1]     = (A[k] - B[k] K[k]) P[k] (A[k] - B[k] K[k])' + G[k] W[k] G[k]'
        backoff[i] = gamma * sqrt(j P[k] j'),   j = dh_i/dx - dh_i/du K[k]

    Args:
        solver_ptr: An `AcadosOcpSolver`, a `ZoroSolver` or a `SolverPtr`.
        spec: A `TubeSpec` or acados's `ZoroDescription`. The first call attaches it. The same
            object, or none, reuses the tube; another one replaces it.
        P0: The covariance of the first state: (nx,) diagonal or (nx, nx). Or an `Estimate`, whose
            error the tube starts from until the next sample is over. Its state is not set.
        W: The covariance of the noise per step: (nw,) diagonal, (nw, nw), (N, nw) diagonals or
            (N, nw, nw). It may be a `Density` if the spec's is one.
        W_add: Added to W at each stage: (N, nw) diagonals or (N, nw, nw).
        G: How the noise enters: (nx, nw) or (N, nx, nw).
        K: The gain in u = u_nominal - K (x - x_nominal): (nu, nx), (N, nu, nx) or a `Riccati`.
        gamma: How many standard deviations the plan keeps from each bound. It is a number, or a
            mapping by the keys of `tighten` to a number or one per row.
        Sigma: The covariance of all `UncertainParameters`, in the spec's order: (np,) diagonal or
            (np, np). If some are drawn anew, also (N + 1, np) diagonals or (N + 1, np, np).
        disturbance: A `Box` or an `Ellipsoid`, in place of any that the tube has.
        V: The covariance of the sensor's noise: (ny,) diagonal, (ny, ny) or (N, ny, ny).

    A keyword's value holds until it is given again. A call that raises changes nothing.

    Returns:
        The solver's `Tube`.

    Example:
        ```python
        solver.prepare()
        tube = zoro.propagate_and_tighten(solver, P0=[1e-4, 1e-3])
        control = solver.feedback(state)
        ```
    """
    cdef SolverEntry entry = entry_of(solver_ptr)
    if entry is not None:
        entry.enter()
        try:
            if (entry.link is not None and (spec is None or spec is entry.source)
                    and disturbance is None and V is None and SolverEntry.usable(entry)
                    and entry.link.update_quickly(P0, W, W_add, G, K, gamma, Sigma)):
                return entry.tube
        finally:
            entry.leave()
    return general_path(
        "propagate_and_tighten", solver_ptr, spec, P0=P0, W=W, W_add=W_add, G=G, K=K, gamma=gamma,
        Sigma=Sigma, disturbance=disturbance, V=V)


def kernels():
    """The names of the kernels that this processor runs, widest first."""
    names = []
    while c.zoro_kernel_name(len(names)):
        names.append(c.zoro_kernel_name(len(names)).decode())
    return tuple(names)


def libraries():
    """The files of acados and BLASFEO in use, and BLASFEO's panel size (1: column-major)."""
    return (
        acados.zoro_acados_library(), acados.zoro_blasfeo_library(), acados.zoro_blasfeo_panel())


def check_covariance(double[:, ::1] matrix):
    """The status of a square, non-empty matrix as a covariance. Symmetrises it in place."""
    cdef Memory work = allocate(c.zoro_covariance_work_size(matrix.shape[0]))
    if work is None:
        return c.ZORO_TOO_LARGE
    return c.zoro_check_covariance(matrix.shape[0], &matrix[0, 0], work.start)
