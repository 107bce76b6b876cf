/* The functions of zoro_update.h that run the filter. Included after control_loop.c. */

/* Points `*matrix` at a whole covariance of n rows, or at NULL if there is none. */
static zoro_status whole_covariance(embedded_capsule *capsule, int n, const double **matrix,
                                    int count)
{
    double *whole = ((embedded_state *)capsule->custom_update_memory)->covariance;
    if (!*matrix || count != n)
        return (*matrix ? n && count == n * n : !count) ? ZORO_OK : ZORO_BAD_ARGUMENT;
    for (int i = 0; i < n * n; i++)
        whole[i] = i % (n + 1) ? 0.0 : (*matrix)[i / n];
    *matrix = whole;
    return ZORO_OK;
}

int SOLVER(zoro_estimate_size)(embedded_capsule *capsule)
{
    return link_of(capsule) ? zoro_estimate_size(link_of(capsule)->tube) : -1;
}

zoro_status SOLVER(zoro_estimate_start)(embedded_capsule *capsule, double *estimate,
                                        const double *x, const double *P, int count)
{
    REQUIRE_TUBE(capsule);
    const zoro_status status =
        estimate && x ? whole_covariance(capsule, ZORO_ONLY_NX, &P, count) : ZORO_BAD_ARGUMENT;
    return conclude(capsule,
                    status ? status : zoro_estimate_start(stepper_of(capsule), x, P, estimate));
}

zoro_status SOLVER(zoro_estimate_predict)(embedded_capsule *capsule, double *estimate,
                                          const double *u, double dt)
{
    REQUIRE_TUBE(capsule);
    if (!estimate || !u || !(dt >= 0.0))
        return conclude(capsule, ZORO_BAD_ARGUMENT);
    return conclude(capsule, zoro_estimate_predict(stepper_of(capsule), estimate, u, dt, estimate));
}

zoro_status SOLVER(zoro_estimate_correct)(embedded_capsule *capsule, double *estimate,
                                          const double *y, const double *V, int count)
{
    REQUIRE_TUBE(capsule);
    const int ny = embedded_plan.options.outputs;
    zoro_status status =
        estimate && y ? whole_covariance(capsule, ny, &V, count) : ZORO_BAD_ARGUMENT;
    if (!status)
        status = zoro_estimate_correct(stepper_of(capsule), estimate, y, V, estimate);
    return conclude(capsule, status);
}

zoro_status SOLVER(zoro_set_P0_estimate)(embedded_capsule *capsule, const double *estimate)
{
    REQUIRE_TUBE(capsule);
    zoro_tube *tube = link_of(capsule)->tube;
    return conclude(capsule, estimate ? zoro_use_estimate(tube, estimate, 1) : ZORO_BAD_ARGUMENT);
}
