"""A checked handle on acados's C structures."""

import ctypes
import numbers
from typing import TYPE_CHECKING, Any

from typing_extensions import Self

from .._acados import check_ocp, consistent_copy, ocp_of
from .._native import core
from .._spec import Guarded, arrays
from .registry import SolverEntry, entry_at, entry_of, present_entry

if TYPE_CHECKING:
    from acados_template import AcadosOcp, AcadosOcpSolver

    from zoro import ZoroSolver


def address_of(name: str, value: Any) -> int:
    """An integer, or the address that a ctypes pointer or function holds."""
    if isinstance(value, ctypes.c_void_p | ctypes._Pointer | ctypes._CFuncPtr):  # type: ignore[attr-defined]
        value = ctypes.cast(value, ctypes.c_void_p).value or 0
    if not isinstance(value, numbers.Integral):  # a float may have lost an address's last digits
        raise TypeError(f"{name} must be a whole number or a ctypes pointer, not {value!r}")
    address = arrays.count(name, value, 0)
    if not 0 < address <= ctypes.c_size_t(-1).value:
        raise ValueError(f"{name} is not an address: {address}")
    return address


class SolverPtr(Guarded, core.SolverProxy):
    """The addresses of an acados solver's C structures, checked.

    Args:
        solver: An `AcadosOcpSolver` (ctypes or Cython), a `ZoroSolver` or another `SolverPtr`.
        ocp: Its `AcadosOcp`. Only needed if the solver does not keep it (the Cython one), and
            then only for what evaluates the model: state-dependent noise, uncertain parameters,
            corrections and `validate`.

    Attributes:
        owner: The object that this keeps alive.
    """

    __module__ = "zoro"
    _related_calls = (core.propagate_and_tighten,)

    owner: object

    def __init__(
        self, solver: "AcadosOcpSolver | ZoroSolver | SolverPtr", *, ocp: "AcadosOcp | None" = None
    ) -> None:
        self._hold(present_entry(solver), solver, ocp)

    @classmethod
    def from_addresses(
        cls,
        nlp_config: int | ctypes.c_void_p,
        nlp_dims: int | ctypes.c_void_p,
        nlp_in: int | ctypes.c_void_p,
        nlp_out: int | ctypes.c_void_p,
        nlp_solver: int | ctypes.c_void_p,
        *,
        owner: object = None,
        ocp: "AcadosOcp | None" = None,
    ) -> Self:
        """From what a C capsule's `<name>_acados_get_nlp_*` functions return.

        The addresses are integers or ctypes pointers. zoro cannot see such a solver being freed:
        `owner` is kept alive, and the rest is up to the caller.
        """
        given = {
            "nlp_config": nlp_config,
            "nlp_dims": nlp_dims,
            "nlp_in": nlp_in,
            "nlp_out": nlp_out,
            "nlp_solver": nlp_solver,
        }
        addresses = tuple(address_of(name, value) for name, value in given.items())
        if ocp_of(owner) is not None:  # a solver object, which can be watched
            present_entry(owner)
        pointer = cls.__new__(cls)
        pointer._hold(entry_at(addresses), owner, ocp)
        return pointer

    def _hold(self, entry: SolverEntry, owner: Any, ocp: Any) -> None:
        if ocp is not None:
            check_ocp(ocp)
            entry.ocp = consistent_copy(ocp)
        super().__init__(entry)
        self.owner = owner

    def __repr__(self) -> str:
        return f"<SolverPtr to the nlp_solver at {entry_of(self).addresses[-1]:#x}>"
