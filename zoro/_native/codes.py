"""The C core's enumerations, as in `zoro/tube.h` and `zoro_status.h`."""

from enum import IntEnum

Input = IntEnum(
    "Input",
    "P0 W W_add G K Sigma weight weight_e gamma backoff tau sensor V disturbance_G disturbance "
    "angles extra_backoff",
    start=0,
)
Status = IntEnum(
    "Status",
    "OK BAD_ARGUMENT NOT_FINITE NOT_SYMMETRIC NOT_SEMIDEFINITE NEGATIVE NO_LINEARIZATION "
    "BAD_DYNAMICS BAD_GRADIENT BAD_BOUND OVERFLOW CROSSED RICCATI_FAILED MODEL_FAILED TOO_LARGE "
    "NO_MEMORY UNSUPPORTED OCCUPIED STALE QP_FAILED USER_UPDATE_FAILED INTERRUPTED "
    "GLOBALS_CHANGED CORNER_FAILED BAD_RESIDUAL RESIDUAL_FAILED",
    start=0,
)

MATRIX, STAGEWISE, CONTINUOUS, FROM_MODEL = 0, 2, 8, 16
BOX, ELLIPSOID = 1, 2
NOMINAL, BACKOFF = 0, 1

# What is wrong with an input, for each status that says so.
COMPLAINTS: dict[int, str] = {
    Status.NOT_FINITE: "holds NaN or infinity",
    Status.NOT_SYMMETRIC: "is not symmetric",
    Status.NOT_SEMIDEFINITE: "is not positive semidefinite",
    Status.NEGATIVE: "must not be negative",
}
