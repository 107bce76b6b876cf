/* Quadratic forms of Gaussian variables, which is what curvature adds to a state.
 *
 * A root of their covariance makes the variables a sum of independent unit Gaussians, the sources.
 * A form is kept by its coefficients in the terms s[v] s[w] for v > w, and (s[v]^2 - 1) / sqrt(2).
 * These are uncorrelated and have unit variance, so two forms' covariance is a dot product. There
 * is a row for each pair, in the order (0, 0), (1, 0), (1, 1), and a padded column for each form.
 */
#ifndef ZORO_FORMS_H
#define ZORO_FORMS_H

#include "../include/zoro/tube.h"
#include "../kernels/kernel.h"

typedef struct {
    int size;       /* how many variables there are */
    double *spread; /* their covariance: whole and unpadded */

    int rank, *pivot;  /* of the root, as far as it is taken */
    double *root;      /* (rank, size) */
    double *left;      /* the variances that it leaves */
    double *precision; /* the inverses of the whole ones, or 0 */

    /* The earlier forms are a sum over groups, each of sources of its own. Group after group,
     * `earlier` has their coefficients, and `link` the sources' covariance with the variables. */
    int groups, most_groups, *sources, count;
    double *earlier, *link;
    int earlier_stride, link_stride;
    int apart; /* whether each step adds a group, and does not merge all into one */

    double *present; /* the part of those forms that the root's sources explain */
    double *map, *scaled, *half, *whole; /* work space */
} zoro_forms;

/* The most that there can be. */
typedef struct {
    double size, ld; /* variables, and entries in a row of forms */
    double rank;     /* sources in a root, and so in a group */
    double groups;
    double sources, pairs; /* in all groups together */
} zoro_forms_extent;

static inline int zoro_pairs(int n)
{
    return n * (n + 1) / 2;
}

ZORO_API void zoro_lay_out_forms(zoro_forms *f, zoro_forms_extent most, zoro_arena *arena);
ZORO_API void zoro_start_root(zoro_forms *f);
ZORO_API int zoro_extend_root(zoro_forms *f, int first, int count, const int *wanted);
ZORO_API void zoro_project_forms(zoro_tube *tube, zoro_forms *f);
ZORO_API void zoro_add_forms(zoro_tube *tube, zoro_forms *f, int pairs, const double *added,
                             double *sum, int stride, double *covariance, int covariance_stride);
ZORO_API int zoro_forms_of_step(zoro_tube *tube, int k, int rank, const double *directions,
                                double *forms);

#endif
