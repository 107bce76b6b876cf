/* The Hessian of the user's cost, as the weights of the Riccati pass.
 *
 * The QP's own Hessian will not do: it may also hold the curvature of the dynamics and the
 * constraints, a Levenberg-Marquardt term and a regularisation. So each stage's cost module runs
 * once more, into a matrix of ours. At the same iterate its other outputs stay as they are.
 */
#include "acados/ocp_nlp/ocp_nlp_cost_conl.h"
#include "acados/ocp_nlp/ocp_nlp_cost_external.h"
#include "acados/ocp_nlp/ocp_nlp_cost_ls.h"
#include "acados/ocp_nlp/ocp_nlp_cost_nls.h"
#include "link_state.h"

/* Where the module keeps the address that it writes its Hessian to; NULL for an unknown one. */
static struct blasfeo_dmat **hessian_target(const ocp_nlp_cost_config *cost, void *memory)
{
    if (cost->update_qp_matrices == ocp_nlp_cost_ls_update_qp_matrices)
        return &((ocp_nlp_cost_ls_memory *)memory)->RSQrq;
    if (cost->update_qp_matrices == ocp_nlp_cost_nls_update_qp_matrices)
        return &((ocp_nlp_cost_nls_memory *)memory)->RSQrq;
    if (cost->update_qp_matrices == ocp_nlp_cost_conl_update_qp_matrices)
        return &((ocp_nlp_cost_conl_memory *)memory)->RSQrq;
    if (cost->update_qp_matrices == ocp_nlp_cost_external_update_qp_matrices)
        return &((ocp_nlp_cost_external_memory *)memory)->RSQrq;
    return NULL;
}

ZORO_API zoro_status zoro_link_weigh(zoro_link *link)
{
    for (int k = 1; k <= link->problem.N; k++) { /* the first stage has no gain */
        ocp_nlp_cost_config *cost = link->config->cost[k];
        struct blasfeo_dmat **target = hessian_target(cost, link->memory->cost[k]);
        const int nv = link->stage[k].nu + link->stage[k].nx;
        if (!target)
            return ZORO_UNSUPPORTED;

        struct blasfeo_dmat *original = *target;
        blasfeo_dgese(nv, nv, 0.0, &link->discard, 0, 0); /* most releases add to it */
        *target = &link->discard;
        cost->update_qp_matrices(cost, link->dims->cost[k], link->in->cost[k],
                                 zoro_nlp_opts(link)->cost[k], link->memory->cost[k],
                                 zoro_nlp_work(link)->cost[k]);
        *target = original;
        zoro_set_cost(link->tube, k, &link->discard);
    }
    return ZORO_OK;
}
