"""acados's own zoRO update, which an OCP may still ask for."""

from typing import Any


def has_builtin_update(ocp: Any) -> bool:
    """Whether the OCP's custom update is acados's own zoRO."""
    return any("zoro_template" in pair[0] for pair in ocp.solver_options.custom_templates)


def take_description(ocp: Any) -> Any:
    """Remove acados's own zoRO from the OCP, and return its description or None.

    A custom update of the user's own stays.
    """
    description = getattr(ocp, "zoro_description", None)
    if description is not None:
        ocp.zoro_description = None
    if has_builtin_update(ocp):
        options = ocp.solver_options
        options.custom_templates, options.custom_update_copy = [], True
        options.custom_update_filename = options.custom_update_header_filename = ""
    return description
