/* A density's integral over a step that is not stiff, from products as thin as G.
 *
 * With time counted in steps, Y(s) = exp(J s) G is the sum of the terms J^n G times s^n / n!. In
 * the Legendre polynomials that are orthonormal over the step, Y has coefficients C[k], its modes,
 * and the integral of Y W Y' is the sum of C[k] W C[k]'. That is semidefinite wherever it is cut
 * off, and its error is the square of the modes left out, so there are few.
 *
 * Each state is measured against its own response to the noise, so units play no part.
 */
#include "state.h"

#define MOST_TERMS 24
#define MOST_MODES 12
#define LEAST_TERM 1e-8  /* of a state's scale */
#define LEAST_MODE 1e-14 /* of its variance. A difference of two states can have far less. */
#define SUMS_AT_ONCE ZORO_MAX_LANES

ZORO_API void zoro_lay_out_series(zoro_tube *tube, zoro_arena *arena)
{
    const double term = (double)tube->largest.nw * zoro_ld(tube, tube->largest.nx);
    zoro_density *d = &tube->density;

    d->terms = ZORO_TAKE(arena, double, (MOST_TERMS * term) + SUMS_AT_ONCE);
    d->modes = ZORO_TAKE(arena, double, (MOST_MODES * term));
    d->sizes = ZORO_TAKE(arena, double,
                         (double)MOST_TERMS *zoro_ld(tube, tube->largest.nx) + SUMS_AT_ONCE);
    d->deviation = ZORO_TAKE(arena, double, tube->largest.nw);
    d->legendre = ZORO_TAKE(arena, double, (MOST_MODES + 1) * MOST_TERMS);
    /* Entry (k, n) is the mode k of s^n / n!, which is sqrt(2 k + 1) n! / (n - k)! (n + k + 1)!. */
    double mean = 1.0;
    for (int n = 0; d->legendre && n < MOST_TERMS; n++) {
        double mode = mean /= n + 1;
        for (int k = 0; k <= MOST_MODES; k++) {
            d->legendre[k * MOST_TERMS + n] = sqrt(2 * k + 1) * mode;
            mode *= (n - k) / (n + k + 2.0);
        }
    }
}

/* sums = weights' |M| for M (m, n). Both M and `sums` have a vector to spare. */
ZORO_API void zoro_sum_magnitudes(int m, int n, const double *weights, const double *M, int ld,
                                  double *sums)
{
    for (int first = 0; first < n; first += SUMS_AT_ONCE) {
        double sum[SUMS_AT_ONCE] = {0.0};
        const double *weight = weights;
        /* Given a count of rows, GCC would vectorise across them, at half the speed. */
        for (const double *row = M; row < M + m * ld; row += ld, weight++)
            for (int j = 0; j < SUMS_AT_ONCE; j++)
                sum[j] += *weight * fabs(row[first + j]);
        for (int j = 0; j < SUMS_AT_ONCE; j++)
            sums[first + j] = sum[j];
    }
}

/* Notes how far term n moves each state, and returns whether that matters to any. A state's scale
 * is the largest mean over the step of its terms so far. */
static int weigh_term(zoro_tube *tube, const zoro_noisy_step *step, int n)
{
    const zoro_density *d = &tube->density;
    const int nx = step->nx, ld = zoro_ld(tube, nx);
    const double mean = d->legendre[n];
    double *restrict size = d->sizes + n * ld, *restrict scale = d->scale;

    zoro_sum_magnitudes(step->nw, nx, d->deviation, d->terms + n * step->nw * ld, ld, size);
    for (int i = 0; i < nx; i++)
        scale[i] = scale[i] > mean * size[i] ? scale[i] : mean * size[i];
    for (int i = 0; i < nx; i++)
        if (mean * size[i] > LEAST_TERM * scale[i])
            return 1;
    return 0;
}

/* Term n + 1, from those states that term n moves. Noise on velocities often moves only them and
 * the positions in turn. */
static void add_term(zoro_tube *tube, const zoro_noisy_step *step, int n)
{
    const int nx = step->nx, nw = step->nw, ld = zoro_ld(tube, nx);
    const double *size = tube->density.sizes + n * ld;
    double *term = tube->density.terms + n * nw * ld;
    int first = 0, end = nx;

    while (size[first] == 0.0) /* a term that matters moves some state */
        first++;
    while (size[end - 1] == 0.0)
        end--;
    zoro_multiply(tube, (zoro_product){nw, nx, end - first, term + first, ld, 1,
                                       step->Jt + first * ld, ld, NULL, 0, term + nw * ld, ld});
}

/* How many modes matter to any state, going by the sizes of the terms in them. Q holds the first
 * mode. A state's scale would overrate its variance where noises or terms cancel. */
static int count_modes(zoro_tube *tube, int nx, int terms, const double *Q)
{
    const zoro_density *d = &tube->density;
    const int ld = zoro_ld(tube, nx);
    int modes = 1;

    for (int i = 0; i < nx && modes < terms && modes <= MOST_MODES;) {
        double next = 0.0;
        for (int n = modes; n < terms; n++)
            next += d->legendre[modes * MOST_TERMS + n] * d->sizes[n * ld + i];
        if (next * next > LEAST_MODE * Q[i * (ld + 1)] && next > LEAST_TERM * d->scale[i])
            modes++;
        else
            i++;
    }
    return modes;
}

/* Sums the modes from `first` up to `end` into Q, which the mode 0 starts. */
static void add_modes(zoro_tube *tube, const zoro_noisy_step *step, int terms, int first, int end,
                      double *Q)
{
    const zoro_density *d = &tube->density;
    const int nx = step->nx, nw = step->nw, apart = nw * zoro_ld(tube, nx);

    /* No mode has a part in the terms before its own. */
    zoro_multiply(tube, (zoro_product){end - first, apart, terms - first,
                                       d->legendre + first * (MOST_TERMS + 1), MOST_TERMS, 1,
                                       d->terms + first * apart, apart, NULL, 0, d->modes, apart});
    for (int k = first; k < end; k++)
        zoro_congruence(tube, nw, nx, step->W, nw, d->modes + (k - first) * apart, k ? Q : NULL, Q);
}

/* The lower triangle of Q, from powers of J up to `degree`, or for -1 from all that matter.
 * Returns 0 if those are too many. */
ZORO_API int zoro_sum_series(zoro_tube *tube, const zoro_noisy_step *step, int degree, double *Q)
{
    const int nx = step->nx, nw = step->nw;
    const zoro_density *d = &tube->density;
    int terms = 1;

    for (int w = 0; w < nw; w++)
        d->deviation[w] = sqrt(step->W[w * (nw + 1)]);
    memset(d->scale, 0, sizeof(double) * nx);
    memcpy(d->terms, step->Gt, sizeof(double) * nw * zoro_ld(tube, nx));
    for (int n = 0; weigh_term(tube, step, n) && n != degree; n++) {
        if (++terms > MOST_TERMS)
            return 0;
        add_term(tube, step, n);
    }
    add_modes(tube, step, terms, 0, 1, Q);
    const int modes = count_modes(tube, nx, terms, Q);
    if (modes > MOST_MODES)
        return 0;
    if (modes > 1)
        add_modes(tube, step, terms, 1, modes, Q);
    return 1;
}
