/* A loop on an estimate. It reads a measurement for each sample, and prints the control. */
#include <stdio.h>
#include <stdlib.h>

#include "arm_controller.h"

extern long allocations;

int main(void)
{
    arm_controller *c = arm_controller_create();
    double *estimate = malloc(sizeof(double) * arm_controller_estimate_size(c)), y, u;
    int failed = arm_controller_estimate_start(c, estimate, (double[]){0.5, 0}, NULL, 0);

    while (!failed && scanf("%lf", &y) == 1) {
        const long before = allocations;
        failed = arm_controller_estimate_correct(c, estimate, &y, NULL, 0) ||
                 arm_controller_step_estimate(c, estimate, NULL, &u) ||
                 arm_controller_estimate_predict(c, estimate, &u, 0.1) || allocations != before;
        printf("%.17g\n", u);
    }
    free(estimate);
    arm_controller_free(c);
    return failed;
}
