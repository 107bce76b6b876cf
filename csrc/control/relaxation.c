/* A twin of the present QP in which constraints give way, solved by HPIPM.
 *
 * Each hard constraint keeps its nominal bounds, and gets a second, soft row for the tightened
 * ones. Only if that QP fails do the nominal bounds turn soft too, at a far higher price; those of
 * the controls and of the first state never do. The price counts at every stage, so the plan comes
 * back inside as soon as it can.
 */
#include <stdlib.h>

#include "hpipm_d_ocp_qp.h"
#include "hpipm_d_ocp_qp_dim.h"
#include "hpipm_d_ocp_qp_ipm.h"
#include "hpipm_d_ocp_qp_sol.h"
#include "iteration.h"

/* Prices per unit, against a cost that is scaled to about COST_SIZE. */
#define COST_SIZE 1e-2
#define PRICE_OF_BACKOFF_ALONE 1e2
#define PRICE_OF_BACKOFF 1.0
#define PRICE_OF_NOMINAL 1e3
#define RELAXED_ITERATIONS 60
#define RELAXED_TOLERANCE 1e-6
#define FAR_AWAY 1e8 /* such a bound only slows the interior-point method */

struct zoro_relaxation {
    struct d_ocp_qp_dim dim;
    struct d_ocp_qp qp;
    struct d_ocp_qp_sol solution;
    struct d_ocp_qp_ipm_arg options;
    struct d_ocp_qp_ipm_ws work;
    void *dim_memory, *qp_memory, *solution_memory, *options_memory, *work_memory;
};

static int may_give_way(const zoro_stage_bounds *bounds, int at)
{
    const int fixed = bounds->dims.nbu + (bounds->k ? 0 : bounds->dims.nbx);
    return at >= fixed && zoro_slack_of(bounds, at) < 0;
}

static int has_second_row(const zoro_link *link, int k, int row)
{
    return zoro_slack_of(link->bounds + k, link->position[row]) < 0;
}

static void describe_twin(const zoro_link *link, int nominal_too, struct d_ocp_qp_dim *dim,
                          void *memory)
{
    memset(memory, 0, d_ocp_qp_dim_memsize(link->problem.N));
    d_ocp_qp_dim_create(link->problem.N, dim, memory);
    for (int k = 0; k <= link->problem.N; k++) {
        const zoro_stage_bounds *bounds = link->bounds + k;
        int second_rows = 0, softened = 0;
        for (int row = link->rows->first[k]; row < link->rows->first[k + 1]; row++)
            second_rows += has_second_row(link, k, row);
        for (int at = 0; nominal_too && at < bounds->count; at++)
            softened += may_give_way(bounds, at);
        d_ocp_qp_dim_set_nx(k, bounds->dims.nx, dim);
        d_ocp_qp_dim_set_nu(k, bounds->dims.nu, dim);
        d_ocp_qp_dim_set_nbx(k, bounds->dims.nbx, dim);
        d_ocp_qp_dim_set_nbu(k, bounds->dims.nbu, dim);
        d_ocp_qp_dim_set_ng(k, bounds->dims.ng + bounds->dims.nh + second_rows, dim);
        d_ocp_qp_dim_set_ns(k, link->dims->ns[k] + second_rows + softened, dim);
    }
}

static void set_twin_options(zoro_relaxation *r)
{
    int iterations = RELAXED_ITERATIONS;
    double barrier = 10.0, tolerance = 1e-8, gradient = 1e-6;
    d_ocp_qp_ipm_arg_create(&r->dim, &r->options, r->options_memory);
    d_ocp_qp_ipm_arg_set_default(BALANCE, &r->options);
    d_ocp_qp_ipm_arg_set_iter_max(&iterations, &r->options);
    r->options.stat_max = iterations + 2;
    d_ocp_qp_ipm_arg_set_mu0(&barrier, &r->options);
    d_ocp_qp_ipm_arg_set_tol_stat(&gradient, &r->options);
    d_ocp_qp_ipm_arg_set_tol_eq(&tolerance, &r->options);
    d_ocp_qp_ipm_arg_set_tol_ineq(&tolerance, &r->options);
    d_ocp_qp_ipm_arg_set_tol_comp(&tolerance, &r->options);
}

/* `sized` describes the larger of the two twins. */
static void lay_out_relaxation(zoro_relaxation *r, zoro_relaxation *sized, zoro_arena *arena)
{
    r->dim_memory = zoro_take(arena, d_ocp_qp_dim_memsize(sized->dim.N));
    r->qp_memory = zoro_take(arena, d_ocp_qp_memsize(&sized->dim));
    r->solution_memory = zoro_take(arena, d_ocp_qp_sol_memsize(&sized->dim));
    r->options_memory = zoro_take(arena, d_ocp_qp_ipm_arg_memsize(&sized->dim));
    r->work_memory = zoro_take(arena, d_ocp_qp_ipm_ws_memsize(&sized->dim, &sized->options));
}

