/* One matrix's LU factors, which solve a system for every lane. Most models leave many zeros. */
#ifndef ZORO_FACTORS_H
#define ZORO_FACTORS_H

#include "lanes.h"

typedef struct {
    int n, ld;
    double *matrix; /* (n, ld), for the caller to fill, padding included */
    double *pivot_row;
    int *pivots;
    /* The entries beside the diagonal that are not zero. Row i's begin at first[2 i] for L, and at
     * first[2 i + 1] for U. */
    int *first, *column;
    double *entry;
} zoro_factors;

ZORO_API zoro_factors zoro_factors_lay_out(int n, zoro_arena *arena);
/* It ruins the matrix. One that is singular gives solutions that are not finite. */
ZORO_API void zoro_factorize(const zoro_factors *f);
/* In place. */
ZORO_API void zoro_solve_lanes(const zoro_factors *f, int lanes, zoro_lanes *sides);

#endif
