"""Noise that is known in continuous time."""

from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike

from . import arrays
from .frozen import Frozen, can_agree, matrices_of

if TYPE_CHECKING:
    from casadi import MX, SX


class Density(Frozen):
    """A value for `W`: white noise on the state's derivative.

    ::

        dx/dt = f(x, u) + G w(t),   E[w(t) w(s)'] = Qc delta(t - s)

    Each step adds the integral of exp(J t) G Qc G' exp(J t)' over its own dt to P, where J is
    df/dx in the middle of the step. So the noise keeps its meaning when the grid changes, and it
    reaches within one step the states that it drives only through others. The model must be in
    continuous time (ERK or IRK).

    To change the density at run time, pass another `Density` as W. A plain W is always the
    covariance per step.

    Args:
        Qc: The spectral density, in the squared units of w times seconds: (nw,) diagonal,
            (nw, nw), (N, nw, nw), or a CasADi expression of the model's x, u and p.
        G: How the noise enters dx/dt: (nx, nw), (N, nx, nw) or an expression. It becomes the
            tube's G. Without it that stays as it is, which by default is the identity.

    Example:
        ```python
        noisy_force = zoro.Density([0.02], G=[[0.0], [1.0]])
        solver = zoro.ZoroSolver(ocp, spec.replace(W=noisy_force))
        ```
    """

    __module__ = "zoro"

    Qc: Any
    G: Any

    def __init__(self, Qc: "ArrayLike | SX | MX", G: "ArrayLike | SX | MX | None" = None) -> None:
        self._freeze(
            Qc=arrays.matrices_or_expressions("Qc", Qc, symmetric=True),
            G=None if G is None else arrays.matrices_or_expressions("G", G, symmetric=False),
        )
        self._remember(Qc=Qc, G=G)
        rows, columns = arrays.sizes(self.Qc, 0), arrays.sizes(self.G, 1)
        if 0 in rows:
            raise ValueError("Qc is empty; for no noise leave W out")
        axes = {"Qc": ("N", "nw", "nw"), "G": ("N", "nx", "nw")}
        if columns and rows != columns and not can_agree(matrices_of(self, **axes)):
            raise ValueError(f"The shapes disagree on nw: Qc has {min(rows)}, G has {min(columns)}")
