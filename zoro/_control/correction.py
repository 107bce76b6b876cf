"""Makes the C object that corrects the cost gradient for the backoffs."""

from typing import Any

from .._errors import UnsupportedError
from .._model import model_address
from .._native import core
from .registry import Slot


def check_correction(correction: object) -> None:
    if correction not in (None, "backoff", "adjoint"):
        raise ValueError(f"correction must be None, 'backoff' or 'adjoint', not {correction!r}")


def make_correction(slot: Slot, correction: Any) -> core.Correction | None:
    """For the slot's present tube."""
    if correction is None:
        return None
    propagator = slot.require_tube()
    model = model_address(slot.ocp, propagator.plan, correction)
    if (globalization := slot.ocp.solver_options.globalization) != "FIXED_STEP":
        raise UnsupportedError(
            f"A correction does not support globalization {globalization}, whose merit function "
            "would not see it"
        )
    slot.check_model()
    made = core.Correction()
    propagator.require(made.create(propagator.core, model, correction == "adjoint"))
    return made
