/* Iterates until the plan and the backoffs settle. */
#include <stdlib.h>

#include "anderson.h"
#include "iteration.h"

/* Acceleration starts once the step is this small, where the iteration is nearly linear. */
#define SMALL_STEP 0.1
/* A mixed iterate is taken back if its step is longer by this factor than the one before. */
#define WORSE 1.5
#define SETBACKS_ALLOWED 3
/* Where the QP solver cannot reach the tolerance, a plan at rest may keep this residual. */
#define RESTING_RESIDUAL 1e-4

typedef struct {
    zoro_stepper *stepper;
    const zoro_solve_options *options;
    zoro_convergence *result;
    double *backoffs; /* of the last update */
    int updates, rests;

    zoro_anderson anderson;
    double *before, *after;
    double last_distance;
    int mixed, setbacks;
} solve_state;

static double largest(size_t count, const double *values)
{
    double most = 0.0;
    for (size_t i = 0; i < count; i++)
        most = isnan(values[i]) || fabs(values[i]) > most ? fabs(values[i]) : most;
    return most;
}

static double last_step(const zoro_link *link)
{
    double step = 0.0;
    for (int k = 0; k <= link->problem.N; k++)
        step = fmax(step,
                    largest(link->stage[k].nu + link->stage[k].nx, link->memory->qp_out->ux[k].pa));
    return step;
}

/* Sets the residual. Returns whether the last step was feasible and negligible. */
static int measure_progress(solve_state *s)
{
    const zoro_link *link = s->stepper->link;
    const double tolerance = s->options->tolerance;
    double residuals[4];
    zoro_residuals(link, residuals);
    zoro_record_residuals(s->stepper->link, s->stepper->report.qps, residuals);
    s->result->residual = largest(4, residuals);
    return last_step(link) <= tolerance && largest(2, residuals + 1) <= tolerance;
}

static void measure_backoffs(solve_state *s)
{
    const zoro_rows *rows = s->stepper->link->rows;
    double change = 0.0, *last = s->backoffs;
    for (int side = 0; side < 2; side++)
        for (int row = 0; row < rows->count; row++, last++) {
            change = fmax(change, fabs(rows->backoff[side][row] - *last));
            *last = rows->backoff[side][row];
        }
    s->result->backoff_change = s->updates++ ? change : INFINITY;
}

/* Linearises, updates the tube if it is time, and judges the iterate. */
static zoro_status assess(solve_state *s, int last)
{
    const double tolerance = s->options->tolerance;
    zoro_convergence *result = s->result;
    zoro_status status;

    zoro_linearize(s->stepper);
    if (!s->options->always_update && s->updates && !last) {
        if ((status = zoro_robustify(s->stepper, 0)))
            return status;
        if (!measure_progress(s) && !(result->residual <= tolerance))
            return ZORO_OK;
        zoro_anderson_restart(&s->anderson); /* new backoffs make it another iteration */
        s->mixed = 0;
    }
    if ((status = zoro_robustify(s->stepper, 1)))
        return status;
    /* One small step proves nothing: it may have moved the multipliers alone. */
    s->rests = measure_progress(s) && s->updates ? s->rests + 1 : 0;
    measure_backoffs(s);
    result->converged =
        result->backoff_change <= tolerance &&
        (result->residual <= tolerance || (s->rests >= 2 && result->residual <= RESTING_RESIDUAL));
    return ZORO_OK;
}

/* Goes back to where the plain iteration would be. */
static void take_back_mix(solve_state *s)
{
    zoro_load_iterate(s->stepper->link, s->anderson.g);
    zoro_clear_solver_memory(s->stepper->link, 0);
    zoro_anderson_restart(&s->anderson);
    s->mixed = s->rests = 0;
    s->setbacks++;
}

