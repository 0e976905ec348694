/* Valid as C and as C++. The headers come from the library itself. */
#include <assert.h>
#include <math.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "chain.h"
#include "heap.h"
#include "hill.h"
#include "pair.h"
#include "tank.h"
#include "wide.h"

#define OK(call) assert((call) == STATEFOLD_OK)
#define NEAR(a, b, tolerance) assert(fabs((a) - (b)) <= (tolerance))
#define ZERO(value) memset(&(value), 0, sizeof(value))
#ifdef __cplusplus
#define NEW(type) new type
#define DELETE(pointer) delete pointer
#else
#define NEW(type) (type *)malloc(sizeof(type))
#define DELETE(pointer) free(pointer)
#endif

enum { STEPS = 120 };
static const double TRUTH[pair_parameters] = {0.8, 0.3}, VOLATILITY[] = {-1.3, 0.99, 0.1}, EXPLOSIVE[] = {0, 2, 1};
static double readings[STEPS][2], pushes[STEPS], states[STEPS][2];
static char message[2000];

typedef struct { double mean[STEPS], variance[STEPS], smoothed[STEPS], log_likelihood; } walk;

/* The scalar Kalman filter, and Rauch, Tung and Striebel's smoother. */
static walk by_hand(const double *parameters, int side) {
    const double r = parameters[0] * parameters[0], q = parameters[1] * parameters[1], sign = side ? -1 : 1;
    double mean = 1000, variance = 4;
    walk own;
    own.log_likelihood = 0;
    for (int t = 0; t < STEPS; t++) {
        if (t > 0) mean += sign * pushes[t], variance += q;
        if (!isnan(readings[t][side])) {
            const double error = readings[t][side] - mean, spread = variance + r;
            own.log_likelihood -= (log(8 * atan(1.0) * spread) + error * error / spread) / 2;
            mean += variance / spread * error, variance *= r / spread;
        }
        own.smoothed[t] = own.mean[t] = mean, own.variance[t] = variance;
    }
    for (int t = STEPS - 2; t >= 0; t--)
        own.smoothed[t] += own.variance[t] / (own.variance[t] + q) * (own.smoothed[t + 1] - own.mean[t] - sign * pushes[t + 1]);
    return own;
}

static double likelihood(double noise, double pace) {
    const double parameters[] = {noise, pace};
    return by_hand(parameters, 0).log_likelihood + by_hand(parameters, 1).log_likelihood;
}

static statefold_job job_at(const double *parameters) {
    statefold_job job;
    ZERO(job);
    job.parameters = parameters, job.seed = 7, job.message = message, job.message_size = sizeof message;
    return job;
}

static const pair_series SERIES = {&readings[0][0], pushes, STEPS};

static void any_block_is_storage(void) {
    wide_filter *filters[16];
    wide_estimate first, estimate;
    const double y = 0.4;
    for (int i = 0; i < 16; i++) {
        /* Valgrind's blocks would all have one alignment. */
        char *block = (char *)malloc(sizeof(wide_filter) + 8 * i);
        filters[i] = (wide_filter *)(void *)(block + 8 * i);
        OK(wide_init(filters[i], sizeof(wide_filter), VOLATILITY, 3, 1));
        OK(wide_step(filters[i], &y, NULL, i ? &estimate : &first));
        assert(i == 0 || estimate.mean[0] == first.mean[0]);
    }
    memcpy(filters[1], filters[0], sizeof(wide_filter));
    assert(wide_step(filters[1], &y, NULL, &estimate) == STATEFOLD_NO_FILTER);
    OK(wide_init(filters[1], sizeof(wide_filter), VOLATILITY, 3, 1));
    assert(wide_init(filters[1], sizeof(wide_filter), EXPLOSIVE, 3, 1) == STATEFOLD_BAD_VALUE);
    for (int i = 0; i < 16; i++) {
        OK(wide_destroy(filters[i]));
        free((char *)filters[i] - 8 * i);
    }
}

