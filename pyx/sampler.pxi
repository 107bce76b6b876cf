# The nonlinear model at many points. The caller holds the slot's lock.

cdef class Sampler:
    cdef TubeCore tube
    cdef Memory memory
    cdef c_sampler.zoro_sampler *sampler

    def __cinit__(self, TubeCore tube not None, size_t model):
        self.tube = tube
        self.memory = allocate(c_sampler.zoro_sampler_size(tube.problem, <c.zoro_model *> model))
        if self.memory is None:
            raise MemoryError
        self.sampler = c_sampler.zoro_sampler_create(
            tube.problem, <c.zoro_model *> model, self.memory.start)

    def sample(self, int stage, cnp.ndarray ux not None, cnp.ndarray p not None, bint step):
        """For plain (count, nu + nx) and (count, np): h, and with `step` x_next, G and W."""
        cdef const c.zoro_stage *s = self.tube.problem.stage + stage
        cdef int count = len(ux)
        cdef c_sampler.zoro_samples samples = c_sampler.zoro_samples(
            count, cnp.PyArray_DIM(p, 1), data(ux), data(p), NULL, NULL, NULL, NULL)
        x_next = G = W = None
        h = matrix(count, s.nonlinear)
        samples.h = data(h)
        if step:
            x_next = matrix(count, s[1].nx)
            samples.x_next = data(x_next)
        if step and c.zoro_from_model(self.tube.core, c.ZORO_G):
            G = matrix(count, s[1].nx * s.nw).reshape(count, -1, s.nw)
            samples.G = data(G)
        if step and c.zoro_from_model(self.tube.core, c.ZORO_W):
            W = matrix(count, s.nw * s.nw).reshape(count, -1, s.nw)
            samples.W = data(W)
        with nogil:
            c_sampler.zoro_sample(self.sampler, stage, &samples)
        return h, x_next, G, W
