# Whole iterations, and the way from C back to a custom update in Python.

cdef class Callback:
    cdef PyObject *driver  # borrowed: the driver owns this
    cdef object function


cdef int call_back(void *state, const acados.zoro_context *_context) noexcept with gil:
    cdef Callback callback = <Callback> state
    cdef Driver driver = <Driver> callback.driver
    try:
        callback.function()
    except BaseException as error:
        driver.raised = error
        return 1
    return driver.bound.spoiled


cdef class Driver:
    cdef acados.zoro_driver driver
    cdef readonly TubeCore bound
    cdef Memory adjoint, hooks, x0
    cdef list callbacks
    cdef int nx, nu
    cdef public object raised

    def __cinit__(self, list updates):
        """Each is a callable, or the addresses of a C function and its state."""
        cdef Callback callback
        self.callbacks = []
        self.hooks = allocate(len(updates) * sizeof(acados.zoro_hook))
        cdef acados.zoro_hook *hooks = <acados.zoro_hook *> self.hooks.start
        for i, update in enumerate(updates):
            if isinstance(update, tuple):
                hooks[i].run = <acados.zoro_custom_update> <size_t> update[0]
                hooks[i].state = <void *> <size_t> update[1]
            else:
                callback = Callback.__new__(Callback)
                callback.driver = <PyObject *> self
                callback.function = update
                self.callbacks.append(callback)
                hooks[i].run = call_back
                hooks[i].state = <void *> callback
        self.driver.hooks = hooks
        self.driver.hook_count = len(updates)

    def bind(self, TubeCore tube not None, size_t model, bint whole):
        cdef const c.zoro_model *functions = <c.zoro_model *> model
        cdef Memory adjoint = None
        if model:
            adjoint = allocate(c.zoro_adjoint_size(tube.core, functions, whole))
            if adjoint is None:
                return c.ZORO_TOO_LARGE
        self.nx = tube.problem.stage[0].nx
        self.nu = tube.problem.stage[0].nu
        self.x0 = allocate(2 * self.nx * sizeof(double))
        self.bound = tube
        self.adjoint = adjoint
        self.driver.link = tube.link
        self.driver.updates_when_prepared = 0
        self.driver.adjoint = NULL
        if model:
            self.driver.adjoint = c.zoro_adjoint_create(tube.core, functions, whole, adjoint.start)
        return c.ZORO_OK

    @property
    def prepared(self):
        return self.driver.prepared

    def unprepare(self):
        self.driver.prepared = 0

    def clear_timings(self):
        memset(&self.driver.timings, 0, sizeof(acados.zoro_timings))

    def iterate(self, bint fresh, cnp.ndarray x0):
        cdef c.zoro_status status
        cdef double *state = NULL
        if x0 is not None:
            state = <double *> memcpy(self.x0.start, data(x0), self.nx * sizeof(double))
        with nogil:
            status = acados.zoro_iterate(&self.driver, fresh, state)
        return status

    def fix_state(self, cnp.ndarray x0 not None):
        memcpy(self.x0.start, data(x0), self.nx * sizeof(double))
        acados.zoro_swap_initial_state(&self.driver, <double *> self.x0.start, 0)

    def restore_state(self):
        acados.zoro_swap_initial_state(&self.driver, <double *> self.x0.start, 1)

    def prepare(self):
        with nogil:
            acados.zoro_prepare(&self.driver)

    def robustify(self):
        cdef c.zoro_status status
        with nogil:
            status = acados.zoro_robustify(&self.driver)
        return status

    def feedback(self):
        cdef c.zoro_status status
        with nogil:
            status = acados.zoro_feedback(&self.driver)
        return status

    def residuals(self):
        cdef double[5] residuals
        acados.zoro_residuals(&self.driver, residuals)
        return residuals

    def cost(self):
        return acados.zoro_cost(&self.driver)

    def timings(self):
        return self.driver.timings

    def outcome(self):
        cdef const acados.zoro_driver *d = &self.driver
        return d.nlp_status, d.qp_status, d.violation, d.failed_hook, d.hook_status

    def obstacle(self, TubeCore tube not None):
        cdef const char *option = acados.zoro_driver_obstacle(tube.link)
        return None if option == NULL else option.decode()
