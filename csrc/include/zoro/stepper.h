/* Whole iterations on a linked solver: the control loop's step, with its recovery. */
#ifndef ZORO_STEPPER_H
#define ZORO_STEPPER_H

#include "../zoro_custom.h"
#include "estimate.h"
#include "link.h"

/* ---- A cost gradient that makes up for the backoffs' dependence on the plan ---- */

typedef struct zoro_correction zoro_correction;

struct zoro_correction {
    /* Puts it into the present linearisation: computed anew with `sweep`, or else as it was. */
    zoro_status (*apply)(zoro_correction *correction, int sweep);
};

/* `whole` is as for the adjoint. `free` releases the result. Not in an embedded solver. */
zoro_status zoro_correction_create(zoro_link *link, const zoro_model *model, int whole,
                                   zoro_correction **correction);
/* Like zoro_link_automate, with the correction after each update. */
void zoro_link_automate_corrected(zoro_link *link, zoro_correction *correction);

/* ---- The stepper ---- */

typedef struct {
    zoro_custom_update run;
    void *state;
} zoro_hook;

typedef int (*zoro_parameter_setter)(void *capsule, int stage, double *p, int count);

typedef struct {
    zoro_correction *correction; /* or NULL */
    const zoro_hook *hooks;
    int hook_count;
    int needs_own_loop; /* the solver has options that only acados's SQP loop honours */
    /* Older releases keep the parameters in the generated code, which then has to set them. */
    zoro_parameter_setter set_parameters;
    void *capsule;
    int parameter_count;
} zoro_settings;

/* What one sample brings. Any may be NULL. */
typedef struct {
    const double *x0;
    const double
        *yref; /* stages 0 to N - 1, one after the other; or with `same_yref` one for all */
    const double *yref_e;
    const double *p; /* likewise, stages 0 to N */
    int same_yref, same_p;
    int estimated; /* x0 is a whole estimate, whose error takes the place of P0 */
} zoro_sample;

typedef struct {
    double preparation, propagation, correction, updates, feedback, qp;
} zoro_timings;

typedef enum { ZORO_NO_SUSPECT, ZORO_SUSPECT_MODEL, ZORO_SUSPECT_STATE } zoro_suspect;

/* Why a QP failed. */
typedef struct {
    int nlp_status, qp_status;
    double violation; /* of a QP that stopped at its iteration limit */
    int tightened;    /* some backoff is not zero */
    int unguessed;    /* the iterate is acados's default, and x0 is elsewhere */
    zoro_suspect suspect;
    /* The stage whose model is not finite, or the bound that x0 breaks and by how much. */
    int stage, position, side;
    double excess;
} zoro_qp_fault;

/* How the last step or solve went. */
typedef struct {
    zoro_timings timings; /* seconds */
    zoro_outcome outcome;
    zoro_status overcome;                /* what the step recovered from */
    int stage;                           /* at fault in that, or -1 */
    double violation, nominal_violation; /* how far a relaxed plan passes the bounds */
    int qps, failed_hook, hook_status;
    zoro_qp_fault qp;
} zoro_report;

typedef struct zoro_stepper zoro_stepper;

ZORO_API zoro_status zoro_stepper_create(zoro_link *link, const zoro_settings *settings,
                                         zoro_stepper **stepper);
ZORO_API void zoro_stepper_destroy(zoro_stepper *stepper);
ZORO_API void zoro_stepper_set_shifting(zoro_stepper *stepper,
                                        int shifts); /* before each preparation */
/* The time between two steps, which shifts and the fallback go by. 0 is the first interval's. */
ZORO_API zoro_status zoro_stepper_set_sample_time(zoro_stepper *stepper, double time);
ZORO_API double zoro_sample_time(const zoro_stepper *stepper);
ZORO_API const zoro_report *zoro_stepper_report(const zoro_stepper *stepper);
/* Whether a step recovers from failures. Turning it on allocates, the first time. */
ZORO_API zoro_status zoro_stepper_set_recovery(zoro_stepper *stepper, int recovers);
/* Recovery starts no QP that would end later than this after the call's start. It may be infinite.
 */
ZORO_API zoro_status zoro_stepper_set_time_limit(zoro_stepper *stepper, double seconds);
/* Recovery keeps this nominal bound, given by acados's name of its vector. Next to the first or the
 * last stage, that goes for its twin there too. */
ZORO_API zoro_status zoro_stepper_never_relax(zoro_stepper *stepper, int stage, const char *field,
                                              int position);

/* NULL, or the name of the solver's option that rules out a call. Such a call is UNSUPPORTED. */
typedef enum { ZORO_PHASES, ZORO_STEP, ZORO_SOLVE } zoro_call_kind;
ZORO_API const char *zoro_stepper_obstacle(const zoro_stepper *stepper, zoro_call_kind call);

/* These leave the solver as it was if they fail; the caller accepts or reverts the tube. After a
 * FALLBACK, the tube is reverted already. `zoro_feedback` needs a `zoro_prepare` before it. */
ZORO_API zoro_status zoro_step(zoro_stepper *stepper, const zoro_sample *sample, double *u0);
ZORO_API zoro_status zoro_prepare(zoro_stepper *stepper, const zoro_sample *sample);
ZORO_API zoro_status zoro_feedback(zoro_stepper *stepper, const double *x0, int estimated,
                                   double *u0);
