"""Knows each solver once, whichever way it was passed, and notices when it is gone."""

import contextlib
import ctypes
import os
import sys
import threading
import weakref
from collections.abc import Callable, Iterator
from typing import Any

from .._acados import acados_template, check_origin, ocp_of
from .._errors import StaleSolverError, UnsupportedError, ZoroError
from .._native import ACADOS_LIBRARY, core, wrong_acados
from .._spec import Dims
from .advice import warn_of_slips
from .link import TubeLink
from .model_check import check_model, check_ranges
from .stock_calls import StockCalls, tell_globals

_STRUCTURES = ("nlp_config", "nlp_dims", "nlp_in", "nlp_out", "nlp_solver")
_UNREADABLE, _INCONSISTENT, _FOREIGN = 1, 2, 3

_registering = threading.RLock()
_by_config: dict[int, "SolverEntry"] = {}
_by_object: dict[int | None, "SolverEntry"] = core.entries_by_id


class SolverEntry(core.SolverEntry):
    """What the registry keeps for one acados solver: its lock, its OCP and its tube.

    It holds the solver weakly, so that `del` still frees it at once: acados would otherwise reuse
    the old library for a new one.
    """

    link: TubeLink | None
    _tables: tuple[dict[Any, Any], ...] = (_by_config, _by_object)  # globals end first at exit

    def __init__(self, addresses: tuple[int, ...]) -> None:
        super().__init__(*addresses)
        self.addresses = addresses
        self.ocp: Any = None
        self.calls: StockCalls | None = None  # of a ctypes solver
        # Set by `attach`, and run for each later tube too: else replacing one would end it.
        self.automate: Callable[[SolverEntry], None] | None = None
        self.warnings_given: set[str] = set()
        self._checked_ocp: Any = None
        self.object_id: int | None = None
        self.kept: Any = None  # a Cython solver, which allows no weak reference

    def dims(self) -> list[Dims]:
        return [Dims(**(d | {"phi": bool(d["phi"])})) for d in self.dimensions()]

    def end(self) -> None:
        """Forget the solver, without touching it."""
        self.kept = None  # first: acados goes through the tube's hooks as it is freed
        self.link = self.tube = self.source = None
        self.calls = self._checked_ocp = None
        self.ended, self.ocp, self.watched = True, None, None
        for table, key in zip(self._tables, (self.addresses[0], self.object_id), strict=True):
            if table.get(key) is self:
                del table[key]

    def require_usable(self) -> None:
        if self.usable():
            return
        solver = self.watched and self.watched()
        if solver is not None and solver.solver_created and solver.nlp_solver is not self.token:
            present = SolverEntry(_ctypes_addresses(solver))
            if self.link is not None and present.carries(self.link):  # as after new condensing
                self.follow(present.addresses[-1])
                self.addresses, self.token = present.addresses, solver.nlp_solver
                if self.usable():
                    return
            _retire(self, present)
        elif (
            self.link is not None
            and self.link.stale()
            and (solver is None or solver.solver_created)
        ):
            _retire(self, self)
        elif not self.ended:
            raise StaleSolverError("The solver has been freed")
        raise StaleSolverError(
            "The solver was freed or re-created (as by set_new_time_steps), and its tube went with "
            "it. Pass the solver and the spec again, or make a new ZoroSolver."
        )

    def require_tube(self) -> TubeLink:
        """The attached tube's link."""
        self.require_usable()
        if self.link is None:
            raise ZoroError(
                "This solver has no tube, or it was detached. Use zoro.attach(solver, spec)."
            )
        return self.link

    def _swap(self, link: TubeLink | None, tube: object, source: object) -> None:
        if self.link is not None:
            self.link.require_outside_residual()
            if self.link.open_calls:
                raise ZoroError("A tube cannot be replaced or detached from inside a custom update")
            self.link.detach()
        self.link = self.tube = self.source = None
        if link is not None:
            link.require(link.attach())
            self.link, self.tube, self.source = link, tube, source
        if self.calls is not None:
            self.calls.follow(link, self.ocp)

    def carry(self, link: TubeLink | None, tube: object, source: object) -> None:
        """Attach a new tube and check it, inside `provisionally`; or with None detach the tube."""
        if link is not None and self.calls is not None:
            self.calls.require_suited(link)
        self._swap(link, tube, source)
        if link is None:
            self.automate = None
            return
        if self.calls is None:
            tell_globals(link, self.ocp, None)
        if link.plan.needs_model:
            self.check_model()
        else:
            check_ranges(link, self.ocp)
        if self.automate is not None:
            self.automate(self)
        warn_of_slips(link, self.ocp, self.warnings_given)

    def check_model(self) -> None:
        """Before the OCP's model is evaluated: it must be the solver's."""
        if self.ocp is None or self.ocp is not self._checked_ocp:
            check_model(self.require_tube(), self.ocp)
            self._checked_ocp = self.ocp

    def _saved_tube(self) -> Callable[[], None]:
        before, automate = (self.link, self.tube, self.source), self.automate

        def restore() -> None:
            self.automate = automate
            if self.link is not before[0] and not self.ended:
                self._swap(*before)

        return restore

    @contextlib.contextmanager
    def provisionally(self) -> Iterator[None]:
        """If the block fails, the present tube comes back."""
        restore = self._saved_tube()
        try:
            yield
        except BaseException:
            restore()
            raise

    @contextlib.contextmanager
    def lending(self) -> Iterator[None]:
        """However the block ends, the present tube comes back. Those in it are not automatic."""
        restore, self.automate = self._saved_tube(), None
        try:
            yield
        finally:
            restore()


