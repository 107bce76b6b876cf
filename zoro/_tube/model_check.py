"""Checks that the model which zoro evaluates is the one that the solver was compiled from."""

from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from .._errors import ModelMismatchError
from .._model import stage_models
from .._spec import Array
from .link import TubeLink
from .probing import StageValues, probe

_TOLERANCE = 1e-5
_DISCRETE = 0


def _newton(residual: Callable[[Array], tuple[Array, Array]], guess: Array) -> Array:
    """The root, or NaN if it is not found. Each entry is judged by its own size."""
    last = np.full_like(guess, np.inf)
    for _ in range(40):
        value, jacobian = residual(guess)
        if not (np.isfinite(value).all() and np.isfinite(jacobian).all()):
            break
        try:  # least squares would take unlike units for a lack of rank
            step = np.linalg.solve(jacobian, value)
        except np.linalg.LinAlgError:
            step = np.linalg.lstsq(jacobian, value, rcond=None)[0]
        guess, moved = guess - step, np.abs(step)
        only_rounding = (moved >= 0.5 * last) & (moved <= 1e-8 * np.abs(guess).max())
        if np.all((moved <= 1e-9 * np.abs(guess)) | only_rounding):
            return guess
        last = np.minimum(last, moved)
    return np.full_like(guess, np.nan)


def _integrate(stage: Any, scheme: Any, at: StageValues, z: Array, p: Array) -> Array:
    """The next state by the solver's Runge-Kutta scheme."""
    kind, steps, dt, a, b, c = scheme
    k, t, r = stage.residual()
    outputs = [r, ca.jacobian(r, k), ca.jacobian(r, stage.x)]
    function = stage.function(
        "The dynamics", [k, stage.u, stage.x, t, stage.p], outputs, expand=False
    )
    if kind == _DISCRETE:
        return -function(0, at.u, at.x, 0, p)[0].full().ravel()
    x, h, nx, nk = at.x, dt / steps, len(at.x), k.numel()
    unknowns = np.tile(np.r_[(at.x_next - x) / dt, z][:nk], len(b))

    def stage_equations(flat: Array) -> tuple[Array, Array]:
        slopes, values, rows = flat.reshape(len(b), nk), [], []
        for i, weights in enumerate(h * a):
            state = x + weights @ slopes[:, :nx]
            value, by_k, by_x = (
                m.full() for m in function(slopes[i], at.u, state, h * (step + c[i]), p)
            )
            row = np.kron(weights, np.pad(by_x, ((0, 0), (0, nk - nx))))
            row[:, i * nk : (i + 1) * nk] += by_k
            values.append(value.ravel())
            rows.append(row)
        return np.concatenate(values), np.vstack(rows)

    for step in range(steps):  # noqa: B007 (the equations read it)
        unknowns = _newton(stage_equations, unknowns)
        x = x + h * b @ unknowns.reshape(len(b), nk)[:, :nx]
    return x


def _compare(what: str, k: int, ours: Array, solvers: Array, scale: Array) -> None:
    """Values that are not finite say nothing: the point may lie outside the model's domain."""
    with np.errstate(invalid="ignore"):
        gaps = np.abs(ours - solvers) - _TOLERANCE * scale - 1e-12 * np.abs(solvers)
    if (gaps > 0).any():
        i = int(np.nanargmax(gaps))
        raise ModelMismatchError(
            f"At stage {k}, entry {i} of {what} is {ours[i]:.6g} by the OCP, but {solvers[i]:.6g} "
            "in the solver. Was the OCP edited after the solver was built? Build the solver again, "
            "or pass the OCP that it was built from.",
            stage=k,
        )


def _check_constraints(
    link: TubeLink, stage: Any, k: int, at: StageValues, p: Array | None
) -> None:
    """Without `p`, those that contain a parameter are passed over."""
    d, view = link.plan.dims[k], link.view
    h = stage.constraints() if d.nh else stage.kind(0, 1)
    if h.numel() != d.nh:
        raise ModelMismatchError(
            f"At stage {k}, the OCP's h has {h.numel()} rows, and the solver's {d.nh}.",
            stage=k,
        )
    if d.nh and not (stage.z.numel() and ca.depends_on(h, stage.z)):
        function = stage.function("The constraints", [stage.u, stage.x, stage.p], [h], expand=False)
        ours = function(at.u, at.x, 0 if p is None else p).full().ravel()
        if p is None and stage.p.numel():
            ours[ca.which_depends(ca.densify(h), stage.p, 1, True)] = np.nan
        # An infinite bound blurs the value that the oldest acados keeps.
        blur = 1e-10 * np.abs(view.nominal(k)[:, -d.nh :]).clip(max=1e10).min(axis=0)
        _compare("the nonlinear constraints", k, ours, at.constraints[-d.nh :], abs(ours) + blur)


def check_model(link: TubeLink, ocp: Any) -> None:
    """Raise unless the OCP's dynamics and constraints give what the solver's do."""
    plan, view = link.plan, link.view
    stages = stage_models(ocp, plan, "Evaluating the model")
    integrable = not view.expose_model()
    values = probe(link)
    for stage, k in {stage: k for k, stage in reversed(list(enumerate(stages)))}.items():
        at, p = values[k], view.parameters(k, stage.p.numel())
        if k < plan.N and integrable and stage.model.dyn_ext_fun_type == "casadi":
            x_next = _integrate(stage, view.scheme(k), at, view.z(k), p)
            change = np.abs(at.x_next - at.x if len(at.x) == len(x_next) else x_next)
            # What the other variables bring to each entry, in that entry's units.
            moved = np.r_[at.u, change if len(at.x) == len(x_next) else at.x]
            scale = change + 1e-2 * np.abs(at.BA) @ np.abs(moved)
            _compare("the next state", k, x_next, at.x_next, scale)
        _check_constraints(link, stage, k, at, p)


def check_ranges(link: TubeLink, ocp: Any) -> None:
    """Raise if a range was read from a constraint that is not the solver's."""
    bounded = [
        link.plan.rows.rows[i].stage for i in np.flatnonzero(np.isfinite(link.ranges).any(1))
    ]
    if bounded:
        stages, values = stage_models(ocp, link.plan, "Evaluating the model"), probe(link)
        for stage, k in {stages[k]: k for k in bounded}.items():
            try:
                _check_constraints(link, stage, k, values[k], None)
            except ValueError as error:  # it has symbols of another model
                raise ModelMismatchError(f"{error}.", stage=k) from error
