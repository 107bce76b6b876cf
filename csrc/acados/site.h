/* The link's private structure, and access to what acados keeps for a stage's constraints. */
#ifndef ZORO_SITE_H
#define ZORO_SITE_H

#include "acados/ocp_nlp/ocp_nlp_constraints_bgh.h"
#include "acados/ocp_nlp/ocp_nlp_constraints_bgp.h"
#include "acados_c/ocp_nlp_interface.h"

#include "../include/zoro/link.h"
#include "../support/arena.h"
#include "zoro_features.h"

/* acados reaches a stage's constraints through a table of functions. An attached link puts this
 * copy in its place, to hear of every bound that is set. Comparing values would not do: the user
 * may set exactly the tightened one, or set it after the update. */
typedef struct {
    ocp_nlp_constraints_config table; /* first, so that acados's pointer leads here */
    ocp_nlp_constraints_config *original;
    zoro_link *link;
    int k, count;
    zoro_dims dims;
    double *bounds;  /* acados's: `count` lower ones, then the upper ones */
    double *nominal; /* likewise */
} zoro_site;

/* Where one side of a row goes. */
typedef struct {
    const double *from;
    double *to;
#if !ZORO_FEEDBACK_READS_BOUNDS
    double *residual, sign;
#endif
} zoro_target;

struct zoro_link {
    ocp_nlp_config *config;
    ocp_nlp_dims *dims;
    ocp_nlp_in *in;
    ocp_nlp_out *out;
    ocp_nlp_solver *solver;
    ocp_nlp_memory *memory;

    zoro_problem problem;
    zoro_stage *stage;
    zoro_row *row;
    int *position;
    zoro_tube *tube;
    const zoro_rows *rows;

    zoro_site *site;
    zoro_target *target;
    int *first_target;
    struct blasfeo_dmat discard; /* for outputs of acados that must not reach the QP */
    void *allocation;

    int attached, stale, linearized;
    int edited; /* bounds or backoffs were set since they were last checked */
};

/* The two constraint modules have members of the same names in different structures. */
#define ZORO_MEMBER(phi, kind, object, member)                                                     \
    (*((phi) ? &((ocp_nlp_constraints_bgp_##kind *)(object))->member                               \
             : &((ocp_nlp_constraints_bgh_##kind *)(object))->member))
#define ZORO_MODEL(site, member)                                                                   \
    ZORO_MEMBER((site)->dims.phi, model, (site)->link->in->constraints[(site)->k], member)
#define ZORO_MEMORY(site, member)                                                                  \
    ZORO_MEMBER((site)->dims.phi, memory, (site)->link->memory->constraints[(site)->k], member)

/* The options and work space of SQP and of SQP_RTI both begin with the part that they share. */
static inline ocp_nlp_opts *zoro_nlp_opts(const zoro_link *link)
{
    return *(ocp_nlp_opts **)link->solver->opts;
}

static inline ocp_nlp_workspace *zoro_nlp_work(const zoro_link *link)
{
    return *(ocp_nlp_workspace **)link->solver->work;
}

/* hook.c */
ZORO_API const ocp_nlp_constraints_config *zoro_stock_table(const ocp_nlp_config *config, int k);

/* qp_bounds.c */
ZORO_API int zoro_link_linearized(zoro_link *link);
ZORO_API void zoro_read_nominal(zoro_site *site);
ZORO_API void zoro_write_bounds(zoro_link *link, int first_stage, int end_stage);
ZORO_API void zoro_refresh_residuals(zoro_site *site);

#endif
