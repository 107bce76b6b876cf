"""A spec fitted to a problem's dimensions: all that the C core needs, embedded or not."""

from collections.abc import Collection, Iterator, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from .._errors import UnsupportedError
from .._native import BOX, CONTINUOUS, ELLIPSOID, FROM_MODEL, MATRIX, STAGEWISE, Input
from . import arrays
from .arrays import Array, Shape, shape_of
from .bounded import BoundedParameters, Ranges
from .chance import Chance
from .density import Density
from .disturbances import Box, Disturbance, check_disturbance, fitted_disturbance
from .frozen import as_given, given_shape, matrices_of, refitted
from .parameters import Theta, UncertainParameters, check_stages, of_kind
from .residuals import entry_and_inverse
from .riccati import Riccati, fitted_riccati, stage_weights
from .rows import Dims, Rows
from .shapes import Expected, Shapes, per_stage
from .tighten import check_factors
from .tube_spec import TubeSpec, chance_of, fitted_spec, noise_of


class Setting(NamedTuple):
    """The arguments of one `zoro_set`."""

    input: Input
    data: Array
    form: int


class Mode(NamedTuple):
    """A call of `zoro_use_riccati` or `zoro_use_disturbance`."""

    function: Literal["use_riccati", "use_disturbance"]
    arguments: tuple[int, float]


