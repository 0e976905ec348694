//! A t distribution with a side that is wider than the other.

use super::parts::{positive, student_t_constant};
use super::{Cumulative, Distribution, Noise, Scale, StudentT, Tail, if_valid, is_discrete};
use crate::Number;
use crate::numeric::matrix::array;

/// Student's t distribution, stretched by `1 + skew` above its mode and by `1 - skew` below.
///
/// This is Hansen's skewed t (1994), placed by its mode and scale instead of by its mean and
/// variance. With no skew it is [`StudentT`].
#[derive(Clone, Copy, Debug)]
pub struct SkewT<S> {
    /// Centred on zero.
    symmetric: StudentT<S>,
    skew: S,
    location: S,
}

impl<S: Number> SkewT<S> {
    /// With `df > 0` degrees of freedom, `-1 < skew < 1`, the mode `location`, and `scale >= 0`.
    #[inline(always)]
    pub fn new(df: S, skew: S, location: S, scale: S) -> Self {
        let df = positive(df);
        Self::from_parts(df, df.recip(), student_t_constant(df), skew, location, Scale::new(scale))
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn from_parts(
        df: S,
        inverse_df: S,
        constant: S,
        skew: S,
        location: S,
        scale: Scale<S>,
    ) -> Self {
        let skew = S::select(skew.abs().less(S::of(1.0)), if_valid(df, skew), S::of(f64::NAN));
        let symmetric = StudentT::from_parts(df, inverse_df, constant, S::of(0.0), scale);
        Self { symmetric, skew, location }
    }

    /// The stretch on the side of the mode where `offset` lies, which is twice that side's mass.
    #[inline(always)]
    fn stretch(&self, offset: S) -> S {
        S::of(1.0) + S::select(offset.less(S::of(0.0)), -self.skew, self.skew)
    }

    /// The mean less the mode, in units of the scale; zero if there is no mean.
    #[inline(always)]
    fn shift(&self) -> S {
        let StudentT { df, constant, .. } = self.symmetric;
        let mean_size = S::of(2.0) * constant.exp() * (df / (df - S::of(1.0)));
        S::of(2.0) * self.skew * S::select(S::of(1.0).less(df), mean_size, S::of(0.0))
    }
}

impl<S: Number> Distribution<S> for SkewT<S> {
    #[inline(always)]
    fn log_tail_and_overshoot(&self, x: S, tail: Tail) -> Option<[S; 2]> {
        // Without a variance, `overshoot` is that of another distribution.
        let is_tame = S::of(2.0).less(self.symmetric.df);
        let overshoot = S::select(is_tame, self.overshoot(x, tail)[0], S::of(f64::NAN));
        Some([self.log_tail(x, tail), overshoot])
    }

    is_discrete!(false);

    #[inline(always)]
    fn sample(&self, noise: &mut impl Noise<S>) -> S {
        let side = noise.uniform().mul_add(S::of(2.0), self.skew - S::of(1.0));
        let size = self.symmetric.sample(noise).copysign(side);
        size.mul_add(self.stretch(side), self.location)
    }

    #[inline(always)]
    fn log_density(&self, x: S) -> S {
        let offset = x - self.location;
        self.symmetric.log_density(offset / self.stretch(offset))
    }

    #[inline(always)]
    fn mean(&self) -> S {
        self.shift().mul_add(self.symmetric.scale.value, self.location)
    }

    #[inline(always)]
    fn variance(&self) -> S {
        let StudentT { df, scale, .. } = self.symmetric;
        let square = (S::of(3.0) * self.skew).mul_add(self.skew, S::of(1.0));
        let variance = square * self.symmetric.variance() - (self.shift() * scale.value).powi(2);
        S::select(S::of(2.0).less(df), variance, if_valid(self.skew, scale.value.powi(2)))
    }
}

impl<S: Number> Cumulative<S> for SkewT<S> {
    #[inline(always)]
    fn log_tail(&self, x: S, tail: Tail) -> S {
        let offset = x - self.location;
        let (stretch, below) = (self.stretch(offset), offset.less(S::of(0.0)));
        let distance = S::select(below, -offset, offset) / stretch;
        let outward = self.symmetric.log_tail(distance, Tail::Upper) + stretch.ln();
        let ln = tail.of_outward(below, outward);
        S::select(self.symmetric.scale.is_point(offset), if_valid(stretch, S::of(0.0)), ln)
    }

    #[inline(always)]
    fn overshoot(&self, x: S, tail: Tail) -> [S; 2] {
        let (offset, zero) = (x - self.location, S::of(0.0));
        let (stretch, below) = (self.stretch(offset), offset.less(zero));
        let distance = S::select(below, -offset, offset) / stretch;
        let [first, second] = self.symmetric.overshoot(distance, Tail::Upper);
        let outward = [first * stretch.powi(2), second * stretch.powi(3)];
        // The inward tail has the rest of the moments about `x`.
        let [half_size, half_square] = self.symmetric.overshoot(zero, Tail::Upper);
        let shift = S::of(4.0) * self.skew * half_size;
        let square = (S::of(6.0) * self.skew).mul_add(self.skew, S::of(2.0)) * half_square;
        let inward = [
            tail.beyond(shift, offset) + outward[0],
            offset.mul_add(offset - shift - shift, square) - outward[1],
        ];
        let is_outward = if tail == Tail::Lower { below } else { !below };
        array![2; k => S::select(is_outward, outward[k], inward[k])]
    }
}
