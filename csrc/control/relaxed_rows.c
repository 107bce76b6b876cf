/* What gives way in the relaxed QP, and at what price.
 *
 * A hard bound becomes two soft ones: the tightened bound, at a price far above the cost, and the
 * nominal bound, at a price far above that. The prices count at every stage, so the plan comes back
 * inside as soon as it can. They are per unit, and a unit is a size of scales.c.
 */
#include "relaxed_rows.h"

#define FAR_PAST 1e3 /* a bound that is passed by more sizes takes its unit from that */
#define ROUNDING 1e-13

ZORO_API void zoro_lay_out_relaxed_rows(zoro_relaxed_rows *r, const zoro_link *link,
                                        zoro_arena *arena)
{
    double rows = 0.0;
    r->stride = 0;
    for (int k = 0; k <= link->problem.N; k++) {
        rows += ZORO_ROWS_PER_BOUND * link->bounds[k].count;
        r->stride = zoro_max(r->stride, link->dims->nv[k]);
    }
    r->row = ZORO_TAKE(arena, zoro_relaxed_row, rows);
    r->first = ZORO_TAKE(arena, int, link->problem.N + 2.0);
    r->slacks = ZORO_TAKE(arena, int, link->problem.N + 1.0);
    r->unit = ZORO_TAKE(arena, double, (link->problem.N + 1.0) * r->stride);
}

/* ---- Units ---- */

static double row_unit(const zoro_scales *scales, const zoro_stage_bounds *bounds, int at)
{
    const double *path = zoro_path(scales, bounds->k);
    double unit = zoro_row_size(scales, bounds, at);
    for (int side = 0; side < 2; side++)
        unit = fmax(unit, (zoro_backoff_at(bounds, side, at) - zoro_room(bounds, side, at, path)) /
                              FAR_PAST);
    return unit;
}

static void choose_stage_units(zoro_relaxed_rows *r, const zoro_scales *scales,
                               const zoro_link *link, int k)
{
    const zoro_stage_bounds *bounds = link->bounds + k;
    const int nv = bounds->dims.nu + bounds->dims.nx, ns = link->dims->ns[k];
    double *unit = zoro_units(r, k);

    for (int i = 0; i < nv + ns; i++)
        unit[i] = i < nv ? scales->size[k][i] : 0.0;
    for (int at = 0; ns && at < bounds->count; at++) { /* rows that share a slack share its unit */
        const int slack = zoro_slack_of(bounds, at);
        if (slack >= 0)
            unit[nv + slack] = fmax(unit[nv + slack], row_unit(scales, bounds, at));
    }
    for (int i = 0; i < nv + ns; i++)
        unit[i] = unit[i] > 0.0 ? unit[i] : 1.0;
    for (int at = 0; !k && at < bounds->count; at++)
        if (zoro_is_given_state(bounds, at))
            unit[ZORO_MODEL(bounds, idxb)[at]] = 0.0;
}

/* The cost's derivative by variable i, after a step. */
ZORO_API double zoro_gradient_at(const ocp_qp_in *qp, int k, int i, const double *step)
{
    double sum = qp->rqz[k].pa[i];
    for (int j = 0; j < qp->dim->nu[k] + qp->dim->nx[k]; j++)
        sum += BLASFEO_DMATEL(qp->RSQrq + k, zoro_max(i, j), zoro_min(i, j)) * step[j];
    return sum;
}

static void choose_cost_unit(zoro_relaxed_rows *r, const zoro_scales *scales, const zoro_link *link)
{
    double factor, cost = 0.0, slacks = 0.0;
    const ocp_qp_in *qp = zoro_final_qp(link, &factor), *plain = link->memory->qp_in;

    for (int k = 0; k <= link->problem.N; k++) {
        const int nv = link->stage[k].nu + link->stage[k].nx, ns = link->dims->ns[k];
        for (int i = 0; i < nv; i++) {
            const double size = scales->size[k][i];
            cost = fmax(cost, size * (fabs(zoro_gradient_at(qp, k, i, zoro_path(scales, k))) +
                                      size * fabs(BLASFEO_DMATEL(qp->RSQrq + k, i, i))));
        }
        for (int i = 0; i < 2 * ns; i++) {
            const double unit = zoro_units(r, k)[nv + i % ns];
            slacks = fmax(slacks, factor * unit *
                                      (fabs(plain->rqz[k].pa[nv + i]) + unit * plain->Z[k].pa[i]));
        }
    }
    r->cost_unit = cost > 0.0 ? cost : slacks > 0.0 ? slacks : 1.0;
    r->dearness = fmax(1.0, 0.1 * slacks / r->cost_unit);
}

ZORO_API void zoro_choose_units(zoro_relaxed_rows *r, const zoro_stepper *stepper)
{
    for (int k = 0; k <= stepper->link->problem.N; k++)
        choose_stage_units(r, &stepper->scales, stepper->link, k);
    choose_cost_unit(r, &stepper->scales, stepper->link);
}

/* ---- Rows ---- */

typedef struct {
    zoro_relaxed_row *end;
    int slacks;
    double reach;
    int all_may_give;
} row_list;

enum { OWN_SLACK = -2 };

static void add_row(row_list *list, zoro_relaxed_row row)
{
    int bounded = 0;
    for (int side = 0; side < 2; side++) {
        row.room[side] /= row.unit;
        if (!(row.room[side] < (row.slack == OWN_SLACK ? list->reach : ZORO_FAR_AWAY)))
            row.room[side] = INFINITY;
        bounded |= isfinite(row.room[side]);
    }
    if (bounded && row.slack == OWN_SLACK)
        row.slack = list->slacks++;
    if (bounded)
        *list->end++ = row;
}

