# The nonlinear model at many points: one row per variable, one column per sample. It knows no
# solver and needs no lock.

def operations():
    """The names of the operations that a program may hold, by their number."""
    names = []
    while c_sampler.zoro_operation_name(len(names)):
        names.append(c_sampler.zoro_operation_name(len(names)).decode())
    return tuple(names)


cdef const double *doubles(array, Py_ssize_t size) except? NULL:
    if not is_plain(array) or cnp.PyArray_SIZE(<cnp.ndarray> array) != size:
        raise ValueError(f"Expected {size} doubles in C order")
    return data(array)


cdef Memory sampler_work(double size):
    cdef Memory work = allocate(size)
    if work is None:
        raise MemoryError("The model is too large to sample")
    return work


cdef class Program:
    """A function of (inputs, count) and of shared parameters: (length, 4) instructions with their
    constants, or the address of a compiled function. `work` is (slots, pointers, integers)."""

    cdef c_sampler.zoro_program program
    cdef Py_ssize_t parameters
    cdef object kept

    def __cinit__(self, sizes, work, bytes instructions, bytes constants, size_t compiled):
        self.program.inputs, self.parameters, self.program.outputs = sizes
        self.program.slots, self.program.pointers, self.program.integers = work
        self.kept = instructions, constants
        self.program.length = len(instructions) // sizeof(c_sampler.zoro_instruction)
        self.program.instruction = <const c_sampler.zoro_instruction *> <const char *> instructions
        self.program.constant = <const double *> <const char *> constants
        self.program.compiled = <c_sampler.zoro_function> compiled

    def map(self, inputs, p):
        """(outputs, count)."""
        cdef size_t count = inputs.shape[1]
        cdef const double *first = doubles(inputs, self.program.inputs * count)
        cdef const double *shared = doubles(p, self.parameters)
        cdef Memory work = sampler_work(c_sampler.zoro_map_size(&self.program))
        out = matrix(self.program.outputs, count)
        cdef double *to = data(out)
        with nogil:
            c_sampler.zoro_map(&self.program, count, first, shared, to, work.start)
        return out


cdef class Dynamics:
    """A `zoro_interval` without its numbers. `entries` are the Jacobian's rows, then columns."""

    cdef Program f, jacobian
    cdef bytes entries
    cdef int nx

    def __cinit__(self, int nx, Program f not None, Program jacobian, bytes entries not None):
        self.nx, self.f, self.jacobian, self.entries = nx, f, jacobian, entries

    def advance(self, bint discrete, int steps, a, b, nodes, double dt, inputs, p, guess,
                bint unknowns):
        """The next states for (x, held); or the unknowns. `a` is the tableau's transpose."""
        cdef bint implicit = self.jacobian is not None
        cdef int stages = len(b), nk = self.f.program.outputs
        cdef size_t count = inputs.shape[1]
        cdef c_sampler.zoro_interval interval
        memset(&interval, 0, sizeof(interval))
        interval.scheme.kind = 2 if implicit else 0 if discrete else 1
        interval.scheme.stages, interval.scheme.steps = stages, steps
        interval.scheme.a = doubles(a, stages * stages)
        interval.scheme.b = doubles(b, stages)
        interval.scheme.c = doubles(nodes, stages)
        interval.dt, interval.nx, interval.f = dt, self.nx, &self.f.program
        interval.held = self.f.program.inputs - self.nx - 1 - (nk if implicit else 0)
        interval.p = doubles(p, self.f.parameters)
        if implicit:
            interval.jacobian, interval.guess = &self.jacobian.program, doubles(guess, nk)
            interval.entry_row = <const int *> <const char *> self.entries
            interval.entry_column = interval.entry_row + self.jacobian.program.outputs
        cdef const double *first = doubles(inputs, (self.nx + interval.held) * count)
        cdef Memory work = sampler_work(c_sampler.zoro_advance_size(&interval))
        out = matrix(nk if unknowns or discrete else self.nx, count)
        cdef double *to = data(out)
        with nogil:
            c_sampler.zoro_advance(&interval, count, first, unknowns, to, work.start)
        return out
