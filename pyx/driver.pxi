# Whole iterations, and the way from C back to a custom update in Python.

cdef class Callback:
    cdef PyObject *driver  # borrowed: the driver owns this
    cdef object function


cdef int call_back(void *state, const c.zoro_context *_context) noexcept with gil:
    cdef Callback callback = <Callback> state
    cdef Driver driver = <Driver> callback.driver
    try:
        callback.function(driver)
    except BaseException as error:
        driver._raised = error
        return 1
    return driver.bound.spoiled


cdef class Driver(Handle):
    # Subclass: _follow() binds the solver's present tube; _state(x0) converts a state;
    # _error(status) and _misuse(prepared) word errors.
    cdef c.zoro_driver driver
    cdef TubeCore bound
    cdef Memory adjoint, hooks, x0
    cdef list callbacks
    cdef int nx, nu
    cdef bint fixes_x0
    cdef public object _raised

    def _set_hooks(self, list updates):
        """Each is a callable, or the addresses of a C function and its state."""
        cdef Callback callback
        self.callbacks = []
        self.hooks = allocate(len(updates) * sizeof(c.zoro_hook))
        cdef c.zoro_hook *hooks = <c.zoro_hook *> self.hooks.start
        for i, update in enumerate(updates):
            if isinstance(update, tuple):
                hooks[i].run = <c.zoro_custom_update> <size_t> update[0]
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

    def _bind(self, TubeCore tube not None, size_t model, bint whole, bint fixes_x0):
        cdef const c.zoro_model *functions = <c.zoro_model *> model
        cdef Memory adjoint = None
        if model:
            adjoint = allocate(c.zoro_adjoint_size(tube.core, functions, whole))
            if adjoint is None:
                raise tube._error(c.ZORO_TOO_LARGE)
        self.nx = tube.problem.stage[0].nx
        self.nu = tube.problem.stage[0].nu
        self.x0 = allocate(2 * self.nx * sizeof(double))
        self.fixes_x0 = fixes_x0
        self.bound = tube
        self.adjoint = adjoint
        self.driver.link = tube.link
        self.driver.updates_when_prepared = 0
        self.driver.adjoint = NULL
        if model:
            self.driver.adjoint = c.zoro_adjoint_create(tube.core, functions, whole, adjoint.start)

    cdef int begin(self, bint fresh) except -1:
        """With the lock held: checks that an iteration may start, or go on."""
        self._slot.check()
        if self._slot.tube is not self.bound or self.bound is None:
            self._follow()
        if self.bound.open_calls or not (fresh or self.driver.prepared):
            raise self._misuse(self.bound.open_calls > 0)
        if fresh:
            memset(&self.driver.timings, 0, sizeof(c.zoro_timings))
        return 0

    cdef double *load_state(self, x0) except? NULL:
        cdef int i
        cdef bint plain
        if x0 is None:
            return NULL
        plain = (self.fixes_x0 and is_plain(x0) and cnp.PyArray_NDIM(<cnp.ndarray> x0) == 1
                 and cnp.PyArray_DIM(<cnp.ndarray> x0, 0) == self.nx)
        for i in range(self.nx if plain else 0):
            plain = plain and isfinite(data(x0)[i])
        if not plain:
            x0 = self._state(x0)
        return <double *> memcpy(self.x0.start, data(x0), self.nx * sizeof(double))

    cdef inline int require(self, c.zoro_status status) except -1:
        if status:
            raise self._error(status)
        return 0

    cdef object iterate(self, bint fresh, x0, P0, W, W_add, G, K, gamma, Sigma):
        cdef Slot slot = slot_of(self)
        cdef c.zoro_status status
        cdef bint succeeded = False
        cdef double *state
        cdef int i
        slot.enter()
        try:
            self.begin(fresh)
            state = self.load_state(x0)
            u0 = vector(self.nu, NULL)  # now, before the QP empties the caches
            self.bound.open_calls += 1
            try:
                self.bound.assign_all(P0, W, W_add, G, K, gamma, Sigma)
                with nogil:
                    status = c.zoro_iterate(&self.driver, fresh, state)
                self.require(status)
                succeeded = True
            finally:
                self.bound.close(succeeded)
            for i in range(self.nu):
                data(u0)[i] = self.bound.problem.stage[0].ux[i]
            return u0
        finally:
            slot.leave()

    def prepare(self):
        """Run acados's preparation phase: linearise at the present iterate."""
        with slot_of(self):
            self.begin(True)
            self._prepare()

    def feedback(self, x0):
        """Solve the prepared QP from the state `x0`, (nx,), and return the first control, (nu,).

        The tube is updated first, unless `propagate_and_tighten` ran since `prepare`. With `x0`
        None the first state's bounds stay as they are. A failed QP raises `QPError`.
        """
        return self.iterate(False, x0, None, None, None, None, None, None, None)

    def step(self, x0, *, P0=None, W=None, W_add=None, G=None, K=None, gamma=None, Sigma=None):
        """One whole iteration from the state `x0`, (nx,). Returns the first control, (nu,).

        Preparation, the tube's update and feedback are one call into C, without the GIL. The
        keywords are those of `propagate_and_tighten`. A failed QP raises `QPError`.
        """
        return self.iterate(True, x0, P0, W, W_add, G, K, gamma, Sigma)

    # ---- The pieces of an iteration, for `solve`, which holds the lock ----

    def _begin(self):
        self.begin(True)
        return self.bound

    def _fix_state(self, x0):
        if self.load_state(x0) != NULL:
            c.zoro_swap_initial_state(&self.driver, <double *> self.x0.start, 0)

    def _restore_state(self):
        c.zoro_swap_initial_state(&self.driver, <double *> self.x0.start, 1)

    def _prepare(self):
        with nogil:
            c.zoro_prepare(&self.driver)

    def _unprepare(self):
        self.driver.prepared = 0

    def _robustify(self):
        cdef c.zoro_status status
        with nogil:
            status = c.zoro_robustify(&self.driver)
        self.require(status)

    def _feedback(self):
        cdef c.zoro_status status
        with nogil:
            status = c.zoro_feedback(&self.driver)
        self.require(status)

    def _residuals(self):
        cdef double[5] residuals
        c.zoro_residuals(&self.driver, residuals)
        return residuals

    def _cost(self):
        return c.zoro_cost(&self.driver)

    def _timings(self):
        return self.driver.timings

    def _outcome(self):
        cdef const c.zoro_driver *d = &self.driver
        return d.nlp_status, d.qp_status, d.violation, d.failed_hook, d.hook_status
