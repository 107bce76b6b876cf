/* Turns columns of acados's matrices into the lanes of vectors. Part of vector.h. */

/* Rows r to r + 3 of LANES columns, where `height` rows exist. */
INLINE void V(gather)(const double *const top[LANES], const int stride[LANES], int r, int height,
                      double *to, ptrdiff_t ld)
{
#if ZORO_PANEL % 4 == 0
    const double *column[LANES];
    vec row[4];
    (void)height;
    EACH(c, LANES)
        column[c] = top[c] + ZORO_ROW_AT(r, stride[c]);
    V(transpose)(column, row);
    EACH(i, 4)
        STORE(to + i * ld, row[i]);
#else
    for (int i = 0; i < 4 && r + i < height; i++)
        EACH(c, LANES)
            to[i * ld + c] = top[c][ZORO_ROW_AT(r + i, stride[c])];
#endif
}

/* Of the columns from `first` on. Lanes past `width` repeat the last one. */
INLINE void V(gather_next)(const struct blasfeo_dmat *M, int r, int first, int height, int width,
                           double *to, ptrdiff_t ld)
{
    const double *top[LANES];
    int stride[LANES];
    EACH(c, LANES) {
        top[c] = M->pA + ZORO_COLUMN_AT(M, (ptrdiff_t)zoro_min(first + c, width - 1));
        stride[c] = ZORO_STRIDE(M);
    }
    V(gather)(top, stride, r, height, to, ld);
}

/* The first `width` columns, in strips that are `apart`. Whole ones have constant offsets. */
OUTLINE void V(gather_strips)(const struct blasfeo_dmat *M, int height, int width, double *to,
                              ptrdiff_t apart)
{
    const struct blasfeo_dmat matrix = *M;
    const int whole = width / LANES;
    for (int r = 0; r < height; r += 4) {
        struct blasfeo_dmat part = matrix;
        for (int v = 0; v < whole; v++, part.pA += ZORO_COLUMN_AT(M, LANES))
            V(gather_next)(&part, r, 0, height, LANES, to + v * apart + r * LANES, LANES);
    }
    for (int r = 0; whole * LANES < width && r < height; r += 4)
        V(gather_next)(&matrix, r, whole * LANES, height, width, to + whole * apart + r * LANES,
                       LANES);
}

INLINE void V(gather_chosen)(const zoro_columns *columns, int r, int first, int height, double *to,
                             ptrdiff_t ld)
{
    const double *top[LANES];
    int stride[LANES];
    EACH(c, LANES) {
        top[c] = columns->base + columns->offset[first + c];
        stride[c] = columns->stride;
    }
    V(gather)(top, stride, r, height, to, ld);
}
