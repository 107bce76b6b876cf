"""Custom updates in C."""

import ctypes
import weakref
from collections.abc import Callable

from .._spec import Guarded
from .._tube import address_of


class CUpdate(Guarded):
    """A custom update in C, which keeps `ZoroSolver.step` free of Python.

    Args:
        function: `int f(void *state, const zoro_context *context)`, which returns 0 unless it
            fails; see `zoro_custom.h` in `zoro.get_include()`. A ctypes function or an address.
        state: Passed to it: an address, a ctypes pointer, or a ctypes structure or array.
        cleanup: `void f(void *state)`, called once when this object is no longer in use.
    """

    __module__ = "zoro"

    def __init__(
        self,
        function: Callable[..., int] | int,
        state: object = None,
        cleanup: Callable[..., None] | int | None = None,
    ) -> None:
        if isinstance(state, ctypes.Structure | ctypes.Array):
            state = ctypes.pointer(state)
        pointer = 0 if state is None else address_of("state", state)
        self.addresses = (address_of("function", function), pointer)
        # The arguments stay referenced: they may own the code and the memory.
        self._owned = (function, state, cleanup)
        if cleanup is not None:
            release = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(address_of("cleanup", cleanup))
            weakref.finalize(self, lambda _owned: release(pointer), self._owned)
