"""What is uncertain, and which constraints make room for it."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal

from numpy.typing import ArrayLike
from typing_extensions import Self

from . import arrays
from .chance import Chance, asked_as_before
from .density import Density
from .disturbances import Box, Disturbance, Ellipsoid, check_disturbance
from .frozen import Frozen, Matrix, can_agree, given_shape, matrices_of, refitted
from .parameters import Parameters, check_parameters
from .readings import Sizes, scalar_hint
from .residuals import GaussianProcess, Residual
from .riccati import Riccati
from .sensor import Sensor, fitted_sensor
from .tighten import Amounts, Factors, check_amounts, check_factors, check_tighten

if TYPE_CHECKING:
    from casadi import MX, SX


class TubeSpec(Frozen):
    """An immutable description of a tube, checked when it is made.

    ::

        P[k+1]     = (A[k] - B[k] K[k]) P[k] (A[k] - B[k] K[k])' + G[k] W[k] G[k]'
        backoff[i] = gamma * sqrt(j P[k] j'),   j = dh_i/dx - dh_i/du K[k]

    Args:
        W: The covariance of the random noise per step: (nw,) diagonal, (nw, nw), (N, nw) diagonals,
            (N, nw, nw), or a CasADi expression of the model's x, u and p. A `Density` states it in
            continuous time. By default there is no random noise.
        P0: The covariance of the first state: (nx,) diagonal or (nx, nx). Zero by default.
        G: How the noise enters: (nx, nw), (N, nx, nw) or an expression. The identity by default.
        K: The gain in u = u_nominal - K (x - x_nominal): (nu, nx), (N, nu, nx) or a `Riccati`.
            Zero by default.
        gamma: How many standard deviations the plan keeps from each bound. It is a number, or a
            mapping by the keys of `tighten` to a number or one per row. With
            tighten="all", a key such as "lh" also serves "lh_0" and "lh_e" unless they are given.
            By default it is `gamma_for(probability)`, or 1 without a probability.
        probability: How likely each side of each bound must be to hold at each stage, given like
            gamma. The checks judge by it. By default it is what `gamma_for` was asked, or else the
            Gaussian probability of gamma. Only that last one follows a gamma given at run time.
        extra_backoff: Fixed amounts in the constraints' units, which are added to the backoffs. It
            is given like gamma, but a key that is left out gets none, and a key may map stages to
            its numbers. At stage 0, a constraint that no control enters gets one only from its
            own key, such as "lh_0". `calibrate` finds these amounts.
        tighten: "all" is every inequality at every stage. Otherwise it maps acados's bound names
            (lbx ubx lbu ubu lg ug lh uh lphi uphi, with `_0` or `_e` for the first and last stage)
            to positions in that bound vector, to "all", or to a mapping from stages to either.
            `lbu` and `ubu` cover stage 0 unless their `_0` key is given. "all" leaves out
            equalities and sides that cannot be passed, such as the lower one of 0 <= v**2 <= 1.
            The initial state is never tightened.
        W_add: Added to W at each stage: (N, nw) diagonals or (N, nw, nw). Added to a `Density`,
            it is a density too.
        parameters: `UncertainParameters` or `BoundedParameters` of the model, or a list of them. No
            entry of `model.p` may be named twice.
        on_crossing: "raise", or "meet" to let hard bounds that would cross meet. The two sides then
            share the room in proportion to their backoffs.
        disturbance: A `Box` or an `Ellipsoid` that holds a disturbance at every step, beside the
            random noise. Each backoff gains its worst case, which gamma does not scale.
        sensor: A `Sensor`, if the feedback acts on a Kalman filter's estimate. By default it sees
            the true state.
        order: With 2, the curvature of the dynamics and the constraints counts. The mean then
            leaves the plan (`Tube.mean`), P and the deviations gain their second-order terms, and
            each side's backoff is the constraint's mean shift towards that side plus gamma
            deviations, never below 0.
        residual: A learned term of the dynamics: a `GaussianProcess` or a `Residual`. Its mean is
            in the plan, and its uncertainty in the tube.

    Where dimensions change along the horizon, give a list with one matrix per stage.

    Example:
        ```python
        spec = zoro.TubeSpec(W=[1e-4, 1e-3], K=zoro.Riccati(), gamma=zoro.gamma_for(0.99))
        upper_only = spec.replace(tighten={"ubx": [0]})
        ```
    """

    __module__ = "zoro"

    W: Any
    P0: arrays.Array | None
    G: Any
    K: arrays.Matrices | Riccati | None
    gamma: Factors
    probability: Factors
    extra_backoff: Amounts | None
    tighten: Any  # "all", or a mapping
    W_add: arrays.Matrices | None
    parameters: Any  # one, a tuple or None
    on_crossing: str
    disturbance: Disturbance | None
    sensor: Sensor | None
    order: int
    residual: GaussianProcess | Residual | None

    def __init__(
        self,
        W: "ArrayLike | SX | MX | Density | None" = None,
        *,
        P0: ArrayLike | None = None,
        G: "ArrayLike | SX | MX | None" = None,
        K: ArrayLike | Riccati | None = None,
        gamma: float | Mapping[str, ArrayLike] | None = None,
        probability: float | Mapping[str, ArrayLike] | None = None,
        extra_backoff: float | Mapping[str, ArrayLike | Mapping[int, ArrayLike]] | None = None,
        tighten: Mapping[str, ArrayLike | Mapping[int, ArrayLike]] | Literal["all"] = "all",
        W_add: ArrayLike | None = None,
        parameters: Parameters | Sequence[Parameters] | None = None,
        on_crossing: Literal["raise", "meet"] = "raise",
        disturbance: Box | Ellipsoid | None = None,
        sensor: Sensor | None = None,
        order: int = 1,
        residual: GaussianProcess | Residual | None = None,
    ) -> None:
        if on_crossing not in ("raise", "meet"):
            raise ValueError(f"on_crossing must be 'raise' or 'meet', not {on_crossing!r}")
        if not isinstance(sensor, Sensor | None):
            raise TypeError(f"sensor must be a zoro.Sensor, not {type(sensor).__name__}")
        if not isinstance(residual, GaussianProcess | Residual | None):
            raise TypeError(
                "residual must be a zoro.GaussianProcess or a zoro.Residual, not "
                f"{type(residual).__name__}"
            )
        if (order := arrays.count("order", order, 1)) > 2:
            raise ValueError(f"order must be 1 or 2, not {order}")
        if isinstance(W, Disturbance):
            raise TypeError(f"W is random noise; give the {type(W).__name__} as disturbance")
        if isinstance(W, Density) and W.G is not None and G is not None:
            raise ValueError("G is given twice: to the Density and to the TubeSpec")
        rows = check_tighten(tighten)
        if isinstance(K, Riccati):
            check_factors("tau", K.tau, rows)
        chance = Chance(gamma, probability, rows)
        extra = (
            None if extra_backoff is None else check_amounts("extra_backoff", extra_backoff, rows)
        )
        self._remember(W=W, P0=P0, G=G, K=K, W_add=W_add)
        if P0 is not None and (first := arrays.numeric("P0", P0)).ndim > 2:
            P0 = first.squeeze()
        if not isinstance(W, Density | None):
            W = arrays.matrices_or_expressions("W", W, symmetric=True)
        self._freeze(
            W=W,
            P0=None if P0 is None else arrays.frozen(arrays.covariance("P0", P0)),
            G=None if G is None else arrays.matrices_or_expressions("G", G, symmetric=False),
            K=K if isinstance(K, Riccati | None) else arrays.matrices("K", K, symmetric=False),
            gamma=chance.gamma,
            probability=chance.probability,
            extra_backoff=extra,
            _chance=chance,
            tighten=rows,
            W_add=None if W_add is None else arrays.matrices("W_add", W_add, symmetric=True),
            parameters=check_parameters(parameters),
            on_crossing=on_crossing,
            disturbance=None if disturbance is None else check_disturbance(disturbance),
            sensor=sensor,
            order=order,
            residual=residual,
        )
        self._check_agreement()

    def replace(self, **changes: object) -> Self:
        """A copy with some of the constructor's arguments changed.

        What `gamma_for` was asked stays the probability, unless the new gamma comes from it too.
        """
        spec = super().replace(**changes)
        if "gamma" not in changes:
            return spec
        gamma = asked_as_before(*(chance_of(each).given["gamma"] for each in (self, spec)))
        return Frozen.replace(spec, gamma=gamma)

    def _original_arguments(self) -> dict[str, Any]:
        return super()._original_arguments() | chance_of(self).given

    def _check_agreement(self) -> None:
        """Compare the sizes that the matrices imply with each other."""
        (W, G), size = noise_of(self), arrays.sizes
        noise = "Qc" if isinstance(self.W, Density) else "W"
        nw = {noise: size(W, 0), "W_add": size(self.W_add, 0), "G": size(G, 1)}
        nx = {"P0": size(self.P0, 0), "K": size(None if isinstance(self.K, Riccati) else self.K, 1)}
        nx |= {noise: nw[noise]} if G is None else {"G": size(G, 0)}
        if 0 in nw[noise]:
            raise ValueError("W is empty; for no noise leave it out")
        if any(len(found) > 1 for found in (*nw.values(), *nx.values())):
            return  # only the solver's dimensions can tell

        def has(name: str, count: int) -> str:
            shape = given_shape(self, name)
            return f"{name} has {count}" + (f" by its shape {shape}" if shape else "")

        for what, sizes in (("nw", nw), ("nx", nx)):
            differ = len(set.union(*sizes.values())) > 1 and not arrays.is_stagewise(W)
            if differ and not can_agree(_matrices(self)):
                found = ", ".join(has(name, min(n)) for name, n in sizes.items() if n)
                hints = (scalar_hint(name, given_shape(self, name)) for name in ("W", "P0"))
                raise ValueError(f"The shapes disagree on {what}: {found}{max(hints)}")


def chance_of(spec: TubeSpec) -> Chance:
    chance: Chance = vars(spec)["_chance"]
    return chance


def _matrices(spec: TubeSpec) -> dict[str, Matrix]:
    """Those of a `Density` included."""
    nw = "nx" if noise_of(spec)[1] is None else "nw"
    W, G = ("N", nw, nw), ("N", "nx", "nw")
    own = matrices_of(spec, W=W, W_add=W, G=G, P0=("nx", "nx"), K=("N", "nu", "nx"))
    return own | (matrices_of(spec.W, Qc=W, G=G) if isinstance(spec.W, Density) else {})


def fitted_spec(spec: TubeSpec, sizes: Sizes) -> TubeSpec:
    """With its arrays in the shapes that N, nx and nu call for."""
    changes = refitted(_matrices(spec), sizes)
    changes.pop("W_add", None)  # it is read like the keyword, once nw is settled
    if isinstance(density := spec.W, Density):
        names = ("Qc",) if density.G is None else ("Qc", "G")
        if inner := {name: changes.pop(name) for name in names if name in changes}:
            changes["W"] = density.replace(**inner)
    if spec.sensor and (sensor := fitted_sensor(spec.sensor, sizes)) is not spec.sensor:
        changes["sensor"] = sensor
    return spec.replace(**changes) if changes else spec


def noise_of(spec: TubeSpec) -> tuple[Any, Any]:
    """The tube's W and G. A `Density` supplies both."""
    if isinstance(spec.W, Density):
        return spec.W.Qc, spec.G if spec.W.G is None else spec.W.G
    return spec.W, spec.G
