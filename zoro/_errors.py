"""The exceptions. A malformed argument raises `ValueError` or `TypeError` instead."""

import sys
import warnings
from types import FrameType


def warn(message: str) -> None:
    """A warning that points at the user's line, however deep in zoro it arises."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").split(".")[0] in ("zoro", "contextlib"):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, stacklevel=level)


class ZoroError(Exception):
    """Base of all of zoro's own errors.

    Attributes:
        stage: The stage at fault, or None if there is no single one.
    """

    __module__ = "zoro"

    stage: int | None = None

    def __init__(self, message: str, **details: object) -> None:
        super().__init__(message)
        self.__dict__.update(details)


class BuildError(ZoroError):
    """Generating or compiling code failed. The message holds the tool's output."""

    __module__ = "zoro"


class WrongAcadosError(ZoroError):
    """The solver, or a loaded library, is not from the acados that zoro was built against."""

    __module__ = "zoro"


class StaleSolverError(ZoroError):
    """The solver was freed or re-created."""

    __module__ = "zoro"


class UnsupportedError(ZoroError):
    """The problem uses something that this feature, or this acados, cannot serve."""

    __module__ = "zoro"


class ModelMismatchError(ZoroError):
    """The OCP's model is not the one that the solver was compiled from."""

    __module__ = "zoro"


class NotLinearizedError(ZoroError):
    """The preparation phase, or the tube's first update, has not run yet."""

    __module__ = "zoro"


class NumericalError(ZoroError):
    """The linearisation, the model, the gains or the tube is not finite."""

    __module__ = "zoro"


class CrossedBoundsError(ZoroError):
    """Tightening would make hard bounds cross.

    Attributes:
        field: The bound vector, such as "ubx".
        position: The constraint's position in it.
        backoff: The backoffs of both sides together.
        room: The distance between the nominal bounds.
    """

    __module__ = "zoro"

    field: str
    position: int
    backoff: float
    room: float


class QPError(ZoroError):
    """The QP was not solved.

    Attributes:
        status: acados's status for the iteration.
        qp_status: The QP solver's.
    """

    __module__ = "zoro"

    status: int
    qp_status: int


class UpdateError(ZoroError):
    """A custom update failed without raising an exception of its own.

    Attributes:
        status: What it returned.
    """

    __module__ = "zoro"

    status: int
