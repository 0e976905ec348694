//! The probabilities of tails, which censoring needs.

use core::f64::consts::LN_2;

use super::tails::{Tail, ln_beta_tail, ln_complement, ln_gamma_tail, ln_normal_tail};
use super::{
    Bernoulli, Categorical, Constant, Distribution, Exponential, Gamma, Laplace, LogNormal, Normal,
    Poisson, StudentT, Uniform, if_valid,
};
use crate::numeric::matrix::array;
use crate::{Mask, Number, Real};

/// A distribution that knows the probabilities of its tails, and so can be
/// [`Censored`](super::Censored).
///
/// ```
/// use statefold::dist::{Cumulative, Normal, Tail};
///
/// let normal = Normal::new(0.0_f64, 1.0);
/// assert!((normal.cdf(1.96) - 0.975).abs() < 1e-5);
/// assert!((normal.log_tail(100.0, Tail::Upper) + 5005.524).abs() < 1e-3);
/// ```
#[diagnostic::on_unimplemented(
    message = "`{Self}` has no cumulative function, so it cannot be censored or cut to bounds",
    note = "implement `statefold::dist::Cumulative<S>` for it, for every `S: Number`"
)]
pub trait Cumulative<S: Number>: Distribution<S> {
    /// The logarithm of the probability of the `tail` that starts at `x`.
    fn log_tail(&self, x: S, tail: Tail) -> S;

    /// The probability of a value at or below `x`.
    #[inline(always)]
    fn cdf(&self, x: S) -> S {
        self.log_tail(x, Tail::Lower).exp()
    }

    /// The mean and the mean square of how far a value lies beyond a finite `x`, counting zero
    /// for one that is not in the `tail`.
    ///
    /// They give a censored distribution its moments. Without them those are NaN, which an engine
    /// that needs moments reports as an error.
    #[inline(always)]
    fn overshoot(&self, _x: S, _tail: Tail) -> [S; 2] {
        [S::of(f64::NAN); 2]
    }
}

/// The overshoot of a member of Pearson's family. For each there is a quadratic `τ`, given here
/// by its Taylor coefficients at `x`, such that `E[(X - mean) g(X)] = E[τ(X) g'(X)]` for every `g`.
#[inline(always)]
pub(super) fn pearson_overshoot<S: Number>(
    law: &impl Cumulative<S>,
    [kernel, slope, bend]: [S; 3],
    x: S,
    tail: Tail,
) -> [S; 2] {
    let (mass, gap, zero) = (law.log_tail(x, tail).exp(), tail.beyond(law.mean(), x), S::of(0.0));
    let edge = S::select(zero.less(kernel), kernel * law.log_density(x).exp(), zero);
    let first = gap.mul_add(mass, edge);
    [first, (tail.signed(slope) + gap).mul_add(first, kernel * mass) / (S::of(1.0) - bend)]
}

/// The least count on the upper side of the cut that a `tail` at `x` makes.
#[inline(always)]
pub(super) fn first_count_above<S: Number>(x: S, tail: Tail) -> S {
    if tail == Tail::Lower { x.floor() + S::of(1.0) } else { -(-x).floor() }
}

/// The overshoot of a count whose variance is `ratio` times its mean, and for which
/// `E[(X - mean) g(X)] = ratio E[X (g(X) - g(X - 1))]`.
#[inline(always)]
pub(super) fn count_overshoot<S: Number>(
    law: &impl Cumulative<S>,
    ratio: S,
    x: S,
    tail: Tail,
) -> [S; 2] {
    let (mass, gap) = (law.log_tail(x, tail).exp(), tail.beyond(law.mean(), x));
    let cut = first_count_above(x, tail);
    let edge = ratio * cut * law.log_density(cut).exp();
    let first = gap.mul_add(mass, edge);
    let spread = tail.signed((ratio - S::of(1.0)) + (cut - x)).mul_add(edge, law.variance() * mass);
    [first, gap.mul_add(first, spread)]
}

impl<S: Number> Cumulative<S> for Normal<S> {
    #[inline(always)]
    fn log_tail(&self, x: S, tail: Tail) -> S {
        let deviation = tail.beyond(x, self.mean);
        let ln = ln_normal_tail(deviation * self.sd.inverse);
        S::select(self.sd.is_point(deviation), S::of(0.0), ln)
    }

