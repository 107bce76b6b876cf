/* The vector kernel on 64-bit Arm. Its 32 registers of 2 doubles serve as 16 pairs, so that a tile
 * has enough rows to keep the processor busy. */
#include "kernel.h"

#ifdef ZORO_HAS_NEON
#include <arm_neon.h>

typedef struct {
    float64x2_t low, high;
} neon_pair;

#define PAIRWISE static inline __attribute__((always_inline))

PAIRWISE neon_pair neon_load(const double *from)
{
    return (neon_pair){vld1q_f64(from), vld1q_f64(from + 2)};
}

PAIRWISE void neon_store(double *to, neon_pair a)
{
    vst1q_f64(to, a.low);
    vst1q_f64(to + 2, a.high);
}

PAIRWISE neon_pair neon_splat(double value)
{
    return (neon_pair){vdupq_n_f64(value), vdupq_n_f64(value)};
}

PAIRWISE neon_pair neon_fma(neon_pair a, neon_pair b, neon_pair c)
{
    return (neon_pair){vfmaq_f64(c.low, a.low, b.low), vfmaq_f64(c.high, a.high, b.high)};
}

#define UNARY(name, operation)                                                                     \
    PAIRWISE neon_pair name(neon_pair a)                                                           \
    {                                                                                              \
        return (neon_pair){operation(a.low), operation(a.high)};                                   \
    }
#define BINARY(name, operation)                                                                    \
    PAIRWISE neon_pair name(neon_pair a, neon_pair b)                                              \
    {                                                                                              \
        return (neon_pair){operation(a.low, b.low), operation(a.high, b.high)};                    \
    }
UNARY(neon_negate, vnegq_f64)
UNARY(neon_sqrt, vsqrtq_f64)
BINARY(neon_add, vaddq_f64)
BINARY(neon_mul, vmulq_f64)
BINARY(neon_max, vmaxq_f64)

PAIRWISE double neon_sum(neon_pair a)
{
    return vaddvq_f64(vaddq_f64(a.low, a.high));
}

PAIRWISE int neon_any_not_le(neon_pair a, neon_pair b)
{
    const uint64x2_t both = vandq_u64(vcleq_f64(a.low, b.low), vcleq_f64(a.high, b.high));
    return vminvq_u32(vreinterpretq_u32_u64(both)) == 0;
}

/* Four rows of four columns. */
PAIRWISE void neon_transpose(const double *const column[4], neon_pair row[4])
{
    for (int half = 0; half < 4; half += 2) {
        const neon_pair even = {vld1q_f64(column[0] + half), vld1q_f64(column[2] + half)};
        const neon_pair odd = {vld1q_f64(column[1] + half), vld1q_f64(column[3] + half)};
        row[half] = (neon_pair){vzip1q_f64(even.low, odd.low), vzip1q_f64(even.high, odd.high)};
        row[half + 1] = (neon_pair){vzip2q_f64(even.low, odd.low), vzip2q_f64(even.high, odd.high)};
    }
}

#undef PAIRWISE
#undef UNARY
#undef BINARY

#define V(name) neon_##name
#define NAME "neon"
#define TARGET
#define LANES 4
#define ACCUMULATORS 12
#define TILE_VECTORS 3
#define vec neon_pair
#define LOAD neon_load
#define STORE neon_store
#define SPLAT neon_splat
#define ADD neon_add
#define MUL neon_mul
#define NEGATE neon_negate
#define FMA neon_fma
#define SUM neon_sum
#define SQRT neon_sqrt
#define MAX_OR_SECOND neon_max
/* GCC for Arm moves loads far up before it assigns registers, and then has to spill the sums. */
#define IN_ORDER FROM_MEMORY
#define ANY_NOT_LE neon_any_not_le

static int V(available)(void)
{
    return 1;
}

#define KERNEL zoro_neon_kernel
#include "vector.h"
#endif
