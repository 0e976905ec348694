//! A law on the line, as a sum of weighted parts that an engine shows one by one.
//!
//! Nothing is stored but a few normal parts. A larger mixture is shown again for each question.

use core::f64::consts::TAU;

use crate::dist::tails::scaled_normal_tail;
use crate::numeric::matrix::Matrix;
use crate::numeric::rotation::wrap;
use crate::numeric::{Isa, Lanes, dispatch};
use crate::{Number, Real, SimdLevel};

/// The normal parts that are kept, in whole lanes.
const ROOM: usize = 64;
const LANES: usize = lanes::<f64>();
/// The standard normal density at zero.
const PEAK: f64 = 0.398_942_280_401_432_7;

const fn lanes<T: Real>() -> usize {
    T::LANES
}

/// What a pass over the parts is for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Question {
    /// Where the law lies, and how wide it is.
    Survey,
    /// The probability at or below a point, and its slopes.
    Below(f64),
    /// The mean of how far a value falls short of a point.
    Deficit(f64),
}

/// Sums over the parts, not yet divided by the total weight.
#[derive(Clone, Copy, Debug)]
pub(super) struct PartialAnswer {
    pub total: f64,
    /// The answer to the question, and for `Below`, its first two derivatives.
    pub answer: [f64; 3],
    /// The single values that lie next to the question's point: at or below it, and above it.
    pub neighbours: [f64; 2],
}

impl PartialAnswer {
    const ZERO: Self =
        Self { total: 0.0, answer: [0.0; 3], neighbours: [f64::NEG_INFINITY, f64::INFINITY] };
}

/// What the first pass finds.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Survey {
    /// The first part's mean, and the weighted powers of offsets from it.
    pub origin: Option<f64>,
    pub moments: [f64; 2],
    /// The weighted sines and cosines of an angle.
    pub resultant: [f64; 2],
    /// The largest inverse deviation of a normal part.
    pub sharpest: f64,
    pub has_normals: bool,
    pub has_points: bool,
    /// Whether any part has another distribution.
    pub has_others: bool,
    pub is_undetermined: bool,
}

#[derive(Debug)]
pub(super) struct Mixture {
    pub question: Question,
    pub sums: PartialAnswer,
    pub survey: Survey,
    /// For an angle, the direction that each part is taken nearest to.
    pub pivot: Option<f64>,
    /// How many runs of a sampler this pass has made.
    pub runs: u64,
    level: SimdLevel,
    /// Weights, means, and variances that `absorb` turns into inverse deviations.
    held: [[f64; ROOM]; 3],
    count: usize,
    has_spilled: bool,
}

impl Mixture {
    #[inline]
    pub fn new(level: SimdLevel, pivot: Option<f64>) -> Self {
        Self {
            question: Question::Survey,
            sums: PartialAnswer::ZERO,
            survey: Survey::default(),
            pivot,
            runs: 0,
            level,
            held: [[0.0; ROOM]; 3],
            count: 0,
            has_spilled: false,
        }
    }

    /// Whether the first pass left every part here.
    #[inline]
    pub fn is_held(&self) -> bool {
        !(self.has_spilled || self.survey.has_points || self.survey.has_others)
    }

    #[inline]
    pub fn begin(&mut self, question: Question) {
        (self.question, self.sums, self.runs, self.count) = (question, PartialAnswer::ZERO, 0, 0);
    }

    /// Takes in the normal parts that are waiting.
    #[inline(never)]
    pub fn absorb(&mut self) {
        // Spare lanes repeat the first part, without weight.
        let [weights, means, variances] = &mut self.held;
        for slot in self.count..self.count.next_multiple_of(LANES) {
            (weights[slot], means[slot], variances[slot]) = (0.0, means[0], variances[0]);
        }
        if self.count > 0 {
            dispatch!(self.level, I => self.standardise::<I>());
            if self.question != Question::Survey {
                self.weigh();
            }
        }
    }

    /// Answers a question from the parts that are held.
    #[inline]
    pub fn answer_again(&mut self, question: Question) {
        (self.question, self.sums.answer) = (question, [0.0; 3]);
        self.weigh();
    }

    #[inline(always)]
    fn standardise<I: Isa>(&mut self) {
        let zero = Lanes::<f64, I>::of(0.0);
        let origin = Lanes::splat(*self.survey.origin.get_or_insert(self.held[1][0]));
        let [mut total, mut first, mut second, mut sharpest] = [zero; 4];
        for block in 0..self.count.div_ceil(LANES) {
            let weight = Lanes::<f64, I>::load(&self.held[0], block);
            let gap = Lanes::load(&self.held[1], block) - origin;
            let variance = Lanes::<f64, I>::load(&self.held[2], block);
            let inverse = variance.sqrt().recip();
            inverse.store(&mut self.held[2], block);
            (total, first) = (total + weight, weight.mul_add(gap, first));
            second = weight.mul_add(gap.mul_add(gap, variance), second);
            sharpest = sharpest.at_least(inverse);
        }
        self.sums.total += total.sum();
        if self.question == Question::Survey {
            self.survey.moments[0] += first.sum();
            self.survey.moments[1] += second.sum();
            self.survey.sharpest = self.survey.sharpest.max(sharpest.largest());
            self.survey.has_normals = true;
        }
    }

    #[inline(never)]
    fn weigh(&mut self) {
        dispatch!(self.level, I => self.weigh_in_lanes::<I>());
    }

