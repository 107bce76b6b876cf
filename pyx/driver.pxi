# Whole iterations on a tube. Callers hold the slot's lock, and pass plain arrays of the right size.

from cpython.exc cimport PyErr_CheckSignals

cimport c_driver as control


cdef class Correction:
    """Lives as long as whatever applies it."""
    cdef control.zoro_correction *correction

    def __dealloc__(self):
        free(self.correction)

    def create(self, TubeCore tube not None, size_t model, bint whole):
        return control.zoro_correction_create(
            tube.link, <c.zoro_model *> model, whole, &self.correction)


def automate(TubeCore tube not None, Correction correction):
    if correction is None:
        acados.zoro_link_automate(tube.link)
    else:
        control.zoro_link_automate_corrected(tube.link, correction.correction)


def workspace_size(const int[:, ::1] sizes):
    """The least bytes that a tube takes, for each stage's (nx, nu, nw, rows)."""
    return acados.zoro_least_size(sizes.shape[0] - 1, &sizes[0, 0])


cdef class CustomUpdate:
    cdef PyObject *driver  # borrowed: the driver owns this
    cdef object function


cdef int run_custom_update(void *state, const control.zoro_context *_context) noexcept with gil:
    cdef CustomUpdate update = <CustomUpdate> state
    cdef Driver driver = <Driver> update.driver
    try:
        update.function()
    except BaseException as error:
        driver.raised = error
        return 1
    return driver.tube.spoiled


cdef int check_signals(void *driver) noexcept with gil:
    try:
        PyErr_CheckSignals()
    except BaseException as error:
        (<Driver> driver).raised = error
        return 1
    return 0


cdef inline const double *data_or_null(array) noexcept:
    return NULL if array is None else data(array)


cdef inline control.zoro_sample stagewise_sample(x0, yref, yref_e, p) noexcept:
    return control.zoro_sample(
        data_or_null(x0), data_or_null(yref), data_or_null(yref_e), data_or_null(p), 0, 0)


cdef class Driver:
    cdef control.zoro_driver *driver
    cdef readonly TubeCore tube
    cdef SolverView view
    cdef Correction correction
    cdef Memory hooks
    cdef list updates
    cdef public object raised  # by a custom update or a signal handler

    def __dealloc__(self):
        control.zoro_driver_destroy(self.driver)

    def create(self, TubeCore tube not None, Correction correction, list updates,
               bint needs_own_loop, size_t set_parameters, size_t capsule, int parameter_count):
        """Each update is a callable, or the addresses of a C function and its state."""
        cdef CustomUpdate update
        self.tube, self.view, self.correction, self.updates = tube, SolverView(tube), correction, []
        self.hooks = allocate(len(updates) * sizeof(control.zoro_hook))
        cdef control.zoro_hook *hooks = <control.zoro_hook *> self.hooks.start
        for i, given in enumerate(updates):
            if isinstance(given, tuple):
                hooks[i].run = <control.zoro_custom_update> <size_t> given[0]
                hooks[i].state = <void *> <size_t> given[1]
            else:
                update = CustomUpdate.__new__(CustomUpdate)
                update.driver, update.function = <PyObject *> self, given
                self.updates.append(update)
                hooks[i].run, hooks[i].state = run_custom_update, <void *> update
        cdef control.zoro_settings settings = control.zoro_settings(
            NULL, hooks, len(updates), needs_own_loop,
            <control.zoro_parameter_setter> set_parameters, <void *> capsule, parameter_count)
        if correction is not None:
            settings.correction = correction.correction
        return control.zoro_driver_create(tube.link, &settings, &self.driver)

    def configure(self, bint recovers, bint shifts):
        status = control.zoro_driver_set_recovery(self.driver, recovers)
        if not status:
            control.zoro_driver_set_shifting(self.driver, shifts)
        return status

    def obstacle(self, int call):
        cdef const char *option = control.zoro_driver_obstacle(
            self.driver, <control.zoro_call_kind> call)
        return None if option == NULL else option.decode()

    def prepared(self):
        return control.zoro_driver_prepared(self.driver)

    def report(self):
        return control.zoro_driver_report(self.driver)[0]

    def size(self, int stage, bytes field):
        return control.zoro_data_size(self.driver, stage, field)

    def set(self, int stage, bytes field, cnp.ndarray values not None):
        return control.zoro_data_set(self.driver, stage, field, data(values), values.size)

    def get(self, int stage, bytes field, cnp.ndarray values not None):
        return control.zoro_data_get(self.driver, stage, field, data(values), values.size)

    # ---- yref and p hold one stage after the other. Any may be None. ----

    def step(self, x0, yref, yref_e, p, cnp.ndarray u0 not None):
        cdef control.zoro_sample sample = stagewise_sample(x0, yref, yref_e, p)
        cdef double *result = data(u0)
        with nogil:
            status = control.zoro_step(self.driver, &sample, result)
        return status

    def prepare(self, yref, yref_e, p):
        cdef control.zoro_sample sample = stagewise_sample(None, yref, yref_e, p)
        with nogil:
            status = control.zoro_prepare(self.driver, &sample)
        return status

    def feedback(self, x0, cnp.ndarray u0 not None):
        cdef const double *state = data_or_null(x0)
        cdef double *result = data(u0)
        with nogil:
            status = control.zoro_feedback(self.driver, state, result)
        return status

    def solve(self, x0, yref, yref_e, p, double tol, int max_iter, bint always, bint accelerate):
        cdef control.zoro_sample sample = stagewise_sample(x0, yref, yref_e, p)
        cdef control.zoro_solve_options options = control.zoro_solve_options(
            tol, max_iter, always, accelerate, check_signals, <void *> self)
        cdef control.zoro_convergence result
        memset(&result, 0, sizeof(result))
        with nogil:
            status = control.zoro_solve(self.driver, &sample, &options, &result)
        return status, result

    def shift(self):
        control.zoro_shift(self.driver)

    def initialize(self, x, u):
        control.zoro_initialize(self.driver, data(x), 0, data_or_null(u), 0)

    def forget_plan(self):
        control.zoro_forget_plan(self.driver)

    def predict(self, x, u, P, x_next, P_next):
        return control.zoro_predict(
            self.driver, data(x), data(u), data_or_null(P), data(x_next), data(P_next))


include "fast_solver.pxi"
