/* The stage equations of one Runge-Kutta step, differentiated twice along each pair of directions.
 */
#ifndef ZORO_SECOND_ORDER_H
#define ZORO_SECOND_ORDER_H

#include "interval.h"

/* After the first derivatives: takes `bends` through the step. 0 on failure. */
ZORO_API int zoro_bend_stages(zoro_integrator *in, const zoro_record *record, int step);

#endif