ZORO_API zoro_status zoro_relaxation_create(const zoro_link *link, zoro_relaxation **created)
{
    zoro_relaxation sized, counted;
    zoro_arena arena = zoro_arena_at(NULL);
    zoro_status status = ZORO_NO_MEMORY;

    if (!(sized.dim_memory = malloc(d_ocp_qp_dim_memsize(link->problem.N))))
        return status;
    describe_twin(link, 1, &sized.dim, sized.dim_memory);
    if ((sized.options_memory = malloc(d_ocp_qp_ipm_arg_memsize(&sized.dim) + 1))) {
        set_twin_options(&sized);
        lay_out_relaxation(&counted, &sized, &arena);
        if (zoro_arena_size(&arena) > ZORO_MAX_BYTES)
            status = ZORO_TOO_LARGE;
        else if ((*created = calloc(1, sizeof sized + (size_t)zoro_arena_size(&arena))))
            status = ZORO_OK;
    }
    if (!status) {
        arena = zoro_arena_at(*created + 1);
        lay_out_relaxation(*created, &sized, &arena);
    }
    free(sized.options_memory);
    free(sized.dim_memory);
    return status;
}

static double cost_scale(const zoro_link *link)
{
    double size = 0.0;
    for (int k = 0; k <= link->problem.N; k++)
        for (int i = 0; i < link->stage[k].nu + link->stage[k].nx; i++) {
            size = fmax(size, fabs(link->memory->cost_grad[k].pa[i]));
            size = fmax(size, BLASFEO_DMATEL(link->memory->qp_in->RSQrq + k, i, i));
        }
    return size > 0.0 ? COST_SIZE / size : 1.0;
}

static void copy_cost_and_dynamics(const zoro_link *link, struct d_ocp_qp *qp, int k, double scale)
{
    const ocp_qp_in *original = link->memory->qp_in;
    const zoro_stage *s = link->stage + k;
    const int nv = s->nu + s->nx, ns = link->dims->ns[k], all_slacks = qp->dim->ns[k];
    const double *gradient = link->memory->cost_grad[k].pa;

    for (int j = 0; j < nv; j++) {
        for (int i = j; i < nv; i++)
            BLASFEO_DMATEL(qp->RSQrq + k, i, j) = BLASFEO_DMATEL(qp->RSQrq + k, j, i) =
                scale * BLASFEO_DMATEL(original->RSQrq + k, i, j);
        BLASFEO_DMATEL(qp->RSQrq + k, j, j) += 1e-8 * COST_SIZE;
        qp->rqz[k].pa[j] = scale * gradient[j];
    }
    /* The user's own slacks come first. Their bounds are on the step, like all others. */
    for (int side = 0; side < 2; side++)
        for (int i = 0; i < ns; i++) {
            const int from = side * ns + i, to = side * all_slacks + i;
            qp->Z[k].pa[to] = scale * original->Z[k].pa[from];
            qp->rqz[k].pa[nv + to] = scale * gradient[nv + from];
            qp->d[k].pa[2 * (qp->dim->nb[k] + qp->dim->ng[k]) + to] =
                link->bounds[k].present[2 * link->bounds[k].count + from] - s->ux[nv + from];
        }
    if (k < link->problem.N) {
        blasfeo_dgecp(nv, s[1].nx, original->BAbt + k, 0, 0, qp->BAbt + k, 0, 0);
        memcpy(qp->b[k].pa, link->memory->dyn_fun[k].pa, sizeof(double) * s[1].nx);
    }
    blasfeo_dgecp(nv, s->linear + s->nonlinear, original->DCt + k, 0, 0, qp->DCt + k, 0, 0);
}

/* One side of the twin's row `to` gets this much room; infinite room turns it off. */
static void leave_room(struct d_ocp_qp *qp, int k, int to, int side, double room)
{
    const int i = side * (qp->dim->nb[k] + qp->dim->ng[k]) + to, bounded = room < FAR_AWAY;
    qp->d[k].pa[i] = bounded ? -room : -1.0;
    qp->d_mask[k].pa[i] = bounded;
}

static void soften(struct d_ocp_qp *qp, int k, int to, int slack, double price)
{
    qp->idxs_rev[k][to] = slack;
    for (int i = slack; i < 2 * qp->dim->ns[k]; i += qp->dim->ns[k])
        qp->Z[k].pa[i] = qp->rqz[k].pa[qp->dim->nu[k] + qp->dim->nx[k] + i] = price;
}

