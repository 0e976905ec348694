//! What each optional part adds to the header, under the name of its trait.

#![expect(non_upper_case_globals, reason = "the macro finds each by the name of its trait")]

#[derive(Clone, Copy, Debug)]
pub struct Template {
    /// A bit of its own if several parts need it, and otherwise 0.
    pub(super) shared: u32,
    pub(super) body: &'static str,
}

const fn own(body: &'static str) -> Template {
    Template { shared: 0, body }
}

pub const Run: &[Template] = &[own("\
/* Takes `steps` steps, with a row of `observations` and of `inputs` for each. `warnings` gets the
   bits of all steps. Either output may be null. After an error the earlier steps stay taken, and @_progress counts them. */
int @_run(@_filter *filter, const @_real *observations, const @_real *inputs, size_t steps, @_estimate *estimates, uint32_t *warnings);
")];

pub const SetState: &[Template] = &[own("\
/* Replaces the belief after the latest step. The covariance is square, row by row. */
int @_set_state(@_filter *filter, const @_real *mean, const @_real *covariance);
")];

pub const SetParameters: &[Template] = &[own("\
/* Goes on from the present belief with other parameters. An error changes nothing. */
int @_set_parameters(@_filter *filter, const double *parameters, size_t count);
")];

pub const Tails: &[Template] = &[own("\
/* The law of a weighted sum of the observations, `horizon` steps ahead, with a row of `inputs` for each
   step. The shortfall is the mean below the quantile. */
int @_quantile(@_filter *filter, const @_real *inputs, size_t horizon, const @_real *weights, double probability, @_real *value);
int @_shortfall(@_filter *filter, const @_real *inputs, size_t horizon, const @_real *weights, double probability, @_real *value);
int @_cdf(@_filter *filter, const @_real *inputs, size_t horizon, const @_real *weights, double value, double *probability);
/* A quantile of one state, after the latest step. */
int @_quantile_of_state(@_filter *filter, size_t state, double probability, @_real *value);
")];

pub const Regimes: &[Template] = &[own("\
enum { @_regimes = $r };
/* The probability of each regime after the latest step. */
int @_regime_probabilities(@_filter *filter, double *probabilities);
")];

const TABLE: Template = Template {
    shared: 1,
    body: "\
#ifndef STATEFOLD_TABLE
#define STATEFOLD_TABLE
typedef struct {
    size_t count;
    const void *knots; /* They increase. If null, they are spread evenly from `first` to `last`. */
    double first, last;
} statefold_axis;

typedef struct {
    statefold_axis axes[2]; /* A table of one coordinate reads only the first. */
    const void *values;     /* Row by row. */
    int is_float;           /* Whether the values and the knots are floats, and not doubles. */
    int extrapolates;
} statefold_table;
#endif
",
};

pub const Tables: &[Template] = &[
    TABLE,
    own("\
enum {
$l};
/* Like @_init. The filter borrows the list of tables and their numbers, so keep them unchanged while it lives. */
int @_init_with_tables(@_filter *filter, size_t size, const double *parameters, size_t count, uint64_t seed, const statefold_table *tables);
"),
];

const JOB: Template = Template {
    shared: 2,
    body: "\
#ifndef STATEFOLD_JOB
#define STATEFOLD_JOB
/* The model and the settings of a call on whole series. Such a call needs no filter, and any number may
   run at once. Zero is the default of each field, and a null output is one that you do not want. */
typedef struct {
    const double *parameters;
    const statefold_table *tables;
    uint64_t seed;
    /* It is called on your thread. If it returns other than 0, the call ends with STATEFOLD_STOPPED. */
    int (*progress)(void *context, size_t done, size_t total);
    void *context;
    /* It gets the cause of an error, or else the call's printed report, as a string cut to its size. */
    char *message;
    size_t message_size;
} statefold_job;
#endif

typedef struct {
    const @_real *observations; /* A row for each step, with NaN for a missing reading. */
    const @_real *inputs;
    size_t steps;
} @_series;
",
};

pub const Simulate: &[Template] = &[
    TABLE,
    JOB,
    own("\
int @_simulate(const statefold_job *job, const @_real *inputs, size_t steps, @_real *states, @_real *observations);
"),
];

pub const Smooth: &[Template] = &[
    TABLE,
    JOB,
    own("\
int @_smooth(const statefold_job *job, const @_series *series, @_estimate *estimates, double *log_likelihood);
"),
];

pub const Diagnose: &[Template] = &[
    TABLE,
    JOB,
    own("\
#ifndef STATEFOLD_CHECKS
#define STATEFOLD_CHECKS
typedef struct {
    uint64_t readings;
    double mean, mean_square, autocorrelation; /* Of the scores, which should be 0, 1 and 0. */
    double bias, spread, uniformity, whiteness, clustering, coverage, independence; /* P-values. */
} statefold_checks;
#endif
/* Judges the forecasts, and back-tests the quantile at `level`. Each step gets a row of probability
   integral transforms, and each observation its checks. */
int @_diagnose(const statefold_job *job, const @_series *series, double level, double *transforms, statefold_checks *checks, int *is_sound);
"),
];

pub const Gradient: &[Template] = &[
    TABLE,
    JOB,
    own("\
/* The log-likelihood, and its slope along each parameter. */
int @_likelihood_gradient(const statefold_job *job, const @_series *series, double *log_likelihood, double *gradient);
"),
];

const FITTING: Template = Template {
    shared: 4,
    body: "\
#ifndef STATEFOLD_FITTING
#define STATEFOLD_FITTING
/* A search starts from the job's parameters, and chooses its own start for any that is NaN. */
typedef struct {
    const unsigned char *fixed; /* For each parameter, whether it keeps its starting value. */
    const unsigned char *separate; /* Likewise, whether each series has its own value of it. */
    size_t starts, iterations;
    double tolerance;
    int is_robust; /* Whether to give sandwich standard errors. */
} statefold_fitting;

typedef struct {
    /* Your arrays. The last two are filled with NaN if there are no standard errors. */
    double *parameters, *standard_errors, *covariance;
    double log_likelihood, monte_carlo_error;
    size_t iterations, evaluations;
    int converged;
} statefold_fit;
#endif
",
};

pub const Fit: &[Template] = &[
    TABLE,
    JOB,
    FITTING,
    own("\
/* Maximum likelihood, over `count` independent series, with one of `fits` for each. `fitting` may be null. */
int @_fit(const statefold_job *job, const @_series *series, size_t count, const statefold_fitting *fitting, statefold_fit *fits);
"),
];

pub const FitIterated: &[Template] = &[
    TABLE,
    JOB,
    FITTING,
    own("\
/* Maximum likelihood by iterated filtering. `fitting` may be null. */
int @_fit_iterated(const statefold_job *job, const @_series *series, const statefold_fitting *fitting, statefold_fit *fit);
"),
];

pub const Posterior: &[Template] = &[
    TABLE,
    JOB,
    own("\
#ifndef STATEFOLD_SAMPLING
#define STATEFOLD_SAMPLING
typedef struct {
    const unsigned char *fixed; /* Null, or for each parameter, whether it keeps its starting value. */
    size_t chains, draws;
    size_t warm_up; /* 0 takes the default. */
} statefold_sampling;
#endif
/* MCMC under the declared priors, from around the job's parameters. `draws` gets a row of parameters for
   each draw, chain after chain. The other two get an entry for each parameter. */
int @_sample_posterior(const statefold_job *job, const @_series *series, const statefold_sampling *sampling, double *draws, double *r_hat, double *effective_sample_size);
"),
];

pub const Calibrate: &[Template] = &[
    TABLE,
    JOB,
    own("\
#ifndef STATEFOLD_CALIBRATION
#define STATEFOLD_CALIBRATION
typedef struct {
    double error, deviation, normalised_squared_error, coverage, wrong_share;
} statefold_state_calibration;

typedef struct {
    size_t steps, sound_steps, wrong_steps, failed_runs;
    int is_calibrated;
} statefold_calibration;
#endif
/* Filters `runs` simulations of `steps` steps, and compares each state's errors with its stated deviations. */
int @_calibrate(const statefold_job *job, const @_real *inputs, size_t steps, size_t runs, statefold_state_calibration *states, statefold_calibration *calibration);
"),
];

pub const Sensors: &[Template] = &[own("\
#ifndef STATEFOLD_SENSORS
#define STATEFOLD_SENSORS
/* What a gate did with a reading. */
enum { STATEFOLD_MISSING, STATEFOLD_ACCEPTED, STATEFOLD_SOFTENED, STATEFOLD_REJECTED, STATEFOLD_ADMITTED, STATEFOLD_EXCLUDED };

/* Zero is the default of each field but the first. */
typedef struct {
    double probability;   /* With which a right model's reading is taken for a surprise. */
    double patience_time; /* How long surprises are kept out. If 0, `patience` counts them, and by default to 5. */
    uint32_t patience;
    uint32_t readmission; /* An excluded sensor comes back after this many ordinary readings in a row; 0 is never. */
    int softens;          /* Whether a surprise is pulled in to the gate's edge, and not rejected. */
    int excludes;         /* Whether the sensor is taken for broken when patience runs out, and not believed. */
} statefold_gate;
#endif

/* The sensor's components come first in each list, and the rest are NaN. */
typedef struct {
    int verdict;
    double weight, normalised_square;
    @_real residual[@_observations], expected[@_observations];
    @_real covariance[@_observations][@_observations];
} @_assessment;

/* Moves on to `time`, and holds these inputs from then. Those that are NaN stay, and the elapsed time must be one. */
int @_set_inputs(@_filter *filter, double time, const @_real *inputs);
/* Takes the `count` values of the `obs` that is named `sensor`, also late. `inputs` is null, or has those of
   this reading alone and NaN for the others. `assessment` may be null. An error changes nothing. */
int @_update(@_filter *filter, double time, const char *sensor, const @_real *values, size_t count, const @_real *inputs, @_assessment *assessment);
int @_predict_to(@_filter *filter, double time);
/* The belief at the latest time, given every event so far. Either output may be null. */
int @_latest(@_filter *filter, @_estimate *estimate, double *time);
/* The longest delay that is allowed. A reading beyond it gives STATEFOLD_TOO_LATE. */
int @_set_window(@_filter *filter, double delay);
int @_set_gate(@_filter *filter, const char *sensor, const statefold_gate *gate);
int @_readmit(@_filter *filter, const char *sensor);
")];

pub const Timeline: &[Template] = &[own("\
/* A reading, as for @_update; or with a null `sensor`, inputs as for @_set_inputs. */
typedef struct {
    double time;
    const char *sensor;
    const @_real *values;
    size_t count;
    const @_real *inputs;
} @_event;

/* Your arrays, each null or with room for a row an event. Fit to `observations`, and smooth what has `passed`. */
typedef struct {
    size_t *events; /* Each step's place in the log. */
    @_real *observations, *passed, *inputs;
    int *verdicts;
} @_rows;

/* Sorts a log by time, and runs a fresh copy of the filter and its gates through it. */
int @_timeline(@_filter *filter, const @_event *log, size_t count, const @_rows *rows, size_t *steps);
")];
