//! One step of one belief. It computes beside the filter, and commits nothing.

use core::marker::PhantomData;

use super::column::WIDE;
use super::dense::{self, finite_part};
use super::factor::{Correction, Response};
use super::linearisation::Linearisation;
use super::normal::{Normal, is_imprecise, is_unresolved, is_well_resolved, moments};
use super::recovery::{Advance, Outcome};
use crate::dist::HALF_LN_TAU;
use crate::model::local::{FactorOf, LocalLaw};
use crate::model::{Domain, Estimate, Health, Model, ObservationSpace, Space, StateSpace, Step};
use crate::numeric::matrix::{Matrix, array, unrolled};
use crate::numeric::{Wide, widened};
use crate::{Error, Mask, Number, Real, SimdLevel};

pub(super) struct Engine<'a, M, L> {
    pub model: &'a M,
    pub level: SimdLevel,
    linearisation: PhantomData<L>,
}

impl<'a, M, L> Engine<'a, M, L> {
    #[inline(always)]
    pub fn new(model: &'a M, level: SimdLevel) -> Self {
        Self { model, level, linearisation: PhantomData }
    }
}

impl<M, L, T: Real, const D: usize, const P: usize> Engine<'_, M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    /// Whether the model's own straight-line code beats the dense kernels.
    pub const UNROLLED: bool = !L::PROJECTED
        && M::__DERIVATION.operations > 0
        && (D < WIDE || M::__DERIVATION.operations <= 30 * D * D);

    /// An ordinary step in factors.
    #[inline(always)]
    pub fn step_in_factors(
        &self,
        before: &Normal<T, D>,
        steps @ [_, step]: [&Step<M>; 2],
        belief: &mut Normal<T, D>,
        covariance: &mut Matrix<T, D, D>,
    ) -> Option<Correction<T, D, P>> {
        self.predict::<true>(before, steps, belief).ok()?;
        let mut correction = Correction::none();
        if step.is_observed() {
            correction = self.update::<true, false>(belief, step).ok()?;
            (!correction.is_swamped(&seen(step))).then_some(())?;
        }
        self.covariance(&belief.factor, covariance);
        Some(correction)
    }

    #[inline(always)]
    pub fn response<const R: usize>(law: &LocalLaw<T, R, D>) -> Response<'_, T, R, D> {
        Response { columns: &law.columns, projected: L::PROJECTED, noise: &law.noise }
    }

    /// The belief at a later step, before its observation.
    #[inline(always)]
    pub fn predict<const UNROLLED: bool>(
        &self,
        belief: &Normal<T, D>,
        steps: [&Step<M>; 2],
        predicted: &mut Normal<T, D>,
    ) -> Result<(), Error> {
        let law = L::transition(self.model, self.level, steps, belief)?;
        predicted.mean = law.mean;
        if const { UNROLLED && Self::UNROLLED } {
            predicted.factor = M::__predict(&belief.factor, &law).expect("derived");
        } else {
            let law =
                self.model.__fixed_laws().filter(|_| !L::PROJECTED).map_or(&law, |laws| laws.0.0);
            dense::predict(self.level, &belief.factor, Self::response(law), &mut predicted.factor);
        }
        Ok(())
    }

    /// Takes in the readings that the step has.
    #[inline(always)]
    fn update<const UNROLLED: bool, const DIFFUSE: bool>(
        &self,
        belief: &mut Normal<T, D>,
        step: &Step<M>,
    ) -> Result<Correction<T, D, P>, Error> {
        let law = L::observation(self.model, self.level, step, belief)?;
        let (innovations, seen) =
            (ObservationSpace::<M>::minus(&step.observation, &law.mean), seen(step));
        let correction = if const { UNROLLED && Self::UNROLLED } {
            absorb_unrolled::<M, T, D, P>(&mut belief.factor, &law, (&innovations, &seen))
        } else {
            let law =
                self.model.__fixed_laws().filter(|_| !L::PROJECTED).map_or(&law, |laws| laws.1.0);
            dense::update::<T, D, P, DIFFUSE>(
                self.level,
                &mut belief.factor,
                Self::response(law),
                (&innovations, &seen),
            )
        };
        belief.mean = StateSpace::<M>::plus(&belief.mean, &correction.shift);
        Ok(correction)
    }

    #[inline(always)]
    pub fn covariance(&self, factor: &FactorOf<T, D>, covariance: &mut Matrix<T, D, D>) {
        if const { Self::UNROLLED } {
            *covariance = M::__covariance(factor).expect("derived");
        } else {
            dense::recompose(self.level, factor, covariance);
        }
    }

    /// The belief at any step before its observation, from the one at the step `before`.
    #[inline(never)]
    pub fn prior(
        &self,
        belief: &Normal<T, D>,
        before: Option<&Step<M>>,
        step: &Step<M>,
    ) -> Result<Normal<T, D>, Error> {
        let (steps, mut prior) = ([before.unwrap_or(step), step], Normal::independent(-T::one()));
        let law = if step.index == 0 {
            L::initial(self.model, step)?
        } else if const { M::__DERIVATION.diffuse } && belief.is_diffuse() {
            prior = *belief;
            L::transition(self.model, self.level, steps, belief)?
        } else {
            self.predict::<false>(belief, steps, &mut prior)?;
            return Ok(prior);
        };
        let factor = if const { M::__DERIVATION.diffuse } {
            dense::orthogonalise::<T, D, true>(self.level, &prior.factor, Self::response(&law))
        } else {
            law.noise
        };
        Ok(Normal { mean: law.mean, factor })
    }
}

