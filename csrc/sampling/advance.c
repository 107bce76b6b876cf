/* The solver's Runge-Kutta step for a group of samples.
 *
 * The samples of a tube lie close together, so Newton's method factors one sample's Jacobian for
 * the whole group. A sample that does not converge with that is done again alone, with its own. */
#include <float.h>

#include "../model/factors.h"
#include "lanes.h"

#define MOST_NEWTON_STEPS 50
#define SETTLED_CHANGE 1e-10 /* of the last change; what is left after it is far smaller */

typedef struct {
    const zoro_interval *interval;
    zoro_machine f, jacobian;
    int lanes, nk, n;            /* nk unknowns at each stage, and n in all */
    double h;                    /* the length of one step */
    zoro_lanes *x, *k;           /* the state, and all stages' unknowns */
    zoro_lanes *point, *point_x; /* the input of f, and where x begins in it */
    zoro_lanes *change, *entries;
    zoro_factors newton;
    int64_t failed[ZORO_LANES];
} sample_group;

static sample_group lay_out_group(const zoro_interval *interval, zoro_arena *arena)
{
    const int implicit = interval->scheme.kind == ZORO_IMPLICIT;
    sample_group s = {.interval = interval, .nk = interval->f->outputs};

    s.n = interval->scheme.stages * s.nk;
    s.h = interval->dt / interval->scheme.steps;
    s.f = zoro_machine_lay_out(interval->f, arena);
    s.x = ZORO_TAKE(arena, zoro_lanes, interval->nx);
    s.k = ZORO_TAKE(arena, zoro_lanes, s.n);
    s.point = ZORO_TAKE(arena, zoro_lanes, interval->f->inputs);
    s.point_x = s.point && implicit ? s.point + s.nk : s.point;
    if (implicit) {
        s.jacobian = zoro_machine_lay_out(interval->jacobian, arena);
        s.change = ZORO_TAKE(arena, zoro_lanes, s.n);
        s.entries = ZORO_TAKE(arena, zoro_lanes, interval->jacobian->outputs);
        s.newton = zoro_factors_lay_out(s.n, arena);
    }
    return s;
}

static inline double coupling(const sample_group *s, int i, int j)
{
    return s->h * s->interval->scheme.a[i + s->interval->scheme.stages * j];
}

/* The input of f at stage i of a step. */
ZORO_WIDE static void place_stage(sample_group *s, int step, int i)
{
    const int lanes = s->lanes;
    const zoro_scheme *scheme = &s->interval->scheme;
    const int nx = s->interval->nx, implicit = scheme->kind == ZORO_IMPLICIT;

    for (int r = 0; implicit && r < s->nk; r++)
        zoro_copy_lanes(lanes, s->k[i * s->nk + r], s->point[r]);
    for (int r = 0; r < nx; r++)
        zoro_copy_lanes(lanes, s->x[r], s->point_x[r]);
    for (int j = 0; j < (implicit ? scheme->stages : i); j++) {
        const double factor = coupling(s, i, j);
        for (int r = 0; factor != 0.0 && r < nx; r++)
            zoro_add_lanes(lanes, factor, s->k[j * s->nk + r], s->point_x[r]);
    }
    zoro_fill_lanes(lanes, s->h * (step + scheme->c[i]), s->point_x[nx]);
}

/* Stage i's rows of Newton's matrix, at the point of one lane. */
static void fill_rows(sample_group *s, int i, int lane)
{
    const zoro_interval *interval = s->interval;

    zoro_machine_run(&s->jacobian, lane + 1, s->point, interval->p, s->entries);
    if (!i)
        zoro_clear_factors(&s->newton, interval->scheme.stages, s->nk);
    for (int e = 0; e < interval->jacobian->outputs; e++) {
        const int row = interval->entry_row[e], column = interval->entry_column[e];
        if (column < s->nk)
            *zoro_factor_entry(&s->newton, i, row, i, column) += s->entries[e][lane];
        else /* x depends on every stage's unknowns */
            for (int j = 0; j < interval->scheme.stages; j++)
                *zoro_factor_entry(&s->newton, i, row, j, column - s->nk) +=
                    coupling(s, i, j) * s->entries[e][lane];
    }
}

/* How each lane's iteration stands. */
typedef struct {
    zoro_lanes change, size; /* summed over the unknowns */
    zoro_lanes excess;       /* 0 if each unknown has settled on its own scale, whatever its unit */
} newton_progress;

ZORO_WIDE static void apply_change(sample_group *s, newton_progress *restrict now)
{
    const int nx = s->h > 0.0 ? s->interval->nx : 0;
    const double per_time = nx ? 1.0 / s->h : 0.0;

    ZORO_EACH_BLOCK(first, s->lanes) {
        double changes[ZORO_LANE_BLOCK] = {0}, sizes[ZORO_LANE_BLOCK] = {0},
               excesses[ZORO_LANE_BLOCK] = {0};
        for (int i = 0, r = 0; i < s->n; i++, r = r + 1 < s->nk ? r + 1 : 0) {
            const double *restrict x = s->x[r < nx ? r : 0] + first;
            const double *restrict change = s->change[i] + first, weight = r < nx ? per_time : 0.0;
            double *restrict k = s->k[i] + first;
            ZORO_IN_BLOCK(l) {
                k[l] -= change[l];
                const double size = fabs(k[l]) + weight * fabs(x[l]);
                const double excess = fabs(change[l]) - SETTLED_CHANGE * size;
                changes[l] += fabs(change[l]);
                sizes[l] += size;
                excesses[l] += excess + fabs(excess);
            }
        }
        zoro_copy_lanes(1, changes, now->change + first);
        zoro_copy_lanes(1, sizes, now->size + first);
        zoro_copy_lanes(1, excesses, now->excess + first);
    }
}

