// A user's program: references, a gust past the wall, and a malformed argument.
#include <cmath>
#include <cstdio>

#include "main_controller.h"

int main()
{
    main_controller *controller = main_controller_create();
    const double states[][MAIN_CONTROLLER_NX] = {{0.1, 0.0}, {1.0, 0.5}, {0.5, 0.0}, {NAN, 0.0}};
    const double yref[] = {0.9, 0.0, 0.0}, P0[] = {1e-4, 1e-4};
    zoro_sample_data data = {};
    data.yref = yref;
    data.yref_count = 3;
    data.P0 = P0;
    data.P0_count = 2;

    for (const double *x : states) {
        double u = 0.0, violation = 0.0;
        const int status = main_controller_step(controller, x, &data, &u);
        const int outcome = main_controller_outcome(controller, &violation);
        const zoro_step_report report = main_controller_report(controller);
        std::printf("%d %d %.17g %.17g %.17g %d %d\n", status, outcome, u, violation,
                    report.nominal_violation, report.cause, report.stage);
    }
    data.yref_count = 2;
    double u;
    std::printf("%d 0 0 0 0 0 0\n", main_controller_step(controller, states[0], &data, &u));

    std::printf("%d %d %d %d %d", main_controller_never_relax(controller, "ubx", 1),
                main_controller_never_relax(controller, "ubx_1", 0),
                main_controller_never_relax(controller, nullptr, 0),
                main_controller_set_time_limit(controller, NAN),
                main_controller_never_relax(controller, "lbx", 0));
    // Between these two bounds there is no plan, and the lower one is not to give way.
    const double lower = 0.85;
    main_controller_set(controller, 15, "lbx", &lower, 1);
    main_controller_step(controller, states[2], nullptr, &u);
    double x[MAIN_CONTROLLER_NX];
    main_controller_get(controller, 15, "x", x, MAIN_CONTROLLER_NX);
    main_controller_set_time_limit(controller, 1e-9);
    main_controller_step(controller, states[2], nullptr, &u);
    std::printf(" %.17g %d\n", x[0], main_controller_outcome(controller, nullptr));
    main_controller_free(controller);
}
