/* J = d(dx/dt)/dx, for a density. The model is a residual r(dx/dt, z, u, x) = 0. */
#include "state.h"

#define SOLVED_RESIDUAL 1e-12 /* of the terms in it */

ZORO_API void zoro_lay_out_rates(zoro_tube *tube, zoro_arena *arena)
{
    const zoro_extent e = tube->largest;
    zoro_density *d = &tube->density;
    int entries = 0;

    for (int k = 0; k < tube->problem->N; k++)
        entries = zoro_max(entries, tube->options.model->stage[k]->entries);
    d->point = ZORO_TAKE(arena, double, 2.0 * e.nx + e.nu + 1);
    d->residual = ZORO_TAKE(arena, double, e.nx);
    d->entries = ZORO_TAKE(arena, double, entries);
}

/* Whether there is no z, and each equation holds the rate of its own state and no other. */
static int has_separate_rates(const zoro_functions *f, int nx)
{
    int separate = f->unknowns == nx && f->entries >= nx;
    for (int e = 0; separate && e < nx; e++)
        separate = f->entry_row[e] == e && f->entry_column[e] == e;
    return separate && (f->entries == nx || f->entry_column[nx] >= nx);
}

/* Leaves the residual's Jacobian in `entries`. Returns 0 unless one step of Newton's method, from
 * the iterate's own rates, solves the equations. */
static int solve_separate_rates(zoro_tube *tube, const zoro_stage *s, const zoro_functions *f,
                                const double *ux)
{
    const int nx = s->nx, implicit = s->scheme.kind == ZORO_IMPLICIT;
    const zoro_density *d = &tube->density;
    const zoro_call call = {{d->point, s->p}, {d->residual, d->entries}};
    const double *x = s->ux + s->nu, *x_next = s[1].ux + s[1].nu, per_time = 1.0 / *s->dt;
    double *rate = d->point, *allowed = d->sums;
    int solved = 1;

    for (int i = 0; i < nx; i++)
        rate[i] = implicit ? (x_next[i] - x[i]) * per_time : 0.0;
    memcpy(rate + nx, ux, sizeof(double) * (s->nu + nx));
    rate[2 * nx + s->nu] = 0.0; /* the time */
    if (zoro_evaluate(&tube->caller, f->dynamics, &call) || !zoro_all_finite(nx, d->residual))
        return 0;
    if (!implicit) /* then J does not depend on the rates */
        return 1;
    for (int i = 0; i < nx; i++) {
        allowed[i] = SOLVED_RESIDUAL * (fabs(d->residual[i]) + fabs(d->entries[i] * rate[i]));
        rate[i] -= d->residual[i] / d->entries[i];
    }
    if (zoro_evaluate(&tube->caller, f->dynamics, &call))
        return 0;
    for (int i = 0; i < nx; i++)
        solved &= fabs(d->residual[i]) <= allowed[i];
    return solved;
}

/* Fills the padded (J dt)' of stage k, at ux. Returns 0 if the model fails there. */
ZORO_API int zoro_find_rates(zoro_tube *tube, int k, const double *ux, double *Jt)
{
    const zoro_stage *s = tube->problem->stage + k;
    const zoro_functions *f = tube->options.model->stage[k];
    const int nx = s->nx, ld = zoro_ld(tube, nx), x_at = nx + s->nu;
    const double dt = *s->dt, *entries = tube->density.entries;

    memset(Jt, 0, sizeof(double) * nx * ld);
    if (has_separate_rates(f, nx) && solve_separate_rates(tube, s, f, ux)) {
        for (int e = nx; e < f->entries; e++) {
            const int i = f->entry_row[e], j = f->entry_column[e] - x_at;
            if (j >= 0 && j < nx)
                Jt[j * ld + i] = -dt * entries[e] / entries[i];
        }
        return 1;
    }
    const double *J = zoro_rate_jacobian(&tube->integrator, k, ux);
    for (int i = 0; J && i < nx; i++)
        for (int j = 0; j < nx; j++)
            Jt[j * ld + i] = dt * J[i * nx + j];
    return J != NULL;
}
