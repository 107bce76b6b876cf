# A tube: its inputs, its update, and copies of its results.
# Callers hold the entry's lock, and have checked stages and sizes.

# Below this many multiplications an update is over before another thread could use the GIL.
cdef double WORTH_RELEASING = 1e5

# Returned in place of a status where a value needs Python to be understood. Nothing has changed.
cdef enum:
    UNUSUAL = -1


# Where a tube's latest P0 has come from.
cdef enum:
    NO_P0, P0_OF_SPEC, P0_KEYWORD, P0_ESTIMATE


cdef class Estimate:
    """A read-only block of the core's, with the tube and the filter that made it."""
    cdef readonly cnp.ndarray _block
    cdef readonly TubeLink _link
    cdef readonly object _filter

    def __cinit__(self, block=None, link=None, filter=None):
        if not (is_plain(block) and isinstance(link, TubeLink)):
            raise TypeError("An Estimate is made by ZoroSolver.estimate(x, P)")
        self._block, self._link, self._filter = block, link, filter


cdef class TubeLink:
    cdef acados.zoro_link *pointer
    cdef c.zoro_tube *core
    cdef const c.zoro_problem *problem
    cdef int shape[6][2]  # per matrix input; rows are -1 where it varies along the horizon
    cdef readonly Term term
    cdef object correction  # of an automatic tube, which must keep it alive
    cdef bint lengthy, has_sensor, has_constants, has_settled
    cdef int source_of_P0, kept_source_of_P0
    cdef readonly int open_calls
    cdef bint spoiled  # an inner call failed, and took the outer one's changes with it
    cdef readonly double size
    cdef public int warned  # the gravest doubt about P0 that the user has heard of
    cdef public bint gains_unseen  # keeps the fast paths shut until Python has seen Riccati's

    def __dealloc__(self):
        acados.zoro_link_destroy(self.pointer)

    def create(self, SolverEntry entry not None, const int[::1] nw, const int[::1] first,
               const int[::1] position, const int[::1] sides, const double[::1] ranges,
               bytes kernel, size_t model, Term term,
               int parameters, int constant_parameters, bint meet, int outputs, int order,
               bint continuous):
        cdef acados.zoro_plan plan = acados.zoro_plan(
            nw.shape[0], &nw[0], &first[0], &position[0], &sides[0], &ranges[0],
            c.zoro_options(NULL, <c.zoro_model *> model, parameters, constant_parameters, meet,
                           outputs, order, continuous, NULL))
        cdef bint has_ranges = model and (<c.zoro_model *> model).ranges != NULL
        cdef int i, k
        cdef int[2] shape
        if term is not None:
            self.term, plan.options.residual = term, <const c.zoro_residual *> &term.term
        if kernel is not None:
            plan.options.kernel = kernel
        if status := acados.zoro_link_create(&entry.solver, &plan, &self.pointer, &self.size):
            return status
        self.core = acados.zoro_link_tube(self.pointer)
        self.problem = acados.zoro_link_problem(self.pointer)
        for i in range(6):
            c.zoro_shape(self.core, <c.zoro_input> i, 0, self.shape[i])
            for k in range(plan.N):
                c.zoro_shape(self.core, <c.zoro_input> i, k, shape)
                if shape[0] != self.shape[i][0] or shape[1] != self.shape[i][1] or shape[0] == 0:
                    self.shape[i][0] = -1
        self.has_sensor, self.has_constants = outputs, constant_parameters or has_ranges
        self.has_constants |= term is not None and term.term.correlated
        self.lengthy = model or plan.N * (<double> self.problem.stage[0].nx) ** 3 > WORTH_RELEASING
        return c.ZORO_OK

    # ---- Changes. Those between `open` and `close` stand or fall together. ----

    def open(self):
        self.open_calls += 1

    cpdef void close(self, bint succeeded) noexcept:
        """Only the outermost call accepts."""
        self.open_calls -= 1
        if not succeeded:
            acados.zoro_link_revert(self.pointer)
            self.spoiled = True
            self.source_of_P0 = self.kept_source_of_P0
        if self.open_calls == 0:
            self.kept_source_of_P0 = self.source_of_P0
            self.spoiled = False
            self.has_settled = True  # the first changes are the spec's
            c.zoro_accept(self.core)

    cdef inline int form_of(self, c.zoro_input input, cnp.ndarray array) noexcept:
        """How the core reads an array of this shape, or -1."""
        cdef int ndim = cnp.PyArray_NDIM(array), rows = self.shape[<int> input][0]
        cdef int columns = self.shape[<int> input][1], N = self.problem.N
        cdef cnp.npy_intp *size = cnp.PyArray_DIMS(array)
        if input == c.ZORO_SIGMA:
            N += 1
        if ndim == 2 and (input == c.ZORO_W_ADD or (input == c.ZORO_SIGMA and size[0] != rows)):
            return c.ZORO_STAGEWISE | c.ZORO_DIAGONAL if size[0] == N and size[1] == rows else -1
        if ndim == 2:
            return c.ZORO_MATRIX if size[0] == rows and size[1] == columns else -1
        if ndim == 1 and input in (c.ZORO_P0, c.ZORO_W, c.ZORO_SIGMA):
            return c.ZORO_DIAGONAL if size[0] == rows else -1
        if ndim == 3 and input != c.ZORO_P0:
            return c.ZORO_STAGEWISE if (size[0] == N and size[1] == rows
                                        and size[2] == columns) else -1
        return -1

    cdef inline int store(self, c.zoro_input input, value) except -2:
        cdef double number
        cdef int form
        if input == c.ZORO_GAMMA:
            if not isinstance(value, (float, int)):
                return UNUSUAL
            number = value
            return c.zoro_set(self.core, input, &number, c.ZORO_SCALAR)
        if input == c.ZORO_P0 and isinstance(value, Estimate):
            own = (<Estimate> value)._link is self
            return self.use_estimate((<Estimate> value)._block, True) if own else UNUSUAL
        if input == c.ZORO_P0:
            self.source_of_P0 = P0_KEYWORD
        cdef cnp.ndarray array = as_plain(value) if input < 6 else None
        form = -1 if array is None else self.form_of(input, array)
        if form < 0:
            return UNUSUAL
        cdef int status = c.zoro_set(self.core, input, data(array), form)
        # Python says what is wrong with the constant parameters' part of it.
        return UNUSUAL if input == c.ZORO_SIGMA and status == c.ZORO_BAD_ARGUMENT else status

    def set_quickly(self, int input, value):
        """Like `set`, for numbers in one of the usual shapes; otherwise UNUSUAL."""
        return self.store(<c.zoro_input> input, value)

    def set(self, int input, cnp.ndarray values not None, int form):
        if input == c.ZORO_P0 and not self.has_settled:
            self.source_of_P0 = P0_OF_SPEC
        return c.zoro_set(self.core, <c.zoro_input> input, data(values), form)

    cpdef int use_estimate(self, cnp.ndarray block, bint outlasts) noexcept:
        """None leaves it. With `outlasts`, as for the keyword P0, the next plain state does not."""
        if outlasts:
            self.source_of_P0 = P0_ESTIMATE
        return c.zoro_use_estimate(self.core, NULL if block is None else data(block), outlasts)

    def estimate_outlasts(self):
        return c.zoro_estimate_outlasts(self.core)

    cpdef void spend_keyword(self, x0, P0) noexcept:
        """An estimate that is given again as P0 after a fallback has had its sample."""
        if x0 is not None and isinstance(P0, Estimate):
            c.zoro_leave_estimate(self.core)

    def use_riccati(self, int barrier, double tau):
        self.gains_unseen = True
        return c.zoro_use_riccati(self.core, barrier, tau)

    def use_disturbance(self, int kind, int width):
        return c.zoro_use_disturbance(self.core, <c.zoro_disturbance_kind> kind, width)

    def skip_corners(self, bint skips):
        c.zoro_skip_corners(self.core, skips)

    def set_backoff(self, int stage, bytes field, cnp.ndarray values not None):
        return acados.zoro_link_set_backoff(self.pointer, stage, field, data(values), len(values))

    def set_row_backoffs(self, const double[:, ::1] backoffs):
        """(2, rows), as `input` gave them."""
        for side in range(2):
            for row in range(backoffs.shape[1]):
                c.zoro_set_extra(self.core, row, side, backoffs[side, row])

    def tighten(self):
        return acados.zoro_link_tighten(self.pointer)

    cpdef c.zoro_status update(self) noexcept:
        if not self.lengthy:
            return acados.zoro_link_update(self.pointer)
        with nogil:
            return acados.zoro_link_update(self.pointer)

    cdef inline bint store_all(self, P0, W, W_add, G, K, gamma, Sigma) except -1:
        """Whether each was usual, and was taken."""
        return not (
            (P0 is not None and self.store(c.ZORO_P0, P0))
            or (W is not None and self.store(c.ZORO_W, W))
            or (W_add is not None and self.store(c.ZORO_W_ADD, W_add))
            or (G is not None and self.store(c.ZORO_G, G))
            or (K is not None and self.store(c.ZORO_K, K))
            or (gamma is not None and self.store(c.ZORO_GAMMA, gamma))
            or (Sigma is not None and self.store(c.ZORO_SIGMA, Sigma))
        )

    cpdef int doubt(self, P0) noexcept:
        """Why a loop that passes this P0, or None, may not do, unless that was said: 1 for a sensor
        that has no P0, and 2 for an error that needs a memory."""
        cdef int doubt
        if not self.has_sensor or isinstance(P0, Estimate):
            return 0
        if P0 is None and (self.source_of_P0 == P0_ESTIMATE or c.zoro_get_estimate(self.core)):
            return 0
        if P0 is None and self.source_of_P0 == NO_P0:
            doubt = 1
        else:
            doubt = 2 if self.has_constants or c.zoro_get_disturbance_kind(self.core) else 0
        return doubt if doubt > self.warned else 0

    cdef inline bint update_quickly(self, P0, W, W_add, G, K, gamma, Sigma) except -1:
        """A whole update. If it returns False, nothing has changed."""
        cdef bint succeeded = False
        # Inside a custom update, a revert would undo the step.
        if self.open_calls or self.gains_unseen or self.doubt(P0):
            return False
        self.open_calls += 1
        try:
            succeeded = (self.store_all(P0, W, W_add, G, K, gamma, Sigma)
                         and not TubeLink.update(self))
        finally:
            TubeLink.close(self, succeeded)
        return succeeded

    def attach(self):
        return acados.zoro_link_attach(self.pointer)

    def rti_phase(self):
        return acados.zoro_link_rti_phase(self.pointer)

    def detach(self):
        acados.zoro_link_detach(self.pointer)

    def automate(self, Correction correction):
        self.correction = correction
        if correction is None:
            acados.zoro_link_automate(self.pointer)
        else:
            control.zoro_link_automate_corrected(self.pointer, correction.correction)

    @property
    def view(self):
        return SolverView(self)

    # ---- Results. These stay readable after the solver is gone. ----

    def stale(self):
        return acados.zoro_link_stale(self.pointer)

    def fault(self):
        return c.zoro_get_fault(self.core)[0] if self.core != NULL else None

    def kernel(self):
        return c.zoro_get_kernel(self.core).decode()

    def updates(self):
        return c.zoro_update_count(self.core)

    def from_model(self, int input):
        return bool(c.zoro_from_model(self.core, <c.zoro_input> input))

    def reserved(self):
        return c.zoro_reserved_bytes(self.core) if self.core != NULL else 0.0

    @property
    def riccati(self):
        """The barrier and tau, or None if K is given. tau is negative if each row has its own."""
        cdef double tau
        barrier = c.zoro_get_riccati(self.core, &tau)
        return None if barrier < 0 else (barrier, tau)

    def continuous(self):
        return bool(c.zoro_is_continuous(self.core))

    def disturbance_kind(self):
        return c.zoro_get_disturbance_kind(self.core)

    def P(self):
        """(N + 1, nx, nx), or a list if nx changes along the horizon."""
        cdef int k, N = self.problem.N, nx = self.problem.stage[0].nx
        cdef cnp.npy_intp[3] shape = [N + 1, nx, nx]
        for k in range(N + 1):
            if self.problem.stage[k].nx != nx:
                return [self.stage_P(k) for k in range(N + 1)]
        P = cnp.PyArray_EMPTY(3, shape, cnp.NPY_DOUBLE, 0)
        for k in range(N + 1):
            c.zoro_get_P(self.core, k, data(P) + <size_t> k * nx * nx)
        return P

    def stage_P(self, int stage):
        P = matrix(self.problem.stage[stage].nx, self.problem.stage[stage].nx)
        c.zoro_get_P(self.core, stage, data(P))
        return P

    def open_estimate(self, Estimate estimate not None):
        """Its block, and the link that made it."""
        return estimate._block, estimate._link

    def estimate_size(self):
        return c.zoro_estimate_size(self.core)

    def estimate_length(self, cnp.ndarray block not None):
        return c.zoro_estimate_length(self.core, data(block))

    def estimate(self):
        """A copy of the block that the tube starts from, or None."""
        cdef const double *block = c.zoro_get_estimate(self.core)
        return None if block == NULL else vector(c.zoro_estimate_length(self.core, block), block)

    def estimate_parts(self, cnp.ndarray block not None):
        """Views of a block of this tube's."""
        cdef c.zoro_estimate_parts e
        if c.zoro_read_estimate(self.core, data(block), &e):
            raise ValueError("This is no estimate of this tube")
        n, square = e.nx, e.nx * e.nx
        return {
            "P": block[e.P - e.x:][:square].reshape(n, n),
            "E": block[e.E - e.x:][:square].reshape(n, n),
            "Pi": block[e.Pit - e.x:][:e.parameters * n].reshape(e.parameters, n).T,
            "shapes": block[e.shape - e.x:][:e.ellipsoids * square].reshape(e.ellipsoids, n, n),
            "biases": vector(e.corners * n, e.bias).reshape(e.corners, n),
            "learned": block[e.learned - e.x:][:square].reshape(n, n) if e.learned else None,
        }

    def process_points(self):
        """z and y, if the tube has a process."""
        cdef const c_process.zoro_process *process = c_process.zoro_get_process(self.core)
        return points_of_process(process) if process else None

    def set_process_points(self, z, y):
        """As `process_points` gave them."""
        cdef int n = len(z)
        return c_process.zoro_replace_points(
            self.core, n, doubles(z, n * self.term.term.inputs),
            doubles(y, n * self.term.term.outputs))

    def drift(self, int stage):
        drift = vector(self.problem.stage[stage].nx, NULL)
        c.zoro_get_drift(self.core, stage, data(drift))
        return drift

    def L(self, int stage):
        cdef int[2] shape
        c.zoro_shape(self.core, c.ZORO_SENSOR, stage, shape)
        L = matrix(shape[1], shape[0])
        c.zoro_get_L(self.core, stage, data(L))
        return L

    def input(self, int input, int stage):
        cdef int[2] shape
        c.zoro_shape(self.core, <c.zoro_input> input, stage, shape)
        value = matrix(shape[0], shape[1])
        c.zoro_get(self.core, <c.zoro_input> input, stage, data(value))
        return value

    def field(self, int quantity, int stage, bytes field):
        cdef int size = acados.zoro_link_size(self.pointer, stage, field)
        values = vector(max(size, 0), NULL)
        acados.zoro_link_get(
            self.pointer, <acados.zoro_quantity> quantity, stage, field, data(values), size)
        return values

    def backoffs(self):
        cdef const c.zoro_rows *rows = c.zoro_get_rows(self.core)
        return vector(rows.count, rows.backoff[0]), vector(rows.count, rows.backoff[1])

    def deviations(self):
        return vector(c.zoro_get_rows(self.core).count, c.zoro_get_deviations(self.core))

    cdef over_rows(self, const double *values):
        cdef int count = c.zoro_get_rows(self.core).count
        return matrix(1, count)[0] if values == NULL else vector(count, values)

    def worst_cases(self):
        return self.over_rows(c.zoro_get_worst_cases(self.core))

    def reaches(self):
        cdef const double *lower = c.zoro_get_reaches(self.core)
        cdef const double *upper = lower + c.zoro_get_rows(self.core).count if lower else NULL
        return self.over_rows(lower), self.over_rows(upper)

    def furthest_corner(self, int row, int side):
        return c.zoro_furthest_corner(self.core, row, side)

    def shifts(self):
        return self.over_rows(c.zoro_get_shifts(self.core))

    def soft(self):
        cdef int row, count = c.zoro_get_rows(self.core).count
        return [c.zoro_is_soft(self.core, row) for row in range(count)]

    def met(self):
        cdef const c.zoro_rows *rows = c.zoro_get_rows(self.core)
        return [row for row in range(rows.count) if rows.met[row]]
