from c_acados cimport zoro_link
from c_tube cimport zoro_model, zoro_status


cdef extern from "zoro/stepper.h" nogil:
    ctypedef struct zoro_context
    ctypedef struct zoro_correction
    ctypedef struct zoro_stepper
    ctypedef int (*zoro_custom_update)(void *state, const zoro_context *context) noexcept
    ctypedef int (*zoro_parameter_setter)(void *capsule, int stage, double *p, int count) noexcept

    enum:
        ZORO_SOLVED
        ZORO_FALLBACK

    ctypedef enum zoro_call_kind:
        pass

    ctypedef struct zoro_hook:
        zoro_custom_update run
        void *state

    ctypedef struct zoro_settings:
        zoro_correction *correction
        const zoro_hook *hooks
        int hook_count, needs_own_loop
        zoro_parameter_setter set_parameters
        void *capsule
        int parameter_count

    ctypedef struct zoro_sample:
        const double *x0
        const double *yref
        const double *yref_e
        const double *p
        int same_yref, same_p, estimated

    ctypedef struct zoro_timings:
        double preparation, propagation, correction, updates, feedback, qp

    ctypedef struct zoro_qp_fault:
        int nlp_status, qp_status
        double violation
        int tightened, unguessed, suspect, stage, position, side
        double excess

    ctypedef struct zoro_report:
        zoro_timings timings
        int outcome, overcome
        double violation, nominal_violation
        int qps, failed_hook, hook_status
        zoro_qp_fault qp

    ctypedef struct zoro_solve_options:
        double tolerance
        int max_iterations, always_update, accelerate
        int (*interrupted)(void *state) noexcept
        void *state

    ctypedef struct zoro_convergence:
        int converged, iterations
        double residual, backoff_change, cost

    zoro_status zoro_correction_create(
        zoro_link *link, const zoro_model *model, int whole, zoro_correction **correction)
    void zoro_link_automate_corrected(zoro_link *link, zoro_correction *correction)

    zoro_status zoro_stepper_create(
        zoro_link *link, const zoro_settings *settings, zoro_stepper **stepper)
    void zoro_stepper_destroy(zoro_stepper *stepper)
    void zoro_stepper_set_shifting(zoro_stepper *stepper, int shifts)
    zoro_status zoro_stepper_set_recovery(zoro_stepper *stepper, int recovers)
    zoro_status zoro_stepper_set_time_limit(zoro_stepper *stepper, double seconds)
    zoro_status zoro_stepper_set_sample_time(zoro_stepper *stepper, double time)
    double zoro_sample_time(const zoro_stepper *stepper)
    zoro_status zoro_stepper_never_relax(
        zoro_stepper *stepper, int stage, const char *field, int position)
    const zoro_report *zoro_stepper_report(const zoro_stepper *stepper)
    const char *zoro_stepper_obstacle(const zoro_stepper *stepper, zoro_call_kind call)
    bint zoro_stepper_takes_state(const zoro_stepper *stepper)
    bint zoro_stepper_prepared(const zoro_stepper *stepper)

    zoro_status zoro_step(zoro_stepper *stepper, const zoro_sample *sample, double *u0)
    zoro_status zoro_prepare(zoro_stepper *stepper, const zoro_sample *sample)
    zoro_status zoro_feedback(zoro_stepper *stepper, const double *x0, int estimated, double *u0)
    zoro_status zoro_solve(
        zoro_stepper *stepper, const zoro_sample *sample, const zoro_solve_options *options,
        zoro_convergence *result)
    zoro_status zoro_apply_sample(zoro_stepper *stepper, const zoro_sample *sample)
    void zoro_keep_plan(zoro_stepper *stepper)
    void zoro_fall_back(zoro_stepper *stepper, const double *x, double *u0)
    size_t zoro_history_size()
    void zoro_save_history(const zoro_stepper *stepper, void *saved)
    void zoro_load_history(zoro_stepper *stepper, const void *saved)
    zoro_status zoro_shift_by(zoro_stepper *stepper, double time)
    void zoro_initialize(
        zoro_stepper *stepper, const double *x, int same_x, const double *u, int same_u)
    void zoro_forget_plan(zoro_stepper *stepper)
    zoro_status zoro_predict(
        zoro_stepper *stepper, const double *x, const double *u, const double *P, double *x_next,
        double *P_next)
    zoro_status zoro_correct(
        zoro_stepper *stepper, double *x, double *P, const double *y, const double *V)
    ctypedef struct zoro_transition:
        const double *x
        const double *u
        const double *x_next
        const double *p

    zoro_status zoro_model_error(zoro_stepper *stepper, const zoro_transition *step, double *error)
    zoro_status zoro_learn(zoro_stepper *stepper, const zoro_transition *step)
    zoro_status zoro_estimate_start(
        zoro_stepper *stepper, const double *x, const double *P, double *estimate)
    zoro_status zoro_estimate_predict(
        zoro_stepper *stepper, const double *estimate, const double *u, double dt, double *next)
    zoro_status zoro_estimate_correct(
        zoro_stepper *stepper, const double *estimate, const double *y, const double *V,
        double *next)

    int zoro_data_size(const zoro_stepper *stepper, int stage, const char *field)
    zoro_status zoro_data_set(
        zoro_stepper *stepper, int stage, const char *field, const double *values, int count)
    int zoro_numbers_size(const zoro_stepper *stepper, int stage, const char *field)
    zoro_status zoro_numbers_set(
        zoro_stepper *stepper, int stage, const char *field, const double *values, int count)
    zoro_status zoro_numbers_get(
        const zoro_stepper *stepper, int stage, const char *field, double *values, int count)
    zoro_status zoro_data_get(
        const zoro_stepper *stepper, int stage, const char *field, double *values, int count)
