/* Moves the plan on by a time, on a grid that need not be even. */
#include "iteration.h"

/* A sum of time steps may miss a node by this share of a step. */
#define NEAR_NODE 1e-9

ZORO_API zoro_status zoro_stepper_set_sample_time(zoro_stepper *stepper, double time)
{
    if (!(time >= 0.0) || isinf(time))
        return ZORO_BAD_ARGUMENT;
    stepper->sample_time = time;
    return ZORO_OK;
}

ZORO_API double zoro_sample_time(const zoro_stepper *stepper)
{
    return stepper->sample_time > 0.0 ? stepper->sample_time : *stepper->link->in->Ts;
}

ZORO_API int zoro_stage_after(const zoro_link *link, int k, int last, double time, double *share)
{
    const zoro_stage *s = link->stage;
    for (; k < last && time >= (1.0 - NEAR_NODE) * *s[k].dt; k++)
        time -= *s[k].dt;
    const int within = k < link->problem.N && s[k + 1].nx == s[k].nx;
    *share = within && time > NEAR_NODE * *s[k].dt ? fmin(time / *s[k].dt, 1.0) : 0.0;
    return k;
}

static void take_multipliers(const zoro_link *link, int k, int later)
{
    const zoro_dims a = link->bounds[k].dims, b = link->bounds[later].dims;
    const int sizes[2][4] = {{a.nbu, a.nbx, a.ng, a.nh}, {b.nbu, b.nbx, b.ng, b.nh}};
    double *to = link->out->lam[k].pa;
    const double *from = link->out->lam[later].pa;

    for (int side = 0; side < 2; side++)
        for (int kind = 0; kind < 4; kind++) {
            if (k || kind != 1) /* the first state's bounds are of another kind than later ones */
                zoro_take_over(to, sizes[0][kind], from, sizes[1][kind]);
            to += sizes[0][kind];
            from += sizes[1][kind];
        }
    zoro_take_over(to, 2 * link->dims->ns[k], from, 2 * link->dims->ns[later]);
}

/* The last stage has only its state to give. */
static void take_stage(const zoro_link *link, int k, int later)
{
    const ocp_nlp_out *out = link->out;
    const zoro_stage *s = link->stage + k, *t = link->stage + later;
    double *to = out->ux[k].pa;
    const double *from = out->ux[later].pa;

    zoro_take_over(to + s->nu, s->nx, from + t->nu, t->nx);
    if (later == link->problem.N)
        return;
    zoro_take_over(to, s->nu, from, t->nu);
    zoro_take_over(to + s->nu + s->nx, 2 * link->dims->ns[k], from + t->nu + t->nx,
                   2 * link->dims->ns[later]);
    zoro_take_over(out->z[k].pa, s->nz, out->z[later].pa, t->nz);
    zoro_take_over(out->pi[k].pa, s[1].nx, out->pi[later].pa, t[1].nx);
    take_multipliers(link, k, later);
}

/* States are interpolated, and all else is that of the interval which holds the time. Past the end,
 * the last values repeat. Returns whether each stage has become the next one, exactly. */
static int resample(zoro_link *link, double time)
{
    const zoro_stage *s = link->stage;
    int by_one_stage = 1;
    for (int k = 0; k < link->problem.N; k++) {
        double share, *x = link->out->ux[k].pa + s[k].nu;
        const int reached = zoro_stage_after(link, k, link->problem.N, time, &share);
        for (int later = k + 1; later <= reached; later++)
            take_stage(link, k, later);
        if (share > 0.0 && s[reached].nx == s[k].nx) {
            const double *next = s[reached + 1].ux + s[reached + 1].nu;
            for (int i = 0; i < s[k].nx; i++)
                x[i] += share * (next[i] - x[i]);
        }
        by_one_stage &= reached == k + 1 && share == 0.0;
    }
    return by_one_stage;
}

/* Short shifts, each from the last one's result, would never reach the next control, and would blur
 * the states. So a plan that nothing else has changed is resampled from where it began. */
ZORO_API void zoro_shift_iterate(zoro_stepper *stepper, double time)
{
    zoro_link *link = stepper->link;
    zoro_shifts *shifts = &stepper->shifts;

    if (shifts->time > 0.0 && !zoro_iterate_equals(link, shifts->result))
        shifts->time = 0.0;
    shifts->time_before = shifts->time;
    if (!(time > 0.0))
        return;
    if (shifts->time > 0.0)
        zoro_load_iterate(link, shifts->origin);
    else
        zoro_save_iterate(link, shifts->origin);
    shifts->time += time;
    if (resample(link, shifts->time))
        shifts->time = 0.0;
    else
        zoro_save_iterate(link, shifts->result);
    zoro_drop_hot_start(link);
}

ZORO_API void zoro_forget_last_shift(zoro_stepper *stepper)
{
    stepper->shifts.time = stepper->shifts.time_before;
    zoro_save_iterate(stepper->link, stepper->shifts.result);
}
