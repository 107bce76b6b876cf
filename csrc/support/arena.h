/* Carves one block of memory into arrays. The same layout code runs twice: without a block to
 * count, then with one to assign, so the size and the layout cannot disagree. */
#ifndef ZORO_ARENA_H
#define ZORO_ARENA_H

#include <math.h>
#include <stdint.h>

#include "blasfeo_common.h"
#include "blasfeo_d_aux.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#define ZORO_GUARD 64 /* poisoned, so that the sanitizer sees one array run into the next */
#else
#define ZORO_GUARD 0
#endif

#define ZORO_LINE 64

typedef struct {
    char *base;  /* NULL while counting */
    double used; /* exact up to 2^53, and cannot wrap */
} zoro_arena;

static inline zoro_arena zoro_arena_at(void *memory)
{
    zoro_arena arena = {memory, 0.0};
    if (memory)
        arena.base += -(uintptr_t)memory % ZORO_LINE;
    return arena;
}

static inline double zoro_arena_size(const zoro_arena *arena)
{
    return arena->used + ZORO_LINE;
}

static inline void *zoro_take(zoro_arena *arena, double bytes)
{
    const double taken = ceil(bytes / ZORO_LINE) * ZORO_LINE + ZORO_GUARD;
    char *start = arena->base ? arena->base + (size_t)arena->used : NULL;
    arena->used += taken;
#if ZORO_GUARD
    if (start) {
        /* Scratch memory may still have the guards of another layout. */
        ASAN_UNPOISON_MEMORY_REGION(start, (size_t)bytes);
        ASAN_POISON_MEMORY_REGION(start + (size_t)bytes, (size_t)(taken - bytes));
    }
#endif
    return start;
}

#define ZORO_TAKE(arena, type, count) ((type *)zoro_take(arena, (double)sizeof(type) * (count)))

/* Enough for any panel size. BLASFEO's own count overflows an int on large sizes. */
static inline double zoro_dmat_bytes(double m, double n)
{
    return sizeof(double) * ((m + 8) * (n + 8) + m + n + 16);
}

static inline void zoro_take_dmat(zoro_arena *arena, int m, int n, struct blasfeo_dmat *matrix)
{
    void *memory = zoro_take(arena, zoro_dmat_bytes(m, n));
    if (memory)
        blasfeo_create_dmat(m, n, matrix, memory);
}

static inline int zoro_max(int a, int b)
{
    return a > b ? a : b;
}

static inline int zoro_min(int a, int b)
{
    return a < b ? a : b;
}

#endif
