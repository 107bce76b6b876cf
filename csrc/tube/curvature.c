/* Order 2: what the curvature of the dynamics and of the constraints does to their moments.
 *
 * Let z = (u, x, theta) be Gaussian around the plan plus m, with covariance S = sum(v v') over the
 * rows v of a root. With b(v, w) = f''[v, w], a function of z has to second order
 *
 *     mean       = f + f' m + sum(b(v, v)) / 2
 *     covariance = f' S f'^T + sum(b(v, w) b(v, w)') / 2, over all v and all w
 *
 * Good gains make the first term of the covariance vanish at a bound, and then the others are all
 * that is left. For the dynamics the last term joins Q, so each stage needs the P that the stages
 * before it made: this pass carries one P along, ahead of the propagation.
 *
 * That term is no fresh noise, though. A slow state gives nearly the same one at every step. So the
 * pass also carries the state's second-order part, as quadratic forms (forms.h), and adds its
 * covariance with each new term. This reaches the tube but not S: it can be negative, and z must
 * stay a Gaussian process for the result to be a covariance.
 *
 * Merged into forms of all variables, that part costs nx^4 at each step. If few variables are
 * curved, it is cheaper to keep each step's forms apart. The result is the same.
 *
 * With a sensor, the estimate follows z among the variables and the state among the forms
 * (curvature_filter.c). It is taken to have the state's mean.
 */
#include "state.h"

/* In units of the work that takes one pair's forms through a step: each group's own, and what
 * merging takes for each pair. They only choose the faster way. */
#define GROUP_OVERHEAD 10
#define MERGING_COST 4

/* The most sources that a step can be curved in. With a sensor, the estimate has its own. */
ZORO_API int zoro_most_curved(const zoro_tube *tube)
{
    int most = 0;
    for (int k = 0; k < tube->problem->N; k++) {
        const zoro_stage *s = tube->problem->stage + k;
        const zoro_functions *f = tube->options.model->stage[k];
        const int nv = s->nu + s->nx;
        int count = 0;
        for (int i = 0; f->dynamics_bend && i < nv + tube->options.parameters; i++)
            count += !f->dynamics_bent[i]                            ? 0
                     : tube->options.outputs && i >= s->nu && i < nv ? 2
                                                                     : 1;
        most = zoro_max(most, f->dynamics_bend ? zoro_max(count, 1) : 0);
    }
    return most;
}

static double pairs_of(double n)
{
    return n * (n + 1) / 2;
}

/* Room for `count` forms, merged or apart. An estimate's are always merged, into one more group. */
static zoro_forms_extent extent_of_forms(const zoro_tube *tube, int count, double curved)
{
    const double others = tube->largest.nu + tube->options.parameters, N = tube->problem->N;
    const double size = others + count, own = others + tube->largest.nx;
    const double ld = curved ? zoro_ld(tube, count) : 0;

    if (N * (pairs_of(curved) + GROUP_OVERHEAD) > MERGING_COST * pairs_of(size))
        return (zoro_forms_extent){size, ld, size, 1, size, pairs_of(size)};
    return (zoro_forms_extent){
        size, ld, fmax(own, curved), N + 1, own + N * curved, pairs_of(own) + N * pairs_of(curved)};
}

static void lay_out_bends(zoro_tube *tube, int curved, zoro_arena *arena)
{
    const zoro_model *model = tube->options.model;
    int in_rows = 0, rows = 0;

    for (int k = 0; k <= tube->problem->N; k++) {
        const zoro_hessians *h = model->stage[k]->constraint_bend;
        in_rows = zoro_max(in_rows, h ? h->variables : 0);
        rows = zoro_max(rows, h ? zoro_rows_at_once(h) : 0);
    }
    tube->curvature.of_rows = ZORO_TAKE(arena, double, rows *zoro_room_for_pairs(in_rows));
    tube->curvature.second_order =
        zoro_second_order_lay_out(tube->problem, model, curved, in_rows, arena);
}

