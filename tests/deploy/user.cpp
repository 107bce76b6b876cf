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
        std::printf("%d %d %.17g %.17g\n", status, outcome, u, violation);
    }
    data.yref_count = 2;
    double u;
    std::printf("%d 0 0 0\n", main_controller_step(controller, states[0], &data, &u));
    main_controller_free(controller);
}
