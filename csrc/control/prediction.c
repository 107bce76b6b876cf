/* The filter's calls. Its time update takes the first stage's model, by the solver's own
 * integrator. */
#include "acados/sim/sim_erk_integrator.h"
#include "acados/sim/sim_irk_integrator.h"
#include "iteration.h"

enum { TOUCHED_BLOCKS = 8 };

#define MOST_STEPS 1e6
/* A sum of times may miss a whole number of steps by rounding. */
#define NEARLY_WHOLE 1e-9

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
    blocks[7] = (memory_block){link->out->ux[1].pa, sizeof(double) * link->dims->nv[1]};
}

ZORO_API size_t zoro_predictor_size(const zoro_link *link)
{
    memory_block blocks[TOUCHED_BLOCKS];
    size_t bytes = 0;
    list_touched(link, blocks);
    for (int i = 0; i < TOUCHED_BLOCKS; i++)
        bytes += blocks[i].bytes;
    return bytes;
}

/* Linearises the first stage at x and u, and leaves the result as the second stage's state. */
static zoro_status integrate_first_stage(zoro_link *link, const double *x, const double *u)
{
    const zoro_stage *s = link->stage;
    ocp_nlp_dynamics_config *table = link->dynamics.original;
    void *memory = link->memory->dynamics[0];
    double *ux = link->out->ux->pa, *next = link->out->ux[1].pa + s[1].nu;

    for (int i = 0; i < s->nu + s->nx; i++)
        ux[i] = i < s->nu ? u[i] : x[i - s->nu];
    memset(next, 0, sizeof(double) * s[1].nx); /* so the gap is the next state */
    table->update_qp_matrices(table, link->dims->dynamics[0], link->in->dynamics[0],
                              zoro_nlp_opts(link)->dynamics[0], memory,
                              zoro_nlp_work(link)->dynamics[0]);
    memcpy(next, table->memory_get_fun_ptr(memory)->pa, sizeof(double) * s[1].nx);
    return zoro_all_finite(s[1].nx, next) ? ZORO_OK : ZORO_BAD_DYNAMICS;
}

/* Discrete dynamics have no length of their own, and GNSF has built it into its matrices. */
static int takes_any_length(const zoro_link *link)
{
    if (link->stage->dt == link->in->Ts)
        return 0;
    const sim_config *integrator = link->config->dynamics[0]->sim_solver;
    return integrator->evaluate == sim_erk || integrator->evaluate == sim_irk;
}

/* Whole steps, and then the rest. */
static zoro_status take_steps(zoro_stepper *stepper, const double *u, double steps, int order)
{
    zoro_link *link = stepper->link;
    double *length = (double *)link->stage->dt;
    const double usual = *length;
    zoro_status status = ZORO_OK;

    for (; steps > 0.0 && !status; steps -= 1.0) {
        const double share = fmin(steps, 1.0);
        *length = share * usual;
        if (!(status = integrate_first_stage(link, zoro_estimator_state(stepper->estimator), u)))
            status = zoro_estimator_advance(stepper->estimator, share, order);
    }
    *length = usual;
    return status;
}

/* Saves what integrating the first stage would change in acados. */
static zoro_status borrow_first_stage(zoro_stepper *stepper, const double *u)
{
    zoro_link *link = stepper->link;
    char *end = stepper->predictor;
    memory_block blocks[TOUCHED_BLOCKS];
    zoro_status status;

    if (!zoro_all_finite(link->stage->nu, u))
        return ZORO_NOT_FINITE;
    if ((status = zoro_gather_parameters(link)))
        return status;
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
    return ZORO_OK;
}

/* Puts that back, and passes the integration's status on. */
static zoro_status return_first_stage(zoro_stepper *stepper, zoro_status status)
{
    zoro_link *link = stepper->link;
    const char *saved = stepper->predictor;
    memory_block blocks[TOUCHED_BLOCKS];

    list_touched(link, blocks);
    for (int i = 0; i < TOUCHED_BLOCKS; saved += blocks[i++].bytes)
        memcpy(blocks[i].start, saved, blocks[i].bytes);
    if (status == ZORO_BAD_DYNAMICS) {
        zoro_get_fault(link->tube)->stage = 0;
        zoro_scrub_work_space(link);
    }
    return status;
}

/* Moves the filter's estimate on, and leaves acados as it was. */
static zoro_status advance_estimate(zoro_stepper *stepper, const double *u, double steps, int order)
{
    const zoro_status status = borrow_first_stage(stepper, u);
    return status ? status : return_first_stage(stepper, take_steps(stepper, u, steps, order));
}

