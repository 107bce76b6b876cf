"""Makes an acados older than 0.6.0 speak today's dialect. A current one never imports this."""

from .patches import modernized

__all__ = ["modernized"]
