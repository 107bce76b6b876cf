/* Checks addresses that come from outside, and reads plain copies of the QP's data. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stdlib.h>
#include <unistd.h>

#include "acados/ocp_nlp/ocp_nlp_sqp.h"
#include "acados/ocp_nlp/ocp_nlp_sqp_rti.h"
#include "blasfeo_d_blasfeo_api.h"

#include "../include/zoro/inspect.h"
#include "../kernels/kernel.h"
#include "link_state.h"

/* The kernel refuses to copy from a bad address, where reading it here would crash. */
static int readable(const void *address, size_t bytes)
{
    int ends[2];
    if (!address || (uintptr_t)address % sizeof(int) || pipe(ends))
        return 0;
    const int copied = write(ends[1], address, bytes) == (ssize_t)bytes;
    close(ends[0]);
    close(ends[1]);
    return copied;
}

#define READABLE(pointer) readable(pointer, sizeof *(pointer))

int zoro_solver_intact(const zoro_solver *addresses)
{
    const ocp_nlp_solver *solver = addresses->solver;
    return solver->config == addresses->config && solver->dims == addresses->dims;
}

zoro_verdict zoro_solver_inspect(const zoro_solver *addresses)
{
    const ocp_nlp_config *config = addresses->config;
    const ocp_nlp_dims *dims = addresses->dims;
    const ocp_nlp_in *in = addresses->in;
    const ocp_nlp_out *out = addresses->out;
    const ocp_nlp_solver *solver = addresses->solver;

    if (!READABLE(config) || !READABLE(dims) || !READABLE(in) || !READABLE(out) ||
        !READABLE(solver))
        return ZORO_UNREADABLE;
    if (!zoro_solver_intact(addresses))
        return ZORO_INCONSISTENT;
    if (config->opts_calculate_size != ocp_nlp_sqp_opts_calculate_size && !zoro_is_rti(config))
        return ZORO_FOREIGN;

    /* Nothing points at `in` and `out`, so their sizes have to vouch for them. */
    for (int k = 0; k <= dims->N; k++) {
        if (!READABLE(out->ux + k) || !READABLE(out->lam + k) || !READABLE(in->constraints + k) ||
            out->ux[k].m != dims->nv[k] || out->lam[k].m != 2 * dims->ni[k])
            return ZORO_INCONSISTENT;
        const int phi = zoro_solver_dims(addresses, k).phi;
        if (!readable(in->constraints[k], sizeof(ocp_nlp_constraints_bgp_model)) ||
            ZORO_MEMBER(phi, model, in->constraints[k], d).m != 2 * dims->ni[k])
            return ZORO_INCONSISTENT;
    }
    return ZORO_A_SOLVER;
}

static const char *library_of(void (*function)(void))
{
    Dl_info info;
    return dladdr((void *)function, &info) ? info.dli_fname : "";
}

const char *zoro_acados_library(void)
{
    return library_of((void (*)(void))ocp_nlp_solve);
}

const char *zoro_blasfeo_library(void)
{
    return library_of((void (*)(void))blasfeo_dgemm_nt);
}

int zoro_blasfeo_panel(void)
{
    return ZORO_PANEL;
}

double zoro_least_size(int N, const int *sizes)
{
    zoro_stage *stage = calloc(N + 1, sizeof *stage);
    const zoro_problem problem = {N, stage};
    const zoro_options options = {0};
    if (!stage)
        return INFINITY;
    for (int k = 0; k <= N; k++, sizes += 4)
        stage[k] = (zoro_stage){.nx = sizes[0], .nu = sizes[1], .nw = sizes[2], .rows = sizes[3]};
    const double bytes = zoro_size(&problem, &options);
    free(stage);
    return bytes;
}

void zoro_link_jacobian(const zoro_link *link, int stage, int constraints, double *matrix)
{
    const zoro_stage *s = link->stage + stage;
    const int nv = s->nu + s->nx, columns = constraints ? s->linear + s->nonlinear : s[1].nx;
    blasfeo_unpack_dmat(nv, columns, (struct blasfeo_dmat *)(constraints ? s->DCt : s->BAt), 0, 0,
                        matrix, nv);
}

const int *zoro_link_box_indices(const zoro_link *link, int stage)
{
    return ZORO_MODEL(link->bounds + stage, idxb);
}
