/* Quadratic forms of Gaussian variables; see forms.h. */
#include <float.h>

#include "state.h"

/* A root leaves out what is less than this share of each variance. */
#define NEGLIGIBLE 1e-12

ZORO_API void zoro_lay_out_forms(zoro_forms *f, zoro_forms_extent most, zoro_arena *arena)
{
    double **squares[] = {&f->spread, &f->root, &f->map, &f->scaled};

    for (size_t i = 0; i < sizeof squares / sizeof *squares; i++)
        *squares[i] = ZORO_TAKE(arena, double, zoro_square(most.size));
    f->pivot = ZORO_TAKE(arena, int, most.size);
    f->left = ZORO_TAKE(arena, double, most.size);
    f->sources = ZORO_TAKE(arena, int, most.groups);
    f->most_groups = (int)most.groups;
    f->link_stride = (int)most.size;
    f->earlier_stride = (int)most.ld;
    f->link = ZORO_TAKE(arena, double, most.sources *most.size);
    f->earlier = ZORO_TAKE(arena, double, most.pairs *most.ld);
    f->present = ZORO_TAKE(arena, double, (most.rank + 1) * most.rank / 2 * most.ld);
    f->half = ZORO_TAKE(arena, double, most.rank *most.rank *most.ld);
    f->whole = ZORO_TAKE(arena, double, most.rank *most.rank *most.ld);
}

ZORO_API void zoro_start_root(zoro_forms *f)
{
    f->rank = 0;
    for (int i = 0; i < f->size; i++)
        f->left[i] = f->spread[i * (f->size + 1)];
}

/* Adds sources until they explain the `wanted` ones of `count` variables, or all for NULL. Returns
 * the rank. This is Cholesky's method with the pivot that has most of its variance left, so the
 * spread may be singular, and its entries may have any units. */
ZORO_API int zoro_extend_root(zoro_forms *f, int first, int count, const int *wanted)
{
    const int n = f->size;

    for (;; f->rank++) {
        double most = NEGLIGIBLE, *row = f->root + f->rank * n;
        int pivot = -1;
        for (int i = first; i < first + count; i++) {
            const double variance = f->spread[i * (n + 1)];
            if ((!wanted || wanted[i - first]) && f->left[i] > most * variance &&
                variance > DBL_MIN) {
                most = f->left[i] / variance;
                pivot = i;
            }
        }
        if (pivot < 0)
            return f->rank;
        memcpy(row, f->spread + pivot * n, sizeof(double) * n);
        for (int v = 0; v < f->rank; v++)
            zoro_axpy(n, -f->root[v * n + pivot], f->root + v * n, row);
        const double deviation = sqrt(f->left[pivot]), inverse = 1.0 / deviation;
        for (int i = 0; i < n; i++) {
            row[i] = f->left[i] > 0.0 ? row[i] * inverse : 0.0;
            f->left[i] -= row[i] * row[i];
        }
        row[pivot] = deviation;
        f->left[pivot] = 0.0;
        f->pivot[f->rank] = pivot;
    }
}

/* map = the covariance of the root's sources with those of a group, (rank, sources). */
static void correlate_sources(zoro_forms *f, int sources, const double *link)
{
    const int n = f->size;

    for (int a = 0; a < f->rank; a++) {
        const double *column = f->root + f->pivot[a], inverse = 1.0 / column[a * n];
        double *row = f->map + a * sources;
        for (int v = 0; v < sources; v++)
            row[v] = inverse * link[v * f->link_stride + f->pivot[a]];
        for (int b = 0; b < a; b++)
            zoro_axpy(sources, -inverse * column[b * n], f->map + b * sources, row);
    }
}

/* Adds a group to `present`. With L the lower triangle of a form's matrix, that is map (L + L')
 * map'. */
static void project_group(zoro_tube *tube, zoro_forms *f, int sources, const double *link,
                          const double *earlier)
{
    const int rank = f->rank, ld = zoro_ld(tube, f->count), wide = rank * ld;
    const int stride = f->earlier_stride;

    correlate_sources(f, sources, link);
    zoro_transpose(rank, sources, f->map, sources, f->scaled, rank);
    for (int v = sources - 1; v >= 0; v--) {
        for (int a = 0; a < rank; a++) /* for L's diagonal; the rows above do not reach it */
            f->scaled[v * rank + a] *= sqrt(0.5);
        zoro_multiply(tube, (zoro_product){rank, ld, v + 1, f->scaled, 1, rank,
                                           earlier + zoro_pairs(v) * stride, stride, NULL, 0,
                                           f->half + v * wide, ld});
    }
    zoro_multiply(tube, (zoro_product){rank, wide, sources, f->map, sources, 1, f->half, wide, NULL,
                                       0, f->whole, wide});
    double *restrict to = f->present;
    for (int a = 0; a < rank; a++)
        for (int b = 0; b <= a; b++, to += ld) {
            const double *lower = f->whole + a * wide + b * ld;
            const double *upper = f->whole + b * wide + a * ld, weight = a == b ? sqrt(0.5) : 1.0;
            for (int i = 0; i < ld; i++)
                to[i] += weight * (lower[i] + upper[i]);
        }
}

/* Fills `present`. What it leaves out is uncorrelated with every form of the root's sources. */
ZORO_API void zoro_project_forms(zoro_tube *tube, zoro_forms *f)
{
    const double *link = f->link, *earlier = f->earlier;

    memset(f->present, 0, sizeof(double) * zoro_pairs(f->rank) * zoro_ld(tube, f->count));
    for (int g = 0; f->rank && g < f->groups; g++) {
        project_group(tube, f, f->sources[g], link, earlier);
        link += f->sources[g] * f->link_stride;
        earlier += zoro_pairs(f->sources[g]) * f->earlier_stride;
    }
}

/* sum += added, for the first `pairs` rows of `count` forms. The whole matrix `covariance` gains
 * the terms between the two. */
ZORO_API void zoro_add_forms(zoro_tube *tube, zoro_forms *f, int pairs, const double *added,
                             double *sum, int stride, double *covariance, int covariance_stride)
{
    const int n = f->count, ld = zoro_ld(tube, n);
    double *cross = f->half;

    if (!pairs)
        return;
    zoro_multiply(tube, (zoro_product){n, n, pairs, sum, 1, stride, added, ld, NULL, 0, cross, ld});
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++)
            covariance[i * covariance_stride + j] += cross[i * ld + j] + cross[j * ld + i];
    for (int pair = 0; pair < pairs; pair++)
        zoro_axpy(n, 1.0, added + pair * ld, sum + pair * stride);
}

static void multiply_bends(const zoro_bends *to, int m, int n, int depth, const double *A, int lda,
                           const double *B)
{
    zoro_multiply(to->owner,
                  (zoro_product){m, n, depth, A, 1, lda, B, to->ld, NULL, 0, to->rows, to->ld});
}

/* Step k's own forms, of `rank` sources. Each has a row of `directions`, as long as the root's. */
ZORO_API int zoro_forms_of_step(zoro_tube *tube, int k, int rank, const double *directions,
                                double *forms)
{
    const int nx = tube->problem->stage[k + 1].nx, ld = zoro_ld(tube, nx);
    zoro_curvature *c = &tube->curvature;
    const zoro_bends bends = {rank, directions, c->forms.size, forms, ld, multiply_bends, tube};

    if (!zoro_bends_of_step(&tube->integrator, &c->second_order, k, &bends))
        return 0;
    for (int v = 0; v < rank; v++)
        for (int i = 0; i < nx; i++)
            forms[(zoro_pairs(v) + v) * ld + i] *= sqrt(0.5);
    return 1;
}
