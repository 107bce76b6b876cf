"""Results as tables, JSON and progress. `figures` is imported apart, since it loads Matplotlib."""

from .record import as_json, environment
from .tables import Report, Table
from .terminal import acados_silenced, progress, show

__all__ = ["Report", "Table", "acados_silenced", "as_json", "environment", "progress", "show"]
