//! The Kalman recursion on one belief: `predict`, then `update`.

mod bounds;
pub(super) mod checks;
mod collinear;
pub(super) mod curved;
mod regressed;
pub(super) mod rounding;
pub(super) mod settled;
pub(super) mod unfactored;

use core::marker::PhantomData;

use super::arithmetic::backward::Carried;
use super::arithmetic::column::WIDE;
use super::arithmetic::dense;
use super::arithmetic::factor::{Correction, Response};
use super::arithmetic::lanewise::absorb_unrolled;
use super::arithmetic::normal::Normal;
use super::arithmetic::turn::turn_factor;
use super::linearisation::Linearisation;
use crate::engine::{Engine, Outcome, Tick};
use crate::model::local::{FactorOf, LocalLaw};
use crate::model::{Model, ObservationSpace, Space, StateSpace, Step};
use crate::numeric::matrix::Matrix;
use crate::numeric::place::apart;
use crate::{Error, Real, SimdLevel};
use checks::seen;

pub(in crate::kalman) struct Recursion<'a, M, L> {
    pub model: &'a M,
    pub level: SimdLevel,
    /// The most passes that an update may take.
    iterations: u32,
    /// Whether a first step takes the belief before it as its prior.
    is_given: bool,
    linearisation: PhantomData<L>,
}

impl<'a, M, L> Recursion<'a, M, L> {
    #[inline(always)]
    pub fn new(model: &'a M, level: SimdLevel) -> Self {
        Self { model, level, iterations: 1, is_given: false, linearisation: PhantomData }
    }

    #[inline(always)]
    pub fn given(self, is_given: bool) -> Self {
        Self { is_given, ..self }
    }

    #[inline(always)]
    pub fn iterating(self, iterations: u32) -> Self {
        Self { iterations, ..self }
    }
}

