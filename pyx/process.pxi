# Learned terms: in a tube, and a Gaussian process on its own.

LEAST_NOISE, HUGE_DATUM = c_process.ZORO_LEAST_NOISE, c_process.ZORO_HUGE_DATUM


cdef c_process.zoro_process_data data_of_process(process) except *:
    """It points into the arrays of a `GaussianProcess`, or of the like."""
    cdef int points = len(process.z), nr = len(process.variance)
    cdef int nz = process.lengthscales.shape[1]
    return c_process.zoro_process_data(
        nz, nr, process.capacity, doubles(process.lengthscales, nr * nz),
        doubles(process.variance, nr), doubles(process.noise, nr), points,
        doubles(process.z, <Py_ssize_t> points * nz), doubles(process.y, <Py_ssize_t> points * nr))


cdef tuple points_of_process(const c_process.zoro_process *process):
    cdef const c_process.zoro_process_data *held = c_process.zoro_process_contents(process)
    return (vector(held.points * held.inputs, held.z).reshape(-1, held.inputs),
            vector(held.points * held.outputs, held.y).reshape(-1, held.outputs))


cdef class Process:
    """An evaluation keeps the GIL, since it writes the process's work space."""

    cdef c_process.zoro_process *pointer
    cdef Memory memory
    cdef int inputs, outputs
    cdef readonly int queries

    def __cinit__(self, process, int queries):
        cdef c_process.zoro_process_data given = data_of_process(process)
        self.inputs, self.outputs, self.queries = given.inputs, given.outputs, queries
        self.memory = allocate(c_process.zoro_process_size(&given, queries))
        if self.memory is None:
            raise MemoryError("The process is too large")
        with nogil:
            self.pointer = c_process.zoro_process_create(&given, queries, NULL, self.memory.start)

    def points(self):
        """z and y."""
        return points_of_process(self.pointer)

    def evaluate(self, z):
        """The means and the variances, (n, outputs), at no more than `queries` points."""
        cdef int n = min(len(z), self.queries)
        mean, variance = matrix(n, self.outputs), matrix(n, self.outputs)
        cdef c_process.zoro_posterior posterior = c_process.zoro_posterior(
            data(mean), NULL, data(variance), NULL)
        c_process.zoro_process_evaluate(self.pointer, n, doubles(z, n * self.inputs), &posterior)
        return mean, variance


cdef class Term:
    """A `zoro_residual`, from a `LearnedTerm`."""

    cdef c_process.zoro_term term
    cdef c_process.zoro_process_data process
    cdef object source
    cdef public object raised  # by a Python model

    def __cinit__(self, source):
        cdef Py_ssize_t size = source.G.size
        self.source = source
        self.term.inputs, self.term.outputs = source.inputs, source.G.shape[1]
        self.term.G, self.term.G_inverse = doubles(source.G, size), doubles(source.G_inverse, size)
        self.term.function, self.term.state = run_python_model, <void *> self
        if source.process is not None:
            self.process = data_of_process(source.process)
            self.term.process, self.term.correlated = &self.process, source.process.correlated


cdef int run_python_model(void *state, int n, const double *z,
                          const c_process.zoro_posterior *posterior) noexcept with gil:
    cdef Term term = <Term> state
    cdef size_t size = <size_t> n * term.term.outputs, inputs = term.term.inputs
    term.raised = None
    try:
        mean, jacobian, variance = term.source.evaluate(vector(n * inputs, z).reshape(n, inputs))
        memcpy(posterior.mean, doubles(mean, size), sizeof(double) * size)
        memcpy(posterior.jacobian, doubles(jacobian, size * inputs), sizeof(double) * size * inputs)
        memcpy(posterior.variance, doubles(variance, size), sizeof(double) * size)
    except BaseException as error:
        term.raised = error
        return 1
    return 0
