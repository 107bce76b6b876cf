"""Gives a solver back as a check found it, however the check ends."""

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from .._acados import last_calls
from .._control import SpareStepper, ZoroSolver
from .._native import core
from .._spec import FIELDS, Array
from .._tube import SavedInputs, entry_of

_SETTINGS = ("time_limit", "auto_shift", "on_failure")
_GLOBALS = "set_p_global_and_precompute_dependencies"
_NUMBERS = (*"scaling W Vx Vu Vz ext_cost_num_hess Zl Zu zl zu C D yref p".split(), *FIELDS)


def _stage_data(stepper: SpareStepper) -> dict[tuple[int, bytes], Array]:
    """The cost's numbers, the parameters, the linear constraints and the nominal bounds."""
    keys = itertools.product(range(stepper.N + 1), map(str.encode, _NUMBERS))
    found = {key: stepper.numbers(*key) for key in keys}
    return {key: values for key, values in found.items() if values is not None and values.size}


def _shared_data(acados: Any, ocp: Any, stepper: SpareStepper) -> dict[str, Array]:
    """The grid and p_global, by the methods that set them."""
    shared = last_calls(acados).get(_GLOBALS, getattr(ocp, "p_global_values", ()))
    return {"set_new_time_steps": stepper.grid(), _GLOBALS: np.array(shared, float).ravel()}


@contextlib.contextmanager
def inputs_restored(solver: Any) -> Iterator[None]:
    """The plan and the tube's results stay as the block leaves them."""
    with entry_of(solver) as entry:
        link, stepper = entry.require_tube(), SpareStepper(solver)
        inputs, data = SavedInputs(link), _stage_data(stepper)
        acados = solver.acados if isinstance(solver, ZoroSolver) else solver
        shared = _shared_data(acados, entry.ocp, stepper)
        names, phase = _SETTINGS if isinstance(solver, ZoroSolver) else (), link.rti_phase()
        settings = {name: getattr(solver, name) for name in names}
        # As it was given, since the default goes on following the grid.
        sample_time = core.stepper_of(solver).behaviour.sample_time if names else None
    try:
        yield
    finally:
        with entry:
            if entry.usable() and entry.link is not None:  # `before_step` may do anything
                for name, value in settings.items():
                    if getattr(solver, name) != value:
                        setattr(solver, name, value)
                if entry.link.rti_phase() != phase and not names:
                    solver.options_set("rti_phase", phase)
                for method, values in _shared_data(acados, entry.ocp, stepper).items():
                    if not np.array_equal(values, shared[method]):
                        getattr(acados, method)(shared[method])
                if names and core.stepper_of(solver).behaviour.sample_time != sample_time:
                    solver.sample_time = sample_time  # after the grid, which it is judged by
                with stepper.following():  # after the grid, which sets the cost's scaling
                    for key, values in _stage_data(stepper).items():
                        if not np.array_equal(values, data[key]):
                            stepper.set_numbers(*key, data[key])
                if entry.link is link:
                    inputs.restore()


@contextlib.contextmanager
def plan_restored(solver: Any) -> Iterator[None]:
    """Afterwards the tube is propagated along that plan again. Other threads wait meanwhile."""
    with entry_of(solver) as entry, contextlib.ExitStack() as stack:
        if isinstance(solver, ZoroSolver):
            stack.enter_context(core.stepper_of(solver).history_restored())
        link, stepper = entry.require_tube(), SpareStepper(solver)
        try:
            yield
        finally:
            if entry.usable() and entry.link is link:
                stepper.fall_back(np.zeros(stepper.dims[0].nx), np.empty(stepper.dims[0].nu))
                if not stepper.run_prepare(None, None, None):
                    link.open()
                    link.close(not link.update())
