/* The gradient of sum(multiplier * backoff), by one backward sweep through the recursion of P.
 * With L[k] its derivative with respect to P[k], and w = multiplier gamma / (2 sqrt(j P j')):
 *
 *     L[k] = F' L[k+1] F + sum(w j' j),   d/dF = 2 L[k+1] F P[k],   d/dj = 2 w j P[k]
 *
 * The model's second derivatives then carry d/dF and d/dj over to (u, x).
 *
 * These count as constants: Riccati gains, the noise that a density adds, and what curvature
 * adds at order 2. With a sensor, so do the effects of a disturbance and of constant parameters on
 * the state, and all that parameters do to the measurement.
 */
#include "../include/zoro/adjoint.h"
#include "reverse.h"

struct zoro_adjoint {
    zoro_tube *tube;
    const zoro_model *model;
    int whole, width;
    zoro_caller caller;
    zoro_integrator integrator;
    double *multiplier[2];
    double *gradient; /* `width` per stage */
    double *seed;     /* for the nonlinear constraints' Jacobian */
    double *bar_slopes;
    /* Padded, and whole where symmetric. The last two are transposed, like Pit. */
    double *P, *L, *F, *bar_F, *bar_St, *bar_Pit;
    double *pull; /* per row: the multiplier of its worst case */
    zoro_worst_gradient worst;
    zoro_filter_gradient filter;
};

static void lay_out_adjoint(zoro_adjoint *a, const zoro_tube *tube, const zoro_model *model,
                            int whole, zoro_arena *arena)
{
    const zoro_extent e = tube->largest;
    const int np = tube->options.parameters;
    const int directions = (tube->options.outputs ? 2 * e.nx : e.nx) + np;
    double **matrices[] = {&a->P, &a->L, &a->F, &a->bar_F, &a->bar_St, &a->bar_Pit};

    a->model = model;
    a->whole = whole;
    a->width = e.nu + e.nx;
    zoro_caller_lay_out(&a->caller, model, arena);
    if (whole)
        zoro_integrator_lay_out(&a->integrator, tube->problem, model, np, directions, 1, arena);
    for (int side = 0; side < 2; side++)
        a->multiplier[side] = ZORO_TAKE(arena, double, tube->rows.count);
    a->gradient = ZORO_TAKE(arena, double, (tube->problem->N + 1.0) * a->width);
    a->seed = ZORO_TAKE(arena, double, (double)e.nonlinear * a->width);
    a->bar_slopes = ZORO_TAKE(arena, double, model->most_slopes);
    for (size_t i = 0; i < sizeof matrices / sizeof *matrices; i++)
        *matrices[i] = ZORO_TAKE(arena, double, zoro_square(e.any));
    a->pull = ZORO_TAKE(arena, double, tube->rows.count);
    zoro_lay_out_worst_gradient(&a->worst, tube, model, arena);
    if (tube->options.outputs)
        zoro_lay_out_filter_gradient(&a->filter, tube, arena);
}

ZORO_API double zoro_adjoint_size(const zoro_tube *tube, const zoro_model *model, int whole)
{
    zoro_arena arena = zoro_arena_at(NULL);
    zoro_adjoint counted;
    ZORO_TAKE(&arena, zoro_adjoint, 1);
    lay_out_adjoint(&counted, tube, model, whole, &arena);
    return zoro_arena_size(&arena);
}

ZORO_API zoro_adjoint *zoro_adjoint_create(zoro_tube *tube, const zoro_model *model, int whole,
                                           void *memory)
{
    zoro_arena arena = zoro_arena_at(memory);
    zoro_adjoint *adjoint = ZORO_TAKE(&arena, zoro_adjoint, 1);
    adjoint->tube = tube;
    lay_out_adjoint(adjoint, tube, model, whole, &arena);
    return adjoint;
}

ZORO_API double *zoro_adjoint_multipliers(zoro_adjoint *adjoint, int side)
{
    return adjoint->multiplier[side];
}

ZORO_API const double *zoro_adjoint_gradient(const zoro_adjoint *adjoint, int stage)
{
    return adjoint->gradient + (size_t)stage * adjoint->width;
}

static int follows_disturbance(const zoro_tube *tube)
{
    return tube->now.worst && !tube->options.outputs;
}

static int follows_parameters(const zoro_tube *tube)
{
    return tube->options.parameters >
           (tube->options.outputs ? tube->options.constant_parameters : 0);
}

