/* Picks a kernel at run time. */
#include <string.h>

#include "../include/zoro/tube.h"
#include "kernel.h"

static const zoro_kernel *available_kernel(int index)
{
    const zoro_kernel *const widest_first[] = {
#if defined(ZORO_HAS_AVX512)
        zoro_avx512_kernel(),
#endif
#if defined(ZORO_HAS_X86)
        zoro_avx2_kernel(),
#elif defined(ZORO_HAS_NEON)
        zoro_neon_kernel(),
#endif
        zoro_blasfeo_kernel(),
    };
    for (size_t i = 0; i < sizeof widest_first / sizeof *widest_first; i++)
        if (widest_first[i]->available() && index-- == 0)
            return widest_first[i];
    return NULL;
}

ZORO_API const char *zoro_kernel_name(int index)
{
    const zoro_kernel *kernel = available_kernel(index);
    return kernel ? kernel->name : NULL;
}

/* Up to this nx, four lanes are the better choice. Eight gain nothing on a row that fits into four.
 * And the first processors with AVX-512 (those without VBMI) lower their clock for about a
 * millisecond after using it, which costs a small problem's QP far more than the update gains. */
static int largest_narrow_nx(void)
{
#ifdef ZORO_HAS_X86
    if (!__builtin_cpu_supports("avx512vbmi"))
        return 8;
#endif
    return 4;
}

ZORO_API const zoro_kernel *zoro_find_kernel(const char *name, int nx)
{
    const zoro_kernel *kernel;
    for (int i = 0; (kernel = available_kernel(i)); i++) {
        const int too_wide = kernel->lanes > 4 && nx <= largest_narrow_nx();
        if (name ? !strcmp(name, kernel->name) : !too_wide)
            break;
    }
    return kernel;
}