ZORO_API zoro_status zoro_nominal_step(zoro_stepper *stepper, const double *x, const double *u,
                                       double *x_next)
{
    const zoro_stage *next = stepper->link->stage + 1;
    zoro_status status;

    zoro_apply_time_steps(stepper->link);
    if ((status = borrow_first_stage(stepper, u)))
        return status;
    status = integrate_first_stage(stepper->link, x, u);
    memcpy(x_next, next->ux + next->nu, sizeof(double) * next->nx);
    return return_first_stage(stepper, status);
}

static zoro_status hand_out(zoro_stepper *stepper, double dt, double *estimate)
{
    const double *result = zoro_estimator_state(stepper->estimator);
    const zoro_status status = zoro_estimator_finish(stepper->estimator, dt);
    if (!status)
        memcpy(estimate, result,
               sizeof(double) * zoro_estimate_length(stepper->link->tube, result));
    return status;
}

ZORO_API zoro_status zoro_estimate_start(zoro_stepper *stepper, const double *x, const double *P,
                                         double *estimate)
{
    const zoro_link *link = stepper->link;
    zoro_status status = zoro_make_room_for_estimate(link->tube);
    if (status || (status = zoro_estimator_start(stepper->estimator, link->stage->nx, x, P)))
        return status;
    return hand_out(stepper, 0.0, estimate);
}

ZORO_API zoro_status zoro_estimate_predict(zoro_stepper *stepper, const double *estimate,
                                           const double *u, double dt, double *next)
{
    zoro_link *link = stepper->link;
    zoro_status status;

    if (zoro_link_stale(link))
        return ZORO_STALE;
    zoro_apply_time_steps(link);
    dt = dt < 0.0 ? zoro_sample_time(stepper) : dt;
    double steps = dt / *link->stage->dt;
    const int whole = fabs(steps - round(steps)) <= NEARLY_WHOLE * fmax(steps, 1e-6);
    steps = whole ? round(steps) : steps;
    if (!(steps <= MOST_STEPS))
        return ZORO_BAD_ARGUMENT;
    if ((!whole && !takes_any_length(link)) || link->stage[1].nx != link->stage->nx)
        return ZORO_UNSUPPORTED;
    if ((status = zoro_estimator_load(stepper->estimator, estimate, link->stage->nx)) ||
        (status = advance_estimate(stepper, u, steps, 2)))
        return status;
    return hand_out(stepper, dt, next);
}

static zoro_status measure_estimate(zoro_stepper *stepper, const double *y, const double *V)
{
    zoro_link *link = stepper->link;
    int shape[2];

    zoro_shape(link->tube, ZORO_V, 0, shape);
    if (!shape[0])
        return ZORO_UNSUPPORTED;
    const zoro_status status = zoro_link_stale(link) ? ZORO_STALE : zoro_gather_parameters(link);
    return status ? status : zoro_estimator_measure(stepper->estimator, y, V);
}

ZORO_API zoro_status zoro_estimate_correct(zoro_stepper *stepper, const double *estimate,
                                           const double *y, const double *V, double *next)
{
    zoro_status status =
        zoro_estimator_load(stepper->estimator, estimate, stepper->link->stage[1].nx);
    if (status || (status = measure_estimate(stepper, y, V)))
        return status;
    return hand_out(stepper, 0.0, next);
}

/* ---- The same filter, for those who keep x and P alone ---- */

static zoro_status hand_out_moments(zoro_stepper *stepper, double *x, double *P)
{
    const double *result = zoro_estimator_state(stepper->estimator);
    zoro_estimate_parts parts;
    zoro_status status = zoro_estimator_finish(stepper->estimator, 0.0);
    if (status || (status = zoro_read_estimate(stepper->link->tube, result, &parts)))
        return status;
    memcpy(x, parts.x, sizeof(double) * parts.nx);
    memcpy(P, parts.P, sizeof(double) * parts.nx * parts.nx);
    return ZORO_OK;
}

ZORO_API zoro_status zoro_predict(zoro_stepper *stepper, const double *x, const double *u,
                                  const double *P, double *x_next, double *P_next)
{
    zoro_link *link = stepper->link;
    zoro_status status;

    if (zoro_link_stale(link))
        return ZORO_STALE;
    zoro_apply_time_steps(link);
    if ((status = zoro_estimator_start(stepper->estimator, link->stage->nx, x, P)) ||
        (status = advance_estimate(stepper, u, 1.0, 1)))
        return status;
    return hand_out_moments(stepper, x_next, P_next);
}

ZORO_API zoro_status zoro_correct(zoro_stepper *stepper, double *x, double *P, const double *y,
                                  const double *V)
{
    zoro_status status = zoro_estimator_start(stepper->estimator, stepper->link->stage[1].nx, x, P);
    if (status || (status = measure_estimate(stepper, y, V)))
        return status;
    return hand_out_moments(stepper, x, P);
}
