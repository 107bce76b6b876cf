/* Solves the present QP with the rows of relaxed_rows.c, by HPIPM.
 *
 * Its variables are steps from the path of scales.c, in units of their sizes. So HPIPM gets the
 * same numbers whatever units and origin the user has chosen.
 */
#include <stdlib.h>

#include "hpipm_d_ocp_qp.h"
#include "hpipm_d_ocp_qp_dim.h"
#include "hpipm_d_ocp_qp_ipm.h"
#include "hpipm_d_ocp_qp_sol.h"
#include "relaxed_rows.h"

#define RELAXED_ITERATIONS 50
#define USUAL_ITERATIONS 18
/* In units. Few plans get this far from the path, so the first try leaves further bounds out. */
#define NEARBY 1.5

struct zoro_relaxation {
    struct d_ocp_qp_dim dim;
    struct d_ocp_qp qp;
    struct d_ocp_qp_sol solution;
    struct d_ocp_qp_ipm_arg options;
    struct d_ocp_qp_ipm_ws work;
    void *dim_memory, *qp_memory, *solution_memory, *options_memory, *work_memory;

    zoro_relaxed_rows rows;
    double fastest_iteration; /* in seconds; 0 until one is timed */
};

/* ---- Memory ---- */

static void describe_stage(struct d_ocp_qp_dim *dim, const zoro_stage_bounds *bounds, int nbu,
                           int nbx, int ng, int ns)
{
    d_ocp_qp_dim_set_nx(bounds->k, bounds->dims.nx, dim);
    d_ocp_qp_dim_set_nu(bounds->k, bounds->dims.nu, dim);
    d_ocp_qp_dim_set_nbx(bounds->k, nbx, dim);
    d_ocp_qp_dim_set_nbu(bounds->k, nbu, dim);
    d_ocp_qp_dim_set_ng(bounds->k, ng, dim);
    d_ocp_qp_dim_set_ns(bounds->k, ns, dim);
}

static void create_dim(zoro_relaxation *r, int N)
{
    d_ocp_qp_dim_create(N, &r->dim, memset(r->dim_memory, 0, d_ocp_qp_dim_memsize(N)));
}

static void create_options(zoro_relaxation *r)
{
    struct d_ocp_qp_ipm_arg *options = &r->options;
    d_ocp_qp_ipm_arg_create(&r->dim, options, r->options_memory);
    d_ocp_qp_ipm_arg_set_default(SPEED, options);
    options->iter_max = RELAXED_ITERATIONS;
    options->stat_max = RELAXED_ITERATIONS + 2;
    options->res_g_max = 1e-3; /* it is far below that by the time that the others are met */
    options->res_b_max = options->res_d_max = 1e-8;
    options->var_init_scheme = 1;
}

/* `largest` describes the QP with every row that there can be. */
static void lay_out_relaxation(zoro_relaxation *r, zoro_relaxation *largest, const zoro_link *link,
                               zoro_arena *arena)
{
    zoro_lay_out_relaxed_rows(&r->rows, link, arena);
    r->dim_memory = zoro_take(arena, d_ocp_qp_dim_memsize(link->problem.N));
    r->qp_memory = zoro_take(arena, d_ocp_qp_memsize(&largest->dim));
    r->solution_memory = zoro_take(arena, d_ocp_qp_sol_memsize(&largest->dim));
    r->options_memory = zoro_take(arena, d_ocp_qp_ipm_arg_memsize(&largest->dim));
    r->work_memory = zoro_take(arena, d_ocp_qp_ipm_ws_memsize(&largest->dim, &largest->options));
}

