/* The worst case of a disturbance that lies in a set at every step.
 *
 * The disturbance of step k moves a row of a later stage m by v' d, with v = G' lambda[k+1], where
 * lambda[m] = j' and lambda[k] = F' lambda[k+1]. The steps choose independently, so the worst case
 * is the sum of the sets' support functions at v: h' |v| for a box, sqrt(v' S v) for an ellipsoid.
 * One sweep backward carries a column for each row that it has passed, until decay.c drops it.
 *
 * With a sensor the loop's state is (x, e), and j = [dh/dx - dh/du K, dh/du K].
 * An estimate's error starts both x and e, and adds the support function of its ellipsoids.
 */
#include "state.h"

static zoro_status reserve_columns(zoro_tube *tube, double columns)
{
    double *room[2];
    const zoro_status status = zoro_reserve(tube, columns, 2, room);
    if (status)
        return status;
    tube->worst_case.sum = room[0];
    tube->worst_case.row = (int *)room[1];
    return ZORO_OK;
}

static zoro_status reserve_sweep(zoro_tube *tube, int width)
{
    zoro_worst_case *w = &tube->worst_case;
    const double size = zoro_loop_size(tube, tube->largest.nx);
    const double columns = tube->rows.count + 2.0 * ZORO_MAX_LANES;
    /* The check of an ellipsoid's shape borrows this one. */
    const double loop = fmax((size + 4.0) * (size + width + 2.0 * ZORO_MAX_LANES),
                             zoro_covariance_work_size(width) / sizeof(double) + 1.0);
    zoro_status status;

    if (width <= w->width)
        return ZORO_OK;
    if ((!w->worst[0] && (status = zoro_reserve(tube, columns, 2, w->worst))) ||
        (!w->sum && (status = reserve_columns(tube, columns))) ||
        (status = zoro_reserve(tube, loop, 1, &w->loop)) ||
        (status = zoro_reserve(tube, (size + width) * columns, 2, w->sweep)) ||
        (status = zoro_reserve_decay(tube, width)))
        return status;
    w->width = width;
    return ZORO_OK;
}

ZORO_API zoro_status zoro_use_disturbance(zoro_tube *tube, zoro_disturbance_kind kind, int width)
{
    if ((kind != ZORO_BOX && kind != ZORO_ELLIPSOID) || width < 1)
        return zoro_fail(tube, ZORO_BAD_ARGUMENT, -1, -1, ZORO_DISTURBANCE);
    if (width != tube->now.width)
        tube->now.input[ZORO_DISTURBANCE_G] = (zoro_value){.trivial = 1};
    tube->now.input[ZORO_DISTURBANCE] = (zoro_value){.trivial = 1};
    tube->now.disturbance = kind;
    tube->now.width = width;
    return reserve_sweep(tube, width);
}

/* Step k's G, from the model. */
ZORO_API zoro_status zoro_evaluate_entry(zoro_tube *tube, int k, double *G)
{
    const zoro_stage *s = tube->problem->stage + k;
    const zoro_call call = {{s->ux, s->p}, {G}};
    if (zoro_evaluate(&tube->caller, tube->options.model->stage[k]->disturbance, &call))
        return zoro_fail(tube, ZORO_MODEL_FAILED, k, -1, -1);
    if (!zoro_all_finite((size_t)s[1].nx * tube->now.width, G))
        return zoro_fail(tube, ZORO_NOT_FINITE, k, -1, ZORO_DISTURBANCE_G);
    return ZORO_OK;
}

/* Stage k's rows join the sweep. */
static void add_columns(zoro_tube *tube, int k, double *lambda, int ld)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s->nx, nu = s->nu, nv = nu + nx, size = zoro_loop_size(tube, nx);
    const double *K = zoro_gain(tube, k);
    zoro_worst_case *w = &tube->worst_case;

    for (int r = 0; r < s->rows; r++, w->columns++) {
        const int g = s->row[r].gradient;
        double *column = lambda + w->columns;
        w->row[w->columns] = tube->rows.first[k] + r;
        w->sum[w->columns] = 0.0;
        for (int i = 0; i < nx; i++)
            column[i * ld] = g < nv ? g == nu + i : BLASFEO_DMATEL(s->DCt, nu + i, g - nv);
        for (int i = nx; i < size; i++)
            column[i * ld] = 0.0;
        for (int u = 0; K && u < nu; u++) {
            const double slope = g < nv ? g == u : BLASFEO_DMATEL(s->DCt, u, g - nv);
            if (slope == 0.0)
                continue;
            for (int i = 0; i < nx; i++)
                column[i * ld] -= slope * K[u * nx + i];
            for (int i = nx; i < size; i++)
                column[i * ld] += slope * K[u * nx + i - nx];
        }
    }
}

