/* The solver's Runge-Kutta step for a group of samples.
 *
 * The samples of a tube lie close together, so Newton's method factors one sample's Jacobian for
 * the whole group. A sample that does not converge with that is done again alone, with its own. */
#include <float.h>

#include "lanes.h"

#define NEWTON_LIMIT 50
#define NEWTON_TOLERANCE 1e-10 /* of the last change; what is left after it is far smaller */

typedef struct {
    const zoro_interval *interval;
    zoro_machine f, jacobian;
    int lanes, nk, n;            /* nk unknowns at each stage, and n in all */
    double h;                    /* the length of one step */
    zoro_lanes *x, *k;           /* the state, and all stages' unknowns */
    zoro_lanes *point, *point_x; /* the input of f, and where x begins in it */
    zoro_lanes *change, *entries;
    double *matrix;
    int *pivots;
    int64_t failed[ZORO_LANES];
} stepper;

static stepper lay_out_stepper(const zoro_interval *interval, zoro_arena *arena)
{
    const int implicit = interval->scheme.kind == ZORO_IMPLICIT;
    stepper s = {.interval = interval, .nk = interval->f->outputs};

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
        s.matrix = ZORO_TAKE(arena, double, (double)s.n *s.n);
        s.pivots = ZORO_TAKE(arena, int, s.n);
    }
    return s;
}

static inline void add_scaled(int count, double factor, const double *restrict x,
                              double *restrict y)
{
    if (factor == 0.0)
        return;
    if (count == ZORO_LANES) /* unrolled whole */
        for (int i = 0; i < ZORO_LANES; i++)
            y[i] += factor * x[i];
    else
        for (int i = 0; i < count; i++)
            y[i] += factor * x[i];
}

static inline void swap_rows(int count, double *a, double *b)
{
    for (int i = 0; a != b && i < count; i++) {
        const double kept = a[i];
        a[i] = b[i];
        b[i] = kept;
    }
}

static inline double coupling(const stepper *s, int i, int j)
{
    return s->h * s->interval->scheme.a[i + s->interval->scheme.stages * j];
}

/* The input of f at stage i of a step. */
ZORO_WIDE static void place_stage(stepper *s, int step, int i)
{
    const zoro_scheme *scheme = &s->interval->scheme;
    const int nx = s->interval->nx, implicit = scheme->kind == ZORO_IMPLICIT;

    if (implicit)
        zoro_copy_rows(s->nk, s->lanes, s->k + i * s->nk, ZORO_LANES, s->point, ZORO_LANES);
    zoro_copy_rows(nx, s->lanes, s->x, ZORO_LANES, s->point_x, ZORO_LANES);
    for (int j = 0; j < (implicit ? scheme->stages : i); j++)
        for (int r = 0; r < nx; r++)
            add_scaled(s->lanes, coupling(s, i, j), s->k[j * s->nk + r], s->point_x[r]);
    for (int l = 0; l < s->lanes; l++)
        s->point_x[nx][l] = s->h * (step + scheme->c[i]);
}

/* Stage i's rows of Newton's matrix, at the point of one lane. */
static void fill_rows(stepper *s, int i, int lane)
{
    const zoro_interval *interval = s->interval;
    double *rows = s->matrix + (size_t)i * s->nk * s->n;

    zoro_machine_run(&s->jacobian, lane + 1, s->point, interval->p, s->entries);
    memset(rows, 0, sizeof(double) * s->nk * s->n);
    for (int e = 0; e < interval->jacobian->outputs; e++) {
        double *row = rows + (size_t)interval->entry_row[e] * s->n;
        const int column = interval->entry_column[e];
        if (column < s->nk)
            row[i * s->nk + column] += s->entries[e][lane];
        else /* x depends on every stage's unknowns */
            for (int j = 0; j < interval->scheme.stages; j++)
                row[j * s->nk + column - s->nk] += coupling(s, i, j) * s->entries[e][lane];
    }
}

/* LU in place, with rows exchanged. Zeros are skipped here and below: most models have many. */
ZORO_WIDE static void factor_matrix(stepper *s)
{
    const size_t n = s->n;
    double *m = s->matrix;

    for (size_t j = 0; j < n; j++) {
        size_t best = j;
        for (size_t i = j + 1; i < n; i++)
            best = fabs(m[i * n + j]) > fabs(m[best * n + j]) ? i : best;
        s->pivots[j] = best;
        swap_rows(n, m + j * n, m + best * n);
        for (size_t i = j + 1; i < n; i++) {
            m[i * n + j] /= m[j * n + j];
            add_scaled(n - j - 1, -m[i * n + j], m + j * n + j + 1, m + i * n + j + 1);
        }
    }
}

/* Turns the residual in `change` into Newton's change. */
ZORO_WIDE static void solve_lanes(stepper *s)
{
    const size_t n = s->n;

    for (size_t i = 0; i < n; i++) {
        swap_rows(s->lanes, s->change[i], s->change[s->pivots[i]]);
        for (size_t j = 0; j < i; j++)
            add_scaled(s->lanes, -s->matrix[i * n + j], s->change[j], s->change[i]);
    }
    for (size_t i = n; i-- > 0;) {
        const double inverse = 1.0 / s->matrix[i * n + i];
        for (size_t j = i + 1; j < n; j++)
            add_scaled(s->lanes, -s->matrix[i * n + j], s->change[j], s->change[i]);
        for (int l = 0; l < s->lanes; l++)
            s->change[i][l] *= inverse;
    }
}

