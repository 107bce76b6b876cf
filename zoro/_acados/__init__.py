"""All that knows `acados_template`: its releases, building, and every patch to it."""

from .building import build_solver, quietly
from .ocp import (
    EMBEDDED_FOLDER,
    EMBEDDED_HEADER,
    EMBEDDED_SOURCE,
    check_ocp,
    check_origin,
    dimensions,
    export_directory,
    is_multiphase,
    is_ocp,
    made_consistent,
    models,
    ocp_of,
    solver_name,
)
from .template import acados_template

__all__ = [
    "EMBEDDED_FOLDER",
    "EMBEDDED_HEADER",
    "EMBEDDED_SOURCE",
    "acados_template",
    "build_solver",
    "check_ocp",
    "check_origin",
    "dimensions",
    "export_directory",
    "is_multiphase",
    "is_ocp",
    "made_consistent",
    "models",
    "ocp_of",
    "quietly",
    "solver_name",
]
