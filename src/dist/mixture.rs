//! A choice among distributions.

use super::{Categorical, Cumulative, Distribution, Noise, Tail, in_every_lane};
use crate::numeric::matrix::array;
use crate::{Mask, Number};

/// One of `K` distributions of any types, chosen at random.
///
/// The components are a nested list, `(a, (b, (c, ())))`. One of no weight is ignored, even if its
/// arguments are invalid. At a value to which a component gives a probability, as a
/// [`Constant`](super::Constant) or a count does, the densities of the others count for nothing.
///
/// ```
/// use statefold::dist::{Constant, Distribution, Mixture, Normal};
///
/// let jump = Mixture::new([3.0, 1.0], (Constant::new(0.0), (Normal::new(0.0, 2.0), ())));
/// assert_eq!(jump.variance(), 1.0);
/// assert_eq!(jump.log_density(0.0), f64::ln(0.75));
/// ```
#[derive(Clone, Copy, Debug)]
pub struct Mixture<S, C, const K: usize> {
    choice: Categorical<S, K>,
    components: C,
}

impl<S: Number, C: Components<S>, const K: usize> Mixture<S, C, K> {
    /// With probabilities in proportion to `weights`, none negative and not all zero.
    #[inline(always)]
    pub fn new(weights: [S; K], components: C) -> Self {
        const { assert!(C::COUNT == K, "a mixture needs one weight for each component") };
        Self { choice: Categorical::new(weights), components }
    }

    /// The log-densities of the components that count at `x`, and whether they are probabilities.
    #[inline(always)]
    fn terms(&self, x: S) -> ([S; K], Option<S::Mask>) {
        let (mut logs, mut kinds, least) = ([x; K], [None; K], S::of(f64::NEG_INFINITY));
        self.components.log_densities(x, &mut logs, &mut kinds);
        let (mut has_mass, mut known) = (in_every_lane::<S>(false), true);
        for k in 0..K {
            match kinds[k] {
                Some(is_mass) => {
                    has_mass =
                        has_mass | is_mass & self.choice.is_possible(k) & least.less(logs[k]);
                }
                None => known = false,
            }
        }
        for k in 0..K {
            if let Some(is_mass) = kinds[k] {
                logs[k] = S::select(has_mass & !is_mass, logs[k].at_most(least), logs[k]);
            }
        }
        (logs, if known { Some(has_mass) } else { None })
    }
}

impl<S: Number, C: Components<S>, const K: usize> Distribution<S> for Mixture<S, C, K> {
    #[inline(always)]
    fn sample(&self, noise: &mut impl Noise<S>) -> S {
        self.components.sample(self.choice.sample(noise), noise)
    }

    #[inline(always)]
    fn log_density(&self, x: S) -> S {
        self.choice.ln_average(self.terms(x).0)
    }

    #[inline(always)]
    fn mean(&self) -> S {
        let mut means = [S::of(0.0); K];
        self.components.means(&mut means);
        self.choice.centred(means).0
    }

    #[inline(always)]
    fn variance(&self) -> S {
        let (mut means, mut variances) = ([S::of(0.0); K], [S::of(0.0); K]);
        self.components.means(&mut means);
        self.components.variances(&mut variances);
        let offsets = self.choice.centred(means).1;
        self.choice.average(array![K; k => offsets[k].mul_add(offsets[k], variances[k])])
    }

    #[inline(always)]
    fn gives_probability_at(&self, x: S) -> Option<S::Mask> {
        self.terms(x).1
    }

    #[inline(always)]
    fn log_tail_and_overshoot(&self, x: S, tail: Tail) -> Option<[S; 2]> {
        let mut each = [[x; 2]; K];
        self.components.tail_parts(x, tail, &mut each)?;
        let log_tail = self.choice.ln_average(array![K; k => each[k][0]]).at_most(S::of(0.0));
        Some([log_tail, self.choice.average(array![K; k => each[k][1]])])
    }
}

impl<S: Number, C: CumulativeComponents<S>, const K: usize> Cumulative<S> for Mixture<S, C, K> {
    #[inline(always)]
    fn log_tail(&self, x: S, tail: Tail) -> S {
        let mut logs = [x; K];
        self.components.log_tails(x, tail, &mut logs);
        self.choice.ln_average(logs).at_most(S::of(0.0))
    }