ZORO_API void zoro_lay_out_curvature(zoro_tube *tube, zoro_arena *arena)
{
    zoro_curvature *c = &tube->curvature;
    const zoro_extent e = tube->largest;
    const int count = tube->options.outputs ? 2 * e.nx : e.nx, curved = zoro_most_curved(tube);
    const double pairs = pairs_of(curved);

    for (int i = 0; i < 2; i++) {
        c->shift[i] = ZORO_TAKE(arena, double, tube->rows.count);
        c->drift[i] = zoro_take_slices(tube, arena, 1);
    }
    c->variance = ZORO_TAKE(arena, double, tube->rows.count);
    c->P = ZORO_TAKE(arena, double, zoro_square(e.nx));
    c->gradients = ZORO_TAKE(arena, double, (double)e.rows *count);
    lay_out_bends(tube, curved, arena);
    c->of_step = ZORO_TAKE(arena, double, pairs *zoro_ld(tube, e.nx));
    zoro_lay_out_forms(&c->forms, extent_of_forms(tube, count, curved), arena);
    if (tube->options.outputs)
        zoro_lay_out_curved_filter(tube, pairs, arena);
}

/* How many forms stage k has, and how many variables. */
static int forms_at(const zoro_tube *tube, int k)
{
    return tube->problem->stage[k].nx * (tube->options.outputs ? 2 : 1);
}

static int variables_at(const zoro_tube *tube, int k)
{
    return tube->problem->stage[k].nu + forms_at(tube, k) + tube->options.parameters;
}

/* Takes up what curvature has left in an estimate's error, once `size` and `count` are set. */
ZORO_API void zoro_recall_forms(zoro_tube *tube, const zoro_estimate_parts *e)
{
    zoro_forms *f = &tube->curvature.forms;
    const int nu = tube->problem->stage->nu;

    f->apart = 0;
    if (!(f->groups = e->sources > 0))
        return;
    f->sources[0] = e->sources;
    memset(f->link, 0, sizeof(double) * e->sources * f->link_stride);
    zoro_copy(e->sources, e->nx, e->link, e->nx, f->link + nu, f->link_stride);
    zoro_copy(e->sources, e->parameters, e->parameter_link, tube->options.parameters,
              f->link + nu + e->nx, f->link_stride);
    memset(f->earlier, 0, sizeof(double) * zoro_pairs(e->sources) * f->earlier_stride);
    zoro_copy(zoro_pairs(e->sources), e->nx, e->forms, e->nx, f->earlier, f->earlier_stride);
}

ZORO_API void zoro_start_curvature(zoro_tube *tube)
{
    zoro_curvature *c = &tube->curvature;
    const int nx = tube->problem->stage->nx;
    tube->now.shift = zoro_spare(c->shift, tube->kept.shift);
    tube->now.drift = zoro_spare(c->drift, tube->kept.drift); /* stage 0's stays zero */
    zoro_copy(nx, nx, zoro_first_P(tube), nx, c->P, zoro_ld(tube, nx));
    c->forms.size = variables_at(tube, 0);
    c->forms.count = forms_at(tube, 0);
    zoro_recall_forms(tube, &tube->now.estimate);
    c->forms.apart = c->forms.most_groups > 1;
    if (tube->options.outputs)
        memset(c->filter.excess, 0, sizeof(double) * 2 * nx * zoro_ld(tube, 2 * nx));
}