def _retire(old: SolverEntry, present: SolverEntry) -> None:
    """acados can re-create the solver but keep the bounds, which then must be nominal again."""
    if old.link is not None and present.carries(old.link):
        old.link.detach()
    old.end()


def _ctypes_addresses(solver: Any) -> tuple[int, ...]:
    return tuple(getattr(solver, name) for name in _STRUCTURES)


def _cython_addresses(solver: Any) -> tuple[int, ...]:
    # The class hides its pointers from Python, but they are its first members in every release.
    words = (ctypes.c_size_t * 8).from_address(id(solver) + object.__basicsize__)
    _capsule, _opts, dims, config, out, _sens_out, nlp_in, nlp_solver = words
    return config, dims, nlp_in, out, nlp_solver


def _require_our_library(library: ctypes.CDLL) -> None:
    def address(source: ctypes.CDLL) -> int | None:
        function = getattr(source, "ocp_nlp_solve", None)
        return function and ctypes.cast(function, ctypes.c_void_p).value

    if address(library) != address(ctypes.CDLL(str(ACADOS_LIBRARY))):
        raise wrong_acados("The solver runs on another acados")


def _inspected(addresses: tuple[int, ...], ocp: Any) -> SolverEntry:
    entry = SolverEntry(addresses)
    verdict = entry.inspect()
    if verdict == _FOREIGN:
        if ocp is None:
            raise wrong_acados("The solver is neither SQP nor SQP_RTI, or from another acados")
        kind = ocp.solver_options.nlp_solver_type
        raise UnsupportedError(f"nlp_solver_type {kind} is not supported; use SQP or SQP_RTI")
    if verdict:
        cause = "cannot be read" if verdict == _UNREADABLE else "do not belong to one live solver"
        raise ValueError(f"The addresses ({', '.join(_STRUCTURES)}) {cause}")
    return entry


def entry_at(addresses: tuple[int, ...], ocp: Any = None) -> SolverEntry:
    """The entry of the solver at these addresses, in the order of `_STRUCTURES`."""
    with _registering:
        for entry in list(_by_config.values()):
            if entry.kept is not None and sys.getrefcount(entry.kept) <= 2:
                entry.end()
        new = _inspected(addresses, ocp)
        if (old := _by_config.get(addresses[0])) is not None:
            same = old.addresses == addresses and old.usable()
            if same and (old.link is None or new.carries(old.link)):
                return old
            _retire(old, new)
        _by_config[addresses[0]] = new
        return new


def _entry_of_object(solver: Any) -> SolverEntry:
    names = [kind.__name__ for kind in type(solver).__mro__]
    cython, ocp = "AcadosOcpSolverCython" in names, None
    if cython:
        module = sys.modules[type(solver).__mro__[names.index("AcadosOcpSolverCython")].__module__]
        _require_our_library(ctypes.CDLL(module.__file__, os.RTLD_NOLOAD))
    elif "AcadosOcpSolver" not in names:
        raise TypeError(
            "solver_ptr must be an AcadosOcpSolver, a ZoroSolver or a SolverPtr, "
            f"not {type(solver).__name__}"
        )
    elif not getattr(solver, "solver_created", False):
        raise StaleSolverError("The solver has been freed, or was never created")
    else:
        acados_template()  # for its patches
        if (ocp := ocp_of(solver)) is not None:
            check_origin(ocp, "solver")
        _require_our_library(solver.shared_lib)

    with _registering:
        entry = entry_at(_cython_addresses(solver) if cython else _ctypes_addresses(solver), ocp)
        if entry.object_id is None:
            entry.object_id, entry.ocp = id(solver), entry.ocp or ocp
            if cython:
                entry.kept = solver
            else:
                entry.watched = weakref.ref(solver, lambda _: entry.end())
                entry.token, entry.calls = solver.nlp_solver, StockCalls(solver)
            _by_object[id(solver)] = entry
    return entry


def entry_of(solver: object) -> SolverEntry:
    """The entry of a solver object, `SolverPtr` or `ZoroSolver`. It may no longer be usable."""
    entry = core.entry_of(solver) or _entry_of_object(solver)
    assert isinstance(entry, SolverEntry)
    return entry


def present_entry(solver: object) -> SolverEntry:
    """Like `entry_of`, but a solver object that was re-created gets a new one."""
    entry = entry_of(solver)
    with entry, contextlib.suppress(StaleSolverError):
        entry.require_usable()
    entry = entry_of(solver)
    with entry:
        entry.require_usable()
    return entry
