/* The layout of an estimate, and the filter's private structure. */
#ifndef ZORO_ESTIMATOR_H
#define ZORO_ESTIMATOR_H

#include "state.h"

/* The numbers between an estimate's P and its E. */
enum {
    ZORO_AT_SIZE, /* of the whole block, which tells an estimate from other numbers */
    ZORO_AT_NX,
    ZORO_AT_PARAMETERS,
    ZORO_AT_ELLIPSOIDS,
    ZORO_AT_SOURCES,
    ZORO_AT_LINEAGE,
    ZORO_AT_CLOCK,
    ZORO_HEADER
};

/* Offsets into an estimate. Each matrix is dense, in room for the larger of the first two stages.
 */
typedef struct {
    int n, parameters, capacity; /* the last counts ellipsoids */
    int corners, bias;
    int P, header, E, Pit, learned, scale, shape, size;
    /* Order 2: the most sources, or 0. `excess` is the part of E that is left out of the Gaussian
     * whose forms these are, as in curvature.c. */
    int sources, excess, link, parameter_link, forms;
} zoro_estimate_layout;

struct zoro_estimator {
    zoro_tube *tube;
    zoro_estimate_layout at;
    int nx, ellipsoids, sources;
    double *block;        /* with room for one ellipsoid more */
    double *Ft, *product; /* padded: the map under way, transposed, and a result */
    double *split;        /* padded; see substep.c */
    double *square[4];    /* room for any of the filter's matrices, padded or not */
    double *vector[2];
    double *weight, *size, *loss; /* per state, per ellipsoid, and per pair of them */
};

static inline int zoro_remembers_process(const zoro_tube *tube)
{
    return tube->options.residual && tube->options.residual->correlated;
}

/* estimate.c */
ZORO_API zoro_estimate_layout zoro_lay_out_estimate(const zoro_tube *tube);

/* S = F S F' for a dense S, where F' is padded and has the shape (n, m) */
static inline void zoro_map_square(zoro_estimator *e, int n, int m, const double *Ft, double *S)
{
    zoro_congruence(e->tube, n, m, S, n, Ft, NULL, e->product);
    zoro_copy(m, m, e->product, zoro_ld(e->tube, m), S, m);
    zoro_mirror(m, S, m);
}

/* estimator_learned.c */
ZORO_API zoro_status zoro_predict_residual(zoro_estimator *e, double share);
ZORO_API void zoro_add_residual_error(zoro_estimator *e, double share);

/* substep.c */
ZORO_API void zoro_find_split(zoro_estimator *e, double share);
ZORO_API void zoro_take_share(zoro_estimator *e, double *column, int apart);

/* ellipsoids.c */
ZORO_API void zoro_add_disturbance(zoro_estimator *e, const double *G);

#endif