static void init_replaces_a_filter_and_loses_none(void) {
    heap_filter *filter = NEW(heap_filter);
    heap_estimate estimate;
    const double y = 0.4;
    uint64_t steps;
    double total;
    size_t length = 0;
    assert(heap_catches_panics);
    assert(heap_init(filter, sizeof *filter, EXPLOSIVE, 3, 1) == STATEFOLD_BAD_VALUE);
    assert(heap_step(filter, &y, NULL, &estimate) == STATEFOLD_NO_FILTER);
    OK(heap_init(filter, sizeof *filter, VOLATILITY, 3, 1));
    OK(heap_init(filter, sizeof *filter, VOLATILITY, 3, 2));
    /* As a local is overwritten when its function returns without a call of destroy. */
    memset(filter->bytes + 16, 0x55, sizeof *filter - 16);
    OK(heap_init(filter, sizeof *filter, VOLATILITY, 3, 3));
    OK(heap_step(filter, &y, NULL, &estimate));

    assert(heap_init(filter, sizeof *filter, EXPLOSIVE, 3, 1) == STATEFOLD_BAD_VALUE);
    assert(heap_last_error(filter, message, sizeof message) == STATEFOLD_OK && strstr(message, "phi"));
    assert(heap_step(filter, NULL, NULL, &estimate) == STATEFOLD_NULL);
    assert(heap_last_error(filter, message, sizeof message) == STATEFOLD_OK && strstr(message, "null"));
    assert(heap_progress(filter, &steps, &total) == STATEFOLD_OK && steps == 1 && total == estimate.log_density);

    OK(heap_save(filter, NULL, 0, &length));
    void *page = malloc(length);
    assert(heap_save(filter, page, length - 1, &length) == STATEFOLD_BAD_SIZE);
    OK(heap_save(filter, page, length, &length));
    OK(heap_restore(filter, page, length));
    free(page);
    OK(heap_destroy(filter));
    assert(heap_destroy(filter) == STATEFOLD_NO_FILTER);
    DELETE(filter);
}

static void simulates(void) {
    const statefold_job job = job_at(TRUTH);
    double squares = 0;
    for (int t = 0; t < STEPS; t++) pushes[t] = sin(t);
    OK(pair_simulate(&job, pushes, STEPS, &states[0][0], &readings[0][0]));
    for (int t = 0; t < STEPS; t++) squares += pow((readings[t][1] - states[t][1]) / TRUTH[0], 2);
    NEAR(squares / STEPS, 1, 5 * sqrt(2.0 / STEPS));
    for (int t = 0; t < STEPS; t += 7) readings[t][t % 2] = NAN;
}

static void filters_and_smooths(void) {
    static pair_estimate filtered[STEPS], smoothed[STEPS];
    const statefold_job job = job_at(TRUTH), refused = job_at(VOLATILITY);
    const walk right = by_hand(TRUTH, 1);
    pair_filter filter;
    double total, slopes[pair_parameters];
    OK(pair_init(&filter, sizeof filter, TRUTH, pair_parameters, 0));
    uint32_t warnings;
    assert(pair_run(&filter, &readings[0][0], pushes, STEPS, filtered, &warnings) == STATEFOLD_OK && !warnings);
    OK(pair_smooth(&job, &SERIES, smoothed, &total));
    NEAR(total, likelihood(TRUTH[0], TRUTH[1]), 1e-8);
    for (int t = 0; t < STEPS; t++) {
        NEAR(filtered[t].mean[pair_state_x + 1], right.mean[t], 1e-9);
        NEAR(filtered[t].covariance[1][1], right.variance[t], 1e-9);
        NEAR(smoothed[t].mean[1], right.smoothed[t], 1e-9);
    }
    OK(pair_likelihood_gradient(&job, &SERIES, &total, slopes));
    NEAR(total, likelihood(TRUTH[0], TRUTH[1]), 1e-8);
    NEAR(slopes[1], (likelihood(TRUTH[0], TRUTH[1] + 1e-5) - likelihood(TRUTH[0], TRUTH[1] - 1e-5)) / 2e-5, 1e-4);
    assert(pair_smooth(&refused, &SERIES, smoothed, NULL) == STATEFOLD_BAD_VALUE && strstr(message, "noise"));
    assert(pair_smooth(&job, NULL, smoothed, NULL) == STATEFOLD_NULL && pair_smooth(NULL, &SERIES, NULL, NULL) == STATEFOLD_NULL);
    assert(pair_run(&filter, &readings[0][0], pushes, (size_t)-1, NULL, NULL) == STATEFOLD_BAD_SIZE);
    OK(pair_destroy(&filter));
}

