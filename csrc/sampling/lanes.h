/* Samples are worked on in groups, in rows of ZORO_LANES that stay in the cache. */
#ifndef ZORO_LANES_H
#define ZORO_LANES_H

#include <string.h>

#include "../include/zoro/sampler.h"
#include "../support/arena.h"

#define ZORO_LANES 64
typedef double zoro_lanes[ZORO_LANES];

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

static inline void zoro_copy_rows(int rows, int lanes, const void *from, size_t from_stride,
                                  void *to, size_t to_stride)
{
    if (lanes == ZORO_LANES && from_stride == ZORO_LANES && to_stride == ZORO_LANES)
        lanes *= rows, rows = 1;
    for (int i = 0; i < rows; i++)
        memcpy((double *)to + i * to_stride, (const double *)from + i * from_stride,
               sizeof(double) * lanes);
}

#endif
