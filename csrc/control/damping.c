/* The share comes from the secant through the last two steps, as in Aitken's relaxation. */
#include <math.h>

#include "damping.h"

#include "../support/vectors.h"

/* A step swings if it takes back this much of the one before. */
#define SWING 0.7
/* The iteration stalls if so many steps in a row are no shorter than an earlier one, unless
 * they drift on in one direction. */
#define PATIENCE 8
#define DRIFT 0.9
/* It runs away if two steps in a row grow by this factor, and the second leaves the plan's range
 * far behind. */
#define GROWTH 1.5
#define FAR 2.0
/* The share grows by at most this factor a step. */
#define BOLDER 5.0
#define LEAST_STEP_SHARE 1e-3

zoro_damping zoro_damping_at(const zoro_step_norm *norm, double *memory)
{
    const size_t size = norm->size;
    return (zoro_damping){.norm = norm,
                          .first = {memory, memory + size},
                          .last = {memory + 2 * size, memory + 3 * size},
                          .share = 1.0,
                          .first_share = 1.0,
                          .most = 1.0,
                          .shortest = INFINITY};
}

void zoro_damping_restart(zoro_damping *d)
{
    *d = zoro_damping_at(d->norm, d->first.w);
}

static void remember(const zoro_damping *d, zoro_known_step step, const double *w, const double *f)
{
    memcpy(step.w, w, sizeof(double) * d->norm->size);
    memcpy(step.f, f, sizeof(double) * d->norm->size);
}

static void count_trouble(zoro_damping *d, double now, double before, double left)
{
    d->growths = now > GROWTH * GROWTH * before ? d->growths + 1 : 0;
    d->stalls = now < 0.8 * d->shortest ? 0 : d->stalls + (left < DRIFT);
    d->shortest = fmin(d->shortest, now);
    if (d->stalls >= PATIENCE) {
        d->most *= 0.5;
        d->stalls = 0;
        d->shortest = now;
    }
}

/* Returns 0 if the last step went so far that it has to be taken again, and shorter. */
static int adapt_share(zoro_damping *d, const double *f, int leapt)
{
    const double now = zoro_step_product(d->norm, f, f);
    const double before = zoro_step_product(d->norm, d->last.f, d->last.f);
    /* How much of the last step is still to go; negative if it went too far. */
    const double left = before > 0.0 ? zoro_step_product(d->norm, f, d->last.f) / before : 0.0;

    if (!leapt && left < -1.0 && d->share > LEAST_STEP_SHARE) {
        d->share = fmax(LEAST_STEP_SHARE, d->share / (1.0 - left));
        return 0;
    }
    count_trouble(d, now, before, left);
    if (!leapt && (left < -SWING || d->share < 1.0)) {
        if (now > before && left < 0.5) /* it grew across the last one: cancel the most of both */
            d->share *= (1.0 - left) / (now / before - 2.0 * left + 1.0);
        else
            d->share /= fmax(1.0 - left, 1.0 / BOLDER);
    }
    d->share = fmax(LEAST_STEP_SHARE, fmin(d->share, d->most));
    return 1;
}

int zoro_damping_observe(zoro_damping *d, const double *w, const double *f, int leapt)
{
    if (!d->steps++)
        remember(d, d->first, w, f);
    else if (!adapt_share(d, f, leapt))
        return 0;
    remember(d, d->last, w, f);
    return 1;
}

int zoro_damping_runs_away(const zoro_damping *d)
{
    return d->growths >= 2 && zoro_step_reach(d->norm, d->last.f) > FAR;
}

int zoro_damping_retreat(zoro_damping *d)
{
    if (d->growths >= 2) { /* the last iterates are lost already */
        remember(d, d->last, d->first.w, d->first.f);
        d->share = d->first_share *= 0.3;
        d->steps = 1;
        d->growths = d->stalls = 0;
        d->shortest = INFINITY;
    } else {
        d->share *= 0.5;
    }
    return d->steps && d->share >= LEAST_STEP_SHARE;
}

void zoro_damping_next(const zoro_damping *d, double *w)
{
    memcpy(w, d->last.w, sizeof(double) * d->norm->size);
    zoro_add_step(d->norm, 1.0, d->share, d->last.f, w);
}
