/* The gradient of sum(multiplier * backoff), by one backward sweep through the recursion of P.
 * With L[k] its derivative with respect to P[k], and w = multiplier gamma / (2 sqrt(j P j')):
 *
 *     L[k] = F' L[k+1] F + sum(w j' j),   d/dF = 2 L[k+1] F P[k],   d/dj = 2 w j P[k]
 *
 * The model's second derivatives then carry d/dF and d/dj over to (u, x).
 */
#include <string.h>

#include "../include/zoro/adjoint.h"
#include "state.h"

struct zoro_adjoint {
    zoro_tube *tube;
    const zoro_model *model;
    int whole, width;
    zoro_caller caller;
    zoro_integrator integrator;
    double *multiplier[2];
    double *gradient; /* `width` per stage */
    double *seed;     /* for the nonlinear constraints' Jacobian */
    /* Padded, and whole where symmetric. The last two are transposed, like Pit. */
    double *P, *L, *F, *bar_F, *bar_St, *bar_Pit;
};

static void lay_out_adjoint(zoro_adjoint *a, const zoro_tube *tube, const zoro_model *model,
                            int whole, zoro_arena *arena)
{
    const zoro_extent e = tube->largest;
    const int np = tube->options.parameters;
    const double square = (e.any + 4.0) * (e.any + 2.0 * ZORO_MAX_LANES);
    double **matrices[] = {&a->P, &a->L, &a->F, &a->bar_F, &a->bar_St, &a->bar_Pit};

    a->model = model;
    a->whole = whole;
    a->width = e.nu + e.nx;
    zoro_caller_lay_out(&a->caller, model, arena);
    if (whole)
        zoro_integrator_lay_out(&a->integrator, tube->problem, model, np, e.nx + np, 1, arena);
    for (int side = 0; side < 2; side++)
        a->multiplier[side] = ZORO_TAKE(arena, double, tube->rows.count);
    a->gradient = ZORO_TAKE(arena, double, (tube->problem->N + 1.0) * a->width);
    a->seed = ZORO_TAKE(arena, double, (double)e.nonlinear * a->width);
    for (size_t i = 0; i < sizeof matrices / sizeof *matrices; i++)
        *matrices[i] = ZORO_TAKE(arena, double, square);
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

static void mirror(int n, const double *lower, double *whole, int ld)
{
    for (int i = 0; i < n; i++)
        for (int j = 0; j <= i; j++)
            whole[i * ld + j] = whole[j * ld + i] = lower[i * ld + j];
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

/* The square root has no derivative at zero, where 0 is a subgradient. A variance that is only
 * what cancellation left over counts as zero. Bounds that met do not move with P. */
static double row_weight(const zoro_adjoint *a, int row, int nx, const double *j)
{
    const zoro_tube *tube = a->tube;
    const double deviation = tube->now.deviation[row];
    double uncancelled = 0.0, pull = 0.0;
    for (int i = 0; i < nx; i++)
        uncancelled += j[i] * j[i] * a->P[i * (zoro_ld(tube, nx) + 1)];
    if (tube->met[row] || !(deviation * deviation > 1e-14 * fabs(uncancelled)))
        return 0.0;
    for (int side = 0; side < 2; side++)
        pull +=
            a->multiplier[side][row] * tube->sides.active[side][row] * tube->sides.gamma[side][row];
    return pull / (2.0 * deviation);
}

/* Stage k's own backoffs: into L, and through the constraints' curvature into the gradient. */
static int reverse_backoffs(zoro_adjoint *a, int k, double *gradient)
{
    const zoro_tube *tube = a->tube;
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s->nx, nu = s->nu, nv = nu + nx, ld = zoro_ld(tube, nx);
    const double *K = zoro_gain(tube, k);
    const zoro_function curvature = a->model->stage[k]->constraint_curvature;
    double *g = tube->scratch.Z, *j = g + nu;

    memset(a->seed, 0, sizeof(double) * s->nonlinear * nv);
    for (int r = 0; r < s->rows; r++) {
        const int nonlinear = s->row[r].gradient - nv - s->linear;
        zoro_read_gradient(tube, k, s->row[r].gradient, g);
        zoro_close_gradient(tube, k, g);
        const double w = row_weight(a, tube->rows.first[k] + r, nx, j);
        if (a->whole)
            zoro_add_outer(nx, w, j, a->L, ld);
        if (nonlinear < 0 || !curvature)
            continue;
        double *bar_g = a->seed + nonlinear * nv;
        for (int i = 0; i < nx; i++)
            zoro_axpy(nx, 2.0 * w * j[i], a->P + i * ld, bar_g + nu);
        for (int u = 0; K && u < nu; u++)
            for (int i = 0; i < nx; i++)
                bar_g[u] -= K[u * nx + i] * bar_g[nu + i];
    }
    return !curvature || add_curvature(a, k, curvature, a->seed, NULL, gradient);
}

/* d/dG = 2 L G W and d/dW = G' L G, through the noise model into the gradient. */
static int reverse_noise(zoro_adjoint *a, int k, double *gradient)
{
    zoro_tube *tube = a->tube;
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s[1].nx, nw = s->nw, ld = zoro_ld(tube, nw);
    const double of_G = zoro_from_model(tube, ZORO_G), of_W = zoro_from_model(tube, ZORO_W);
    double *G = tube->temporary[0], *bar_W = tube->temporary[1], *bar_G = tube->temporary[2];
    double *LG = tube->scratch.U;

    if (!of_G && !of_W)
        return 1;
    zoro_get(tube, ZORO_G, k, bar_G);
    for (int i = 0; i < nx; i++)
        memcpy(G + i * ld, bar_G + i * nw, sizeof(double) * nw);
    tube->kernel->congruence(nx, nw, a->L, zoro_ld(tube, nx), G, NULL, tube->temporary[3], LG,
                             &tube->scratch);
    for (int i = 0; i < nw; i++)
        for (int j = 0; j <= i; j++)
            bar_W[i * nw + j] = bar_W[j * nw + i] = of_W * tube->temporary[3][i * ld + j];

    const double *W = zoro_total_W(tube, k, G);
    memset(bar_G, 0, sizeof(double) * nx * nw);
    for (int i = 0; of_G && i < nx; i++)
        for (int j = 0; j < nw; j++)
            zoro_axpy(nw, 2.0 * LG[i * ld + j], W + j * nw, bar_G + i * nw);
    return add_curvature(a, k, a->model->stage[k]->noise_curvature, bar_G, bar_W, gradient);
}

/* out = C + Sigma Xt L, all transposed like Pit. */
static void weigh_parameters(zoro_adjoint *a, int nx, const double *Xt, const double *C,
                             double *out)
{
    zoro_tube *tube = a->tube;
    const int np = tube->options.parameters, ld = zoro_ld(tube, nx);
    double *XtL = tube->temporary[0];
    zoro_multiply(tube, (zoro_product){np, nx, nx, Xt, ld, 1, a->L, ld, NULL, 0, XtL, ld});
    zoro_multiply(tube, (zoro_product){np, nx, np, zoro_matrix(tube, ZORO_SIGMA, 0), np, 1, XtL, ld,
                                       C, ld, out, ld});
}

/* Half the derivatives with respect to S, F and Pi of the terms that noise.c adds. */
static void reverse_parameters(zoro_adjoint *a, int k)
{
    zoro_tube *tube = a->tube;
    const int np = tube->options.parameters, nx = tube->problem->stage[k].nx;
    const int next = tube->problem->stage[k + 1].nx, ld = zoro_ld(tube, nx);
    const int next_ld = zoro_ld(tube, next);
    const double *St = zoro_sensitivity(tube, tube->St, k);
    double *bar_Yt = tube->temporary[1];

    if (!tube->options.constant_parameters) {
        weigh_parameters(a, next, St, NULL, a->bar_St);
        memset(a->bar_F, 0, sizeof(double) * next * ld);
        return;
    }
    const double *later = k + 1 < tube->problem->N ? a->bar_Pit : NULL;
    weigh_parameters(a, next, zoro_sensitivity(tube, tube->Pit, k + 1), later, a->bar_St);
    weigh_parameters(a, next, St, later, bar_Yt);
    zoro_multiply(tube,
                  (zoro_product){next, nx, np, bar_Yt, 1, next_ld,
                                 zoro_sensitivity(tube, tube->Pit, k), ld, NULL, 0, a->bar_F, ld});
    zoro_multiply(
        tube, (zoro_product){np, nx, next, bar_Yt, next_ld, 1, a->F, ld, NULL, 0, a->bar_Pit, ld});
}

/* F and S are the step's derivatives along d(u, x, theta) = (-K, I, 0) and (0, 0, I). */
static int reverse_dynamics(zoro_adjoint *a, int k, double *gradient)
{
    const zoro_tube *tube = a->tube;
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s->nx, nu = s->nu, np = tube->options.parameters, nd = nx + np;
    const int ld = zoro_ld(tube, nx), next_ld = zoro_ld(tube, s[1].nx);
    const double *K = zoro_gain(tube, k);
    zoro_integrator *in = &a->integrator;

    if (!a->model->stage[k]->dynamics_curvature) /* linear */
        return 1;
    memset(in->seed, 0, sizeof(double) * (nu + nd) * nd);
    for (int u = 0; K && u < nu; u++)
        zoro_axpy(nx, -1.0, K + u * nx, in->seed + u * nd);
    for (int i = 0; i < nd; i++)
        in->seed[(nu + i) * nd + i] = 1.0;
    for (int i = 0; i < s[1].nx; i++)
        for (int j = 0; j < nd; j++)
            in->bar_X[i * nd + j] =
                2.0 * (j < nx ? a->bar_F[i * ld + j] : a->bar_St[(j - nx) * next_ld + i]);
    return zoro_integrate(in, k, s->ux, s->p, nd, 0) && zoro_integrate_back(in, gradient);
}

/* From L[k+1] to F' L[k+1] F, with all that the step from stage k adds to the gradient. */
static int reverse_step(zoro_adjoint *a, int k, double *gradient)
{
    zoro_tube *tube = a->tube;
    const int nx = tube->problem->stage[k].nx, next = tube->problem->stage[k + 1].nx;
    const int ld = zoro_ld(tube, nx), np = tube->options.parameters;
    double *LF = tube->scratch.U;

    mirror(next, a->L, a->L, zoro_ld(tube, next));
    zoro_read_F(tube, k, a->F, tube->temporary[0]);
    if (!reverse_noise(a, k, gradient))
        return 0;
    if (np)
        reverse_parameters(a, k);
    tube->kernel->congruence(next, nx, a->L, zoro_ld(tube, next), a->F, NULL, tube->temporary[0],
                             LF, &tube->scratch);
    memcpy(a->L, tube->temporary[0], sizeof(double) * nx * ld);
    zoro_multiply(tube, (zoro_product){next, nx, nx, LF, ld, 1, a->P, ld, np ? a->bar_F : NULL, ld,
                                       a->bar_F, ld});
    return reverse_dynamics(a, k, gradient);
}

ZORO_API zoro_status zoro_adjoint_sweep(zoro_adjoint *a)
{
    zoro_tube *tube = a->tube;
    const int N = tube->problem->N;

    for (int k = N; k >= 0; k--) {
        const zoro_stage *s = tube->problem->stage + k;
        const int ld = zoro_ld(tube, s->nx);
        double *gradient = a->gradient + (size_t)k * a->width;

        memset(gradient, 0, sizeof(double) * a->width);
        zoro_read_P(&tube->propagation, tube->now.P, k, a->P, ld);
        if (k == N)
            memset(a->L, 0, sizeof(double) * s->nx * ld);
        const int stepped = k == N || !a->whole || reverse_step(a, k, gradient);
        if (!stepped || !reverse_backoffs(a, k, gradient) || !zoro_all_finite(a->width, gradient))
            return zoro_fail(tube, ZORO_MODEL_FAILED, k, -1, -1);
    }
    return ZORO_OK;
}
