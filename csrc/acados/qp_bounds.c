/* Gets the bounds into the QP of the same iteration.
 *
 * From 0.2.3 on, the feedback phase subtracts the bounds from stored constraint values, so writing
 * them is enough. 0.2.2 stores the difference during preparation. There, every write moves that
 * residual along, and a bound that the user sets has it computed anew.
 */
#include <string.h>

#include "site.h"

/* acados has no flag for it. Its memory starts as zeros, and either sign of life will do. */
ZORO_API int zoro_link_linearized(zoro_link *link)
{
    double seconds = 0.0;
    if (link->linearized)
        return 1;
    link->config->get(link->config, link->dims, link->solver->mem, "time_lin", &seconds);
    link->linearized = seconds > 0.0;
    for (int k = 0; k < link->problem.N && !link->linearized; k++) {
        const zoro_stage *s = link->stage + k;
        for (int i = 0; i < s->nu + s->nx; i++)
            link->linearized |= BLASFEO_DMATEL(s->BAt, i, 0) != 0.0;
    }
    return link->linearized;
}

static int is_soft(const zoro_site *site, int at)
{
#if ZORO_HAS_REVERSE_SLACK_INDEX
    if (ZORO_MODEL(site, use_idxs_rev))
        return ZORO_MODEL(site, idxs_rev)[at] >= 0;
#endif
    for (int slack = 0; slack < site->link->dims->ns[site->k]; slack++)
        if (ZORO_MODEL(site, idxs)[slack] == at)
            return 1;
    return 0;
}

ZORO_API void zoro_read_nominal(zoro_site *site)
{
    const zoro_link *link = site->link;
    memcpy(site->nominal, site->bounds, sizeof(double) * 2 * site->count);
    for (int row = link->rows->first[site->k]; row < link->rows->first[site->k + 1]; row++) {
        const int at = link->position[row];
        zoro_set_nominal(link->tube, row, site->nominal[at], site->nominal[site->count + at],
                         is_soft(site, at));
    }
}

ZORO_API void zoro_write_bounds(zoro_link *link, int first_stage, int end_stage)
{
    const zoro_target *end = link->target + link->first_target[end_stage];
    for (const zoro_target *t = link->target + link->first_target[first_stage]; t < end; t++) {
        const double bound = *t->from;
#if !ZORO_FEEDBACK_READS_BOUNDS
        /* The test keeps an infinite bound from making its residual NaN. */
        if (bound != *t->to)
            *t->residual += t->sign * (bound - *t->to);
#endif
        *t->to = bound;
    }
}

#if ZORO_FEEDBACK_READS_BOUNDS

ZORO_API void zoro_refresh_residuals(zoro_site *site)
{
    (void)site;
}

static double distance_to_bound(const zoro_site *site, int side, int at)
{
    const double value = ZORO_MEMORY(site, constr_eval_no_bounds).pa[at];
    return side ? site->nominal[site->count + at] - value : value - site->nominal[at];
}

#else

/* Runs the module's linearisation again, with all outputs but the residuals thrown away. Its plain
 * evaluation would be cheaper, but exits on a model with algebraic states. */
ZORO_API void zoro_refresh_residuals(zoro_site *site)
{
    zoro_link *link = site->link;
    const int k = site->k;
    if (!zoro_link_linearized(link))
        return;

    ocp_nlp_constraints_bgh_opts bgh = {0};
    ocp_nlp_constraints_bgp_opts bgp = {0};
    struct blasfeo_dmat *DCt = ZORO_MEMORY(site, DCt), *RSQrq = ZORO_MEMORY(site, RSQrq);
    blasfeo_dgecp(site->dims.nu + site->dims.nx, site->dims.ng, DCt, 0, 0, &link->discard, 0, 0);
    ZORO_MEMORY(site, DCt) = ZORO_MEMORY(site, RSQrq) = &link->discard;
    site->original->update_qp_matrices(
        site->original, link->dims->constraints[k], link->in->constraints[k],
        site->dims.phi ? (void *)&bgp : (void *)&bgh, link->memory->constraints[k],
        zoro_nlp_work(link)->constraints[k]);
    ZORO_MEMORY(site, DCt) = DCt;
    ZORO_MEMORY(site, RSQrq) = RSQrq;
    memcpy(link->memory->ineq_fun[k].pa, ZORO_MEMORY(site, fun).pa,
           sizeof(double) * 2 * link->dims->ni[k]);
}

/* The residual is the violation of the tightened bound, less the slack. */
static double distance_to_bound(const zoro_site *site, int side, int at)
{
    const zoro_link *link = site->link;
    const int k = site->k, i = side * site->count + at,
              slack = link->memory->qp_in->idxs_rev[k][at];
    const double *slacks = link->out->ux[k].pa + site->dims.nu + site->dims.nx;
    double violation = (k ? link->memory->ineq_fun[k].pa : ZORO_MEMORY(site, fun).pa)[i];
    if (slack >= 0)
        violation += slacks[side * link->dims->ns[k] + slack];
    return fabs(site->bounds[i] - site->nominal[i]) - violation;
}

#endif

ZORO_API void zoro_link_measure(zoro_link *link)
{
    for (int k = 0; k <= link->problem.N; k++)
        for (int row = link->rows->first[k]; row < link->rows->first[k + 1]; row++)
            for (int side = 0; side < 2; side++)
                link->rows->distance[side][row] =
                    distance_to_bound(link->site + k, side, link->position[row]);
}
