/* V' H V for each sparse Hessian H: first the lines of H V that are not zero, then the rest. */
#include "../support/vectors.h"
#include "hessians.h"

ZORO_API zoro_contraction zoro_contraction_lay_out(const zoro_model *model, int N, int directions,
                                                   zoro_arena *arena)
{
    int variables = 0, entries = 0, terms = 0;
    for (int k = 0; k <= N; k++)
        for (int i = 0; i < 2; i++) {
            const zoro_functions *f = model->stage[k];
            const zoro_hessians *h = i ? f->constraint_bend : f->dynamics_bend;
            if (!h)
                continue;
            variables = zoro_max(variables, h->variables);
            entries = zoro_max(entries, h->entries);
            terms = zoro_max(terms, h->terms);
        }
    zoro_contraction c;
    c.directions = ZORO_TAKE(arena, double, (double)variables *zoro_whole_quads(directions));
    c.turned = ZORO_TAKE(arena, double, (double)variables *zoro_whole_quads(directions));
    c.entries = ZORO_TAKE(arena, double, entries);
    c.terms = ZORO_TAKE(arena, double, terms);
    return c;
}

/* The pairs of up to four directions from v on with one or two quads of them from w on. */
ZORO_PART void contract_tile(const int count, const int quads, const zoro_contraction *c, int lines,
                             const int *variable, ptrdiff_t width, ptrdiff_t v, ptrdiff_t w,
                             double *bends)
{
    zoro_quad low[4] = {{0.0}}, high[4] = {{0.0}};
    const double *turned = c->turned + w;

    for (int line = 0; line < lines; line++, turned += width) {
        const double *along = c->directions + variable[line] * width + v;
        ZORO_EACH_QUAD(i, count) {
            low[i] += along[i] * ZORO_QUAD(turned);
            if (quads > 1)
                high[i] += along[i] * ZORO_QUAD(turned + 4);
        }
    }
    bends += v * (v + 1) / 2 + w;
    ZORO_EACH_QUAD(i, count) {
        ZORO_QUAD(bends) = low[i];
        if (quads > 1)
            ZORO_QUAD(bends + 4) = high[i];
        bends += v + i + 1;
    }
}

/* The tile on the diagonal spills into the others, so it goes first. */
ZORO_PART void contract_band(const int count, const zoro_contraction *c, int lines,
                             const int *variable, int width, int v, double *bends)
{
    for (int w = v - 4; w >= 0; w -= 8)
        contract_tile(count, 2, c, lines, variable, width, v, w, bends);
    if (v % 8 == 0)
        contract_tile(count, 1, c, lines, variable, width, v, 0, bends);
}

ZORO_FUSED static void contract_rows(const zoro_contraction *room, const zoro_hessians *h, int from,
                                     int to, int directions, double *bends)
{
    const zoro_contraction c = *room;
    const int width = zoro_whole_quads(directions);

    for (int r = from; r < to; r++, bends += width * (width + 1) / 2) {
        const int first = h->first_line[r], lines = h->first_line[r + 1] - first;
        for (int line = 0; line < lines; line++) {
            const int *term = h->first_term + first + line;
            const zoro_row_sum sum = {term[1] - term[0], h->term_variable + *term, c.terms + *term,
                                      c.directions, width};
            zoro_sum_rows(&sum, width, NULL, 1.0, c.turned + line * width);
        }
        for (int v = 0; v < directions; v += 4)
            if (directions - v > 2)
                contract_band(4, &c, lines, h->line_variable + first, width, v, bends);
            else if (directions - v > 1)
                contract_band(2, &c, lines, h->line_variable + first, width, v, bends);
            else
                contract_band(1, &c, lines, h->line_variable + first, width, v, bends);
    }
}

static int evaluate_pairs(const zoro_contraction *c, const zoro_caller *caller,
                          const zoro_hessians *h, const double *point, const double *p,
                          int directions, double *bends)
{
    const ptrdiff_t n = h->variables, stride = (ptrdiff_t)zoro_room_for_pairs(directions);

    for (int v = 0; v < directions; v++) {
        for (int i = 0; i < n; i++)
            c->turned[v * n + i] = c->directions[i * zoro_whole_quads(directions) + v];
        for (int w = 0; w <= v; w++, bends++) {
            const zoro_call call = {{point, p, c->turned + v * n, c->turned + w * n}, {c->entries}};
            if (zoro_evaluate(caller, h->evaluate, &call) || !zoro_all_finite(h->rows, c->entries))
                return 0;
            for (int r = 0; r < h->rows; r++)
                bends[r * stride] = c->entries[r];
        }
    }
    return 1;
}

ZORO_API int zoro_start_contraction(const zoro_contraction *c, const zoro_caller *caller,
                                    const zoro_hessians *h, const double *point, const double *p,
                                    int directions, double *bends)
{
    if (!h->terms)
        return evaluate_pairs(c, caller, h, point, p, directions, bends);
    if (zoro_evaluate(caller, h->evaluate, &(zoro_call){{point, p}, {c->entries}}) ||
        !zoro_all_finite(h->entries, c->entries))
        return 0;
    for (int term = 0; term < h->terms; term++)
        c->terms[term] = c->entries[h->term_entry[term]];
    return 1;
}

ZORO_API const double *zoro_contract_row(const zoro_contraction *c, const zoro_hessians *h, int r,
                                         int directions, double *bends)
{
    if (!h->terms)
        return bends + r * (size_t)zoro_room_for_pairs(directions);
    contract_rows(c, h, r, r + 1, directions, bends);
    return bends;
}

ZORO_API int zoro_contract(const zoro_contraction *c, const zoro_caller *caller,
                           const zoro_hessians *h, const double *point, const double *p,
                           int directions, double *bends)
{
    if (!zoro_start_contraction(c, caller, h, point, p, directions, bends))
        return 0;
    if (h->terms)
        contract_rows(c, h, 0, h->rows, directions, bends);
    return 1;
}
