/* Removes what a failed sample has left in acados's memory, before the next linearisation. */
#include "acados/ocp_nlp/ocp_nlp_dynamics_cont.h"
#include "acados/ocp_qp/ocp_qp_full_condensing.h"
#include "acados/ocp_qp/ocp_qp_hpipm.h"
#include "acados/sim/sim_gnsf.h"
#include "acados/sim/sim_irk_integrator.h"
#include "acados/sim/sim_lifted_irk_integrator.h"
#include "link_state.h"

enum { WORDS_AT_ONCE = 128 };

/* BLASFEO multiplies old results and padding by zero, so NaN can stay in any buffer. These lie
 * among indices and pointers. So only the four patterns that arithmetic makes are zeroed, infinity
 * and NaN of either sign: an index of -1 reads as another NaN. Returns whether there were any. */
ZORO_API int zoro_scrub(void *start, const void *end)
{
    const uint64_t infinity = UINT64_C(0x7FF) << 52, sign_and_quiet = UINT64_C(0x8008) << 48;
    char *at = (char *)start + (-(uintptr_t)start & 7);
    int found = 0;

    for (ptrdiff_t left = ((const char *)end - at) / 8; left > 0; left -= WORDS_AT_ONCE) {
        const size_t count = left < WORDS_AT_ONCE ? left : WORDS_AT_ONCE;
        const size_t suspects = zoro_all_finite(count, (double *)at) ? 0 : count;
        for (size_t i = 0; i < suspects; i++) {
            uint64_t bits;
            memcpy(&bits, at + 8 * i, 8);
            if ((bits & ~sign_and_quiet) == infinity) {
                memset(at + 8 * i, 0, 8);
                found = 1;
            }
        }
        at += 8 * count;
    }
    return found;
}

/* Where one stage's module ends, in the solver's `memory` or `workspace`. */
#define MODULE_END(link, module, k, owner, space)                                                  \
    ((char *)(owner)->module[k] +                                                                  \
     (link)->config->module[k]->space##_calculate_size(                                            \
         (link)->config->module[k], (link)->dims->module[k], zoro_nlp_opts(link)->module[k]))

static char *later_of(char *a, char *b)
{
    return a > b ? a : b;
}

/* The modules may or may not share their work space. */
ZORO_API void zoro_scrub_work_space(const zoro_link *link)
{
    const ocp_nlp_workspace *work = zoro_nlp_work(link);
    ocp_qp_xcond_solver_config *qp = link->config->qp_solver;
    char *end =
        (char *)work->qp_work + qp->workspace_calculate_size(qp, link->dims->qp_solver,
                                                             zoro_nlp_opts(link)->qp_solver_opts);
    for (int k = 0; k <= link->problem.N; k++) {
        if (k < link->problem.N)
            end = later_of(end, MODULE_END(link, dynamics, k, work, workspace));
        end = later_of(end, MODULE_END(link, cost, k, work, workspace));
        end = later_of(end, MODULE_END(link, constraints, k, work, workspace));
    }
    zoro_scrub(link->solver.work, end);
}

ZORO_API void zoro_set_qp_warm_start(const zoro_link *link, int level)
{
    ocp_qp_xcond_solver_config *qp = link->config->qp_solver;
    qp->opts_set(qp, zoro_nlp_opts(link)->qp_solver_opts, "warm_start", &level);
}

static void *condensed_dims(const zoro_link *link)
{
    ocp_qp_xcond_config *condensing = link->config->qp_solver->xcond;
    void *dims;
    condensing->dims_get(condensing, link->dims->qp_solver->xcond_dims, "xcond_dims", &dims);
    return dims;
}

static size_t qp_solver_size(const zoro_link *link)
{
    qp_solver_config *solver = link->config->qp_solver->qp_solver;
    return solver->memory_calculate_size(solver, condensed_dims(link),
                                         zoro_nlp_opts(link)->qp_solver_opts->qp_solver_opts);
}

/* HPIPM, qpOASES and DAQP keep everything in the memory that acados gives them. OSQP, qpDUNES and
 * Clarabel allocate, so laying them out again would leak, and acados's own reset exits for them.
 * They only start cold. */
