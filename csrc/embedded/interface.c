/* The functions of zoro_update.h. The generated file defines SOLVER(name), the EMBEDDED_
 * macros, `embedded_plan`, `embedded_globals`, `embedded_settings` and `embedded_resume`, and then
 * includes this. */

typedef SOLVER(solver_capsule) embedded_capsule;

typedef struct {
    zoro_link *link;
    zoro_stepper *stepper;
    zoro_status status;
    int stage;
    /* A new gamma waits here for the update. In the tube it would move the bounds unchecked. */
    int has_gamma;
    double *gamma, *tau; /* for each side of each row */
    double *covariance;  /* one that the filter was given as a diagonal */
} embedded_state;

static zoro_link *link_of(embedded_capsule *capsule)
{
    embedded_state *state = capsule ? capsule->custom_update_memory : NULL;
    if (!state || !state->link)
        return NULL;
    zoro_link_follow(state->link, capsule->nlp_solver);
    return state->link;
}

/* Accepts or reverts what the call changed, and records how it went. */
static zoro_status conclude(embedded_capsule *capsule, zoro_status status)
{
    embedded_state *state = capsule->custom_update_memory;
    state->stage = status ? zoro_get_fault(state->link->tube)->stage : -1;
    zoro_get_fault(state->link->tube)->stage = -1;
    if (status)
        zoro_link_revert(state->link);
    else
        zoro_accept(state->link->tube);
    return state->status = status;
}

zoro_status SOLVER(zoro_status)(embedded_capsule *capsule, int *stage)
{
    const embedded_state *state = capsule ? capsule->custom_update_memory : NULL;
    if (stage)
        *stage = state ? state->stage : -1;
    return state ? state->status : capsule ? ZORO_NO_MEMORY : ZORO_BAD_ARGUMENT;
}

/* acados ignores a failure to create the tube, so every later call reports it. */
#define REQUIRE_TUBE(capsule)                                                                      \
    if (!link_of(capsule))                                                                         \
    return SOLVER(zoro_status)(capsule, NULL)

/* A new gamma goes into the tube only together with an update. */
static zoro_status apply_gamma(const embedded_state *state)
{
    return state->has_gamma ? zoro_set(state->link->tube, ZORO_GAMMA, state->gamma, ZORO_MATRIX)
                            : ZORO_OK;
}

static zoro_status update_inside_solve(zoro_link *link, void *capsule)
{
    const zoro_status status =
        link->due ? apply_gamma(((embedded_capsule *)capsule)->custom_update_memory) : ZORO_OK;
    return conclude(capsule, status ? status : zoro_update_if_due(link, NULL));
}

/* acados goes on after a failure to create the tube, and an automatic solver would be nominal. */
static int refuse_to_solve(void *config, void *dims, void *in, void *out, void *opts, void *memory,
                           void *work)
{
    (void)config, (void)dims, (void)in, (void)out, (void)opts, (void)memory, (void)work;
    return ACADOS_QP_FAILURE;
}

static int set_stage_parameters(void *capsule, int stage, double *p, int count)
{
    return SOLVER(acados_update_params)(capsule, stage, p, count);
}

static zoro_status create_state(embedded_capsule *capsule, embedded_state *state)
{
    const zoro_solver solver = {capsule->nlp_config, capsule->nlp_dims, capsule->nlp_in,
                                capsule->nlp_out, capsule->nlp_solver};
    const zoro_settings settings = {.set_parameters = set_stage_parameters,
                                    .capsule = capsule,
                                    .parameter_count = EMBEDDED_PARAMETERS};
    zoro_link *link;
    double bytes;
    zoro_status status = zoro_link_create(&solver, &embedded_plan, &link, &bytes);

    if (status)
        return status;
    if ((EMBEDDED_GLOBALS &&
         (status = zoro_link_set_globals(link, embedded_globals, EMBEDDED_GLOBALS))) ||
        (status = embedded_settings(link->tube)) ||
        (status = zoro_stepper_create(link, &settings, &state->stepper)) ||
        (status = zoro_link_attach(link))) {
        zoro_link_destroy(link);
        return status;
    }
    if ((status = embedded_resume(state->stepper, capsule->nlp_opts))) {
        zoro_link_detach(link);
        zoro_link_destroy(link);
        return status;
    }
    state->link = link;
    if (EMBEDDED_AUTOMATIC)
        link->automatic = (zoro_qp_callbacks){update_inside_solve, NULL, capsule};
    return conclude(capsule, ZORO_OK);
}