static void accelerate(solve_state *s)
{
    zoro_link *link = s->stepper->link;
    zoro_anderson *anderson = &s->anderson;

    zoro_save_iterate(link, s->after);
    if (anderson->stored < 0) /* multipliers count by their relative change */
        anderson->dual_weight = 1.0 / fmax(1.0, largest(anderson->size - anderson->primal,
                                                        s->after + anderson->primal));
    const double distance = zoro_anderson_distance(anderson, s->before, s->after);
    if (s->mixed && !(distance <= WORSE * s->last_distance)) {
        take_back_mix(s);
        return;
    }
    s->last_distance = distance;
    s->mixed = 0;
    /* Steps within the tolerance are mostly the QP solver's rounding. */
    const double step = last_step(link);
    if (step >= SMALL_STEP || step <= s->options->tolerance) {
        zoro_anderson_restart(anderson);
    } else if ((s->mixed = zoro_anderson_mix(anderson, s->before, s->after))) {
        zoro_load_iterate(link, s->after);
        for (int k = 0; k <= link->problem.N; k++)
            for (int i = 0; i < link->out->lam[k].m; i++)
                link->out->lam[k].pa[i] = fmax(link->out->lam[k].pa[i], 0.0);
    }
}

static zoro_status advance_plan(solve_state *s, int accelerates)
{
    if (accelerates)
        zoro_save_iterate(s->stepper->link, s->before);
    const zoro_status status = zoro_take_step(s->stepper);
    if (!status && accelerates)
        accelerate(s);
    return status;
}

static zoro_status iterate_to_rest(solve_state *s)
{
    zoro_stepper *stepper = s->stepper;
    const zoro_solve_options *options = s->options;
    const int own_loop = zoro_uses_own_loop(stepper, ZORO_SOLVE);

    for (int stuck = 0;;) {
        const int done = stepper->report.qps, left = options->max_iterations - done;
        zoro_status status = assess(s, left <= 0 || stuck);
        if (!status && (s->result->converged || left <= 0 || stuck))
            return ZORO_OK;
        if (!status && own_loop) {
            status = zoro_run_own_loop(stepper, left, options->tolerance, options->always_update);
            /* The tube has followed the loop, so its last backoffs are those to compare with. */
            measure_backoffs(s);
            stuck = stepper->report.qps == done || (stepper->loop_status != ACADOS_SUCCESS &&
                                                    stepper->loop_status != ACADOS_MAXITER);
            s->rests += stuck || stepper->report.qps > done + 1;
        } else if (!status) {
            status = advance_plan(s, options->accelerate && s->setbacks < SETBACKS_ALLOWED);
        }
        if (s->mixed && zoro_is_recoverable(status))
            take_back_mix(s);
        else if (status)
            return status;
    }
}

zoro_status zoro_solve(zoro_stepper *stepper, const zoro_sample *sample,
                       const zoro_solve_options *options, zoro_convergence *result)
{
    zoro_link *link = stepper->link;
    const size_t size = zoro_iterate_size(link), rows = 2 * (size_t)link->rows->count;
    double *memory = calloc(rows + (2 + ZORO_ANDERSON_VECTORS) * size, sizeof(double));
    zoro_status status = memory ? zoro_begin(stepper, ZORO_SOLVE, sample) : ZORO_NO_MEMORY;
    size_t primal = 0;

    if (!status) {
        for (int k = 0; k <= link->problem.N; k++)
            primal += link->dims->nv[k];
        solve_state state = {.stepper = stepper,
                             .options = options,
                             .result = result,
                             .before = memory,
                             .after = memory + size,
                             .backoffs = memory + 2 * size,
                             .anderson = zoro_anderson_at(size, primal, memory + 2 * size + rows)};
        *result = (zoro_convergence){.backoff_change = INFINITY};
        stepper->solving = options;
        stepper->last_asked = stepper->mark;
        status = zoro_end(stepper, sample, iterate_to_rest(&state));
        stepper->solving = NULL;
    }
    free(memory);
    if (status)
        return status;

    result->iterations = stepper->report.qps;
    zoro_record_iterations(link, result->iterations);
    zoro_record_status(link, result->converged ? ACADOS_SUCCESS : ACADOS_MAXITER);
    ocp_nlp_eval_cost(&link->solver, link->in, link->out);
    result->cost = link->memory->cost_value;
    return ZORO_OK;
}
