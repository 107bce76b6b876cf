/* The portable kernel, and the reference for the others: BLASFEO does every product. */
#include "blasfeo_d_blasfeo_api.h"
#include "../support/vectors.h"
#include "kernel.h"

/* The scratch matrices. ZERO is never written: some targets compute beta * C for beta = 0 too. */
#define HELD_P (M + 0)
#define HELD_Q (M + 1)
#define LEFT (M + 2)
#define RIGHT (M + 3)
#define HALF (M + 4)
#define RESULT (M + 5)
#define ZERO (M + 6)

static void pack_rows(int m, int n, const double *rows, ptrdiff_t ld, struct blasfeo_dmat *to)
{
    blasfeo_pack_tran_dmat(n, m, (double *)rows, (int)ld, to, 0, 0);
}

static void unpack_rows(int m, int n, struct blasfeo_dmat *from, double *rows, ptrdiff_t ld)
{
    blasfeo_unpack_tran_dmat(m, n, from, 0, 0, rows, (int)ld);
}

static void pack_symmetric(int n, const double *lower, ptrdiff_t ld, struct blasfeo_dmat *to)
{
    pack_rows(n, n, lower, ld, to);
    blasfeo_dtrtr_l(n, to, 0, 0, to, 0, 0);
}

static void blasfeo_variances(const zoro_view *view, const zoro_columns *rows, const double *K,
                              double *variance, struct blasfeo_dmat *M)
{
    const int nx = view->nx, nu = view->nu;
    if (!rows->count)
        return;
    for (int r = 0; r < rows->count; r++)
        for (int i = 0; i < nx; i++) {
            double j = zoro_column_entry(rows, nu + i, r);
            for (int u = 0; K && u < nu; u++)
                j -= zoro_column_entry(rows, u, r) * K[u * nx + i];
            BLASFEO_DMATEL(LEFT, r, i) = j;
        }
    blasfeo_dgemm_nt(rows->count, nx, nx, 1.0, LEFT, 0, 0, HELD_P, 0, 0, 0.0, ZERO, 0, 0, HALF, 0,
                     0);
    for (int r = 0; r < rows->count; r++) {
        double sum = 0.0;
        for (int i = 0; i < nx; i++)
            sum += BLASFEO_DMATEL(HALF, r, i) * BLASFEO_DMATEL(LEFT, r, i);
        variance[r] = sum;
    }
}

/* With one lane, a strip is a column from the diagonal down. */
static void pack_strips(int n, const double *strips, struct blasfeo_dmat *to)
{
    for (int j = 0; j < n; j++)
        for (int i = j; i < n; i++)
            BLASFEO_DMATEL(to, i, j) = *strips++;
    blasfeo_dtrtr_l(n, to, 0, 0, to, 0, 0);
}

static void unpack_strips(int n, const struct blasfeo_dmat *from, double *strips)
{
    const struct blasfeo_dmat matrix = *from;
    for (int j = 0; j < n; j++)
        for (int i = j; i < n; i++)
            *strips++ =
                matrix.pA[ZORO_ROW_AT(i, ZORO_STRIDE(&matrix)) + ZORO_COLUMN_AT(&matrix, j)];
}

static void blasfeo_step(const zoro_view *view, zoro_operands at, zoro_scratch *scratch)
{
    const double *P = at.P, *K = at.K, *Q = at.Q;
    double *P_next = at.P_next, *variance = at.variance;
    const int nx = view->nx, nu = view->nu, next = view->nx_next;
    struct blasfeo_dmat *M = scratch->matrix;

    /* P is still packed from the stage before, except at the start of a sweep. */
    if (scratch->held_P != P) {
        pack_strips(nx, P, HELD_P);
        scratch->held_Q = NULL;
    }
    blasfeo_variances(view, &view->controls, K, variance, M);
    variance += view->controls.count;
    for (int r = 0; r < view->states; r++)
        variance[r] = P[view->diagonal[r]];
    blasfeo_variances(view, &view->general, K, variance + view->states, M);
    if (!next)
        return;

    /* LEFT = [B F] */
    blasfeo_dgetr(nu + nx, next, (struct blasfeo_dmat *)view->BAt, 0, 0, LEFT, 0, 0);
    if (K && nu) {
        pack_rows(nu, nx, K, nx, RIGHT);
        blasfeo_dgemm_nn(next, nx, nu, -1.0, LEFT, 0, 0, RIGHT, 0, 0, 1.0, LEFT, 0, nu, LEFT, 0,
                         nu);
    } else {
        double poison = 0.0;
        for (int u = 0; u < nu; u++)
            for (int i = 0; i < next; i++)
                poison += 0.0 * BLASFEO_DMATEL(LEFT, i, u);
        BLASFEO_DMATEL(LEFT, 0, nu) += poison;
    }
    if (scratch->held_Q != Q)
        pack_rows(next, next, Q, next, HELD_Q);
    blasfeo_dgemm_nt(next, nx, nx, 1.0, LEFT, 0, nu, HELD_P, 0, 0, 0.0, ZERO, 0, 0, HALF, 0, 0);
    blasfeo_dsyrk_ln(next, nx, 1.0, HALF, 0, 0, LEFT, 0, nu, 1.0, HELD_Q, 0, 0, HELD_P, 0, 0);
    blasfeo_dtrtr_l(next, HELD_P, 0, 0, HELD_P, 0, 0);
    unpack_strips(next, HELD_P, P_next);
    scratch->held_P = P_next;
    scratch->held_Q = Q;
}

