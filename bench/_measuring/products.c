/* The two products of a stage in BLASFEO alone, on packed matrices that stay in the cache. */
#include <stdlib.h>
#include <time.h>

#include "blasfeo_common.h"
#include "blasfeo_d_aux.h"
#include "blasfeo_d_blasfeo_api.h"

enum { F, P, Q, HALF, RESULT, MATRICES };

static double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return (double)time.tv_sec + 1e-9 * (double)time.tv_nsec;
}

/* The seconds that `calls` of HALF = F P take, and then as many of one triangle of Q + HALF F'.
 * Returns 0 without memory. */
int time_products(int n, int calls, double seconds[2])
{
    const size_t bytes = (blasfeo_memsize_dmat(n, n) + 63) / 64 * 64;
    char *memory = calloc(MATRICES * bytes + 64, 1);
    struct blasfeo_dmat M[MATRICES];
    if (!memory)
        return 0;
    for (int i = 0; i < MATRICES; i++) {
        blasfeo_create_dmat(n, n, M + i, memory + -(size_t)memory % 64 + i * bytes);
        blasfeo_dgese(n, n, 1.0 / n, M + i, 0, 0);
    }

    const double start = now();
    for (int call = 0; call < calls; call++)
        blasfeo_dgemm_nt(n, n, n, 1.0, M + F, 0, 0, M + P, 0, 0, 0.0, M + HALF, 0, 0, M + HALF, 0,
                         0);
    const double middle = now();
    for (int call = 0; call < calls; call++)
        blasfeo_dsyrk_ln(n, n, 1.0, M + HALF, 0, 0, M + F, 0, 0, 1.0, M + Q, 0, 0, M + RESULT, 0,
                         0);
    seconds[0] = middle - start;
    seconds[1] = now() - middle;
    free(memory);
    return 1;
}
