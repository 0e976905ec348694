//! The beta distribution.

use super::cumulative::pearson_overshoot;
use super::gamma::standard_gamma_parts;
use super::parts::{finite, positive};
use super::stirling::{beta_part, split_deviance};
use super::tails::ln_beta_tail;
use super::{Cumulative, Distribution, Noise, Tail, if_valid, is_discrete, unless_outside};
use crate::{Mask, Number, Real};

/// The beta distribution on `[0, 1]`. Its mean is `a / (a + b)`.
#[derive(Clone, Copy, Debug)]
pub struct Beta<S> {
    a: S,
    b: S,
}

impl<S: Number> Beta<S> {
    /// With the shapes `a > 0` and `b > 0`.
    #[inline(always)]
    pub fn new(a: S, b: S) -> Self {
        let total = finite(positive(a) + positive(b));
        Self { a: if_valid(total, a), b: if_valid(total, b) }
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn log_density_from_parts(&self, x: S, part: S) -> S {
        let (Self { a, b }, zero, one) = (*self, S::of(0.0), S::of(1.0));
        let rest = one - x;
        let mut inside = part - split_deviance(a, b, x, rest) - (x * rest).ln();
        let (at_zero, at_end) = (x.equals(zero), x.equals(zero) | x.equals(one));
        if at_end.any() {
            let (near, far) = (S::select(at_zero, a, b), S::select(at_zero, b, a));
            let limit = S::select(near.equals(one), far.ln(), (one - near) * S::of(f64::INFINITY));
            inside = S::select(at_end, limit, inside);
        }
        unless_outside(x.less(zero) | one.less(x), a, inside)
    }
}

impl<S: Number> Distribution<S> for Beta<S> {
    super::has_tails!();
    is_discrete!(false);

    #[inline(always)]
    fn sample(&self, noise: &mut impl Noise<S>) -> S {
        let (zero, one) = (S::of(0.0), S::of(1.0));
        let (mut first, ln_first) = standard_gamma_parts(self.a, noise);
        let (mut second, ln_second) = standard_gamma_parts(self.b, noise);
        if (self.a.less(one) | self.b.less(one)).any() {
            // Only the smaller factor is applied, so that both draws cannot underflow.
            let gap = ln_first - ln_second;
            let factor = (-gap.abs()).exp();
            first *= S::select(gap.less(zero), factor, one);
            second *= S::select(gap.less(zero), one, factor);
        }
        // The ends themselves have a density of zero or infinity.
        let below_one = S::splat(S::Real::EPSILON).mul_add(S::of(-0.5), one);
        (first / (first + second)).at_least(S::splat(S::Real::MIN_POSITIVE)).at_most(below_one)
    }

    #[inline(always)]
    fn log_density(&self, x: S) -> S {
        self.log_density_from_parts(x, beta_part(self.a, self.b))
    }

    #[inline(always)]
    fn mean(&self) -> S {
        self.a / (self.a + self.b)
    }

    #[inline(always)]
    fn variance(&self) -> S {
        let total = self.a + self.b;
        self.mean() * (self.b / total) / (total + S::of(1.0))
    }
}

impl<S: Number> Cumulative<S> for Beta<S> {
    #[inline(always)]
    fn log_tail(&self, x: S, tail: Tail) -> S {
        let x = x.at_least(S::of(0.0)).at_most(S::of(1.0));
        ln_beta_tail(self.a, self.b, x, S::of(1.0) - x, tail)
    }

    #[inline(always)]
    fn overshoot(&self, x: S, tail: Tail) -> [S; 2] {
        let (inverse, rest) = ((self.a + self.b).recip(), S::of(1.0) - x);
        pearson_overshoot(self, [x * rest * inverse, (rest - x) * inverse, -inverse], x, tail)
    }
}