/* Marks the lanes that have settled or failed, and says whether any has done neither. Unless
 * Newton's method is `patient`, a lane fails as soon as it stalls. */
ZORO_WIDE static int judge_lanes(sample_group *restrict s, const newton_progress *now, int patient,
                                 double *restrict last, int64_t *restrict settled)
{
    const int lanes = s->lanes;
    int64_t busy = 0;

    for (int l = 0; l < lanes; l++) {
        const double change = now->change[l], size = now->size[l];
        const int64_t stalled = change >= last[l], finite = change <= DBL_MAX;
        /* Rounding keeps a stiff system, or an unknown that is zero, from settling on its scale. */
        const int64_t rounding =
            (change <= 1e-15 * size) | ((stalled | settled[l]) & (change <= 1e-9 * size));
        settled[l] = finite & ((now->excess[l] == 0.0) | rounding);
        s->failed[l] |= (finite ^ 1) | (stalled & (settled[l] ^ 1) & !patient);
        busy |= (settled[l] | s->failed[l]) ^ 1;
        last[l] = change;
    }
    return busy;
}

static void solve_implicit_lanes(sample_group *s, int step)
{
    int leader = 0, refactor = 1, busy = 1;
    int64_t settled[ZORO_LANES] = {0};
    zoro_lanes last;
    newton_progress now;

    while (leader < s->lanes - 1 && s->failed[leader])
        leader++;
    for (int l = 0; l < ZORO_LANES; l++)
        last[l] = INFINITY;
    for (int iteration = 0; busy && iteration < MOST_NEWTON_STEPS; iteration++) {
        for (int i = 0; i < s->interval->scheme.stages; i++) {
            place_stage(s, step, i);
            zoro_machine_run(&s->f, s->lanes, s->point, s->interval->p, s->change + i * s->nk);
            if (refactor)
                fill_rows(s, i, leader);
        }
        if (refactor)
            zoro_factorize(&s->newton, 0);
        zoro_solve_factored(&s->newton, (s->lanes + ZORO_LANE_BLOCK - 1) & -ZORO_LANE_BLOCK,
                            (double *)s->change, sizeof(zoro_lanes) / sizeof(double));
        apply_change(s, &now);
        refactor = !settled[leader] && now.change[leader] > 0.02 * last[leader];
        busy = judge_lanes(s, &now, s->lanes == 1 || iteration < 4, last, settled);
    }
    for (int l = 0; l < s->lanes; l++)
        s->failed[l] |= !settled[l];
}

static void solve_explicit_lanes(sample_group *s, int step)
{
    for (int i = 0; i < s->interval->scheme.stages; i++) {
        place_stage(s, step, i);
        zoro_machine_run(&s->f, s->lanes, s->point, s->interval->p, s->k + i * s->nk);
    }
}

ZORO_WIDE static void add_slopes(sample_group *s)
{
    const zoro_scheme *scheme = &s->interval->scheme;
    for (int i = 0; i < scheme->stages; i++)
        for (int r = 0; r < s->interval->nx; r++)
            zoro_add_lanes(s->lanes, s->h * scheme->b[i], s->k[i * s->nk + r], s->x[r]);
}

ZORO_WIDE static void start_unknowns(sample_group *s)
{
    for (int i = 0; i < s->interval->scheme.stages; i++)
        for (int r = 0; r < s->nk; r++)
            zoro_fill_lanes(s->lanes, s->interval->guess[r], s->k[i * s->nk + r]);
}

static void advance_group(sample_group *s, int lanes, size_t stride, const double *in, int unknowns,
                          double *out)
{
    const zoro_interval *interval = s->interval;
    const int nx = interval->nx, implicit = interval->scheme.kind == ZORO_IMPLICIT;
    /* A discrete model's unknowns are the next state itself. */
    const int gives_k = unknowns || interval->scheme.kind == ZORO_DISCRETE;
    const int rows = gives_k ? s->nk : nx;

    s->lanes = lanes;
    zoro_load_rows(nx, lanes, in, stride, s->x);
    zoro_load_rows(interval->held, lanes, in + nx * stride, stride, s->point_x + nx + 1);
    for (int l = 0; l < lanes; l++)
        s->failed[l] = !isfinite(s->x[0][l]);
    if (implicit)
        start_unknowns(s);
    for (int step = 0; step < (gives_k ? 1 : interval->scheme.steps); step++) {
        (implicit ? solve_implicit_lanes : solve_explicit_lanes)(s, step);
        if (!gives_k)
            add_slopes(s);
    }
    zoro_store_rows(rows, lanes, gives_k ? s->k : s->x, out, stride);

    /* A group of one uses only the first entry of `failed`, which has been read by then. */
    for (int l = 0; l < lanes; l++)
        if (s->failed[l] && lanes > 1)
            advance_group(s, 1, stride, in + l, unknowns, out + l);
        else if (s->failed[l])
            for (int r = 0; r < rows; r++)
                out[r * stride] = NAN;
}

ZORO_API double zoro_advance_size(const zoro_interval *interval)
{
    zoro_arena arena = zoro_arena_at(NULL);
    lay_out_group(interval, &arena);
    return zoro_arena_size(&arena);
}

ZORO_API void zoro_advance(const zoro_interval *interval, size_t count, const double *in,
                           int unknowns, double *out, void *work)
{
    zoro_arena arena = zoro_arena_at(work);
    sample_group s = lay_out_group(interval, &arena);

    for (size_t first = 0; first < count; first += ZORO_LANES)
        advance_group(&s, zoro_group_size(count - first), count, in + first, unknowns, out + first);
}
