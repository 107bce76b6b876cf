# Whole iterations on a tube. Callers hold the lock, and pass plain arrays of the right size.

from cpython.exc cimport PyErr_CheckSignals


cdef class Correction:
    """Lives as long as whatever applies it."""
    cdef control.zoro_correction *correction

    def __dealloc__(self):
        free(self.correction)

    def create(self, TubeLink link not None, size_t model, bint whole):
        return control.zoro_correction_create(
            link.pointer, <c.zoro_model *> model, whole, &self.correction)


def workspace_size(const int[:, ::1] sizes):
    """The least bytes that a tube takes, for each stage's (nx, nu, nw, rows)."""
    return acados.zoro_least_size(sizes.shape[0] - 1, &sizes[0, 0])


cdef class CustomUpdate:
    cdef PyObject *stepper  # borrowed: the stepper owns this
    cdef object function


cdef int run_custom_update(void *state, const control.zoro_context *_context) noexcept with gil:
    cdef CustomUpdate update = <CustomUpdate> state
    cdef Stepper stepper = <Stepper> update.stepper
    try:
        update.function()
    except BaseException as error:
        stepper.raised = error
        return 1
    return stepper.link.spoiled


cdef int check_signals(void *stepper) noexcept with gil:
    try:
        PyErr_CheckSignals()
    except BaseException as error:
        (<Stepper> stepper).raised = error
        return 1
    return 0


cdef inline const double *data_or_null(array) noexcept:
    return NULL if array is None else data(array)


cdef inline control.zoro_sample stagewise_sample(x0, yref, yref_e, p) noexcept:
    """x0 may be an Estimate."""
    cdef bint estimated = x0 is not None and isinstance(x0, Estimate)  # or GCC warns of None
    if estimated:
        x0 = (<Estimate> x0)._block
    return control.zoro_sample(
        data_or_null(x0), data_or_null(yref), data_or_null(yref_e), data_or_null(p), 0, 0,
        estimated)


cdef inline control.zoro_transition transition(x, u, x_next, p) noexcept:
    return control.zoro_transition(data(x), data(u), data(x_next), data_or_null(p))