/* The parameters' rows and columns of S, and what else the propagation's P lacks of them. */
static void spread_parameters(zoro_tube *tube, int k, double *S)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int np = tube->options.parameters, nv = s->nu + s->nx, n = variables_at(tube, k);
    const int constants = tube->options.constant_parameters; /* P and E count the others */
    const double *Sigma = zoro_matrix(tube, ZORO_SIGMA, k);
    double *Yt = tube->work.spread.Yt, *cross = S + nv * n;

    zoro_copy(np, np, Sigma, np, cross + nv, n);
    if (!zoro_remembered(tube))
        return;
    zoro_response_to_constants(tube, k, Yt);
    for (int p = 0; p < np; p++) {
        for (int q = 0; q < np; q++)
            zoro_axpy(nv, Sigma[p * np + q], Yt + q * nv, cross + p * n);
        for (int i = 0; tube->options.outputs && p < constants && i < nv; i++)
            zoro_axpy(nv, Yt[p * nv + i], cross + p * n, S + i * n);
    }
    if (!tube->options.outputs)
        return;
    const double *error = zoro_sensitivity(tube, tube->filter.Pit, k);
    for (int p = 0; p < np; p++) /* from here on, the x part is the estimate's response */
        zoro_axpy(s->nx, -1.0, error + p * zoro_ld(tube, s->nx), Yt + p * nv + s->nu);
    for (int i = 0; i < s->nx; i++) {
        double *row = cross + (np + i) * n;
        for (int p = 0; p < np; p++) {
            const int from = p < constants ? 0 : nv;
            zoro_axpy(nv + np - from, Yt[p * nv + s->nu + i], cross + p * n + from, row + from);
        }
        for (int p = 0; p < constants; p++)
            zoro_axpy(s->nx, row[nv + p], Yt + p * nv + s->nu, row + nv + np);
    }
}

/* The covariance of the estimate with its error, where a sensed draw has made one. */
static void spread_shared(const zoro_tube *tube, int k, double *S)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s->nx, nu = s->nu, n = variables_at(tube, k), ld = zoro_ld(tube, nx);
    const double *Z = zoro_stage_square(tube, tube->filter.Z, k), *K = zoro_gain(tube, k);

    for (int i = 0; i < nx; i++)
        for (int j = 0; j < nx; j++) {
            S[(nu + i) * n + nu + j] += Z[i * ld + j] + Z[j * ld + i];
            S[(n - nx + i) * n + nu + j] += Z[i * ld + j];
            for (int u = 0; K && u < nu; u++)
                S[(nu + j) * n + u] -= K[u * nx + i] * Z[i * ld + j];
        }
}

/* The covariance of stage k's variables. */
ZORO_FUSED static void spread_of_stage(zoro_tube *tube, int k, double *S)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s->nx, nu = s->nu, n = variables_at(tube, k), ld = zoro_ld(tube, nx);
    const double *K = zoro_gain(tube, k);
    double *P = S + nu * (n + 1);

    memset(S, 0, sizeof(double) * n * n);
    for (int i = 0; i < nx; i++)
        zoro_copy_row(nx, tube->curvature.P + i * ld, P + i * n);
    for (int u = 0; K && u < nu; u++) {
        double *row = S + u * n;
        for (int i = 0; i < nx; i++)
            S[(nu + i) * n + u] = row[nu + i] = -zoro_dot_rows(nx, K + u * nx, P + i * n);
    }
    for (int u = 0; K && u < nu; u++)
        for (int v = 0; v <= u; v++)
            S[v * n + u] = S[u * n + v] = -zoro_dot_rows(nx, K + v * nx, S + u * n + nu);
    if (tube->options.outputs) {
        zoro_copy(nx, nu + nx, S + nu * n, n, S + (n - nx) * n, n);
        zoro_copy(nx, nx, P, n, S + (n - nx) * (n + 1), n);
        for (int i = 0; i < nx; i++)
            zoro_axpy(nx, 1.0, zoro_stage_square(tube, tube->filter.error, k) + i * ld, P + i * n);
    }
    if (tube->options.parameters)
        spread_parameters(tube, k, S);
    if (zoro_senses_draws(tube))
        spread_shared(tube, k, S);
    if (n > nu + nx)
        zoro_mirror(n, S, n);
}

/* How a row with the gradient g responds to each form. The controls see only the estimate's. */
ZORO_PART void gradient_in_forms(const zoro_tube *tube, int k, const double *g, double *to)
{
    const zoro_stage *s = tube->problem->stage + k;
    const double *K = zoro_gain(tube, k);

    zoro_copy_row(s->nx, g + s->nu, to);
    if (tube->options.outputs)
        memset(to += s->nx, 0, sizeof(double) * s->nx);
    for (int u = 0; K && u < s->nu; u++)
        zoro_add_row(s->nx, -g[u], K + u * s->nx, to);
}

