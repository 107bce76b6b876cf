/* A closed loop in plain C on the generated solver `random`: nx = 4, nu = 2, N = 6, nw = 3.
 * Prints each control, then P[N] and the backoffs of ubx at stage 2. */
#include <math.h>
#include <stdio.h>
#include <stdlib.h>

#include "zoro_update.h"

#define EXPECT(call, status)                                                                       \
    if ((int)(call) != (status)) {                                                                 \
        fprintf(stderr, "%s is not %s\n", #call, #status);                                         \
        exit(1);                                                                                   \
    }

static int run_phase(random_solver_capsule *capsule, int phase)
{
    ocp_nlp_solver_opts_set(capsule->nlp_config, capsule->nlp_opts, "rti_phase", &phase);
    return random_acados_solve(capsule);
}

static void set_bound(random_solver_capsule *c, int stage, const char *field, double *values)
{
    ocp_nlp_constraints_config *module = c->nlp_config->constraints[stage];
    module->model_set(module, c->nlp_dims->constraints[stage], c->nlp_in->constraints[stage], field,
                      values);
}

static void print(const double *values, int count)
{
    for (int i = 0; i < count; i++)
        printf("= %.17g\n", values[i]);
}

static void refuse_bad_input(random_solver_capsule *capsule)
{
    double values[16] = {1.0, 2.0};
    int stage;
    EXPECT(random_zoro_set_P0(capsule, values, 5), ZORO_BAD_ARGUMENT);
    EXPECT(random_zoro_set_P0(capsule, NULL, 4), ZORO_BAD_ARGUMENT);
    EXPECT(random_zoro_set_P0(NULL, values, 4), ZORO_BAD_ARGUMENT);
    EXPECT(random_zoro_set_P0(capsule, values, 16), ZORO_NOT_SYMMETRIC);
    EXPECT(random_zoro_set_W(capsule, (double[]){1, -1, 1}, 3), ZORO_NOT_SEMIDEFINITE);
    EXPECT(random_zoro_set_K(capsule, (double[8]){NAN}, 8), ZORO_NOT_FINITE);
    EXPECT(random_zoro_set_gamma(capsule, -1.0), ZORO_NEGATIVE);
    EXPECT(random_zoro_get_P(capsule, 7, values, 16), ZORO_BAD_ARGUMENT);
    EXPECT(random_zoro_get_backoff(capsule, 1, "ub", values, 3), ZORO_BAD_ARGUMENT);
    EXPECT(random_zoro_get_backoff(capsule, 2, "ubx", values, 3), ZORO_OK);
    EXPECT(random_zoro_set_gamma(capsule, 1e6), ZORO_OK);
    EXPECT(random_zoro_update(capsule), ZORO_CROSSED);
    EXPECT(random_zoro_status(capsule, &stage), ZORO_CROSSED);
    EXPECT(stage >= 0, 1);
    EXPECT(random_zoro_get_backoff(capsule, 2, "ubx", values + 3, 3), ZORO_OK);
    EXPECT(values[0] == values[3], 1);
}

/* The first parameter is constant, and the second is drawn anew. */
static void set_forecast(random_solver_capsule *capsule)
{
    double Sigma[7 * 4] = {0};
    for (int k = 0; k < 7; k++) {
        Sigma[4 * k] = 0.01;
        Sigma[4 * k + 3] = 0.002 * k;
    }
    EXPECT(random_zoro_set_Sigma(capsule, Sigma, 7 * 4), ZORO_OK);
    EXPECT(random_zoro_set_Sigma(capsule, Sigma, 6 * 4), ZORO_BAD_ARGUMENT);
    Sigma[4] = 0.02;
    EXPECT(random_zoro_set_Sigma(capsule, Sigma, 7 * 4), ZORO_BAD_ARGUMENT);
}

int main(void)
{
    random_solver_capsule *capsule = random_acados_create_capsule();
    double x[4] = {0.4, -0.3, 0.2, 0.1}, u[2], P[16], backoff[3];

    EXPECT(random_acados_create(capsule), 0);
    EXPECT(random_zoro_update(capsule), ZORO_NO_LINEARIZATION);
    for (int stage = 2; stage < 6; stage++)
        set_bound(capsule, stage, "ubx", (double[]){0.4, 0.4, 0.4});
    for (int step = 0; step < 12; step++) {
        if (step == 3)
            EXPECT(random_zoro_set_P0(capsule, (double[]){1e-4, 2e-4, 3e-4, 0}, 4), ZORO_OK);
        if (step == 5) {
            refuse_bad_input(capsule);
            EXPECT(random_zoro_set_gamma(capsule, 1.2), ZORO_OK);
        }
        if (step == 7)
            EXPECT(random_zoro_set_W(capsule, (double[]){1e-4, 2e-4, 3e-4}, 3), ZORO_OK);
        if (step == 8)
            set_forecast(capsule);
        if (step == 9)
            EXPECT(random_zoro_set_K(capsule, (double[]){0.1, 0.2, 0.3, 0.4, 0, 0, -0.5, 0}, 8),
                   ZORO_OK);
        run_phase(capsule, 1);
        random_acados_custom_update(capsule, NULL, 0);
        EXPECT(random_zoro_status(capsule, NULL), ZORO_OK);
        set_bound(capsule, 0, "lbx", x);
        set_bound(capsule, 0, "ubx", x);
        EXPECT(run_phase(capsule, 2), 0);
        ocp_nlp_out_get(capsule->nlp_config, capsule->nlp_dims, capsule->nlp_out, 0, "u", u);
        ocp_nlp_out_get(capsule->nlp_config, capsule->nlp_dims, capsule->nlp_out, 1, "x", x);
        print(u, 2);
    }
    EXPECT(random_zoro_get_P(capsule, 6, P, 16), ZORO_OK);
    EXPECT(random_zoro_get_backoff(capsule, 2, "ubx", backoff, 3), ZORO_OK);
    print(P, 16);
    print(backoff, 3);
    EXPECT(random_zoro_get_backoff(capsule, 6, "lh", backoff, 2), ZORO_OK);
    print(backoff, 2);
    random_acados_free(capsule);
    random_acados_free_capsule(capsule);
    return 0;
}