/* Whether the first stage has a bound on each state, for x0 to go into. */
ZORO_API int zoro_stepper_takes_state(const zoro_stepper *stepper);
ZORO_API int zoro_stepper_prepared(const zoro_stepper *stepper);

/* For steps that something else takes: write their data, take the present iterate as the last good
 * plan, and after a failure return to that plan and apply its feedback law at x. */
ZORO_API zoro_status zoro_apply_sample(zoro_stepper *stepper, const zoro_sample *sample);
ZORO_API void zoro_keep_plan(zoro_stepper *stepper);
ZORO_API void zoro_fall_back(zoro_stepper *stepper, const double *x, double *u0);

/* What a stepper remembers of its last steps, for whoever borrows it and puts the plan back. */
ZORO_API size_t zoro_history_size(void);
ZORO_API void zoro_save_history(const zoro_stepper *stepper, void *saved);
ZORO_API void zoro_load_history(zoro_stepper *stepper, const void *saved);

/* Move the plan and its multipliers on: by a time of at least 0, or by the sample time. */
ZORO_API zoro_status zoro_shift_by(zoro_stepper *stepper, double time);
ZORO_API void zoro_shift(zoro_stepper *stepper);
/* A fresh guess: x and u for every stage, or with `same` one for all. NULL is the present first
 * state, or zero within the control bounds. */
ZORO_API void zoro_initialize(zoro_stepper *stepper, const double *x, int same_x, const double *u,
                              int same_u);
/* The iterate has been replaced behind the stepper's back. */
ZORO_API void zoro_forget_plan(zoro_stepper *stepper);

/* The filter; see estimate.h. Each call writes its last argument, which may be the estimate that it
 * reads, and leaves that alone if it fails. P is (nx, nx), or NULL for zero. The first start takes
 * the memory that the tube needs for its copy. */
ZORO_API zoro_status zoro_estimate_start(zoro_stepper *stepper, const double *x, const double *P,
                                         double *estimate);
/* u acts for the time dt, or if that is negative for one sample. UNSUPPORTED if the dynamics are
 * discrete and dt is no whole number of steps, or if the first step changes nx. */
ZORO_API zoro_status zoro_estimate_predict(zoro_stepper *stepper, const double *estimate,
                                           const double *u, double dt, double *next);
/* NaN in y is missing. V is (ny, ny), or NULL for the tube's. UNSUPPORTED without a sensor. */
ZORO_API zoro_status zoro_estimate_correct(zoro_stepper *stepper, const double *estimate,
                                           const double *y, const double *V, double *next);
/* The same for x and P alone: a measurement in place, and the first step to first order. */
ZORO_API zoro_status zoro_correct(zoro_stepper *stepper, double *x, double *P, const double *y,
                                  const double *V);
ZORO_API zoro_status zoro_predict(zoro_stepper *stepper, const double *x, const double *u,
                                  const double *P, double *x_next, double *P_next);

/* A measured step over the first interval. p may be NULL, for the first stage's parameters. */
typedef struct {
    const double *x, *u, *x_next, *p;
} zoro_transition;

/* x_next less the model's prediction, which has no learned term. */
ZORO_API zoro_status zoro_model_error(zoro_stepper *stepper, const zoro_transition *step,
                                      double *error);
/* Teaches that error to the tube's process, from the next linearisation on. */
ZORO_API zoro_status zoro_learn(zoro_stepper *stepper, const zoro_transition *step);

/* One stage's data by acados's names. The size is -1 for what only acados's own calls reach. Bounds
 * are nominal ones, W is square, and the setter refuses NaN, and infinity but for a bound. */
ZORO_API int zoro_data_size(const zoro_stepper *stepper, int stage, const char *field);
ZORO_API zoro_status zoro_data_set(zoro_stepper *stepper, int stage, const char *field,
                                   const double *values, int count);
ZORO_API zoro_status zoro_data_get(const zoro_stepper *stepper, int stage, const char *field,
                                   double *values, int count);

/* The same for all that can be set at run time: also the cost's matrices and "scaling", "C", "D"
 * and "Ts", row-major. At stage 0, "iterate" is the whole plan, and whether a solve has just made
 * it. */
ZORO_API int zoro_numbers_size(const zoro_stepper *stepper, int stage, const char *field);
ZORO_API zoro_status zoro_numbers_set(zoro_stepper *stepper, int stage, const char *field,
                                      const double *values, int count);
ZORO_API zoro_status zoro_numbers_get(const zoro_stepper *stepper, int stage, const char *field,
                                      double *values, int count);

/* ---- Iterating to convergence. Not in an embedded solver. ---- */

typedef struct {
    double tolerance;
    int max_iterations;
    int always_update; /* the backoffs; or only when the problem with fixed ones has converged */
    int accelerate;
    int (*interrupted)(void *state); /* asked now and then; may be NULL */
    void *state;
} zoro_solve_options;

typedef struct {
    int converged, iterations;
    double residual, backoff_change, cost;
} zoro_convergence;

zoro_status zoro_solve(zoro_stepper *stepper, const zoro_sample *sample,
                       const zoro_solve_options *options, zoro_convergence *result);

#endif
