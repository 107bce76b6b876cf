# One solver: its addresses, its tube, and the lock that threads take turns on.

cdef class SolverEntry:
    cdef acados.zoro_solver solver
    cdef PyThread_type_lock lock
    cdef unsigned long holder
    cdef int depth, waiting
    cdef bint locked
    # The attached tube, the object that users know it by, and the spec that they gave for it.
    cdef public TubeLink link
    cdef public object tube, source
    cdef public bint ended
    # For acados's ctypes solver: a weak reference to it, and its `nlp_solver` object. acados makes
    # a new object whenever it re-creates the solver, even if the address comes out the same.
    cdef public object watched, token

    def __cinit__(self):
        self.lock = PyThread_allocate_lock()
        if self.lock == NULL:
            raise MemoryError

    def __dealloc__(self):
        if self.lock != NULL:
            PyThread_free_lock(self.lock)

    def __init__(self, size_t config, size_t dims, size_t nlp_in, size_t out, size_t solver):
        self.solver = acados.zoro_solver(
            <void *> config, <void *> dims, <void *> nlp_in, <void *> out, <void *> solver)

    cdef inline void enter(self) noexcept:
        cdef unsigned long me = PyThread_get_thread_ident()
        if self.holder != me if self.depth else self.waiting:
            self.wait()
        self.holder = me
        self.depth += 1

    cdef void wait(self) noexcept:
        # The GIL guards the counters, so the real lock is only needed once a second thread comes.
        # That one first takes it on behalf of the holder.
        if not self.locked and not self.waiting:
            self.locked = PyThread_acquire_lock(self.lock, 0)
        self.waiting += 1
        with nogil:
            PyThread_acquire_lock(self.lock, 1)
        self.waiting -= 1
        self.locked = True

    cdef inline void leave(self) noexcept:
        self.depth -= 1
        if self.depth == 0 and self.locked:
            self.locked = False
            PyThread_release_lock(self.lock)

    def __enter__(self):
        self.enter()
        return self

    def __exit__(self, *exception):
        self.leave()

    cpdef bint usable(self) except -1:
        if self.ended:
            return False
        if self.watched is not None:
            owner = self.watched()
            if owner is None or owner.nlp_solver is not self.token or not owner.solver_created:
                return False
        if self.link is not None and acados.zoro_link_stale(self.link.pointer):
            return False
        return acados.zoro_solver_intact(&self.solver)

    def inspect(self):
        return acados.zoro_solver_inspect(&self.solver)

    def dimensions(self):
        return [
            acados.zoro_solver_dims(&self.solver, k)
            for k in range(acados.zoro_solver_horizon(&self.solver) + 1)
        ]

    def follow(self, size_t solver):
        """acados has replaced the solver's memory, but kept the problem."""
        self.solver.solver = <void *> solver
        if self.link is not None:
            acados.zoro_link_follow(self.link.pointer, self.solver.solver)

    def carries(self, TubeLink link not None):
        return acados.zoro_link_of(&self.solver) == link.pointer


cdef class SolverProxy:
    """Whatever stands for a solver in a call."""
    cdef SolverEntry entry

    def __init__(self, SolverEntry entry not None):
        self.entry = entry


# The entries of acados's own solver objects, by the objects' ids. The registry fills it.
cdef dict known_entries = {}
entries_by_id = known_entries


cpdef SolverEntry entry_of(solver):
    """The entry of a proxy or of a known solver object, or None."""
    if isinstance(solver, SolverProxy):
        return (<SolverProxy> solver).entry
    return known_entries.get(<size_t> <PyObject *> solver)


# The one call back into Python. A fast path hands it the name and the arguments of a call that it
# cannot finish itself.
cdef object general_path = None


def set_general_path(function):
    global general_path
    general_path = function
