"""Whether a tube holds: sampling, verdicts and closed-loop studies."""

from .bounds import Bound
from .calibration import calibrate
from .closed_loop import simulate
from .controllers import Solver
from .corners import corner_paths
from .horizon import Horizon
from .runs import ClosedLoop, StepError, Study
from .studies import study
from .validation import validate
from .verdicts import ConstraintCheck, Validation, gravest

__all__ = [
    "Bound",
    "ClosedLoop",
    "ConstraintCheck",
    "Horizon",
    "Solver",
    "StepError",
    "Study",
    "Validation",
    "calibrate",
    "corner_paths",
    "gravest",
    "simulate",
    "study",
    "validate",
]