ZORO_API zoro_status zoro_relaxation_create(const zoro_link *link, zoro_relaxation **created)
{
    zoro_relaxation largest, counted;
    zoro_arena arena = zoro_arena_at(NULL);
    zoro_status status = ZORO_NO_MEMORY;

    if (!(largest.dim_memory = malloc(d_ocp_qp_dim_memsize(link->problem.N))))
        return status;
    create_dim(&largest, link->problem.N);
    for (int k = 0; k <= link->problem.N; k++) {
        const zoro_stage_bounds *bounds = link->bounds + k;
        const int rows = ZORO_ROWS_PER_BOUND * bounds->count;
        describe_stage(&largest.dim, bounds, ZORO_ROWS_PER_BOUND * bounds->dims.nbu,
                       ZORO_ROWS_PER_BOUND * bounds->dims.nbx, rows, rows + link->dims->ns[k]);
    }
    if ((largest.options_memory = malloc(d_ocp_qp_ipm_arg_memsize(&largest.dim) + 1))) {
        create_options(&largest);
        lay_out_relaxation(&counted, &largest, link, &arena);
        if (zoro_arena_size(&arena) > ZORO_MAX_BYTES)
            status = ZORO_TOO_LARGE;
        else if ((*created = calloc(1, sizeof largest + (size_t)zoro_arena_size(&arena))))
            status = ZORO_OK;
    }
    if (!status) {
        arena = zoro_arena_at(*created + 1);
        lay_out_relaxation(*created, &largest, link, &arena);
    }
    free(largest.options_memory);
    free(largest.dim_memory);
    return status;
}

/* ---- The QP ---- */

static void describe_relaxed_qp(zoro_relaxation *r, const zoro_link *link)
{
    create_dim(r, link->problem.N);
    for (int k = 0; k <= link->problem.N; k++) {
        int counts[3] = {0, 0, 0};
        for (const zoro_relaxed_row *row = r->rows.row + r->rows.first[k];
             row < r->rows.row + r->rows.first[k + 1]; row++)
            counts[row->is_box ? row->at >= link->bounds[k].dims.nbu : 2]++;
        describe_stage(&r->dim, link->bounds + k, counts[0], counts[1], counts[2],
                       r->rows.slacks[k]);
    }
}

static void write_cost_and_dynamics(zoro_relaxation *r, const zoro_scales *scales,
                                    const zoro_link *link, int k)
{
    double factor;
    const ocp_qp_in *users = zoro_final_qp(link, &factor), *plain = link->memory->qp_in;
    struct d_ocp_qp *qp = &r->qp;
    const zoro_stage *s = link->stage + k;
    const int nv = s->nu + s->nx, ns = link->dims->ns[k];
    const double *unit = zoro_units(&r->rows, k);

    for (int j = 0; j < nv; j++) {
        const double weight = unit[j] / r->rows.cost_unit;
        for (int i = j; i < nv; i++)
            BLASFEO_DMATEL(qp->RSQrq + k, i, j) = BLASFEO_DMATEL(qp->RSQrq + k, j, i) =
                weight * unit[i] * BLASFEO_DMATEL(users->RSQrq + k, i, j);
        BLASFEO_DMATEL(qp->RSQrq + k, j, j) += unit[j] > 0.0 ? 1e-10 : 1.0;
        qp->rqz[k].pa[j] = weight * zoro_gradient_at(users, k, j, zoro_path(scales, k));
        for (int i = 0; k < link->problem.N && i < s[1].nx; i++)
            BLASFEO_DMATEL(qp->BAbt + k, j, i) =
                unit[j] * BLASFEO_DMATEL(s->BAt, j, i) / zoro_units(&r->rows, k + 1)[s[1].nu + i];
    }
    /* The user's own slacks come first. Their bounds are on the step, like all others. */
    for (int from = 0; from < 2 * ns; from++) {
        const int to = from / ns * r->dim.ns[k] + from % ns;
        const double size = unit[nv + from % ns], weight = factor * size / r->rows.cost_unit;
        const double least = link->bounds[k].present[2 * link->bounds[k].count + from];
        qp->Z[k].pa[to] = weight * size * plain->Z[k].pa[from];
        qp->rqz[k].pa[nv + to] = weight * plain->rqz[k].pa[nv + from];
        qp->d[k].pa[2 * (r->dim.nb[k] + r->dim.ng[k]) + to] =
            fmax((least - s->ux[nv + from]) / size, -ZORO_FAR_AWAY);
    }
}