static void write_twin_constraints(const zoro_link *link, struct d_ocp_qp *qp, int k,
                                   int nominal_too)
{
    const zoro_stage_bounds *bounds = link->bounds + k;
    const int nv = bounds->dims.nu + bounds->dims.nx, boxes = qp->dim->nb[k],
              ns = link->dims->ns[k];
    int slack = ns, second = bounds->count;

    for (int at = 0; at < bounds->count; at++) {
        const int own = qp->idxs_rev[k][at] = zoro_slack_of(bounds, at);
        for (int side = 0; side < 2; side++)
            leave_room(qp, k, at, side,
                       zoro_distance_to_bound(bounds, side, at) +
                           (own < 0 ? 0.0 : link->stage[k].ux[nv + side * ns + own]));
        if (at < boxes)
            qp->idxb[k][at] = ZORO_MODEL(bounds, idxb)[at];
        if (nominal_too && may_give_way(bounds, at))
            soften(qp, k, at, slack++, PRICE_OF_NOMINAL);
    }
    for (int row = link->rows->first[k]; row < link->rows->first[k + 1]; row++) {
        const int at = link->position[row], count = boxes + qp->dim->ng[k];
        if (!has_second_row(link, k, row)) {
            for (int side = 0; side < 2; side++)
                qp->d[k].pa[side * count + at] += link->rows->backoff[side][row];
            continue;
        }
        for (int i = 0; i < nv; i++)
            BLASFEO_DMATEL(qp->DCt + k, i, second - boxes) =
                at < boxes ? qp->idxb[k][at] == i : BLASFEO_DMATEL(qp->DCt + k, i, at - boxes);
        for (int side = 0; side < 2; side++) {
            const double backoff = link->rows->backoff[side][row];
            leave_room(qp, k, second, side,
                       backoff > 0.0 ? zoro_distance_to_bound(bounds, side, at) - backoff
                                     : INFINITY);
        }
        soften(qp, k, second++, slack++, nominal_too ? PRICE_OF_BACKOFF : PRICE_OF_BACKOFF_ALONE);
    }
}

static int solve_twin(zoro_stepper *stepper, int nominal_too)
{
    const zoro_link *link = stepper->link;
    zoro_relaxation *r = stepper->relaxation;
    const double scale = cost_scale(link);
    int status;

    describe_twin(link, nominal_too, &r->dim, r->dim_memory);
    memset(r->qp_memory, 0, d_ocp_qp_memsize(&r->dim));
    d_ocp_qp_create(&r->dim, &r->qp, r->qp_memory);
    memset(r->solution_memory, 0, d_ocp_qp_sol_memsize(&r->dim));
    d_ocp_qp_sol_create(&r->dim, &r->solution, r->solution_memory);
    set_twin_options(r);
    memset(r->work_memory, 0, d_ocp_qp_ipm_ws_memsize(&r->dim, &r->options));
    d_ocp_qp_ipm_ws_create(&r->dim, &r->options, &r->work, r->work_memory);
    for (int k = 0; k <= link->problem.N; k++) {
        copy_cost_and_dynamics(link, &r->qp, k, scale);
        write_twin_constraints(link, &r->qp, k, nominal_too);
    }
    d_ocp_qp_ipm_solve(&r->qp, &r->solution, &r->options, &r->work);
    d_ocp_qp_ipm_get_status(&r->work, &status);
    stepper->report.qps++;
    /* Prices this far apart may keep it from the last digits, but a feasible plan will do. */
    return status != NAN_SOL && zoro_qp_violation(&r->qp, &r->solution) <= RELAXED_TOLERANCE;
}

/* Takes the twin's step, and measures its slacks: first the softened rows', then the second rows'.
 */
static void take_twin_step(zoro_stepper *stepper, int k)
{
    const zoro_link *link = stepper->link;
    const zoro_relaxation *r = stepper->relaxation;
    const int nv = r->dim.nu[k] + r->dim.nx[k], ns = link->dims->ns[k], all_slacks = r->dim.ns[k];
    const int second_rows = r->dim.nb[k] + r->dim.ng[k] - link->bounds[k].count;
    const double *step = r->solution.ux[k].pa;
    double *ux = link->out->ux[k].pa;
    zoro_report *report = &stepper->report;

    zoro_axpy(nv, 1.0, step, ux);
    for (int side = 0; side < 2; side++) {
        const double *slack = step + nv + side * all_slacks;
        zoro_axpy(ns, 1.0, slack, ux + nv + side * ns);
        for (int i = ns; i < all_slacks; i++) {
            const double amount = slack[i] > RELAXED_TOLERANCE ? slack[i] : 0.0;
            report->violation = fmax(report->violation, amount);
            if (i < all_slacks - second_rows)
                report->nominal_violation = fmax(report->nominal_violation, amount);
        }
    }
}

/* From the present linearisation and backoffs. Returns 0 if there is no such plan. */
ZORO_API int zoro_take_relaxed_step(zoro_stepper *stepper)
{
    if (!solve_twin(stepper, 0) && !solve_twin(stepper, 1))
        return 0;
    stepper->report.violation = stepper->report.nominal_violation = 0.0;
    for (int k = 0; k <= stepper->link->problem.N; k++)
        take_twin_step(stepper, k);
    return zoro_plan_is_finite(stepper->link);
}
