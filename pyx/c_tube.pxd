cdef extern from "zoro/adjoint.h" nogil:
    double ZORO_MAX_BYTES

    ctypedef enum zoro_status:
        ZORO_OK
        ZORO_BAD_ARGUMENT
        ZORO_TOO_LARGE
        ZORO_NO_MEMORY
        ZORO_USER_UPDATE_FAILED

    ctypedef enum zoro_input:
        ZORO_P0
        ZORO_W
        ZORO_W_ADD
        ZORO_G
        ZORO_K
        ZORO_SIGMA
        ZORO_GAMMA
        ZORO_TAU
        ZORO_SENSOR

    ctypedef enum zoro_disturbance_kind:
        ZORO_NO_DISTURBANCE

    enum:
        ZORO_MATRIX
        ZORO_DIAGONAL
        ZORO_STAGEWISE
        ZORO_SCALAR

    ctypedef struct zoro_model:
        const void *ranges

    ctypedef struct zoro_residual
    ctypedef struct zoro_tube
    ctypedef struct zoro_adjoint

    ctypedef struct zoro_scheme:
        int kind, stages, steps
        const double *a
        const double *b
        const double *c

    ctypedef struct zoro_stage:
        int nx, nu, nz, nw, linear, nonlinear
        const double *ux
        const double *z
        const double *p
        const double *dt
        zoro_scheme scheme

    ctypedef struct zoro_problem:
        int N
        const zoro_stage *stage

    ctypedef struct zoro_options:
        const char *kernel
        const zoro_model *model
        int parameters, constant_parameters, meet, outputs, order, continuous
        const zoro_residual *residual

    ctypedef struct zoro_fault:
        int stage, row, input
        double backoff, room

    ctypedef struct zoro_rows:
        int count
        const double *bound[2]
        const double *backoff[2]
        const char *met
        double *distance[2]

    const char *zoro_kernel_name(int index)
    zoro_status zoro_set(zoro_tube *tube, zoro_input input, const double *data, int form)
    void zoro_set_extra(zoro_tube *tube, int row, int side, double backoff)
    zoro_status zoro_use_riccati(zoro_tube *tube, int barrier, double tau)
    zoro_status zoro_use_disturbance(zoro_tube *tube, zoro_disturbance_kind kind, int width)
    void zoro_skip_corners(zoro_tube *tube, bint skips)
    double zoro_reserved_bytes(const zoro_tube *tube)
    void zoro_accept(zoro_tube *tube)
    const zoro_rows *zoro_get_rows(const zoro_tube *tube)
    void zoro_get_P(const zoro_tube *tube, int stage, double *P)
    void zoro_get_drift(const zoro_tube *tube, int stage, double *drift)
    void zoro_get_L(const zoro_tube *tube, int stage, double *L)
    const double *zoro_get_worst_cases(const zoro_tube *tube)
    const double *zoro_get_reaches(const zoro_tube *tube)
    int zoro_furthest_corner(const zoro_tube *tube, int row, int side)
    bint zoro_is_soft(const zoro_tube *tube, int row)
    const double *zoro_get_shifts(const zoro_tube *tube)
    zoro_disturbance_kind zoro_get_disturbance_kind(const zoro_tube *tube)
    int zoro_get_riccati(const zoro_tube *tube, double *tau)
    int zoro_is_continuous(const zoro_tube *tube)
    void zoro_get(const zoro_tube *tube, zoro_input input, int stage, double *matrix)
    void zoro_shape(const zoro_tube *tube, zoro_input input, int stage, int *shape)
    int zoro_from_model(const zoro_tube *tube, zoro_input input)
    const double *zoro_get_deviations(const zoro_tube *tube)
    unsigned long long zoro_update_count(const zoro_tube *tube)
    const char *zoro_get_kernel(const zoro_tube *tube)
    zoro_fault *zoro_get_fault(zoro_tube *tube)
    double zoro_covariance_work_size(int n)
    zoro_status zoro_check_covariance(int n, double *matrix, void *work)

    double zoro_adjoint_size(const zoro_tube *tube, const zoro_model *model, int whole)
    zoro_adjoint *zoro_adjoint_create(
        zoro_tube *tube, const zoro_model *model, int whole, void *memory)


cdef extern from "zoro/estimate.h" nogil:
    ctypedef struct zoro_estimate_parts:
        int nx, parameters, ellipsoids, corners
        const double *x
        const double *P
        const double *E
        const double *Pit
        const double *shape
        const double *bias
        const double *learned

    int zoro_estimate_size(const zoro_tube *tube)
    int zoro_estimate_length(const zoro_tube *tube, const double *estimate)
    zoro_status zoro_read_estimate(
        const zoro_tube *tube, const double *estimate, zoro_estimate_parts *parts)
    zoro_status zoro_use_estimate(zoro_tube *tube, const double *estimate, int outlasts)
    const double *zoro_get_estimate(const zoro_tube *tube)
    bint zoro_estimate_outlasts(const zoro_tube *tube)
    int zoro_leave_estimate(zoro_tube *tube)
