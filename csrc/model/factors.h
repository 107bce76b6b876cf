/* The LU factors of a Runge-Kutta step's equations. Most models leave many zeros in them. */
#ifndef ZORO_FACTORS_H
#define ZORO_FACTORS_H

#include "../include/zoro/base.h"
#include "../support/arena.h"

/* Where the factors have entries beside the diagonal. Row i's begin at first[2 i] for L, and at
 * first[2 i + 1] for U. */
typedef struct {
    int *first, *column;
    int *place; /* of the column's unknown, among the right-hand sides */
} zoro_pattern;

typedef struct {
    int n, ld, stages;
    double *matrix; /* (n, ld), for the caller to fill through zoro_factor_entry */
    int *place;     /* of each row, among the right-hand sides */
    int *pivots;
    zoro_pattern planned, found;
    int *first_below, *below; /* the plan's L once more, by columns */
    int follows_plan;
    double *entry, *inverse; /* those of the pattern, negated; and the inverses of the pivots */
    double *magnified;       /* per row: the largest product of factors that has led to it */
} zoro_factors;

/* For at most n unknowns in all stages together. */
ZORO_API zoro_factors zoro_factors_lay_out(int n, zoro_arena *arena);
/* Starts a matrix of zeros. */
ZORO_API void zoro_clear_factors(zoro_factors *f, int stages, int unknowns);

/* Of stage i's equation `row` in stage j's unknown `column`. An unknown's stages are neighbours
 * here, which keeps the model's zeros from filling up. */
static inline double *zoro_factor_entry(const zoro_factors *f, int i, int row, int j, int column)
{
    return f->matrix + (ptrdiff_t)(row * f->stages + i) * f->ld + column * f->stages + j;
}

/* From a matrix with ones wherever later ones may have entries, finds where their factors will. */
ZORO_API void zoro_plan_factors(zoro_factors *f);

/* It ruins the matrix. One that is singular gives solutions that are not finite. `as_planned` says
 * that it is one of those which the last plan was for. */
ZORO_API void zoro_factorize(zoro_factors *f, int as_planned);
/* In place. `sides` has `width` columns, and stage after stage a row for each unknown. */
ZORO_API void zoro_solve_factored(const zoro_factors *f, int width, double *sides, int stride);

#endif
