/* Second derivatives along all pairs of directions, from one evaluation of sparse Hessians.
 * The pairs come as (0, 0), (1, 0), (1, 1), (2, 0) and so on. */
#ifndef ZORO_HESSIANS_H
#define ZORO_HESSIANS_H

#include "../support/quads.h"
#include "caller.h"

typedef struct {
    /* For the caller to fill: a row for each of the Hessians' variables, with the directions as
     * columns. They are padded to whole quads, with anything. */
    double *directions;
    double *entries, *terms, *turned;
} zoro_contraction;

/* Room for the pairs of n directions, and for what is spilled past them. */
static inline double zoro_room_for_pairs(int n)
{
    const double whole = zoro_whole_quads(n);
    return whole * (whole + 1) / 2;
}

/* For the Hessians of all stages, of the dynamics and of the constraints. */
ZORO_API zoro_contraction zoro_contraction_lay_out(const zoro_model *model, int N, int directions,
                                                   zoro_arena *arena);

/* Fills a row of `bends`, zoro_room_for_pairs long, for each curved row. 0 if the model fails. */
ZORO_API int zoro_contract(const zoro_contraction *c, const zoro_caller *caller,
                           const zoro_hessians *h, const double *point, const double *p,
                           int directions, double *bends);

/* The same in two parts, so that each row can take the place of the one before. `bends` needs room
 * for zoro_rows_at_once, and the second part returns where curved row r is in it. */
ZORO_API int zoro_start_contraction(const zoro_contraction *c, const zoro_caller *caller,
                                    const zoro_hessians *h, const double *point, const double *p,
                                    int directions, double *bends);
ZORO_API const double *zoro_contract_row(const zoro_contraction *c, const zoro_hessians *h, int r,
                                         int directions, double *bends);

static inline int zoro_rows_at_once(const zoro_hessians *h)
{
    return h->terms ? 1 : h->rows;
}

#endif