static int followed_constants(const zoro_tube *tube)
{
    return tube->options.outputs ? 0 : tube->options.constant_parameters;
}

/* gradient += the function's output. */
static int add_curvature(zoro_adjoint *a, int k, zoro_function function, const double *first,
                         const double *second, double *gradient)
{
    const zoro_stage *s = a->tube->problem->stage + k;
    const zoro_call call = {{s->ux, s->p, first, second}, {a->tube->scratch.Z}};
    if (zoro_evaluate(&a->caller, function, &call))
        return 0;
    zoro_axpy(s->nu + s->nx, 1.0, call.out[0], gradient);
    return 1;
}

/* Bounds that met do not move with the tube. */
static double side_pull(const zoro_adjoint *a, int row, int side)
{
    const zoro_tube *tube = a->tube;
    return tube->met[row] ? 0.0 : a->multiplier[side][row] * tube->sides.active[side][row];
}

/* The square root has no derivative at zero, where 0 is a subgradient. A variance that is only
 * what cancellation left over counts as zero. A backoff that the mean's shift
 * has brought to zero does not move with P. */
static double row_weight(const zoro_adjoint *a, int row, int nx, const double *j)
{
    const zoro_tube *tube = a->tube;
    const double deviation = tube->now.deviation[row];
    double uncancelled = 0.0, pull = 0.0;
    for (int i = 0; i < nx; i++)
        uncancelled += j[i] * j[i] * a->P[i * (zoro_ld(tube, nx) + 1)];
    if (!(deviation * deviation > 1e-14 * fabs(uncancelled)))
        return 0.0;
    for (int side = 0; side < 2; side++)
        if (zoro_random_backoff(tube, row, side) > 0.0)
            pull += side_pull(a, row, side) * tube->sides.gamma[side][row];
    return pull / (2.0 * deviation);
}

/* The derivative with respect to a row's gradient, from j and from h, its part for x. */
static void reverse_gradient(zoro_adjoint *a, int k, int row, double w, const double *j,
                             const double *h, double *bar_g)
{
    const zoro_tube *tube = a->tube;
    const int nx = tube->problem->stage[k].nx, nu = tube->problem->stage[k].nu;
    const int ld = zoro_ld(tube, nx);
    const double *K = zoro_gain(tube, k);

    for (int i = 0; i < nx; i++)
        zoro_axpy(nx, 2.0 * w * j[i], a->P + i * ld, bar_g + nu);
    if (follows_disturbance(tube))
        zoro_axpy(nx, 1.0, a->worst.bar_j + (size_t)row * tube->largest.nx, bar_g + nu);
    for (int u = 0; K && u < nu; u++)
        bar_g[u] -= zoro_dot(nx, K + u * nx, bar_g + nu);
    for (int i = 0; tube->options.outputs && i < nx; i++)
        zoro_axpy(nx, 2.0 * w * h[i], zoro_stage_square(tube, tube->filter.error, k) + i * ld,
                  bar_g + nu);
}

/* The terms of slopes.c, for row r: into the seeds of its slopes and of its gradient, and into
 * bar_Pit. `Yt` is the stage's response to theta. */
static void reverse_slopes(zoro_adjoint *a, int k, int r, double w, const double *j,
                           const double *Yt, double *bar_g)
{
    const zoro_tube *tube = a->tube;
    const zoro_stage *s = tube->problem->stage + k;
    const zoro_row_slopes d = zoro_slopes_of(tube, k, r);
    const int nx = s->nx, nv = s->nu + nx;
    double *bar_d = a->bar_slopes + (d.value - tube->slopes.of_rows);

    for (int e = 0; e < d.count; e++)
        bar_d[e] = 2.0 * w * zoro_covariance_with(tube, d, d.parameter[e]);
    for (int p = 0; p < followed_constants(tube); p++) {
        const int i = a->model->followed[p];
        const double moves = zoro_dot(nx, j, Yt + p * nv + s->nu);
        const double pull = w * zoro_covariance_with(tube, d, i);
        for (int e = 0; e < d.count; e++)
            bar_d[e] += 2.0 * w * moves * zoro_covariance_of(tube, d.Sigma, i, d.parameter[e]);
        zoro_axpy(nv, 2.0 * pull, Yt + p * nv, bar_g);
        zoro_axpy(nx, pull, j, a->bar_Pit + p * zoro_ld(tube, nx));
    }
}

