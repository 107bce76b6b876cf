/* The functions of zoro_update.h that set more than one matrix. Included after interface.c. */

/* Writes one bound vector's share of an array like gamma's. */
static zoro_status write_factors(const zoro_link *link, int stage, const char *name,
                                 const double *values, int count, double *factors)
{
    const zoro_field field = zoro_find_field(link, stage, name);
    if (field.count < 0 || field.count != count || (count && !values))
        return ZORO_BAD_ARGUMENT;
    zoro_status status = check_amounts(count, values);
    for (int i = 0; i < count && !status; i++)
        if (values[i] != 0.0 && find_row(link, stage, field, i) < 0)
            status = ZORO_BAD_ARGUMENT;
    for (int i = 0; i < count && !status; i++) {
        const int row = find_row(link, stage, field, i);
        if (row >= 0)
            factors[field.side * link->rows->count + row] = values[i];
    }
    return status;
}

zoro_status SOLVER(zoro_set_gamma)(embedded_capsule *capsule, double gamma)
{
    REQUIRE_TUBE(capsule);
    embedded_state *state = capsule->custom_update_memory;
    const zoro_status status = check_amount(gamma);
    for (int i = 0; !status && i < 2 * state->link->rows->count; i++)
        state->gamma[i] = gamma;
    state->has_gamma |= !status;
    return conclude(capsule, status);
}

zoro_status SOLVER(zoro_set_gamma_at)(embedded_capsule *capsule, int stage, const char *field,
                                      const double *gamma, int count)
{
    REQUIRE_TUBE(capsule);
    embedded_state *state = capsule->custom_update_memory;
    if (!state->has_gamma)
        zoro_get(state->link->tube, ZORO_GAMMA, 0, state->gamma);
    const zoro_status status = write_factors(state->link, stage, field, gamma, count, state->gamma);
    state->has_gamma |= !status;
    return conclude(capsule, status);
}

zoro_status SOLVER(zoro_set_backoff)(embedded_capsule *capsule, int stage, const char *field,
                                     const double *backoff, int count)
{
    REQUIRE_TUBE(capsule);
    zoro_link *link = link_of(capsule);
    const zoro_status status = zoro_link_set_backoff(link, stage, field, backoff, count);
    return conclude(capsule, status ? status : zoro_link_tighten(link));
}

static zoro_status set_weight(zoro_tube *tube, zoro_input input, const double *data, int count)
{
    if (!data && EMBEDDED_INTEGRATED_COST) /* which has no Hessian to ask for */
        return ZORO_UNSUPPORTED;
    return data || count ? set_by_count(tube, input, data, count, 0)
                         : zoro_set(tube, input, NULL, ZORO_FROM_MODEL);
}

zoro_status SOLVER(zoro_set_riccati)(embedded_capsule *capsule, const double *weight, int count,
                                     const double *weight_e, int count_e, int barrier, double tau)
{
    REQUIRE_TUBE(capsule);
    zoro_tube *tube = link_of(capsule)->tube;
    zoro_status status = !weight == !weight_e ? ZORO_OK : ZORO_BAD_ARGUMENT;
    status = status ? status : set_weight(tube, ZORO_WEIGHT, weight, count);
    status = status ? status : set_weight(tube, ZORO_WEIGHT_E, weight_e, count_e);
    return conclude(capsule, status ? status : zoro_use_riccati(tube, barrier, tau));
}

zoro_status SOLVER(zoro_set_tau_at)(embedded_capsule *capsule, int stage, const char *field,
                                    const double *tau, int count)
{
    REQUIRE_TUBE(capsule);
    const embedded_state *state = capsule->custom_update_memory;
    zoro_tube *tube = state->link->tube;
    if (!zoro_needs_distances(tube))
        return conclude(capsule, ZORO_BAD_ARGUMENT);
    zoro_get(tube, ZORO_TAU, 0, state->tau);
    for (int i = 0; tube->now.input[ZORO_TAU].trivial && i < 2 * tube->rows.count; i++)
        state->tau[i] = tube->now.tau;
    const zoro_status status = write_factors(state->link, stage, field, tau, count, state->tau);
    return conclude(capsule, status ? status : zoro_set(tube, ZORO_TAU, state->tau, ZORO_MATRIX));
}

zoro_status SOLVER(zoro_replace_disturbance)(embedded_capsule *capsule, int ellipsoid, int nd,
                                             const double *G, int G_count, const double *set,
                                             int count)
{
    REQUIRE_TUBE(capsule);
    zoro_tube *tube = link_of(capsule)->tube;
    zoro_status status = zoro_use_disturbance(tube, ellipsoid ? ZORO_ELLIPSOID : ZORO_BOX, nd);
    status = status ? status : set_by_count(tube, ZORO_DISTURBANCE_G, G, G_count, 0);
    return conclude(capsule, status ? status : set_by_count(tube, ZORO_DISTURBANCE, set, count, 0));
}
