/* Adds the backoffs' gradient to the cost's, once per linearisation. */
#include <stdlib.h>

#include "../include/zoro/adjoint.h"
#include "iteration.h"

typedef struct {
    zoro_correction interface;
    zoro_link *link;
    zoro_adjoint *adjoint;
    unsigned long long applied_to; /* counted as the link counts its linearisations, from 1 */
} adjoint_correction;

/* Inside its own loop acados has yet to collect the cost modules' gradients; between the phases it
 * has. The next linearisation overwrites both. */
static void add_gradient(const adjoint_correction *c, double sign)
{
    const zoro_link *link = c->link;
    for (int k = 0; k <= link->problem.N; k++) {
        const double *gradient = zoro_adjoint_gradient(c->adjoint, k);
        const int nv = link->stage[k].nu + link->stage[k].nx;
        zoro_axpy(nv, sign, gradient, link->memory->cost_grad[k].pa);
        zoro_axpy(nv, sign, gradient,
                  link->config->cost[k]->memory_get_grad_ptr(link->memory->cost[k])->pa);
    }
}

static zoro_status sweep_backwards(const adjoint_correction *c)
{
    const zoro_link *link = c->link;
    for (int side = 0; side < 2; side++) {
        double *multiplier = zoro_adjoint_multipliers(c->adjoint, side);
        for (int k = 0; k <= link->problem.N; k++)
            for (int row = link->rows->first[k]; row < link->rows->first[k + 1]; row++)
                multiplier[row] =
                    link->out->lam[k].pa[side * link->bounds[k].count + link->position[row]];
    }
    return zoro_adjoint_sweep(c->adjoint);
}

static zoro_status apply_correction(zoro_correction *correction, int sweep)
{
    adjoint_correction *c = (adjoint_correction *)correction;
    zoro_status status = zoro_gather_parameters(c->link);

    if (c->applied_to == c->link->linearizations + 1)
        add_gradient(c, -1.0);
    c->applied_to = 0;
    if (status || (sweep && (status = sweep_backwards(c))))
        return status;
    add_gradient(c, 1.0);
    c->applied_to = c->link->linearizations + 1;
    return ZORO_OK;
}

zoro_status zoro_correction_create(zoro_link *link, const zoro_model *model, int whole,
                                   zoro_correction **correction)
{
    const zoro_status status = zoro_link_expose_model(link);
    if (status)
        return status;
    const double size = zoro_adjoint_size(link->tube, model, whole);
    if (size > ZORO_MAX_BYTES)
        return ZORO_TOO_LARGE;
    adjoint_correction *c = calloc(1, sizeof *c + (size_t)size);
    if (!c)
        return ZORO_NO_MEMORY;
    *c = (adjoint_correction){
        {apply_correction}, link, zoro_adjoint_create(link->tube, model, whole, c + 1), 0};
    *correction = &c->interface;
    return ZORO_OK;
}

static zoro_status update_and_correct(zoro_link *link, void *correction)
{
    const zoro_status status = zoro_update_if_due(link, NULL);
    return status ? status : apply_correction(correction, 1);
}

void zoro_link_automate_corrected(zoro_link *link, zoro_correction *correction)
{
    link->automatic = (zoro_qp_callbacks){update_and_correct, NULL, correction};
}