    #[inline(always)]
    fn overshoot(&self, x: S, tail: Tail) -> [S; 2] {
        let mut each = [[x; 2]; K];
        self.components.overshoots(x, tail, &mut each);
        array![2; power => self.choice.average(array![K; k => each[k][power]])]
    }
}

/// A nested list of distributions. Each method fills one entry of its slices for each of them.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a list of distributions",
    note = "write the components of a mixture as `(a, (b, (c, ())))`"
)]
pub trait Components<S: Number> {
    const COUNT: usize;

    /// A draw from the component at `index`; NaN if there is none.
    fn sample(&self, index: S, noise: &mut impl Noise<S>) -> S;
    fn log_densities(&self, x: S, logs: &mut [S], are_masses: &mut [Option<S::Mask>]);
    fn means(&self, means: &mut [S]);
    fn variances(&self, variances: &mut [S]);
    fn tail_parts(&self, x: S, tail: Tail, parts: &mut [[S; 2]]) -> Option<()>;
}

pub trait CumulativeComponents<S: Number>: Components<S> {
    fn log_tails(&self, x: S, tail: Tail, logs: &mut [S]);
    fn overshoots(&self, x: S, tail: Tail, overshoots: &mut [[S; 2]]);
}

impl<S: Number> Components<S> for () {
    const COUNT: usize = 0;

    #[inline(always)]
    fn sample(&self, _: S, _: &mut impl Noise<S>) -> S {
        S::of(f64::NAN)
    }
    #[inline(always)]
    fn log_densities(&self, _: S, _: &mut [S], _: &mut [Option<S::Mask>]) {}
    #[inline(always)]
    fn means(&self, _: &mut [S]) {}
    #[inline(always)]
    fn variances(&self, _: &mut [S]) {}
    #[inline(always)]
    fn tail_parts(&self, _: S, _: Tail, _: &mut [[S; 2]]) -> Option<()> {
        Some(())
    }
}

impl<S: Number> CumulativeComponents<S> for () {
    #[inline(always)]
    fn log_tails(&self, _: S, _: Tail, _: &mut [S]) {}
    #[inline(always)]
    fn overshoots(&self, _: S, _: Tail, _: &mut [[S; 2]]) {}
}

impl<S: Number, D: Distribution<S>, R: Components<S>> Components<S> for (D, R) {
    const COUNT: usize = 1 + R::COUNT;

    #[inline(always)]
    fn sample(&self, index: S, noise: &mut impl Noise<S>) -> S {
        let (chosen, other) = (index.equals(S::of(0.0)), self.1.sample(index - S::of(1.0), noise));
        if chosen.any() { S::select(chosen, self.0.sample(noise), other) } else { other }
    }

    #[inline(always)]
    fn log_densities(&self, x: S, logs: &mut [S], are_masses: &mut [Option<S::Mask>]) {
        (logs[0], are_masses[0]) = (self.0.log_density(x), self.0.gives_probability_at(x));
        self.1.log_densities(x, &mut logs[1..], &mut are_masses[1..]);
    }

    #[inline(always)]
    fn means(&self, means: &mut [S]) {
        means[0] = self.0.mean();
        self.1.means(&mut means[1..]);
    }

    #[inline(always)]
    fn variances(&self, variances: &mut [S]) {
        variances[0] = self.0.variance();
        self.1.variances(&mut variances[1..]);
    }

    #[inline(always)]
    fn tail_parts(&self, x: S, tail: Tail, parts: &mut [[S; 2]]) -> Option<()> {
        parts[0] = self.0.log_tail_and_overshoot(x, tail)?;
        self.1.tail_parts(x, tail, &mut parts[1..])
    }
}

impl<S: Number, D: Cumulative<S>, R: CumulativeComponents<S>> CumulativeComponents<S> for (D, R) {
    #[inline(always)]
    fn log_tails(&self, x: S, tail: Tail, logs: &mut [S]) {
        logs[0] = self.0.log_tail(x, tail);
        self.1.log_tails(x, tail, &mut logs[1..]);
    }

    #[inline(always)]
    fn overshoots(&self, x: S, tail: Tail, overshoots: &mut [[S; 2]]) {
        overshoots[0] = self.0.overshoot(x, tail);
        self.1.overshoots(x, tail, &mut overshoots[1..]);
    }
}
