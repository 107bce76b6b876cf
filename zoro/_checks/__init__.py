"""Whether a tube holds: sampling, verdicts and closed-loop studies."""

from .sampling import tube_of
from .studies import ClosedLoop, Study, simulate, study
from .validation import ConstraintCheck, Validation, validate

__all__ = [
    "ClosedLoop",
    "ConstraintCheck",
    "Study",
    "Validation",
    "simulate",
    "study",
    "tube_of",
    "validate",
]