/// The filter turns to this when a step is not an ordinary one.
impl<M, L, T: Real, const D: usize, const P: usize> Advance<M, Normal<T, D>, T, D>
    for Engine<'_, M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    const EXACT: bool = L::EXACT;

    fn model(&self) -> &M {
        self.model
    }

    #[inline(never)]
    fn advance(
        &self,
        belief: &Normal<T, D>,
        before: Option<&Step<M>>,
        step: &Step<M>,
    ) -> Result<Outcome<Normal<T, D>, T, D>, Error> {
        let prior = self.prior(belief, before, step)?;
        let mut belief = prior;
        let correction = if !step.is_observed() {
            Correction::none()
        } else if const { M::__DERIVATION.diffuse } {
            self.update::<false, true>(&mut belief, step)?
        } else {
            self.update::<false, false>(&mut belief, step)?
        };
        Ok(Outcome {
            belief,
            estimate: assess(
                &prior,
                &belief,
                &correction,
                &step.observation,
                &seen(step),
                step.index,
            )?,
        })
    }
}

/// Which readings count. A rotation needs all three of its entries.
#[inline(always)]
pub(super) fn seen<M: Model<Observation = [T; P]>, T: Real, const P: usize>(
    step: &Step<M>,
) -> [bool; P] {
    let mut seen = [true; P];
    for p in 0..P {
        let entries = match ObservationSpace::<M>::domain(p) {
            Domain::Rotation(axis) => &step.observation[p - usize::from(axis)..][..3],
            _ => &step.observation[p..=p],
        };
        seen[p] = !entries.iter().any(|y| y.is_nan());
    }
    seen
}

/// The model's own update, for one filter or for one in each lane.
#[inline(always)]
pub(super) fn absorb_unrolled<M, S: Number, const D: usize, const P: usize>(
    factor: &mut FactorOf<S, D>,
    law: &LocalLaw<S, P, D>,
    (innovations, seen): (&[S; P], &[S::Mask; P]),
) -> Correction<S, D, P>
where
    M: Model<Real = S::Real, State = [S::Real; D], Observation = [S::Real; P]>,
{
    let mut correction = Correction { noises: law.noise.pivots, ..Correction::<S, D, P>::none() };
    unrolled!(for p in 0..P {
        if seen[p].any() {
            let (old, shift) = (*factor, correction.shift);
            let absorbed = M::__absorb(factor, &mut correction.shift, law, p, innovations[p])
                .expect("derived");
            let distance = (absorbed.surprise * absorbed.inverse)
                .mul_add(absorbed.surprise, correction.distance);
            correction.distance = S::select(seen[p], distance, correction.distance);
            correction.variances[p] = S::select(seen[p], absorbed.variance, S::of(1.0));
            if const { S::LANE_COUNT > 1 } && !seen[p].all() {
                correction.shift =
                    array![D; i => S::select(seen[p], correction.shift[i], shift[i])];
                factor.pivots = array![D; k => S::select(seen[p], factor.pivots[k], old.pivots[k])];
                factor.columns = array![D, D; k, i => if i > k { S::select(seen[p], factor.columns[k][i], old.columns[k][i]) } else { old.columns[k][i] }];
            }
        }
    });
    correction
}

