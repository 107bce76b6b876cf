"""The uncertainty along a solver's trajectory, and the backoffs that follow from it."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from .._errors import ModelMismatchError, NotLinearizedError, ZoroError, warn
from .._native import BACKOFF, NOMINAL, Status, core
from .._spec import (
    FIELDS,
    Array,
    Box,
    Density,
    Ellipsoid,
    GaussianProcess,
    Guarded,
    Residual,
    Riccati,
    TubeSpec,
    arrays,
    copied,
    lost_write,
    unknown,
)
from .link import TubeLink
from .registry import entry_of, present_entry

if TYPE_CHECKING:
    from acados_template import AcadosOcpSolver, ZoroDescription

    from zoro import Estimate, SolverPtr, ZoroSolver


class Tube(Guarded, core.SolverProxy):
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
    _related_calls = (TubeSpec,)

    def __init__(
        self,
        solver_ptr: "AcadosOcpSolver | ZoroSolver | SolverPtr",
        spec: "TubeSpec | ZoroDescription",
        *,
        kernel: str | None = None,
    ) -> None:
        if hasattr(self, "_entry"):
            raise TypeError("A tube is attached once; make a new one")
        with present_entry(solver_ptr) as entry, entry.provisionally():
            self._entry = entry
            super().__init__(entry)
            try:
                self._attach(spec, kernel, reads_ranges=True)
            except ModelMismatchError as mismatch:
                if self._plan.needs_model:
                    raise
                self._attach(spec, kernel, reads_ranges=False)
                warn(f"{mismatch} Until then, 'all' also tightens sides that cannot be passed.")

    def _attach(self, spec: object, kernel: str | None, reads_ranges: bool) -> None:
        entry = self._entry
        self._link = TubeLink(entry, entry.ocp, entry.dims(), spec, kernel, reads_ranges)
        self._plan = self._link.plan
        entry.carry(self._link, self, spec)

    def _require_updated(self) -> None:
        if not self._link.updates():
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
        return self._plan.given

    @property
    def residual(self) -> GaussianProcess | Residual | None:
        """The spec's, with all that `learn` has taught it. To keep that, put it into a spec."""
        with self._entry:
            return self._link.residual()

    @property
    @copied
    def P(self) -> Array:
        """The covariance of the state at each stage, (N + 1, nx, nx), from the last update.

        It leaves out a bounded disturbance. It is a list if nx changes along the horizon.
        """
        with self._entry:
            self._require_updated()
            return self._link.P()

    @property
    @copied
    def K(self) -> Array:
        """The feedback gains, (N, nu, nx), for u = u_nominal - K (x - x_nominal).

        The first is zero after a step from an `Estimate`. It is a list if the shape changes along
        the horizon.
        """
        with self._entry:
            return arrays.stacked([self._link.gain(k) for k in range(self._plan.N)])

    @property
    @copied
    def drift(self) -> Array:
        """(N + 1, nx): the mean state less the planned one, from the last update.

        It is zero unless the spec has order=2. A list if nx changes along the horizon.
        """
        with self._entry:
            self._require_updated()
            return arrays.stacked([self._link.drift(k) for k in range(self._plan.N + 1)])

    @property
    @copied
    def mean(self) -> Array:
        """(N + 1, nx): the mean state, which is the solver's present plan plus `drift`.

        Unlike the other results, it can be read only while the tube is attached.
        """
        with self._entry:
            view = link_of(self).view
            return arrays.stacked([view.x(k) + drift for k, drift in enumerate(self.drift)])

    @property
    @copied
    def L(self) -> Array | None:
        """(N, nx, ny): the Kalman gain of the measurement after each step; None without a sensor.

        The estimate is the prediction plus L[k] times (measurement - y(prediction)).
        """
        if not self._plan.outputs:
            return None
        with self._entry:
            self._require_updated()
            return arrays.stacked([self._link.L(k) for k in range(self._plan.N)])

    @property
    def met(self) -> tuple[tuple[int, str, int], ...]:
        """(stage, field, position) of each bound that `on_crossing="meet"` kept from crossing.

        Those bounds are tightened by less than gamma asks for.
        """
        with self._entry:
            rows = [self._plan.rows.rows[i] for i in self._link.met()]
        return tuple((r.stage, field, r.position) for r in rows for _, field in r.fields())

    @property
    def kernel(self) -> str:
        """The name of the kernel that it runs on."""
        return self._link.kernel()

    @property
    def workspace_bytes(self) -> int:
        """The memory that it holds.

        That grows once when an input is first given per stage, and with the first Riccati gains or
        disturbance. An update itself allocates nothing.
        """
        return int(self._link.size + self._link.reserved())

    @property
    def attached(self) -> bool:
        """Whether its solver exists and carries it."""
        with self._entry as entry:
            return entry.tube is self and entry.usable()

    @property
    def automatic(self) -> bool:
        """Whether acados's own solves update it, as they do after `attach`."""
        return self.attached and self._link.view.automatic()

    @property
    def error(self) -> Exception | None:
        """Under `attach`, why the update failed in the last solve; or None if it did not."""
        with self._entry:
            status = self._link.view.last_failure()
            return self._link.error(status) if status else None

    def backoff(self, stage: int, field: str) -> Array:
        """How far each entry of a bound vector such as "ubx" is moved inward; 0 if it is not."""
        with self._entry:
            return self._link.field(BACKOFF, *self._locate(stage, field))

    def nominal(self, stage: int, field: str) -> Array:
        """A bound vector such as "ubx", as the user set it."""
        with self._entry:
            return self._link.field(NOMINAL, *self._locate(stage, field))

    def set(
        self,
        *,
        P0: "ArrayLike | Estimate | None" = None,
        W: ArrayLike | Density | None = None,
        W_add: ArrayLike | None = None,
        G: ArrayLike | None = None,
        K: ArrayLike | Riccati | None = None,
        gamma: float | Mapping[str, ArrayLike] | None = None,
        Sigma: ArrayLike | None = None,
        disturbance: Box | Ellipsoid | None = None,
        V: ArrayLike | None = None,
    ) -> None:
        """Store inputs for the next update, which is how they reach a solver under `attach`.

        Each holds until it is given again. If one is refused, none is stored.

        Args:
            P0, W, W_add, G, K, gamma, Sigma, disturbance, V: As in `propagate_and_tighten`.

        Example:
            ```python
            solver.tube.set(P0=[1e-4, 1e-3], gamma=2.0)
            ```
        """
        inputs = dict(
            P0=P0,
            W=W,
            W_add=W_add,
            G=G,
            K=K,
            gamma=gamma,
            Sigma=Sigma,
            disturbance=disturbance,
            V=V,
        )
        with self._entry, link_of(self).changing():
            self._link.assign(inputs)
            self._link.note_P0(P0)

    def set_backoffs(self, backoffs: Mapping[tuple[int, str], ArrayLike]) -> None:
        """Add backoffs of your own to the tube's own, at once and until they are set again.

        Args:
            backoffs: Maps (stage, field) to one value per entry of that bound vector, which must
                be 0 where the spec does not tighten.
        """
        if not isinstance(backoffs, Mapping) or not all(
            isinstance(key, tuple) and len(key) == 2 for key in backoffs
        ):
            raise TypeError("backoffs must map (stage, field) to values")
        with self._entry, link_of(self).changing():
            for key, values in backoffs.items():
                stage, field = self._locate(*key)
                name = f"The backoff of {field.decode()} at stage {stage}"
                size = len(self._link.field(NOMINAL, stage, field))
                if self._link.set_backoff(stage, field, arrays.vector(name, values, size)):
                    raise ValueError(f"{name} must be 0 or more, and 0 where tighten has no row")
            status = self._link.tighten()
            # Inside a step, it is for the step to raise this or to recover from it.
            if status != Status.CROSSED or self._link.open_calls == 1:
                self._link.require(status)

    def detach(self) -> None:
        """Put the nominal bounds back, and leave the solver without a tube."""
        with self._entry as entry:
            if entry.tube is self:
                entry.require_usable()
                entry.carry(None, None, None)

    def _tightest(self) -> str | None:
        """The constraint whose backoff takes the largest share of the trajectory's distance."""
        backoffs, distances = self._link.backoffs(), self._link.view.distances()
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
        with self._entry:
            if not self.attached:
                parts.append("detached")
            elif not self._link.updates():
                parts.append("not propagated yet")
            else:
                parts.append(self._tightest() or "no backoffs")
            if met := self._link.met():
                parts.append(f"{len(met)} bounds met instead of crossing")
        return f"<Tube {'; '.join(parts)}>"


