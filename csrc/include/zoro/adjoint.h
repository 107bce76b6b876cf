/* The gradient of sum(multiplier * backoff) over every stage's (u, x). */
#ifndef ZORO_ADJOINT_H
#define ZORO_ADJOINT_H

#include "tube.h"

typedef struct zoro_adjoint zoro_adjoint;

/* `whole` also follows each backoff through P; otherwise only its own stage counts. */
ZORO_API double zoro_adjoint_size(const zoro_tube *tube, const zoro_model *model, int whole);
ZORO_API zoro_adjoint *zoro_adjoint_create(zoro_tube *tube, const zoro_model *model, int whole,
                                           void *memory);
ZORO_API double *zoro_adjoint_multipliers(zoro_adjoint *adjoint, int side); /* fill, per row */
ZORO_API zoro_status zoro_adjoint_sweep(zoro_adjoint *adjoint);
ZORO_API const double *zoro_adjoint_gradient(const zoro_adjoint *adjoint, int stage);

#endif
