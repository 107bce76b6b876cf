"""What the user declares about a tube: checked, and fitted to a problem's dimensions."""

from . import arrays
from .arrays import Array
from .assignments import Guarded, copied, lost_write
from .bounded import BoundedParameters, Ranges
from .chance import gamma_for, violation_rate
from .density import Density
from .description import as_spec
from .disturbances import Box, Disturbance, Ellipsoid
from .parameters import Parameters, UncertainParameters, of_kind
from .plan import Mode, Plan, Setting
from .readings import covariance_of, reshaped
from .residuals import GaussianProcess, Residual, table_of
from .riccati import Riccati
from .rows import Dims, Row, Rows
from .sensor import Sensor
from .stored_symbols import in_terms_of
from .tighten import FIELDS, check_tighten, unknown
from .tube_spec import TubeSpec, chance_of

__all__ = [
    "FIELDS",
    "Array",
    "BoundedParameters",
    "Box",
    "Density",
    "Dims",
    "Disturbance",
    "Ellipsoid",
    "GaussianProcess",
    "Guarded",
    "Mode",
    "Parameters",
    "Plan",
    "Ranges",
    "Residual",
    "Riccati",
    "Row",
    "Rows",
    "Sensor",
    "Setting",
    "TubeSpec",
    "UncertainParameters",
    "arrays",
    "as_spec",
    "chance_of",
    "check_tighten",
    "copied",
    "covariance_of",
    "gamma_for",
    "in_terms_of",
    "lost_write",
    "of_kind",
    "reshaped",
    "table_of",
    "unknown",
    "violation_rate",
]
