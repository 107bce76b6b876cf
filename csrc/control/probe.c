/* Lets the solver linearise at a point of the caller's, and leaves no trace of it. */
#include <stdlib.h>

#include "../include/zoro/inspect.h"
#include "acados/ocp_nlp/ocp_nlp_dynamics_cont.h"
#include "iteration.h"

/* The solver's few Newton steps would blur the comparison with another integrator. */
#define NEWTON_STEPS 40

static void exchange_options(const zoro_link *link, sim_opts *other, int exact)
{
    for (int k = 0; k < link->problem.N; k++) {
        if (link->config->dynamics[k]->compute_fun != ocp_nlp_dynamics_cont_compute_fun)
            continue;
        sim_opts *opts =
            ((ocp_nlp_dynamics_cont_opts *)zoro_nlp_opts(link)->dynamics[k])->sim_solver;
        if (exact) {
            other[k] = *opts;
            opts->newton_iter = NEWTON_STEPS;
            opts->newton_tol = 1e-12;
            opts->jac_reuse = 0;
        } else {
            *opts = other[k];
        }
    }
}

static void read_values(const zoro_link *link, double *values)
{
    for (int k = 0; k <= link->problem.N; k++) {
        const zoro_stage *s = link->stage + k;
        const zoro_stage_bounds *bounds = link->bounds + k;
        for (int i = 0; k < link->problem.N && i < s[1].nx; i++)
            *values++ = link->memory->dyn_fun[k].pa[i] + s[1].ux[s[1].nu + i];
        for (int at = 0; at < bounds->count; at++)
            *values++ = zoro_constraint_value(bounds, at);
        if (k < link->problem.N) {
            zoro_link_jacobian(link, k, 0, values);
            values += (size_t)s[1].nx * (s->nu + s->nx);
        }
    }
}

zoro_status zoro_link_probe(zoro_link *link, const double *point, double *values)
{
    /* acados makes a solver's memory in one block, and its work space follows. */
    const size_t bytes = (size_t)((char *)link->solver.work - (char *)link->solver.mem);
    /* A linearisation also clears the problem's notes of what has changed. */
    const size_t problem_bytes = ocp_nlp_in_calculate_size(link->config, link->dims);
    char *memory = malloc(bytes + problem_bytes);
    double *iterate = malloc(sizeof(double) * zoro_iterate_size(link));
    sim_opts *options = malloc(sizeof *options * link->problem.N);
    const int allocated = memory && iterate && options;

    if (allocated) {
        zoro_stepper stepper = {.link = link};
        const zoro_link before = *link;
        memcpy(memory, link->solver.mem, bytes);
        memcpy(memory + bytes, link->in->raw_memory, problem_bytes);
        zoro_save_iterate(link, iterate);
        for (int k = 0; k <= link->problem.N; k++) {
            const int nv = link->stage[k].nu + link->stage[k].nx;
            memcpy(link->out->ux[k].pa, point, sizeof(double) * nv);
            point += nv;
        }
        link->has_residual = 0;
        exchange_options(link, options, 1);
        zoro_linearize(&stepper);
        exchange_options(link, options, 0);
        read_values(link, values);
        zoro_load_iterate(link, iterate);
        memcpy(link->solver.mem, memory, bytes);
        memcpy(link->in->raw_memory, memory + bytes, problem_bytes);
        *link = before;
    }
    free(options);
    free(iterate);
    free(memory);
    return allocated ? ZORO_OK : ZORO_NO_MEMORY;
}