static void blasfeo_steps(const zoro_view *view, const zoro_view *end, const zoro_sweep *sweep,
                          zoro_scratch *scratch)
{
    for (; view < end; view++)
        blasfeo_step(view, zoro_operands_of(sweep, view), scratch);
}

static zoro_steps blasfeo_steps_for(const zoro_view *view)
{
    (void)view;
    return blasfeo_steps;
}

static void blasfeo_roots(int count, double *values)
{
    for (int i = 0; i < count; i++)
        values[i] = values[i] < 0.0 ? 0.0 * values[i] * values[i] : sqrt(values[i]);
}

static int blasfeo_tighten(int count, const double *deviation, const zoro_sides *sides)
{
    int in_order = 1;
    for (int row = 0; row < count; row++)
        in_order &= zoro_tighten_row(row, deviation[row], sides);
    return !in_order;
}

static void blasfeo_congruence(int n, int m, const double *S, ptrdiff_t lds, const double *Z,
                               const double *Q, double *out, double *U, zoro_scratch *scratch)
{
    struct blasfeo_dmat *M = scratch->matrix;
    pack_symmetric(n, S, lds, RIGHT);
    blasfeo_pack_dmat(m, n, (double *)Z, m, LEFT, 0, 0);
    if (Q)
        pack_rows(m, m, Q, m, RESULT);
    blasfeo_dgemm_nt(m, n, n, 1.0, LEFT, 0, 0, RIGHT, 0, 0, 0.0, ZERO, 0, 0, HALF, 0, 0);
    blasfeo_dsyrk_ln(m, n, 1.0, HALF, 0, 0, LEFT, 0, 0, 1.0, Q ? RESULT : ZERO, 0, 0, RESULT, 0, 0);
    blasfeo_unpack_dmat(m, n, HALF, 0, 0, U, m);
    unpack_rows(m, m, RESULT, out, m);
}

static void blasfeo_multiply(const zoro_product *p, int lower, zoro_scratch *scratch)
{
    struct blasfeo_dmat *M = scratch->matrix;
    (void)lower;
    for (int i = 0; i < p->m; i++)
        for (int k = 0; k < p->depth; k++)
            BLASFEO_DMATEL(LEFT, i, k) = p->A[i * p->A_row + k * p->A_column];
    blasfeo_pack_dmat(p->n, p->depth, (double *)p->B, (int)p->ldb, RIGHT, 0, 0);
    if (p->C)
        pack_rows(p->m, p->n, p->C, p->ldc, RESULT);
    blasfeo_dgemm_nt(p->m, p->n, p->depth, 1.0, LEFT, 0, 0, RIGHT, 0, 0, 1.0, p->C ? RESULT : ZERO,
                     0, 0, RESULT, 0, 0);
    unpack_rows(p->m, p->n, RESULT, p->D, p->ldd);
}

static void blasfeo_transpose(int m, int n, const double *from, ptrdiff_t from_ld, double *to)
{
    for (int j = 0; j < n; j++)
        for (int i = 0; i < m; i++)
            *to++ = from[i * from_ld + j];
}

static void blasfeo_solve(const zoro_system *s)
{
    const ptrdiff_t n = s->n, width = s->width;

    for (int i = 0; i < n; i++) {
        double *S = s->S + i * n, *Y = s->Y + i * width;
        const double whole = S[i];
        for (int j = 0; j < i; j++) {
            zoro_axpy(s->n - i, s->factors[j * n + i], s->S + j * n + i, S + i);
            zoro_axpy(s->width, s->factors[j * n + i], s->Y + j * width, Y);
        }
        const double scale = zoro_pivot_scale(S[i], whole);
        for (int j = i; j < n; j++)
            s->factors[i * n + j] = -scale * S[j];
        for (int j = 0; j < width; j++)
            s->X[i * width + j] = s->Z[i * width + j] = scale * Y[j];
    }
    for (int i = s->n - 1; i >= 0; i--)
        for (int j = s->n - 1; j > i; j--)
            zoro_axpy(s->width, s->factors[i * n + j], s->X + j * width, s->X + i * width);
}

static void blasfeo_gaussians(int count, int depth, const double *centres, const double *points,
                              ptrdiff_t ld, double *out)
{
    for (int i = 0; i < count; i++, centres += depth)
        for (int j = 0; j < ld; j++) {
            double square = 0.0;
            for (int d = 0; d < depth; d++)
                square += (centres[d] - points[d * ld + j]) * (centres[d] - points[d * ld + j]);
            *out++ = square > ZORO_FAR ? 0.0 : exp(-square);
        }
}

static int blasfeo_available(void)
{
    return 1;
}

ZORO_API const zoro_kernel *zoro_blasfeo_kernel(void)
{
    static const zoro_kernel kernel = {
        .name = "blasfeo",
        .lanes = 1,
        .uses_blasfeo = 1,
        .available = blasfeo_available,
        .steps_for = blasfeo_steps_for,
        .roots = blasfeo_roots,
        .tighten = blasfeo_tighten,
        .congruence = blasfeo_congruence,
        .multiply = blasfeo_multiply,
        .transpose = blasfeo_transpose,
        .solve = blasfeo_solve,
        .gaussians = blasfeo_gaussians,
    };
    return &kernel;
}

#undef HELD_P
#undef HELD_Q
#undef LEFT
#undef RIGHT
#undef HALF
#undef RESULT
#undef ZERO
