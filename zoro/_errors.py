"""The exceptions. A malformed argument raises `ValueError` or `TypeError` instead."""


class ZoroError(Exception):
    """Base of all of zoro's own errors.

    Attributes:
        stage: The stage at fault, or None if there is no single one.
    """

    stage: int | None = None

    def __init__(self, message: str, **details: object) -> None:
        super().__init__(message)
        self.__dict__.update(details)


class BuildError(ZoroError):
    """Generating or compiling code failed. The message holds the tool's output."""


class WrongAcadosError(ZoroError):
    """The solver, or a loaded library, is not from the acados that zoro was built against."""


class StaleSolverError(ZoroError):
    """The solver was freed or re-created."""


class UnsupportedError(ZoroError):
    """The problem uses something that this feature, or this acados, cannot serve."""


class NotLinearizedError(ZoroError):
    """The preparation phase, or the tube's first update, has not run yet."""


class NumericalError(ZoroError):
    """The linearisation, the model, the gains or the tube is not finite."""


class CrossedBoundsError(ZoroError):
    """Tightening would make hard bounds cross.

    Attributes:
        field: The bound vector, such as "ubx".
        position: The constraint's position in it.
        backoff: The backoffs of both sides together.
        room: The distance between the nominal bounds.
    """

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

    status: int
    qp_status: int


class UpdateError(ZoroError):
    """A custom update failed without raising an exception of its own.

    Attributes:
        status: What it returned.
    """

    status: int
