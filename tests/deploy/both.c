/* Two controllers in one program. Prints the cart's control; then for each new density or
 * disturbance, the pendulum's control and the backoff of its wall. */
#include <stdio.h>
#include <stdlib.h>

#include "Main_controller.h"
#include "main_controller.h"

#include "Main_zoro_update.h"

#ifdef MAIN_CONTROLLER_N
#error "This could be the horizon of either."
#endif

static void expect(int found, int wanted)
{
    if (found != wanted) {
        fprintf(stderr, "%d is not %d\n", found, wanted);
        exit(1);
    }
}

static void step(Main_controller *pendulum)
{
    double u, backoff;
    expect(Main_controller_step(pendulum, (double[]){0.1, 0.0}, NULL, &u), ZORO_OK);
    expect(Main_zoro_get_backoff(Main_controller_capsule(pendulum), 9, "ubx", &backoff, 1),
           ZORO_OK);
    printf("%.17g %.17g\n", u, backoff);
}

int main(void)
{
    main_controller *cart = main_controller_create();
    Main_controller *pendulum = Main_controller_create();
    Main_solver_capsule *capsule = Main_controller_capsule(pendulum);
    double u, half_widths[2 * Main_controller_N];

    expect(main_controller_step(cart, (double[]){0.79, 0.0}, NULL, &u), ZORO_OK);
    printf("%.17g %d\n", u, main_controller_N);
    step(pendulum);
    expect(Main_zoro_set_density(capsule, (double[]){1e-4, 4e-3}, 2), ZORO_OK);
    step(pendulum);
    expect(Main_zoro_set_density(capsule, (double[]){2e-4, 1e-4, 1e-4, 2e-3}, 4), ZORO_OK);
    step(pendulum);
    expect(Main_zoro_set_disturbance(capsule, (double[]){1e-3, 2e-3}, 2), ZORO_OK);
    step(pendulum);
    for (int i = 0; i < 2 * Main_controller_N; i++)
        half_widths[i] = 1e-4 * i;
    expect(Main_zoro_set_disturbance(capsule, half_widths, 2 * Main_controller_N), ZORO_OK);
    step(pendulum);

    expect(Main_zoro_set_density(capsule, (double[]){1, -1}, 2), ZORO_NOT_SEMIDEFINITE);
    expect(Main_zoro_set_density(capsule, half_widths, 3), ZORO_BAD_ARGUMENT);
    expect(Main_zoro_set_disturbance(capsule, (double[]){1, -1}, 2), ZORO_NEGATIVE);
    expect(Main_zoro_set_disturbance(capsule, half_widths, 4), ZORO_BAD_ARGUMENT);
    step(pendulum);
    main_controller_free(cart);
    Main_controller_free(pendulum);
    return 0;
}
