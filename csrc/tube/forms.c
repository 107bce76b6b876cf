/* Quadratic forms of Gaussian variables; see forms.h. */
#include <float.h>

#include "state.h"

/* A root leaves out what is less than this share of each variance. */
#define LEFT_OUT 1e-12

ZORO_API void zoro_lay_out_forms(zoro_forms *f, zoro_forms_extent most, zoro_arena *arena)
{
    double **squares[] = {&f->spread, &f->root, &f->map, &f->scaled};

    for (size_t i = 0; i < sizeof squares / sizeof *squares; i++)
        *squares[i] = ZORO_TAKE(arena, double, zoro_square(most.size));
    f->pivot = ZORO_TAKE(arena, int, most.size);
    f->left = ZORO_TAKE(arena, double, most.size + 3);
    f->precision = ZORO_TAKE(arena, double, most.size);
    f->sources = ZORO_TAKE(arena, int, most.groups);
    f->most_groups = (int)most.groups;
    f->link_stride = (int)most.size;
    f->earlier_stride = (int)most.ld;
    f->link = ZORO_TAKE(arena, double, (most.sources + 3) * most.size);
    f->earlier = ZORO_TAKE(arena, double, most.pairs *most.ld);
    f->present = ZORO_TAKE(arena, double, (most.rank + 1) * most.rank / 2 * most.ld);
    f->half = ZORO_TAKE(arena, double, most.rank *most.rank *most.ld);
    f->whole = ZORO_TAKE(arena, double, most.rank *most.rank *most.ld);
}

ZORO_API void zoro_start_root(zoro_forms *f)
{
    f->rank = 0;
    for (int i = 0; i < f->size; i++) {
        const double variance = f->left[i] = f->spread[i * (f->size + 1)];
        f->precision[i] = variance > DBL_MIN ? 1.0 / variance : 0.0;
    }
    memset(f->left + f->size, 0, sizeof(double) * 3);
}

/* Each row spills zeros into the next one. */
ZORO_FUSED static int add_sources(zoro_forms *f, int first, int count, const int *wanted)
{
    const ptrdiff_t n = f->size;
    const double *precision = f->precision;
    double *root = f->root, *left = f->left;

    for (int rank = f->rank;; rank++) {
        double most = LEFT_OUT;
        ptrdiff_t pivot = -1;
        for (int i = first; i < first + count; i++)
            if ((!wanted || wanted[i - first]) && left[i] * precision[i] > most) {
                most = left[i] * precision[i];
                pivot = i;
            }
        if (pivot < 0)
            return f->rank = rank;
        const double *given = f->spread + pivot * n;
        const double inverse = 1.0 / sqrt(left[pivot]);
        zoro_quad place = {0.0, 1.0, 2.0, 3.0};
        for (ptrdiff_t i = 0; i < n; i += 4, place += 4.0) {
            const zoro_quad before = ZORO_QUAD(left + i);
            const zoro_quad_bits is_pivot = place == (double)pivot;
            zoro_quad row = ZORO_QUAD(given + i);
            for (const double *above = root; above < root + rank * n; above += n)
                row -= above[pivot] * ZORO_QUAD(above + i);
            row = (zoro_quad)((zoro_quad_bits)(row * inverse) & (before > 0.0));
            ZORO_QUAD(root + rank * n + i) = row;
            ZORO_QUAD(left + i) = (zoro_quad)((zoro_quad_bits)(before - row * row) & ~is_pivot);
        }
        f->pivot[rank] = (int)pivot;
    }
}

/* Adds sources until they explain the `wanted` ones of `count` variables, or all for NULL. Returns
 * the rank. This is Cholesky's method with the pivot that has most of its variance left, so the
 * spread may be singular, and its entries may have any units. */
ZORO_API int zoro_extend_root(zoro_forms *f, int first, int count, const int *wanted)
{
    return add_sources(f, first, count, wanted);
}

/* map = the covariance of the root's sources with those of a group, (rank, sources) in whole quads.
 * `scaled` gets the same. */
