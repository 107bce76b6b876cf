# The calls of a control loop, for the usual arguments. All else takes the general path.

cdef enum:
    PHASES, STEP  # as in zoro_call_kind


cdef bint holds_rows(cnp.ndarray array, int rows, int size) noexcept:
    """Whether it is one finite vector of this size, or with `rows` that many of them."""
    if array is None or cnp.PyArray_NDIM(array) not in (1, 1 + (rows > 0)):
        return False
    if cnp.PyArray_DIM(array, cnp.PyArray_NDIM(array) - 1) != size:
        return False
    if cnp.PyArray_NDIM(array) == 2 and cnp.PyArray_DIM(array, 0) != rows:
        return False
    cdef const double *values = data(array)
    cdef double zero = 0.0
    for i in range(cnp.PyArray_SIZE(array)):
        zero += 0.0 * values[i]
    return zero == 0.0


cdef bint is_symmetric(cnp.ndarray array) noexcept:
    cdef cnp.npy_intp i, j, n = cnp.PyArray_DIM(array, 0)
    cdef bint symmetric = cnp.PyArray_DIM(array, 1) == n
    for i in range(n if symmetric else 0):
        for j in range(i):
            symmetric &= data(array)[i * n + j] == data(array)[j * n + i]
    return symmetric


cdef frozenset BOUNDS = frozenset(
    [side + kind for side in "lu" for kind in ("bx", "bu", "g", "h", "phi")])
cdef frozenset COSTS = frozenset(["yref", "y_ref", "W", "Zl", "Zu", "zl", "zu"])
cdef frozenset DATA = BOUNDS | {"x", "u", "p", "yref", "y_ref", "pi", "sl", "su"}