/* What the mean of (u, x) does to the rows through the linearisation. */
ZORO_FUSED static void shift_rows(zoro_tube *tube, int k)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nv = s->nu + s->nx, first = tube->rows.first[k];
    const double *K = zoro_gain(tube, k), *drift = zoro_slice(tube, tube->now.drift, 1, k);
    double *offset = tube->work.drift.offset, *g = tube->work.drift.g;

    for (int u = 0; u < s->nu; u++)
        offset[u] = K ? -zoro_dot_rows(s->nx, K + u * s->nx, drift) : 0.0;
    zoro_copy_row(s->nx, drift, offset + s->nu);
    for (int r = 0; r < s->rows; r++) {
        double *j = tube->curvature.gradients + r * tube->curvature.forms.count;
        const int gradient = s->row[r].gradient;
        if (tube->options.outputs || gradient >= nv)
            zoro_read_gradient(tube, k, gradient, g);
        tube->now.shift[first + r] =
            gradient < nv ? offset[gradient] : zoro_dot_rows(nv, g, offset);
        if (tube->options.outputs || gradient >= nv + s->linear)
            gradient_in_forms(tube, k, g, j);
        tube->curvature.variance[first + r] =
            tube->options.outputs ? zoro_excess_variance(tube, j) : 0.0;
    }
    if (k < tube->problem->N) /* it gathers the step's own drift, and then the carried one */
        memset(zoro_slice(tube, tube->now.drift, 1, k + 1), 0, sizeof(double) * s[1].nx);
}

/* These return 0 if the model fails. */
ZORO_FUSED static int bend_rows(zoro_tube *tube, int k)
{
    const zoro_stage *s = tube->problem->stage + k;
    const zoro_hessians *h = tube->options.model->stage[k]->constraint_bend;
    zoro_curvature *c = &tube->curvature;
    zoro_forms *forms = &c->forms;
    const zoro_contraction *contraction = &c->second_order.contraction;
    const int nonlinear = s->nu + s->nx + s->linear;
    const int count = forms->count, ld = zoro_ld(tube, count);
    double *shift = tube->now.shift + tube->rows.first[k];
    double *variance = c->variance + tube->rows.first[k];

    zoro_start_root(forms);
    const int rank = zoro_extend_root(forms, 0, s->nu + s->nx + tube->options.parameters,
                                      tube->options.model->stage[k]->constraints_bent);
    if (!rank)
        return zoro_all_finite(s->rows, variance);
    if (forms->groups)
        zoro_project_forms(tube, forms);
    for (int i = 0; i < h->variables; i++)
        for (int v = 0; v < rank; v++)
            contraction->directions[i * zoro_whole_quads(rank) + v] =
                forms->root[v * forms->size + h->variable[i]];
    if (!zoro_start_contraction(contraction, &tube->caller, h, s->ux, s->p, rank, c->of_rows))
        return 0;
    for (int r = s->rows - 1; r >= 0 && s->row[r].gradient >= nonlinear; r--) {
        int i = 0;
        while (i < h->rows && h->row[i] != s->row[r].gradient - nonlinear)
            i++;
        if (i == h->rows)
            continue;
        const double *bend = zoro_contract_row(contraction, h, i, rank, c->of_rows);
        const double *j = c->gradients + r * count, *present = forms->present;
        double mean = 0.0, gained = 0.0;
        for (int v = 0; v < rank; v++) {
            mean += 0.5 * bend[v];
            for (int w = 0; w <= v; w++, bend++, present += ld) {
                const double own = v == w ? sqrt(0.5) * *bend : *bend;
                gained +=
                    own * (forms->groups ? own + 2.0 * zoro_dot_rows(count, j, present) : own);
            }
        }
        shift[r] += mean;
        variance[r] += gained;
    }
    return zoro_all_finite(s->rows, variance);
}

/* From a root that is at least started: extends it, projects the earlier forms on it, and finds
 * `of_step`. That adds to the next state's drift, and to its padded Q. The sources that the step is
 * curved in come first, so it has no terms in the others. */