class Plan:
    """A spec, fitted to a problem's dimensions.

    Attributes:
        given: The user's spec.
        spec: The same, or a copy in which arrays of unusual shapes are reshaped.
        W, G: The noise's, from the spec or from its `Density`. Each may be None.
        risks: (2, rows): 1 - probability, of each lower and upper side.
        risk_stated: (2, rows): whether the user named that probability, as such or to `gamma_for`.
        expressions: The inputs that the model gives.
        theta: The uncertain parameters.
        ranges: The bounded parameters. It is false if there are none.
        parameters, outputs: How many parameters are uncertain, and how many the sensor measures.
    """

    def __init__(self, spec: TubeSpec, dims: list[Dims]) -> None:
        self.given, self.dims, self.N = spec, dims, len(dims) - 1
        if self.N < 1 or any(d.nx < 1 for d in dims):
            raise UnsupportedError("A tube needs at least one step, and a state at every stage")
        # Where the dimensions change along the horizon, each matrix must come in its own shape.
        self._sizes = {"N": self.N, "nx": dims[1].nx, "nu": dims[0].nu}
        self._uniform = len({d.nx for d in dims}) == len({d.nu for d in dims[:-1]}) == 1
        self.spec = spec = self._fitted(spec)
        self.rows = Rows(spec.tighten, dims)
        chance = chance_of(spec)
        name = "gamma" if chance.given["probability"] is None else "probability"
        both = name == "probability" and chance.given["gamma"] is not None
        self.risks = self.rows.factors(name, chance.risk, warns=both)  # gamma has its own warning
        self.risk_stated = self.rows.factors(name, chance.stated, warns=False) > 0
        self.theta = Theta(of_kind(spec.parameters, UncertainParameters), self.N)
        self.parameters = len(self.theta.constant)
        self.ranges = Ranges(of_kind(spec.parameters, BoundedParameters))
        self.outputs = min(arrays.sizes(spec.sensor.V, 0)) if spec.sensor else 0
        self.continuous = isinstance(spec.W, Density)
        self.W, self.G = noise_of(spec)
        if self.G is None:
            self.nw = [d.nx for d in dims[1:]]
        else:
            self.nw = [G.shape[1] for G in self.per_stage("G", self.G)]
        self._shapes = Shapes(dims, self.nw, {"np": self.parameters, "ny": self.outputs})

        candidates = {
            Input.W: self.W,
            Input.G: self.G,
            Input.sensor: spec.sensor and spec.sensor.y,
            Input.V: spec.sensor and spec.sensor.V,
            Input.disturbance_G: spec.disturbance and spec.disturbance.G,
        }
        self.expressions = {i: v for i, v in candidates.items() if arrays.is_symbolic(v)}
        for which, value in self.expressions.items():
            if which != Input.sensor:
                self.check_shapes(which, value)
        self.residual_inputs: Any = spec.residual and spec.residual.inputs
        if spec.residual:
            self.residual_entry = self.residual_matrices()[0]

    def residual_matrices(self) -> tuple[Array, Array]:
        """The learned term's G, (nx, nr), and what takes a step's error back to r, (nr, nx)."""
        if not self._uniform:
            raise UnsupportedError("A residual needs the same nx and nu at every stage")
        assert self.spec.residual is not None
        return entry_and_inverse(self.spec.residual, self._first_deviations())

    def _first_deviations(self) -> Array:
        """What the spec's noise adds to each state in the first step; 0 unless it is in numbers."""
        nx, W = self.dims[0].nx, self.W
        G = np.eye(nx) if self.G is None else self.G
        if not (isinstance(W, np.ndarray) and isinstance(G, np.ndarray)):
            return np.zeros(nx)
        W, G = (matrix[0] if matrix.ndim == 3 else matrix for matrix in (W, G))
        if W.shape != (G.shape[1],) * 2 or len(G) != nx:  # which is reported later
            return np.zeros(nx)
        return np.asarray(np.sqrt(np.abs(np.diag(G @ W @ G.T))))

    def _fitted(self, spec: TubeSpec) -> TubeSpec:
        if self._uniform:
            spec = fitted_spec(spec, self._sizes)
        if spec.disturbance is None:
            return spec
        disturbance = fitted_disturbance(spec.disturbance, self._sizes)
        return spec if disturbance is spec.disturbance else spec.replace(disturbance=disturbance)

    def risks_of(self, probability: object) -> Array:
        """`risks` for another probability, which is given like the spec's."""
        return self.rows.factors("probability", Chance(1.0, probability, self.spec.tighten).risk)

    def per_stage(self, name: str, value: Any) -> list[Any]:
        return per_stage(name, value, self.N)

    def check_shapes(self, which: Input, value: Any, given: Shape | None = None) -> None:
        """`value` is converted already; `given` is the shape that it came in."""
        expected, hint = self._shapes.expected(which), ""
        if which == Input.W and self.G is None:
            hint = "; without G, nw is nx"
        nd = min(arrays.sizes(value, 1), default=0)
        self._shapes.check(expected, value, given, hint, nd)

    def matrices(self, which: Input, value: object) -> arrays.Matrices:
        """A numeric input, converted and checked: one matrix, or one per stage."""
        full = self._shapes.reshaped(which, value)
        if which == Input.Sigma:
            return self._Sigma(full, shape_of(value))
        if which == Input.P0:
            matrices: arrays.Matrices = arrays.covariance(which.name, full)
        else:
            matrices = arrays.matrices(which.name, full, which in (Input.W, Input.W_add, Input.V))
        self.check_shapes(which, matrices, shape_of(value))
        return matrices

    def _Sigma(self, full: object, given: Shape | None) -> Array:
        size, array = self.parameters, arrays.numeric("Sigma", full)
        if array.ndim == 3 or (array.ndim == 2 and array.shape[1] == size != len(array)):
            check_stages("Sigma", array, self.N)
        Sigma: Any = arrays.matrices("Sigma", array, symmetric=True)
        self.check_shapes(Input.Sigma, Sigma[0] if Sigma.ndim == 3 else Sigma, given)
        self.theta.check_constants(Sigma)
        return Sigma

    def _flat(self, which: Input, value: arrays.Matrices, form: int = 0) -> Setting:
        if arrays.is_stagewise(value):
            data = np.concatenate([matrix.ravel() for matrix in value])
            return Setting(which, data, form | STAGEWISE)
        return Setting(which, np.ravel(value), form | MATRIX)

    def _setting(self, which: Input, value: Any, given: Shape | None, form: int = 0) -> Setting:
        """For a value that is converted already."""
        if not arrays.is_symbolic(value):
            self.check_shapes(which, value, given)
            return self._flat(which, value, form)
        if not arrays.same_expressions(value, self.expressions.get(which)):
            name = self._shapes.expected(which).name
            raise TypeError(f"{name} must be numeric here, or the expression that the spec has")
        return Setting(which, np.zeros(0), form | FROM_MODEL)

    def _factors(self, which: Input, value: object) -> Setting:
        factors = check_factors(which.name, value, self.spec.tighten)
        return Setting(which, self.rows.factors(which.name, factors).ravel(), MATRIX)

    def _riccati(self, riccati: Riccati) -> Iterator[Setting | Mode]:
        riccati = fitted_riccati(riccati, self._sizes) if self._uniform else riccati
        if riccati.Q is None or riccati.Q_e is None:
            yield Setting(Input.weight, np.zeros(0), FROM_MODEL)
            yield Setting(Input.weight_e, np.zeros(0), FROM_MODEL)
        else:
            path, end = range(self.N), range(self.N, self.N + 1)
            for name, size, stages in (("Q", "nx", path), ("R", "nu", path), ("Q_e", "nx", end)):
                expected = Expected(f"Riccati's {name}", size, size, stages)
                self._shapes.check(expected, getattr(riccati, name), given_shape(riccati, name))
            yield self._flat(Input.weight, stage_weights(riccati))
            yield self._flat(Input.weight_e, riccati.Q_e)
        tau = riccati.tau
        yield Mode("use_riccati", (riccati.barrier or 0, 1.0 if isinstance(tau, Mapping) else tau))
        if isinstance(tau, Mapping):
            yield self._factors(Input.tau, tau)

    def fitted_density(self, density: Density) -> Density:
        """With its arrays in the shapes that this problem calls for."""
        matrices = matrices_of(density, Qc=("N", "nw", "nw"), G=("N", "nx", "nw"))
        changes = refitted(matrices, self._sizes | {"nw": self.nw[0]}) if self._uniform else {}
        return density.replace(**changes) if changes else density

    def _density(self, density: Density) -> Iterator[Setting]:
        if not self.continuous:
            raise ValueError("W can be a Density only if the spec's W is one")
        density = self.fitted_density(density)
        yield self._setting(Input.W, density.Qc, given_shape(density, "Qc"), CONTINUOUS)
        if density.G is not None:
            yield self._setting(Input.G, density.G, given_shape(density, "G"))

    def _disturbance(self, disturbance: Disturbance) -> Iterator[Setting | Mode]:
        disturbance = fitted_disturbance(disturbance, self._sizes)
        G = np.eye(self.dims[1].nx) if disturbance.G is None else disturbance.G
        nd = min(arrays.sizes(G, 1))
        if isinstance(disturbance, Box):
            kind, name = BOX, "half_widths"
            sizes = disturbance.half_widths[..., None, :]
        else:
            kind, name, sizes = ELLIPSOID, "shape", disturbance.shape
        if sizes.shape[-1] != nd:
            needs = (
                f"has no G, so it needs an entry for each of the {nd} states"
                if disturbance.G is None
                else f"needs an entry for each of the {nd} columns of its G"
            )
            raise ValueError(
                f"The disturbance {needs}, but {name} has shape {given_shape(disturbance, name)}"
            )
        self.per_stage(f"The disturbance's {name}", sizes)
        yield Mode("use_disturbance", (kind, nd))
        yield self._setting(Input.disturbance_G, G, given_shape(disturbance, "G"))
        yield self._flat(Input.disturbance, sizes)

    def settings(self, which: Input, value: Any) -> Iterator[Setting | Mode]:
        """Check and flatten whatever the user gave for one input."""
        if which == Input.gamma:
            yield self._factors(which, value)
        elif which == Input.disturbance:
            yield from self._disturbance(check_disturbance(value))
        elif which == Input.K and isinstance(value, Riccati):
            yield from self._riccati(value)
        elif which == Input.W and isinstance(value, Density):
            yield from self._density(value)
        elif which == Input.Sigma and not self.parameters:
            raise ValueError("Sigma needs a spec with uncertain parameters")
        elif which == Input.V and not self.outputs:
            raise ValueError("V needs a spec with a sensor")
        elif which == Input.V and arrays.is_symbolic(value):
            yield self._setting(which, arrays.matrices_or_expressions("V", value, True), None)
        else:
            yield self._flat(which, self.matrices(which, value))

    def initial_settings(self, given_rows: Collection[int] = ()) -> Iterator[Setting | Mode]:
        """All that the spec says. The core knows from the model which inputs are expressions.

        `given_rows` are those that the initial state decides.
        """
        spec, sensor = self.spec, self.spec.sensor
        for name in ("P0", "W", "W_add", "G", "K", "gamma", "disturbance"):
            value = as_given(spec, name)
            if value is not None and not arrays.is_symbolic(value):
                yield from self.settings(Input[name], value)
        if spec.extra_backoff is not None:
            extra = self.rows.amounts("extra_backoff", spec.extra_backoff, given_rows)
            yield Setting(Input.extra_backoff, extra.ravel(), MATRIX)
        if self.parameters:
            yield from self.settings(Input.Sigma, self.theta.covariance)
        if sensor:
            yield self._setting(Input.sensor, sensor.y, given_shape(sensor, "y"))
            yield self._setting(Input.V, sensor.V, given_shape(sensor, "V"))
        if sensor and sensor.angles:
            wraps = np.isin(range(self.outputs), sensor.angles)
            yield Setting(Input.angles, wraps.astype(np.float64), MATRIX)

    def tables(self) -> dict[str, list[int]]:
        """The arrays of `zoro_plan`. A trailing 0 keeps those over the rows from being empty."""
        return {
            "nw": self.nw,
            "first": self.rows.first.tolist(),
            "position": [*(row.at for row in self.rows.rows), 0],
            "sides": [*(row.sides for row in self.rows.rows), 0],
        }

    def options(self) -> dict[str, int]:
        """The numbers in `zoro_options`, but for those of the parameters that it follows."""
        spec = self.spec
        return {
            "meet": int(spec.on_crossing == "meet"),
            "outputs": self.outputs,
            "order": spec.order,
            "continuous": int(self.continuous),
        }

    @property
    def needs_dynamics(self) -> bool:
        """Whatever they contain."""
        return self.continuous or self.spec.order == 2

    @property
    def needs_model(self) -> bool:
        others = self.parameters, self.expressions, self.ranges, self.spec.residual
        return self.needs_dynamics or any(others)