/* Stage k's own backoffs: into L, and through the constraints' curvature into the gradient. */
static int reverse_backoffs(zoro_adjoint *a, int k, double *gradient)
{
    zoro_tube *tube = a->tube;
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s->nx, nv = s->nu + nx, ld = zoro_ld(tube, nx);
    const int has_slopes = zoro_uncertain(tube) && tube->options.model->stage[k]->slopes;
    const zoro_function curvature = a->model->stage[k]->constraint_curvature;
    const zoro_function slopes_curvature = a->model->stage[k]->slopes_curvature;
    double *g = tube->scratch.Z, *j = g + s->nu, *h = g + nv, *Yt = tube->work.slopes.Yt;

    if (has_slopes && zoro_find_slopes(tube, k))
        return 0;
    if (has_slopes)
        zoro_response_to_constants(tube, k, Yt);
    memset(a->seed, 0, sizeof(double) * s->nonlinear * nv);
    for (int r = 0; r < s->rows; r++) {
        const int row = tube->rows.first[k] + r, nonlinear = s->row[r].gradient - nv - s->linear;
        zoro_read_gradient(tube, k, s->row[r].gradient, g);
        memcpy(h, j, sizeof(double) * nx);
        zoro_close_gradient(tube, k, g);
        const double w = row_weight(a, row, nx, j);
        if (a->whole)
            zoro_add_outer(nx, w, j, a->L, ld);
        if (a->whole && tube->options.outputs)
            zoro_add_outer(nx, w, h, a->filter.bar_E, ld);
        if (nonlinear >= 0 && curvature)
            reverse_gradient(a, k, row, w, j, h, a->seed + nonlinear * nv);
        if (nonlinear >= 0 && has_slopes)
            reverse_slopes(a, k, r, w, j, Yt, a->seed + nonlinear * nv);
    }
    return (!curvature || add_curvature(a, k, curvature, a->seed, NULL, gradient)) &&
           (!slopes_curvature ||
            add_curvature(a, k, slopes_curvature, a->bar_slopes, NULL, gradient));
}

/* The derivative with respect to what a step adds to P, whole. */
static const double *bar_Q(const zoro_adjoint *a)
{
    return a->tube->options.outputs ? a->filter.bar_M : a->L;
}

/* d/dG = 2 L G W and d/dW = G' L G, through the noise model into the gradient. */
static int reverse_noise(zoro_adjoint *a, int k, double *gradient)
{
    zoro_tube *tube = a->tube;
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s[1].nx, nw = s->nw, ld = zoro_ld(tube, nw);
    const double of_G = zoro_from_model(tube, ZORO_G), of_W = zoro_from_model(tube, ZORO_W);
    double *G = tube->work.reverse_noise.G, *bar_W = tube->work.reverse_noise.bar_W;
    double *bar_G = tube->work.reverse_noise.bar_G, *LG = tube->scratch.U;

    if ((!of_G && !of_W) || tube->now.continuous)
        return 1;
    zoro_get(tube, ZORO_G, k, bar_G);
    zoro_copy(nx, nw, bar_G, nw, G, ld);
    zoro_congruence(tube, nx, nw, bar_Q(a), zoro_ld(tube, nx), G, NULL, bar_W);
    zoro_mirror(nw, bar_W, ld);
    for (int i = 0; i < nw * nw; i++) /* unpadded, in place */
        bar_W[i] = of_W * bar_W[i / nw * ld + i % nw];

    const double *W = zoro_total_W(tube, k, zoro_matrix(tube, ZORO_W, k), G);
    memset(bar_G, 0, sizeof(double) * nx * nw);
    for (int i = 0; of_G && i < nx; i++)
        for (int j = 0; j < nw; j++)
            zoro_axpy(nw, 2.0 * LG[i * ld + j], W + j * nw, bar_G + i * nw);
    return add_curvature(a, k, a->model->stage[k]->noise_curvature, bar_G, bar_W, gradient);
}