    #[inline(always)]
    fn overshoot(&self, x: S, tail: Tail) -> [S; 2] {
        pearson_overshoot(self, [self.variance(), S::of(0.0), S::of(0.0)], x, tail)
    }
}

impl<S: Number> Cumulative<S> for LogNormal<S> {
    #[inline(always)]
    fn log_tail(&self, x: S, tail: Tail) -> S {
        self.0.log_tail(x.at_least(S::of(0.0)).ln(), tail)
    }

    #[inline(always)]
    fn overshoot(&self, x: S, tail: Tail) -> [S; 2] {
        // Weighting by a power of the value shifts the logarithm's mean.
        let (Normal { mean, sd }, variance) = (self.0, self.0.variance());
        let [mass, first, second] = array![3; k => {
            let power = S::of(k as f64);
            let shifted = Self::with_scale(power.mul_add(variance, mean), sd);
            let ln_moment = power * (S::of(0.5) * power).mul_add(variance, mean);
            let inside = shifted.log_tail(x, tail);
            let ends = [x.less_or_equal(S::of(0.0)), x.equals(S::of(f64::INFINITY))];
            (ln_moment + tail.unless_past(ends, inside)).exp()
        }];
        [tail.beyond(first, x * mass), x.mul_add(x * mass - first - first, second)]
    }
}

impl<S: Number> StudentT<S> {
    /// Each entry holds only if the distribution has that moment.
    #[inline(always)]
    fn own_overshoot(&self, x: S, tail: Tail) -> [S; 2] {
        let (deviation, bend) = (x - self.location, (self.df - S::of(1.0)).recip());
        let kernel = deviation.mul_add(deviation, self.df * self.scale.value.powi(2)) * bend;
        pearson_overshoot(self, [kernel, (deviation + deviation) * bend, bend], x, tail)
    }

    #[inline(always)]
    pub(super) fn tail_parts(&self, x: S, tail: Tail) -> [S; 2] {
        let (has_mean, endless) = (S::of(1.0).less(self.df), S::of(f64::INFINITY));
        [self.log_tail(x, tail), S::select(has_mean, self.own_overshoot(x, tail)[0], endless)]
    }
}

impl<S: Number> Cumulative<S> for StudentT<S> {
    #[inline(always)]
    fn log_tail(&self, x: S, tail: Tail) -> S {
        let (deviation, one, half) = (x - self.location, S::of(1.0), S::of(0.5));
        let z = deviation * self.scale.inverse;
        let odds = z * z * self.inverse_df;
        let (inner, outer) = ((one + odds).recip(), (one + odds.recip()).recip());
        let mut outward =
            ln_beta_tail(half * self.df, half, inner, outer, Tail::Lower) - S::of(LN_2);
        // A pure power law, from well before the square overflows.
        let far = S::of(1e18).less(odds);
        if far.any() {
            let ln_root = (z.abs() * self.inverse_df.sqrt()).ln();
            let power = (-self.df).mul_add(ln_root, self.constant - half * self.df.ln());
            outward = S::select(far, power, outward);
        }
        let mut ln = tail.of_outward(z.less(S::of(0.0)), outward);
        // The square has lost the slope at the centre.
        let central = (z * z + odds).less(S::splat(S::Real::EPSILON));
        if central.any() {
            ln = S::select(central, (half - tail.signed(z) * self.constant.exp()).ln(), ln);
        }
        S::select(self.scale.is_point(deviation), if_valid(self.df, S::of(0.0)), ln)
    }

    /// Without a variance, that of the normal distribution with the same scale.
    #[inline(always)]
    fn overshoot(&self, x: S, tail: Tail) -> [S; 2] {
        let own = self.own_overshoot(x, tail);
        let wild = self.df.less_or_equal(S::of(2.0));
        if !wild.any() {
            return own;
        }
        let normal = Normal::with_scale(self.location, self.scale).overshoot(x, tail);
        array![2; k => S::select(wild, normal[k], own[k])]
    }
}

