/* The forward pass: the step and its derivative in given directions. */
#include <float.h>
#include <string.h>

#include "../support/quads.h"
#include "integrator.h"
#include "stage_equations.h"

#define NEWTON_LIMIT 50
/* Of all unknowns together, and of each by itself: one in small units hides among the others. */
#define NEWTON_TOLERANCE 1e-12
#define ENTRY_TOLERANCE 1e-8

ZORO_API void zoro_integrator_lay_out(zoro_integrator *in, const zoro_problem *problem,
                                      const zoro_model *model, int parameters, int directions,
                                      int keeps_records, zoro_arena *arena)
{
    int stages = 1, steps = 1, nk = 0, entries = 0, nv = 0, implicit = 0;
    for (int k = 0; k < problem->N; k++) {
        const zoro_stage *s = problem->stage + k;
        stages = zoro_max(stages, s->scheme.stages);
        steps = zoro_max(steps, keeps_records ? s->scheme.steps : 1);
        nk = zoro_max(nk, model->stage[k]->unknowns);
        entries = zoro_max(entries, model->stage[k]->entries);
        nv = zoro_max(nv, zoro_max(s->nu + s->nx, s[1].nx));
        implicit |= s->scheme.kind == ZORO_IMPLICIT;
    }
    const double n = (double)stages * nk, nd = directions, point = nk + nv + 1.0;

    *in = (zoro_integrator){.problem = problem,
                            .model = model,
                            .parameters = parameters,
                            .keeps_records = keeps_records};
    zoro_caller_lay_out(&in->caller, model, arena);
    in->record = ZORO_TAKE(arena, zoro_record, steps);
    for (int step = 0; step < steps; step++) {
        zoro_record record;
        record.point = ZORO_TAKE(arena, double, stages *point);
        record.jacobian = ZORO_TAKE(arena, double, (double)stages *entries);
        record.X = ZORO_TAKE(arena, double, nv *nd);
        record.dk = ZORO_TAKE(arena, double, n *nd);
        if (in->record)
            in->record[step] = record;
    }
    in->seed = ZORO_TAKE(arena, double, ((double)nv + parameters) * nd);
    in->x = ZORO_TAKE(arena, double, nv);
    in->X = ZORO_TAKE(arena, double, nv *nd);
    in->k = ZORO_TAKE(arena, double, n);
    in->residual = ZORO_TAKE(arena, double, n);
    if (keeps_records) {
        in->dx = ZORO_TAKE(arena, double, nv *nd);
        in->bar_k = ZORO_TAKE(arena, double, n *nd);
        in->bar_X = ZORO_TAKE(arena, double, nv *nd);
        in->bar_x = ZORO_TAKE(arena, double, nv);
        in->bar_entries = ZORO_TAKE(arena, double, entries);
        in->curvature = ZORO_TAKE(arena, double, stages *point);
    }
    if (implicit)
        in->factors = zoro_factors_lay_out(stages * nk, arena);
}

/* The residual and its Jacobian at stage i, for the present unknowns. */
static int evaluate_stage(zoro_integrator *in, const zoro_record *record, const double *u, int step,
                          int i)
{
    const int nk = in->f->unknowns, nx = in->nx, implicit = in->scheme.kind == ZORO_IMPLICIT;
    double *point = record->point + i * zoro_point_size(in), *x = point + nk + in->nu;

    memcpy(point, in->k + i * nk, sizeof(double) * nk);
    memcpy(point + nk, u, sizeof(double) * in->nu);
    memcpy(x, in->x, sizeof(double) * nx);
    for (int j = 0; j < (implicit ? in->scheme.stages : i); j++)
        zoro_axpy(nx, zoro_coupling(in, i, j), in->k + j * nk, x);
    x[nx] = in->h * (step + in->scheme.c[i]);
    const zoro_call call = {{point, in->p},
                            {in->residual + i * nk, record->jacobian + i * in->f->entries}};
    return !zoro_evaluate(&in->caller, in->f->dynamics, &call);
}

