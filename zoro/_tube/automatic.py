"""Makes acados's own solves robust."""

import contextlib
import functools
from typing import TYPE_CHECKING, Any, Literal

from .._acados import before_growth, before_solves, changed_options
from .._errors import UnsupportedError
from .correction import check_correction, make_correction
from .registry import SolverEntry, present_entry
from .tube import Tube

if TYPE_CHECKING:
    from acados_template import AcadosOcpBatchSolver, AcadosOcpSolver, ZoroDescription

    from zoro import SolverPtr, TubeSpec

_FEEDBACK = 2  # the phase in which no update runs


def _note_solve(entries: list[SolverEntry]) -> None:
    """Before acados's own solve. One warning serves a whole batch."""
    warned = 0
    for entry in entries:
        if (link := entry.link) is None or entry.automate is None or entry.calls is None:
            continue
        if changed_options(entry.calls.solver()).get("rti_phase") != _FEEDBACK:
            link.warned = max(link.warned, warned)
            link.note_update()
            warned = link.warned


def _automate(correction: str | None, entry: SolverEntry) -> None:
    link = entry.require_tube()
    link.automate(make_correction(entry, correction))
    if entry.calls is None:
        link.warn_of(link.doubt(None))  # now or never, since Python sees nothing of the loop
    elif link.plan.spec.sensor:
        before_solves(entry.calls.solver(), functools.partial(_note_solve, [entry]))


def automatic_correction(entry: SolverEntry) -> str | None:
    """The `correction` that `attach` was given."""
    return entry.automate.args[0] if isinstance(entry.automate, functools.partial) else None


def _attach_to_batch(batch: Any, spec: Any, options: dict[str, Any]) -> tuple[Tube, ...]:
    def refuse_to_grow(size: int) -> None:
        if size > len(batch.ocp_solvers):
            raise UnsupportedError(
                "New solvers in this batch would have no tube. Make the batch large enough before "
                "zoro.attach."
            )

    with contextlib.ExitStack() as stack:
        entries = [stack.enter_context(present_entry(solver)) for solver in batch.ocp_solvers]
        for entry in entries:
            stack.enter_context(entry.provisionally())
        tubes = tuple(attach(solver, spec, **options) for solver in batch.ocp_solvers)
    before_growth(batch, refuse_to_grow)
    if tubes[0].spec.sensor:
        before_solves(batch, functools.partial(_note_solve, entries))
    return tubes


def attach(
    solver: "AcadosOcpSolver | SolverPtr | AcadosOcpBatchSolver",
    spec: "TubeSpec | ZoroDescription",
    *,
    correction: Literal["backoff", "adjoint"] | None = None,
    kernel: str | None = None,
) -> Any:
    """Make an acados solver robust, with no further line in its loop.

    From now on the tube is updated inside acados's own solves, after each linearisation and before
    its QP, unless `propagate_and_tighten` ran since that linearisation. If an update fails, the
    solve returns the status 4 without taking a step, and `tube.error` holds the exception.
    `tube.set(P0=...)` changes the tube's inputs, and `tube.detach()` undoes all this.
    A tube that replaces this one is automatic too.

    Args:
        solver: An `AcadosOcpSolver` of type SQP or SQP_RTI, a `SolverPtr`, or an
            `AcadosOcpBatchSolver`.
        spec: A `TubeSpec` or acados's `ZoroDescription`.
        correction: As in `ZoroSolver`.
        kernel: As in `Tube`.

    Returns:
        (Tube | tuple[Tube, ...]): The solver's tube, or one for each solver of a batch.

    Example:
        ```python
        acados_solver = zoro.build_solver(ocp)  # or the AcadosOcpSolver that you have
        tube = zoro.attach(acados_solver, spec)
        control = acados_solver.solve_for_x0(state)
        ```
    """
    check_correction(correction)
    if hasattr(solver, "ocp_solvers"):
        return _attach_to_batch(solver, spec, {"correction": correction, "kernel": kernel})
    with present_entry(solver) as entry, entry.provisionally():
        entry.automate = functools.partial(_automate, correction)
        return Tube(solver, spec, kernel=kernel)