ZORO_API int zoro_bend_step(zoro_tube *tube, int k, double *drift, double *Q)
{
    const zoro_stage *s = tube->problem->stage + k;
    const zoro_functions *f = tube->options.model->stage[k];
    const int n = s->nu + s->nx + tube->options.parameters, nx = s[1].nx, ld = zoro_ld(tube, nx);
    zoro_curvature *c = &tube->curvature;
    const int rank = f->dynamics_bend ? zoro_extend_root(&c->forms, 0, n, f->dynamics_bent) : 0;

    if (!c->forms.apart)
        zoro_extend_root(&c->forms, 0, c->forms.size, NULL);
    zoro_project_forms(tube, &c->forms);
    if (!(c->pairs = zoro_pairs(rank)))
        return 1;
    if (!zoro_forms_of_step(tube, k, rank, c->forms.root, c->of_step))
        return 0;
    for (int v = 0; v < rank; v++)
        zoro_axpy(nx, sqrt(0.5), c->of_step + (zoro_pairs(v) + v) * ld, drift);
    zoro_multiply_lower(
        tube, (zoro_product){nx, nx, c->pairs, c->of_step, 1, ld, c->of_step, ld, Q, ld, Q, ld});
    zoro_mirror(nx, Q, ld);
    return 1;
}

/* Whether step k has forms to make or to pass on. */
static int step_has_forms(const zoro_tube *tube, int k)
{
    return k < tube->problem->N &&
           (tube->options.model->stage[k]->dynamics_bend || tube->curvature.forms.groups);
}

static int bend_dynamics(zoro_tube *tube, int k)
{
    zoro_start_root(&tube->curvature.forms);
    return (!tube->options.outputs || zoro_bend_prediction(tube, k)) &&
           zoro_bend_step(tube, k, zoro_slice(tube, tube->now.drift, 1, k + 1),
                          tube->Q + zoro_Q_at(&tube->propagation, k));
}

/* Stage k's shifts, and the next drift; and what curvature adds to the rows' variances and to Q. */
ZORO_API zoro_status zoro_bend_stage(zoro_tube *tube, int k)
{
    const zoro_functions *f = tube->options.model->stage[k];

    shift_rows(tube, k);
    if (f->constraint_bend || step_has_forms(tube, k))
        spread_of_stage(tube, k, tube->curvature.forms.spread);
    if ((!f->constraint_bend || bend_rows(tube, k)) &&
        (!step_has_forms(tube, k) || bend_dynamics(tube, k)))
        return ZORO_OK;
    const zoro_status cause = zoro_check_linearization(tube, k);
    return cause ? cause : zoro_fail(tube, ZORO_MODEL_FAILED, k, -1, -1);
}

/* From the covariance of some sources with stage k's variables, to that with the next stage's. */
ZORO_FUSED static void link_sources(zoro_tube *tube, int k, const zoro_loop *loop, int sources,
                                    const double *from, double *link)
{
    const zoro_stage *s = tube->problem->stage + k;
    zoro_forms *f = &tube->curvature.forms;
    const int np = tube->options.parameters, nx = s[1].nx;
    const int count = forms_at(tube, k + 1), ld = zoro_ld(tube, count), size = f->size;
    const double *x = from + s->nu, *theta = x + s->nx, *K = zoro_gain(tube, k + 1);
    double *moved = f->map;

    zoro_multiply(
        tube, (zoro_product){sources, count, s->nx, x, size, 1, loop->Ft, ld, NULL, 0, moved, ld});
    if (np)
        zoro_multiply(tube, (zoro_product){sources, count, np, theta, size, 1, loop->St, ld, moved,
                                           ld, moved, ld});
    if (tube->options.outputs)
        zoro_multiply(tube, (zoro_product){sources, count, s->nx, theta + np, size, 1,
                                           loop->Ft + s->nx * ld, ld, moved, ld, moved, ld});
    for (int v = 0; v < sources; v++, moved += ld) {
        double *to = link + v * f->link_stride;
        for (int u = 0; u < s[1].nu; u++)
            *to++ = K ? -zoro_dot_rows(nx, K + u * nx, moved + count - nx) : 0.0;
        zoro_copy_row(nx, moved, to);
        to += nx;
        for (int p = 0; p < np; p++)
            *to++ = p < tube->options.constant_parameters ? theta[v * size + p] : 0.0;
        for (int i = nx; i < count; i++)
            *to++ = moved[i];
    }
}

