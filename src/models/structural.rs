//! Linear models of prices, rates and economic series. The Kalman filter is exact for each.

use crate::model;

model! {
    /// Harvey's basic structural model for quarterly data: a level with a slope, and four seasonal
    /// effects that sum to about zero. Nothing is known of them at the start.
    ///
    /// For monthly data, copy it with `season[11]`.
    pub struct SeasonalTrend {
        /// The variance of the observation noise.
        param observation_variance >= 0;
        /// The variance of the level's shocks.
        param level_variance >= 0;
        /// That of the slope's.
        param slope_variance >= 0;
        /// That of the sum of a year's seasonal effects.
        param season_variance >= 0;
        state level, slope, season[3];
        obs y;
        init { level ~ Diffuse; slope ~ Diffuse; season ~ Diffuse; }
        step {
            next(level) ~ Normal(level + slope, sqrt(level_variance));
            next(slope) ~ Normal(slope, sqrt(slope_variance));
            next(season[0]) ~ Normal(-sum(season), sqrt(season_variance));
            next(season[1..3]) = season[0..2];
        }
        observe { y ~ Normal(level + season[0], sqrt(observation_variance)); }
    }
}

model! {
    /// One price as a drifting multiple of another, plus a drifting offset. Nothing is known of
    /// either at the start.
    pub struct HedgeRatio {
        /// The variance of the spread about the line.
        param spread_variance >= 0;
        /// The variance of the ratio's steps.
        param ratio_variance >= 0;
        /// That of the offset's.
        param offset_variance >= 0;
        state ratio, offset;
        obs price;
        input hedge_price;
        init { ratio ~ Diffuse; offset ~ Diffuse; }
        step {
            next(ratio) ~ Normal(ratio, sqrt(ratio_variance));
            next(offset) ~ Normal(offset, sqrt(offset_variance));
        }
        observe { price ~ Normal(ratio * hedge_price + offset, sqrt(spread_variance)); }
    }
}

model! {
    /// The dynamic Nelson-Siegel yield curve: its level, slope and curvature each follow a
    /// stationary AR(1).
    ///
    /// The maturities are inputs, so they may change from step to step. For fewer than eight, pass
    /// NaN as the other yields, and hold their `noise` fixed in a fit.
    pub struct NelsonSiegel {
        /// How fast the slope's effect fades, per unit of maturity. The default suits years.
        param decay > 0 = 0.73;
        /// Each factor's long-run mean.
        param mean[3];
        /// Each factor's persistence.
        param phi[3] in (-1, 1) = [0.9, 0.9, 0.9];
        /// The standard deviation of each factor's shocks.
        param sigma[3] > 0;
        /// The standard deviation of each yield about the curve.
        param noise[8] >= 0;
        state factor[3];
        obs yields[8];
        input maturity[8] > 0;
        init { factor ~ Stationary; }
        step { next(factor) ~ Normal(mean + hadamard(phi, factor - mean), sigma); }
        observe {
            let age = decay * maturity;
            let slope = hadamard(-exp_m1(-age), recip(age));
            let curve = factor[0] * [1; 8] + factor[1] * slope + factor[2] * (slope - exp(-age));
            yields ~ Normal(curve, noise);
        }
    }
}
