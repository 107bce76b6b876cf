/* Independent fused multiply-adds on the widest vectors: the most that one core can do. */
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2
#endif
#define CHAINS 12

typedef double vec __attribute__((vector_size(8 * LANES)));
volatile double sink;

/* Returns the number of floating-point operations done. */
double burn(long rounds, double seed)
{
    vec sum[CHAINS], x = {0.0};
    x += seed;
    for (int i = 0; i < CHAINS; i++)
        sum[i] = x * i;
    for (long round = 0; round < rounds; round++) {
#pragma GCC unroll 12
        for (int i = 0; i < CHAINS; i++)
            sum[i] = sum[i] * x + x;
    }
    for (int i = 0; i < CHAINS; i++)
        for (int lane = 0; lane < LANES; lane++)
            sink += sum[i][lane];
    return 2.0 * LANES * CHAINS * (double)rounds;
}
