/* Picks a kernel at run time. */
#include <string.h>

#include "kernel.h"

static const zoro_kernel *available_kernel(int index)
{
    const zoro_kernel *const fastest_first[] = {
#if defined(ZORO_HAS_X86)
        zoro_avx512_kernel(),
        zoro_avx2_kernel(),
#elif defined(ZORO_HAS_NEON)
        zoro_neon_kernel(),
#endif
        zoro_blasfeo_kernel(),
    };
    for (size_t i = 0; i < sizeof fastest_first / sizeof *fastest_first; i++)
        if (fastest_first[i]->available() && index-- == 0)
            return fastest_first[i];
    return NULL;
}

ZORO_API const char *zoro_kernel_name(int index)
{
    const zoro_kernel *kernel = available_kernel(index);
    return kernel ? kernel->name : NULL;
}

ZORO_API const zoro_kernel *zoro_find_kernel(const char *name, int nx)
{
    const zoro_kernel *kernel;
    for (int i = 0; (kernel = available_kernel(i)); i++) {
        /* Eight lanes gain nothing on a row that fits into four. */
        const int too_wide = kernel->lanes > 4 && nx <= 4;
        if (name ? !strcmp(name, kernel->name) : !too_wide)
            break;
    }
    return kernel;
}
