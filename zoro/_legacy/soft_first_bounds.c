/* Added by zoro: this acados forgets the slacks when its feedback phase refreshes the bounds of
 * stage 0, which makes a soft bound on the controls hard. KIND stands for bgh or bgp. */
#include "acados/ocp_nlp/ocp_nlp_constraints_KIND.h"

static void (*refresh_hard_bounds)(void *, void *, void *, void *, void *, void *);

static void refresh_soft_bounds(void *config, void *dims_, void *model_, void *opts, void *memory_,
                                void *work)
{
    const ocp_nlp_constraints_KIND_dims *dims = dims_;
    const ocp_nlp_constraints_KIND_model *model = model_;
    ocp_nlp_constraints_KIND_memory *memory = memory_;
    const double *slacks = memory->ux->pa + dims->nu + dims->nx;
    const int rows = memory->fun.m / 2 - dims->ns;

    refresh_hard_bounds(config, dims_, model_, opts, memory_, work);
    for (int i = 0; i < dims->ns; i++)
        if (model->idxs[i] < dims->nb) {
            memory->fun.pa[model->idxs[i]] -= slacks[i];
            memory->fun.pa[rows + model->idxs[i]] -= slacks[dims->ns + i];
        }
}
