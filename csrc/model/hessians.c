/* V' H V for each sparse Hessian H: first the lines of H V that are not zero, then the rest. */
#include "../support/vectors.h"
#include "hessians.h"

ZORO_API zoro_contraction zoro_contraction_lay_out(const zoro_model *model, int N, int directions,
                                                   zoro_arena *arena)
{
    int variables = 0, entries = 0;
    double terms = 0.0;
    for (int k = 0; k <= N; k++)
        for (int i = 0; i < 2; i++) {
            const zoro_functions *f = model->stage[k];
            const zoro_hessians *h = i ? f->constraint_bend : f->dynamics_bend;
            if (!h)
                continue;
            variables = zoro_max(variables, h->variables);
            entries = zoro_max(entries, h->entries);
            terms = fmax(terms, h->first_term[h->first_line[h->rows]]);
        }
    zoro_contraction c;
    c.directions = ZORO_TAKE(arena, double, (double)variables *zoro_whole_quads(directions));
    c.turned = ZORO_TAKE(arena, double, (double)variables *zoro_whole_quads(directions));
    c.entries = ZORO_TAKE(arena, double, entries);
    c.terms = ZORO_TAKE(arena, double, terms);
    return c;
}

/* The pairs of directions v to v + 3 with w to w + 3. */
ZORO_PART void contract_tile(const zoro_contraction *c, int lines, const int *variable,
                             ptrdiff_t width, ptrdiff_t v, ptrdiff_t w, double *bends)
{
    zoro_quad first = {0.0}, second = {0.0}, third = {0.0}, fourth = {0.0};
    for (int line = 0; line < lines; line++) {
        const double *along = c->directions + variable[line] * width + v;
        const zoro_quad turned = ZORO_QUAD(c->turned + line * width + w);
        first += along[0] * turned;
        second += along[1] * turned;
        third += along[2] * turned;
        fourth += along[3] * turned;
    }
    bends += v * (v + 1) / 2 + w;
    ZORO_QUAD(bends) = first;
    ZORO_QUAD(bends + v + 1) = second;
    ZORO_QUAD(bends + 2 * v + 3) = third;
    ZORO_QUAD(bends + 3 * v + 6) = fourth;
}

ZORO_FUSED static void contract_rows(const zoro_contraction *room, const zoro_hessians *h,
                                     int width, double *bends)
{
    const zoro_contraction c = *room;

    for (int r = 0; r < h->rows; r++, bends += width * (width + 1) / 2) {
        const int first = h->first_line[r], lines = h->first_line[r + 1] - first;
        for (int line = 0; line < lines; line++) {
            const int *term = h->first_term + first + line;
            const zoro_row_sum sum = {term[1] - term[0], h->term_variable + *term, c.terms + *term,
                                      c.directions, width};
            zoro_sum_rows(&sum, width & -4, NULL, 1.0, c.turned + line * width);
        }
        /* The tile on the diagonal spills into the others, so it goes first. */
        for (int v = 0; v < width; v += 4)
            for (int w = v; w >= 0; w -= 4)
                contract_tile(&c, lines, h->line_variable + first, width, v, w, bends);
    }
}

ZORO_API int zoro_contract(const zoro_contraction *c, const zoro_caller *caller,
                           const zoro_hessians *h, const double *point, const double *p,
                           int directions, double *bends)
{
    const int terms = h->first_term[h->first_line[h->rows]];

    if (zoro_evaluate(caller, h->evaluate, &(zoro_call){{point, p}, {c->entries}}) ||
        !zoro_all_finite(h->entries, c->entries))
        return 0;
    for (int term = 0; term < terms; term++)
        c->terms[term] = c->entries[h->term_entry[term]];
    contract_rows(c, h, zoro_whole_quads(directions), bends);
    return 1;
}
