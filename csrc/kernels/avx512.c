/* The vector kernel on AVX-512F: 32 registers of 8 doubles. */
#include "kernel.h"

#ifdef ZORO_HAS_AVX512
/* The tests define ZORO_EMULATE_AVX512 to run this file on any x86 processor. */
#ifdef ZORO_EMULATE_AVX512
#include ZORO_EMULATE_AVX512
#else
#include <immintrin.h>
#define TARGET __attribute__((target("avx512f,avx2,fma")))
#define SUPPORTED __builtin_cpu_supports("avx512f")
#endif

#define V(name) avx512_##name
#define NAME "avx512"
#define LANES 8
#define ACCUMULATORS 24
#define TILE_VECTORS 4
#define vec __m512d
#define LOAD _mm512_loadu_pd
#define STORE _mm512_storeu_pd
#define SPLAT _mm512_set1_pd
#define FMA _mm512_fmadd_pd
#define SUM V(sum)
#define SQRT _mm512_sqrt_pd
#define MAX_OR_SECOND _mm512_max_pd
#define ANY_NOT_LE(a, b) (_mm512_cmp_pd_mask(a, b, _CMP_LE_OQ) != 0xFF)

/* Four rows of LANES columns. */
static inline __attribute__((always_inline)) TARGET void
V(transpose)(const double *const column[LANES], vec row[4])
{
    const __m512i first = _mm512_set_epi64(13, 12, 5, 4, 9, 8, 1, 0);
    const __m512i second = _mm512_set_epi64(15, 14, 7, 6, 11, 10, 3, 2);
    vec pair[4];
    for (int c = 0; c < 4; c++)
        pair[c] = _mm512_insertf64x4(_mm512_castpd256_pd512(_mm256_loadu_pd(column[c])),
                                     _mm256_loadu_pd(column[c + 4]), 1);
    const vec even[2] = {_mm512_unpacklo_pd(pair[0], pair[1]),
                         _mm512_unpacklo_pd(pair[2], pair[3])};
    const vec odd[2] = {_mm512_unpackhi_pd(pair[0], pair[1]), _mm512_unpackhi_pd(pair[2], pair[3])};
    row[0] = _mm512_permutex2var_pd(even[0], first, even[1]);
    row[1] = _mm512_permutex2var_pd(odd[0], first, odd[1]);
    row[2] = _mm512_permutex2var_pd(even[0], second, even[1]);
    row[3] = _mm512_permutex2var_pd(odd[0], second, odd[1]);
}

static inline __attribute__((always_inline)) TARGET double V(sum)(vec a)
{
    const __m256d four = _mm256_add_pd(_mm512_castpd512_pd256(a), _mm512_extractf64x4_pd(a, 1));
    const __m128d two = _mm_add_pd(_mm256_castpd256_pd128(four), _mm256_extractf128_pd(four, 1));
    return two[0] + two[1];
}

static int V(available)(void)
{
    return SUPPORTED;
}

#define KERNEL zoro_avx512_kernel
#include "vector.h"
#endif