/* out = C + Sigma Xt L after step k, all transposed like Pit, in the rows from `first` to `end`. */
static void weigh_parameters(zoro_adjoint *a, int k, int first, int end, const double *Xt,
                             const double *C, double *out)
{
    zoro_tube *tube = a->tube;
    const int np = tube->options.parameters, n = end - first, nx = tube->problem->stage[k + 1].nx;
    const int ld = zoro_ld(tube, nx);
    const double *Sigma = zoro_matrix(tube, ZORO_SIGMA, k) + first * (np + 1);
    double *XtL = tube->work.reverse_parameters.XtL;

    zoro_multiply(
        tube, (zoro_product){n, nx, nx, Xt + first * ld, ld, 1, bar_Q(a), ld, NULL, 0, XtL, ld});
    zoro_multiply(tube,
                  (zoro_product){n, nx, n, Sigma, np, 1, XtL, ld, C, ld, out + first * ld, ld});
}

/* Half the derivatives with respect to S, F and Pi of the terms that noise.c adds. */
static void reverse_parameters(zoro_adjoint *a, int k)
{
    zoro_tube *tube = a->tube;
    const int np = tube->options.parameters, nc = tube->options.constant_parameters;
    const int nx = tube->problem->stage[k].nx, next = tube->problem->stage[k + 1].nx;
    const int ld = zoro_ld(tube, nx), next_ld = zoro_ld(tube, next);
    const double *St = zoro_sensitivity(tube, tube->St, k);
    double *bar_Yt = tube->work.reverse_parameters.bar_Yt;

    memset(a->bar_St, 0, sizeof(double) * nc * next_ld);
    if (nc < np)
        weigh_parameters(a, k, nc, np, St, NULL, a->bar_St);
    if (!followed_constants(tube)) {
        memset(a->bar_F, 0, sizeof(double) * next * ld);
        return;
    }
    weigh_parameters(a, k, 0, nc, zoro_sensitivity(tube, tube->Pit, k + 1), a->bar_Pit, a->bar_St);
    weigh_parameters(a, k, 0, nc, St, a->bar_Pit, bar_Yt);
    zoro_multiply(tube,
                  (zoro_product){next, nx, nc, bar_Yt, 1, next_ld,
                                 zoro_sensitivity(tube, tube->Pit, k), ld, NULL, 0, a->bar_F, ld});
    zoro_multiply(
        tube, (zoro_product){nc, nx, next, bar_Yt, next_ld, 1, a->F, ld, NULL, 0, a->bar_Pit, ld});
}

/* F, S and the filter's A are the step's derivatives along d(u, x, theta) = (-K, I, 0), (0, 0, I)
 * and (0, I, 0). */
static int reverse_dynamics(zoro_adjoint *a, int k, double *gradient)
{
    const zoro_tube *tube = a->tube;
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s->nx, nu = s->nu, np = tube->options.parameters;
    const int open = tube->options.outputs ? nx : 0, nd = nx + np + open;
    const int ld = zoro_ld(tube, nx), next_ld = zoro_ld(tube, s[1].nx);
    const double *K = zoro_gain(tube, k);
    zoro_integrator *in = &a->integrator;

    if (!a->model->stage[k]->dynamics_curvature) /* linear */
        return 1;
    memset(in->seed, 0, sizeof(double) * (nu + nx + np) * nd);
    for (int u = 0; K && u < nu; u++)
        zoro_axpy(nx, -1.0, K + u * nx, in->seed + u * nd);
    for (int i = 0; i < nx + np; i++)
        in->seed[(nu + i) * nd + i] = 1.0;
    for (int i = 0; i < open; i++)
        in->seed[(nu + i) * nd + nx + np + i] = 1.0;
    for (int i = 0; i < s[1].nx; i++) {
        double *bar = in->bar_X + i * nd;
        for (int j = 0; j < nx; j++)
            *bar++ = 2.0 * a->bar_F[i * ld + j];
        for (int p = 0; p < np; p++)
            *bar++ = 2.0 * a->bar_St[p * next_ld + i];
        for (int j = 0; j < open; j++)
            *bar++ = 2.0 * a->filter.bar_A[i * ld + j];
    }
    return zoro_integrate(in, k, s->ux, s->p, nd, 0) && zoro_integrate_back(in, gradient);
}

