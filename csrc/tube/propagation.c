/* The hot loop: one kernel step per stage, straight on the solver's matrices. */
#include <string.h>

#include "propagation.h"

static ptrdiff_t entry_at(const zoro_propagation *propagation, int k, int i, int j)
{
    return zoro_strip_at(propagation->problem->stage[k].nx, propagation->kernel->lanes, i, j);
}

/* Tells the kernel where stage k's gradients are. That of control u is a unit vector, which it
 * finds by starting u entries before the 1 in `unit`. */
static void describe_step(zoro_propagation *propagation, int k, const double *unit, int *index)
{
    const zoro_stage *s = propagation->problem->stage + k;
    zoro_view *view = propagation->view + k;
    int *controls = index, *general = controls + s->rows + ZORO_MAX_LANES;
    int *diagonal = general + s->rows + ZORO_MAX_LANES;

    view->nx = s->nx;
    view->nu = s->nu;
    view->nx_next = k < propagation->problem->N ? s[1].nx : 0;
    view->diagonal = diagonal;
    view->controls = (zoro_columns){unit, controls, 1, 0};
    view->general = (zoro_columns){NULL, general, 0, 0};
    for (int r = 0; r < s->rows; r++) {
        const int g = s->row[r].gradient;
        if (g < s->nu) {
            controls[view->controls.count++] = -g;
        } else if (g < s->nu + s->nx) {
            diagonal[view->states++] = (int)entry_at(propagation, k, g - s->nu, g - s->nu);
        } else {
            general[view->general.count++] = ZORO_COLUMN_AT(s->DCt, g - s->nu - s->nx);
        }
    }
    for (int i = 0; i < ZORO_MAX_LANES; i++) {
        if (view->controls.count)
            controls[view->controls.count + i] = controls[view->controls.count - 1];
        if (view->general.count)
            general[view->general.count + i] = general[view->general.count - 1];
    }
}

static void find_runs(zoro_propagation *propagation)
{
    zoro_run *run = propagation->run;
    for (int k = 0; k <= propagation->problem->N; k++) {
        const zoro_view *view = propagation->view + k;
        const zoro_steps steps = propagation->kernel->steps_for(view);
        run += k > 0 && (steps != run->steps || view->nu != view[-1].nu || !view->nx_next);
        *run = (zoro_run){steps, k + 1};
    }
}

ZORO_API void zoro_propagation_rebind(zoro_propagation *propagation)
{
    for (int k = 0; k <= propagation->problem->N; k++) {
        const zoro_stage *s = propagation->problem->stage + k;
        zoro_view *view = propagation->view + k;
        view->BAt = s->BAt;
        if (view->general.count) {
            view->general.base = s->DCt->pA;
            view->general.stride = ZORO_STRIDE(s->DCt);
        }
    }
}

ZORO_API void zoro_propagation_lay_out(zoro_propagation *propagation, const zoro_problem *problem,
                                       const zoro_kernel *kernel, zoro_arena *arena)
{
    double P_size = 0.0, K_size = 0.0, Q_size = 0.0, rows = 0.0;
    int nu = 0, nx = 0;

    for (int k = 0; k <= problem->N; k++) {
        nu = zoro_max(nu, problem->stage[k].nu);
        nx = zoro_max(nx, problem->stage[k].nx);
    }
    propagation->problem = problem;
    propagation->kernel = kernel;
    propagation->view = ZORO_TAKE(arena, zoro_view, problem->N + 2.0);
    propagation->run = ZORO_TAKE(arena, zoro_run, problem->N + 1.0);
    double *unit = ZORO_TAKE(arena, double, 2.0 * nu + nx + 8);
    if (unit)
        unit[nu] = 1.0;
    for (int k = 0; k <= problem->N; k++) {
        const zoro_stage *s = problem->stage + k;
        int *index = ZORO_TAKE(arena, int, 3.0 * s->rows + 2 * ZORO_MAX_LANES);
        if (arena->base) {
            propagation->view[k] = (zoro_view){.P_at = (size_t)P_size,
                                               .K_at = (size_t)K_size,
                                               .Q_at = k < problem->N ? (size_t)Q_size : 0,
                                               .row_at = (size_t)rows};
            describe_step(propagation, k, unit + nu, index);
        }
        if (s->nx)
            P_size += (double)entry_at(propagation, k, s->nx, (s->nx - 1) & -kernel->lanes);
        K_size += (double)s->nu * s->nx;
        Q_size += k < problem->N ? (double)s[1].nx * zoro_pad(s[1].nx, kernel->lanes) : 0.0;
        rows += s->rows;
    }
    if (arena->base) {
        propagation->view[problem->N + 1] = (zoro_view){.row_at = (size_t)rows};
        zoro_propagation_rebind(propagation);
        find_runs(propagation);
    }
    for (int i = 0; i < 2; i++)
        propagation->P[i] = ZORO_TAKE(arena, double, P_size);
}

