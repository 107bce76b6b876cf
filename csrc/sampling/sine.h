/* Sines in plain arithmetic, which the compiler runs on vector lanes as it cannot libm's. They are
 * most of the time of a mechanical model. */
#ifndef ZORO_SINE_H
#define ZORO_SINE_H

#include <math.h>
#include <stdint.h>
#include <string.h>

#define ZORO_SINE_RANGE 1e5

static inline uint64_t zoro_bits(double value)
{
    uint64_t bits;
    memcpy(&bits, &value, sizeof bits);
    return bits;
}

/* The sine of an angle in this quadrant, from the sine and cosine of what is left of it. */
static inline double zoro_turn(uint64_t quadrant, double sine, double cosine)
{
    const uint64_t swap = -(quadrant & 1), sign = (quadrant & 2) << 62;
    const uint64_t bits = ((zoro_bits(sine) & ~swap) | (zoro_bits(cosine) & swap)) ^ sign;
    memcpy(&sine, &bits, sizeof sine);
    return sine;
}

/* For |x| < ZORO_SINE_RANGE, to a few units in the last place. */
static inline void zoro_sine_and_cosine(double x, double *sine, double *cosine)
{
    /* The sum is rounded to a whole number, whose last bits are the quadrant. */
    const double whole = 0x1.8p52, sum = x * 0x1.45f306dc9c883p-1 + whole, n = sum - whole;
    /* pi/2 in three parts, the first two short enough for exact products. */
    const double r = x - n * 0x1.921fb544p+0 - n * 0x1.0b4611ap-34 - n * 0x1.898cc51701b84p-64;

    /* Taylor's series from the 16th power down. The next is below the rounding for |r| <= pi/4. */
    double factorial = 20922789888000.0, odd = 0.0, even = 1.0 / factorial;
    for (int power = 15; power > 0; power -= 2) {
        factorial /= power + 1;
        odd = 1.0 / factorial - r * r * odd;
        factorial /= power;
        even = 1.0 / factorial - r * r * even;
    }
    *sine = zoro_turn(zoro_bits(sum), r * odd, even);
    *cosine = zoro_turn(zoro_bits(sum) + 1, r * odd, even);
}

#endif
