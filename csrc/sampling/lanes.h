/* Samples are worked on in groups of at most ZORO_LANES, in rows that stay in the cache.
 *
 * Plain arithmetic runs on whole blocks, so a small group takes one vector operation and no scalar
 * ones. The lanes that fill up its last block start as zeros, and nothing reads their results. */
#ifndef ZORO_LANES_H
#define ZORO_LANES_H

#include <string.h>

#include "../include/zoro/sampler.h"
#include "../support/arena.h"

#define ZORO_LANES 64
#define ZORO_LANE_BLOCK 8
/* Rows that lay a power of two apart would share a few of the cache's sets. */
typedef double zoro_lanes[ZORO_LANES + ZORO_LANE_BLOCK];

#define ZORO_EACH_BLOCK(first, lanes)                                                              \
    for (ptrdiff_t first = 0; !first || first < (lanes); first += ZORO_LANE_BLOCK)
/* GCC vectorises a loop reliably, but not the statements that it would unroll one into. */
#if defined(__GNUC__) && __GNUC__ >= 8 && !defined(__clang__)
#define ZORO_IN_BLOCK(l) _Pragma("GCC unroll 1") for (int l = 0; l < ZORO_LANE_BLOCK; l++)
#else
#define ZORO_IN_BLOCK(l) for (int l = 0; l < ZORO_LANE_BLOCK; l++)
#endif

/* Compiled once for each width of vector. The loader picks. */
#if defined(__x86_64__) && defined(__GLIBC__) && defined(__has_attribute)
#if __has_attribute(target_clones)
#define ZORO_WIDE __attribute__((target_clones("avx512f", "avx2", "default")))
#endif
#endif
#ifndef ZORO_WIDE
#define ZORO_WIDE
#endif

/* A program with its work space. */
typedef struct {
    const zoro_program *program;
    zoro_lanes *slot;
    const double **arg;
    double **res, *in, *out, *w;
    int *iw;
} zoro_machine;

ZORO_API zoro_machine zoro_machine_lay_out(const zoro_program *program, zoro_arena *arena);
ZORO_API void zoro_machine_run(const zoro_machine *machine, int lanes, zoro_lanes *in,
                               const double *p, zoro_lanes *out);

static inline int zoro_group_size(size_t left)
{
    return left < ZORO_LANES ? (int)left : ZORO_LANES;
}

static inline void zoro_copy_lanes(int lanes, const double *restrict from, double *restrict to)
{
    ZORO_EACH_BLOCK(first, lanes)
        ZORO_IN_BLOCK(l)
            to[first + l] = from[first + l];
}

static inline void zoro_fill_lanes(int lanes, double value, double *row)
{
    ZORO_EACH_BLOCK(first, lanes)
        ZORO_IN_BLOCK(l)
            row[first + l] = value;
}

/* y += factor x */
static inline void zoro_add_lanes(int lanes, double factor, const double *restrict x,
                                  double *restrict y)
{
    ZORO_EACH_BLOCK(first, lanes)
        ZORO_IN_BLOCK(l)
            y[first + l] += factor * x[first + l];
}

/* Between a group and the caller's array, whose rows are `stride` apart. */
static inline void zoro_load_rows(int rows, int lanes, const double *from, size_t stride,
                                  zoro_lanes *to)
{
    for (int i = 0; i < rows; i++) {
        memset(to[i] + ((lanes - 1) & -ZORO_LANE_BLOCK), 0, sizeof(double) * ZORO_LANE_BLOCK);
        memcpy(to[i], from + i * stride, sizeof(double) * lanes);
    }
}

static inline void zoro_store_rows(int rows, int lanes, zoro_lanes *from, double *to, size_t stride)
{
    for (int i = 0; i < rows; i++)
        memcpy(to + i * stride, from[i], sizeof(double) * lanes);
}

#endif
