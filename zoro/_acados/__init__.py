"""Talks to `acados_template`: imports it, reads its problems and solvers, and builds them."""

from .building import build_solver
from .ocp import (
    EMBEDDED_FOLDER,
    EMBEDDED_HEADER,
    EMBEDDED_SOURCE,
    check_ocp,
    check_origin,
    dimensions,
    export_directory,
    has_builtin_update,
    is_multiphase,
    is_ocp,
    models,
    redirect_output,
    solver_name,
    stage_constraints,
    suits_casadi,
    take_description,
)
from .problems import consistent_copy, first_stage_is_path, ocp_of
from .quiet import quietly, working_directory
from .solver_object import (
    before_growth,
    before_solves,
    changed_options,
    given_ocp,
    last_calls,
    listen,
    parameter_setter,
    record_status,
)
from .template import acados_template

__all__ = [
    "EMBEDDED_FOLDER",
    "EMBEDDED_HEADER",
    "EMBEDDED_SOURCE",
    "acados_template",
    "before_growth",
    "before_solves",
    "build_solver",
    "changed_options",
    "check_ocp",
    "check_origin",
    "consistent_copy",
    "dimensions",
    "export_directory",
    "first_stage_is_path",
    "given_ocp",
    "has_builtin_update",
    "is_multiphase",
    "is_ocp",
    "last_calls",
    "listen",
    "models",
    "ocp_of",
    "parameter_setter",
    "quietly",
    "record_status",
    "redirect_output",
    "solver_name",
    "stage_constraints",
    "suits_casadi",
    "take_description",
    "working_directory",
]
