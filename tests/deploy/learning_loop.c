/* A loop that learns. It reads each sample's next state, and prints the control. At the end it
 * prints the process's points. */
#include <math.h>
#include <stdio.h>

#include "pendulum_controller.h"

extern long allocations;

int main(void)
{
    pendulum_controller *c = pendulum_controller_create();
    const long before = (printf("# controls\n"), ungetc(getchar(), stdin), allocations);
    double x[2] = {0.1, 0.0}, next[2], u, z[2], y, length = 1.1;
    int failed = 0;

    while (!failed && scanf("%lf %lf", next, next + 1) == 2) {
        failed = pendulum_controller_step(c, x, NULL, &u) ||
                 pendulum_controller_learn(c, x, &u, next, &length, 1);
        x[0] = next[0], x[1] = next[1];
        printf("%.17g\n", u);
    }
    failed |= pendulum_controller_learn(c, x, &(double){NAN}, x, NULL, 0) != ZORO_NOT_FINITE ||
              pendulum_controller_learn(c, x, &u, x, x, 2) != ZORO_BAD_ARGUMENT ||
              pendulum_controller_get_learned(c, 8, z, 2, &y, 1) != ZORO_BAD_ARGUMENT;
    for (int i = 0; !failed && i < pendulum_controller_learned_count(c); i++) {
        failed = pendulum_controller_get_learned(c, i, z, 2, &y, 1);
        printf("%.17g\n%.17g\n%.17g\n", z[0], z[1], y);
    }
    failed |= 2 * (allocations != before);
    pendulum_controller_free(c);
    return failed;
}