int custom_update_init_function(embedded_capsule *capsule)
{
    const size_t sides = 2 * (size_t)embedded_plan.first[embedded_plan.N + 1];
    const size_t n = zoro_max(ZORO_ONLY_NX, embedded_plan.options.outputs);
    embedded_state *state = capsule->custom_update_memory =
        calloc(1, sizeof *state + (2 * sides + n * n) * sizeof(double));
    if (state) {
        state->gamma = (double *)(state + 1);
        state->tau = state->gamma + sides;
        state->covariance = state->tau + sides;
        state->stage = -1;
        state->status = create_state(capsule, state);
    }
    if (EMBEDDED_AUTOMATIC && !link_of(capsule))
        capsule->nlp_config->evaluate = refuse_to_solve;
    return SOLVER(zoro_status)(capsule, NULL);
}

int custom_update_terminate_function(embedded_capsule *capsule)
{
    embedded_state *state = capsule->custom_update_memory;
    if (link_of(capsule))
        zoro_link_detach(state->link);
    if (state) {
        zoro_stepper_destroy(state->stepper);
        zoro_link_destroy(state->link);
    }
    free(state);
    capsule->custom_update_memory = NULL;
    return ZORO_OK;
}

/* `kind` is 0, or ZORO_CONTINUOUS. */
static zoro_status set_by_count(zoro_tube *tube, zoro_input input, const double *data, int count,
                                int kind)
{
    const int stages = zoro_input_stages(tube->problem, input), added = input == ZORO_W_ADD;
    const int box = input == ZORO_DISTURBANCE && zoro_get_disturbance_kind(tube) == ZORO_BOX;
    const int square = input != ZORO_G && input != ZORO_DISTURBANCE_G && input != ZORO_K && !box;
    int shape[2];
    zoro_shape(tube, input, 0, shape);
    const double size = (double)shape[0] * shape[1];

    if (count > 0 && count == stages * size)
        return zoro_set(tube, input, data, ZORO_STAGEWISE | kind);
    if (count > 0 && count == size && !added)
        return zoro_set(tube, input, data, ZORO_MATRIX | kind);
    if (count > 0 && count == (added ? stages : 1.0) * shape[0] && square)
        return zoro_set(tube, input, data, ZORO_DIAGONAL | (added ? ZORO_STAGEWISE : 0) | kind);
    return ZORO_BAD_ARGUMENT;
}

int custom_update_function(embedded_capsule *capsule, double *data, int count)
{
    REQUIRE_TUBE(capsule);
    zoro_link *link = link_of(capsule);
    const embedded_state *state = capsule->custom_update_memory;
    zoro_status status = count ? set_by_count(link->tube, ZORO_P0, data, count, 0) : ZORO_OK;
    if (!status)
        status = apply_gamma(state);
    return conclude(capsule, status ? status : zoro_link_update(link));
}

zoro_status SOLVER(zoro_update)(embedded_capsule *capsule)
{
    return (zoro_status)custom_update_function(capsule, NULL, 0);
}

#define DEFINE_SETTER(name, input, kind)                                                           \
    zoro_status SOLVER(name)(embedded_capsule * capsule, const double *data, int count)            \
    {                                                                                              \
        REQUIRE_TUBE(capsule);                                                                     \
        return conclude(capsule, set_by_count(link_of(capsule)->tube, input, data, count, kind));  \
    }
