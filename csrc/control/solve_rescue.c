/* How a solve goes on after crossed bounds or a failed QP, until the failure proves to last. */
#include "solve.h"

/* A failure persists after so many relaxed steps, or once one moves the plan this little. */
#define RELAXED_STEPS_ALLOWED 12
#define IDLE_STEP 1e-3

/* For a rescue, and for a QP with the whole tube after it. */
static int has_qps_to_spare(const zoro_solve_state *s)
{
    return !s->stuck && s->options->max_iterations - s->stepper->report.qps >= 3;
}

/* Passes a status on, and keeps one that no other iterate can mend, such as an interrupt. */
static zoro_status noted(zoro_solve_state *s, zoro_status status)
{
    if (status && !zoro_is_recoverable(status))
        s->fatal = status;
    return status;
}

static int may_leave_bounds(const zoro_solve_state *s)
{
    return zoro_needs_distances(s->stepper->link->tube) && !s->left_bounds && has_qps_to_spare(s);
}

static void start_anew(zoro_solve_state *s)
{
    zoro_forget_steps(&s->steps);
    zoro_forget_steps(&s->rounds);
    s->in_round = 0;
}

/* On a bound, as a nominal plan is, a barrier asks for huge gains. A step with the gains that lack
 * the barrier moves the plan away. Returns 0 if there is no such step. */
static int leave_bounds(zoro_solve_state *s)
{
    zoro_stepper *stepper = s->stepper;
    zoro_link *link = stepper->link;

    s->left_bounds = 1;
    zoro_save_iterate(link, s->steps.from);
    zoro_linearize(stepper);
    const int barrier = zoro_swap_barrier(link->tube, 0);
    zoro_status status = zoro_link_update(link);
    zoro_swap_barrier(link->tube, barrier);
    if (status || (status = zoro_robustify(stepper, 0)) || (status = zoro_solve_qp(s))) {
        zoro_load_iterate(link, s->steps.from);
        zoro_clear_solver_memory(link, 0);
    }
    start_anew(s);
    return !noted(s, status);
}

/* A step in which constraints give way, towards plans whose tube fits. Returns 0 if none helps. */
static int take_relaxed_step(zoro_solve_state *s)
{
    zoro_stepper *stepper = s->stepper;
    zoro_link *link = stepper->link;

    if (s->fatal || s->relaxed_steps++ == RELAXED_STEPS_ALLOWED ||
        (!stepper->relaxation && zoro_relaxation_create(link, &stepper->relaxation)))
        return 0;
    zoro_clear_multipliers(link); /* they could make an exact Hessian indefinite */
    zoro_save_iterate(link, s->steps.from);
    zoro_linearize(stepper);
    stepper->skips_qp = 1;
    int all_may_give = 0;
    zoro_breach breach;
    const int relaxed =
        zoro_relax(stepper, noted(s, zoro_finish_iteration(stepper)), &all_may_give, &breach);
    stepper->skips_qp = stepper->keeps_sizes = 0;
    if (!relaxed)
        return 0;
    zoro_measure_step(s, s->steps.from);
    zoro_step_norm_cover(&s->norm, s->next);
    start_anew(s);
    return zoro_step_reach(&s->norm, s->step) > IDLE_STEP;
}

int zoro_avoid_huge_gains(zoro_solve_state *s)
{
    const zoro_rows *rows = s->stepper->link->rows;
    int cross = 0;
    for (int row = 0; row < rows->count; row++)
        cross |= rows->bound[0][row] > rows->bound[1][row];
    if (!cross || !may_leave_bounds(s))
        return 0;
    leave_bounds(s);
    return 1;
}

/* Looks for an iterate to go on from. */
static int find_way_on(zoro_solve_state *s, zoro_status status, int retries)
{
    if (status == ZORO_QP_FAILED && !has_qps_to_spare(s))
        return 0;
    if (retries)
        return has_qps_to_spare(s);
    if (zoro_go_back(s, &s->steps))
        return 1;
    if (zoro_go_back(s, &s->rounds)) {
        zoro_forget_steps(&s->steps);
        s->in_round = 0;
        return 1;
    }
    return (may_leave_bounds(s) && leave_bounds(s)) ||
           (has_qps_to_spare(s) && take_relaxed_step(s));
}

zoro_status zoro_overcome(zoro_solve_state *s, zoro_status status, int retries)
{
    zoro_stepper *stepper = s->stepper;
    zoro_fault *fault = zoro_get_fault(stepper->link->tube);

    if (!zoro_is_recoverable(status))
        return status;
    if (s->steps.mixed && zoro_go_back(s, &s->steps))
        return ZORO_OK;
    if (status != s->failure.status)
        s->failure = (zoro_solve_failure){status, *fault, stepper->report.qp};
    zoro_clear_solver_memory(stepper->link, 0);
    const int goes_on = find_way_on(s, status, retries);
    s->rests = -1; /* the last QP's step is void */
    if (s->fatal || goes_on)
        return s->fatal;
    *fault = s->failure.fault;
    stepper->report.qp = s->failure.qp;
    return status;
}
