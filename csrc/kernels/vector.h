/* The vector kernel, written once. Each instruction set's file defines the macros that are
 * undefined at the bottom, V(transpose) and V(available), and then includes this.
 *
 * A step gathers F' = (A - B K)' from acados's panels into rows, then forms U = P F' and the lower
 * triangle of Q + F U: 1.5 nx^3 multiplications, and no transposition besides the gathering.
 */

#define OUTLINE static __attribute__((noinline)) TARGET
#define VECTORS(n) (((n) + LANES - 1) / LANES)
#ifndef ADD /* where `vec` is a type with operators */
#define ADD(a, b) ((a) + (b))
#define MUL(a, b) ((a) * (b))
#define NEGATE(a) (-(a))
#endif
#ifndef IN_ORDER
#define IN_ORDER
#endif
#ifndef IN_REGISTER
#define IN_REGISTER(a)
#endif
#if ZORO_GUARD || defined(__NO_INLINE__)
/* A sanitizer or a debugger sees the same accesses in one copy of the code, which builds sooner. */
#define INLINE static TARGET
#define EACH(i, count) for (int i = 0; i < (count); i++)
#elif defined(__clang__)
#define INLINE static inline __attribute__((always_inline)) TARGET
#define EACH(i, count) _Pragma("clang loop unroll(full)") for (int i = 0; i < (count); i++)
#else
#define INLINE static inline __attribute__((always_inline)) TARGET
#define EACH(i, count) _Pragma("GCC unroll 24") for (int i = 0; i < (count); i++)
#endif
/* The head of a function that makes sizes constant. Clang 14 may unroll its last loops too late to
 * move their arrays into registers. With an inner function, it simplifies the code twice. */
#define SIZED(name, parameters, arguments)                                                         \
    INLINE void V(inner_##name) parameters;                                                        \
    static TARGET void V(name) parameters                                                          \
    {                                                                                              \
        V(inner_##name) arguments;                                                                 \
    }                                                                                              \
    INLINE void V(inner_##name) parameters
#define ROLLED(...) _Pragma("GCC unroll 1") for (__VA_ARGS__) /* a loop that is to stay one */
/* Broadcasts from memory are free, from registers they are not: keep stores from being forwarded.
 */
#define FROM_MEMORY __asm__("" ::: "memory")

INLINE void V(state_variances)(const zoro_view *view, const double *P, double *variance)
{
    const int count = view->states, *diagonal = view->diagonal;
    ROLLED(int r = 0; r < count; r++)
        variance[r] = P[diagonal[r]];
}

/* clang-format off */
#include "gather.h"
#include "tiles.h"
#include "tail.h"
#include "strips.h"
#include "sizes.h"
#include "elimination.h"
#include "gaussians.h"
/* clang-format on */

static TARGET void V(roots)(int count, double *values)
{
    for (int i = 0; i < count; i += LANES) {
        const vec value = LOAD(values + i);
        /* 0 * value keeps minus infinity from passing for zero. */
        STORE(values + i, FMA(SPLAT(0.0), value, SQRT(MAX_OR_SECOND(SPLAT(0.0), value))));
    }
}

static TARGET int V(tighten)(int count, const double *deviation, const zoro_sides *sides)
{
    const zoro_sides s = *sides;
    int trouble = 0;
    for (int i = 0; i < count; i += LANES) {
        vec backoff[2];
        EACH(side, 2) {
            backoff[side] =
                MUL(LOAD(s.active[side] + i),
                    FMA(LOAD(s.gamma[side] + i), LOAD(deviation + i), LOAD(s.extra[side] + i)));
            STORE(s.backoff[side] + i, backoff[side]);
        }
        const vec lower = ADD(LOAD(s.nominal[0] + i), backoff[0]);
        const vec upper = ADD(LOAD(s.nominal[1] + i), NEGATE(backoff[1]));
        STORE(s.bound[0] + i, lower);
        STORE(s.bound[1] + i, upper);
        trouble |= ANY_NOT_LE(ADD(lower, NEGATE(upper)), LOAD(s.overlap + i));
    }
    return trouble;
}

ZORO_API const zoro_kernel *KERNEL(void)
{
    static const zoro_kernel kernel = {
        .name = NAME,
        .lanes = LANES,
        .available = V(available),
        .steps_for = V(steps_for),
        .roots = V(roots),
        .tighten = V(tighten),
        .congruence = V(congruence),
        .multiply = V(multiply),
        .transpose = V(transpose_rows),
        .solve = V(solve),
        .gaussians = V(gaussians),
    };
    return &kernel;
}

#undef INLINE
#undef OUTLINE
#undef VECTORS
#undef EACH
#undef SIZED
#undef ROLLED
#undef FROM_MEMORY
#undef TAIL
#undef LONGEST_TAIL

#undef KERNEL /* the function that returns the table */
#undef V      /* prefixes a name, so that all kernels fit into one translation unit */
#undef NAME
#undef TARGET       /* the function attribute that enables the instructions */
#undef LANES        /* 4 or 8 */
#undef ACCUMULATORS /* registers that a tile may fill */
#undef TILE_VECTORS /* the widest tile, at most 4 */
#undef vec
#undef LOAD
#undef STORE
#undef SPLAT
#undef IN_ORDER    /* keeps later loads from moving up, where that is needed */
#undef IN_REGISTER /* finishes a sum before later ones, where that is needed */
#undef FULL_TERM   /* V(outer) for a whole tile of strips.h, where that is needed */
#undef ADD
#undef MUL
#undef NEGATE
#undef FMA /* a * b + c */
#undef SUM /* of the lanes */
#undef SQRT
#undef MAX_OR_SECOND /* the larger; NaN if the second is */
#undef ANY_NOT_LE
