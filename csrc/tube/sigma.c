/* Sigma, the covariance of the uncertain parameters, in its independent blocks.
 *
 * The blocks are found in each value that is given, and are the same for all of its stages. So many
 * obstacles are checked and stored one by one. A stage's part of the input's buffer starts with the
 * dense covariance of theta, the parameters that the tube follows. The blocks come after that.
 */
#include <float.h>

#include "state.h"

ZORO_API void zoro_lay_out_Sigma(zoro_tube *tube, zoro_arena *arena)
{
    zoro_blocks *b = &tube->Sigma;
    const double n = zoro_uncertain(tube);

    for (int i = 0; i < 2; i++)
        b->place[i] = ZORO_TAKE(arena, zoro_place, n);
    b->source = ZORO_TAKE(arena, int, n *n);
    b->pattern = ZORO_TAKE(arena, uint64_t, n *n);
    b->whole = ZORO_TAKE(arena, double, n *n);
    b->work = zoro_take(arena, zoro_covariance_work_size((int)n));
    tube->now.place = b->place[0];
}

static uint64_t bits_at(const double *value)
{
    uint64_t bits;
    memcpy(&bits, value, sizeof bits);
    return bits;
}

/* The bits that each entry has at any stage. This is the only pass over all of the caller's data.
 */
static void overlay_stages(size_t size, int stages, const double *data, uint64_t *restrict pattern)
{
    int k = 0;
    memset(pattern, 0, sizeof *pattern * size);
    for (; k + 7 <= stages; k += 7, data += 7 * size) /* few enough streams for the registers */
        for (size_t i = 0; i < size; i++)
            pattern[i] |= bits_at(data + i) | bits_at(data + size + i) |
                          bits_at(data + 2 * size + i) | bits_at(data + 3 * size + i) |
                          bits_at(data + 4 * size + i) | bits_at(data + 5 * size + i) |
                          bits_at(data + 6 * size + i);
    for (; k < stages; k++, data += size)
        for (size_t i = 0; i < size; i++)
            pattern[i] |= bits_at(data + i);
}

/* Gives the parameters that the pattern links, directly or not, the number of the first of them. */
static void link_parameters(int n, const uint64_t *pattern, zoro_place *place)
{
    for (int i = 1; i < n; i++)
        for (int j = 0; j < i; j++) {
            if (!((pattern[i * n + j] | pattern[j * n + i]) << 1) ||
                place[i].block == place[j].block)
                continue;
            const int first = zoro_min(place[i].block, place[j].block);
            const int other = zoro_max(place[i].block, place[j].block);
            for (int member = other; member <= i; member++)
                if (place[member].block == other)
                    place[member].block = first;
        }
}

/* Puts the blocks one after the other from `start`, and returns where they end. `source` gets the
 * position of each of their entries in a dense matrix. */
static int place_blocks(int n, int start, zoro_place *place, int *source)
{
    int end = start;
    for (int i = 0; i < n; i++)
        place[i].column = place[place[i].block].size++;
    for (int i = 0; i < n; i++) {
        const zoro_place *first = place + place[i].block;
        place[i].row = first == place + i ? end : first->row + place[i].column * first->size;
        end += place[i].size * place[i].size;
        for (int j = place[i].block, column = 0; column < first->size; j++)
            if (place[j].block == place[i].block)
                source[place[i].row - start + column++] = i * n + j;
    }
    return end;
}

static void gather_blocks(int count, const int *source, const double *dense, double *blocks)
{
    for (int i = 0; i < count; i++)
        blocks[i] = dense[source[i]];
}

ZORO_API void zoro_get_Sigma(const zoro_tube *tube, int k, double *dense)
{
    const int n = zoro_uncertain(tube);
    const double *stored = zoro_matrix(tube, ZORO_SIGMA, k);
    for (int i = 0; i < n; i++)
        for (int j = 0; j < n; j++)
            *dense++ = zoro_covariance_of(tube, stored, i, j);
}

/* A quick yes for the usual blocks of an obstacle. After a no, the full test decides. */
static int is_plainly_covariance(int size, const double *block)
{
    if (size != 2)
        return size == 1 && block[0] >= 0.0 && block[0] <= DBL_MAX;
    const double product = block[0] * block[3];
    return block[1] == block[2] && block[0] >= 0.0 && block[3] >= 0.0 && product <= DBL_MAX &&
           (block[1] == 0.0 || block[1] * block[1] < product);
}

