/* Every kernel against the equations in plain loops, mostly through the core's public interface.
 *
 *     check_core FIRST_NX LAST_NX NU NW ROWS N SEED SPREAD
 *
 * Each size runs a random sequence of changes, updates and reverts. With SPREAD, dimensions differ
 * from stage to stage by up to that much. Prints each kernel's largest relative error.
 */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "../kernels/kernel.h" /* beside the folder of the public headers */
#include "blasfeo_common.h"
#include "blasfeo_d_aux.h"
#include "zoro/process.h"
#include "zoro/tube.h"

#define STAGES 8
#define KERNELS 3
#define REQUIRE(condition)                                                                         \
    if (!(condition)) {                                                                            \
        printf("line %d, nx = %d: %s\n", __LINE__, stage->nx, #condition);                         \
        exit(1);                                                                                   \
    }

static unsigned long long state;
static void *blocks[4096];
static int block_count, N;
static zoro_stage stage[STAGES + 1];
static double worst[KERNELS];

static double uniform(void)
{
    state = state * 6364136223846793005ULL + 1442695040888963407ULL;
    return (double)(state >> 11) / 4503599627370496.0 - 1.0;
}

static int pick(int count)
{
    return (int)((uniform() + 1.0) / 2.0 * count);
}

static void *zeros(size_t count)
{
    return blocks[block_count++] = calloc(count + !count, sizeof(double));
}

static struct blasfeo_dmat *random_dmat(int m, int n, double scale)
{
    struct blasfeo_dmat *matrix = zeros(sizeof *matrix);
    const size_t bytes = blasfeo_memsize_dmat(m, n);
    char *memory = zeros(bytes / sizeof(double) + 9);
    memset(memory, 0xFF, bytes + 64); /* NaN wherever no entry is */
    blasfeo_create_dmat(m, n, matrix, memory + -(size_t)memory % 64);
    for (int i = 0; i < m; i++)
        for (int j = 0; j < n; j++)
            BLASFEO_DMATEL(matrix, i, j) = scale * uniform();
    return matrix;
}

/* out += a s a', for a (m, n). It touches nothing of the core's, and takes most of a run. */
__attribute__((no_sanitize("address", "undefined"))) static void
add_congruence(int m, int n, const double *a, const double *s, double *out)
{
    double *row = calloc(n + 1, sizeof(double));
    for (int i = 0; i < m; i++) {
        for (int l = 0; l < n; l++) {
            row[l] = 0.0;
            for (int k = 0; k < n; k++)
                row[l] += a[i * n + k] * s[k * n + l];
        }
        for (int j = 0; j < m; j++)
            for (int l = 0; l < n; l++)
                out[i * m + j] += row[l] * a[j * n + l];
    }
    free(row);
}

static void make_stages(int nx, int nu, int nw, int rows, int spread)
{
    for (int k = N; k >= 0; k--) {
        zoro_stage *s = stage + k;
        *s = (zoro_stage){.nx = nx + pick(spread + 1),
                          .nu = k < N ? nu + pick(spread + 1) : 0,
                          .nw = k < N ? nw + pick(spread + 1) : 0,
                          .linear = rows};
        const int nv = s->nu + s->nx;
        zoro_row *row = zeros((nv + rows) * sizeof *row / sizeof(double));
        s->BAt = k < N ? random_dmat(nv, s[1].nx, 1.5 / sqrt(nv)) : NULL;
        s->DCt = random_dmat(nv, rows, 1.0);
        s->row = row;
        for (int gradient = 0; gradient < nv + rows; gradient++)
            if (pick(4))
                row[s->rows++] = (zoro_row){gradient, ZORO_LOWER | ZORO_UPPER, -INFINITY, INFINITY};
    }
}

/* Random values for all stages, one after the other. Covariances are dense and singular. */
static double *random_input(const zoro_tube *tube, zoro_input input, double scale)
{
    const int stages = input == ZORO_P0 || input == ZORO_WEIGHT_E ? 1 : N;
    size_t size = 0;
    int shape[2];
    for (int k = 0; k < stages; k++, size += shape[0] * shape[1])
        zoro_shape(tube, input, k, shape);
    double *all = zeros(size), *matrix = all;
    for (int k = 0; k < stages; k++, matrix += shape[0] * shape[1]) {
        zoro_shape(tube, input, k, shape);
        const int n = shape[0], two = input != ZORO_G && input != ZORO_K ? 2 : shape[1];
        double *factor =
            two == shape[1] && (input == ZORO_G || input == ZORO_K) ? matrix : zeros(2 * n);
        for (int i = 0; i < n * two; i++)
            factor[i] = scale * uniform() / sqrt(two);
        if (factor != matrix)
            add_congruence(n, 2, factor, (double[]){1, 0, 0, 1}, matrix);
        for (int i = 0; i < n && input >= ZORO_WEIGHT; i++)
            matrix[i * (n + 1)] += 1.0;
    }
    return all;
}

static void note_error(int kernel, int count, const double *actual, const double *expected)
{
    double size = 1e-300, error = 0.0;
    for (int i = 0; i < count; i++) {
        REQUIRE(isfinite(actual[i]));
        size = fmax(size, fabs(expected[i]));
        error = fmax(error, fabs(actual[i] - expected[i]));
    }
    worst[kernel] = fmax(worst[kernel], error / size);
}

/* j = (rows of x) - (rows of u) K, for one column of a matrix or for a unit vector. */
static void close_loop(const zoro_stage *s, const struct blasfeo_dmat *matrix, int column,
                       const double *K, double *j)
{
    for (int i = 0; i < s->nx; i++) {
        j[i] = matrix ? BLASFEO_DMATEL(matrix, s->nu + i, column) : s->nu + i == column;
        for (int u = 0; u < s->nu; u++)
            j[i] -= (matrix ? BLASFEO_DMATEL(matrix, u, column) : u == column) * K[u * s->nx + i];
    }
}

/* The gains are taken from the BLASFEO kernel's tube, which holds Riccati passes to agreeing. */
static void compare(zoro_tube *const tubes[], int kernels, double *const inputs[], double gamma)
{
    const double *P = inputs[ZORO_P0], *W = inputs[ZORO_W], *G = inputs[ZORO_G];
    const int before = block_count;
    for (int k = 0, first = 0; k <= N; first += stage[k++].rows) {
        const zoro_stage *s = stage + k;
        const int nx = s->nx, nv = s->nu + nx, next = k < N ? s[1].nx : 0;
        double *K = zeros(s->nu * nx), *F = zeros((next + 1) * nx), *actual = zeros(nx * nx);
        double *backoffs = zeros(s->rows), *P_next = zeros(next * next);
        if (k < N)
            zoro_get(tubes[kernels - 1], ZORO_K, k, K);
        for (int r = 0; r < s->rows; r++) {
            const int g = s->row[r].gradient;
            close_loop(s, g < nv ? NULL : s->DCt, g < nv ? g : g - nv, K, F);
            add_congruence(1, nx, F, P, backoffs + r);
            backoffs[r] *= gamma * gamma;
        }
        for (int kernel = 0; kernel < kernels; kernel++) {
            const zoro_rows *rows = zoro_get_rows(tubes[kernel]);
            double *squares = zeros(s->rows);
            zoro_get_P(tubes[kernel], k, actual);
            note_error(kernel, nx * nx, actual, P);
            for (int r = 0; r < s->rows; r++)
                squares[r] = -rows->bound[0][first + r] * rows->bound[1][first + r];
            note_error(kernel, s->rows, squares, backoffs);
        }
        for (int i = 0; i < next; i++)
            close_loop(s, s->BAt, i, K, F + i * nx);
        add_congruence(next, nx, F, P, P_next);
        add_congruence(next, s->nw, G, W, P_next);
        P = P_next;
        W += s->nw * s->nw;
        G += next * s->nw;
    }
    while (block_count > before)
        free(blocks[--block_count]);
}

/* A NaN or an infinity anywhere in [B A] is found at its stage, with or without a gain. */
static void check_poison(zoro_tube *tube, int k, int row, int column)
{
    double *entry = &BLASFEO_DMATEL(stage[k].BAt, row, column), kept = *entry;
    *entry = pick(2) ? NAN : pick(2) ? INFINITY : -INFINITY;
    REQUIRE(zoro_update(tube) == ZORO_BAD_DYNAMICS && zoro_get_fault(tube)->stage == k);
    zoro_revert(tube);
    *entry = kept;
}

static void check_sequence(void)
{
    const zoro_problem problem = {N, stage};
    zoro_tube *tubes[KERNELS];
    double *inputs[ZORO_INPUTS] = {0}, gamma = 0.0;
    int kernels = 0;

    for (const char *name; (name = zoro_kernel_name(kernels)); kernels++) {
        const zoro_options options = {.kernel = name};
        tubes[kernels] =
            zoro_create(&problem, &options, zeros((size_t)zoro_size(&problem, &options) / 8 + 1));
        for (int row = 0; row < zoro_get_rows(tubes[kernels])->count; row++)
            zoro_set_nominal(tubes[kernels], row, 0.0, 0.0, 1);
    }
    for (int round = 0; round < 4; round++) {
        /* No gain, a gain, a change that is taken back, and Riccati gains. */
        const int kept = round != 2;
        const double new_gamma = 2.0 + uniform();
        for (zoro_input input = ZORO_P0; input < ZORO_GAMMA; input++) {
            const int needed = round ? input == ZORO_K || input >= ZORO_WEIGHT : input != ZORO_K;
            if (input == ZORO_W_ADD || input == ZORO_SIGMA || !(needed || (round && pick(2))))
                continue;
            double *values = random_input(tubes[0], input, 0.5);
            inputs[input] = kept ? values : inputs[input];
            for (int kernel = 0; kernel < kernels; kernel++)
                REQUIRE(zoro_set(tubes[kernel], input, values, ZORO_STAGEWISE) == ZORO_OK);
        }
        gamma = kept ? new_gamma : gamma;
        for (int kernel = 0; kernel < kernels; kernel++) {
            const int k = pick(N);
            REQUIRE(zoro_set(tubes[kernel], ZORO_GAMMA, &new_gamma, ZORO_SCALAR) == ZORO_OK);
            REQUIRE(round < 3 || zoro_use_riccati(tubes[kernel], 0, 1.0) == ZORO_OK);
            REQUIRE(zoro_update(tubes[kernel]) == ZORO_OK);
            (kept ? zoro_accept : zoro_revert)(tubes[kernel]);
            check_poison(tubes[kernel], k, pick(2) ? 0 : pick(stage[k].nu + stage[k].nx),
                         pick(2) ? stage[k + 1].nx - 1 : pick(stage[k + 1].nx));
        }
        compare(tubes, kernels, inputs, gamma);
    }
    for (int kernel = 0; kernel < kernels; kernel++)
        zoro_release(tubes[kernel]);
}

static double *nans(size_t count)
{
    return memset(zeros(count), 0xFF, count * sizeof(double));
}

/* S X = Y, where Y comes transposed and all that is not to be read is NaN. With `repeat`, the last
 * equation is the first one again, and must be left out. */
static void check_system(int index, int n, int width, int repeat)
{
    const zoro_kernel *kernel = zoro_find_kernel(zoro_kernel_name(index), n);
    const int lds = zoro_pad(n, kernel->lanes), ld = zoro_pad(width, kernel->lanes);
    double *S = zeros(n * n), *X = zeros(n * width), *Yt = nans(width * n + 3);
    const zoro_system s = {
        n, width, nans(n * lds), nans(n * lds), nans((n + 3) * ld), nans(n * ld), nans(n * ld)};
    const int kept = n - repeat;

    for (int i = 0; i < n; i++)
        for (int j = i; j < n; j++)
            s.S[i * lds + j] = S[i * n + j] = S[j * n + i] =
                j < kept ? (i == j) + uniform() / (2 * n) : S[i < kept ? i : 0];
    for (int i = 0; i < kept * width; i++)
        X[i] = uniform();
    for (int j = 0; j < width; j++)
        for (int i = 0; i < n; i++) {
            Yt[j * n + i] = 0.0;
            for (int k = 0; k < n; k++)
                Yt[j * n + i] += S[i * n + k] * X[k * width + j];
        }
    kernel->transpose(width, n, Yt, n, s.Y);
    kernel->solve(&s);
    for (int i = 0; i < n; i++)
        for (int j = 0; j < width; j++)
            REQUIRE(fabs(s.X[i * ld + j] - X[i * width + j]) < 1e-13);
    /* What is left in Y and Z gives the filter's correction, Y' S^-1 Y. */
    for (int j = 0; j < width; j++) {
        double error = 0.0;
        for (int i = 0; i < n; i++)
            error += s.Y[i * ld + j] * s.Z[i * ld + j] - Yt[j * n + i] * X[i * width + j];
        REQUIRE(fabs(error) < 1e-12);
    }
}

/* A process of one point is its kernel function, here from near to far. */
static void check_process(int kernel)
{
    enum { QUERIES = 37 };
    const double one[] = {1.0, 1.0}, origin[] = {0.0, 0.0};
    const zoro_process_data data = {2, 1, 1, one, one, one, 1, origin, one};
    double z[QUERIES][2], mean[QUERIES], variance[QUERIES];
    void *memory = calloc(1, (size_t)zoro_process_size(&data, QUERIES));

    for (int i = 0; i < QUERIES; i++)
        z[i][0] = 0.25 * i, z[i][1] = -0.125 * i;
    zoro_process_evaluate(zoro_process_create(&data, QUERIES, zoro_kernel_name(kernel), memory),
                          QUERIES, *z, &(zoro_posterior){mean, NULL, variance, NULL});
    for (int i = 0; i < QUERIES; i++) {
        const double k = exp(-(z[i][0] * z[i][0] + z[i][1] * z[i][1]) / 2);
        REQUIRE(fabs(mean[i] - k / 2) < 1e-14 && fabs(variance[i] - (1 - k * k / 2)) < 1e-14);
    }
    free(memory);
}

int main(int count, char **text)
{
    int number[8];
    REQUIRE(count == 9);
    for (int i = 0; i < 8; i++)
        number[i] = atoi(text[i + 1]);
    N = number[5];
    state = (unsigned long long)number[6];
    REQUIRE(N >= 1 && N <= STAGES);
    for (int nx = number[0]; nx <= number[1]; nx++) {
        make_stages(nx, number[2], number[3], number[4], number[7]);
        check_sequence();
        for (int kernel = 0; zoro_kernel_name(kernel); kernel++) {
            check_system(kernel, nx, stage->nw, nx > 1 && pick(2));
            check_system(kernel, stage->nw, nx, 0);
        }
        while (block_count)
            free(blocks[--block_count]);
    }
    for (int kernel = 0; zoro_kernel_name(kernel); kernel++) {
        check_process(kernel);
        printf("%s %g\n", zoro_kernel_name(kernel), worst[kernel]);
    }
    return 0;
}