ZORO_PART void correlate_sources(zoro_forms *f, int sources, const double *link)
{
    const ptrdiff_t n = f->size, width = zoro_whole_quads(sources), stride = f->link_stride;
    double *map = f->map, *scaled = f->scaled;

    for (ptrdiff_t a = 0, rank = f->rank; a < rank; a++) {
        const double *column = f->root + f->pivot[a], inverse = 1.0 / column[a * n];
        const double *with = link + f->pivot[a];
        for (ptrdiff_t v = 0; v < sources; v += 4, with += 4 * stride) {
            zoro_quad row = {with[0], with[stride], with[2 * stride], with[3 * stride]};
            for (ptrdiff_t b = 0; b < a; b++)
                row -= column[b * n] * ZORO_QUAD(map + b * width + v);
            ZORO_QUAD(scaled + a * width + v) = ZORO_QUAD(map + a * width + v) = inverse * row;
        }
    }
}

/* Adds a group to `present`, or starts that with it. With L the lower triangle of a form's matrix,
 * that is map (L + L') map'. */
ZORO_FUSED static void project_group(zoro_tube *tube, zoro_forms *f, int sources,
                                     const double *link, const double *earlier, int adds)
{
    const int rank = f->rank, ld = zoro_ld(tube, f->count), wide = rank * ld;
    const int stride = f->earlier_stride, width = zoro_whole_quads(sources);

    correlate_sources(f, sources, link);
    for (int v = sources - 1; v >= 0; v--) {
        for (int a = 0; a < rank; a++) /* for L's diagonal; the rows above do not reach it */
            f->scaled[a * width + v] *= sqrt(0.5);
        zoro_multiply(tube, (zoro_product){rank, ld, v + 1, f->scaled, width, 1,
                                           earlier + zoro_pairs(v) * stride, stride, NULL, 0,
                                           f->half + v * wide, ld});
    }
    zoro_multiply(tube, (zoro_product){rank, wide, sources, f->map, width, 1, f->half, wide, NULL,
                                       0, f->whole, wide});
    const double *whole = f->whole;
    double *to = f->present;
    for (ptrdiff_t a = 0; a < rank; a++)
        for (ptrdiff_t b = 0; b <= a; b++, to += ld) {
            const double *lower = whole + a * wide + b * ld;
            const double *upper = whole + b * wide + a * ld, weight = a == b ? sqrt(0.5) : 1.0;
            ptrdiff_t i = 0;
            for (; i + 4 <= ld; i += 4)
                ZORO_QUAD(to + i) = weight * (ZORO_QUAD(lower + i) + ZORO_QUAD(upper + i)) +
                                    (adds ? ZORO_QUAD(to + i) : (zoro_quad){0.0});
            for (; i < ld; i++)
                to[i] = weight * (lower[i] + upper[i]) + (adds ? to[i] : 0.0);
        }
}

/* Fills `present`. What it leaves out is uncorrelated with every form of the root's sources. */
ZORO_API void zoro_project_forms(zoro_tube *tube, zoro_forms *f)
{
    const double *link = f->link, *earlier = f->earlier;

    if (!f->groups)
        memset(f->present, 0, sizeof(double) * zoro_pairs(f->rank) * zoro_ld(tube, f->count));
    for (int g = 0; f->rank && g < f->groups; g++) {
        project_group(tube, f, f->sources[g], link, earlier, g > 0);
        link += f->sources[g] * f->link_stride;
        earlier += zoro_pairs(f->sources[g]) * f->earlier_stride;
    }
}

ZORO_FUSED static void join_forms(int n, int ld, int pairs, const double *added, double *sum,
                                  int stride, const double *cross, double *covariance,
                                  int covariance_stride)
{
    for (ptrdiff_t i = 0; i < n; i++)
        for (ptrdiff_t j = 0; j < n; j++)
            covariance[i * covariance_stride + j] += cross[i * ld + j] + cross[j * ld + i];
    if (stride == ld)
        zoro_add_row((ptrdiff_t)pairs * ld, 1.0, added, sum);
    for (ptrdiff_t pair = 0; stride != ld && pair < pairs; pair++)
        zoro_add_row(n, 1.0, added + pair * ld, sum + pair * stride);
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
    join_forms(n, ld, pairs, added, sum, stride, cross, covariance, covariance_stride);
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
