/* What one sample brings to an embedded solver, besides the measured state. */
#ifndef ZORO_SAMPLE_H
#define ZORO_SAMPLE_H

/* Start from zeros, and fill in what is new. Each count is a number of doubles. */
typedef struct {
    const double *yref; /* ny for the stages 0 to N - 1, or one after the other */
    int yref_count;
    const double *yref_e; /* ny_e */
    int yref_e_count;
    const double *p; /* np for all stages, or (N + 1) * np */
    int p_count;
    const double *P0; /* nx (the diagonal) or nx * nx */
    int P0_count;
} zoro_sample_data;

#endif