static void write_rows(zoro_relaxation *r, const zoro_link *link, int k)
{
    const zoro_stage_bounds *bounds = link->bounds + k;
    struct d_ocp_qp *qp = &r->qp;
    const int nv = bounds->dims.nu + bounds->dims.nx, boxes = r->dim.nb[k];
    int next[2] = {boxes, 0};

    for (const zoro_relaxed_row *row = r->rows.row + r->rows.first[k];
         row < r->rows.row + r->rows.first[k + 1]; row++) {
        const int to = next[row->is_box]++;
        qp->idxs_rev[k][to] = row->slack;
        if (row->is_box)
            qp->idxb[k][to] = ZORO_MODEL(bounds, idxb)[row->at];
        for (int i = 0; !row->is_box && i < nv; i++)
            BLASFEO_DMATEL(qp->DCt + k, i, to - boxes) =
                zoro_slope(bounds, link->stage[k].DCt, row->at, i) * zoro_units(&r->rows, k)[i] /
                row->unit;
        for (int side = 0; side < 2; side++) {
            const int i = side * (boxes + r->dim.ng[k]) + to, bounded = isfinite(row->room[side]);
            qp->d[k].pa[i] = bounded ? -row->room[side] : -1.0;
            qp->d_mask[k].pa[i] = bounded;
            if (row->slack < link->dims->ns[k])
                continue;
            const int slack = side * r->dim.ns[k] + row->slack;
            qp->rqz[k].pa[nv + slack] =
                r->rows.dearness * (bounded ? row->price : ZORO_PRICE_OF_BACKOFF);
            /* Between bounds that cross, only a square keeps the plan in the middle. */
            qp->Z[k].pa[slack] = r->rows.dearness * ZORO_PRICE_OF_BACKOFF;
        }
    }
}

/* An old HPIPM averages the complementarity over all sides, but its prediction over those whose
 * mask is not zero. Where many rows have one side, that stalls it. So only one mask stays zero,
 * which switches masking on, and the others become as good as zero. */
static void soften_masks(zoro_relaxation *r)
{
    int found = 0;
    for (int k = r->dim.N; k >= 0; k--)
        for (int i = 0; i < 2 * (r->dim.nb[k] + r->dim.ng[k]); i++)
            if (r->qp.d_mask[k].pa[i] == 0.0 && found++)
                r->qp.d_mask[k].pa[i] = 1e-50;
}

/* A first barrier far below what the path's violations cost would take twice the iterations. The
 * last cannot be less than the highest price times a slack's rounding error. */
static void choose_barriers(zoro_relaxation *r)
{
    double first = ZORO_PRICE_OF_BACKOFF, highest = 0.0;
    for (int i = 0; i < r->rows.first[r->dim.N + 1]; i++) {
        const zoro_relaxed_row *row = r->rows.row + i;
        if (row->slack >= 0) {
            first = fmax(first, -0.1 * row->price * fmin(row->room[0], row->room[1]));
            highest = fmax(highest, row->price);
        }
    }
    r->options.mu0 = r->rows.dearness * first;
    r->options.res_m_max = fmax(1e-8, 1e-15 * r->rows.dearness * highest);
}

static void build_relaxed_qp(const zoro_stepper *stepper)
{
    zoro_relaxation *r = stepper->relaxation;

    describe_relaxed_qp(r, stepper->link);
    d_ocp_qp_create(&r->dim, &r->qp, memset(r->qp_memory, 0, d_ocp_qp_memsize(&r->dim)));
    memset(r->solution_memory, 0, d_ocp_qp_sol_memsize(&r->dim));
    d_ocp_qp_sol_create(&r->dim, &r->solution, r->solution_memory);
    create_options(r);
    memset(r->work_memory, 0, d_ocp_qp_ipm_ws_memsize(&r->dim, &r->options));
    d_ocp_qp_ipm_ws_create(&r->dim, &r->options, &r->work, r->work_memory);
    choose_barriers(r);
    for (int k = 0; k <= r->dim.N; k++) {
        write_cost_and_dynamics(r, &stepper->scales, stepper->link, k);
        write_rows(r, stepper->link, k);
    }
    if (!ZORO_MASK_IN_NLP_IN)
        soften_masks(r);
}

static void run_hpipm(zoro_stepper *stepper, int iterations)
{
    zoro_relaxation *r = stepper->relaxation;
    double seconds = 0.0;

    build_relaxed_qp(stepper);
    r->options.iter_max = iterations;
    zoro_lap(stepper, &stepper->report.timings.feedback);
    d_ocp_qp_ipm_solve(&r->qp, &r->solution, &r->options, &r->work);
    zoro_lap(stepper, &seconds);
    stepper->report.timings.feedback += seconds;
    stepper->report.timings.qp += seconds;
    seconds /= zoro_max(r->work.iter, 1);
    if (!r->fastest_iteration || seconds < r->fastest_iteration)
        r->fastest_iteration = seconds;
}

