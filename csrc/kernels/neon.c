/* The vector kernel on 64-bit Arm: 32 registers of 2 doubles. */
#include "kernel.h"

#ifdef ZORO_HAS_NEON
#include <arm_neon.h>

#define V(name) neon_##name
#define NAME "neon"
#define TARGET
#define LANES 2
#define ACCUMULATORS 24
#define TILE_VECTORS 4
#define vec float64x2_t
#define LOAD vld1q_f64
#define STORE vst1q_f64
#define SPLAT vdupq_n_f64
#define FMA(a, b, c) vfmaq_f64(c, a, b)
#define SUM vaddvq_f64
#define SQRT vsqrtq_f64
#define MAX_OR_SECOND vmaxq_f64
#define ANY_NOT_LE(a, b) (vminvq_u32(vreinterpretq_u32_u64(vcleq_f64(a, b))) == 0)

/* Four rows of LANES columns. */
static inline __attribute__((always_inline)) void V(transpose)(const double *const column[LANES],
                                                               vec row[4])
{
    for (int half = 0; half < 4; half += 2) {
        const vec even = LOAD(column[0] + half), odd = LOAD(column[1] + half);
        row[half] = vzip1q_f64(even, odd);
        row[half + 1] = vzip2q_f64(even, odd);
    }
}

static int V(available)(void)
{
    return 1;
}

#define KERNEL zoro_neon_kernel
#include "vector.h"
#endif
