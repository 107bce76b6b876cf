/* The vector kernel on AVX2 with FMA: 16 registers of 4 doubles. */
#include "kernel.h"

#ifdef ZORO_HAS_X86
#include <immintrin.h>

#define V(name) avx2_##name
#define NAME "avx2"
#define TARGET __attribute__((target("avx2,fma")))
#define LANES 4
#define ACCUMULATORS 12
#define TILE_VECTORS 3
#define vec __m256d
#define LOAD _mm256_loadu_pd
#define STORE _mm256_storeu_pd
#define SPLAT _mm256_set1_pd
#define FMA _mm256_fmadd_pd
#define SUM V(sum)
#define SQRT _mm256_sqrt_pd
#define MAX_OR_SECOND _mm256_max_pd
#define ANY_NOT_LE(a, b) _mm256_movemask_pd(_mm256_cmp_pd(a, b, _CMP_NLE_UQ))
/* A tile needs every register. Clang would start on the next term early, and spill the sums. */
#ifdef __clang__
#define IN_REGISTER(a) __asm__ volatile("" : "+x"(a))
#endif

/* Four rows of LANES columns. Half-width loads do half of the shuffling for free. */
static inline __attribute__((always_inline)) TARGET void
V(transpose)(const double *const column[LANES], vec row[4])
{
    for (int half = 0; half < 4; half += 2) {
        const vec even =
            _mm256_insertf128_pd(_mm256_castpd128_pd256(_mm_loadu_pd(column[0] + half)),
                                 _mm_loadu_pd(column[2] + half), 1);
        const vec odd = _mm256_insertf128_pd(_mm256_castpd128_pd256(_mm_loadu_pd(column[1] + half)),
                                             _mm_loadu_pd(column[3] + half), 1);
        row[half] = _mm256_unpacklo_pd(even, odd);
        row[half + 1] = _mm256_unpackhi_pd(even, odd);
    }
}

static inline __attribute__((always_inline)) TARGET double V(sum)(vec a)
{
    const __m128d two = _mm_add_pd(_mm256_castpd256_pd128(a), _mm256_extractf128_pd(a, 1));
    return two[0] + two[1];
}

#if !ZORO_GUARD /* a sanitizer cannot see into it */
/* One term of the tile of 4 rows and 3 vectors, which needs all 16 registers. Left to assign them,
 * GCC spills sums inside the loop, or loads each vector four times. After each bar come the
 * operands for -masm=intel. */
#define FULL_TERM V(full_term)
#define TERM_FMA(right, sum)                                                                       \
    "vfmadd231pd {%%" #right ", %%ymm15, %" #sum "|%" #sum ", ymm15, " #right "}\n"
#define TERM_ROW(entry, first, second, third)                                                      \
    "vbroadcastsd {%" #entry ", %%ymm15|ymm15, %" #entry "}\n" TERM_FMA(ymm12, first)              \
        TERM_FMA(ymm13, second) TERM_FMA(ymm14, third)
static inline __attribute__((always_inline)) TARGET void
V(full_term)(const double *a, ptrdiff_t apart, const double *b, ptrdiff_t b_apart, vec sum[12])
{
    /* clang-format off */
    __asm__("vmovupd {(%16), %%ymm12|ymm12, [%16]}\n"
            "vmovupd {(%16,%17), %%ymm13|ymm13, [%16+%17]}\n"
            "vmovupd {(%16,%17,2), %%ymm14|ymm14, [%16+%17*2]}\n"
            TERM_ROW(12, 0, 1, 2) TERM_ROW(13, 3, 4, 5)
            TERM_ROW(14, 6, 7, 8) TERM_ROW(15, 9, 10, 11)
            : "+x"(sum[0]), "+x"(sum[1]), "+x"(sum[2]), "+x"(sum[3]), "+x"(sum[4]), "+x"(sum[5]),
              "+x"(sum[6]), "+x"(sum[7]), "+x"(sum[8]), "+x"(sum[9]), "+x"(sum[10]), "+x"(sum[11])
            : "m"(a[0]), "m"(a[apart]), "m"(a[2 * apart]), "m"(a[3 * apart]), "r"(b),
              "r"(b_apart * (ptrdiff_t)sizeof(double))
            : "xmm12", "xmm13", "xmm14", "xmm15", "memory");
    /* clang-format on */
}
#undef TERM_FMA
#undef TERM_ROW
#endif

static int V(available)(void)
{
    return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma");
}

#define KERNEL zoro_avx2_kernel
#include "vector.h"
#endif
