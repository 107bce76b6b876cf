/* Order 2 with a sensor. The state s and the estimate t each have a second-order part:
 *
 *     s[k+1] = A s - B K t + q,   t[k+1] = L C s[k+1] + (I - L C) (F t + p)
 *
 * q is the step's form of (u, x, theta). p is its form of (u, estimate, 0), because the filter
 * predicts with the nonlinear model. filter.c knows nothing of p, and takes q for fresh noise. The
 * excess is the covariance of (s, t) less what follows from that view.
 */
#include "state.h"

ZORO_API void zoro_lay_out_curved_filter(zoro_tube *tube, double pairs, zoro_arena *arena)
{
    zoro_curved_filter *f = &tube->curvature.filter;
    const int nx = tube->largest.nx;
    double **squares[] = {&f->excess, &f->Ft, &f->enters, &f->stays, &f->product};

    for (size_t i = 0; i < sizeof squares / sizeof *squares; i++)
        *squares[i] = ZORO_TAKE(arena, double, zoro_square(2 * nx));
    f->St = ZORO_TAKE(arena, double, (double)tube->options.parameters *zoro_ld(tube, 2 * nx));
    f->predicted = ZORO_TAKE(arena, double, pairs *zoro_ld(tube, nx));
    f->added = ZORO_TAKE(arena, double, pairs *zoro_ld(tube, 2 * nx));
}

/* Finds p, and begins the root with the few sources that it involves. 0 if the model fails. */
ZORO_API int zoro_bend_prediction(zoro_tube *tube, int k)
{
    const zoro_stage *s = tube->problem->stage + k;
    const zoro_functions *model = tube->options.model->stage[k];
    zoro_curved_filter *f = &tube->curvature.filter;
    zoro_forms *forms = &tube->curvature.forms;
    const int n = forms->size, estimate = n - s->nx;
    double *directions = forms->scaled;

    if (model->dynamics_bend) {
        zoro_extend_root(forms, estimate, s->nx, model->dynamics_bent + s->nu);
        zoro_extend_root(forms, 0, s->nu, model->dynamics_bent);
    }
    const int rank = forms->rank;
    if (!(f->pairs = zoro_pairs(rank)))
        return 1;
    memset(directions, 0, sizeof(double) * rank * n);
    zoro_copy(rank, s->nu, forms->root, n, directions, n);
    zoro_copy(rank, s->nx, forms->root + estimate, n, directions + s->nu, n);
    return zoro_forms_of_step(tube, k, rank, directions, f->predicted);
}

/* What a change of the next state, or of its prediction, does to (s, t): a row for each entry. */
static void split_by_gain(zoro_tube *tube, int k)
{
    zoro_curved_filter *f = &tube->curvature.filter;
    const int nx = tube->problem->stage[k + 1].nx, ld = zoro_ld(tube, 2 * nx);
    const double *keep = zoro_keep_of_step(tube, k);

    for (int i = 0; i < nx; i++)
        for (int j = 0; j < nx; j++) {
            const double kept = keep[j * zoro_ld(tube, nx) + i];
            f->enters[i * ld + j] = i == j;
            f->enters[i * ld + nx + j] = (i == j) - kept;
            f->stays[i * ld + j] = 0.0;
            f->stays[i * ld + nx + j] = kept;
        }
}

/* to = plus + rows by, where the padded rows have nx entries and the others twice as many. */
static void spread_rows(zoro_tube *tube, int count, int nx, const double *rows, const double *by,
                        const double *plus, double *to)
{
    const int ld = zoro_ld(tube, 2 * nx);
    if (count)
        zoro_multiply(tube, (zoro_product){count, 2 * nx, nx, rows, zoro_ld(tube, nx), 1, by, ld,
                                           plus, ld, to, ld});
}

