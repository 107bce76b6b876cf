/* What white noise of density G W G' on dx/dt adds to P over one step, with J = d(dx/dt)/dx:
 *
 *     Q(t) = the integral of exp(J s) G W G' exp(J s)' for s from 0 to t
 *
 * A series gives Q over most steps at once (density_series.c). For a stiff system it gives Q for a
 * short t, which is then doubled up to dt by Q(2 t) = Q + Phi Q Phi', with Phi = exp(J t). Unlike
 * Van Loan's block matrix, this has no exp(-J t) in it that would overflow.
 */
#include "state.h"

#define LONG_REACH 4.0  /* the largest norm of J dt for one series */
#define SHORT_REACH 0.5 /* that of J t before doubling, */
#define SHORT_DEGREE 10 /* and the power that it needs */
#define BALANCING_SWEEPS 6

/* J', G' and W, one after the other. */
static double entries_of_step(double nx, double nw)
{
    return (nx + nw) * (nx + 2.0 * ZORO_MAX_LANES) + nw * nw;
}

ZORO_API void zoro_lay_out_density(zoro_tube *tube, zoro_arena *arena)
{
    const zoro_extent e = tube->largest;
    zoro_density *d = &tube->density;
    double **squares[] = {&d->Q, &d->Phit, &d->change, &d->spare};
    double **vectors[] = {&d->sums, &d->scale};

    for (size_t i = 0; i < sizeof squares / sizeof *squares; i++)
        *squares[i] = ZORO_TAKE(arena, double, zoro_square(e.nx));
    for (size_t i = 0; i < sizeof vectors / sizeof *vectors; i++)
        *vectors[i] = ZORO_TAKE(arena, double, e.nx + ZORO_MAX_LANES);
    d->step.Jt = ZORO_TAKE(arena, double, entries_of_step(e.nx, e.nw));
    d->last.Jt = ZORO_TAKE(arena, double, entries_of_step(e.nx, e.nw));
    d->source = ZORO_TAKE(arena, int, e.nw);
    d->middle = ZORO_TAKE(arena, double, e.nu + e.nx);
    zoro_lay_out_rates(tube, arena);
    zoro_lay_out_series(tube, arena);
}

/* The largest row sum of |J dt|, in units that bring it down. It depends little on the user's. */
static double balanced_norm(zoro_tube *tube, const zoro_noisy_step *step)
{
    const int nx = step->nx;
    double *unit = tube->density.scale, *sums = tube->density.sums, least = INFINITY;

    for (int i = 0; i < nx; i++)
        unit[i] = 1.0;
    for (int sweep = 0; sweep < BALANCING_SWEEPS; sweep++) {
        double norm = 0.0;
        zoro_sum_magnitudes(nx, nx, unit, step->Jt, zoro_ld(tube, nx), sums);
        if (!zoro_all_finite(nx, sums))
            break;
        for (int i = 0; i < nx; i++) {
            sums[i] /= unit[i];
            norm = sums[i] > norm ? sums[i] : norm;
        }
        least = norm < least ? norm : least;
        if (least <= LONG_REACH)
            break;
        for (int i = 0; i < nx; i++) /* a row of zeros must not get the unit 0 */
            unit[i] *= sqrt(sums[i] + 0.1);
    }
    return least;
}

/* change = C + change B, all square and padded. */
static void multiply_change(zoro_tube *tube, int nx, const double *B, const double *C)
{
    const int ld = zoro_ld(tube, nx);
    zoro_density *d = &tube->density;
    double *product = d->spare;
    zoro_multiply(tube, (zoro_product){nx, nx, nx, d->change, ld, 1, B, ld, C, ld, product, ld});
    d->spare = d->change;
    d->change = product;
}

static void add_to_diagonal(int n, int ld, double value, double *matrix)
{
    for (int i = 0; i < n; i++)
        matrix[i * (ld + 1)] += value;
}

/* The doubling follows `change`, which is Phi' - I. In Phi itself, rounding would wipe out the
 * slow modes of a stiff system. */