/// The squared distance beyond which `P` readings are a surprise.
#[inline(always)]
pub(super) const fn surprise_limit(readings: usize) -> f64 {
    Health::SURPRISE + 2.0 * readings.saturating_sub(1) as f64
}

/// The log-density at the forecast itself. One logarithm serves as many readings as it can.
#[inline(always)]
pub(super) fn log_peak<T: Real, const P: usize>(variances: &[T; P], seen: &[bool; P]) -> Wide<T> {
    let (mut product, mut sum, mut count) = (T::one(), Wide::<T>::of(-0.0), 0u32);
    for p in 0..P {
        let next = product * variances[p].abs();
        if P == 1 || (next >= T::MIN_POSITIVE && next <= T::MAX) {
            product = next;
        } else {
            sum += widened(variances[p].abs().ln());
        }
        count += u32::from(seen[p]);
    }
    Wide::<T>::of(-0.5) * (sum + widened(product.ln()))
        - Wide::<T>::of(HALF_LN_TAU) * Wide::<T>::of(count.into())
}

/// The log-density at this squared distance from the `peak`.
#[inline(always)]
pub(super) fn log_density<T: Real>(peak: Wide<T>, distance: T) -> f64 {
    (peak - Wide::<T>::of(0.5) * widened(distance)).to_f64()
}

/// Whether the moments are finite, and far from the limits of the float. If not, `assess` decides.
#[inline(always)]
pub(super) fn is_plain<S: Number, const D: usize>(
    mean: &[S; D],
    covariance: &Matrix<S, D, D>,
) -> S::Mask {
    let (mut plain, mut total) = (S::of(0.0).is_finite(), S::of(-0.0));
    for i in 0..D {
        (plain, total) =
            (plain & is_well_resolved(mean[i], covariance[i][i]), total + covariance[i][i]);
    }
    if !plain.all() {
        plain = S::of(0.0).is_finite();
        for i in 0..D {
            let is_constant = covariance[i][i].equals(S::of(0.0)) & mean[i].is_finite();
            plain = plain & (is_constant | is_well_resolved(mean[i], covariance[i][i]));
        }
    }
    // No covariance exceeds the variances.
    plain & total.less_or_equal(S::splat(S::Real::MAX))
}

/// Whether the readings raise no warning. Those that are missing are NaN.
#[inline(always)]
pub(super) fn is_unremarkable<S: Number, const P: usize>(
    distance: S,
    variances: &[S; P],
    observation: &[S; P],
) -> S::Mask {
    let mut plain = distance.less_or_equal(S::of(surprise_limit(P)));
    for p in 0..P {
        let spacing = observation[p] * S::splat(S::Real::EPSILON);
        plain = plain & !variances[p].less_or_equal(spacing * spacing);
    }
    plain
}

/// The estimate of a step, with its warnings, or the reason why there is none.
#[inline(never)]
pub(super) fn assess<T: Real, const D: usize, const P: usize>(
    prior: &Normal<T, D>,
    belief: &Normal<T, D>,
    correction: &Correction<T, D, P>,
    observation: &[T; P],
    seen: &[bool; P],
    step: u64,
) -> Result<Estimate<T, D>, Error> {
    if correction.variances.contains(&T::zero()) {
        return Err(Error::NoiselessObservation { step });
    }
    let spread = finite_part(&belief.factor.columns, &belief.factor.pivots);
    let moments = moments(belief.mean, &spread, "the state's estimate", step)?;
    let log_density = if seen.contains(&true) {
        log_density(log_peak(&correction.variances, seen), correction.distance)
    } else {
        0.0
    };
    if !log_density.is_finite() {
        return Err(Error::ImpossibleObservation { step });
    }
    let predicted = |i: usize| {
        let term = |k: usize| {
            prior.factor.columns[k][i] * prior.factor.pivots[k] * prior.factor.columns[k][i]
        };
        (0..=i).fold(T::zero(), |sum, k| sum + term(k))
    };
    let is_coarse = |i: usize| {
        !prior.is_diffuse() && is_imprecise(belief.mean[i], predicted(i), spread.0[i][i])
    };
    let health = Health {
        surprised: correction.distance.to_f64() > surprise_limit(P),
        imprecise: (step > 0 && correction.is_swamped(seen))
            || (0..D).any(is_coarse)
            || (0..P).any(|p| is_unresolved(observation[p], correction.variances[p])),
        undetermined: belief.is_diffuse(),
        ..Health::default()
    };
    Ok(Estimate::new(moments, log_density, health))
}
