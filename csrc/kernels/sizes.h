/* A step of its own for each small nx, and the choice among the steps. Part of vector.h. */

/* clang-format off */
#define UP_TO_TEN(X) X(1) X(2) X(3) X(4) X(5) X(6) X(7) X(8) X(9) X(10)
#if LANES == 8
#define SMALL 10
#define SMALL_SIZES(X) UP_TO_TEN(X)
#define BLOCKED_SIZES(X)                                                                           \
    X(11) X(12) X(13) X(14) X(15) X(16) X(17) X(18) X(19) X(20) X(21)                              \
    X(22) X(23) X(24) X(25) X(26) X(27) X(28) X(29) X(30) X(31) X(32)
#include "blocked.h"
#else
#define SMALL 12
#define SMALL_SIZES(X) UP_TO_TEN(X) X(11) X(12)
#define BLOCKED_SIZES(X)
#endif
/* clang-format on */
#include "unrolled.h"

#define DEFINE_STEP(n, kind)                                                                       \
    static TARGET void V(kind##_##n)(const zoro_view *view, const double *P, const double *K,      \
                                     const double *Q, double *P_next, double *variance,            \
                                     zoro_scratch *scratch)                                        \
    {                                                                                              \
        V(kind)(n, view, P, K, Q, P_next, variance, scratch);                                      \
    }
#define DEFINE_SMALL(n) DEFINE_STEP(n, small_step) DEFINE_STEP(n, shared_step)
#define DEFINE_BLOCKED(n) DEFINE_STEP(n, blocked_step)
SMALL_SIZES(DEFINE_SMALL)
BLOCKED_SIZES(DEFINE_BLOCKED)

#ifdef ZORO_ONLY_NX /* an embedded build knows its size, and the compiler drops the others */
#define BUILT(n) (n == ZORO_ONLY_NX)
#else
#define BUILT(n) 1
#endif
#define LIST_SMALL(n) BUILT(n) ? V(small_step_##n) : V(step),
#define LIST_BLOCKED(n) BUILT(n) ? V(blocked_step_##n) : V(step),
#define LIST_SHARED(n) BUILT(n) && n % LANES ? V(shared_step_##n) : V(step),

static zoro_step V(step_for)(const zoro_view *view)
{
    static const zoro_step sized[] = {SMALL_SIZES(LIST_SMALL) BLOCKED_SIZES(LIST_BLOCKED)};
    static const zoro_step shared[] = {SMALL_SIZES(LIST_SHARED)};
    const int nx = view->nx, count = sizeof sized / sizeof *sized;
    const int rows = view->general.count, empty_lanes = VECTORS(nx) * LANES - nx;
    if (nx <= SMALL && view->nx_next == nx && 0 < rows && rows <= empty_lanes)
        return shared[nx - 1];
    return nx <= count && (view->nx_next == nx || !view->nx_next) ? sized[nx - 1] : V(step);
}

#undef UP_TO_TEN
#undef SMALL
#undef SMALL_SIZES
#undef BLOCKED_SIZES
#undef DEFINE_STEP
#undef DEFINE_SMALL
#undef DEFINE_BLOCKED
#undef BUILT
#undef LIST_SMALL
#undef LIST_BLOCKED
#undef LIST_SHARED
