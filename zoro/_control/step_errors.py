"""Words what went wrong in a step or a solve."""

from typing import Any

from .._errors import QPError, UnsupportedError, UpdateError
from .._native import Status, core
from .._tube import TubeLink

_ACADOS_STATUS = ("SUCCESS", "NAN_DETECTED", "MAXITER", "MINSTEP", "QP_FAILURE")
_MODEL, _STATE = 1, 2
_NO_GUESS = "solver has no guess near this state yet: call initialize(x0) first."


def _status_name(status: int) -> str:
    return f"{status} (ACADOS_{_ACADOS_STATUS[status]})" if 0 <= status < 5 else str(status)


def _broken_bound(fault: dict[str, Any], link: TubeLink) -> str:
    k, dims = fault["stage"], link.plan.dims[fault["stage"]]
    kind = next(
        kind for kind in ("bu", "bx", "g", "h", "phi") if fault["position"] in dims.span(kind)
    )
    name = f"{'lu'[fault['side']]}{kind}[{fault['position'] - dims.span(kind).start}]"
    cause = f"x0 already breaks {name} by {fault['excess']:.3g}"
    if fault["unguessed"] and kind in ("h", "phi"):  # only its linearisation is known
        cause = f"The {_NO_GUESS} As seen from there, {cause}"
    if k == 0:
        return (
            f"{cause}, and that constraint binds at stage 0, where no control can mend it. Take it "
            "off stage 0; on an acados before 0.3, setting N_horizon in place of dims.N does that."
        )
    return f"{cause}, and one step may not reach it. A soft constraint would allow that."


def _likely_cause(fault: dict[str, Any], link: TubeLink) -> str:
    if fault["suspect"] == _MODEL:
        return (
            f"The model, the cost or a constraint gives NaN or infinity at stage {fault['stage']}. "
            "Check the parameters there, and the guess, which `initialize` sets."
        )
    if fault["suspect"] == _STATE:
        return _broken_bound(fault, link)
    if fault["unguessed"]:
        return f"The {_NO_GUESS}"
    if fault["tightened"]:
        return link.remedies.for_infeasible_qp()
    return "The problem may be infeasible from this state even without backoffs, or badly scaled."


def _qp_error(fault: dict[str, Any], link: TubeLink, recovers: bool) -> QPError:
    nlp, qp = fault["nlp_status"], fault["qp_status"]
    detail = "" if nlp else f", and its result breaks a constraint by {fault['violation']:.3g}"
    hint = "" if recovers else " With on_failure='recover', a step goes on after this."
    return QPError(
        f"The QP failed. {_likely_cause(fault, link)} acados's status is "
        f"{_status_name(nlp)}, the QP solver's {_status_name(qp)}{detail}.{hint}",
        status=nlp,
        qp_status=qp,
        stage=fault["stage"] if fault["suspect"] in (_MODEL, _STATE) else None,
    )


def step_error(
    status: int, stepper: core.Stepper, link: TubeLink, updates_in_c: list[bool], recovers: bool
) -> BaseException:
    """The exception for a status that the stepper has just returned, or overcome."""
    report = stepper.report()
    if status == Status.QP_FAILED:
        return _qp_error(report["qp"], link, recovers)
    if status == Status.UNSUPPORTED:
        return UnsupportedError("With this integrator, set p stage by stage with `set`")
    if status not in (Status.USER_UPDATE_FAILED, Status.INTERRUPTED):
        return link.error(status)
    raised, stepper.raised = stepper.raised, None
    if raised is not None:
        return raised
    index, returned = report["failed_hook"], report["hook_status"]
    if updates_in_c[index]:
        return UpdateError(f"updates[{index}] failed with status {returned}", status=returned)
    return UpdateError(f"updates[{index}] caught an error that had undone this step", status=1)
