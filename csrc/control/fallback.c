/* The last resort: u = u_plan - K (x - x_plan), from the last good plan at the present time. */
#include "iteration.h"

ZORO_API void zoro_lay_out_good_plan(zoro_good_plan *p, const zoro_link *link, zoro_arena *arena)
{
    const int N = link->problem.N;
    p->stride = zoro_most_variables(link);
    p->ux = ZORO_TAKE(arena, double, (N + 1.0) * p->stride);
    p->gain = ZORO_TAKE(arena, double, (double)link->stage->nu * link->stage->nx);
    p->BAt = ZORO_TAKE(arena, struct blasfeo_dmat, N);
    p->hessian = ZORO_TAKE(arena, struct blasfeo_dmat, N + 1.0);
    for (int k = 0; k <= N; k++) {
        const int nv = link->stage[k].nu + link->stage[k].nx;
        zoro_take_dmat(arena, nv, nv, p->hessian ? p->hessian + k : NULL);
        if (k < N)
            zoro_take_dmat(arena, nv, link->stage[k + 1].nx, p->BAt ? p->BAt + k : NULL);
    }
}

/* By the time that it is needed, acados's own linearisation may be NaN. */
ZORO_API void zoro_copy_good_plan(zoro_stepper *stepper)
{
    const zoro_link *link = stepper->link;
    zoro_good_plan *p = &stepper->good_plan;
    double factor;
    const ocp_qp_in *qp = zoro_final_qp(link, &factor);

    for (int k = 0; k <= link->problem.N; k++) {
        const int nv = link->stage[k].nu + link->stage[k].nx;
        memcpy(p->ux + (size_t)k * p->stride, link->stage[k].ux, sizeof(double) * nv);
        blasfeo_dgecp(nv, nv, qp->RSQrq + k, 0, 0, p->hessian + k, 0, 0);
        if (k < link->problem.N)
            blasfeo_dgecp(nv, link->stage[k + 1].nx, qp->BAbt + k, 0, 0, p->BAt + k, 0, 0);
    }
    p->age = 0.0;
}

/* The plan ends at its last control, or where its dimensions change. */
static int last_to_follow(const zoro_link *link)
{
    const zoro_stage *s = link->stage;
    int k = 0;
    while (k + 1 < link->problem.N && s[k + 1].nu == s->nu && s[k + 1].nx == s->nx)
        k++;
    return k;
}

/* The tube's gain, or where that is zero the regulator's. */
static void choose_gain(zoro_stepper *stepper, int k)
{
    const zoro_link *link = stepper->link;
    zoro_good_plan *p = &stepper->good_plan;
    const int nu = link->stage->nu, nx = link->stage->nx;

    zoro_get(link->tube, ZORO_K, k, p->gain);
    for (int i = 0; i < nu * nx; i++)
        if (p->gain[i] != 0.0)
            return;
    /* Without a terminal cost, a single pass has no gain at the end. */
    zoro_regulate(&stepper->regulator, link, &(zoro_quadratic){p->BAt, p->hessian, NULL, NULL}, 2);
    for (int i = 0; i < nu; i++)
        memcpy(p->gain + i * nx, zoro_law(&stepper->regulator, k) + i * (nx + 1),
               sizeof(double) * nx);
}

static void follow_good_plan(zoro_stepper *stepper, const double *x, double *u0)
{
    const zoro_link *link = stepper->link;
    zoro_good_plan *p = &stepper->good_plan;
    const int nu = link->stage->nu, nx = link->stage->nx;
    double share;

    /* Another iteration from the plan's own state is still the same sample. */
    if (p->age > 0.0 || memcmp(x, p->ux + nu, sizeof(double) * nx))
        p->age += zoro_time_passed(stepper);
    const int k = zoro_stage_after(link, 0, last_to_follow(link), p->age, &share);
    const double *from = p->ux + (size_t)k * p->stride;
    const double *to = share > 0.0 ? from + p->stride + link->stage[k + 1].nu : from + nu;

    choose_gain(stepper, k);
    for (int i = 0; i < nu; i++) {
        double feedback = 0.0;
        for (int j = 0; j < nx; j++)
            feedback +=
                p->gain[i * nx + j] * (x[j] - from[nu + j] - share * (to[j] - from[nu + j]));
        u0[i] = from[i] - (isfinite(feedback) ? feedback : 0.0);
    }
}

ZORO_API void zoro_keep_plan(zoro_stepper *stepper)
{
    zoro_save_iterate(stepper->link, stepper->saved_iterate);
    zoro_copy_good_plan(stepper);
    stepper->has_plan = 1;
}

ZORO_API void zoro_fall_back(zoro_stepper *stepper, const double *x, double *u0)
{
    zoro_link *link = stepper->link;

    zoro_link_revert(link);
    zoro_load_iterate(link, stepper->saved_iterate);
    zoro_clear_solver_memory(link, 0);
    if (stepper->has_plan)
        follow_good_plan(stepper, x, u0);
    else
        memcpy(u0, link->stage->ux, sizeof(double) * link->stage->nu);
    zoro_limit_control(stepper, x, ZORO_FALLBACK, u0);
}
