//! Models that switch between regimes.

use crate::model;

model! {
    /// Normal readings whose mean and variance follow a hidden Markov chain. `grid_filter::<2>()`
    /// is exact.
    pub struct TwoRegimes {
        /// The probability of a move from the row's regime to the column's.
        param moves[2, 2]: Probabilities;
        /// Each regime's mean.
        param mean[2];
        /// Each regime's variance.
        param variance[2] > 0;
        state regime: 0..2;
        obs y;
        init { regime ~ Stationary; }
        step { next(regime) ~ Categorical(moves[regime]); }
        observe { y ~ Normal(mean[regime], sqrt(variance[regime])); }
    }
}

model! {
    /// A regression on `x` whose coefficients and noise follow a hidden Markov chain. With the
    /// previous reading as `x`, it is a switching autoregression. `grid_filter::<2>()` is exact.
    pub struct MarkovRegression {
        /// The probability of a move from the row's regime to the column's.
        param moves[2, 2]: Probabilities;
        /// Each regime's intercept.
        param intercept[2];
        /// Each regime's slope.
        param slope[2];
        /// Each regime's variance about its line.
        param variance[2] > 0;
        state regime: 0..2;
        obs y;
        input x;
        init { regime ~ Stationary; }
        step { next(regime) ~ Categorical(moves[regime]); }
        observe { y ~ Normal(intercept[regime] + slope[regime] * x, sqrt(variance[regime])); }
    }
}

model! {
    /// A target in the plane that cruises (regime 0) or manoeuvres (regime 1), for `imm_filter()`.
    /// Its acceleration is white noise, and its position is read at any times.
    pub struct ManoeuvringTarget {
        /// The probability of a move, at each reading, from the row's regime to the column's.
        param moves[2, 2]: Probabilities = [[0.97, 0.03], [0.1, 0.9]];
        /// For each regime, the standard deviation that the velocity gains in a unit of time.
        param agility[2] >= 0 = [0.1, 3];
        /// The standard deviation of a reading, along each axis.
        param noise > 0 = 1;
        /// That of the first position, about the origin.
        param initial_range >= 0 = 1000;
        /// That of the first velocity, about rest.
        param initial_speed >= 0 = 100;
        state position[2], velocity[2];
        state regime: 0..2;
        obs reading[2];
        input dt >= 0;
        init {
            regime ~ Stationary;
            position ~ Normal(0, initial_range);
            velocity ~ Normal(0, initial_speed);
        }
        step {
            next(regime) ~ Categorical(moves[regime]);
            let kick = agility[next(regime)] * sqrt(dt);
            next(velocity) ~ Normal(velocity, kick);
            // Given both velocities, this is what is left of the integral of the noise.
            next(position) ~ Normal(position + dt * (velocity + next(velocity)) / 2, kick * dt / sqrt(12));
        }
        observe { reading ~ Normal(position, noise); }
    }
}