static void list_rows_of_bound(const zoro_relaxed_rows *r, const zoro_stepper *stepper,
                               const zoro_stage_bounds *bounds, int at, row_list *list)
{
    const zoro_link *link = stepper->link;
    const zoro_scales *scales = &stepper->scales;
    const int k = bounds->k, nv = bounds->dims.nu + bounds->dims.nx,
              users = zoro_slack_of(bounds, at);
    const int boxes = bounds->dims.nbu + bounds->dims.nbx;
    const int moves = zoro_row_size(scales, bounds, at) > 0.0;
    const int physical =
        users < 0 && ((!k && at < boxes) || zoro_limits_controls(bounds, link->stage[k].DCt, at));
    const double unit = users < 0 ? row_unit(scales, bounds, at) : zoro_units(r, k)[nv + users];
    const zoro_relaxed_row none = {.at = at,
                                   .slack = OWN_SLACK,
                                   .is_box = at < boxes &&
                                             unit == zoro_units(r, k)[ZORO_MODEL(bounds, idxb)[at]],
                                   .unit = unit,
                                   .room = {INFINITY, INFINITY}};
    zoro_relaxed_row firm = none, nominal = none, tightened = none;

    if (zoro_is_given_state(bounds, at) || (!moves && users < 0))
        return;
    for (int side = 0; side < 2; side++) {
        const double room = zoro_room(bounds, side, at, zoro_path(scales, k));
        const double backoff = zoro_backoff_at(bounds, side, at);
        if (physical || (moves && zoro_is_never_relaxed(stepper, k, side, at)))
            firm.room[side] = room;
        else if (users < 0)
            nominal.room[side] = room;
        if (users >= 0)
            tightened.room[side] =
                room - backoff + link->stage[k].ux[nv + side * link->dims->ns[k] + users];
        else if (backoff > 0.0)
            tightened.room[side] = room - backoff;
    }
    /* With three prices, ours have to share the range that a double can tell apart. */
    const double middle = sqrt(ZORO_PRICE_OF_BACKOFF * ZORO_PRICE_OF_NOMINAL);
    firm.slack = list->all_may_give && !physical ? OWN_SLACK : -1;
    firm.price = middle / ZORO_PRICE_OF_BACKOFF * ZORO_PRICE_OF_NOMINAL;
    nominal.price = list->all_may_give ? middle : ZORO_PRICE_OF_NOMINAL;
    tightened.slack = users < 0 ? OWN_SLACK : users;
    tightened.price = ZORO_PRICE_OF_BACKOFF;
    add_row(list, firm);
    add_row(list, nominal);
    add_row(list, tightened);
}

ZORO_API void zoro_list_relaxed_rows(zoro_relaxed_rows *r, const zoro_stepper *stepper,
                                     double reach, int all_may_give)
{
    const zoro_link *link = stepper->link;
    row_list list = {r->row, 0, reach, all_may_give};

    for (int k = 0; k <= link->problem.N; k++) {
        list.slacks = link->dims->ns[k];
        for (int at = 0; at < link->bounds[k].count; at++)
            list_rows_of_bound(r, stepper, link->bounds + k, at, &list);
        r->first[k + 1] = (int)(list.end - r->row);
        r->slacks[k] = list.slacks;
    }
}

/* A plan may pass a bound by this much through rounding and the QP's tolerance alone. */
static double negligible(const zoro_scales *scales, const zoro_stage_bounds *bounds, int at,
                         double unit)
{
    return ZORO_NEGLIGIBLE * fmin(unit, zoro_row_extent(scales, bounds, at)) +
           ROUNDING * (unit + fabs(zoro_constraint_value(bounds, at)));
}

ZORO_API int zoro_measure_breach(zoro_stepper *stepper, const struct blasfeo_dvec *steps,
                                 double reach, zoro_breach *breach)
{
    zoro_scales *scales = &stepper->scales;
    zoro_find_extents(scales, stepper->link, steps);
    *breach = (zoro_breach){.last_stage = -1};
    for (int k = 0; k <= stepper->link->problem.N; k++) {
        const zoro_stage_bounds *bounds = stepper->link->bounds + k;
        for (int at = 0; at < bounds->count; at++) {
            if (zoro_slack_of(bounds, at) >= 0 || zoro_is_given_state(bounds, at))
                continue;
            for (int side = 0; side < 2; side++) {
                const double backoff = zoro_backoff_at(bounds, side, at);
                const double past = -zoro_room(bounds, side, at, steps[k].pa);
                if (!(past + backoff > 0.0))
                    continue;
                const double unit = row_unit(scales, bounds, at);
                const double room = zoro_room(bounds, side, at, zoro_path(scales, k));
                if (reach < ZORO_FAR_AWAY && (past > 0.0 ? room : room - backoff) >= reach * unit)
                    return 0;
                const double least = negligible(scales, bounds, at, unit);
                if (past + backoff > least) {
                    breach->tightened = fmax(breach->tightened, past + backoff);
                    breach->size = fmax(breach->size, (past + backoff) / unit);
                    breach->last_stage = k;
                }
                if (past > least) {
                    breach->nominal = fmax(breach->nominal, past);
                    breach->later_sum += k ? past / unit : 0.0;
                }
            }
        }
    }
    return 1;
}