    #[inline(always)]
    fn weigh_in_lanes<I: Isa>(&mut self) {
        let (Question::Below(point) | Question::Deficit(point)) = self.question else { return };
        let (zero, one) = (Lanes::<f64, I>::of(0.0), Lanes::<f64, I>::of(1.0));
        let mut sums = [zero; 3];
        for block in 0..self.count.div_ceil(LANES) {
            let weight = Lanes::<f64, I>::load(&self.held[0], block);
            let gap = Lanes::splat(point) - Lanes::load(&self.held[1], block);
            let inverse = Lanes::<f64, I>::load(&self.held[2], block);
            // Beyond this the tail is nothing, and its square could overflow.
            let z = (gap * inverse).at_least(Lanes::of(-40.0)).at_most(Lanes::of(40.0));
            let bell = (Lanes::of(-0.5) * z * z).exp_weight();
            let outer = scaled_normal_tail(z.abs()) * bell;
            let below = Lanes::select(z.less(zero), outer, one - outer);
            let density = bell * Lanes::of(PEAK);
            if let Question::Below(_) = self.question {
                let slope = weight * density * inverse;
                sums = [
                    weight.mul_add(below, sums[0]),
                    sums[1] + slope,
                    sums[2] - slope * z * inverse,
                ];
            } else {
                sums[0] = weight.mul_add(gap.mul_add(below, density / inverse), sums[0]);
            }
        }
        for k in 0..3 {
            self.sums.answer[k] += sums[k].sum();
        }
    }

    /// The whole turns that bring an angle nearest to the pivot.
    #[inline]
    pub fn turns(&mut self, weight: f64, mean: f64) -> f64 {
        let Some(pivot) = self.pivot else { return 0.0 };
        if self.question == Question::Survey {
            let (sin, cos) = Number::sin_cos(mean);
            self.survey.resultant[0] += weight * sin;
            self.survey.resultant[1] += weight * cos;
        }
        TAU * Number::floor((wrap(mean - pivot) - (mean - pivot)) / TAU + 0.5)
    }

    #[inline]
    pub fn normal(&mut self, weight: f64, mean: f64, variance: f64) {
        if weight <= 0.0 {
            return;
        }
        let mean = if self.pivot.is_some() { mean + self.turns(weight, mean) } else { mean };
        if variance <= 0.0 {
            return self.point(weight, mean);
        } else if self.count >= ROOM {
            self.absorb();
            (self.count, self.has_spilled) = (0, true);
        }
        let slot = self.count % ROOM;
        [self.held[0][slot], self.held[1][slot], self.held[2][slot]] = [weight, mean, variance];
        self.count += 1;
    }

    #[inline(never)]
    fn point(&mut self, weight: f64, value: f64) {
        self.sums.total += weight;
        match self.question {
            Question::Survey => {
                self.survey.has_points = true;
                self.add_moments(weight, value, 0.0);
            }
            Question::Below(point) if value <= point => {
                self.sums.answer[0] += weight;
                self.sums.neighbours[0] = self.sums.neighbours[0].max(value);
            }
            Question::Below(_) => self.sums.neighbours[1] = self.sums.neighbours[1].min(value),
            Question::Deficit(point) => self.sums.answer[0] += weight * (point - value).max(0.0),
        }
    }

    pub fn add_moments(&mut self, weight: f64, mean: f64, variance: f64) {
        let gap = mean - *self.survey.origin.get_or_insert(mean);
        self.survey.moments[0] += weight * gap;
        self.survey.moments[1] += weight * (gap * gap + variance);
    }
}

/// Takes the parts of a law of `N` entries, and keeps what they say of one weighted sum.
///
/// The parts' weights must add up to about one. Those of no weight are ignored.
#[derive(Debug)]
pub struct Parts<'a, const N: usize> {
    pub(super) weights: &'a [f64; N],
    pub(super) mixture: &'a mut Mixture,
}

impl<const N: usize> Parts<'_, N> {
    /// The weighted sum of a vector. Entries that do not count may be anything.
    #[inline(always)]
    pub(crate) fn project<T: Real>(&self, vector: &[T; N]) -> f64 {
        let counted = (0..N).filter(|&i| self.weights[i] != 0.0);
        counted.fold(0.0, |sum, i| sum + self.weights[i] * vector[i].to_f64())
    }

    /// The sum's variance under a covariance in factors. A negative pivot is a diffuse direction.
    pub(crate) fn spread<T: Real>(&mut self, columns: &[[T; N]], pivots: &[T]) -> f64 {
        let mut variance = 0.0;
        for (column, &pivot) in columns.iter().zip(pivots).filter(|(_, p)| **p != T::zero()) {
            let slope = self.project(column);
            self.mixture.survey.is_undetermined |= pivot < T::zero() && slope != 0.0;
            variance += slope * slope * pivot.to_f64().abs();
        }
        variance
    }

    /// The same under a whole covariance.
    pub(crate) fn variance<T: Real>(&self, covariance: &Matrix<T, N, N>) -> f64 {
        self.project::<f64>(&covariance.each_ref().map(|row| self.project(row)))
    }

    /// A part in which the sum is normal, or with no variance, a single value.
    #[inline(always)]
    pub(crate) fn normal(&mut self, weight: f64, mean: f64, variance: f64) {
        self.mixture.normal(weight, mean, variance);
    }

    pub(crate) fn gaussian<T: Real>(
        &mut self,
        weight: f64,
        mean: &[T; N],
        covariance: &Matrix<T, N, N>,
    ) {
        self.normal(weight, self.project(mean), self.variance(covariance));
    }

    pub(crate) fn point<T: Real>(&mut self, weight: f64, value: &[T; N]) {
        self.normal(weight, self.project(value), 0.0);
    }
}