/* The transition of (s, t), transposed. */
static void join_transitions(zoro_tube *tube, int k, const double *Ft)
{
    const zoro_stage *s = tube->problem->stage + k;
    zoro_curved_filter *f = &tube->curvature.filter;
    const int nx = s->nx, next = s[1].nx, ld = zoro_ld(tube, next);
    double *At = f->product, *by_estimate = f->Ft + nx * zoro_ld(tube, 2 * next);

    zoro_transpose(next, nx, zoro_read_BA(tube, k) + s->nu, zoro_ld(tube, s->nu + nx), At, ld);
    for (int i = 0; i < nx; i++)
        for (int j = 0; j < next; j++)
            At[(nx + i) * ld + j] = Ft[i * ld + j] - At[i * ld + j];
    spread_rows(tube, 2 * nx, next, At, f->enters, NULL, f->Ft);
    spread_rows(tube, nx, next, Ft, f->stays, by_estimate, by_estimate);
}

/* excess += sign times the covariance of `added`, in the pairs that p has. */
static void count_added(zoro_tube *tube, int n, double sign)
{
    zoro_curved_filter *f = &tube->curvature.filter;
    const int ld = zoro_ld(tube, n);

    zoro_multiply(tube, (zoro_product){n, n, f->pairs, f->added, 1, ld, f->added, ld, NULL, 0,
                                       f->product, ld});
    zoro_axpy(n * ld, sign, f->product, f->excess);
}

/* Step k for (s, t), once its gain is known. The excess takes that step, and lacks only the terms
 * between the earlier forms and the new ones. */
ZORO_API zoro_loop zoro_close_curved_filter(zoro_tube *tube, int k, const double *Ft)
{
    const zoro_stage *s = tube->problem->stage + k;
    zoro_curvature *c = &tube->curvature;
    zoro_curved_filter *f = &c->filter;
    const int nx = s[1].nx, before = 2 * s->nx, n = 2 * nx, ld = zoro_ld(tube, n);

    split_by_gain(tube, k);
    join_transitions(tube, k, Ft);
    spread_rows(tube, tube->options.parameters, nx, zoro_sensitivity(tube, tube->St, k), f->enters,
                NULL, f->St);
    zoro_add_sensed(tube, tube->options.constant_parameters, 1.0, nx,
                    zoro_slice(tube, tube->now.Lt, tube->options.outputs, k), f->St + nx, ld);
    zoro_multiply(tube, (zoro_product){before, n, before, f->excess, zoro_ld(tube, before), 1,
                                       f->Ft, ld, NULL, 0, f->product, ld});
    zoro_multiply(
        tube, (zoro_product){n, n, before, f->Ft, 1, ld, f->product, ld, NULL, 0, f->excess, ld});
    zoro_mirror(n, f->excess, ld);
    spread_rows(tube, c->pairs, nx, c->of_step, f->enters, NULL, f->added);
    if (c->pairs && f->pairs) {
        count_added(tube, n, -1.0);
        spread_rows(tube, f->pairs, nx, f->predicted, f->stays, f->added, f->added);
        count_added(tube, n, 1.0);
    }
    return (zoro_loop){f->Ft, f->St, f->added, f->excess};
}

/* The state's excess joins the part of stage k's P that the propagation does not see. */
ZORO_API void zoro_show_excess(zoro_tube *tube, int k)
{
    const int nx = tube->problem->stage[k].nx;
    double *unseen = zoro_stage_square(tube, tube->now.unseen, k);

    for (int i = 0; i < nx; i++)
        zoro_axpy(nx, 1.0, tube->curvature.filter.excess + i * zoro_ld(tube, 2 * nx),
                  unseen + i * zoro_ld(tube, nx));
}

/* Of a row whose gradient in (s, t) is j. */
ZORO_API double zoro_excess_variance(const zoro_tube *tube, const double *j)
{
    const int n = tube->curvature.forms.count;
    return zoro_quadratic_form(n, tube->curvature.filter.excess, zoro_ld(tube, n), j);
}