/* The fastest iteration so far is the estimate, since any other may have been interrupted. */
ZORO_API double zoro_usual_seconds(const zoro_relaxation *relaxation)
{
    return USUAL_ITERATIONS * 1.3 * relaxation->fastest_iteration;
}

static double iterations_in_time(const zoro_stepper *stepper)
{
    return USUAL_ITERATIONS * zoro_time_left(stepper) / zoro_usual_seconds(stepper->relaxation);
}

static int has_time(const zoro_stepper *stepper)
{
    const double needed = zoro_usual_seconds(stepper->relaxation);
    return isinf(zoro_time_left(stepper)) || (needed > 0.0 && zoro_time_left(stepper) >= needed);
}

static int solve_relaxed_qp(zoro_stepper *stepper)
{
    zoro_relaxation *r = stepper->relaxation;
    double residual, complementarity;

    /* One iteration tells the pace, where none has been timed or it seems too slow. */
    if (!has_time(stepper) && zoro_time_left(stepper) > (stepper->mark - stepper->start) / 2)
        run_hpipm(stepper, 1);
    if (!has_time(stepper))
        return 0;
    stepper->report.qps++;
    run_hpipm(stepper, (int)fmin(iterations_in_time(stepper), RELAXED_ITERATIONS));

    /* Prices this far apart may keep it from the last digits. The constraints must have settled. */
    d_ocp_qp_ipm_get_max_res_comp(&r->work, &complementarity);
    d_ocp_qp_ipm_get_max_res_eq(&r->work, &residual);
    int solved = residual <= ZORO_NEGLIGIBLE && complementarity <= r->rows.dearness;
    d_ocp_qp_ipm_get_max_res_ineq(&r->work, &residual);
    for (int k = 0; k <= r->dim.N; k++)
        solved &= zoro_all_finite(r->solution.ux[k].m, r->solution.ux[k].pa);
    return solved && residual <= ZORO_NEGLIGIBLE;
}

/* ---- The result ---- */

/* Turns the solution's u and x into steps from the linearisation point, in the user's units. */
static void unscale_solution(zoro_relaxation *r, const zoro_scales *scales)
{
    for (int k = 0; k <= r->dim.N; k++)
        for (int i = 0; i < r->dim.nu[k] + r->dim.nx[k]; i++)
            r->solution.ux[k].pa[i] =
                zoro_path(scales, k)[i] + zoro_units(&r->rows, k)[i] * r->solution.ux[k].pa[i];
}

static void add_solution(const zoro_relaxation *r, zoro_link *link, int k)
{
    const int nv = r->dim.nu[k] + r->dim.nx[k], ns = link->dims->ns[k];
    const double *step = r->solution.ux[k].pa;
    double *ux = link->out->ux[k].pa;

    zoro_axpy(nv, 1.0, step, ux);
    for (int i = 0; i < 2 * ns; i++)
        ux[nv + i] +=
            zoro_units(&r->rows, k)[nv + i % ns] * step[nv + i / ns * r->dim.ns[k] + i % ns];
}

/* From the QP that acados has assembled, the present backoffs, and the path and sizes. With
 * `all_may_give`, the bounds of `never_relax` are soft too, at the highest price. Returns 0, with
 * the iterate as it was, if there is no such plan or no time for it. */
ZORO_API int zoro_take_relaxed_step(zoro_stepper *stepper, int all_may_give, zoro_breach *breach)
{
    zoro_link *link = stepper->link;
    zoro_relaxation *r = stepper->relaxation;
    const int most_qps = stepper->solving ? stepper->solving->max_iterations - 1 : ZORO_MOST_QPS;

    zoro_choose_units(&r->rows, stepper);
    for (double reach = NEARBY;; reach = ZORO_FAR_AWAY) {
        zoro_list_relaxed_rows(&r->rows, stepper, reach, all_may_give);
        if (stepper->report.qps >= most_qps || !solve_relaxed_qp(stepper))
            return 0;
        unscale_solution(r, &stepper->scales);
        if (zoro_measure_breach(stepper, r->solution.ux, reach, breach))
            break;
    }
    for (int k = 0; k <= link->problem.N; k++)
        add_solution(r, link, k);
    /* The prices are no multipliers of the user's problem, and could spoil an exact Hessian. */
    zoro_clear_multipliers(link);
    return 1;
}