static zoro_status check_blocks(zoro_tube *tube, int k, int start, int end)
{
    const zoro_blocks *b = &tube->Sigma;
    const zoro_place *place = tube->now.place;
    const int n = zoro_uncertain(tube);
    double *stored = zoro_matrix(tube, ZORO_SIGMA, k);
    zoro_status status = ZORO_OK;

    for (int i = 0; i < n && !status; i++)
        if (place[i].size && !is_plainly_covariance(place[i].size, stored + place[i].row))
            status = zoro_check_covariance(place[i].size, stored + place[i].row, b->work);
    if (!status)
        return ZORO_OK;
    /* A block may be nothing but the rounding errors of larger ones. */
    zoro_get_Sigma(tube, k, b->whole);
    status = zoro_check_covariance(n, b->whole, b->work);
    gather_blocks(end - start, b->source, b->whole, stored + start);
    return status;
}

/* Whether the constant parameters are independent of the others, and spread as at stage 0. */
static int keeps_constants(const zoro_tube *tube, int k)
{
    const zoro_place *place = tube->now.place;
    const int *is_constant = tube->options.model->is_constant;
    const double *first = zoro_matrix(tube, ZORO_SIGMA, 0), *own = zoro_matrix(tube, ZORO_SIGMA, k);

    for (int i = 0; i < zoro_uncertain(tube); i++) {
        if (is_constant[i] != is_constant[place[i].block])
            return 0;
        for (int j = 0; is_constant[i] && j < place[place[i].block].size; j++)
            if (own[place[i].row + j] != first[place[i].row + j])
                return 0;
    }
    return 1;
}

static int count_constants(const zoro_tube *tube)
{
    int count = 0;
    for (int i = 0; i < zoro_uncertain(tube); i++)
        count += tube->options.model->is_constant[i];
    return count;
}

static void gather_theta(const zoro_tube *tube, double *stored)
{
    const int np = tube->options.parameters;
    for (int p = 0; p < np; p++)
        for (int q = 0; q < np; q++)
            stored[p * np + q] = zoro_covariance_of(tube, stored, tube->options.model->followed[p],
                                                    tube->options.model->followed[q]);
}

ZORO_API zoro_status zoro_store_Sigma(zoro_tube *tube, const double *data, int form)
{
    const zoro_blocks *b = &tube->Sigma;
    const int n = zoro_uncertain(tube), constants = count_constants(tube);
    const int stagewise = (form & ZORO_STAGEWISE) != 0, diagonal = form & ZORO_DIAGONAL;
    const int stages = stagewise ? tube->problem->N + 1 : 1;
    const int start = tube->options.parameters * tube->options.parameters;
    zoro_status status;

    if (!data || form & ~(ZORO_STAGEWISE | ZORO_DIAGONAL) || (stagewise && constants == n))
        return zoro_fail(tube, ZORO_BAD_ARGUMENT, -1, -1, ZORO_SIGMA);
    if ((status = zoro_make_room(tube, ZORO_SIGMA, stagewise)))
        return status;

    zoro_place *place = tube->now.place = b->place[b->place[0] == tube->kept.place];
    for (int i = 0; i < n; i++)
        place[i] = (zoro_place){.block = i};
    if (!diagonal) {
        overlay_stages((size_t)n * n, stages, data, b->pattern);
        link_parameters(n, b->pattern, place);
    }
    const int end = place_blocks(n, start, place, b->source);
    zoro_rewrite(tube, ZORO_SIGMA, stagewise)->stride = end;
    for (int k = 0; k < stages; k++, data += diagonal ? n : n * n) {
        double *stored = zoro_matrix(tube, ZORO_SIGMA, k);
        if (diagonal)
            memcpy(stored + start, data, sizeof(double) * n);
        else
            gather_blocks(end - start, b->source, data, stored + start);
        status = check_blocks(tube, k, start, end);
        if (!status && constants && !keeps_constants(tube, k))
            status = ZORO_BAD_ARGUMENT;
        if (status)
            return zoro_fail(tube, status, stagewise ? k : -1, -1, ZORO_SIGMA);
        gather_theta(tube, stored);
    }
    return ZORO_OK;
}

/* out += X Sigma Y' over theta's entries from `first` to `end`, with stage k's Sigma. X' and Y'
 * have a row of n entries for each of theta's, `ld` apart. */
ZORO_API void zoro_add_spread(const zoro_tube *tube, int k, int first, int end, zoro_spread s)
{
    const double *Sigma = zoro_matrix(tube, ZORO_SIGMA, k);
    for (int p = first; p < end; p++)
        for (int q = first; q < end; q++) {
            const double covariance = Sigma[p * tube->options.parameters + q];
            for (int i = 0; covariance != 0.0 && i < s.n; i++)
                zoro_axpy(s.n, covariance * s.Xt[p * s.ld + i], s.Yt + q * s.ld,
                          s.out + i * s.out_ld);
        }
}