static void add_box(int nd, int columns, const double *half_widths, const double *restrict V,
                    int ld, double *restrict sum)
{
    for (int i = 0; i < nd; i++, V += ld) {
        const double half_width = half_widths[i];
        for (int c = 0; c < columns; c++)
            sum[c] += half_width * fabs(V[c]);
    }
}

/* `SV` is work space of the size of V. */
static void add_ellipsoid(zoro_tube *tube, int nd, int columns, const double *S,
                          const double *restrict V, double *restrict SV, int ld, double *sum)
{
    zoro_multiply(tube, (zoro_product){nd, columns, nd, S, 1, nd, V, ld, NULL, 0, SV, ld});
    for (int c = 0; c < columns; c++)
        SV[c] *= V[c];
    for (int i = 1; i < nd; i++)
        for (int c = 0; c < columns; c++)
            SV[c] += SV[i * ld + c] * V[i * ld + c];
    tube->kernel->roots(columns, SV);
    zoro_axpy(columns, 1.0, SV, sum);
}

static void add_first_error(zoro_tube *tube, double *lambda, double *room, int ld)
{
    const zoro_estimate_parts *e = &tube->now.estimate;
    const zoro_worst_case *w = &tube->worst_case;

    add_columns(tube, 0, lambda, ld);
    for (int i = 0; tube->options.outputs && i < e->nx; i++)
        zoro_axpy(w->columns, 1.0, lambda + (e->nx + i) * ld, lambda + i * ld);
    for (int i = 0; w->columns && i < e->ellipsoids; i++)
        add_ellipsoid(tube, e->nx, w->columns, e->shape + i * e->nx * e->nx, lambda, room, ld,
                      w->sum);
}

static void sweep_backward(zoro_tube *tube)
{
    zoro_worst_case *w = &tube->worst_case;
    const int nd = tube->now.width, ld = zoro_ld(tube, tube->rows.count);

    w->columns = 0;
    zoro_find_radii(tube);
    for (int k = tube->problem->N - 1; k >= 0; k--) {
        const zoro_stage *s = tube->problem->stage + k;
        const int size = zoro_loop_size(tube, s->nx);
        const double *set = zoro_matrix(tube, ZORO_DISTURBANCE, k);
        double *later = w->sweep[k & 1], *lambda = w->sweep[~k & 1], *V = lambda + size * ld;

        add_columns(tube, k + 1, later, ld);
        if (!w->columns)
            continue;
        const int loop_ld = zoro_read_loop(tube, k);
        zoro_multiply(tube, (zoro_product){size + nd, w->columns, zoro_loop_size(tube, s[1].nx),
                                           w->loop, 1, loop_ld, later, ld, NULL, 0, lambda, ld});
        if (tube->now.disturbance == ZORO_BOX)
            add_box(nd, w->columns, set, V, ld, w->sum);
        else
            add_ellipsoid(tube, nd, w->columns, set, V, later, ld, w->sum);
        zoro_drop_decayed(tube, k, lambda, ld);
    }
    if (tube->now.estimate.ellipsoids)
        add_first_error(tube, w->sweep[1], w->sweep[0], ld);
    for (int c = 0; c < w->columns; c++)
        tube->now.worst[w->row[c]] = w->sum[c];
}

ZORO_API zoro_status zoro_find_worst_cases(zoro_tube *tube)
{
    const zoro_value *input = tube->now.input;
    zoro_status status;

    if (input[ZORO_DISTURBANCE_G].from_model)
        zoro_refill(tube, ZORO_DISTURBANCE_G);
    for (int k = 0; input[ZORO_DISTURBANCE_G].from_model && k < tube->problem->N; k++)
        if ((status = zoro_evaluate_entry(tube, k, zoro_matrix(tube, ZORO_DISTURBANCE_G, k))))
            return status;
    tube->now.worst = zoro_spare(tube->worst_case.worst, tube->kept.worst);
    memset(tube->now.worst, 0, sizeof(double) * tube->rows.count);
    const int is_set = input[ZORO_DISTURBANCE].data && input[ZORO_DISTURBANCE_G].data;
    const int is_zero = input[ZORO_DISTURBANCE].trivial || input[ZORO_DISTURBANCE_G].trivial;
    if (is_set && (!is_zero || tube->now.estimate.ellipsoids))
        sweep_backward(tube);
    return ZORO_OK;
}
