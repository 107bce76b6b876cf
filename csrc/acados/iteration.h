/* What driver.c needs from the files beside it. */
#ifndef ZORO_ITERATION_H
#define ZORO_ITERATION_H

#include "../include/zoro/driver.h"
#include "site.h"

enum { ZORO_PREPARATION = 1, ZORO_FEEDBACK = 2 };

/* phases.c: one phase of a real-time iteration. Returns acados's status. */
int zoro_run_phase(zoro_link *link, int phase, int *qp_status);

/* residuals.c: by how much the QP's last solution breaks its constraints. */
double zoro_qp_violation(const zoro_link *link);

#endif
