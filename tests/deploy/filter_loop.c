/* A robot's whole loop. Each line of the input has a measurement, its two variances, and the time
 * until the next one. Each line of the output has the outcome, the control, and x and P. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "Main_controller.h"

#define EXPECT(call, status)                                                                       \
    if ((int)(call) != (status)) {                                                                 \
        fprintf(stderr, "%s is not %s\n", #call, #status);                                         \
        exit(1);                                                                                   \
    }

extern long allocations;

static void refuse_bad_input(Main_controller *c, double *estimate)
{
    const double good[] = {1, 1, 1}, bad[] = {1, -1}, infinite[] = {INFINITY, 0};
    const zoro_sample_data with_P0 = {.P0 = good, .P0_count = 2};
    static double blank[1000];
    double u;
    EXPECT(Main_controller_estimate_start(c, estimate, good, good, 3), ZORO_BAD_ARGUMENT);
    EXPECT(Main_controller_estimate_start(c, estimate, good, bad, 2), ZORO_NOT_SEMIDEFINITE);
    EXPECT(Main_controller_estimate_start(c, NULL, good, NULL, 0), ZORO_BAD_ARGUMENT);
    EXPECT(Main_controller_estimate_predict(c, estimate, good, -1), ZORO_BAD_ARGUMENT);
    EXPECT(Main_controller_estimate_predict(c, estimate, infinite, 0.1), ZORO_NOT_FINITE);
    EXPECT(Main_controller_estimate_predict(c, blank, good, 0.1), ZORO_BAD_ARGUMENT);
    EXPECT(Main_controller_estimate_correct(c, estimate, good, bad, 2), ZORO_NOT_SEMIDEFINITE);
    EXPECT(Main_controller_estimate_correct(c, estimate, infinite, NULL, 0), ZORO_NOT_FINITE);
    EXPECT(Main_controller_estimate_correct(c, estimate, NULL, NULL, 0), ZORO_BAD_ARGUMENT);
    EXPECT(Main_controller_step_estimate(c, estimate, &with_P0, &u), ZORO_BAD_ARGUMENT);
    EXPECT(Main_controller_step_estimate(c, blank, NULL, &u), ZORO_BAD_ARGUMENT);
    EXPECT(Main_controller_step_estimate(c, NULL, NULL, &u), ZORO_BAD_ARGUMENT);
}

int main(void)
{
    Main_controller *c = Main_controller_create();
    double *estimate = malloc(sizeof(double) * Main_controller_estimate_size(c));
    double y[2], V[2], dt, u;

    EXPECT(
        Main_controller_estimate_start(c, estimate, (double[]){0.1, 0}, (double[]){1e-4, 1e-3}, 2),
        ZORO_OK);
    for (int k = 0; scanf("%lf %lf %lf %lf %lf", y, y + 1, V, V + 1, &dt) == 5; k++) {
        const long before = allocations;
        if (k == 4)
            refuse_bad_input(c, estimate);
        EXPECT(Main_controller_estimate_correct(c, estimate, y, *V ? V : NULL, *V ? 2 : 0),
               ZORO_OK);
        if (k % 5 == 3) {
            EXPECT(Main_controller_prepare(c, NULL), ZORO_OK);
            EXPECT(Main_controller_feedback_estimate(c, estimate, &u), ZORO_OK);
        } else if (k == 6) {
            EXPECT(Main_controller_set_P0_estimate(c, estimate), ZORO_OK);
            EXPECT(Main_controller_step(c, estimate, NULL, &u), ZORO_OK);
        } else {
            EXPECT(Main_controller_step_estimate(c, estimate, NULL, &u), ZORO_OK);
        }
        EXPECT(Main_controller_estimate_predict(c, estimate, &u, dt), ZORO_OK);
        EXPECT(allocations - before, 0);
        printf("%d %.17g", Main_controller_outcome(c, NULL), u);
        for (int i = 0; i < 6; i++)
            printf(" %.17g", estimate[i]);
        printf("\n");
    }
    free(estimate);
    Main_controller_free(c);
    return 0;
}
