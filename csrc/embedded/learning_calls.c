/* The functions of zoro_update.h that teach a process, and read it. Included after
 * control_loop.c. */

zoro_status SOLVER(zoro_learn)(embedded_capsule *capsule, const double *x, const double *u,
                               const double *x_next, const double *p, int p_count)
{
    REQUIRE_TUBE(capsule);
    const zoro_transition step = {x, u, x_next, p};
    if (!x || !u || !x_next || (p ? !p_count || p_count != EMBEDDED_PARAMETERS : p_count))
        return conclude(capsule, ZORO_BAD_ARGUMENT);
    if (!zoro_all_finite(link_of(capsule)->stage->nu, u) || !zoro_all_finite(p_count, p))
        return conclude(capsule, ZORO_NOT_FINITE);
    return conclude(capsule, zoro_learn(stepper_of(capsule), &step));
}

static const zoro_process_data *learned_data(embedded_capsule *capsule)
{
    const zoro_process *process = link_of(capsule) ? zoro_get_process(link_of(capsule)->tube) : 0;
    return process ? zoro_process_contents(process) : NULL;
}

int SOLVER(zoro_learned_count)(embedded_capsule *capsule)
{
    return learned_data(capsule) ? learned_data(capsule)->points : -1;
}

zoro_status SOLVER(zoro_get_learned)(embedded_capsule *capsule, int point, double *z, int z_count,
                                     double *y, int y_count)
{
    REQUIRE_TUBE(capsule);
    const zoro_process_data *data = learned_data(capsule);
    if (!data)
        return ZORO_UNSUPPORTED;
    if (!z || !y || point < 0 || point >= data->points || z_count != data->inputs ||
        y_count != data->outputs)
        return ZORO_BAD_ARGUMENT;
    memcpy(z, data->z + (size_t)point * z_count, sizeof(double) * z_count);
    memcpy(y, data->y + (size_t)point * y_count, sizeof(double) * y_count);
    return ZORO_OK;
}
