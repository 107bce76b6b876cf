from c_tube cimport zoro_model, zoro_problem


cdef extern from "zoro/sampler.h" nogil:
    ctypedef struct zoro_sampler

    ctypedef struct zoro_samples:
        int count, np
        const double *ux
        const double *p
        double *x_next
        double *h
        double *G
        double *W

    double zoro_sampler_size(const zoro_problem *problem, const zoro_model *model)
    zoro_sampler *zoro_sampler_create(
        const zoro_problem *problem, const zoro_model *model, void *memory)
    void zoro_sample(zoro_sampler *sampler, int stage, const zoro_samples *samples)

