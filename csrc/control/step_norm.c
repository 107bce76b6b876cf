/* The ranges of an iterate's variables, and the inner product that they give. */
#include "step_norm.h"

#include "iteration.h"

static int number_plan(const zoro_link *link, int *variable)
{
    int controls = 0, states = 0;
    for (int k = 0; k <= link->problem.N; k++) {
        controls = zoro_max(controls, link->stage[k].nu);
        states = zoro_max(states, link->stage[k].nx);
    }
    for (int k = 0; k <= link->problem.N; variable += link->dims->nv[k++])
        for (int i = 0, nu = link->stage[k].nu; i < nu + link->stage[k].nx; i++)
            variable[i] = i < nu ? i : controls + i - nu;
    return controls + states;
}

/* They are the last part of an iterate, which ends at `variable`. */
static void number_multipliers(const zoro_link *link, int *variable, int first)
{
    const int N = link->problem.N;
    for (int k = N; k >= 0; k--) {
        const int rows = link->stage[k].rows, *position = link->position + link->rows->first[k];
        /* The first and the last stage have constraints of their own. */
        if (k < N && (k == 0 || k == N - 1 || rows != link->stage[k + 1].rows))
            first += 2 * link->stage[k + 1].rows;
        variable -= link->out->lam[k].m;
        for (int side = 0; side < 2; side++)
            for (int r = 0; r < rows; r++)
                variable[side * link->bounds[k].count + position[r]] = first + side * rows + r;
    }
}

zoro_step_norm zoro_step_norm_at(const zoro_link *link, int multipliers, double least_range,
                                 double *memory)
{
    const size_t size = zoro_iterate_size(link);
    zoro_step_norm norm = {.size = size,
                           .least_range = least_range,
                           .low = memory,
                           .high = memory + size,
                           .weight = memory + 2 * size,
                           .variable = (int *)(memory + 3 * size)};
    for (size_t i = 0; i < size; i++)
        norm.variable[i] = -1;
    norm.primal = number_plan(link, norm.variable);
    if (multipliers)
        number_multipliers(link, norm.variable + size, norm.primal);
    zoro_step_norm_forget(&norm);
    return norm;
}

/* A multiplier's range starts at zero. */
void zoro_step_norm_forget(zoro_step_norm *norm)
{
    for (size_t v = 0; v < norm->size; v++) {
        norm->low[v] = v < (size_t)norm->primal ? INFINITY : 0.0;
        norm->high[v] = -norm->low[v];
    }
}

void zoro_step_norm_cover(zoro_step_norm *norm, const double *iterate)
{
    for (size_t i = 0; i < norm->size; i++) {
        const int v = norm->variable[i];
        if (v >= 0 && iterate[i] < norm->low[v])
            norm->low[v] = iterate[i];
        if (v >= 0 && iterate[i] > norm->high[v])
            norm->high[v] = iterate[i];
    }
    for (size_t i = 0; i < norm->size; i++) {
        const int v = norm->variable[i];
        const double range = v < 0 ? 0.0 : fmax(norm->high[v] - norm->low[v], norm->least_range);
        norm->weight[i] = range > 0.0 ? 1.0 / range : 0.0;
    }
}

double zoro_step_product(const zoro_step_norm *norm, const double *a, const double *b)
{
    double sum = 0.0;
    for (size_t i = 0; i < norm->size; i++)
        sum += norm->weight[i] * a[i] * (norm->weight[i] * b[i]);
    return sum;
}

double zoro_step_reach(const zoro_step_norm *norm, const double *step)
{
    double most = 0.0;
    for (size_t i = 0; i < norm->size; i++)
        if (norm->variable[i] < norm->primal)
            most = fmax(most, norm->weight[i] * fabs(step[i]));
    return most;
}

void zoro_add_step(const zoro_step_norm *norm, double factor, double share, const double *f,
                   double *w)
{
    for (size_t i = 0; i < norm->size; i++)
        w[i] += factor * (norm->variable[i] < 0 ? 1.0 : share) * f[i];
}
