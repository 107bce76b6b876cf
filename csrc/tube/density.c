/* What white noise of density D on dx/dt adds to P over one step, with J = d(dx/dt)/dx:
 *
 *     Q(t) = the integral of exp(J s) D exp(J s)' for s from 0 to t
 *
 * Power series give Q and Phi = exp(J t) for a short t, which is then doubled up to dt by
 * Q(2 t) = Q + Phi Q Phi'. Unlike Van Loan's block matrix, this has no exp(-J t) in it that a
 * stiff system would overflow.
 */
#include "state.h"

#define SERIES_TERMS 7
#define SERIES_REACH 0.25 /* the largest norm of J t */
/* Noise reaches the far end of a chain of integrators only in high powers of t. Doubling supplies
 * those that the series lacks. */
#define LEAST_DOUBLINGS 2

ZORO_API void zoro_lay_out_density(zoro_tube *tube, zoro_arena *arena)
{
    zoro_density *d = &tube->density;
    double **squares[] = {&d->Jt, &d->Phit, &d->Q, &d->term, &d->last_J, &d->last_D};
    for (size_t i = 0; i < sizeof squares / sizeof *squares; i++)
        *squares[i] = ZORO_TAKE(arena, double, zoro_square(tube->largest.nx));
    d->middle = ZORO_TAKE(arena, double, tube->largest.nu + tube->largest.nx);
}

/* term = A B, all square and padded. */
static void form_term(zoro_tube *tube, int nx, const double *A, const double *B)
{
    const int ld = zoro_ld(tube, nx);
    zoro_multiply(tube,
                  (zoro_product){nx, nx, nx, A, ld, 1, B, ld, NULL, 0, tube->density.term, ld});
}

/* Q and Phi at t, by Horner's rule. Q(t) is the sum of t^(n+1) / (n+1)! times the n-th power of
 * the map X -> J X + X J', applied to D. */
static void sum_series(zoro_tube *tube, int nx, const double *D, double t)
{
    const zoro_density *d = &tube->density;
    const int ld = zoro_ld(tube, nx);

    for (int i = 0; i < nx; i++)
        for (int j = 0; j < nx; j++) {
            d->Q[i * ld + j] = t * D[i * nx + j];
            d->Phit[i * ld + j] = i == j;
        }
    for (int n = SERIES_TERMS; n > 0; n--) {
        const double of_Q = t / (n + 1), of_Phi = t / n;
        form_term(tube, nx, d->Q, d->Jt);
        for (int i = 0; i < nx; i++)
            for (int j = 0; j < nx; j++)
                d->Q[i * ld + j] =
                    t * D[i * nx + j] + of_Q * (d->term[i * ld + j] + d->term[j * ld + i]);
        form_term(tube, nx, d->Jt, d->Phit);
        for (int i = 0; i < nx; i++) {
            for (int j = 0; j < nx; j++)
                d->Phit[i * ld + j] = of_Phi * d->term[i * ld + j];
            d->Phit[i * ld + i] += 1.0;
        }
    }
}

static void double_time(zoro_tube *tube, int nx)
{
    zoro_density *d = &tube->density;
    double *Phit = d->Phit;
    zoro_congruence(tube, nx, nx, d->Q, zoro_ld(tube, nx), Phit, d->Q, d->Q);
    form_term(tube, nx, Phit, Phit);
    d->Phit = d->term;
    d->term = Phit;
}

static double largest_row_sum(int n, const double *matrix)
{
    double largest = 0.0;
    for (int i = 0; i < n; i++) {
        double sum = 0.0;
        for (int j = 0; j < n; j++)
            sum += fabs(matrix[i * n + j]);
        largest = sum > largest ? sum : largest;
    }
    return largest;
}

/* Fills the density's own Q. Returns 0 if J is too large for any step. */
static int integrate_density(zoro_tube *tube, int nx, const double *J, const double *D, double dt)
{
    const double reach = largest_row_sum(nx, J) * dt / SERIES_REACH;
    int doublings;

    if (!isfinite(reach))
        return 0;
    frexp(reach, &doublings);
    doublings = zoro_max(doublings, LEAST_DOUBLINGS);
    zoro_transpose(nx, nx, J, nx, tube->density.Jt, zoro_ld(tube, nx));
    sum_series(tube, nx, D, ldexp(dt, -doublings));
    while (doublings--)
        double_time(tube, nx);
    zoro_mirror(nx, tube->density.Q, zoro_ld(tube, nx));
    return 1;
}

/* Q holds the density, padded, and gets the step's covariance. J is taken at ux. */
ZORO_API zoro_status zoro_discretize(zoro_tube *tube, int k, const double *ux, double *Q)
{
    const zoro_stage *s = tube->problem->stage + k;
    const int nx = s->nx, ld = zoro_ld(tube, nx);
    const size_t bytes = sizeof(double) * nx * nx;
    const double *J = zoro_rate_jacobian(&tube->integrator, k, ux);
    zoro_density *d = &tube->density;
    double *D = tube->work.noise.covariance;

    if (!J)
        return zoro_fail(tube, ZORO_MODEL_FAILED, k, -1, -1);
    zoro_copy(nx, nx, Q, ld, D, nx);
    zoro_mirror(nx, D, nx);
    /* A linear model on an even grid asks the same at every stage. */
    if (nx != d->last_nx || *s->dt != d->last_dt || memcmp(J, d->last_J, bytes) ||
        memcmp(D, d->last_D, bytes)) {
        if (!integrate_density(tube, nx, J, D, *s->dt))
            return zoro_fail(tube, ZORO_MODEL_FAILED, k, -1, -1);
        memcpy(d->last_J, J, bytes);
        memcpy(d->last_D, D, bytes);
        d->last_dt = *s->dt;
        d->last_nx = nx;
    }
    zoro_copy(nx, nx, d->Q, ld, Q, ld);
    return ZORO_OK;
}