cdef class FastSolver(SolverProxy):
    cdef Stepper stepper

    def __init__(self, SolverEntry entry not None, Stepper stepper not None):
        self.entry, self.stepper = entry, stepper

    cdef inline bint is_ready(self) except -1:
        """With the lock held."""
        return (self.stepper.fast and self.entry.link is self.stepper.link
                and not self.stepper.link.gains_unseen and SolverEntry.usable(self.entry))

    cdef bint assign(self, tuple inputs) except -1:
        P0, W, W_add, G, K, gamma, Sigma = inputs
        return self.stepper.link.store_all(P0, W, W_add, G, K, gamma, Sigma)

    cdef object iterate(self, bint prepares, bint solves, x0, yref, yref_e, p, tuple inputs):
        """u0; or None, with nothing changed, if the call is for the general path."""
        if self.entry is None:
            return None
        self.entry.enter()
        try:
            if not self.is_ready() or self.stepper.link.open_calls:
                return None
            return self.iterate_locked(prepares, solves, x0, yref, yref_e, p, inputs)
        finally:
            self.entry.leave()

    cdef object iterate_locked(self, bint prepares, bint solves, x0, yref, yref_e, p, tuple inputs):
        cdef Stepper stepper = self.stepper
        cdef const c.zoro_problem *problem = stepper.link.problem
        cdef c.zoro_status status
        cdef bint succeeded = False

        cdef int call = STEP if prepares and solves else PHASES
        if control.zoro_stepper_obstacle(stepper.pointer, <control.zoro_call_kind> call):
            return None
        if not (prepares or control.zoro_stepper_prepared(stepper.pointer)):
            return None
        cdef bint estimated = isinstance(x0, Estimate)
        if estimated and not (stepper.takes_state and (<Estimate> x0)._link is stepper.link
                              and (inputs is None or inputs[0] is None)):
            return None
        if x0 is not None and not estimated and not (
                stepper.takes_state and holds_rows(x0 := as_plain(x0), 0, problem.stage.nx)):
            return None
        if yref is not None and not holds_rows(yref := as_plain(yref), problem.N, stepper.ny):
            return None
        if yref_e is not None and not holds_rows(yref_e := as_plain(yref_e), 0, stepper.ny_e):
            return None
        if p is not None and not holds_rows(p := as_plain(p), problem.N + 1, stepper.np):
            return None
        cdef control.zoro_sample sample = stagewise_sample(x0, yref, yref_e, p)
        sample.same_yref = yref is not None and cnp.PyArray_NDIM(<cnp.ndarray> yref) == 1
        sample.same_p = p is not None and cnp.PyArray_NDIM(<cnp.ndarray> p) == 1
        u0 = vector(problem.stage.nu, NULL)  # now, before the QP empties the caches
        cdef double *result = data(u0)
        cdef const control.zoro_report *report = control.zoro_stepper_report(stepper.pointer)

        stepper.link.open_calls += 1
        try:
            if inputs is not None and not self.assign(inputs):
                return None
            if x0 is not None and not estimated and stepper.doubt(x0):
                return None
            if x0 is None and solves and stepper.link.doubt(None):
                return None
            with nogil:
                if not solves:
                    status = control.zoro_prepare(stepper.pointer, &sample)
                elif prepares:
                    status = control.zoro_step(stepper.pointer, &sample, result)
                else:
                    status = control.zoro_feedback(stepper.pointer, sample.x0, estimated, result)
            if not status and report.outcome == control.ZORO_FALLBACK and inputs is not None:
                self.assign(inputs)  # the fallback has reverted them
                stepper.link.spend_keyword(x0, inputs[0])
            succeeded = not status
        finally:
            TubeLink.close(stepper.link, succeeded)
        if status or report.outcome != control.ZORO_SOLVED:
            general_path("conclude", self.stepper, status)
        return u0

    def step(self, x0, *, yref=None, yref_e=None, p=None, P0=None, W=None, W_add=None, G=None,
             K=None, gamma=None, Sigma=None, disturbance=None, V=None):
        """One whole sample: take the new data, iterate once, and return the first control.

        Preparation, the tube's update and feedback are one call into C, without the GIL. If the
        call raises, the plan, the references, the parameters and the tube are as they were.
        A keyword's value holds until it is given again.

        Args:
            x0: The measured state, (nx,); or an `Estimate`, which also takes the place of P0. None
                leaves the first state's bounds as they are.
            yref: The references of the stages 0 to N - 1: (ny,) for all of them, or (N, ny).
            yref_e: The reference of the last stage, (ny_e,).
            p: The parameters: (np,) for all stages, or (N + 1, np). Where sizes differ by stage,
                `yref` and `p` are lists with one vector per stage.
            P0, W, W_add, G, K, gamma, Sigma, disturbance, V: As in `propagate_and_tighten`.

        Returns:
            The control to apply, (nu,).

        Raises:
            QPError: The QP failed. With `on_failure="recover"`, `outcome` tells of that instead.

        Example:
            ```python
            control = solver.step(state, yref=[0.5, 0, 0], P0=[1e-4, 1e-3])
            ```
        """
        inputs = (P0, W, W_add, G, K, gamma, Sigma)
        if disturbance is None and V is None:
            u0 = self.iterate(True, True, x0, yref, yref_e, p, inputs)
            if u0 is not None:
                return u0
        return general_path(
            "step", self.stepper, x0, yref, yref_e, p, P0=P0, W=W, W_add=W_add, G=G, K=K,
            gamma=gamma, Sigma=Sigma, disturbance=disturbance, V=V)

    def prepare(self, *, yref=None, yref_e=None, p=None, P0=None, W=None, W_add=None, G=None,
                K=None, gamma=None, Sigma=None, disturbance=None, V=None):
        """The first half of `step`: take the new data, and linearise at the present plan.

        Call it while you wait for the measurement, and `feedback` once that has come.

        Args:
            yref, yref_e, p: As in `ZoroSolver.step`.
            P0, W, W_add, G, K, gamma, Sigma, disturbance, V: As in `propagate_and_tighten`.

        Example:
            ```python
            solver.prepare(yref=[0.5, 0, 0])
            control = solver.feedback(state)
            ```
        """
        inputs = (P0, W, W_add, G, K, gamma, Sigma)
        if (disturbance is not None or V is not None
                or self.iterate(True, False, None, yref, yref_e, p, inputs) is None):
            general_path(
                "prepare", self.stepper, yref, yref_e, p, P0=P0, W=W, W_add=W_add, G=G, K=K,
                gamma=gamma, Sigma=Sigma, disturbance=disturbance, V=V)

    def feedback(self, x0):
        """The second half of `step`: solve the QP from the measured state.

        The tube is updated first, unless `propagate_and_tighten` ran since `prepare`.

        Args:
            x0: As in `ZoroSolver.step`.

        Returns:
            The control to apply, (nu,).

        Example:
            ```python
            solver.prepare()
            control = solver.feedback(state)
            ```
        """
        u0 = self.iterate(False, True, x0, None, None, None, None)
        return general_path("feedback", self.stepper, x0) if u0 is None else u0

    def _learn_quickly(self, x, u, x_next, p):
        """`learn`; or False, with nothing changed, if the call is for the general path."""
        if self.entry is None:
            return False
        self.entry.enter()
        try:
            return self.is_ready() and self.learn_locked(x, u, x_next, p)
        finally:
            self.entry.leave()

    cdef bint learn_locked(self, x, u, x_next, p) except -1:
        cdef Stepper stepper = self.stepper
        cdef const c.zoro_stage *first = stepper.link.problem.stage
        return (not stepper.link.open_calls
                and control.zoro_sample_time(stepper.pointer) == first.dt[0]
                and holds_rows(x := as_plain(x), 0, first.nx)
                and holds_rows(u := as_plain(u), 0, first.nu)
                and holds_rows(x_next := as_plain(x_next), 0, first.nx)
                and (p is None or holds_rows(p := as_plain(p), 0, stepper.np))
                and not stepper.learn(x, u, x_next, p))

    cdef bint write(self, frozenset fields, stage, field, value) except -1:
        if self.entry is None or type(stage) is not int or type(field) is not str:
            return False
        cdef cnp.ndarray array = as_plain(value) if field in fields else None
        if array is None or not 0 <= stage < 1 << 30:
            return False
        if not (cnp.PyArray_NDIM(array) == 2 and is_symmetric(array) if field == "W"
                else cnp.PyArray_NDIM(array) <= 1):
            return False
        self.entry.enter()
        try:
            return self.is_ready() and not control.zoro_data_set(
                self.stepper.pointer, stage, text(field), data(array), cnp.PyArray_SIZE(array))
        finally:
            self.entry.leave()

    def set(self, stage, field, value):
        """acados's `set`. It also takes every bound, which becomes the new nominal bound."""
        if not self.write(DATA, stage, field, value):
            general_path("forward", self.stepper, "set", stage, field, value)

    def cost_set(self, stage, field, value, **options):
        """acados's `cost_set`."""
        if options or not self.write(COSTS, stage, field, value):
            general_path("forward", self.stepper, "cost_set", stage, field, value, **options)

    def constraints_set(self, stage, field, value, **options):
        """acados's `constraints_set`. A bound set here is the new nominal bound."""
        if options or not self.write(BOUNDS, stage, field, value):
            general_path("forward", self.stepper, "constraints_set", stage, field, value, **options)

    def get(self, stage, field):
        """acados's `get`. It also gives `"yref"`, `"p"`, and the nominal bounds."""
        cdef int size
        if (self.entry is not None and type(stage) is int and 0 <= stage < 1 << 30
                and type(field) is str and field in DATA):
            self.entry.enter()
            try:
                if self.is_ready():
                    size = control.zoro_data_size(self.stepper.pointer, stage, text(field))
                    values = vector(max(size, 0), NULL)
                    if not control.zoro_data_get(
                            self.stepper.pointer, stage, text(field), data(values), size):
                        return values
            finally:
                self.entry.leave()
        return general_path("get", self.stepper, stage, field)

    cdef object trajectory(self, bint controls):
        cdef PyObject *caller = current_frame()
        if caller != NULL and writes_into_result(<object> caller):
            general_path("refuse_write", self, "u" if controls else "x")
        if self.entry is not None:
            self.entry.enter()
            try:
                if self.is_ready():
                    return self.stepper.view.trajectory(controls)
            finally:
                self.entry.leave()
        return general_path("trajectory", self.stepper, controls)

    @property
    def x(self):
        """A copy of the plan's states, (N + 1, nx). A list if nx changes along the horizon."""
        return self.trajectory(False)

    @property
    def u(self):
        """A copy of the plan's controls, (N, nu). A list if nu changes along the horizon."""
        return self.trajectory(True)


def stepper_of(FastSolver solver not None):
    return solver.stepper
