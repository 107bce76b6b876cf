/* One step of the first stage's model and noise, by the solver's own integrator. */
#include "iteration.h"

enum { TOUCHED_BLOCKS = 7, PREDICTOR_MATRICES = 3 };

typedef struct {
    void *start;
    size_t bytes;
} memory_block;

/* All that the first stage's dynamics read from the iterate, or write. */
static void list_touched(const zoro_link *link, memory_block blocks[TOUCHED_BLOCKS])
{
    ocp_nlp_dynamics_config *table = link->config->dynamics[0];
    const ocp_nlp_memory *memory = link->memory;
    const ocp_qp_in *qp = memory->qp_in;

    blocks[0] = (memory_block){memory->dynamics[0],
                               table->memory_calculate_size(table, link->dims->dynamics[0],
                                                            zoro_nlp_opts(link)->dynamics[0])};
    blocks[1] = (memory_block){link->out->ux->pa, sizeof(double) * link->dims->nv[0]};
    blocks[2] = (memory_block){qp->BAbt->pA, qp->BAbt->memsize};
    blocks[3] = (memory_block){qp->RSQrq->pA, qp->RSQrq->memsize};
    blocks[4] = (memory_block){memory->dzduxt->pA, memory->dzduxt->memsize};
    blocks[5] = (memory_block){memory->z_alg->pa, sizeof(double) * link->stage->nz};
    blocks[6] = (memory_block){memory->set_sim_guess, sizeof *memory->set_sim_guess};
}

static size_t predictor_matrix_size(const zoro_link *link)
{
    const size_t n = zoro_max(link->stage[0].nx, link->stage[1].nx);
    return n * n;
}

/* In bytes: the matrices, room to check a covariance, then the blocks. */
ZORO_API size_t zoro_predictor_size(const zoro_link *link)
{
    memory_block blocks[TOUCHED_BLOCKS];
    size_t bytes = sizeof(double) * PREDICTOR_MATRICES * predictor_matrix_size(link) +
                   (size_t)zoro_covariance_work_size(link->stage->nx);
    list_touched(link, blocks);
    for (int i = 0; i < TOUCHED_BLOCKS; i++)
        bytes += blocks[i].bytes;
    return bytes;
}

static void integrate_first_stage(zoro_link *link, double *x_next, double *A)
{
    const zoro_stage *s = link->stage;
    ocp_nlp_dynamics_config *table = link->dynamics.original;
    void *memory = link->memory->dynamics[0];

    table->update_qp_matrices(table, link->dims->dynamics[0], link->in->dynamics[0],
                              zoro_nlp_opts(link)->dynamics[0], memory,
                              zoro_nlp_work(link)->dynamics[0]);
    const double *gap = table->memory_get_fun_ptr(memory)->pa;
    for (int i = 0; i < s[1].nx; i++) {
        x_next[i] = gap[i] + s[1].ux[s[1].nu + i];
        for (int j = 0; j < s->nx; j++)
            A[i * s->nx + j] = BLASFEO_DMATEL(s->BAt, s->nu + j, i);
    }
}

/* P_next += A P A', for A of shape (m, n). */
static void add_spread(int m, int n, const double *A, const double *P, double *AP, double *P_next)
{
    memset(AP, 0, sizeof(double) * m * n);
    for (int i = 0; i < m; i++) {
        for (int j = 0; j < n; j++)
            zoro_axpy(n, A[i * n + j], P + j * n, AP + i * n);
        for (int j = 0; j <= i; j++) {
            for (int l = 0; l < n; l++)
                P_next[i * m + j] += AP[i * n + l] * A[j * n + l];
            P_next[j * m + i] = P_next[i * m + j];
        }
    }
}

ZORO_API zoro_status zoro_predict(zoro_stepper *stepper, const double *x, const double *u,
                                  const double *P, double *x_next, double *P_next)
{
    zoro_link *link = stepper->link;
    const int nx = link->stage->nx, nu = link->stage->nu, next = link->stage[1].nx;
    const size_t size = predictor_matrix_size(link);
    double *A = (double *)stepper->predictor, *checked = A + size, *AP = checked + size;
    double *ux = link->out->ux->pa;
    char *saved = (char *)(AP + size) + (size_t)zoro_covariance_work_size(nx), *end = saved;
    memory_block blocks[TOUCHED_BLOCKS];
    zoro_status status;

    if (zoro_link_stale(link))
        return ZORO_STALE;
    if (!zoro_all_finite(nx, x) || !zoro_all_finite(nu, u))
        return ZORO_NOT_FINITE;
    if (P && (status = zoro_check_covariance(nx, memcpy(checked, P, sizeof(double) * nx * nx),
                                             AP + size)))
        return status;
    if ((status = zoro_gather_parameters(link)))
        return status;
    zoro_apply_time_steps(link);
    if (!link->linearized) /* old releases connect their modules only in a solve */
        ocp_nlp_alias_memory_to_submodules(link->config, link->dims, link->in, link->out,
                                           zoro_nlp_opts(link), link->memory, zoro_nlp_work(link));

    list_touched(link, blocks);
    for (int i = 0; i < TOUCHED_BLOCKS; end += blocks[i++].bytes)
        memcpy(end, blocks[i].start, blocks[i].bytes);
    if (link->soiled) { /* a failed step is only cleared up before the next linearisation */
        for (int i = 0; i < TOUCHED_BLOCKS; i++)
            zoro_scrub(blocks[i].start, (char *)blocks[i].start + blocks[i].bytes);
        zoro_scrub_work_space(link);
    }
    for (int i = 0; i < nu + nx; i++)
        ux[i] = i < nu ? u[i] : x[i - nu];
    integrate_first_stage(link, x_next, A);
    status = zoro_all_finite(next, x_next) && zoro_all_finite((size_t)next * nx, A)
                 ? zoro_step_noise(link->tube, 0, ux, x_next, P_next)
                 : ZORO_BAD_DYNAMICS;
    for (int i = 0; i < TOUCHED_BLOCKS; saved += blocks[i++].bytes)
        memcpy(blocks[i].start, saved, blocks[i].bytes);

    if (status == ZORO_BAD_DYNAMICS) {
        zoro_get_fault(link->tube)->stage = 0;
        zoro_scrub_work_space(link);
    }
    if (!status && P)
        add_spread(next, nx, A, checked, AP, P_next);
    return status;
}
