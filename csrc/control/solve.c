/* Iterates until the plan and the backoffs settle.
 *
 * The tube is always the whole one of the present plan. What is damped is the plan's step, and
 * with it the backoffs, the gains and the correction that follow from it.
 */
#include <stdlib.h>

#include "solve.h"

/* A variable's range counts as at least so many tolerances. */
#define LEAST_RANGE 1e3
/* Where the QP solver cannot reach the tolerance, a plan at rest may keep this residual. */
#define RESTING_RESIDUAL 1e-4
/* acados's own loop cannot be damped, so its progress is checked after so many iterations. */
#define LONGEST_RUN 30

static double largest(size_t count, const double *values)
{
    double most = 0.0;
    for (size_t i = 0; i < count; i++)
        most = isnan(values[i]) || fabs(values[i]) > most ? fabs(values[i]) : most;
    return most;
}

/* Sets the residual. Returns whether the last step was feasible and negligible. */
static int measure_progress(zoro_solve_state *s)
{
    const zoro_link *link = s->stepper->link;
    const double tolerance = s->options->tolerance;
    double residuals[4];
    zoro_residuals(link, residuals);
    zoro_record_residuals(s->stepper->link, s->stepper->report.qps, residuals);
    s->result->residual = largest(4, residuals);
    return zoro_last_step(link) <= tolerance && largest(2, residuals + 1) <= tolerance;
}

static void measure_backoffs(zoro_solve_state *s)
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
static zoro_status assess(zoro_solve_state *s, int last)
{
    const double tolerance = s->options->tolerance;
    zoro_convergence *result = s->result;
    zoro_status status;

    zoro_linearize(s->stepper);
    if (s->in_round && !last) {
        if ((status = zoro_robustify(s->stepper, 0)))
            return status;
        if (!measure_progress(s) && !(result->residual <= tolerance))
            return ZORO_OK;
        if (zoro_follow_step(s, &s->rounds)) {
            zoro_linearize(s->stepper);
            s->rests = -1; /* the last QP's step did not lead here */
        }
        zoro_forget_steps(&s->steps); /* new backoffs make it another iteration */
    }
    if ((s->in_round = !s->options->always_update))
        zoro_save_iterate(s->stepper->link, s->rounds.from);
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

static zoro_status take_one_step(zoro_solve_state *s)
{
    const zoro_status status = zoro_solve_qp(s);
    if (!status)
        zoro_follow_step(s, &s->steps);
    return status;
}

static zoro_status run_own_loop(zoro_solve_state *s, int left)
{
    zoro_stepper *stepper = s->stepper;
    const int done = stepper->report.qps, updates = s->options->always_update;
    const zoro_status status =
        zoro_run_own_loop(stepper, zoro_min(left, LONGEST_RUN), s->options->tolerance, updates);

    /* The tube has followed the loop, so its last backoffs are those to compare with. */
    measure_backoffs(s);
    s->stuck = !status && (stepper->report.qps == done || (stepper->loop_status != ACADOS_SUCCESS &&
                                                           stepper->loop_status != ACADOS_MAXITER));
    s->rests += s->stuck || stepper->report.qps > done + 1;
    /* A second-order correction is one more QP in its iteration. */
    const int long_run =
        stepper->loop_status == ACADOS_MAXITER && stepper->report.qps - done >= LONGEST_RUN;
    s->residual_before_run = long_run ? s->result->residual : INFINITY;
    if (status && updates) { /* single steps find out where it went wrong */
        s->own_loop = 0;
        zoro_load_iterate(stepper->link, s->steps.from);
    }
    return status;
}

static zoro_status advance_plan(zoro_solve_state *s, int left)
{
    zoro_save_iterate(s->stepper->link, s->steps.from);
    /* acados's loop goes on if, at its last rate, it would arrive in time. */
    const double residual = s->result->residual, runs = (double)left / LONGEST_RUN;
    if (residual * pow(residual / s->residual_before_run, runs) > s->options->tolerance)
        s->own_loop = 0;
    return s->own_loop ? run_own_loop(s, left) : take_one_step(s);
}

static zoro_status iterate_to_rest(zoro_solve_state *s)
{
    for (;;) {
        const int left = s->options->max_iterations - s->stepper->report.qps;
        s->stuck |= s->stepper->report.qps && zoro_time_to_timeout(s->stepper) <= 0.0;
        const int last = left <= 0 || s->stuck, had_own_loop = s->own_loop;
        zoro_status status = assess(s, last);
        if (!status && (s->result->converged || last))
            return ZORO_OK;
        if (!status && s->updates == 1 && zoro_avoid_huge_gains(s))
            status = s->fatal;
        else if (!status)
            status = advance_plan(s, left);
        if (status && (status = zoro_overcome(s, status, had_own_loop && !s->own_loop)))
            return status;
    }
}

#define FIXED_POINT_VECTORS (1 + ZORO_DAMPING_VECTORS + ZORO_ANDERSON_VECTORS)

static zoro_fixed_point fixed_point_at(const zoro_step_norm *norm, double *memory)
{
    double *anderson = memory + (1 + ZORO_DAMPING_VECTORS) * norm->size;
    return (zoro_fixed_point){.from = memory,
                              .damping = zoro_damping_at(norm, memory + norm->size),
                              .anderson = zoro_anderson_at(norm, anderson)};
}

zoro_status zoro_solve(zoro_stepper *stepper, const zoro_sample *sample,
                       const zoro_solve_options *options, zoro_convergence *result)
{
    zoro_link *link = stepper->link;
    const size_t size = zoro_iterate_size(link), rows = 2 * (size_t)link->rows->count;
    const size_t vectors = 2 + ZORO_STEP_NORM_VECTORS + 2 * FIXED_POINT_VECTORS;
    double *memory = calloc(rows + vectors * size, sizeof(double));
    zoro_status status = memory ? zoro_begin(stepper, ZORO_SOLVE, sample) : ZORO_NO_MEMORY;

    if (!status) {
        zoro_solve_state s = {.stepper = stepper,
                              .options = options,
                              .result = result,
                              .backoffs = memory + vectors * size,
                              .step = memory,
                              .next = memory + size,
                              .own_loop = zoro_uses_own_loop(stepper, ZORO_SOLVE),
                              .residual_before_run = INFINITY};
        double *rest = memory + 2 * size;
        s.norm = zoro_step_norm_at(link, stepper->settings.correction != NULL,
                                   LEAST_RANGE * options->tolerance, rest);
        s.steps = fixed_point_at(&s.norm, rest += ZORO_STEP_NORM_VECTORS * size);
        s.rounds = fixed_point_at(&s.norm, rest + FIXED_POINT_VECTORS * size);
        *result = (zoro_convergence){.backoff_change = INFINITY};
        stepper->solving = options;
        stepper->last_asked = stepper->mark;
        status = zoro_end(stepper, sample, iterate_to_rest(&s));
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