static void steers_and_tells_tails(void) {
    const double mean[] = {5, 2}, covariance[] = {2, 0.5, 0.5, 1}, lopsided[] = {2, 0.5, 0, 1}, later[] = {1, 2};
    const double spread[] = {1, -1}, ahead[] = {0.25, 0.75};
    pair_filter filter;
    double value, probability;
    OK(pair_init(&filter, sizeof filter, TRUTH, pair_parameters, 0));
    OK(pair_run(&filter, &readings[0][0], pushes, 3, NULL, NULL));
    OK(pair_set_state(&filter, mean, covariance));
    assert(pair_set_state(&filter, mean, lopsided) == STATEFOLD_BAD_VALUE);
    OK(pair_set_parameters(&filter, later, pair_parameters));
    assert(pair_set_parameters(&filter, VOLATILITY, pair_parameters) == STATEFOLD_BAD_VALUE);
    /* Two steps on, left - right has the mean 3 + 2 and the variance 2 + 16 + 2. */
    OK(pair_quantile(&filter, ahead, 2, spread, 0.025, &value));
    NEAR(value, 5 - 1.959963985 * sqrt(20.0), 1e-6);
    OK(pair_cdf(&filter, ahead, 2, spread, value, &probability));
    NEAR(probability, 0.025, 1e-9);
    OK(pair_shortfall(&filter, ahead, 2, spread, 0.025, &value));
    NEAR(value, 5 - 2.337802792 * sqrt(20.0), 1e-6);
    OK(pair_quantile_of_state(&filter, 1, 0.975, &value));
    NEAR(value, 2 + 1.959963985, 1e-6);
    assert(pair_quantile(&filter, ahead, 2, spread, 1, &value) == STATEFOLD_BAD_VALUE);
}

static int impatient(void *calls, size_t done, size_t total) {
    assert(done <= total);
    return ++*(int *)calls;
}

static void fits_and_judges(void) {
    const double partly[] = {NAN, 0.25}, timid[] = {0.05, 0.05};
    const unsigned char fixed[] = {0, 1};
    double best[2], errors[2], covariance[4];
    statefold_job job = job_at(NULL);
    statefold_fitting fitting;
    statefold_fit fit;
    statefold_checks checks[pair_observations];
    int is_sound, calls = 0;
    fit.parameters = best, fit.standard_errors = errors, fit.covariance = covariance;
    OK(pair_fit(&job, &SERIES, 1, NULL, &fit));
    assert(fit.converged && strstr(message, "pace"));
    NEAR(fit.log_likelihood, likelihood(best[0], best[1]), 1e-8);
    for (int k = 0; k < 4; k++)
        assert(likelihood(best[0] + (k & 1 ? 0.1 : -0.1) * errors[0], best[1] + (k & 2 ? 0.1 : -0.1) * errors[1]) < fit.log_likelihood);
    NEAR(covariance[3], errors[1] * errors[1], 1e-12);

    job = job_at(best);
    OK(pair_diagnose(&job, &SERIES, 0.05, NULL, checks, &is_sound));
    assert(is_sound && checks[0].readings == STEPS - 9);
    job = job_at(timid);
    OK(pair_diagnose(&job, &SERIES, 0.05, NULL, checks, &is_sound));
    assert(!is_sound && checks[1].spread < 1e-6 && strstr(message, "too confident"));

    job = job_at(partly);
    ZERO(fitting);
    fitting.fixed = fixed;
    OK(pair_fit(&job, &SERIES, 1, &fitting, &fit));
    assert(fit.converged && best[1] == 0.25 && errors[1] == 0);
    /* The same series twice has the same maximum, and twice the information. */
    const pair_series twice[] = {SERIES, SERIES};
    double shared[2], sharper[2];
    statefold_fit fits[2];
    ZERO(fits);
    fits[1].parameters = shared, fits[1].standard_errors = sharper;
    OK(pair_fit(&job, twice, 2, &fitting, fits));
    NEAR(shared[0], best[0], 0.01 * errors[0]);
    NEAR(sharper[0] * sqrt(2.0), errors[0], 0.01 * errors[0]);

    job.progress = impatient, job.context = &calls;
    assert(pair_fit(&job, &SERIES, 1, NULL, &fit) == STATEFOLD_STOPPED && calls == 1);
}