DEFINE_SETTER(zoro_set_P0, ZORO_P0, 0)
DEFINE_SETTER(zoro_set_W, ZORO_W, 0)
DEFINE_SETTER(zoro_set_W_add, ZORO_W_ADD, 0)
DEFINE_SETTER(zoro_set_G, ZORO_G, 0)
DEFINE_SETTER(zoro_set_K, ZORO_K, 0)
DEFINE_SETTER(zoro_set_Sigma, ZORO_SIGMA, 0)
DEFINE_SETTER(zoro_set_V, ZORO_V, 0)
DEFINE_SETTER(zoro_set_density, ZORO_W, ZORO_CONTINUOUS)
DEFINE_SETTER(zoro_set_disturbance, ZORO_DISTURBANCE, 0)

zoro_status SOLVER(zoro_set_p_global)(embedded_capsule *capsule, const double *values, int count)
{
    REQUIRE_TUBE(capsule);
    const zoro_status status = zoro_link_set_globals(link_of(capsule), values, count);
#if EMBEDDED_GLOBALS
    if (!status)
        SOLVER(acados_set_p_global_and_precompute_dependencies)(capsule, (double *)values, count);
#endif
    return conclude(capsule, status);
}

zoro_status SOLVER(zoro_get_P)(embedded_capsule *capsule, int stage, double *P, int count)
{
    REQUIRE_TUBE(capsule);
    if (!zoro_update_count(link_of(capsule)->tube))
        return ZORO_NO_LINEARIZATION;
    return zoro_link_get_P(link_of(capsule), stage, P, count);
}

zoro_status SOLVER(zoro_get_mean)(embedded_capsule *capsule, int stage, double *mean, int count)
{
    REQUIRE_TUBE(capsule);
    const zoro_link *link = link_of(capsule);
    if (!mean || stage < 0 || stage > link->problem.N || count != link->stage[stage].nx)
        return ZORO_BAD_ARGUMENT;
    zoro_get_mean(link->tube, stage, mean);
    return ZORO_OK;
}

zoro_status SOLVER(zoro_get_K)(embedded_capsule *capsule, int stage, double *K, int count)
{
    REQUIRE_TUBE(capsule);
    const zoro_link *link = link_of(capsule);
    if (!K || stage < 0 || stage >= link->problem.N ||
        count != link->stage[stage].nu * link->stage[stage].nx)
        return ZORO_BAD_ARGUMENT;
    zoro_get(link->tube, ZORO_K, stage, K);
    return ZORO_OK;
}

zoro_status SOLVER(zoro_get_L)(embedded_capsule *capsule, int stage, double *L, int count)
{
    REQUIRE_TUBE(capsule);
    const zoro_link *link = link_of(capsule);
    if (!L || !count || stage < 0 || stage >= link->problem.N ||
        count != link->stage[stage + 1].nx * embedded_plan.options.outputs)
        return ZORO_BAD_ARGUMENT;
    if (!zoro_update_count(link->tube))
        return ZORO_NO_LINEARIZATION;
    zoro_get_L(link->tube, stage, L);
    return ZORO_OK;
}

zoro_status SOLVER(zoro_get_backoff)(embedded_capsule *capsule, int stage, const char *field,
                                     double *backoff, int count)
{
    REQUIRE_TUBE(capsule);
    return zoro_link_get(link_of(capsule), ZORO_BACKOFF, stage, field, backoff, count);
}

zoro_status SOLVER(zoro_get_nominal)(embedded_capsule *capsule, int stage, const char *field,
                                     double *bound, int count)
{
    REQUIRE_TUBE(capsule);
    return zoro_link_get(link_of(capsule), ZORO_NOMINAL, stage, field, bound, count);
}

int SOLVER(zoro_met)(embedded_capsule *capsule)
{
    const zoro_link *link = link_of(capsule);
    int met = link ? 0 : -1;
    for (int row = 0; link && row < link->rows->count; row++)
        met += link->rows->met[row];
    return met;
}