def link_of(source: Any) -> TubeLink:
    """That of a `Tube`, which must still be attached, or of a solver's tube. Hold the lock."""
    entry = entry_of(source)
    entry.require_usable()
    if isinstance(source, Tube) and entry.tube is not source:
        raise ZoroError("This tube was detached or replaced")
    return entry.require_tube()


def _general_update(solver_ptr: Any, spec: Any, **keywords: object) -> Tube:
    """`propagate_and_tighten`, for whatever its fast path in the binding leaves over."""
    with entry_of(solver_ptr) as entry, entry.provisionally():
        entry.require_usable()
        if spec is not None and spec is not entry.source:
            had_residual = entry.link is not None and entry.link.plan.spec.residual
            if Tube(solver_ptr, spec).spec.residual or had_residual:
                entry.require_tube().linearize()  # acados's has another mean in it
        if (link := entry.link) is None:
            raise ValueError("spec is needed, because this solver has no tube yet")
        with link.changing():
            link.assign(keywords)
            link.note_P0(keywords.get("P0"))
            if link.open_calls == 1:  # a step answers for its custom updates
                link.note_update()
            link.require(link.update())
        return entry.tube


def _general_path(name: str, target: Any, /, *arguments: Any, **keywords: Any) -> Any:
    """The binding's one call back into Python. `target` is a solver, or else a `Stepper`."""
    if name == "refuse_write":
        raise lost_write(target, *arguments)
    if name == "propagate_and_tighten":
        return _general_update(target, *arguments, **keywords)
    return getattr(target, name)(*arguments, **keywords)


core.set_general_path(_general_path)
propagate_and_tighten = core.propagate_and_tighten