static void samples_and_calibrates(void) {
    enum { DRAWS = 40 };
    static double draws[2 * DRAWS][pair_parameters];
    const unsigned char fixed[] = {0, 1};
    const statefold_sampling sampling = {fixed, 2, DRAWS, 60};
    const statefold_job job = job_at(TRUTH);
    statefold_state_calibration each[pair_states];
    statefold_calibration calibration;
    double sizes[pair_parameters], mean = 0, total = 0, first = 0, second = 0;
    OK(pair_sample_posterior(&job, &SERIES, &sampling, &draws[0][0], NULL, sizes));
    for (int k = 0; k < 2 * DRAWS; k++) mean += draws[k][0] / (2 * DRAWS), assert(draws[k][1] == TRUTH[1]);
    for (double noise = 0.5; noise < 1.3; noise += 0.01) {
        const double prior = exp(-pow(log(noise), 2) / 2) / noise;
        const double weight = prior * exp(likelihood(noise, TRUTH[1]) - likelihood(TRUTH[0], TRUTH[1]));
        total += weight, first += weight * noise, second += weight * noise * noise;
    }
    NEAR(mean, first / total, 5 * sqrt((second / total - pow(first / total, 2)) / sizes[0]));

    OK(pair_calibrate(&job, pushes, STEPS, 5, each, &calibration));
    assert(calibration.is_calibrated && calibration.steps == 5 * STEPS);
    /* Errors are correlated over some three steps. */
    NEAR(each[1].normalised_squared_error, 1, 5 * sqrt(2 * 3.0 / (5 * STEPS)));
}

static void reads_tables(void) {
    /* Halfway north the ground is 1 + east, and the gain doubles it, also beyond its last knot. */
    const float ground[] = {0, 2, 4, 6}, height = 7, higher = 9;
    const double knots[] = {0, 0.5, 1}, gain[] = {0, 1, 2}, noise = 0.002;
    statefold_table tables[hill_tables], *map = &tables[hill_table_ground], *curve = &tables[hill_table_gain];
    hill_filter filter;
    hill_estimate estimate;
    ZERO(tables);
    map->axes[0].count = map->axes[1].count = 2, map->axes[0].last = 4, map->axes[1].last = 1;
    map->values = ground, map->is_float = 1;
    curve->axes[0].count = 3, curve->axes[0].knots = knots, curve->extrapolates = 1;
    assert(hill_init(&filter, sizeof filter, NULL, 0, 0) == STATEFOLD_NULL);
    assert(hill_init_with_tables(&filter, sizeof filter, NULL, 0, 0, tables) == STATEFOLD_OTHER);
    curve->values = gain;
    OK(hill_init_with_tables(&filter, sizeof filter, NULL, 0, 0, tables));
    OK(hill_step(&filter, &height, NULL, &estimate));
    NEAR(estimate.mean[hill_state_east], 2.5, 1e-4);
    OK(hill_set_parameters(&filter, &noise, 1));
    OK(hill_step(&filter, &higher, NULL, &estimate));
    NEAR(estimate.mean[0], 3.5, 1e-4);
    NEAR(sqrt(estimate.covariance[0][0]), 0.001, 1e-5);
    OK(hill_destroy(&filter));
}

static void tells_regimes(void) {
    const double parameters[chain_parameters] = {0.9, 0.1, 0.1, 0.9, 0, 1, 1, 1}, y = 2;
    double probabilities[chain_regimes];
    chain_filter filter;
    chain_estimate estimate;
    OK(chain_init(&filter, sizeof filter, parameters, chain_parameters, 0));
    OK(chain_step(&filter, &y, NULL, &estimate));
    OK(chain_regime_probabilities(&filter, probabilities));
    NEAR(probabilities[1], 1 / (1 + exp(-1.5)), 1e-9);
    OK(chain_destroy(&filter));
}