/* Takes the forms through step k, and adds the step's own. */
static void advance_forms(zoro_tube *tube, int k, const zoro_loop *loop)
{
    zoro_forms *f = &tube->curvature.forms;
    const int before = f->count, count = forms_at(tube, k + 1), ld = zoro_ld(tube, count);
    const int stride = f->earlier_stride;
    double *link = f->link, *earlier = f->earlier;

    f->count = count;
    if (!f->apart) /* `present` stands for them all */
        f->groups = 0;
    for (int g = 0; g < f->groups; g++) {
        const int sources = f->sources[g], pairs = zoro_pairs(sources);
        zoro_copy(sources, f->size, link, f->link_stride, f->scaled, f->size);
        link_sources(tube, k, loop, sources, f->scaled, link);
        zoro_multiply(tube, (zoro_product){pairs, count, before, earlier, stride, 1, loop->Ft, ld,
                                           NULL, 0, f->half, ld});
        zoro_copy(pairs, count, f->half, ld, earlier, stride);
        link += sources * f->link_stride;
        earlier += pairs * stride;
    }
    if (!f->rank)
        return;
    f->sources[f->groups++] = f->rank;
    link_sources(tube, k, loop, f->rank, f->root, link);
    zoro_multiply(tube,
                  (zoro_product){zoro_pairs(f->rank), count, before, f->present,
                                 zoro_ld(tube, before), 1, loop->Ft, ld, NULL, 0, earlier, stride});
    zoro_add_forms(tube, f, tube->curvature.pairs, loop->added, earlier, stride, loop->covariance,
                   ld);
    if (f->apart) /* the other groups still hold what came before */
        zoro_copy(tube->curvature.pairs, count, loop->added, ld, earlier, stride);
}

/* Once step k's noise is complete. */
ZORO_API zoro_status zoro_advance_spread(zoro_tube *tube, int k)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s[1].nx, from = zoro_ld(tube, s->nx), ld = zoro_ld(tube, nx);
    const double *Q = zoro_propagated_noise(tube) + zoro_Q_at(&tube->propagation, k);
    double *F = tube->work.advance.F, *Ft = tube->work.advance.Ft, *P = tube->curvature.P;
    double trace = 0.0;

    zoro_read_F(tube, k, F);
    tube->kernel->transpose(nx, s->nx, F, from, Ft);
    double *drift = zoro_slice(tube, tube->now.drift, 1, k + 1);
    zoro_multiply(tube, (zoro_product){1, nx, s->nx, zoro_slice(tube, tube->now.drift, 1, k), 0, 1,
                                       Ft, ld, drift, ld, drift, ld});
    zoro_congruence(tube, s->nx, nx, P, from, Ft, Q, P);
    zoro_mirror(nx, P, ld);
    if (!step_has_forms(tube, k))
        tube->curvature.forms.rank = tube->curvature.pairs = 0;
    if (tube->options.outputs) {
        const zoro_loop loop = zoro_close_curved_filter(tube, k, Ft);
        advance_forms(tube, k, &loop);
        zoro_show_excess(tube, k + 1);
    } else {
        advance_forms(tube, k,
                      &(zoro_loop){Ft, zoro_sensitivity(tube, tube->St, k), tube->curvature.of_step,
                                   tube->Q + zoro_Q_at(&tube->propagation, k)});
    }
    tube->curvature.forms.size = variables_at(tube, k + 1);
    for (int i = 0; i < nx; i++)
        trace += P[i * (ld + 1)];
    /* Curvature squares it, and must not be blamed for what comes of that. */
    return isfinite(trace * trace) ? ZORO_OK : zoro_explain_overflow(tube, k + 1);
}