/* The measurement after step k is of the next stage's state, so it adds to that one's gradient. */
static int reverse_sensor(zoro_adjoint *a, int k)
{
    zoro_tube *tube = a->tube;
    const zoro_stage *s = tube->problem->stage + k + 1;
    const zoro_function curvature = a->model->stage[k + 1]->sensor_curvature;
    const zoro_call call = {
        {s->ux + s->nu, zoro_sensor_parameters(s), a->filter.bar_C, a->filter.bar_V},
        {tube->scratch.Z}};

    zoro_reverse_filter(&a->filter, tube, k, a->L);
    if (!curvature)
        return 1;
    if (zoro_evaluate(&a->caller, curvature, &call) || !zoro_all_finite(s->nx, call.out[0]))
        return 0;
    zoro_axpy(s->nx, 1.0, call.out[0], a->gradient + (size_t)(k + 1) * a->width + s->nu);
    return 1;
}

static int reverse_worst_cases(zoro_adjoint *a, int k, double *gradient)
{
    const zoro_tube *tube = a->tube;
    const zoro_stage *s = tube->problem->stage + k;
    const zoro_function curvature = a->model->stage[k]->disturbance_curvature;
    const int ld = zoro_ld(tube, s->nx);

    for (int i = 0; i < s[1].nx; i++)
        zoro_axpy(s->nx, 1.0, zoro_stage_square(tube, a->worst.bar_F, k) + i * ld,
                  a->bar_F + i * ld);
    return !curvature || !zoro_from_model(tube, ZORO_DISTURBANCE_G) ||
           add_curvature(a, k, curvature, a->worst.bar_G + k * a->worst.G_size, NULL, gradient);
}

/* From L[k+1] to F' L[k+1] F, with all that the step from stage k adds to the gradient. */
static int reverse_step(zoro_adjoint *a, int k, double *gradient)
{
    zoro_tube *tube = a->tube;
    const int nx = tube->problem->stage[k].nx, next = tube->problem->stage[k + 1].nx;
    const int ld = zoro_ld(tube, nx), parameters = follows_parameters(tube);
    double *LF = tube->scratch.U;

    zoro_mirror(next, a->L, zoro_ld(tube, next));
    zoro_read_F(tube, k, a->F);
    if ((tube->options.outputs && !reverse_sensor(a, k)) || !reverse_noise(a, k, gradient))
        return 0;
    if (parameters)
        reverse_parameters(a, k);
    zoro_congruence(tube, next, nx, a->L, zoro_ld(tube, next), a->F, NULL, a->L);
    zoro_multiply(tube, (zoro_product){next, nx, nx, LF, ld, 1, a->P, ld,
                                       parameters ? a->bar_F : NULL, ld, a->bar_F, ld});
    if (follows_disturbance(tube) && !reverse_worst_cases(a, k, gradient))
        return 0;
    return reverse_dynamics(a, k, gradient);
}

static void start_sweep(zoro_adjoint *a)
{
    zoro_tube *tube = a->tube;
    const int nx = tube->problem->stage[tube->problem->N].nx;
    const size_t bytes = sizeof(double) * nx * zoro_ld(tube, nx);

    memset(a->L, 0, bytes);
    memset(a->bar_Pit, 0, sizeof(double) * tube->options.parameters * zoro_ld(tube, nx));
    if (tube->options.outputs)
        memset(a->filter.bar_E, 0, bytes);
    if (!follows_disturbance(tube))
        return;
    for (int row = 0; row < tube->rows.count; row++)
        a->pull[row] = side_pull(a, row, 0) + side_pull(a, row, 1);
    zoro_reverse_disturbance(&a->worst, tube, a->pull);
}

ZORO_API zoro_status zoro_adjoint_sweep(zoro_adjoint *a)
{
    zoro_tube *tube = a->tube;
    const int N = tube->problem->N;

    start_sweep(a);
    for (int k = N; k >= 0; k--) {
        const zoro_stage *s = tube->problem->stage + k;
        const int ld = zoro_ld(tube, s->nx);
        double *gradient = a->gradient + (size_t)k * a->width;

        memset(gradient, 0, sizeof(double) * a->width);
        zoro_read_P(&tube->propagation, tube->now.P, k, a->P, ld);
        if (tube->now.model_error) /* a learned term comes only with the backoffs' own part */
            zoro_axpy(s->nx * ld, 1.0, zoro_stage_square(tube, tube->now.model_error, k), a->P);
        const int stepped = k == N || !a->whole || reverse_step(a, k, gradient);
        if (!stepped || !reverse_backoffs(a, k, gradient) || !zoro_all_finite(a->width, gradient))
            return zoro_fail(tube, ZORO_MODEL_FAILED, k, -1, -1);
    }
    return ZORO_OK;
}