static void takes_late_readings(void) {
    const double inflow[] = {NAN, 2, NAN}, mount[] = {NAN, NAN, 20}, first = 9, last = 11, echo[] = {12, NAN};
    const tank_event log[] = {{10, NULL, NULL, 0, inflow}, {10, "gauge", &first, 1, NULL}, {10.5, "gauge", &last, 1, NULL}, {10.25, "sonar", echo, 2, mount}};
    double inputs[4][tank_inputs], time;
    size_t places[4], steps;
    const tank_rows rows = {places, NULL, NULL, &inputs[0][0], NULL};
    tank_filter filter;
    tank_assessment late;
    tank_estimate estimate;
    OK(tank_init(&filter, sizeof filter, NULL, 0, 0));
    OK(tank_set_inputs(&filter, 10, inflow));
    for (int k = 1; k < 4; k++) OK(tank_update(&filter, log[k].time, log[k].sensor, log[k].values, log[k].count, log[k].inputs, &late));
    /* At 10.25 the level is 9.5, with the variance 0.5 + 0.25. */
    assert(late.verdict == STATEFOLD_ACCEPTED && isnan(late.residual[1]) && isnan(late.residual[2]));
    NEAR(late.residual[0], 12 - (20 - 9.5), 1e-12);
    NEAR(late.covariance[0][0], 4.75, 1e-12);
    NEAR(late.normalised_square, 1.5 * 1.5 / 4.75, 1e-12);

    assert(tank_update(&filter, 9.9, "gauge", &first, 1, NULL, NULL) == STATEFOLD_TOO_LATE);
    assert(tank_update(&filter, 11, "sonar", echo, 1, mount, NULL) == STATEFOLD_BAD_SIZE);
    assert(tank_update(&filter, 11, "radar", &first, 1, NULL, NULL) == STATEFOLD_BAD_VALUE);
    assert(tank_last_error(&filter, message, sizeof message) == STATEFOLD_OK && strstr(message, "sonar"));
    const double mean = 9.5 - 0.75 / 4.75 * 1.5 + 0.5, variance = 0.75 * 4 / 4.75 + 0.25;
    assert(tank_latest(&filter, &estimate, &time) == STATEFOLD_OK && time == 10.5);
    NEAR(estimate.mean[0], mean + variance / (variance + 1) * (last - mean), 1e-12);

    OK(tank_timeline(&filter, log, 4, &rows, &steps));
    assert(places[steps - 2] == 3 && places[steps - 1] == 2 && inputs[steps - 1][tank_input_dt] == 0.25);
    OK(tank_destroy(&filter));
}

static void gates_a_sensor(void) {
    const double still[] = {NAN, 0, NAN}, stuck = 500, right = 9;
    const statefold_gate gate = {1e-4, 0.25, 0, 0, 0, 1};
    tank_filter filter;
    tank_assessment own;
    tank_estimate estimate;
    OK(tank_init(&filter, sizeof filter, NULL, 0, 0));
    OK(tank_set_gate(&filter, "gauge", &gate));
    OK(tank_set_inputs(&filter, 0, still));
    for (int k = 0; k < 5; k++) {
        OK(tank_update(&filter, 0.1 * k, "gauge", &stuck, 1, NULL, &own));
        assert(own.verdict == (k < 3 ? STATEFOLD_REJECTED : STATEFOLD_EXCLUDED));
    }
    OK(tank_predict_to(&filter, 1));
    assert(tank_latest(&filter, &estimate, NULL) == STATEFOLD_OK && estimate.mean[0] == 9);
    OK(tank_readmit(&filter, "gauge"));
    assert(tank_update(&filter, 1, "gauge", &right, 1, NULL, &own) == STATEFOLD_OK && own.verdict == STATEFOLD_ACCEPTED);
    OK(tank_destroy(&filter));
}

int main(void) {
    any_block_is_storage();
    init_replaces_a_filter_and_loses_none();
    simulates();
    filters_and_smooths();
    steers_and_tells_tails();
    fits_and_judges();
    samples_and_calibrates();
    reads_tables();
    tells_regimes();
    takes_late_readings();
    gates_a_sensor();
    puts("the hosted filters agree with the ones by hand");
    return 0;
}
