# Gaussian processes on their own, for a spec's data and for the checks.

LEAST_NOISE = c_process.ZORO_LEAST_NOISE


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
