/* What a solve makes of each QP's step: it damps it, or mixes it with the last ones. */
#include "solve.h"

/* Acceleration starts once no variable moves by more than this share of its range. The iteration
 * is nearly linear there. */
#define SMALL_STEP 0.1
/* It also starts under this share, which is too small for all but the steepest direction. */
#define STIFF 0.5
/* A mixed iterate is taken back if its step is longer by this factor than the one before. */
#define WORSE 1.5
#define SETBACKS_ALLOWED 3

double zoro_last_step(const zoro_link *link)
{
    double step = 0.0;
    for (int k = 0; k <= link->problem.N; k++)
        for (int i = 0; i < link->stage[k].nu + link->stage[k].nx; i++)
            step = fmax(step, fabs(link->memory->qp_out->ux[k].pa[i]));
    return step;
}

static void go_to_damped(zoro_solve_state *s, const zoro_fixed_point *it)
{
    zoro_damping_next(&it->damping, s->next);
    zoro_load_iterate(s->stepper->link, s->next);
}

static void stop_mixing(zoro_fixed_point *it)
{
    zoro_anderson_restart(&it->anderson);
    it->mixed = 0;
}

void zoro_forget_steps(zoro_fixed_point *it)
{
    zoro_damping_restart(&it->damping);
    stop_mixing(it);
}

/* Leaves the iterate in `next`, and the way to it in `step`. */
void zoro_measure_step(zoro_solve_state *s, const double *from)
{
    zoro_save_iterate(s->stepper->link, s->next);
    for (size_t i = 0; i < s->norm.size; i++)
        s->step[i] = s->next[i] - from[i];
}

/* Shortens the step just measured, if need be. Returns 0 if it went back instead. */
static int damp(zoro_solve_state *s, zoro_fixed_point *it)
{
    zoro_damping *damping = &it->damping;
    int stands = zoro_damping_observe(damping, it->from, s->step, it->mixed);

    if (zoro_damping_runs_away(damping) && zoro_damping_retreat(damping)) {
        zoro_step_norm_forget(&s->norm);
        zoro_step_norm_cover(&s->norm, damping->first.w);
        zoro_damping_next(damping, s->next);
        zoro_step_norm_cover(&s->norm, s->next);
        stands = 0;
    } else if (stands) {
        zoro_step_norm_cover(&s->norm, s->next);
    }
    if (damping->share < 1.0)
        go_to_damped(s, it);
    return stands;
}

static void mix(zoro_solve_state *s, zoro_fixed_point *it)
{
    zoro_link *link = s->stepper->link;
    it->mixed = zoro_anderson_mix(&it->anderson, it->from, s->step, it->damping.share, s->next);
    if (!it->mixed)
        return;
    zoro_load_iterate(link, s->next);
    for (int k = 0; k <= link->problem.N; k++)
        for (int i = 0; i < link->out->lam[k].m; i++)
            link->out->lam[k].pa[i] = fmax(link->out->lam[k].pa[i], 0.0);
}

/* Goes to where the iteration would be without the last mix, or else takes a shorter step from an
 * earlier iterate. Returns 0 if it can do neither. */
int zoro_go_back(zoro_solve_state *s, zoro_fixed_point *it)
{
    if (!it->mixed && !zoro_damping_retreat(&it->damping))
        return 0;
    it->setbacks += it->mixed;
    stop_mixing(it);
    go_to_damped(s, it);
    zoro_clear_solver_memory(s->stepper->link, 0);
    s->rests = 0;
    return 1;
}

static int mixing_helps(const zoro_solve_state *s, const zoro_fixed_point *it)
{
    /* Steps within the tolerance are mostly the QP solver's rounding. */
    return it->damping.share < STIFF ||
           (it == &s->steps && zoro_step_reach(&s->norm, s->step) < SMALL_STEP &&
            zoro_last_step(s->stepper->link) > s->options->tolerance);
}

/* Damps and accelerates the step that has led to the solver's iterate. Returns whether that has
 * moved the iterate. */
int zoro_follow_step(zoro_solve_state *s, zoro_fixed_point *it)
{
    const zoro_step_norm *norm = &s->norm;
    const double *last = it->damping.last.f;

    zoro_measure_step(s, it->from);
    if (it->mixed && !(zoro_step_product(norm, s->step, s->step) <=
                       WORSE * WORSE * zoro_step_product(norm, last, last)))
        return zoro_go_back(s, it);
    if (damp(s, it) && s->options->accelerate && it->setbacks < SETBACKS_ALLOWED &&
        mixing_helps(s, it))
        mix(s, it);
    else
        stop_mixing(it);
    return it->mixed || it->damping.share < 1.0;
}

/* Where acados's loop was asked for, a single iteration is that of `step`. */
zoro_status zoro_solve_qp(zoro_solve_state *s)
{
    zoro_stepper *stepper = s->stepper;
    if (zoro_uses_own_loop(stepper, ZORO_SOLVE) && zoro_uses_own_loop(stepper, ZORO_STEP))
        return zoro_run_own_loop(stepper, 1, 0.0, 0);
    return zoro_take_step(stepper);
}
