/* Every number that can be set on a solver at run time, so that a twin can be given the same. */
#include "acados/ocp_nlp/ocp_nlp_cost_conl.h"
#include "acados/ocp_nlp/ocp_nlp_cost_external.h"
#include "acados/ocp_nlp/ocp_nlp_cost_ls.h"
#include "acados/ocp_nlp/ocp_nlp_cost_nls.h"
#include "iteration.h"

/* A vector, or a block of a matrix. `rows` is -1 where the solver has no such field. */
typedef struct {
    int rows, columns;
    double *vector;
    struct blasfeo_dmat *matrix;
    int transposed, offset; /* it is stored transposed, from this row on */
} number_block;

typedef struct {
    struct blasfeo_dmat *W, *Cyt, *Vz, *hessian;
    double *Z, *z, *scaling;
} cost_parts;

#define COST_PARTS(m, W, Cyt, Vz, hessian)                                                         \
    (cost_parts)                                                                                   \
    {                                                                                              \
        W, Cyt, Vz, hessian, (m)->Z.pa, (m)->z.pa, &(m)->scaling                                   \
    }

static cost_parts parts_of_cost(const zoro_link *link, int k)
{
    const ocp_nlp_cost_config *cost = link->config->cost[k];
    ocp_nlp_cost_ls_model *ls = link->in->cost[k];
    ocp_nlp_cost_nls_model *nls = link->in->cost[k];
    ocp_nlp_cost_conl_model *conl = link->in->cost[k];
    ocp_nlp_cost_external_model *external = link->in->cost[k];

    if (cost->initialize == ocp_nlp_cost_ls_initialize)
        return COST_PARTS(ls, &ls->W, &ls->Cyt, &ls->Vz, NULL);
    if (cost->initialize == ocp_nlp_cost_nls_initialize)
        return COST_PARTS(nls, &nls->W, NULL, NULL, NULL);
    if (cost->initialize == ocp_nlp_cost_conl_initialize)
        return COST_PARTS(conl, NULL, NULL, NULL, NULL);
    return COST_PARTS(external, NULL, NULL, NULL, &external->numerical_hessian);
}

static number_block find_block(const zoro_link *link, int k, const char *field)
{
    const number_block none = {-1, 1, NULL, NULL, 0, 0};
    if (!field || k < 0 || k > link->problem.N)
        return none;

    const cost_parts cost = parts_of_cost(link, k);
    const zoro_dims d = link->bounds[k].dims;
    const int ns = link->dims->ns[k], ny = cost.W ? cost.W->m : 0, nv = d.nu + d.nx;
    struct blasfeo_dmat *DCt = &ZORO_MODEL(link->bounds + k, DCt);
    const struct {
        const char *name;
        number_block block;
    } fields[] = {
        {"Ts", {1, 1, k < link->problem.N ? link->in->Ts + k : NULL, NULL, 0, 0}},
        {"scaling", {1, 1, cost.scaling, NULL, 0, 0}},
        {"Zl", {ns, 1, cost.Z, NULL, 0, 0}},
        {"Zu", {ns, 1, cost.Z + ns, NULL, 0, 0}},
        {"zl", {ns, 1, cost.z, NULL, 0, 0}},
        {"zu", {ns, 1, cost.z + ns, NULL, 0, 0}},
        {"W", {ny, ny, NULL, cost.W, 1, 0}},
        {"Vu", {ny, d.nu, NULL, cost.Cyt, 1, 0}},
        {"Vx", {ny, d.nx, NULL, cost.Cyt, 1, d.nu}},
        {"Vz", {ny, d.nz, NULL, cost.Vz, 0, 0}},
        {"ext_cost_num_hess", {nv, nv, NULL, cost.hessian, 0, 0}},
        {"D", {d.ng, d.nu, NULL, DCt, 1, 0}},
        {"C", {d.ng, d.nx, NULL, DCt, 1, d.nu}},
    };
    for (size_t i = 0; i < sizeof fields / sizeof *fields; i++)
        if (!strcmp(field, fields[i].name) && (fields[i].block.vector || fields[i].block.matrix))
            return fields[i].block;
    return none;
}

static double *block_entry(const number_block *block, int at)
{
    const int i = at / block->columns, j = at % block->columns;
    if (block->vector)
        return block->vector + at;
    return block->transposed ? &BLASFEO_DMATEL(block->matrix, block->offset + j, i)
                             : &BLASFEO_DMATEL(block->matrix, i, j);
}

static int is_iterate(int stage, const char *field)
{
    return field && !stage && !strcmp(field, "iterate");
}

ZORO_API int zoro_numbers_size(const zoro_stepper *stepper, int stage, const char *field)
{
    const number_block block = find_block(stepper->link, stage, field);
    if (is_iterate(stage, field))
        return (int)zoro_iterate_size(stepper->link) + 1;
    return block.rows < 0 ? zoro_data_size(stepper, stage, field) : block.rows * block.columns;
}

ZORO_API zoro_status zoro_numbers_get(const zoro_stepper *stepper, int stage, const char *field,
                                      double *values, int count)
{
    const number_block block = find_block(stepper->link, stage, field);
    if (count < 0 || count != zoro_numbers_size(stepper, stage, field) || (count && !values))
        return ZORO_BAD_ARGUMENT;
    if (is_iterate(stage, field)) {
        zoro_save_iterate(stepper->link, values);
        values[count - 1] = stepper->just_solved;
        return ZORO_OK;
    }
    if (block.rows < 0)
        return zoro_data_get(stepper, stage, field, values, count);
    for (int i = 0; i < count; i++)
        values[i] = *block_entry(&block, i);
    return ZORO_OK;
}

ZORO_API zoro_status zoro_numbers_set(zoro_stepper *stepper, int stage, const char *field,
                                      const double *values, int count)
{
    zoro_link *link = stepper->link;
    const number_block block = find_block(link, stage, field);
    if (zoro_data_size(stepper, stage, field) >= 0)
        return zoro_data_set(stepper, stage, field, values, count);
    if (count < 0 || count != zoro_numbers_size(stepper, stage, field) || (count && !values))
        return ZORO_BAD_ARGUMENT;
    if (!zoro_all_finite(count, values))
        return ZORO_NOT_FINITE;
    if (!strcmp(field, "Ts") && *values <= 0.0)
        return ZORO_BAD_ARGUMENT;
    if (is_iterate(stage, field)) {
        zoro_load_iterate(link, values);
        stepper->just_solved = values[count - 1] != 0.0;
        return ZORO_OK;
    }
    for (int i = 0; i < count; i++)
        *block_entry(&block, i) = values[i];

    /* This makes the cost module compute anew what it keeps. */
    ocp_nlp_cost_config *cost = link->config->cost[stage];
    double scaling = *parts_of_cost(link, stage).scaling;
    cost->model_set(cost, link->dims->cost[stage], link->in->cost[stage], "scaling", &scaling);
    zoro_apply_time_steps(link);
    return ZORO_OK;
}
