/* A step of its own for each common nx, and the choice among the steps. Part of vector.h. */

#define SMALL 12
/* clang-format off */
#define SMALL_SIZES(X) X(1) X(2) X(3) X(4) X(5) X(6) X(7) X(8) X(9) X(10) X(11) X(12)
#define UP_TO_24(X) X(13) X(14) X(15) X(16) X(17) X(18) X(19) X(20) X(21) X(22) X(23) X(24)
#if LANES == 8 /* beyond these, a tile's set-up is small beside its work */
#define MEDIUM_SIZES(X) UP_TO_24(X) X(25) X(26) X(27) X(28) X(29) X(30) X(31) X(32) X(33) X(34)
#else
#define MEDIUM_SIZES UP_TO_24
#endif
/* clang-format on */
#include "unrolled.h"

#define DEFINE_STEPS(name, kind, ...)                                                              \
    SIZED(name,                                                                                    \
          (const zoro_view *view, const zoro_view *end, const zoro_sweep *sweep,                   \
           zoro_scratch *scratch),                                                                 \
          (view, end, sweep, scratch))                                                             \
    {                                                                                              \
        V(kind)(__VA_ARGS__, view, end, sweep, scratch);                                           \
    }
#define DEFINE_SMALL(n)                                                                            \
    OUTLINE void V(rows_##n)(int groups, const zoro_view *view, const zoro_sweep *sweep,           \
                             double *Z)                                                            \
    {                                                                                              \
        V(small_rows)(n, groups, view, sweep, Z);                                                  \
    }                                                                                              \
    DEFINE_STEPS(steps_##n, small_steps, n, 0, V(rows_##n))                                        \
    DEFINE_STEPS(shared_steps_##n, small_steps, n, 1, V(rows_##n))
#define DEFINE_MEDIUM(n) DEFINE_STEPS(steps_##n, strip_steps, n)
SMALL_SIZES(DEFINE_SMALL)
MEDIUM_SIZES(DEFINE_MEDIUM)
DEFINE_STEPS(steps, strip_steps, 0)

#ifdef ZORO_ONLY_NX /* an embedded build knows its size, and the compiler drops the others */
#define BUILT(n) (n == ZORO_ONLY_NX)
#else
#define BUILT(n) 1
#endif
#define LIST_SIZED(n) BUILT(n) ? V(steps_##n) : V(steps),
#define LIST_SHARED(n) BUILT(n) && n % LANES ? V(shared_steps_##n) : V(steps),

static zoro_steps V(steps_for)(const zoro_view *view)
{
    static const zoro_steps sized[] = {SMALL_SIZES(LIST_SIZED) MEDIUM_SIZES(LIST_SIZED)};
    static const zoro_steps shared[] = {SMALL_SIZES(LIST_SHARED)};
    const int nx = view->nx, count = sizeof sized / sizeof *sized;
    const int rows = view->general.count, empty_lanes = VECTORS(nx) * LANES - nx;
    if (nx <= SMALL && view->nx_next == nx && 0 < rows && rows <= empty_lanes)
        return shared[nx - 1];
    return nx <= count && (view->nx_next == nx || !view->nx_next) ? sized[nx - 1] : V(steps);
}

#undef SMALL
#undef SMALL_SIZES
#undef UP_TO_24
#undef MEDIUM_SIZES
#undef DEFINE_STEPS
#undef DEFINE_SMALL
#undef DEFINE_MEDIUM
#undef BUILT
#undef LIST_SIZED
#undef LIST_SHARED
