cdef extern from "zoro/process.h" nogil:
    const double ZORO_LEAST_NOISE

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