impl<S: Number> Cumulative<S> for Laplace<S> {
    #[inline(always)]
    fn log_tail(&self, x: S, tail: Tail) -> S {
        let deviation = x - self.location;
        let below = deviation.less(S::of(0.0));
        let outward =
            S::select(below, deviation, -deviation).mul_add(self.scale.inverse, S::of(-LN_2));
        S::select(self.scale.is_point(deviation), S::of(0.0), tail.of_outward(below, outward))
    }

    #[inline(always)]
    fn overshoot(&self, x: S, tail: Tail) -> [S; 2] {
        let (gap, scale) = (tail.beyond(self.location, x), self.scale.value);
        let inward = S::of(0.0).less(gap);
        let distance = S::select(inward, gap, -gap);
        let z = S::select(self.scale.is_point(gap), S::of(0.0), distance * self.scale.inverse);
        let first = S::of(0.5) * scale * (-z).exp();
        let second = (scale + scale) * first;
        let rest = gap.mul_add(gap, self.variance()) - second;
        [S::select(inward, gap + first, first), S::select(inward, rest, second)]
    }
}

impl<S: Number> Cumulative<S> for Uniform<S> {
    #[inline(always)]
    fn log_tail(&self, x: S, tail: Tail) -> S {
        let room = tail.beyond(if tail == Tail::Lower { self.low } else { self.high }, x);
        let share = (room * self.width.inverse).at_least(S::of(0.0)).at_most(S::of(1.0));
        S::select(self.width.is_point(room), S::of(0.0), share.ln())
    }

    #[inline(always)]
    fn overshoot(&self, x: S, tail: Tail) -> [S; 2] {
        let (below, above, half) = (x - self.low, self.high - x, S::of(0.5));
        let kernel = [half * below * above, half * (above - below), -half];
        let spread = pearson_overshoot(self, kernel, x, tail);
        let point = Constant::new(self.low).overshoot(x, tail);
        array![2; k => S::select(self.width.value.equals(S::of(0.0)), point[k], spread[k])]
    }
}

impl<S: Number> Cumulative<S> for Gamma<S> {
    #[inline(always)]
    fn log_tail(&self, x: S, tail: Tail) -> S {
        ln_gamma_tail(self.shape, x.at_least(S::of(0.0)) * self.inverse_scale, tail)
    }

    #[inline(always)]
    fn overshoot(&self, x: S, tail: Tail) -> [S; 2] {
        pearson_overshoot(self, [self.scale * x, self.scale, S::of(0.0)], x, tail)
    }
}

impl<S: Number> Cumulative<S> for Exponential<S> {
    #[inline(always)]
    fn log_tail(&self, x: S, tail: Tail) -> S {
        let upper = -self.rate * x.at_least(S::of(0.0));
        if tail == Tail::Lower { ln_complement(upper) } else { upper }
    }

    #[inline(always)]
    fn overshoot(&self, x: S, tail: Tail) -> [S; 2] {
        pearson_overshoot(self, [self.mean() * x, self.mean(), S::of(0.0)], x, tail)
    }
}

impl<S: Number> Cumulative<S> for Poisson<S> {
    #[inline(always)]
    fn log_tail(&self, x: S, tail: Tail) -> S {
        let first = first_count_above(x, tail);
        let inside = ln_gamma_tail(first, self.mean(), tail.opposite());
        let ends = [first.less(S::of(1.0)), first.equals(S::of(f64::INFINITY))];
        if_valid(self.mean(), tail.unless_past(ends, inside))
    }

    #[inline(always)]
    fn overshoot(&self, x: S, tail: Tail) -> [S; 2] {
        count_overshoot(self, S::of(1.0), x, tail)
    }
}

impl<S: Number> Cumulative<S> for Bernoulli<S> {
    #[inline(always)]
    fn log_tail(&self, x: S, tail: Tail) -> S {
        let (first, one) = (first_count_above(x, tail), S::of(1.0));
        let inside = self.log_density(S::of(f64::from(tail == Tail::Upper)));
        if_valid(x, if_valid(inside, tail.unless_past([first.less(one), one.less(first)], inside)))
    }

    #[inline(always)]
    fn overshoot(&self, x: S, tail: Tail) -> [S; 2] {
        Categorical::new([S::of(1.0) - self.mean(), self.mean()]).overshoot(x, tail)
    }
}
