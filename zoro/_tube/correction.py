"""Makes the C object that corrects the cost gradient for the backoffs."""

from typing import Any

from .._errors import UnsupportedError
from .._model import model_address
from .._native import core
from .registry import SolverEntry


def check_correction(correction: object) -> None:
    if correction not in (None, "backoff", "adjoint"):
        raise ValueError(f"correction must be None, 'backoff' or 'adjoint', not {correction!r}")


def make_correction(entry: SolverEntry, correction: Any) -> core.Correction | None:
    """For the entry's present tube."""
    if correction is None:
        return None
    link = entry.require_tube()
    if correction == "adjoint" and link.plan.spec.residual:
        raise UnsupportedError(
            "correction='adjoint' would lack the curvature of the spec's residual, and the slope "
            "of its variance. Use correction='backoff'."
        )
    model = model_address(entry.ocp, link.plan, correction)
    if (globalization := entry.ocp.solver_options.globalization) != "FIXED_STEP":
        raise UnsupportedError(
            f"A correction does not support globalization {globalization}, whose merit function "
            "would not see it"
        )
    entry.check_model()
    made = core.Correction()
    link.require(made.create(link, model, correction == "adjoint"))
    return made
