"""`AcadosOcp`, `AcadosOcpSolver` and the rest, from the acados that this build of zoro uses.

After this import, `import acados_template` gives the same acados.
"""

from typing import Any as _Any

from ._acados import acados_template as _acados_template

_template = _acados_template()

__all__ = [name for name in vars(_template) if not name.startswith("_")]


def __getattr__(name: str) -> _Any:
    if name not in __all__:
        raise AttributeError(f"this acados has no {name!r}")
    return getattr(_template, name)


def __dir__() -> list[str]:
    return __all__
