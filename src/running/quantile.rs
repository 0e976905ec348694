//! The distribution function of a mixture, its inverse, and the mean of its tail.

use core::f64::consts::{PI, TAU};

use super::mixture::{Mixture, Question};
use super::statistics::rough_normal_quantile;
use crate::numeric::rotation::wrap;
use crate::{Error, Number, SimdLevel};

/// Shows a mixture all of its parts.
pub(super) type Show<'a> = &'a dyn Fn(&mut Mixture) -> Result<(), Error>;

/// A law on the line, or on the circle cut opposite its mean direction.
pub(super) struct Law<'a> {
    mixture: Mixture,
    show: Show<'a>,
    /// The relative rounding of the model's own arithmetic.
    precision: f64,
    step: u64,
}

impl<'a> Law<'a> {
    #[inline]
    pub fn new(show: Show<'a>, level: SimdLevel, precision: f64, step: u64) -> Self {
        Self { mixture: Mixture::new(level, None), show, precision, step }
    }

    /// The first pass, which every question needs.
    pub fn survey(&mut self, is_angle: bool) -> Result<(), Error> {
        if is_angle {
            self.mixture.pivot = Some(0.0);
            self.pass(Question::Survey)?;
            let [sin, cos] = core::mem::take(&mut self.mixture.survey).resultant;
            self.mixture.pivot = Some(Number::atan2(sin, cos));
        }
        self.pass(Question::Survey)?;
        let (mean, deviation) = self.moments();
        self.finite(mean + deviation).map(drop)
    }

    pub fn is_undetermined(&self) -> bool {
        self.mixture.survey.is_undetermined
    }

    /// Whether single values may have a probability.
    pub fn may_jump(&self) -> bool {
        self.mixture.survey.has_points || self.mixture.survey.has_others
    }

    fn finite(&self, value: f64) -> Result<f64, Error> {
        let (quantity, step) = ("the law that was asked about", self.step);
        if value.is_finite() { Ok(value) } else { Err(Error::NotFinite { quantity, step }) }
    }

    fn moments(&self) -> (f64, f64) {
        let Mixture { survey, sums, .. } = &self.mixture;
        let [first, second] = survey.moments.map(|sum| sum / sums.total);
        let variance = (second - first * first).maximum_with(0.0);
        (survey.origin.unwrap_or(f64::NAN) + first, Number::sqrt(variance))
    }

    fn pass(&mut self, question: Question) -> Result<(), Error> {
        self.mixture.begin(question);
        (self.show)(&mut self.mixture)?;
        self.mixture.absorb();
        Ok(())
    }

    fn ask(&mut self, question: Question) -> Result<[f64; 3], Error> {
        if self.mixture.is_held() {
            self.mixture.answer_again(question);
        } else {
            self.pass(question)?;
        }
        let sums = &self.mixture.sums;
        self.finite(sums.answer[0]).map(|_| sums.answer.map(|sum| sum / sums.total))
    }

    /// The turns on either side that hold any of an angle's noise.
    fn turns(&self) -> impl Iterator<Item = f64> + use<> {
        let is_sampled = !(self.mixture.survey.has_normals || self.mixture.survey.has_others);
        let most = if is_sampled { 0 } else { (self.moments().1 + 1.0).min(16.0) as i32 };
        (-most..=most).map(|turn| TAU * f64::from(turn))
    }

    /// The probability at or below a point, and its first two derivatives.
    fn below(&mut self, point: f64) -> Result<[f64; 3], Error> {
        let Some(pivot) = self.mixture.pivot else { return self.ask(Question::Below(point)) };
        let mut sums = [0.0; 3];
        for turn in self.turns() {
            sums[0] -= self.ask(Question::Below(pivot - PI + turn))?[0];
            let own = self.ask(Question::Below(point + turn))?;
            (0..3).for_each(|k| sums[k] += own[k]);
        }
        Ok(sums)
    }

    fn deficit(&mut self, point: f64) -> Result<f64, Error> {
        let Some(pivot) = self.mixture.pivot else {
            return Ok(self.ask(Question::Deficit(point))?[0]);
        };
        let (cut, mut sum) = (pivot - PI, 0.0);
        for turn in self.turns() {
            sum += self.ask(Question::Deficit(point + turn))?[0]
                - self.ask(Question::Deficit(cut + turn))?[0]
                - (point - cut) * self.ask(Question::Below(cut + turn))?[0];
        }
        Ok(sum)
    }

