"""`AcadosOcp`, `AcadosOcpSolver` and the rest, from the acados that this build of zoro uses.

After this import, `import acados_template` gives the same acados. On an acados older than 0.6.0,
an OCP that sets `solver_options.N_horizon` has the meaning and the defaults that 0.6.0 gives it.
What that acados cannot do is refused by name, and a field that no acados knows gives a warning.
"""

from typing import Any as _Any

from ._acados import acados_template as _acados_template

_template = _acados_template()

__all__ = [name for name in vars(_template) if not name.startswith("_")]
# With this, importing a name that needs a newer acados gets an error that says so.
__path__: list[str] = []


def __getattr__(name: str) -> _Any:
    if name not in __all__:
        raise AttributeError(f"this acados has no {name!r}")
    return getattr(_template, name)


def __dir__() -> list[str]:
    return __all__
