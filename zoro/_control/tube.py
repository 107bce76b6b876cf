"""The uncertainty along a solver's trajectory, and the backoffs that follow from it."""

import contextlib
import os
from collections.abc import Iterator, Mapping
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from .._errors import NotLinearizedError, NumericalError, ZoroError
from .._native import BACKOFF, COMPLAINTS, NOMINAL, Input, core
from .._spec import FIELDS, Array, Plan, Riccati, TubeSpec, arrays, as_spec, unknown
from .faults import error_for
from .registry import Slot, present_slot


class Tube(core.TubeCore):
    """A solver's tube. Making one attaches it, in place of any other.

    Results are copied when they are read, so an array never changes afterwards. They stay
    readable after the tube is detached or its solver is gone.

    Args:
        solver_ptr: An `AcadosOcpSolver`, a `ZoroSolver` or a `SolverPtr`.
        spec: A `TubeSpec` or acados's `ZoroDescription`.
        kernel: One of `zoro.kernels()`. By default the environment's ZORO_KERNEL, or the one
            that suits the processor and nx.
    """

    __module__ = "zoro"

    def __init__(self, solver_ptr: Any, spec: Any, *, kernel: str | None = None) -> None:
        if hasattr(self, "_plan"):
            raise TypeError("A tube is attached once; make a new one")
        with present_slot(solver_ptr) as slot:
            self._build(slot, spec, kernel)
            with slot.replacing(self):
                pass

    @classmethod
    def _unattached(cls, slot: Slot, spec: object, kernel: str | None) -> Self:
        tube = cls.__new__(cls)
        tube._build(slot, spec, kernel)
        return tube

    def _build(self, slot: Slot, source: object, kernel: str | None) -> None:
        kernel = kernel or os.environ.get("ZORO_KERNEL") or None
        if kernel is not None and kernel not in core.kernels():
            raise ValueError(f"kernel must be one of {core.kernels()} here, not {kernel!r}")
        spec = as_spec(source, slot.ocp)
        self._source, self._slot = source, slot
        self._plan = plan = Plan(spec, slot.dims())
        self._models: dict[str, int] = {}
        if plan.parameters or any(d.nz for d in plan.dims):
            from .._model import check_constraints

            check_constraints(slot.ocp, plan)
        nw, first, position, sides = (np.array(t, dtype=np.intc) for t in plan.tables().values())
        self._create(
            slot,
            nw,
            first,
            position,
            sides,
            kernel.encode() if kernel else None,
            self._model("tube") if plan.needs_model else 0,
            plan.parameters,
            bool(spec.parameters and spec.parameters.constant),
            spec.on_crossing == "meet",
        )
        with self._changing():
            for which, value in plan.initial_values():
                self._assign(which, value)

    def _model(self, purpose: Any) -> int:
        from .._model import model_address

        if purpose not in self._models:
            self._models[purpose] = model_address(self._slot.ocp, self._plan, purpose)
        return self._models[purpose]

    @contextlib.contextmanager
    def _changing(self) -> Iterator[None]:
        """All changes in the block stand or fall together."""
        succeeded = False
        self._open()
        try:
            yield
            succeeded = True
        finally:
            self._close(succeeded)

    @contextlib.contextmanager
    def _live(self) -> Iterator[None]:
        """Lock the solver, which must still exist and carry this tube."""
        with self._slot as slot:
            slot.require_usable()
            if slot.tube is not self:
                raise ZoroError("This tube was detached or replaced")
            yield

    def _assign(self, which: int, value: object) -> None:
        for setting in self._plan.settings(Input(which), value):
            self._set(*setting)
        if isinstance(value, Riccati):
            self._use_riccati(value.barrier or 0, value.tau)

    def _error(self, status: int) -> Exception:
        fault = self._fault()
        error = error_for(status, fault, self._plan.rows.rows, self._bytes)
        if fault and status in COMPLAINTS and self._from_model(fault["input"]):
            return NumericalError(f"At the present iterate, {error}", stage=fault["stage"])
        return error

    def _require_updated(self) -> None:
        if not self._updates():
            raise NotLinearizedError("The tube has not been propagated yet")

    def _locate(self, stage: int, field: str) -> tuple[int, bytes]:
        stage, N = arrays.count("stage", stage, 0), self._plan.N
        if stage > N:
            raise ValueError(f"stage must be at most N = {N}, not {stage}")
        name = str(field).removesuffix("_0" if stage == 0 else "_e" if stage == N else "")
        if name not in FIELDS:
            raise unknown(f"At stage {stage}, the field", field, FIELDS)
        return stage, name.encode()

    @property
    def spec(self) -> TubeSpec:
        """The spec that it was made from. Keywords given since do not show here."""
        return self._plan.spec

    @property
    def P(self) -> Any:
        """(N + 1, nx, nx), from the last update. A list if nx changes along the horizon."""
        with self._slot:
            self._require_updated()
            return arrays.stacked([self._P(k) for k in range(self._plan.N + 1)])

    @property
    def K(self) -> Any:
        """(N, nu, nx), for u = u_nominal - K (x - x_nominal). A list if the shape changes."""
        with self._slot:
            return arrays.stacked([self._input(Input.K, k) for k in range(self._plan.N)])

    @property
    def met(self) -> tuple[tuple[int, str, int], ...]:
        """(stage, field, position) of each bound that `on_crossing="meet"` kept from crossing.

        Those bounds are tightened by less than gamma asks for.
        """
        with self._slot:
            rows = [self._plan.rows.rows[i] for i in self._met()]
        return tuple((r.stage, field, r.position) for r in rows for _, field in r.fields())

    @property
    def kernel(self) -> str:
        """The name of the kernel that it runs on."""
        return self._kernel()

    @property
    def workspace_bytes(self) -> int:
        """The memory reserved for it. What per-stage inputs would use is untouched until then."""
        return int(self._bytes)

    @property
    def attached(self) -> bool:
        """Whether its solver exists and carries it."""
        with self._slot as slot:
            return slot.tube is self and slot.usable()

    def backoff(self, stage: int, field: str) -> Array:
        """How far each entry of a bound vector such as "ubx" is moved inward; 0 if it is not."""
        with self._slot:
            return self._field(BACKOFF, *self._locate(stage, field))

    def nominal(self, stage: int, field: str) -> Array:
        """A bound vector such as "ubx", as the user set it."""
        with self._slot:
            return self._field(NOMINAL, *self._locate(stage, field))

    def set_backoffs(self, backoffs: Mapping[tuple[int, str], ArrayLike]) -> None:
        """Add backoffs of your own to the ellipsoid's, at once and until they are set again.

        Args:
            backoffs: Maps (stage, field) to one value per entry of that bound vector, which must
                be 0 where the spec does not tighten.
        """
        if not isinstance(backoffs, Mapping) or not all(
            isinstance(key, tuple) and len(key) == 2 for key in backoffs
        ):
            raise TypeError("backoffs must map (stage, field) to values")
        with self._live(), self._changing():
            for key, values in backoffs.items():
                stage, field = self._locate(*key)
                name = f"The backoff of {field.decode()} at stage {stage}"
                size = len(self._field(NOMINAL, stage, field))
                if not self._set_backoff(stage, field, arrays.vector(name, values, size)):
                    raise ValueError(f"{name} must be 0 or more, and 0 where tighten has no row")
            self._tighten()

    def detach(self) -> None:
        """Put the nominal bounds back, and leave the solver without a tube."""
        with self._slot as slot:
            if slot.tube is self:
                slot.require_usable()
                slot.require_idle()
                self._detach()
                slot.tube = None

    def _tightest(self) -> str | None:
        """The constraint whose backoff takes the largest share of the trajectory's distance."""
        backoffs, distances = self._backoffs(), self._distances()
        sides = [
            (backoffs[side][i], distances[side][i], field, row)
            for i, row in enumerate(self._plan.rows.rows)
            for side, field in row.fields()
            if backoffs[side][i] > 0
        ]
        if not sides:
            return None
        backoff, distance, field, row = min(sides, key=lambda side: side[1] / side[0])
        return (
            f"tightest: {field}[{row.position}] at stage {row.stage}, "
            f"backoff {backoff:.3g}, distance to the nominal bound {distance:.3g}"
        )

    def __repr__(self) -> str:
        plan = self._plan
        nx = "/".join(map(str, dict.fromkeys(d.nx for d in plan.dims)))
        parts = [f"N = {plan.N}, nx = {nx}, {len(plan.rows.rows)} rows, kernel {self.kernel}"]
        with self._slot:
            if not self.attached:
                parts.append("detached")
            elif not self._updates():
                parts.append("not propagated yet")
            else:
                parts.append(self._tightest() or "no backoffs")
            if met := self._met():
                parts.append(f"{len(met)} bounds met instead of crossing")
        return f"<Tube {'; '.join(parts)}>"
