"""What the user declares about a tube: checked, and fitted to a problem's dimensions."""

from . import arrays
from .arrays import Array
from .chance import gamma_for, violation_rate
from .description import as_spec
from .parameters import UncertainParameters
from .plan import Plan
from .riccati import Riccati
from .rows import Dims, Row
from .tighten import FIELDS, unknown
from .tube_spec import TubeSpec

__all__ = [
    "FIELDS",
    "Array",
    "Dims",
    "Plan",
    "Riccati",
    "Row",
    "TubeSpec",
    "UncertainParameters",
    "arrays",
    "as_spec",
    "gamma_for",
    "unknown",
    "violation_rate",
]
