/* Loops over plain arrays that every part of the core needs. */
#ifndef ZORO_VECTORS_H
#define ZORO_VECTORS_H

#include <stdint.h>
#include <string.h>

static inline void zoro_axpy(int n, double alpha, const double *restrict x, double *restrict y)
{
    for (int i = 0; i < n; i++)
        y[i] += alpha * x[i];
}

static inline int zoro_all_finite(size_t count, const double *values)
{
    /* Adding one to a full exponent carries into the sign. Unlike isfinite, this vectorises. */
    const uint64_t one = UINT64_C(1) << 52, exponent = 0x7FF * one;
    uint64_t carries = 0, bits;
    for (size_t i = 0; i < count; i++) {
        memcpy(&bits, values + i, sizeof bits);
        carries |= (bits & exponent) + one;
    }
    return !(carries >> 63);
}

#endif
