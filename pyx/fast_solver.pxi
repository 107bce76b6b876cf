# The calls of a control loop, for the usual arguments. All else takes the general path.

cdef enum:
    PHASES, STEP  # as in zoro_call_kind


cdef int uniform_size(Driver driver, const char *field, int stages) noexcept:
    """The field's size if it is the same at all these stages, or else -1."""
    cdef int k, size = control.zoro_data_size(driver.driver, 0, field)
    for k in range(1, stages):
        if control.zoro_data_size(driver.driver, k, field) != size:
            return -1
    return size if size > 0 else -1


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


def drive(FastSolver solver not None, Driver driver, bint takes_state):
    """Opens the fast paths with this driver, or with None closes them."""
    solver.driver, solver.takes_state = driver, takes_state
    if driver is not None:
        N = driver.tube.problem.N
        solver.ny = uniform_size(driver, "yref", N)
        solver.np = uniform_size(driver, "p", N + 1)
        solver.ny_e = control.zoro_data_size(driver.driver, N, "yref")


cdef class FastSolver(Handle):
    cdef Driver driver
    cdef int ny, ny_e, np
    cdef bint takes_state
    cdef object stepper  # for the general path

    def __init__(self, Slot slot not None, stepper):
        self.slot, self.stepper = slot, stepper

    cdef inline bint is_ready(self) except -1:
        """With the lock held."""
        return (self.driver is not None and self.slot.core is self.driver.tube
                and Slot.usable(self.slot))

    cdef bint assign(self, tuple inputs) except -1:
        cdef TubeCore tube = self.driver.tube
        P0, W, W_add, G, K, gamma, Sigma = inputs
        return not (
            (P0 is not None and tube.assign(c.ZORO_P0, P0))
            or (W is not None and tube.assign(c.ZORO_W, W))
            or (W_add is not None and tube.assign(c.ZORO_W_ADD, W_add))
            or (G is not None and tube.assign(c.ZORO_G, G))
            or (K is not None and tube.assign(c.ZORO_K, K))
            or (gamma is not None and tube.assign(c.ZORO_GAMMA, gamma))
            or (Sigma is not None and tube.assign(c.ZORO_SIGMA, Sigma))
        )

    cdef object iterate(self, bint prepares, bint solves, x0, yref, yref_e, p, tuple inputs):
        """u0; or None, with nothing changed, if the call is for the general path."""
        if self.slot is None:
            return None
        self.slot.enter()
        try:
            if not self.is_ready() or self.driver.tube.open_calls:
                return None
            return self.iterate_locked(prepares, solves, x0, yref, yref_e, p, inputs)
        finally:
            self.slot.leave()

    cdef object iterate_locked(self, bint prepares, bint solves, x0, yref, yref_e, p, tuple inputs):
        cdef Driver driver = self.driver
        cdef const c.zoro_problem *problem = driver.tube.problem
        cdef c.zoro_status status
        cdef bint succeeded = False

        if control.zoro_driver_obstacle(
                driver.driver, <control.zoro_call_kind> (STEP if prepares and solves else PHASES)):
            return None
        if not (prepares or control.zoro_driver_prepared(driver.driver)):
            return None
        if x0 is not None and not (
                self.takes_state and holds_rows(x0 := as_plain(x0), 0, problem.stage.nx)):
            return None
        if yref is not None and not holds_rows(yref := as_plain(yref), problem.N, self.ny):
            return None
        if yref_e is not None and not holds_rows(yref_e := as_plain(yref_e), 0, self.ny_e):
            return None
        if p is not None and not holds_rows(p := as_plain(p), problem.N + 1, self.np):
            return None
        cdef control.zoro_sample sample = stagewise_sample(x0, yref, yref_e, p)
        sample.same_yref = yref is not None and cnp.PyArray_NDIM(<cnp.ndarray> yref) == 1
        sample.same_p = p is not None and cnp.PyArray_NDIM(<cnp.ndarray> p) == 1
        u0 = vector(problem.stage.nu, NULL)  # now, before the QP empties the caches
        cdef double *result = data(u0)
        cdef const control.zoro_report *report = control.zoro_driver_report(driver.driver)

        driver.tube.open_calls += 1
        try:
            if inputs is not None and not self.assign(inputs):
                return None
            with nogil:
                if not solves:
                    status = control.zoro_prepare(driver.driver, &sample)
                elif prepares:
                    status = control.zoro_step(driver.driver, &sample, result)
                else:
                    status = control.zoro_feedback(driver.driver, sample.x0, result)
            if not status and report.outcome == control.ZORO_FALLBACK and inputs is not None:
                self.assign(inputs)  # the fallback has reverted them
            succeeded = not status
        finally:
            driver.tube.close(succeeded)
        if status or report.outcome != control.ZORO_SOLVED:
            general_path("conclude", self.stepper, status)
        return u0

    def step(self, x0, *, yref=None, yref_e=None, p=None, P0=None, W=None, W_add=None, G=None,
             K=None, gamma=None, Sigma=None, **keywords):
        """One whole sample: take the new data, iterate once, and return the first control.

        Preparation, the tube's update and feedback are one call into C, without the GIL. If the
        call raises, the plan, the references, the parameters and the tube are as they were.

        Args:
            x0: The measured state, (nx,). None leaves the first state's bounds as they are.
            yref: The references of the stages 0 to N - 1: (ny,) for all of them, or (N, ny).
            yref_e: The reference of the last stage, (ny_e,).
            p: The parameters: (np,) for all stages, or (N + 1, np). Where sizes differ by stage,
                `yref` and `p` are lists with one vector per stage.
            P0: This and the other keywords are those of `propagate_and_tighten`.

        Returns:
            The control to apply, (nu,).

        Raises:
            QPError: The QP failed. With `on_failure="recover"`, `outcome` tells of that instead.
        """
        inputs = (P0, W, W_add, G, K, gamma, Sigma)
        u0 = None if keywords else self.iterate(True, True, x0, yref, yref_e, p, inputs)
        if u0 is not None:
            return u0
        return general_path(
            "step", self.stepper, x0, yref, yref_e, p, P0=P0, W=W, W_add=W_add, G=G, K=K,
            gamma=gamma, Sigma=Sigma, **keywords)

    def prepare(self, *, yref=None, yref_e=None, p=None, P0=None, **keywords):
        """The first half of `step`: take the new data, and linearise at the present plan.

        Call it while you wait for the measurement, and `feedback` once that has come. The
        arguments are those of `step`.
        """
        inputs = (P0, None, None, None, None, None, None)
        if keywords or self.iterate(True, False, None, yref, yref_e, p, inputs) is None:
            general_path("prepare", self.stepper, yref, yref_e, p, P0=P0, **keywords)

    def feedback(self, x0):
        """The second half of `step`: solve the QP from `x0`, (nx,), and return the control, (nu,).

        The tube is updated first, unless `propagate_and_tighten` ran since `prepare`.
        """
        u0 = self.iterate(False, True, x0, None, None, None, None)
        return general_path("feedback", self.stepper, x0) if u0 is None else u0

    cdef bint write(self, frozenset fields, stage, field, value) except -1:
        if self.slot is None or type(stage) is not int or type(field) is not str:
            return False
        cdef cnp.ndarray array = as_plain(value) if field in fields else None
        if array is None or not 0 <= stage < 1 << 30:
            return False
        if not (cnp.PyArray_NDIM(array) == 2 and is_symmetric(array) if field == "W"
                else cnp.PyArray_NDIM(array) <= 1):
            return False
        self.slot.enter()
        try:
            return self.is_ready() and not control.zoro_data_set(
                self.driver.driver, stage, text(field), data(array), cnp.PyArray_SIZE(array))
        finally:
            self.slot.leave()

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
        if (self.slot is not None and type(stage) is int and 0 <= stage < 1 << 30
                and type(field) is str and field in DATA):
            self.slot.enter()
            try:
                if self.is_ready():
                    size = control.zoro_data_size(self.driver.driver, stage, text(field))
                    values = vector(max(size, 0), NULL)
                    if not control.zoro_data_get(
                            self.driver.driver, stage, text(field), data(values), size):
                        return values
            finally:
                self.slot.leave()
        return general_path("get", self.stepper, stage, field)

    cdef object trajectory(self, bint controls):
        if self.slot is not None:
            self.slot.enter()
            try:
                if self.is_ready():
                    return self.driver.view.trajectory(controls)
            finally:
                self.slot.leave()
        return general_path("trajectory", self.stepper, controls)

    @property
    def x(self):
        """A copy of the plan's states, (N + 1, nx). A list if nx changes along the horizon."""
        return self.trajectory(False)

    @property
    def u(self):
        """A copy of the plan's controls, (N, nu). A list if nu changes along the horizon."""
        return self.trajectory(True)
