/* Two controllers in one program. Prints the cart's control; then after each new input, the
 * pendulum's control and some of its plan and tube. */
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

static void print_results(Main_controller *pendulum, double u)
{
    double x[2], wall, speed, K[2], L[4], P[4];
    const zoro_step_timings timings = Main_controller_timings(pendulum);
    expect(timings.preparation > 0 && timings.feedback > 0 && timings.qp > 0, 1);
    expect(Main_controller_get(pendulum, 8, "x", x, 2), ZORO_OK);
    expect(Main_zoro_get_backoff(Main_controller_capsule(pendulum), 9, "ubx", &wall, 1), ZORO_OK);
    expect(Main_controller_get_backoff(pendulum, 2, "ug", &speed, 1), ZORO_OK);
    expect(Main_controller_get_K(pendulum, 3, K, 2), ZORO_OK);
    expect(Main_controller_get_L(pendulum, 3, L, 4), ZORO_OK);
    expect(Main_controller_get_P(pendulum, 5, P, 4), ZORO_OK);
    const double row[] = {u, x[0], x[1], wall, speed, K[0], K[1], L[2], L[3], P[1]};
    for (int i = 0; i < 10; i++)
        printf("%.17g%c", row[i], i < 9 ? ' ' : '\n');
}

static void step(Main_controller *pendulum)
{
    double u;
    expect(Main_controller_step(pendulum, (double[]){0.1, 0.0}, NULL, &u), ZORO_OK);
    print_results(pendulum, u);
}

static void refuse_bad_input(Main_controller *pendulum)
{
    const double bad[] = {1, -1, 0, 0}, good[] = {1, 1, 1, 1};
    double L[4];
    expect(Main_controller_set_density(pendulum, bad, 2), ZORO_NOT_SEMIDEFINITE);
    expect(Main_controller_set_density(pendulum, good, 3), ZORO_BAD_ARGUMENT);
    expect(Main_controller_set_disturbance(pendulum, bad, 2), ZORO_NEGATIVE);
    expect(Main_controller_set_disturbance(pendulum, good, 4), ZORO_BAD_ARGUMENT);
    expect(Main_controller_replace_disturbance(pendulum, 1, 1, good, 2, bad + 1, 1),
           ZORO_NOT_SEMIDEFINITE);
    expect(Main_controller_set_V(pendulum, bad, 2), ZORO_NOT_SEMIDEFINITE);
    expect(Main_controller_set_gamma_at(pendulum, 9, "ubx", bad + 1, 1), ZORO_NEGATIVE);
    expect(Main_controller_set_gamma_at(pendulum, 9, "lbx", good, 1), ZORO_BAD_ARGUMENT);
    expect(Main_controller_set_tau_at(pendulum, 13, "ubx", good, 1), ZORO_BAD_ARGUMENT);
    expect(Main_controller_set_backoff(pendulum, 9, "ubx", (double[]){9}, 0), ZORO_BAD_ARGUMENT);
    expect(Main_controller_set_backoff(pendulum, 8, "ubx", (double[]){9}, 1), ZORO_CROSSED);
    expect(Main_controller_set_riccati(pendulum, good, 3, NULL, 0, 0, 1), ZORO_BAD_ARGUMENT);
    expect(Main_controller_set_riccati(pendulum, good, 3, good, 2, 3, 1), ZORO_BAD_ARGUMENT);
    expect(Main_controller_set(pendulum, 0, "Ts", bad + 1, 1), ZORO_BAD_ARGUMENT);
    expect(Main_controller_set(pendulum, 1, "Vx", good, 4), ZORO_BAD_ARGUMENT);
    expect(Main_controller_set_sample_time(pendulum, -1), ZORO_BAD_ARGUMENT);
    expect(Main_controller_get_L(pendulum, 12, L, 4), ZORO_BAD_ARGUMENT);
}

int main(void)
{
    enum { N = Main_controller_N };
    main_controller *cart = main_controller_create();
    Main_controller *pendulum = Main_controller_create();
    double u, half_widths[2 * N], plan[N + 1][2];

    expect(main_controller_step(cart, (double[]){0.79, 0.0}, NULL, &u), ZORO_OK);
    printf("%.17g %d\n", u, main_controller_N);
    step(pendulum);
    step(pendulum);
    expect(Main_controller_set_density(pendulum, (double[]){1e-4, 4e-3}, 2), ZORO_OK);
    step(pendulum);
    expect(Main_controller_set_density(pendulum, (double[]){2e-4, 1e-4, 1e-4, 2e-3}, 4), ZORO_OK);
    step(pendulum);
    expect(Main_controller_replace_disturbance(pendulum, 0, 2, (double[]){1, 0, 0, 1}, 4,
                                               (double[]){1e-3, 2e-3}, 2),
           ZORO_OK);
    step(pendulum);
    for (int i = 0; i < 2 * N; i++)
        half_widths[i] = 1e-4 * i;
    expect(Main_controller_set_disturbance(pendulum, half_widths, 2 * N), ZORO_OK);
    step(pendulum);
    refuse_bad_input(pendulum);
    step(pendulum);

    expect(Main_controller_set_V(pendulum, (double[]){4e-4, 1e-3}, 2), ZORO_OK);
    for (int k = 1; k < N; k++)
        expect(Main_controller_set_gamma_at(pendulum, k, "ug", (double[]){0.5}, 1), ZORO_OK);
    step(pendulum);
    expect(Main_controller_set_riccati(pendulum, NULL, 0, NULL, 0, 0, 1), ZORO_OK);
    step(pendulum);
    const double weight[] = {0.2, 50, 2};
    expect(Main_controller_set_riccati(pendulum, weight, 3, weight + 1, 2, 2, 1e-3), ZORO_OK);
    for (int k = 1; k < N; k++)
        expect(Main_controller_set_tau_at(pendulum, k, "ug", (double[]){1e-2}, 1), ZORO_OK);
    step(pendulum);

    expect(Main_controller_set_backoff(pendulum, 9, "ubx", (double[]){0.03}, 1), ZORO_OK);
    expect(Main_controller_set(pendulum, 1, "Vx", (double[]){1, 0.2, 0, 1, 0.1, 0}, 6), ZORO_OK);
    expect(Main_controller_set_sample_time(pendulum, 0.03), ZORO_OK);
    expect(Main_controller_shift_by(pendulum, 0.2), ZORO_OK);
    step(pendulum);
    for (int k = 0; k <= N; k++)
        plan[k][0] = 0.05 * k, plan[k][1] = 0.01 * k;
    expect(Main_controller_initialize_plan(pendulum, *plan, 2 * (N + 1), (double[]){4}, 1), 0);
    expect(Main_controller_prepare(pendulum, NULL), ZORO_OK);
    expect(Main_controller_update(pendulum), ZORO_OK);
    expect(Main_controller_feedback(pendulum, (double[]){0.1, 0.0}, &u), ZORO_OK);
    print_results(pendulum, u);
    expect(Main_controller_set(pendulum, 8, "lbx", (double[]){0.85}, 1), ZORO_OK);
    step(pendulum);
    main_controller_free(cart);
    Main_controller_free(pendulum);
    return 0;
}
