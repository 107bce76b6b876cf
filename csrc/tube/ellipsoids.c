/* What bounded disturbances leave in an estimate: a sum of ellipsoids, whose number is limited.
 *
 * Each step adds one, or for a box a flat one for each entry. The sum reaches sum(sqrt(c' S c)) in
 * a direction c. Where there is no more room, two give way to one that holds their sum,
 *
 *     S = (a + b) (Sa / a + Sb / b)
 *
 * for any a and b. With their sizes for those, this is exact for two of the same form. So the pair
 * is the one whose forms are most alike, as in Ward's clustering.
 *
 * Sizes are measured against the plain sum of all shapes so far, the `scale`. That has the units of
 * the states, and does not grow by merging. So a large ellipsoid grows little by taking in a small
 * one, and a stable filter keeps them all bounded.
 */
#include "estimator.h"

#define LEAST_SCALE 1e-280
/* Of two pairs that differ by rounding alone the first is merged, whatever the units. */
#define CLEARLY_LESS (1.0 - 1e-6)

static double *shape_at(const zoro_estimator *e, int i)
{
    return e->block + e->at.shape + i * e->nx * e->nx;
}

static double *loss_at(const zoro_estimator *e, int a, int b)
{
    return e->loss + zoro_max(a, b) * (e->at.capacity + 1) + zoro_min(a, b);
}

static void measure_size(zoro_estimator *e, int a)
{
    double trace = 0.0;
    for (int i = 0; i < e->nx; i++)
        trace += e->weight[i] * shape_at(e, a)[i * (e->nx + 1)];
    e->size[a] = sqrt(fmax(trace, LEAST_SCALE));
}

static double merging_loss(const zoro_estimator *e, int a, int b)
{
    const double *A = shape_at(e, a), *B = shape_at(e, b), *weight = e->weight;
    const double size_a = e->size[a], size_b = e->size[b];
    const double of_A = 1.0 / (size_a * size_a), of_B = 1.0 / (size_b * size_b);
    double distance = 0.0;

    for (int i = 0; i < e->nx; i++, A += e->nx, B += e->nx)
        for (int j = 0; j <= i; j++) {
            const double gap = of_A * A[j] - of_B * B[j];
            distance += (i == j ? 1.0 : 2.0) * (weight[i] * gap) * (weight[j] * gap);
        }
    return distance * size_a * size_b / (size_a + size_b);
}

/* With the first `count` others. */
static void compare_ellipsoid(zoro_estimator *e, int a, int count)
{
    measure_size(e, a);
    for (int b = 0; b < count; b++)
        if (b != a)
            *loss_at(e, a, b) = merging_loss(e, a, b);
}

static void merge_closest(zoro_estimator *e)
{
    const int last = --e->ellipsoids, entries = e->nx * e->nx;
    int kept = 0, gone = 1;

    for (int b = 2; b <= last; b++)
        for (int a = 0; a < b; a++)
            if (*loss_at(e, a, b) < CLEARLY_LESS * *loss_at(e, kept, gone)) {
                kept = a;
                gone = b;
            }
    const double ratio = e->size[gone] / e->size[kept];
    double *S = shape_at(e, kept), *other = shape_at(e, gone);
    for (int i = 0; i < entries; i++)
        S[i] = (1.0 + ratio) * S[i] + (1.0 + 1.0 / ratio) * other[i];

    memmove(other, shape_at(e, last), sizeof(double) * entries);
    e->size[gone] = e->size[last];
    for (int b = 0; b < last; b++)
        *loss_at(e, gone, b) = *loss_at(e, last, b);
    compare_ellipsoid(e, kept, last);
}

/* The shape of the step's index-th ellipsoid. Returns 0 if that is a point. */
static int form_shape(zoro_estimator *e, const double *G, int index, double *S)
{
    const int nx = e->nx, nd = e->tube->now.width;
    const double *set = zoro_matrix(e->tube, ZORO_DISTURBANCE, 0);
    double *row = e->tube->worst_case.sweep[1];
    int extends = 0;

    for (int i = 0; i < nx; i++) {
        if (e->tube->now.disturbance == ZORO_BOX) {
            for (int j = 0; j <= i; j++)
                S[i * nx + j] = (set[index] * G[i * nd + index]) * (set[index] * G[j * nd + index]);
        } else {
            for (int d = 0; d < nd; d++)
                row[d] = zoro_dot(nd, set + d * nd, G + i * nd);
            for (int j = 0; j <= i; j++)
                S[i * nx + j] = zoro_dot(nd, row, G + j * nd);
        }
        extends |= S[i * (nx + 1)] != 0.0;
    }
    zoro_mirror(nx, S, nx);
    return extends;
}

/* The first step's set, which enters by the dense G. */
ZORO_API void zoro_add_disturbance(zoro_estimator *e, const double *G)
{
    const zoro_state *now = &e->tube->now;
    const int nx = e->nx, count = now->disturbance == ZORO_BOX ? now->width : 1;
    double *scale = e->block + e->at.scale;
    int compared = 0;

    if (now->input[ZORO_DISTURBANCE].trivial)
        return;
    for (int index = 0; index < count; index++)
        if (form_shape(e, G, index, e->product))
            zoro_axpy(nx * nx, 1.0, e->product, scale);
    for (int i = 0; i < nx; i++)
        e->weight[i] = scale[i * (nx + 1)] > LEAST_SCALE ? 1.0 / scale[i * (nx + 1)] : 0.0;
    for (int index = 0; index < count; index++) {
        e->ellipsoids += form_shape(e, G, index, shape_at(e, e->ellipsoids));
        if (e->ellipsoids <= e->at.capacity)
            continue;
        for (; compared < e->ellipsoids; compared++)
            compare_ellipsoid(e, compared, compared);
        merge_closest(e);
        compared--;
    }
}