static void store_in_strips(int n, int lanes, const double *plain, double *strips)
{
    for (int j = 0; j < n; j += lanes) {
        const int width = zoro_min(lanes, n - j);
        for (const double *row = plain + (size_t)j * n; row < plain + (size_t)n * n; row += n) {
            /* Constant sizes spare the calls. */
            if (width == 8)
                memcpy(strips, row + j, 8 * sizeof(double));
            else if (width == 4)
                memcpy(strips, row + j, 4 * sizeof(double));
            else if (width == 1)
                *strips = row[j];
            else
                memcpy(strips, row + j, width * sizeof(double));
            strips += lanes;
        }
    }
}

static int P_is_finite(const zoro_propagation *propagation, const double *P, int k)
{
    int finite = 1;
    P += propagation->view[k].P_at;
    for (int i = 0; i < propagation->view[k].nx; i++)
        finite &= isfinite(P[entry_at(propagation, k, i, i)]) != 0;
    return finite;
}

ZORO_API int zoro_propagate(const zoro_propagation *propagation, const zoro_pass *pass,
                            zoro_scratch *scratch)
{
    const zoro_view *view = propagation->view;
    const zoro_run *run = propagation->run;
    const int N = propagation->problem->N;
    const zoro_sweep sweep = {pass->P,
                              pass->variance,
                              pass->K,
                              pass->Q,
                              pass->K_stagewise ? SIZE_MAX : 0,
                              pass->Q_stagewise ? SIZE_MAX : 0};

    store_in_strips(view->nx, propagation->kernel->lanes, pass->P0, pass->P);
    int first = 0;
    if (pass->starts_open) {
        zoro_sweep open = sweep;
        open.K = NULL;
        run->steps(view, view + 1, &open, scratch);
        run += run->end == ++first;
    }
    for (int k = first; k <= N; k = run++->end)
        run->steps(view + k, view + run->end, &sweep, scratch);
    /* The last stage's vectors spill past its rows. */
    memset(pass->variance + view[N + 1].row_at, 0, sizeof(double) * ZORO_MAX_LANES);

    /* NaN and infinity survive every later step, so the last P tells whether any is at fault. */
    if (P_is_finite(propagation, pass->P, N))
        return -1;
    int k = 1;
    while (P_is_finite(propagation, pass->P, k))
        k++;
    return k;
}

ZORO_API void zoro_read_P(const zoro_propagation *propagation, const double *P, int k,
                          double *whole, int ld)
{
    const int nx = propagation->view[k].nx, lanes = propagation->kernel->lanes;
    for (int j = 0; j < nx; j++) {
        const double *column = P + propagation->view[k].P_at + entry_at(propagation, k, j, j);
        for (ptrdiff_t i = j; i < nx; i++, column += lanes)
            whole[i * ld + j] = whole[(ptrdiff_t)j * ld + i] = *column;
    }
}
