/* The linear-quadratic regulator of a QP. It runs only after a failure, so it is plain loops. */
#include "iteration.h"

/* A control whose curvature the others take over, down to this share, is left alone. */
#define REDUNDANT_CONTROL 1e-12

ZORO_API void zoro_lay_out_regulator(zoro_regulator *r, const zoro_link *link, zoro_arena *arena)
{
    const double stages = link->problem.N + 1.0;
    r->nu = 0;
    r->nv = zoro_most_variables(link);
    for (int k = 0; k < link->problem.N; k++)
        r->nu = zoro_max(r->nu, link->stage[k].nu);
    const double square = r->nv * (r->nv + 1.0);
    r->law = ZORO_TAKE(arena, double, stages * r->nu * (r->nv + 1.0));
    r->curvature = ZORO_TAKE(arena, double, stages * r->nv);
    r->cost = ZORO_TAKE(arena, double, square);
    r->cost_to_go = ZORO_TAKE(arena, double, square);
    r->BA = ZORO_TAKE(arena, double, square);
    r->VA = ZORO_TAKE(arena, double, square);
}

/* Each matrix here has one more column, for the part that does not depend on the variables. */
static void read_stage_cost(const zoro_quadratic *q, int k, int nv, double *cost)
{
    for (int i = 0; i < nv; i++) {
        for (int j = 0; j <= i; j++)
            cost[i * (nv + 1) + j] = cost[j * (nv + 1) + i] = BLASFEO_DMATEL(q->hessian + k, i, j);
        cost[i * (nv + 1) + nv] = q->gradient ? q->gradient[k].pa[i] : 0.0;
    }
}

static void add_cost_to_go(zoro_regulator *r, const zoro_quadratic *q, int k, int nv, int next)
{
    const int ld = nv + 1;
    const double *V = r->cost_to_go;
    for (int i = 0; i < next; i++) {
        for (int j = 0; j < nv; j++) {
            r->BA[i * ld + j] = BLASFEO_DMATEL(q->BAt + k, j, i);
            r->VA[i * ld + j] = 0.0;
        }
        r->BA[i * ld + nv] = q->gap ? q->gap[k].pa[i] : 0.0;
        r->VA[i * ld + nv] = V[i * (next + 1) + next];
    }
    for (int i = 0; i < next; i++)
        for (int j = 0; j < next; j++)
            zoro_axpy(ld, V[i * (next + 1) + j], r->BA + j * ld, r->VA + i * ld);
    for (int i = 0; i < next; i++)
        for (int j = 0; j < nv; j++)
            zoro_axpy(ld, r->BA[i * ld + j], r->VA + i * ld, r->cost + j * ld);
}

/* Gauss-Jordan on the controls leaves the law in their rows, and the cost to go in the others. */
static void minimize_over_controls(zoro_regulator *r, int k, int nu, int nx)
{
    const int nv = nu + nx, ld = nv + 1;
    double *M = r->cost, *curvature = r->curvature + (size_t)k * r->nv;

    for (int i = 0; i < nv; i++)
        curvature[i] = M[i * ld + i];
    for (int u = 0; u < nu; u++) {
        const double pivot = M[u * ld + u];
        const double inverse = pivot > REDUNDANT_CONTROL * fabs(curvature[u]) ? 1.0 / pivot : 0.0;
        for (int j = 0; j < ld; j++)
            M[u * ld + j] *= inverse;
        for (int i = 0; i < nv; i++)
            if (i != u)
                zoro_axpy(ld, -M[i * ld + u], M + u * ld, M + i * ld);
    }
    for (int u = 0; u < nu; u++)
        memcpy(zoro_law(r, k) + u * (nx + 1), M + u * ld + nu, sizeof(double) * (nx + 1));
    M += nu * ld + nu;
    for (int i = 0; i < nx; i++)
        for (int j = 0; j <= nx; j++)
            r->cost_to_go[i * (nx + 1) + j] = M[j < i ? j * ld + i : i * ld + j];
}

/* Each further pass ends with the last one's cost to go, as if the horizon went on. */
ZORO_API void zoro_regulate(zoro_regulator *r, const zoro_link *link, const zoro_quadratic *q,
                            int passes)
{
    const zoro_stage *stage = link->stage;
    const int N = link->problem.N;

    read_stage_cost(q, N, stage[N].nx, r->cost_to_go);
    do {
        for (int k = N - 1; k >= 0; k--) {
            read_stage_cost(q, k, stage[k].nu + stage[k].nx, r->cost);
            add_cost_to_go(r, q, k, stage[k].nu + stage[k].nx, stage[k + 1].nx);
            minimize_over_controls(r, k, stage[k].nu, stage[k].nx);
        }
    } while (--passes > 0 && stage->nx == stage[N].nx);
}
