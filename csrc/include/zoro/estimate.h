/* An estimate of the state, and the one Kalman filter that moves it on.
 *
 * Its error, the true state less the estimate, has three independent parts:
 *
 *     a Gaussian with the filter's covariance E  +  Pi theta  +  a point of each of some ellipsoids
 *
 * theta are the tube's constant parameters, and the ellipsoids are what bounded disturbances have
 * left. Pi also has the response to the fresh draw of the last measurement, which E counts already,
 * because the next step has the same draw. Each corner of the bounded parameters adds a bias.
 *
 * An estimate is a block of `zoro_estimate_size` doubles that the caller owns and may copy.
 * It starts with x, which P follows: (nx) and (nx, nx). stepper.h has the calls that make one.
 */
#ifndef ZORO_ESTIMATE_H
#define ZORO_ESTIMATE_H

#include "tube.h"

/* In doubles: all that an estimate of this tube can take, and the start of it that is in use. */
ZORO_API int zoro_estimate_size(const zoro_tube *tube);
ZORO_API int zoro_estimate_length(const zoro_tube *tube, const double *estimate);

/* Where an estimate's parts lie. P is E, plus Pi Sigma Pi' if the tube has no sensor. */
typedef struct {
    int nx, parameters, ellipsoids, corners;
    const double *x, *P, *E;
    const double *Pit;     /* (parameters, nx) */
    const double *shape;   /* (ellipsoids, nx, nx) */
    const double *bias;    /* (corners, nx), or NULL */
    const double *learned; /* (nx, nx): bounds what a correlated process has left; or NULL */
    /* What curvature has left, as in tube/forms.h. The links have a row for each source. */
    int sources;
    const double *forms, *link, *parameter_link;
    double lineage; /* the same for all that descend from one estimate */
    double clock;   /* the time since that one */
} zoro_estimate_parts;

/* BAD_ARGUMENT if it is no estimate of a tube like this one. */
ZORO_API zoro_status zoro_read_estimate(const zoro_tube *tube, const double *estimate,
                                        zoro_estimate_parts *parts);

/* The tube starts from this estimate's error in place of P0, and has no feedback at stage 0. That
 * lasts until P0 is set, or a sample brings a plain state; with `outlasts`, until the second such
 * sample. NULL ends it at once. It is provisional, like zoro_set. The first call takes memory,
 * unless room was made before. */
ZORO_API zoro_status zoro_make_room_for_estimate(zoro_tube *tube);
ZORO_API zoro_status zoro_use_estimate(zoro_tube *tube, const double *estimate, int outlasts);
/* For a sample with a plain state. Returns whether the tube has changed. */
ZORO_API int zoro_leave_estimate(zoro_tube *tube);
/* The tube's copy, or NULL. */
ZORO_API const double *zoro_get_estimate(const zoro_tube *tube);
ZORO_API int zoro_estimate_outlasts(const zoro_tube *tube);

/* ---- The filter, which works on one estimate of its own. A stepper has one. ---- */

typedef struct zoro_estimator zoro_estimator;

ZORO_API double zoro_estimator_size(const zoro_tube *tube); /* bytes, zeroed */
ZORO_API zoro_estimator *zoro_estimator_create(zoro_tube *tube, void *memory);

/* Start from x of nx entries and its covariance, or NULL for zero; or from an estimate. */
ZORO_API zoro_status zoro_estimator_start(zoro_estimator *e, int nx, const double *x,
                                          const double *P);
ZORO_API zoro_status zoro_estimator_load(zoro_estimator *e, const double *estimate, int nx);
/* Follows the problem's first stage, which the caller has just linearised at the estimate over
 * `share` of its usual interval. The second stage holds the resulting state. */
ZORO_API zoro_status zoro_estimator_advance(zoro_estimator *e, double share, int order);
/* By the first step's sensor. NaN in y is missing. V is (ny, ny), or NULL for the tube's. */
ZORO_API zoro_status zoro_estimator_measure(zoro_estimator *e, const double *y, const double *V);
/* The present estimate. Its P and its clock are right after `finish`, with the time predicted. */
ZORO_API const double *zoro_estimator_state(const zoro_estimator *e);
ZORO_API zoro_status zoro_estimator_finish(zoro_estimator *e, double dt);

#endif