/* r = k - f, so each stage follows from one evaluation at k = 0. */
static int solve_explicit(zoro_integrator *in, const zoro_record *record, const double *u, int step)
{
    const int nk = in->f->unknowns;
    memset(in->k, 0, sizeof(double) * in->scheme.stages * nk);
    for (int i = 0; i < in->scheme.stages; i++) {
        if (!evaluate_stage(in, record, u, step, i))
            return 0;
        zoro_axpy(nk, -1.0, in->residual + i * nk, in->k + i * nk);
    }
    return 1;
}

/* The error in the slopes that comes from rounding the state, which grows with its origin. */
static double rounding_of_slopes(const zoro_integrator *in)
{
    double sum = 0.0;
    for (int i = 0; i < in->nx; i++)
        sum += fabs(in->x[i]);
    return in->h > 0.0 ? in->scheme.stages * DBL_EPSILON * sum / in->h : 0.0;
}

/* Newton's method, which keeps its factorisation for as long as that converges fast. */
static int solve_implicit(zoro_integrator *in, const zoro_record *record, const double *u, int step)
{
    const int n = in->scheme.stages * in->f->unknowns;
    double last = INFINITY;
    int refactor = 1;

    for (int iteration = 0; iteration < NEWTON_LIMIT; iteration++) {
        double change = 0.0, size = 1.0;
        int each_settled = 1;
        for (int i = 0; i < in->scheme.stages; i++)
            if (!evaluate_stage(in, record, u, step, i))
                return 0;
        if (refactor)
            zoro_factor_stages(in, record->jacobian, 0);
        zoro_solve_stages(in, record->jacobian, 0, 1, in->residual, 1);
        for (int i = 0; i < n; i++) {
            in->k[i] -= in->residual[i];
            change += fabs(in->residual[i]);
            size += fabs(in->k[i]);
            each_settled &= fabs(in->residual[i]) <= ENTRY_TOLERANCE * fabs(in->k[i]);
        }
        if (!isfinite(change))
            return 0;
        /* The second test accepts a stiff system whose rounding lies above the tolerance. */
        if (change <= (each_settled ? NEWTON_TOLERANCE : 4.0 * DBL_EPSILON) * size ||
            (change >= last && change <= 1e-9 * size + 100.0 * rounding_of_slopes(in))) {
            if (in->directions && !refactor)
                zoro_factor_stages(in, record->jacobian, 0);
            return 1;
        }
        refactor = change > 0.02 * last;
        last = change;
    }
    return 0;
}

/* The right-hand sides of J dk = -(dr/du du + dr/dx X + dr/dtheta dtheta). */
ZORO_FUSED static void differentiate_stages(zoro_integrator *in, const zoro_record *record,
                                            int width)
{
    const zoro_functions *f = in->f;
    const int nk = f->unknowns, nd = in->directions, stages = in->scheme.stages;

    memcpy(record->X, in->X, sizeof(double) * in->nx * nd);
    memset(record->dk, 0, sizeof(double) * stages * nk * nd);
    const int entries = f->entries, nu = in->nu, nx = in->nx;
    const double *jacobian = record->jacobian, *X = in->X, *seed = in->seed;
    double *dk = record->dk;
    for (int e = 0; e < entries; e++) {
        const int c = f->entry_column[e] - nk;
        if (c < 0)
            continue;
        const double *from = c >= nu && c < nu + nx ? X + (c - nu) * nd : seed + c * nd;
        double *to = dk + f->entry_row[e] * nd;
        for (int i = 0; i < stages; i++, to += nk * nd)
            zoro_add_row(width, -jacobian[i * entries + e], from, to);
    }
}

/* x += h sum(b k), for `width` columns. A discrete model's k is the next state itself. */
ZORO_FUSED static void advance(const zoro_integrator *in, int width, const double *k, double *x)
{
    if (in->scheme.kind == ZORO_DISCRETE)
        memset(x, 0, sizeof(double) * in->nx_next * width);
    for (int i = 0; i < in->scheme.stages; i++)
        zoro_add_row(in->nx_next * width, in->h * in->scheme.b[i], k + i * in->f->unknowns * width,
                     x);
}

