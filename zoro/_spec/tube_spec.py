"""What is uncertain, and which constraints make room for it."""

from collections.abc import Mapping
from typing import Any

from numpy.typing import ArrayLike

from . import arrays
from .frozen import Frozen
from .parameters import UncertainParameters
from .riccati import Riccati
from .tighten import Gamma, Tighten, check_gamma, check_tighten


class TubeSpec(Frozen):
    """An immutable description of a tube, checked when it is made.

    ::

        P[k+1]     = (A[k] - B[k] K[k]) P[k] (A[k] - B[k] K[k])' + G[k] W[k] G[k]'
        backoff[i] = gamma * sqrt(j P[k] j'),   j = dh_i/dx - dh_i/du K[k]

    Args:
        W: The noise per step: (nw,) diagonal, (nw, nw), (N, nw, nw), or a CasADi expression of
            the model's x, u and p.
        P0: The initial uncertainty: (nx,) diagonal or (nx, nx). Zero by default.
        G: How the noise enters: (nx, nw), (N, nx, nw) or an expression. The identity by default.
        K: The gain in u = u_nominal - K (x - x_nominal): (nu, nx), (N, nu, nx) or a `Riccati`.
            Zero by default.
        gamma: A number, or a mapping by the keys of `tighten` to a number or one per row.
        tighten: Maps acados's bound names (lbx ubx lbu ubu lg ug lh uh lphi uphi, with `_0` or
            `_e` for the first and last stage) to positions in that bound vector, to "all", or to
            a mapping from stages to either. `lbu` and `ubu` cover stage 0 unless their `_0` key is
            given. "all" leaves out equalities, and the initial state is never tightened.
        W_add: Added to W at each stage: (N, nw) diagonals or (N, nw, nw).
        parameters: `UncertainParameters` of the model.
        on_crossing: "raise", or "meet" to let hard bounds that would cross meet in the middle.

    Where dimensions change along the horizon, give a list with one matrix per stage.
    """

    __module__ = "zoro"

    W: Any
    P0: arrays.Array | None
    G: Any
    K: arrays.Matrices | Riccati | None
    gamma: Gamma
    tighten: Tighten
    W_add: arrays.Matrices | None
    parameters: UncertainParameters | None
    on_crossing: str

    def __init__(
        self,
        W: Any,
        *,
        P0: ArrayLike | None = None,
        G: Any = None,
        K: ArrayLike | Riccati | None = None,
        gamma: float | Mapping[str, ArrayLike] = 1.0,
        tighten: Mapping[str, Any],
        W_add: ArrayLike | None = None,
        parameters: UncertainParameters | None = None,
        on_crossing: str = "raise",
    ) -> None:
        if on_crossing not in ("raise", "meet"):
            raise ValueError(f"on_crossing must be 'raise' or 'meet', not {on_crossing!r}")
        if not isinstance(parameters, UncertainParameters | None):
            kind = type(parameters).__name__
            raise TypeError(f"parameters must be UncertainParameters, not {kind}")
        rows = check_tighten(tighten)
        self._freeze(
            W=_noise("W", W),
            P0=None if P0 is None else arrays.frozen(arrays.covariance("P0", P0)),
            G=None if G is None else _noise("G", G),
            K=K if isinstance(K, Riccati | None) else arrays.matrices("K", K, symmetric=False),
            gamma=check_gamma(gamma, rows),
            tighten=rows,
            W_add=None if W_add is None else arrays.matrices("W_add", W_add, symmetric=True),
            parameters=parameters,
            on_crossing=on_crossing,
        )
        self._check_agreement()

    def _check_agreement(self) -> None:
        """Compare the sizes that the matrices imply with each other."""

        def size(value: Any, axis: int) -> set[int]:
            if value is None or isinstance(value, Riccati):
                return set()
            return {m.shape[axis] for m in (value if arrays.is_stagewise(value) else [value])}

        nw = {"W": size(self.W, 0), "W_add": size(self.W_add, 0), "G": size(self.G, 1)}
        nx = {"P0": size(self.P0, 0), "K": size(self.K, 1)}
        nx |= {"W": nw["W"]} if self.G is None else {"G": size(self.G, 0)}
        if 0 in nw["W"]:
            raise ValueError("W is empty; for no noise give zeros")
        if any(len(found) > 1 for found in (*nw.values(), *nx.values())):
            return  # only the solver's dimensions can tell
        for what, sizes in (("nw", nw), ("nx", nx)):
            if len(set.union(*sizes.values())) > 1 and not arrays.is_stagewise(self.W):
                found = ", ".join(f"{name} has {min(n)}" for name, n in sizes.items() if n)
                raise ValueError(f"The shapes disagree on {what}: {found}")

    def _arguments(self) -> dict[str, Any]:
        def plain(value: Any) -> Any:
            return {k: plain(v) for k, v in value.items()} if isinstance(value, Mapping) else value

        return {name: plain(value) for name, value in vars(self).items()}


def _noise(name: str, value: Any) -> Any:
    if not arrays.is_symbolic(value):
        return arrays.matrices(name, value, symmetric=name == "W")
    if isinstance(value, list | tuple):
        if any(isinstance(item, list | tuple) and arrays.is_symbolic(item) for item in value):
            raise TypeError(
                f"{name} must be one CasADi matrix, or one per stage; see casadi.blockcat"
            )
        converted = {id(item): _noise(name, item) for item in value}  # keeps repeats identical
        return tuple(converted[id(item)] for item in value)

    import casadi

    if name == "W" and value.is_vector():
        return casadi.diag(value)
    if name == "W" and not value.is_square():
        raise ValueError(f"W must be a square matrix or a diagonal, not of shape {value.shape}")
    return type(value)(value)
