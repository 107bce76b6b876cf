/* The nonlinear model at many points, for sampling.
 *
 * Samples are independent, so every array here has one row per variable and one column per sample,
 * and each operation runs along a row on the processor's vector lanes. Nothing here knows a solver
 * or writes to anything but its outputs and its work space, so threads may share the rest. */
#ifndef ZORO_SAMPLER_H
#define ZORO_SAMPLER_H

#include "model.h"
#include "problem.h"

/* slot[to] = operation(slot[a], slot[b]). Those that move data use `a` or `to` as its index. */
typedef struct {
    int operation, to, a, b;
} zoro_instruction;

/* A function of inputs that differ by sample, and of parameters that all samples share. It is a
 * list of scalar instructions, which needs no compiler; or else a compiled function. */
typedef struct {
    int inputs, outputs, slots;
    int length;
    const zoro_instruction *instruction;
    const double *constant;
    zoro_function compiled; /* its real work space is `slots` */
    int pointers, integers;
} zoro_program;

/* One step of the horizon. `f` takes (x, t, held), where `held` is all that is constant over the
 * step, and gives dx/dt or the next state. An implicit `f` takes the unknowns (xdot, z) before
 * those and gives a residual, and `jacobian` gives the entries of its derivative in (xdot, z, x).
 */
typedef struct {
    zoro_scheme scheme;
    double dt;
    int nx, held;
    const zoro_program *f, *jacobian;
    const int *entry_row, *entry_column;
    const double *p, *guess; /* the parameters, and where Newton's method starts */
} zoro_interval;

/* The name of each operation, as CasADi spells it; NULL past the last. */
ZORO_API const char *zoro_operation_name(int operation);

/* In both, a sample at which the model cannot be evaluated comes out as NaN. */
ZORO_API double zoro_map_size(const zoro_program *program);
ZORO_API void zoro_map(const zoro_program *program, size_t count, const double *in, const double *p,
                       double *out, void *work);

/* `in` is (x, held). `out` is the next state; or with `unknowns`, those of the first stage. */
ZORO_API double zoro_advance_size(const zoro_interval *interval);
ZORO_API void zoro_advance(const zoro_interval *interval, size_t count, const double *in,
                           int unknowns, double *out, void *work);

#endif
