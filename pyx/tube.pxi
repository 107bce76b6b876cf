# A tube: its inputs, its update, and copies of its results.

# Below this many multiplications an update is over before another thread could use the GIL.
cdef double WORTH_RELEASING = 1e5


cdef class TubeCore:
    # Subclass: _assign(input, value) stores what is not a plain array; _error(status) words one.
    cdef c.zoro_link *link
    cdef c.zoro_tube *core
    cdef const c.zoro_problem *problem
    cdef int shape[6][2]  # per matrix input; rows are -1 where it varies along the horizon
    cdef bint lengthy
    cdef int open_calls
    cdef bint spoiled  # an inner call failed, and took the outer one's changes with it
    cdef public object _source
    cdef readonly double _bytes

    def __dealloc__(self):
        c.zoro_link_destroy(self.link)

    def _create(self, Slot slot not None, const int[::1] nw, const int[::1] first,
                const int[::1] position, const int[::1] sides, bytes kernel, size_t model,
                int parameters, bint constant, bint meet):
        cdef c.zoro_plan plan = c.zoro_plan(
            nw.shape[0], &nw[0], &first[0], &position[0], &sides[0],
            c.zoro_options(NULL, <c.zoro_model *> model, parameters, constant, meet))
        cdef int i, k
        cdef int[2] shape
        if kernel is not None:
            plan.options.kernel = kernel
        self.require(c.zoro_link_create(&slot.solver, &plan, &self.link, &self._bytes))
        self.core = c.zoro_link_tube(self.link)
        self.problem = c.zoro_link_problem(self.link)
        for i in range(6):
            c.zoro_shape(self.core, <c.zoro_input> i, 0, self.shape[i])
            for k in range(plan.N):
                c.zoro_shape(self.core, <c.zoro_input> i, k, shape)
                if shape[0] != self.shape[i][0] or shape[1] != self.shape[i][1] or shape[0] == 0:
                    self.shape[i][0] = -1
        self.lengthy = model or plan.N * (<double> self.problem.stage[0].nx) ** 3 > WORTH_RELEASING

    cdef inline int require(self, c.zoro_status status) except -1:
        if status:
            raise self._error(status)
        return 0

    cdef inline int form_of(self, c.zoro_input input, cnp.ndarray array) noexcept:
        """How the core reads an array of this shape, or -1."""
        cdef int ndim = cnp.PyArray_NDIM(array), rows = self.shape[<int> input][0]
        cdef int columns = self.shape[<int> input][1], N = self.problem.N
        cdef cnp.npy_intp *size = cnp.PyArray_DIMS(array)
        if ndim == 2 and input == c.ZORO_W_ADD:
            return c.ZORO_STAGEWISE | c.ZORO_DIAGONAL if size[0] == N and size[1] == rows else -1
        if ndim == 2:
            return c.ZORO_MATRIX if size[0] == rows and size[1] == columns else -1
        if ndim == 1 and input in (c.ZORO_P0, c.ZORO_W, c.ZORO_SIGMA):
            return c.ZORO_DIAGONAL if size[0] == rows else -1
        if ndim == 3 and input not in (c.ZORO_P0, c.ZORO_SIGMA):
            return c.ZORO_STAGEWISE if (size[0] == N and size[1] == rows
                                        and size[2] == columns) else -1
        return -1

    cdef int assign(self, c.zoro_input input, value) except -1:
        cdef double number
        cdef int form
        if input == c.ZORO_GAMMA:
            if isinstance(value, (float, int)):
                number = value
                return self.require(c.zoro_set(self.core, input, &number, c.ZORO_SCALAR))
        elif is_plain(value):
            form = self.form_of(input, <cnp.ndarray> value)
            if form >= 0:
                return self.require(c.zoro_set(self.core, input, data(value), form))
        self._assign(input, value)
        return 0

    cdef inline int assign_all(self, P0, W, W_add, G, K, gamma, Sigma) except -1:
        if P0 is not None:
            self.assign(c.ZORO_P0, P0)
        if W is not None:
            self.assign(c.ZORO_W, W)
        if W_add is not None:
            self.assign(c.ZORO_W_ADD, W_add)
        if G is not None:
            self.assign(c.ZORO_G, G)
        if K is not None:
            self.assign(c.ZORO_K, K)
        if gamma is not None:
            self.assign(c.ZORO_GAMMA, gamma)
        if Sigma is not None:
            self.assign(c.ZORO_SIGMA, Sigma)
        return 0

    cdef inline void close(self, bint succeeded) noexcept:
        """Ends a call that began with `open_calls += 1`. Only the outermost one accepts."""
        self.open_calls -= 1
        if not succeeded:
            c.zoro_link_revert(self.link)
            self.spoiled = True
        if self.open_calls == 0:
            self.spoiled = False
            c.zoro_accept(self.core)

    cdef int update(self, P0, W, W_add, G, K, gamma, Sigma) except -1:
        cdef c.zoro_status status
        cdef bint succeeded = False
        self.open_calls += 1
        try:
            self.assign_all(P0, W, W_add, G, K, gamma, Sigma)
            if self.lengthy:
                with nogil:
                    status = c.zoro_link_update(self.link)
            else:
                status = c.zoro_link_update(self.link)
            self.require(status)
            succeeded = True
        finally:
            self.close(succeeded)
        return 0

    # ---- For the subclass, which holds the slot's lock and has checked stages and sizes ----

    def _update(self, P0, W, W_add, G, K, gamma, Sigma):
        self.update(P0, W, W_add, G, K, gamma, Sigma)

    def _assign_all(self, P0, W, W_add, G, K, gamma, Sigma):
        self.assign_all(P0, W, W_add, G, K, gamma, Sigma)

    def _open(self):
        self.open_calls += 1

    def _close(self, bint succeeded):
        self.close(succeeded)

    def _busy(self):
        return self.open_calls > 0

    def _set(self, int input, cnp.ndarray values not None, int form):
        self.require(c.zoro_set(self.core, <c.zoro_input> input, data(values), form))

    def _use_riccati(self, int barrier, double tau):
        self.require(c.zoro_use_riccati(self.core, barrier, tau))

    def _set_backoff(self, int stage, bytes field, cnp.ndarray values not None):
        return not c.zoro_link_set_backoff(self.link, stage, field, data(values), len(values))

    def _tighten(self):
        self.require(c.zoro_link_tighten(self.link))

    def _attach(self):
        self.require(c.zoro_link_attach(self.link))

    def _detach(self):
        c.zoro_link_detach(self.link)

    def _stale(self):
        return c.zoro_link_stale(self.link)

    def _expose_model(self):
        self.require(c.zoro_link_expose_model(self.link))

    def _obstacle(self):
        cdef const char *option = c.zoro_driver_obstacle(self.link)
        return None if option == NULL else option.decode()

    def _fault(self):
        return c.zoro_get_fault(self.core)[0] if self.core != NULL else None

    def _kernel(self):
        return c.zoro_get_kernel(self.core).decode()

    def _updates(self):
        return c.zoro_update_count(self.core)

    def _from_model(self, int input):
        return bool(c.zoro_from_model(self.core, <c.zoro_input> input))

    def _P(self, int stage):
        P = matrix(self.problem.stage[stage].nx, self.problem.stage[stage].nx)
        c.zoro_get_P(self.core, stage, data(P))
        return P

    def _input(self, int input, int stage):
        cdef int[2] shape
        c.zoro_shape(self.core, <c.zoro_input> input, stage, shape)
        value = matrix(shape[0], shape[1])
        c.zoro_get(self.core, <c.zoro_input> input, stage, data(value))
        return value

    def _field(self, int quantity, int stage, bytes field):
        cdef int size = c.zoro_link_size(self.link, stage, field)
        values = vector(max(size, 0), NULL)
        self.require(c.zoro_link_get(
            self.link, <c.zoro_quantity> quantity, stage, field, data(values), size))
        return values

    def _backoffs(self):
        cdef const c.zoro_rows *rows = c.zoro_get_rows(self.core)
        return vector(rows.count, rows.backoff[0]), vector(rows.count, rows.backoff[1])

    def _deviations(self):
        return vector(c.zoro_get_rows(self.core).count, c.zoro_get_deviations(self.core))

    def _met(self):
        cdef const c.zoro_rows *rows = c.zoro_get_rows(self.core)
        return [row for row in range(rows.count) if rows.met[row]]

    # ---- These read the solver, which must be usable ----

    def _distances(self):
        cdef const c.zoro_rows *rows = c.zoro_get_rows(self.core)
        c.zoro_link_measure(self.link)
        return vector(rows.count, rows.distance[0]), vector(rows.count, rows.distance[1])

    def _iterate(self, int stage):
        cdef const c.zoro_stage *s = self.problem.stage + stage
        return vector(s.nu + s.nx, s.ux)

    def _parameters(self, int stage, int size):
        cdef const double *p = self.problem.stage[stage].p
        return matrix(1, size)[0] if p == NULL else vector(size, p)

    def _jacobian(self, int stage, bint constraints):
        cdef const c.zoro_stage *s = self.problem.stage + stage
        jacobian = matrix(s.linear + s.nonlinear if constraints else s[1].nx, s.nu + s.nx)
        c.zoro_link_jacobian(self.link, stage, constraints, data(jacobian))
        return jacobian

    def _box_indices(self, int stage, int count):
        cdef const int *indices = c.zoro_link_box_indices(self.link, stage)
        return [indices[i] for i in range(count)]