/* How each lane's iteration stands. */
typedef struct {
    zoro_lanes change, size; /* summed over the unknowns */
    zoro_lanes excess;       /* 0 if each unknown has settled on its own scale, whatever its unit */
} progress;

ZORO_WIDE static void apply_change(stepper *s, progress *restrict now)
{
    const int lanes = s->lanes;

    memset(now, 0, sizeof *now);
    for (int i = 0; i < s->n; i++) {
        const int of_x = i % s->nk < s->interval->nx && s->h > 0.0;
        const double *x = s->x[of_x ? i % s->nk : 0], weight = of_x ? 1.0 / s->h : 0.0;
        const double *change = s->change[i];
        double *restrict k = s->k[i];
        for (int l = 0; l < lanes; l++) {
            k[l] -= change[l];
            const double size = fabs(k[l]) + weight * fabs(x[l]);
            const double excess = fabs(change[l]) - NEWTON_TOLERANCE * size;
            now->change[l] += fabs(change[l]);
            now->size[l] += size;
            now->excess[l] += excess + fabs(excess);
        }
    }
}

/* Marks the lanes that have settled or failed, and says whether any has done neither. Unless
 * Newton's method is `patient`, a lane fails as soon as it stalls. */
ZORO_WIDE static int judge_lanes(stepper *restrict s, const progress *now, int patient,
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

static void solve_implicit(stepper *s, int step)
{
    int leader = 0, refactor = 1, busy = 1;
    int64_t settled[ZORO_LANES] = {0};
    zoro_lanes last;
    progress now;

    while (leader < s->lanes - 1 && s->failed[leader])
        leader++;
    for (int l = 0; l < ZORO_LANES; l++)
        last[l] = INFINITY;
    for (int iteration = 0; busy && iteration < NEWTON_LIMIT; iteration++) {
        for (int i = 0; i < s->interval->scheme.stages; i++) {
            place_stage(s, step, i);
            zoro_machine_run(&s->f, s->lanes, s->point, s->interval->p, s->change + i * s->nk);
            if (refactor)
                fill_rows(s, i, leader);
        }
        if (refactor)
            factor_matrix(s);
        solve_lanes(s);
        apply_change(s, &now);
        refactor = !settled[leader] && now.change[leader] > 0.02 * last[leader];
        busy = judge_lanes(s, &now, s->lanes == 1 || iteration < 4, last, settled);
    }
    for (int l = 0; l < s->lanes; l++)
        s->failed[l] |= !settled[l];
}

static void solve_explicit(stepper *s, int step)
{
    for (int i = 0; i < s->interval->scheme.stages; i++) {
        place_stage(s, step, i);
        zoro_machine_run(&s->f, s->lanes, s->point, s->interval->p, s->k + i * s->nk);
    }
}

ZORO_WIDE static void finish_step(stepper *s)
{
    const zoro_scheme *scheme = &s->interval->scheme;
    for (int i = 0; i < scheme->stages; i++)
        for (int r = 0; r < s->interval->nx; r++)
            add_scaled(s->lanes, s->h * scheme->b[i], s->k[i * s->nk + r], s->x[r]);
}

ZORO_WIDE static void guess_unknowns(stepper *s)
{
    for (int i = 0; i < s->n; i++) {
        const double guess = s->interval->guess[i % s->nk];
        for (int l = 0; l < ZORO_LANES; l++)
            s->k[i][l] = guess;
    }
}

static void advance_group(stepper *s, int lanes, size_t stride, const double *in, int unknowns,
                          double *out)
{
    const zoro_interval *interval = s->interval;
    const int nx = interval->nx, implicit = interval->scheme.kind == ZORO_IMPLICIT;
    /* A discrete model's unknowns are the next state itself. */
    const int gives_k = unknowns || interval->scheme.kind == ZORO_DISCRETE;
    const int rows = gives_k ? s->nk : nx;

    s->lanes = lanes;
    zoro_copy_rows(nx, lanes, in, stride, s->x, ZORO_LANES);
    zoro_copy_rows(interval->held, lanes, in + nx * stride, stride, s->point_x + nx + 1,
                   ZORO_LANES);
    for (int l = 0; l < lanes; l++)
        s->failed[l] = !isfinite(s->x[0][l]);
    if (implicit)
        guess_unknowns(s);
    for (int step = 0; step < (gives_k ? 1 : interval->scheme.steps); step++) {
        (implicit ? solve_implicit : solve_explicit)(s, step);
        if (!gives_k)
            finish_step(s);
    }
    zoro_copy_rows(rows, lanes, gives_k ? s->k : s->x, ZORO_LANES, out, stride);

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
    lay_out_stepper(interval, &arena);
    return zoro_arena_size(&arena);
}

ZORO_API void zoro_advance(const zoro_interval *interval, size_t count, const double *in,
                           int unknowns, double *out, void *work)
{
    zoro_arena arena = zoro_arena_at(work);
    stepper s = lay_out_stepper(interval, &arena);

    for (size_t first = 0; first < count; first += ZORO_LANES)
        advance_group(&s, zoro_group_size(count - first), count, in + first, unknowns, out + first);
}