ZORO_API void zoro_restart_qp_solver(const zoro_link *link)
{
    const ocp_qp_xcond_solver_config *qp = link->config->qp_solver;
    if (qp->qp_solver->evaluate == ocp_qp_hpipm || qp->xcond->condensing == ocp_qp_full_condensing)
        qp->qp_solver->memory_assign(
            qp->qp_solver, condensed_dims(link),
            zoro_nlp_opts(link)->qp_solver_opts->qp_solver_opts,
            memset(link->memory->qp_solver_mem->solver_memory, 0, qp_solver_size(link)));
    zoro_set_qp_warm_start(link, 0);
}

/* The condensed QP and its result, from which HPIPM starts. They end where the solver begins. */
static void renew_condensing(const zoro_link *link)
{
    const ocp_qp_xcond_solver_memory *memory = link->memory->qp_solver_mem;
    char *start = memory->xcond_memory;

    link->config->qp_solver->xcond->memory_assign(
        link->dims->qp_solver->xcond_dims, zoro_nlp_opts(link)->qp_solver_opts->xcond_opts,
        memset(start, 0, (char *)memory->solver_memory - start));
    zoro_set_qp_warm_start(link, 0);
#if ZORO_RTI_KNOWS_FIRST_CALL
    if (zoro_is_rti(link->config))
        ((ocp_nlp_sqp_rti_memory *)link->solver.mem)->is_first_call = true;
#endif
}

/* Zero may be a singular point of the algebraic equations. So they start from the iterate's z, or
 * from the user's guess if there is none yet. */
static void restart_algebraic_states(const zoro_link *link, int k, double *z)
{
    const zoro_stage *s = link->stage + k;
    const double *from = link->memory->sim_guess[k].pa + s->nx;
    for (int i = 0; i < s->nz; i++)
        if (s->z[i] != 0.0 && zoro_all_finite(s->nz, s->z))
            from = s->z;
    memcpy(z, from, sizeof(double) * s->nz);
}

/* The implicit integrators start from their last results. */
ZORO_API void zoro_restart_integrators(const zoro_link *link, int with_z)
{
    for (int k = 0; k < link->problem.N; k++) {
        if (link->config->dynamics[k]->compute_fun != ocp_nlp_dynamics_cont_compute_fun)
            continue;
        sim_config *sim = link->config->dynamics[k]->sim_solver;
        void *dims = ((ocp_nlp_dynamics_cont_dims *)link->dims->dynamics[k])->sim;
        void *opts = ((ocp_nlp_dynamics_cont_opts *)zoro_nlp_opts(link)->dynamics[k])->sim_solver;
        void *memory = ((ocp_nlp_dynamics_cont_memory *)link->memory->dynamics[k])->sim_solver;

        if (sim->evaluate == sim_irk) {
            memset(((sim_irk_memory *)memory)->xdot, 0, sizeof(double) * link->stage[k].nx);
            if (with_z)
                restart_algebraic_states(link, k, ((sim_irk_memory *)memory)->z);
        } else if (sim->evaluate == sim_lifted_irk) {
            sim->memory_assign(sim, dims, opts, memory);
            link->memory->set_sim_guess[k] =
                false; /* old releases' reset sets one, and exit on it */
        } else if (sim->evaluate == sim_gnsf) {
            memset(((sim_gnsf_memory *)memory)->phi_guess, 0,
                   sizeof(double) * ((sim_gnsf_dims *)dims)->n_out);
        }
    }
}

/* A linearisation must follow at once: with zeros for its NaN, the old one would pass for sound.
 * acados takes one block for the memory and the work space after it. The QP solver's part and
 * the costs' are spared: they may hold scalings and factors that are not computed again. */
ZORO_API void zoro_renew_if_soiled(zoro_link *link)
{
    const ocp_nlp_memory *memory = link->memory;
    const int N = link->problem.N;
    if (!link->soiled)
        return;

    renew_condensing(link);
    int found = zoro_scrub(link->solver.mem, memory->qp_solver_mem);
    found |= zoro_scrub((char *)memory->qp_solver_mem->solver_memory + qp_solver_size(link),
                        memory->cost[0]);
    found |= zoro_scrub(MODULE_END(link, cost, N, memory, memory), link->solver.work);
    for (int k = 0; k <= N; k++) {
        double *gradient = link->config->cost[k]->memory_get_grad_ptr(memory->cost[k])->pa;
        zoro_scrub(gradient, gradient + link->dims->nv[k]);
    }
    zoro_scrub_work_space(link);
    if (found) /* even their finite results then belong to a bad sample */
        zoro_restart_integrators(link, 1);
    link->soiled = 0;
}