    pub fn cdf(&mut self, value: f64) -> Result<f64, Error> {
        if value.is_infinite() {
            return Ok(f64::from(value > 0.0));
        }
        let point = self.mixture.pivot.map_or(value, |pivot| pivot + wrap(value - pivot));
        Ok(self.below(point)?[0].clamp(0.0, 1.0))
    }

    pub fn quantile(&mut self, probability: f64) -> Result<f64, Error> {
        self.solve(probability).map(|point| self.wrapped(point))
    }

    /// The mean of the lowest values that make up this probability, also where the law has jumps.
    pub fn shortfall(&mut self, probability: f64) -> Result<f64, Error> {
        let point = self.solve(probability)?;
        self.deficit(point).map(|deficit| self.wrapped(point - deficit / probability))
    }

    fn wrapped(&self, point: f64) -> f64 {
        if self.mixture.pivot.is_some() { wrap(point) } else { point }
    }

    /// The least point with this probability at or below it. Halley's method on the logarithm of
    /// the nearer tail takes two or three rounds, and a bracket sees to jumps and flat stretches.
    fn solve(&mut self, probability: f64) -> Result<f64, Error> {
        const FAST_ROUNDS: usize = 16;
        let ((mean, deviation), survey) = (self.moments(), self.mixture.survey);
        let (is_smooth, is_points) = (!self.may_jump(), !(survey.has_normals || survey.has_others));
        let (mut low, mut high) = (f64::NEG_INFINITY, f64::INFINITY);
        let mut point = mean + deviation * rough_normal_quantile(probability);
        if let Some(pivot) = self.mixture.pivot {
            (low, high) = (pivot - PI, pivot + PI);
            point = point.clamp(pivot - 3.0, pivot + 3.0);
        }
        let (side, wanted) =
            if probability <= 0.5 { (1.0, probability) } else { (-1.0, 1.0 - probability) };
        let (mut stride, mut growth) = (deviation.max(mean.abs() * f64::EPSILON).max(1e-300), 1.0);
        for round in 0..200 {
            let [below, density, bend] = self.below(point)?;
            let [before, after] = if is_points { self.mixture.sums.neighbours } else { [point; 2] };
            if below >= probability {
                high = before;
            } else {
                low = if is_points { after.next_down() } else { point };
            }
            if low.next_up() >= high {
                break;
            }

            let tail = if side > 0.0 { below } else { 1.0 - below };
            let (miss, slope) = (Number::ln(tail / wanted), side * density / tail);
            let mut step = -miss / slope;
            if is_smooth {
                step /= (1.0 + 0.5 * step * (bend / density - slope)).clamp(0.5, 2.0);
            }
            let is_close = match is_smooth {
                // The error is about the cube of the step, unless that passes a narrow part unseen.
                true => {
                    step.abs() * slope.abs().max((bend / density).abs()) < 2e-3
                        && step.abs() * survey.sharpest < 0.05
                }
                false => {
                    miss.abs() < (64.0 * self.precision).max(1e-7) && step.abs() < 1e-3 * deviation
                }
            };
            if is_close {
                return Ok(point + step);
            }
            let is_open = !(high - low).is_finite();
            point += step;
            if round < FAST_ROUNDS
                && low < point
                && point < high
                && (!is_open || step.abs() < 8.0 * stride)
            {
                continue;
            } else if is_open {
                point = if low.is_finite() { low + stride } else { high - stride };
                growth *= 2.0;
                stride *= growth;
                self.finite(point)?;
            } else {
                point = between(
                    low,
                    high,
                    density == 0.0 && survey.has_others,
                    round >= 2 * FAST_ROUNDS,
                );
            }
        }
        self.finite(high)
    }
}

/// A point strictly inside a bracket. Where the law is flat it may be a count's, so whole numbers
/// come first. Halving the floats `in_order` ends within 64 rounds.
fn between(low: f64, high: f64, is_flat: bool, in_order: bool) -> f64 {
    let (middle, is_inside) = (0.5 * low + 0.5 * high, |x: &f64| low < *x && *x < high);
    let reorder = |bits: i64| bits ^ ((bits >> 63) & i64::MAX);
    let rank = |x: f64| reorder(x.to_bits() as i64);
    let ranked = f64::from_bits(reorder(rank(low).midpoint(rank(high))) as u64);
    let whole = Number::floor(middle);
    let edge = if Number::floor(high) == high { high.next_down() } else { high };
    let counts = [whole, whole + 1.0, edge].into_iter().filter(|_| is_flat && !in_order);
    let plain = (!in_order).then_some(middle);
    counts.chain(plain).chain([ranked]).find(is_inside).unwrap_or(low.next_up())
}
