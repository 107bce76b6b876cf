"""Robust and stochastic MPC for acados, by zero-order robust optimisation (zoRO)."""

import importlib as _importlib
import os as _os
import sys as _sys

__version__ = "0.1.0"

# Each name is imported on first use, so that `import zoro` loads neither NumPy nor acados.
_MODULES = {
    "_acados": ["build_solver"],
    "_checks": [
        "ClosedLoop",
        "ConstraintCheck",
        "StepError",
        "Study",
        "Validation",
        "calibrate",
        "simulate",
        "study",
        "validate",
    ],
    "_control": ["CUpdate", "Estimate", "Solution", "Timings", "ZoroSolver"],
    "_deploy": ["embed", "export"],
    "_errors": [
        "BuildError",
        "CrossedBoundsError",
        "ModelMismatchError",
        "NotLinearizedError",
        "NumericalError",
        "QPError",
        "StaleSolverError",
        "UnsupportedError",
        "UpdateError",
        "WrongAcadosError",
        "ZoroError",
    ],
    "_native": ["build_info", "get_include", "kernels"],
    "_spec": [
        "BoundedParameters",
        "Box",
        "Density",
        "Ellipsoid",
        "GaussianProcess",
        "Residual",
        "Riccati",
        "Sensor",
        "TubeSpec",
        "UncertainParameters",
        "gamma_for",
    ],
    "_tube": ["SolverPtr", "Tube", "attach", "propagate_and_tighten"],
}
_HOMES = {name: module for module, names in _MODULES.items() for name in names}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> object:
    if name in ("acados", "plot"):
        return _importlib.import_module(f".{name}", __name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'zoro' has no attribute {name!r}")
    globals()[name] = getattr(_importlib.import_module(f".{_HOMES[name]}", __name__), name)
    return globals()[name]


def __dir__() -> list[str]:
    return [*__all__, "__version__", "acados", "plot"]


# Pickles of the first release name these modules, which are gone. Their classes are all here.
for _module in ("_parameters", "_riccati", "_solution", "_studies", "_validation"):
    _sys.modules[f"{__name__}.{_module}"] = _sys.modules[__name__]

# Python run in a source checkout finds this folder first, and the built parts where installed.
if not _os.path.exists(_os.path.join(__path__[0], "_build_info.json")):
    __path__ = _importlib.import_module("pkgutil").extend_path(__path__, __name__)
