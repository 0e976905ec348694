/* Valid as C and as C++. The headers come from the library itself. */
#include <assert.h>
#include <math.h>
#include <stdio.h>
#include <string.h>

#include "cloud.h"
#include "grid.h"
#include "regimes.h"

static cloud_filter cloud;
static grid_filter grid;
static regimes_filter regimes;

int main(void) {
    const double parameters[cloud_parameters] = {-1.3, 0.99, 0.1}, others[grid_parameters] = {0, 0.5, 1};
    const double returns[] = {0.2, -0.1, 0.3, NAN, 1.2, -1.5, 1.1, -1.4}, infinite = INFINITY;
    cloud_estimate by_cloud;
    grid_estimate by_grid, again;
    regimes_estimate by_regimes;
    unsigned char page[2048];
    char cause[200];
    size_t length;
    float single = 0;

    assert(grid_init(&grid, sizeof grid, others, grid_parameters, 0) == STATEFOLD_OTHER);
    assert(grid_last_error(&grid, cause, sizeof cause) == STATEFOLD_OK && strstr(cause, "other equations"));
    assert(cloud_init(&cloud, sizeof cloud, parameters, cloud_parameters, 7) == STATEFOLD_OK);
    assert(grid_init(&grid, sizeof grid, parameters, grid_parameters, 0) == STATEFOLD_OK);
    assert(regimes_init(&regimes, sizeof regimes, NULL, 0, 0) == STATEFOLD_OK);

    for (int t = 0; t < 8; t++) {
        single = (float)returns[t];
        assert(grid_save(&grid, page, sizeof page, &length) == STATEFOLD_OK);
        assert(cloud_step(&cloud, &returns[t], NULL, &by_cloud) == STATEFOLD_OK && !by_cloud.warnings);
        assert(grid_step(&grid, &single, NULL, &by_grid) == STATEFOLD_OK && !by_grid.warnings);
        assert(regimes_step(&regimes, &returns[t], NULL, &by_regimes) == STATEFOLD_OK);
        /* Five standard errors, for 300 particles in effect. */
        assert(fabs(by_cloud.mean[cloud_state_x] - by_grid.mean[grid_state_x]) < 5 * sqrt(by_grid.covariance[0][0] / 300));
        assert(t != 2 || by_regimes.mean[0] < -0.3);
    }
    assert(by_regimes.mean[0] > 0);

    assert(grid_restore(&grid, page, length - 1) == STATEFOLD_BAD_CHECKPOINT);
    assert(grid_restore(&grid, page, length) == STATEFOLD_OK && grid_step(&grid, &single, NULL, &again) == STATEFOLD_OK);
    assert(again.mean[0] == by_grid.mean[0] && again.log_density == by_grid.log_density);

    assert(cloud_step(&cloud, &infinite, NULL, &by_cloud) == STATEFOLD_BAD_OBSERVATION);
    assert(cloud_step(NULL, returns, NULL, &by_cloud) == STATEFOLD_NULL);
    assert(grid_reset((grid_filter *)(void *)&cloud) == STATEFOLD_NO_FILTER);
    printf("particles %.2f, grid %.2f; %s\n", by_cloud.mean[0], by_grid.mean[0], cloud_message(STATEFOLD_OK));
    return 0;
}
