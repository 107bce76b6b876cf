# Copies of a solver's data. The caller holds the entry's lock, and the solver is usable.

cdef class SolverView:
    cdef TubeLink link
    cdef const c.zoro_stage *stage

    def __cinit__(self, TubeLink link not None):
        self.link = link
        self.stage = link.problem.stage

    def expose_model(self):
        return acados.zoro_link_expose_model(self.link.pointer)

    def set_globals(self, cnp.ndarray values not None):
        return acados.zoro_link_set_globals(self.link.pointer, data(values), len(values))

    def automatic(self):
        return acados.zoro_link_is_automatic(self.link.pointer)

    def last_failure(self):
        return acados.zoro_link_failure(self.link.pointer)

    def probe(self, cnp.ndarray point not None, cnp.ndarray values not None):
        return acados.zoro_link_probe(self.link.pointer, data(point), data(values))

    cpdef trajectory(self, bint controls):
        """Every stage's x or u: one array, or a list if their sizes differ."""
        cdef int k, stages = self.link.problem.N + (not controls)
        cdef int size = self.stage.nu if controls else self.stage.nx
        for k in range(stages):
            if (self.stage[k].nu if controls else self.stage[k].nx) != size:
                return [self.u(k) if controls else self.x(k) for k in range(stages)]
        rows = matrix(stages, size)
        for k in range(stages):
            memcpy(data(rows) + k * size, self.stage[k].ux + (0 if controls else self.stage[k].nu),
                   size * sizeof(double))
        return rows

    def distances(self):
        cdef const c.zoro_rows *rows = c.zoro_get_rows(self.link.core)
        acados.zoro_link_measure(self.link.pointer)
        return vector(rows.count, rows.distance[0]), vector(rows.count, rows.distance[1])

    def x(self, int k):
        return vector(self.stage[k].nx, self.stage[k].ux + self.stage[k].nu)

    def u(self, int k):
        return vector(self.stage[k].nu, self.stage[k].ux)

    def z(self, int k):
        return vector(self.stage[k].nz, self.stage[k].z)

    def nominal(self, int k):
        cdef int count
        cdef const double *bounds = acados.zoro_link_nominal(self.link.pointer, k, &count)
        return vector(2 * count, bounds).reshape(2, count)

    def jacobian(self, int k, bint constraints):
        cdef const c.zoro_stage *s = self.stage + k
        jacobian = matrix(s.linear + s.nonlinear if constraints else s[1].nx, s.nu + s.nx)
        acados.zoro_link_jacobian(self.link.pointer, k, constraints, data(jacobian))
        return jacobian

    def box_indices(self, int k, int count):
        cdef const int *indices = acados.zoro_link_box_indices(self.link.pointer, k)
        return [indices[i] for i in range(count)]

    # ---- After `expose_model` ----

    def parameters(self, int k, int size):
        return matrix(1, size)[0] if self.stage[k].p == NULL else vector(size, self.stage[k].p)

    def scheme(self, int k):
        """The kind, the steps, dt, and the Butcher tableau's a, b and c."""
        cdef const c.zoro_scheme *s = &self.stage[k].scheme
        a = vector(s.stages * s.stages, s.a).reshape(s.stages, s.stages).T.copy()
        return s.kind, s.steps, self.stage[k].dt[0], a, vector(s.stages, s.b), vector(s.stages, s.c)