impl<M, L, T: Real, const D: usize, const P: usize> Recursion<'_, M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    /// Whether the model's own straight-line code beats the dense kernels.
    pub const UNROLLED: bool = !L::PROJECTED
        && M::__DERIVATION.operations > 0
        && (D < WIDE || M::__DERIVATION.operations <= 30 * D * D);

    /// Whether the covariance turns with each correction. Where no reading depends on a rotation,
    /// none can take a false direction from it.
    pub const TURNS: bool = StateSpace::<M>::HAS_ROTATION && M::__READS_ROTATION;

    /// An ordinary step in factors.
    #[inline(always)]
    pub fn step_in_factors(
        &self,
        before: &Normal<T, D>,
        steps @ [_, step]: [&Step<M>; 2],
        belief: &mut Normal<T, D>,
        covariance: &mut Matrix<T, D, D>,
    ) -> Option<Correction<T, D, P>> {
        self.predict_in_factors::<true>(before, steps, belief).ok()?;
        let mut correction = Correction::none();
        if step.is_observed() {
            correction = self.update_in_factors::<true, false>(belief, step, &mut ()).ok()?;
            (!correction.is_swamped(&seen(step))).then_some(())?;
        }
        self.covariance(&belief.factor, covariance);
        Some(correction)
    }

    #[inline(always)]
    pub fn response<const R: usize>(law: &LocalLaw<T, R, D>) -> Response<'_, T, R, D> {
        Response { columns: &law.columns, projected: L::PROJECTED, noise: &law.noise }
    }

    /// A prediction from a belief that is not diffuse, by the model's own code if `UNROLLED`.
    #[inline(always)]
    fn predict_in_factors<const UNROLLED: bool>(
        &self,
        belief: &Normal<T, D>,
        steps: [&Step<M>; 2],
        predicted: &mut Normal<T, D>,
    ) -> Result<(), Error> {
        let law = L::transition(self.model, self.level, steps, belief);
        let law = law.as_ref().map_err(Error::clone)?;
        predicted.mean = law.mean;
        if const { UNROLLED && Self::UNROLLED } {
            predicted.factor = M::__predict(&belief.factor, law).expect("derived");
        } else {
            let law =
                self.model.__fixed_laws().filter(|_| !L::PROJECTED).map_or(law, |laws| laws.0.0);
            dense::predict(self.level, &belief.factor, Self::response(law), &mut predicted.factor);
        }
        Ok(())
    }

    /// An update by a step that has readings.
    #[inline(always)]
    fn update_in_factors<const UNROLLED: bool, const DIFFUSE: bool>(
        &self,
        belief: &mut Normal<T, D>,
        step: &Step<M>,
        carried: &mut impl Carried<T, D>,
    ) -> Result<Correction<T, D, P>, Error> {
        let law = L::observation(self.model, self.level, step, belief)?;
        let (innovations, seen) =
            (ObservationSpace::<M>::minus(&step.observation, &law.mean), seen(step));
        let correction = if const { UNROLLED && Self::UNROLLED } {
            absorb_unrolled::<M, T, D, P>(&mut belief.factor, &law, (&innovations, &seen))
        } else {
            let law =
                self.model.__fixed_laws().filter(|_| !L::PROJECTED).map_or(&law, |laws| laws.1.0);
            let mut excess = T::zero();
            if const { DIFFUSE && Self::WIDENS } && belief.is_diffuse() {
                excess =
                    collinear::widen(&mut belief.factor, Self::response(law), &step.observation);
            }
            let data = (&innovations, &seen);
            Correction {
                excess,
                ..carried.absorb::<P, DIFFUSE>(
                    self.level,
                    &mut belief.factor,
                    Self::response(law),
                    data,
                )
            }
        };
        belief.mean = StateSpace::<M>::plus(&belief.mean, &correction.shift);
        if const { Self::TURNS } {
            turn_factor::<StateSpace<M>, T, D>(
                &mut belief.factor,
                carried.columns(),
                &correction.shift,
            );
        }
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

    /// Writes the `prior` of any step, from the `belief` at the step before.
    #[inline(never)]
    pub fn predict(
        &self,
        belief: &Normal<T, D>,
        prior: &mut Normal<T, D>,
        Tick { before, step }: Tick<'_, Step<M>>,
    ) -> Result<(), Error> {
        let steps = [before.unwrap_or(step), step];
        if step.index == 0 || const { M::__DERIVATION.diffuse } && belief.is_diffuse() {
            self.predict_from_ignorance(belief, prior, steps)
        } else {
            apart(|| self.predict_in_factors::<false>(belief, steps, prior))
        }
    }

    /// The same at a first step, or from a diffuse belief.
    #[inline(never)]
    fn predict_from_ignorance(
        &self,
        belief: &Normal<T, D>,
        prior: &mut Normal<T, D>,
        steps @ [_, step]: [&Step<M>; 2],
    ) -> Result<(), Error> {
        if self.is_given && step.index == 0 {
            *prior = *belief;
            return Ok(());
        }
        let law = if const { M::__DERIVATION.diffuse } && step.index > 0 {
            L::transition(self.model, self.level, steps, belief)
        } else {
            L::initial(self.model, step)
        };
        let law = law.as_ref().map_err(Error::clone)?;
        prior.mean = law.mean;
        if const { M::__DERIVATION.diffuse } {
            let unknown = Normal::independent(-T::one());
            let before = if step.index > 0 { &belief.factor } else { &unknown.factor };
            dense::orthogonalise_into::<T, D, true>(
                self.level,
                before,
                Self::response(law),
                &mut prior.factor,
            );
        } else {
            prior.factor = law.noise;
        }
        Ok(())
    }

    /// Takes whatever readings the step has into any predicted belief.
    #[inline(always)]
    pub fn update(
        &self,
        belief: &mut Normal<T, D>,
        step: &Step<M>,
    ) -> Result<Correction<T, D, P>, Error> {
        self.update_carrying(belief, step, &mut ())
    }

    #[inline(always)]
    pub fn update_carrying(
        &self,
        belief: &mut Normal<T, D>,
        step: &Step<M>,
        carried: &mut impl Carried<T, D>,
    ) -> Result<Correction<T, D, P>, Error> {
        // The readings may have no meaning beyond the bounds.
        if const { Self::CURVED } && step.is_observed() {
            self.confine(belief, carried);
        }
        let correction = if !step.is_observed() {
            Correction::none()
        } else if const { M::__DERIVATION.diffuse } {
            self.update_in_factors::<false, true>(belief, step, carried)?
        } else if const { Self::CURVED } && self.iterations > 1 {
            self.iterate(belief, step, carried)?
        } else {
            self.update_in_factors::<false, false>(belief, step, carried)?
        };
        self.confine(belief, carried);
        Ok(correction)
    }
}

/// Any step, with every check.
impl<M, L, T: Real, const D: usize, const P: usize> Engine<T, D> for Recursion<'_, M, L>
where
    M: Model<Real = T, State = [T; D], Observation = [T; P]>,
    L: Linearisation<M, D, P>,
{
    type State = Normal<T, D>;
    type Step = Step<M>;
    type Space = StateSpace<M>;
    const READS_BEFORE: bool = M::READS_OBSERVATION;

    #[inline(never)]
    fn advance(
        &mut self,
        old: &Normal<T, D>,
        new: &mut Normal<T, D>,
        tick: Tick<'_, Step<M>>,
    ) -> Result<Outcome<T, D>, Error> {
        self.predict(old, new, tick)?;
        let predicted = new.variances();
        let correction = self.update(new, tick.step)?;
        self.assess([old, new], predicted.as_ref(), &correction, tick.step)
    }

    fn blank(&self, step: &Step<M>, index: u64) -> Result<Step<M>, Error> {
        Step::unobserved(self.model, index, step.input)
    }
}
