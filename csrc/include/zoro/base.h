/* What all parts of the core agree on.
 *
 * Every object is sized first, then built in zeroed memory that the caller owns. An update never
 * allocates, and nothing prints or touches global state. Plain arrays are row-major and unpadded,
 * and a stage's variables are ordered (u, x), as in acados.
 */
#ifndef ZORO_BASE_H
#define ZORO_BASE_H

#include <stddef.h>

/* An embedded build makes the whole core private to one translation unit. */
#ifndef ZORO_API
#define ZORO_API
#endif

#define ZORO_MAX_BYTES 2147483648.0 /* the largest workspace */
#define ZORO_INFINITY 1e10          /* a bound at or past this is no bound */

struct blasfeo_dmat;

#endif
