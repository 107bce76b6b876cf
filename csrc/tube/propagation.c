/* The hot loop: one kernel step per stage, straight on the solver's matrices. */
#include <string.h>

#include "propagation.h"

static int row_length(const zoro_propagation *propagation, int k)
{
    return zoro_pad(propagation->problem->stage[k].nx, propagation->kernel->lanes);
}

/* Tells the kernel where stage k's gradients are. That of control u is a unit vector, which it
 * finds by starting u entries before the 1 in `unit`. */
static void describe_stage(zoro_propagation *propagation, int k, const double *unit, int *index)
{
    const zoro_stage *s = propagation->problem->stage + k;
    zoro_view *view = &propagation->node[k].view;
    int *controls = index, *general = controls + s->rows + ZORO_MAX_LANES;
    int *diagonal = general + s->rows + ZORO_MAX_LANES;

    *view = (zoro_view){s->nx,
                        s->nu,
                        k < propagation->problem->N ? s[1].nx : 0,
                        0,
                        diagonal,
                        s->BAt,
                        {unit, controls, 1, 0},
                        {NULL, general, 0, 0}};
    for (int r = 0; r < s->rows; r++) {
        const int g = s->row[r].gradient;
        if (g < s->nu) {
            controls[view->controls.count++] = -g;
        } else if (g < s->nu + s->nx) {
            diagonal[view->states++] = (g - s->nu) * (row_length(propagation, k) + 1);
        } else {
            view->general.base = s->DCt->pA;
            view->general.stride = ZORO_STRIDE(s->DCt);
            general[view->general.count++] = ZORO_COLUMN_AT(s->DCt, g - s->nu - s->nx);
        }
    }
    for (int i = 0; i < ZORO_MAX_LANES; i++) {
        if (view->controls.count)
            controls[view->controls.count + i] = controls[view->controls.count - 1];
        if (view->general.count)
            general[view->general.count + i] = general[view->general.count - 1];
    }
    propagation->node[k].step = propagation->kernel->step_for(view);
}

ZORO_API void zoro_propagation_lay_out(zoro_propagation *propagation, const zoro_problem *problem,
                                       const zoro_kernel *kernel, zoro_arena *arena)
{
    double size = 0.0, first_size = 0.0;
    int nu = 0, nx = 0;

    for (int k = 0; k <= problem->N; k++) {
        nu = zoro_max(nu, problem->stage[k].nu);
        nx = zoro_max(nx, problem->stage[k].nx);
    }
    propagation->problem = problem;
    propagation->kernel = kernel;
    propagation->node = ZORO_TAKE(arena, zoro_node, problem->N + 1.0);
    double *unit = ZORO_TAKE(arena, double, 2.0 * nu + nx + 8);
    if (unit)
        unit[nu] = 1.0;
    for (int k = 0; k <= problem->N; k++) {
        const zoro_stage *s = problem->stage + k;
        int *index = ZORO_TAKE(arena, int, 3.0 * s->rows + 2 * ZORO_MAX_LANES);
        if (arena->base) {
            describe_stage(propagation, k, unit + nu, index);
            propagation->node[k].P_at = (size_t)size;
            if (k > 0)
                propagation->node[k - 1].Q_at = (size_t)(size - first_size);
        }
        size += (double)s->nx * row_length(propagation, k);
        if (k == 0)
            first_size = size;
    }
    for (int i = 0; i < 2; i++)
        propagation->P[i] = ZORO_TAKE(arena, double, size);
}

static int P_is_finite(const zoro_propagation *propagation, const double *P, int k)
{
    const int nx = propagation->problem->stage[k].nx, ld = row_length(propagation, k);
    int finite = 1;
    for (int i = 0; i < nx; i++)
        finite &= isfinite(P[propagation->node[k].P_at + i * (ld + 1)]) != 0;
    return finite;
}

ZORO_API int zoro_propagate(const zoro_propagation *propagation, const zoro_pass *pass,
                            zoro_scratch *scratch)
{
    const zoro_stage *stage = propagation->problem->stage;
    const int N = propagation->problem->N, nx = stage->nx, ld = row_length(propagation, 0);
    const double *K = pass->K;
    double *P = pass->P, *variance = pass->variance;

    for (int i = 0; i < nx; i++)
        memcpy(P + i * ld, pass->P0 + i * nx, sizeof(double) * nx);
    for (int k = 0; k <= N; k++) {
        const zoro_node *node = propagation->node + k;
        node->step(&node->view, P + node->P_at, k < N ? K : NULL,
                   pass->Q + (pass->Q_stagewise ? node->Q_at : 0), P + node[k < N].P_at, variance,
                   scratch);
        variance += stage[k].rows;
        if (K && pass->K_stagewise)
            K += stage[k].nu * stage[k].nx;
    }
    /* The last stage's vectors spill past its rows. */
    memset(variance, 0, sizeof(double) * ZORO_MAX_LANES);

    /* NaN and infinity survive every later step, so the last P tells whether any is at fault. */
    if (P_is_finite(propagation, P, N))
        return -1;
    int k = 1;
    while (P_is_finite(propagation, P, k))
        k++;
    return k;
}

ZORO_API void zoro_read_P(const zoro_propagation *propagation, const double *P, int k,
                          double *whole, int ld)
{
    const int nx = propagation->problem->stage[k].nx, from = row_length(propagation, k);
    const double *lower = P + propagation->node[k].P_at;
    for (int i = 0; i < nx; i++)
        for (int j = 0; j <= i; j++)
            whole[i * ld + j] = whole[j * ld + i] = lower[i * from + j];
}
