/* The solver's primal-dual iterate: saved, restored and guessed. */
#include "iteration.h"

enum { ITERATE_PARTS = 4 };

typedef struct {
    double *values;
    int count;
} iterate_part;

/* A saved iterate has all stages' variables first, then z, pi and lam. */
static iterate_part part_of_iterate(const zoro_link *link, int part, int k)
{
    const ocp_nlp_out *out = link->out;
    if (part == 2 && k == link->problem.N)
        return (iterate_part){out->ux->pa, 0};
    const struct blasfeo_dvec *const parts[] = {out->ux, out->z, out->pi, out->lam};
    return (iterate_part){parts[part][k].pa, parts[part][k].m};
}

ZORO_API size_t zoro_iterate_size(const zoro_link *link)
{
    size_t size = 0;
    for (int part = 0; part < ITERATE_PARTS; part++)
        for (int k = 0; k <= link->problem.N; k++)
            size += part_of_iterate(link, part, k).count;
    return size;
}

ZORO_API void zoro_save_iterate(const zoro_link *link, double *saved)
{
    for (int part = 0; part < ITERATE_PARTS; part++)
        for (int k = 0; k <= link->problem.N; k++) {
            const iterate_part from = part_of_iterate(link, part, k);
            memcpy(saved, from.values, sizeof(double) * from.count);
            saved += from.count;
        }
}

ZORO_API void zoro_load_iterate(zoro_link *link, const double *saved)
{
    for (int part = 0; part < ITERATE_PARTS; part++)
        for (int k = 0; k <= link->problem.N; k++) {
            const iterate_part to = part_of_iterate(link, part, k);
            memcpy(to.values, saved, sizeof(double) * to.count);
            saved += to.count;
        }
}

ZORO_API int zoro_iterate_equals(const zoro_link *link, const double *saved)
{
    for (int part = 0; part < ITERATE_PARTS; part++)
        for (int k = 0; k <= link->problem.N; k++) {
            const iterate_part present = part_of_iterate(link, part, k);
            if (memcmp(saved, present.values, sizeof(double) * present.count))
                return 0;
            saved += present.count;
        }
    return 1;
}

ZORO_API int zoro_plan_is_finite(const zoro_link *link)
{
    int finite = 1;
    for (int k = 0; k <= link->problem.N; k++)
        finite &= zoro_all_finite(link->dims->nv[k], link->out->ux[k].pa);
    return finite;
}

ZORO_API void zoro_clear_multipliers(zoro_link *link)
{
    for (int part = 2; part < ITERATE_PARTS; part++)
        for (int k = 0; k <= link->problem.N; k++) {
            const iterate_part multipliers = part_of_iterate(link, part, k);
            memset(multipliers.values, 0, sizeof(double) * multipliers.count);
        }
}

/* Moves `count` of stage k's variables, from `first` on in (u, x), within their hard nominal box
 * bounds. What is not finite starts from zero. */
ZORO_API void zoro_clip(const zoro_link *link, int k, int first, int count, double *values)
{
    const zoro_stage_bounds *bounds = link->bounds + k;
    for (int i = 0; i < count; i++)
        values[i] = isfinite(values[i]) ? values[i] : 0.0;
    for (int at = 0; at < bounds->dims.nbu + bounds->dims.nbx; at++) {
        const int i = ZORO_MODEL(bounds, idxb)[at] - first;
        if (i >= 0 && i < count && zoro_slack_of(bounds, at) < 0)
            values[i] =
                fmin(fmax(values[i], bounds->nominal[at]), bounds->nominal[bounds->count + at]);
    }
}

/* The measured state, where the first stage's bounds fix it. */
ZORO_API void zoro_first_state(const zoro_link *link, double *x0)
{
    const zoro_stage *s = link->stage;
    memcpy(x0, s->ux + s->nu, sizeof(double) * s->nx);
    zoro_clip(link, 0, s->nu, s->nx, x0);
}

/* With `same_x`, a stage of another size starts at zero. */
ZORO_API void zoro_guess(zoro_link *link, const double *x, int same_x, const double *u, int same_u)
{
    const zoro_stage *first = link->stage;
    for (int k = 0; k <= link->problem.N; k++) {
        const zoro_stage *s = first + k;
        double *ux = link->out->ux[k].pa;
        memset(ux, 0, sizeof(double) * link->dims->nv[k]);
        zoro_take_over(ux + s->nu, s->nx, x, same_x ? first->nx : s->nx);
        x += same_x ? 0 : s->nx;
        if (u) {
            zoro_take_over(ux, s->nu, u, same_u ? first->nu : s->nu);
            u += same_u ? 0 : s->nu;
        } else {
            zoro_clip(link, k, 0, s->nu, ux);
        }
    }
    zoro_clear_multipliers(link);
    zoro_clear_solver_memory(link, 1);
}
