/* Short rows, four doubles at a time. Compilers do not keep plain doubles in vector registers from
 * one pass of a loop to the next. */
#ifndef ZORO_QUADS_H
#define ZORO_QUADS_H

#include <math.h> /* for __GLIBC__ */
#include <stddef.h>

typedef double zoro_quad __attribute__((vector_size(32), aligned(8), may_alias));
typedef long long zoro_quad_bits __attribute__((vector_size(32)));
#define ZORO_QUAD(address) (*(zoro_quad *)(address))

#define ZORO_EACH_QUAD(q, count) _Pragma("GCC unroll 6") for (int q = 0; q < (count); q++)

/* A static function that is also compiled for fused operations on whole quads. The loader picks. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__has_attribute) && !defined(__FMA__)
#if __has_attribute(target_clones)
#define ZORO_FUSED __attribute__((target_clones("fma", "default")))
#endif
#endif
#ifndef ZORO_FUSED
#define ZORO_FUSED
#endif
/* A part of such functions, which has to be compiled with each. */
#define ZORO_PART static inline __attribute__((always_inline))

static inline int zoro_whole_quads(int n)
{
    return (n + 3) & -4;
}

/* y += alpha x */
ZORO_PART void zoro_add_row(ptrdiff_t n, double alpha, const double *x, double *y)
{
    for (; n >= 4; n -= 4, x += 4, y += 4)
        ZORO_QUAD(y) += alpha * ZORO_QUAD(x);
    if (n & 2) {
        y[0] += alpha * x[0];
        y[1] += alpha * x[1];
    }
    if (n & 1)
        y[n - 1] += alpha * x[n - 1];
}

ZORO_PART double zoro_dot_rows(ptrdiff_t n, const double *a, const double *b)
{
    zoro_quad four = {0.0};
    double sum = 0.0;
    for (; n >= 4; n -= 4, a += 4, b += 4)
        four += ZORO_QUAD(a) * ZORO_QUAD(b);
    if (n & 2)
        sum = a[0] * b[0] + a[1] * b[1];
    if (n & 1)
        sum += a[n - 1] * b[n - 1];
    return sum + ((four[0] + four[2]) + (four[1] + four[3]));
}

ZORO_PART void zoro_copy_row(ptrdiff_t n, const double *from, double *to)
{
    for (; n >= 4; n -= 4, from += 4, to += 4)
        ZORO_QUAD(to) = ZORO_QUAD(from);
    if (n & 2) {
        to[0] = from[0];
        to[1] = from[1];
    }
    if (n & 1)
        to[n - 1] = from[n - 1];
}

/* A sum of `count` rows, `stride` apart, of which each has an index and a weight. */
typedef struct {
    int count;
    const int *index;
    const double *weight, *rows;
    ptrdiff_t stride;
} zoro_row_sum;

ZORO_PART void zoro_sum_quads(const int quads, const zoro_row_sum *s, ptrdiff_t at,
                              const double *start, double scale, double *to)
{
    zoro_quad sum[6] = {{0.0}};
    if (start) {
        ZORO_EACH_QUAD(q, quads)
            sum[q] = ZORO_QUAD(start + at + 4 * q);
    }
    for (int e = 0; e < s->count; e++) {
        const double *row = s->rows + s->index[e] * s->stride + at, weight = s->weight[e];
        ZORO_EACH_QUAD(q, quads)
            sum[q] += weight * ZORO_QUAD(row + 4 * q);
    }
    ZORO_EACH_QUAD(q, quads)
        ZORO_QUAD(to + at + 4 * q) = scale * sum[q];
}

/* to = scale (start + the sum), for `width` columns. `start` may be NULL, or `to` itself. */
ZORO_PART void zoro_sum_rows(const zoro_row_sum *s, int width, const double *start, double scale,
                             double *to)
{
    ptrdiff_t at = 0;
    for (; at + 24 <= width; at += 24)
        zoro_sum_quads(6, s, at, start, scale, to);
    for (; at + 12 <= width; at += 12)
        zoro_sum_quads(3, s, at, start, scale, to);
    for (; at + 8 <= width; at += 8)
        zoro_sum_quads(2, s, at, start, scale, to);
    for (; at + 4 <= width; at += 4)
        zoro_sum_quads(1, s, at, start, scale, to);
    for (; at < width; at++) {
        double sum = start ? start[at] : 0.0;
        int e = 0;
        for (; e + 2 < s->count; e += 2) /* in twos, so that fewer wait for the sum */
            sum += s->weight[e] * s->rows[s->index[e] * s->stride + at] +
                   s->weight[e + 1] * s->rows[s->index[e + 1] * s->stride + at];
        for (; e < s->count; e++)
            sum += s->weight[e] * s->rows[s->index[e] * s->stride + at];
        to[at] = scale * sum;
    }
}

#endif
