"""`zoro-bench info`: what this installation uses."""

from .._command import experiment
from .._reporting import Report, Table, environment


@experiment
def command() -> Report:
    """Say which acados, BLASFEO and kernel are in use."""
    table = Table("info", "In use", {"item": ("item", ""), "value": ("value", "")})
    for item, value in environment().items():
        table.add(item, ", ".join(value) if isinstance(value, list) else str(value))
    return Report([table])