/* The solver's iterate is the first guess. It keeps results free of earlier calls. */
static void guess_unknowns(zoro_integrator *in, const zoro_stage *s)
{
    const int nk = in->f->unknowns;
    for (int i = 0; i < nk; i++) {
        const double guess =
            i < s->nx ? (s[1].ux[s[1].nu + i] - s->ux[s->nu + i]) / *s->dt : s->z[i - s->nx];
        for (int stage = 0; stage < in->scheme.stages; stage++)
            in->k[stage * nk + i] = guess;
    }
}

ZORO_API void zoro_begin_interval(zoro_integrator *in, int k, const double *ux, const double *p,
                                  int directions, int instant)
{
    const zoro_stage *s = in->problem->stage + k;

    in->f = in->model->stage[k];
    in->scheme = s->scheme;
    if (instant) /* all stages would be at the same point */
        in->scheme.stages = 1;
    in->nx = s->nx;
    in->nu = s->nu;
    in->nx_next = s[1].nx;
    in->directions = directions;
    in->p = p;
    in->h = s->scheme.kind == ZORO_DISCRETE ? 1.0 : instant ? 0.0 : *s->dt / s->scheme.steps;
    memcpy(in->x, ux + s->nu, sizeof(double) * s->nx);
    memcpy(in->X, in->seed + s->nu * directions, sizeof(double) * s->nx * directions);
    if (s->scheme.kind == ZORO_IMPLICIT)
        guess_unknowns(in, s);
}

ZORO_API int zoro_begin_step(zoro_integrator *in, const zoro_record *record, const double *u,
                             int step, int width)
{
    if (!(in->scheme.kind == ZORO_IMPLICIT ? solve_implicit : solve_explicit)(in, record, u, step))
        return 0;
    if (in->directions)
        differentiate_stages(in, record, width);
    return 1;
}

ZORO_API void zoro_end_step(zoro_integrator *in, const zoro_record *record, int width)
{
    if (in->directions) {
        zoro_solve_stages(in, record->jacobian, 0, width, record->dk, in->directions);
        advance(in, in->directions, record->dk, in->X);
    }
    advance(in, 1, in->k, in->x);
}

ZORO_API int zoro_interval_is_finite(const zoro_integrator *in)
{
    return zoro_all_finite(in->nx_next, in->x) &&
           zoro_all_finite((size_t)in->nx_next * in->directions, in->X);
}

ZORO_API int zoro_integrate(zoro_integrator *in, int k, const double *ux, const double *p,
                            int directions, int instant)
{
    zoro_begin_interval(in, k, ux, p, directions, instant);
    for (int step = 0; step < (instant ? 1 : in->scheme.steps); step++) {
        const zoro_record *record = in->record + (in->keeps_records ? step : 0);
        if (!zoro_begin_step(in, record, ux, step, directions))
            return 0;
        zoro_end_step(in, record, directions);
    }
    return zoro_interval_is_finite(in);
}

/* Seeds `count` entries of (u, x, theta), from `first` on, with a unit direction each. */
static void seed_units(zoro_integrator *in, int k, int first, int count)
{
    const zoro_stage *s = in->problem->stage + k;
    memset(in->seed, 0, sizeof(double) * (s->nu + s->nx + in->parameters) * count);
    for (int i = 0; i < count; i++)
        in->seed[(first + i) * count + i] = 1.0;
}

ZORO_API const double *zoro_rate_jacobian(zoro_integrator *in, int k, const double *ux)
{
    const zoro_stage *s = in->problem->stage + k;
    seed_units(in, k, s->nu, s->nx);
    return zoro_integrate(in, k, ux, s->p, s->nx, 1) ? in->record->dk : NULL;
}
