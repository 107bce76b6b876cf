/* What the model gets wrong in a measured step, and learning from that. */
#include "iteration.h"

/* Also leaves (u, x) in `measured`. */
static zoro_status judge_step(zoro_stepper *stepper, const zoro_transition *step, double *error)
{
    const zoro_stage *s = stepper->link->stage;
    double *ux = stepper->measured;
    const zoro_status status = zoro_nominal_step(stepper, step->x, step->u, error);

    if (status)
        return status;
    for (int i = 0; i < s[1].nx; i++)
        error[i] = step->x_next[i] - error[i];
    memcpy(ux, step->u, sizeof(double) * s->nu);
    memcpy(ux + s->nu, step->x, sizeof(double) * s->nx);
    return ZORO_OK;
}

/* With the step's own parameters at the first stage for that long. */
static zoro_status take_transition(zoro_stepper *stepper, const zoro_transition *step,
                                   double *error, int learns)
{
    zoro_link *link = stepper->link;
    const int np = step->p ? zoro_data_size(stepper, 0, "p") : 0;
    double *own = stepper->saved_data;
    zoro_status status;

    if (zoro_link_stale(link))
        return ZORO_STALE;
    if (!zoro_all_finite(link->stage->nx, step->x) ||
        !zoro_all_finite(link->stage[1].nx, step->x_next))
        return ZORO_NOT_FINITE;
    if (step->p && ((status = zoro_data_get(stepper, 0, "p", own, np)) ||
                    (status = zoro_data_set(stepper, 0, "p", step->p, np))))
        return status;
    if (!(status = judge_step(stepper, step, error)) && learns)
        status = zoro_learn_error(link->tube, stepper->measured, error);
    if (step->p) {
        zoro_data_set(stepper, 0, "p", own, np);
        zoro_gather_parameters(link);
    }
    return status;
}

ZORO_API zoro_status zoro_model_error(zoro_stepper *stepper, const zoro_transition *step,
                                      double *error)
{
    return take_transition(stepper, step, error, 0);
}

ZORO_API zoro_status zoro_learn(zoro_stepper *stepper, const zoro_transition *step)
{
    const zoro_stage *s = stepper->link->stage;
    if (!zoro_get_process(stepper->link->tube))
        return ZORO_UNSUPPORTED;
    return take_transition(stepper, step, stepper->measured + s->nu + s->nx, 1);
}
