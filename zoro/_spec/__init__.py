"""What the user declares about a tube: checked, and fitted to a problem's dimensions."""

from . import arrays
from .arrays import Array
from .chance import gamma_for, violation_rate
from .density import Density
from .description import as_spec
from .disturbances import Box, Disturbance, Ellipsoid
from .parameters import UncertainParameters
from .plan import Mode, Plan, Setting
from .riccati import Riccati
from .rows import Dims, Row
from .sensor import Sensor
from .tighten import FIELDS, unknown
from .tube_spec import TubeSpec

__all__ = [
    "FIELDS",
    "Array",
    "Box",
    "Density",
    "Dims",
    "Disturbance",
    "Ellipsoid",
    "Mode",
    "Plan",
    "Riccati",
    "Row",
    "Sensor",
    "Setting",
    "TubeSpec",
    "UncertainParameters",
    "arrays",
    "as_spec",
    "gamma_for",
    "unknown",
    "violation_rate",
]
