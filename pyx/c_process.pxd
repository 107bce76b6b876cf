from c_tube cimport zoro_tube


cdef extern from "zoro/residual.h" nogil:
    const double ZORO_LEAST_NOISE, ZORO_HUGE_DATUM

    ctypedef struct zoro_process_data:
        int inputs, outputs, capacity
        const double *lengthscales
        const double *variance
        const double *noise
        int points
        const double *z
        const double *y

    ctypedef struct zoro_posterior:
        double *mean
        double *jacobian
        double *variance
        double *covariance

    ctypedef struct zoro_process:
        pass

    double zoro_process_size(const zoro_process_data *data, int queries)
    zoro_process *zoro_process_create(
        const zoro_process_data *data, int queries, const char *kernel, void *memory)
    const zoro_process_data *zoro_process_contents(const zoro_process *process)
    void zoro_process_evaluate(
        zoro_process *process, int n, const double *z, const zoro_posterior *posterior)

    ctypedef struct zoro_term "zoro_residual":
        int inputs, outputs
        const double *G
        const double *G_inverse
        const zoro_process_data *process
        int correlated
        int (*function)(void *, int, const double *, const zoro_posterior *) noexcept nogil
        void *state

    const zoro_process *zoro_get_process(const zoro_tube *tube)
    int zoro_replace_points(zoro_tube *tube, int points, const double *z, const double *y)
