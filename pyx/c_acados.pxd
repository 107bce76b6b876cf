from c_tube cimport zoro_model, zoro_options, zoro_problem, zoro_status, zoro_tube


cdef extern from "zoro/link.h" nogil:
    ctypedef struct zoro_link

    ctypedef struct zoro_solver:
        void *config
        void *dims
        void *nlp_in "in"
        void *out
        void *solver

    ctypedef struct zoro_dims:
        int nx, nu, nz, nbu, nbx, ng, nh, phi

    ctypedef struct zoro_plan:
        int N
        const int *nw
        const int *first
        const int *position
        const int *sides
        const double *range
        zoro_options options

    ctypedef enum zoro_quantity:
        pass

    int zoro_solver_horizon(const zoro_solver *solver)
    zoro_dims zoro_solver_dims(const zoro_solver *solver, int stage)

    zoro_status zoro_link_create(
        const zoro_solver *solver, const zoro_plan *plan, zoro_link **link, double *size)
    void zoro_link_destroy(zoro_link *link)
    zoro_status zoro_link_attach(zoro_link *link)
    void zoro_link_detach(zoro_link *link)
    zoro_link *zoro_link_of(const zoro_solver *solver)
    int zoro_link_rti_phase(const zoro_link *link)
    bint zoro_link_stale(const zoro_link *link)
    void zoro_link_follow(zoro_link *link, const void *nlp_solver)
    void zoro_link_automate(zoro_link *link)
    bint zoro_link_is_automatic(const zoro_link *link)
    zoro_status zoro_link_failure(const zoro_link *link)
    zoro_status zoro_link_set_globals(zoro_link *link, const double *values, int count)
    zoro_tube *zoro_link_tube(const zoro_link *link)
    const zoro_problem *zoro_link_problem(const zoro_link *link)
    zoro_status zoro_link_update(zoro_link *link)
    zoro_status zoro_link_tighten(zoro_link *link)
    void zoro_link_revert(zoro_link *link)
    int zoro_link_size(const zoro_link *link, int stage, const char *field)
    zoro_status zoro_link_get(
        const zoro_link *link, zoro_quantity quantity, int stage, const char *field,
        double *values, int count)
    zoro_status zoro_link_set_backoff(
        zoro_link *link, int stage, const char *field, const double *values, int count)
    const double *zoro_link_nominal(const zoro_link *link, int stage, int *count)
    void zoro_link_measure(zoro_link *link)
    zoro_status zoro_link_expose_model(zoro_link *link)


cdef extern from "zoro/inspect.h" nogil:
    int zoro_solver_inspect(const zoro_solver *solver)
    bint zoro_solver_intact(const zoro_solver *solver)
    zoro_status zoro_link_probe(zoro_link *link, const double *point, double *values)
    const char *zoro_acados_library()
    const char *zoro_blasfeo_library()
    int zoro_blasfeo_panel()
    double zoro_least_size(int N, const int *sizes)
    void zoro_link_jacobian(const zoro_link *link, int stage, int constraints, double *matrix)
    const int *zoro_link_box_indices(const zoro_link *link, int stage)