cdef class Stepper:
    cdef control.zoro_stepper *pointer
    cdef readonly TubeLink link
    cdef SolverView view
    cdef Correction correction
    cdef Memory hooks
    cdef list updates
    cdef int ny, ny_e, np  # -1 where they differ by stage
    cdef readonly bint takes_state
    cdef public bint fast  # whether calls may take the fast paths
    cdef public cnp.ndarray predicted  # the last state that the plain `predict` gave
    cdef public object raised  # by a custom update or a signal handler

    def __dealloc__(self):
        control.zoro_stepper_destroy(self.pointer)

    cdef int uniform_size(self, const char *field, int stages) noexcept:
        cdef int k, size = control.zoro_data_size(self.pointer, 0, field)
        for k in range(1, stages):
            if control.zoro_data_size(self.pointer, k, field) != size:
                return -1
        return size if size > 0 else -1

    def create(self, TubeLink link not None, Correction correction, list updates,
               bint needs_own_loop, size_t set_parameters, size_t capsule, int parameter_count,
               bint recovers):
        """Start anew on this tube. An update is a callable, or a C function and its state."""
        cdef CustomUpdate update
        cdef control.zoro_stepper *made
        cdef Memory memory = allocate(len(updates) * sizeof(control.zoro_hook))
        cdef control.zoro_hook *hooks = <control.zoro_hook *> memory.start
        callables = []
        for i, given in enumerate(updates):
            if isinstance(given, tuple):
                hooks[i].run = <control.zoro_custom_update> <size_t> given[0]
                hooks[i].state = <void *> <size_t> given[1]
            else:
                update = CustomUpdate.__new__(CustomUpdate)
                update.stepper, update.function = <PyObject *> self, given
                callables.append(update)
                hooks[i].run, hooks[i].state = run_custom_update, <void *> update
        cdef control.zoro_settings settings = control.zoro_settings(
            NULL, hooks, len(updates), needs_own_loop,
            <control.zoro_parameter_setter> set_parameters, <void *> capsule, parameter_count)
        if correction is not None:
            settings.correction = correction.correction
        if status := control.zoro_stepper_create(link.pointer, &settings, &made):
            return status
        if status := control.zoro_stepper_set_recovery(made, recovers):
            control.zoro_stepper_destroy(made)
            return status
        control.zoro_stepper_destroy(self.pointer)
        self.pointer, self.link, self.view = made, link, SolverView(link)
        self.correction, self.hooks, self.updates = correction, memory, callables
        self.takes_state, self.fast = control.zoro_stepper_takes_state(made), True
        self.ny = self.uniform_size("yref", link.problem.N)
        self.np = self.uniform_size("p", link.problem.N + 1)
        self.ny_e = control.zoro_data_size(made, link.problem.N, "yref")
        return c.ZORO_OK

    def set_behaviour(self, bint recovers, bint shifts, double time_limit, double sample_time):
        status = control.zoro_stepper_set_recovery(self.pointer, recovers)
        if not status:
            control.zoro_stepper_set_shifting(self.pointer, shifts)
            status = control.zoro_stepper_set_time_limit(self.pointer, time_limit)
        return status or control.zoro_stepper_set_sample_time(self.pointer, sample_time)

    def sample_time(self):
        return control.zoro_sample_time(self.pointer)

    def never_relax(self, int stage, bytes field, int position):
        return control.zoro_stepper_never_relax(self.pointer, stage, field, position)

    def obstacle(self, int call):
        cdef const char *option = control.zoro_stepper_obstacle(
            self.pointer, <control.zoro_call_kind> call)
        return None if option == NULL else option.decode()

    def prepared(self):
        return control.zoro_stepper_prepared(self.pointer)

    def report(self):
        return control.zoro_stepper_report(self.pointer)[0]

    def size(self, int stage, bytes field):
        return control.zoro_data_size(self.pointer, stage, field)

    def write(self, int stage, bytes field, cnp.ndarray values not None):
        return control.zoro_data_set(self.pointer, stage, field, data(values), values.size)

    def read(self, int stage, bytes field, cnp.ndarray values not None):
        return control.zoro_data_get(self.pointer, stage, field, data(values), values.size)

    def numbers(self, int stage, bytes field):
        """None if the solver has no such field."""
        cdef int size = control.zoro_numbers_size(self.pointer, stage, field)
        values = vector(max(size, 0), NULL)
        status = control.zoro_numbers_get(self.pointer, stage, field, data(values), size)
        return None if status else values

    def set_numbers(self, int stage, bytes field, cnp.ndarray values not None):
        return control.zoro_numbers_set(self.pointer, stage, field, data(values), values.size)

    # ---- yref and p hold one stage after the other. Any may be None. ----

    def run_step(self, x0, yref, yref_e, p, cnp.ndarray u0 not None):
        cdef control.zoro_sample sample = stagewise_sample(x0, yref, yref_e, p)
        cdef double *result = data(u0)
        with nogil:
            status = control.zoro_step(self.pointer, &sample, result)
        return status

    def run_prepare(self, yref, yref_e, p):
        cdef control.zoro_sample sample = stagewise_sample(None, yref, yref_e, p)
        with nogil:
            status = control.zoro_prepare(self.pointer, &sample)
        return status

    def run_feedback(self, x0, cnp.ndarray u0 not None):
        cdef control.zoro_sample sample = stagewise_sample(x0, None, None, None)
        cdef double *result = data(u0)
        with nogil:
            status = control.zoro_feedback(self.pointer, sample.x0, sample.estimated, result)
        return status

    def solve(self, x0, yref, yref_e, p, double tol, int max_iter, bint always, bint accelerate):
        cdef control.zoro_sample sample = stagewise_sample(x0, yref, yref_e, p)
        cdef control.zoro_solve_options options = control.zoro_solve_options(
            tol, max_iter, always, accelerate, check_signals, <void *> self)
        cdef control.zoro_convergence result
        memset(&result, 0, sizeof(result))
        with nogil:
            status = control.zoro_solve(self.pointer, &sample, &options, &result)
        return status, result

    def apply_sample(self, x0, yref, yref_e, p):
        cdef control.zoro_sample sample = stagewise_sample(x0, yref, yref_e, p)
        return control.zoro_apply_sample(self.pointer, &sample)

    def keep_plan(self):
        control.zoro_keep_plan(self.pointer)

    def fall_back(self, cnp.ndarray x not None, cnp.ndarray u0 not None):
        control.zoro_fall_back(self.pointer, data(x), data(u0))

    def save_history(self):
        cdef Memory saved = allocate(control.zoro_history_size())
        control.zoro_save_history(self.pointer, saved.start)
        return saved

    def load_history(self, Memory saved not None):
        control.zoro_load_history(self.pointer, saved.start)

    def shift(self, double time):
        return control.zoro_shift_by(self.pointer, time)

    def initialize(self, x, u):
        control.zoro_initialize(self.pointer, data(x), 0, data_or_null(u), 0)

    def forget_plan(self):
        control.zoro_forget_plan(self.pointer)

    def predict(self, x, u, P, x_next, P_next):
        return control.zoro_predict(
            self.pointer, data(x), data(u), data_or_null(P), data(x_next), data(P_next))

    def correct(self, x, P, y, V):
        return control.zoro_correct(self.pointer, data(x), data(P), data(y), data_or_null(V))

    def start_estimate(self, x, P, result):
        return control.zoro_estimate_start(self.pointer, data(x), data_or_null(P), data(result))

    def predict_estimate(self, block, u, double dt, result):
        return control.zoro_estimate_predict(self.pointer, data(block), data(u), dt, data(result))

    def correct_estimate(self, block, y, V, result):
        return control.zoro_estimate_correct(
            self.pointer, data(block), data(y), data_or_null(V), data(result))

    def model_error(self, x, u, x_next, p, error):
        cdef control.zoro_transition step = transition(x, u, x_next, p)
        return control.zoro_model_error(self.pointer, &step, data(error))

    def learn(self, x, u, x_next, p):
        cdef control.zoro_transition step = transition(x, u, x_next, p)
        cdef int status
        with nogil:
            status = control.zoro_learn(self.pointer, &step)
        return status

    cpdef int doubt(self, cnp.ndarray x0) noexcept:
        """As the link's, for a step from this plain state."""
        cdef TubeLink link = self.link
        cdef int doubt = link.has_sensor and link.source_of_P0 in (NO_P0, P0_ESTIMATE)
        if link.source_of_P0 == P0_ESTIMATE and c.zoro_get_estimate(link.core) != NULL:
            return 0
        if link.has_constants or c.zoro_get_disturbance_kind(link.core):
            if link.has_sensor or self.predicted is not None and (
                    link.source_of_P0 == P0_KEYWORD or same_values(x0, self.predicted)):
                doubt = 2
        return doubt if doubt > link.warned else 0


include "fast_solver.pxi"
