/* A whole zoRO iteration: preparation, the tube, custom updates, correction, feedback. */
#define _POSIX_C_SOURCE 200809L
#include <time.h>

#include "iteration.h"

/* A QP that stopped at its iteration limit passes for solved in acados, even if it is infeasible.
 * Here it must keep its constraints to this tolerance. */
#define QP_TOLERANCE 1e-4

/* Adds the time since `*mark` to `*total`, and moves the mark. */
static void lap(double *mark, double *total)
{
    struct timespec now;
    clock_gettime(CLOCK_MONOTONIC, &now);
    const double seconds = (double)now.tv_sec + 1e-9 * (double)now.tv_nsec;
    if (total)
        *total += seconds - *mark;
    *mark = seconds;
}

static void prepare(zoro_driver *driver, double *mark)
{
    zoro_run_phase(driver->link, ZORO_PREPARATION, &driver->qp_status);
    driver->prepared = 1;
    driver->updates_when_prepared = zoro_update_count(driver->link->tube);
    lap(mark, &driver->timings.preparation);
}

static zoro_status context_set_backoff(const zoro_context *context, int stage, const char *field,
                                       const double *values, int count)
{
    return zoro_link_set_backoff(context->private_, stage, field, values, count);
}

static zoro_status context_get_P(const zoro_context *context, int stage, double *P, int count)
{
    return zoro_link_get_P(context->private_, stage, P, count);
}

static zoro_status run_hooks(zoro_driver *driver)
{
    zoro_link *link = driver->link;
    const zoro_context context = {
        link->problem.N, link->config,        link->dims,    link->in, link->out,
        link->solver,    context_set_backoff, context_get_P, link};
    for (int i = 0; i < driver->hook_count; i++)
        if ((driver->hook_status = driver->hooks[i].run(driver->hooks[i].state, &context))) {
            driver->failed_hook = i;
            return ZORO_USER_UPDATE_FAILED;
        }
    return link->stale ? ZORO_STALE : ZORO_OK;
}

static zoro_status correct(zoro_driver *driver)
{
    const zoro_link *link = driver->link;
    for (int side = 0; side < 2; side++) {
        double *multiplier = zoro_adjoint_multipliers(driver->adjoint, side);
        for (int k = 0; k <= link->problem.N; k++)
            for (int row = link->rows->first[k]; row < link->rows->first[k + 1]; row++)
                multiplier[row] =
                    link->out->lam[k].pa[side * link->site[k].count + link->position[row]];
    }
    return zoro_adjoint_sweep(driver->adjoint);
}

static zoro_status robustify(zoro_driver *driver, double *mark)
{
    zoro_link *link = driver->link;
    zoro_status status = ZORO_OK;

    if (zoro_update_count(link->tube) == driver->updates_when_prepared) {
        status = zoro_link_update(link);
        lap(mark, &driver->timings.propagation);
    }
    if (!status && driver->hook_count) {
        status = run_hooks(driver);
        lap(mark, &driver->timings.updates);
    }
    if (!status && link->edited)
        status = zoro_link_tighten(link);
    if (!status && driver->adjoint) {
        status = correct(driver);
        lap(mark, &driver->timings.correction);
    }
    return status;
}

static zoro_status feedback(zoro_driver *driver, double *mark)
{
    zoro_link *link = driver->link;
    const ocp_qp_out *solution = link->memory->qp_out;
    int finite = 1;

    /* The QP's gradient is copied from here, and the next preparation overwrites it. */
    for (int k = 0; driver->adjoint && k <= link->problem.N; k++)
        for (int i = 0; i < link->stage[k].nu + link->stage[k].nx; i++)
            link->memory->cost_grad[k].pa[i] += zoro_adjoint_gradient(driver->adjoint, k)[i];

    driver->prepared = 0;
    driver->nlp_status = zoro_run_phase(link, ZORO_FEEDBACK, &driver->qp_status);
    lap(mark, &driver->timings.feedback);
    driver->timings.qp += ((qp_info *)solution->misc)->total_time;
    for (int i = 0; i < link->dims->nv[0]; i++)
        finite &= isfinite(solution->ux[0].pa[i]) != 0;
    driver->violation = driver->qp_status || !finite ? zoro_qp_violation(link) : 0.0;
    return driver->nlp_status || !finite || !(driver->violation <= QP_TOLERANCE) ? ZORO_QP_FAILED
                                                                                 : ZORO_OK;
}

void zoro_swap_initial_state(zoro_driver *driver, double *x0, int restore)
{
    zoro_link *link = driver->link;
    zoro_site *site = link->site;
    const int nx = site->dims.nx, nbu = site->dims.nbu;

    if (!restore) { /* into the order of the bounds */
        for (int i = 0; i < nx; i++)
            x0[nx + i] = x0[ZORO_MODEL(site, idxb)[nbu + i] - site->dims.nu];
        for (int i = 0; i < nx; i++)
            x0[i] = x0[nx + i];
    }
    /* These rows are never tightened, so they are simply written. Only where a bound turns finite
     * or infinite does acados's setter have more to do. */
    for (int side = 0; side < 2; side++) {
        const int at = side * site->count + nbu;
        int infinite = 0;
        for (int i = 0; i < nx; i++) {
            const double old = site->nominal[at + i], new = x0[side * nx + i];
            site->nominal[at + i] = site->bounds[at + i] = new;
            x0[side * nx + i] = old;
            infinite |= !(fabs(old) < ZORO_INFINITY && fabs(new) < ZORO_INFINITY);
        }
        if (infinite)
            site->original->model_set(site->original, link->dims->constraints[0],
                                      link->in->constraints[0], side ? "ubx" : "lbx",
                                      site->nominal + at);
    }
}

zoro_status zoro_iterate(zoro_driver *driver, int with_preparation, double *x0)
{
    zoro_status status;
    double mark;

    if (x0)
        zoro_swap_initial_state(driver, x0, 0);
    lap(&mark, NULL);
    if (with_preparation)
        prepare(driver, &mark);
    if (!(status = robustify(driver, &mark)))
        status = feedback(driver, &mark);
    if (status && x0)
        zoro_swap_initial_state(driver, x0, 1);
    return status;
}

void zoro_prepare(zoro_driver *driver)
{
    double mark;
    lap(&mark, NULL);
    prepare(driver, &mark);
}

zoro_status zoro_robustify(zoro_driver *driver)
{
    double mark;
    lap(&mark, NULL);
    return robustify(driver, &mark);
}

zoro_status zoro_feedback(zoro_driver *driver)
{
    double mark;
    lap(&mark, NULL);
    return feedback(driver, &mark);
}