static void integrate_by_doubling(zoro_tube *tube, const zoro_noisy_step *step, int doublings)
{
    const int nx = step->nx, ld = zoro_ld(tube, nx);
    const double share = ldexp(1.0, -doublings);
    zoro_density *d = &tube->density;
    zoro_noisy_step part = *step;
    double coefficient = 1.0;

    part.Jt = d->Phit;
    part.W = tube->work.noise.factor;
    for (int i = 0; i < step->nw * step->nw; i++)
        part.W[i] = share * step->W[i];
    for (int n = 2; n <= SHORT_DEGREE; n++)
        coefficient /= n;
    for (int i = 0; i < nx * ld; i++) {
        part.Jt[i] = share * step->Jt[i];
        d->change[i] = coefficient * part.Jt[i];
    }
    zoro_sum_series(tube, &part, SHORT_DEGREE, d->Q);
    for (int n = SHORT_DEGREE; n > 1; n--) { /* Horner's rule */
        add_to_diagonal(nx, ld, coefficient *= n, d->change);
        multiply_change(tube, nx, part.Jt, NULL);
    }
    while (doublings--) {
        memcpy(d->Phit, d->change, sizeof(double) * nx * ld);
        add_to_diagonal(nx, ld, 1.0, d->Phit);
        zoro_congruence(tube, nx, nx, d->Q, ld, d->Phit, d->Q, d->Q);
        if (doublings)
            multiply_change(tube, nx, d->Phit, d->change);
    }
}

/* Fills the density's own Q. Returns 0 if J is too large for any step. */
static int integrate_density(zoro_tube *tube, const zoro_noisy_step *step)
{
    const double norm = balanced_norm(tube, step);
    int doublings;

    if (!isfinite(norm / SHORT_REACH))
        return 0;
    if (!step->nw) {
        memset(tube->density.Q, 0, sizeof(double) * step->nx * zoro_ld(tube, step->nx));
    } else if (norm > LONG_REACH || !zoro_sum_series(tube, step, -1, tube->density.Q)) {
        /* Noise reaches the far end of a chain of integrators only in high powers of t. A part of
         * the step for each state supplies those that the short series lack. */
        frexp(fmax(norm / SHORT_REACH, step->nx - 1), &doublings);
        integrate_by_doubling(tube, step, doublings);
    }
    return 1;
}

/* Puts G' and W dt behind the step's J', without the noises of no variance. Returns the end. */
static const double *pack_noise(zoro_tube *tube, const zoro_stage *s, const double *G,
                                const double *W, zoro_noisy_step *step)
{
    const int nx = s->nx, nw = s->nw, ld = zoro_ld(tube, nx);
    const double dt = *s->dt;
    int *source = tube->density.source, count = 0;

    for (int w = 0; w < nw; w++)
        if (W[w * (nw + 1)] > 0.0)
            source[count++] = w;
    step->nx = nx;
    step->nw = count;
    step->Gt = memset(step->Jt + nx * ld, 0, sizeof(double) * count * ld);
    step->W = step->Gt + count * ld;
    for (int a = 0; a < count; a++) {
        double *row = step->Gt + a * ld;
        if (G)
            for (int i = 0; i < nx; i++)
                row[i] = G[i * nw + source[a]];
        else
            row[source[a]] = 1.0;
        for (int b = 0; b < count; b++)
            step->W[a * count + b] = dt * W[source[a] * nw + source[b]];
    }
    return step->W + count * count;
}

/* The lower triangle of the step's covariance, padded. J is taken at ux. G is NULL for I. */
ZORO_API zoro_status zoro_discretize(zoro_tube *tube, int k, const double *ux, const double *G,
                                     const double *W, double *Q)
{
    const zoro_stage *s = tube->problem->stage + k;
    zoro_density *d = &tube->density;
    zoro_noisy_step step = d->step;

    if (!zoro_find_rates(tube, k, ux, step.Jt))
        return zoro_fail(tube, ZORO_MODEL_FAILED, k, -1, -1);
    const size_t bytes = sizeof(double) * (pack_noise(tube, s, G, W, &step) - step.Jt);
    /* A linear model on an even grid asks the same at every stage. */
    if (step.nx != d->last.nx || step.nw != d->last.nw || memcmp(step.Jt, d->last.Jt, bytes)) {
        if (!integrate_density(tube, &step))
            return zoro_fail(tube, ZORO_MODEL_FAILED, k, -1, -1);
        d->step = d->last;
        d->last = step;
    }
    memcpy(Q, d->Q, sizeof(double) * s->nx * zoro_ld(tube, s->nx));
    return ZORO_OK;
}
