//! The whole law of what comes next.

use core::fmt::{self, Debug};

use super::Innovation;
use super::mixture::{Mixture, Parts};
use super::quantile::Law;
use crate::dist::{Draws, Noise};
use crate::model::{
    Domain, Estimate, Filter, Model, Moments, NO_HORIZON, NoInputs, Sample, Step, Wiring,
    check_observation,
};
use crate::numeric::matrix::all_finite;
use crate::{Error, Real, SimdLevel};

/// The inputs of the steps up to a predicted one.
#[derive(Clone, Copy, Debug)]
pub struct Horizon<'a, T, const U: usize> {
    pub(crate) earlier: &'a [[T; U]],
    pub(crate) last: [T; U],
}

impl<T: Real, const U: usize> Horizon<'_, T, U> {
    pub(crate) fn inputs(&self) -> impl Iterator<Item = [T; U]> {
        self.earlier.iter().copied().chain([self.last])
    }

    /// Each of the steps, unobserved, if the first has this index.
    pub(crate) fn steps<M: Model<Input = [T; U]>>(
        &self,
        model: &M,
        first: u64,
    ) -> impl Iterator<Item = Result<Step<M>, Error>> {
        (first..)
            .zip(self.inputs())
            .map(move |(index, input)| Step::unobserved(model, index, input))
    }

    /// The last of them, if the model accepts them all.
    pub(crate) fn last_step<M: Model<Input = [T; U]>>(
        &self,
        model: &M,
        first: u64,
    ) -> Result<Step<M>, Error> {
        self.steps(model, first).try_fold(None, |_, step| step.map(Some))?.ok_or(NO_HORIZON)
    }
}

/// What a gated step may leave out.
#[derive(Clone, Copy, Debug)]
pub struct Manner {
    /// Whether the transition is known to change nothing, so that there is no need to predict.
    pub is_instant: bool,
    /// Whether the innovation must be right for the missing components too.
    pub forecasts_unread: bool,
}

/// Is shown each step of a scenario.
pub(crate) type Visit<'a, T, const D: usize, const P: usize> =
    &'a mut dyn FnMut(Sample<[T; D], [T; P]>);

/// A filter that knows the whole law of its state and of its coming observations. Every engine does.
///
/// No method allocates, or changes any later result of the filter.
///
/// It cannot be implemented outside this crate, since it rests on the engines' private types. A model
/// of your own gets it from whichever engine runs it. A filter of your own can implement [`Filter`],
/// [`Retune`](super::Retune) and [`Rewind`](super::Rewind), and so go inside a [`Late`](super::Late).
///
/// ```
/// use statefold::{models::StochVol, prelude::*};
///
/// let mut filter = StochVol::new(-1.3, 0.99, 0.1)?.grid_filter::<32>()?;
/// filter.step([0.4])?;
/// let next = filter.predictive()?;
/// let value_at_risk = next.quantile(0, 0.01)?;
/// assert!(next.shortfall(0, 0.01)? < value_at_risk);
/// assert!((next.cdf(0, value_at_risk)? - 0.01).abs() < 1e-9);
/// # Ok::<(), statefold::Error>(())
/// ```
pub trait Predict<T: Real, const D: usize, const P: usize, const U: usize = 0>:
    Filter<T, D, P, U>
{
    /// What is worth working out once for all questions about a coming step.
    #[doc(hidden)]
    type Ahead;
    /// Those of the states, and of the observations.
    #[doc(hidden)]
    const __DOMAINS: [&'static [Domain]; 2];
    #[doc(hidden)]
    const __WIRING: Wiring = Wiring::NONE;

    #[doc(hidden)]
    fn __level(&self) -> SimdLevel;

    #[doc(hidden)]
    fn __look_ahead(&self, horizon: Horizon<'_, T, U>) -> Result<Self::Ahead, Error>;

    /// Shows the same parts at each call.
    #[doc(hidden)]
    fn __show_observation(
        &self,
        ahead: &Self::Ahead,
        horizon: Horizon<'_, T, U>,
        parts: &mut Parts<'_, P>,
    ) -> Result<(), Error>;

    /// Only after a step.
    #[doc(hidden)]
    fn __show_state(&self, parts: &mut Parts<'_, D>);

    #[doc(hidden)]
    fn __scenario(
        &self,
        inputs: &[[T; U]],
        draws: &mut Draws,
        visit: Visit<'_, T, D, P>,
    ) -> Result<(), Error>;

    /// The observation as forecasts describe it, if that is not as it is given.
    #[doc(hidden)]
    fn __transformed(&self, _observation: [T; P]) -> Option<[T; P]> {
        None
    }

    /// That part of the next step's forecast, which an engine may have a quicker way to.
    #[doc(hidden)]
    #[inline]
    fn __forecast_reading(&self, input: [T; U]) -> Result<Moments<T, P>, Error> {
        Ok(self.forecast_with(&[input])?.observation)
    }

    /// A step with the reading that `gate` lets pass, once it has seen the innovation. An engine
    /// can override it to predict only once.
    #[doc(hidden)]
    #[inline]
    fn __gated_step(
        &mut self,
        observation: [T; P],
        input: [T; U],
        _manner: Manner,
        gate: impl FnOnce(&Innovation<T, P>) -> [T; P],
    ) -> Result<Estimate<T, D>, Error> {
        let passed = gate(&self.innovation_with(observation, input)?);
        self.step_with(passed, input)
    }

    /// The law of the next observation.
    ///
    /// # Errors
    ///
    /// If the model's arithmetic fails, or a switching model transforms its observations.
    #[inline]
    fn predictive(&self) -> Result<Predictive<'_, Self, T, D, P, U>, Error>
    where
        [T; U]: NoInputs,
    {
        self.predictive_with([T::zero(); U])
    }

    /// Like [`predictive`](Self::predictive), with the next step's inputs.
    ///
    /// # Errors
    ///
    /// Also if an input is not finite, or the model refuses it.
    #[inline]
    fn predictive_with(&self, input: [T; U]) -> Result<Predictive<'_, Self, T, D, P, U>, Error> {
        Predictive::new(self, Horizon { earlier: &[], last: input })
    }

    /// The law of the observation that is `horizon` steps ahead; 1 is the next.
    ///
    /// # Errors
    ///
    /// Also if `horizon` is 0.
    fn predictive_ahead(&self, horizon: usize) -> Result<Predictive<'_, Self, T, D, P, U>, Error>
    where
        [T; U]: NoInputs,
    {
        self.predictive_ahead_with(NoInputs::none(horizon))
    }

    /// Like [`predictive_ahead`](Self::predictive_ahead), with the inputs of each step on the way.
    ///
    /// # Errors
    ///
    /// Also if an input is not finite, or the model refuses it.
    fn predictive_ahead_with<'a>(
        &'a self,
        inputs: &'a [[T; U]],
    ) -> Result<Predictive<'a, Self, T, D, P, U>, Error> {
        let (&last, earlier) = inputs.split_last().ok_or(NO_HORIZON)?;
        Predictive::new(self, Horizon { earlier, last })
    }

    /// The least value of a state with this `probability` at or below it, after the latest step.
    ///
    /// # Errors
    ///
    /// Before the first step, and as [`Predictive::quantile`].
    fn state_quantile(&self, component: usize, probability: f64) -> Result<T, Error> {
        let (weights, probability) = (unit(component)?, checked_level(probability)?);
        let step = self.steps().checked_sub(1).ok_or(Error::NoEstimate)?;
        let show = |mixture: &mut Mixture| {
            self.__show_state(&mut Parts { weights: &weights, mixture });
            Ok(())
        };
        let mut law = Law::new(&show, self.__level(), T::EPSILON.to_f64(), step);
        law.survey(is_angle(Self::__DOMAINS[0], &weights)?)?;
        determined(&law, step)?;
        narrowed(law.quantile(probability)?, step)
    }

    /// How an observation would differ from the next step's forecast. NaN marks a missing component.
    ///
    /// # Errors
    ///
    /// If the observation is infinite, or the model's arithmetic fails.
    fn innovation(&self, observation: [T; P]) -> Result<Innovation<T, P>, Error>
    where
        [T; U]: NoInputs,
    {
        self.innovation_with(observation, [T::zero(); U])
    }

    /// Like [`innovation`](Self::innovation), with the next step's inputs.
    ///
    /// # Errors
    ///
    /// Also if an input is not finite, or the model refuses it.
    fn innovation_with(
        &self,
        observation: [T; P],
        input: [T; U],
    ) -> Result<Innovation<T, P>, Error> {
        check_observation(&observation, self.steps())?;
        let input = Self::__WIRING.completed(input, &observation, self.steps())?;
        let observation = self.__transformed(observation).unwrap_or(observation);
        let forecast = self.__forecast_reading(input)?;
        Ok(Innovation::new::<Readings<Self, T, D, P, U>>(&observation, forecast))
    }

    /// The innovation of another candidate for the same step as `first`, without predicting again.
    ///
    /// # Errors
    ///
    /// If the observation is infinite.
    #[inline]
    fn further_innovation(
        &self,
        first: &Innovation<T, P>,
        observation: [T; P],
    ) -> Result<Innovation<T, P>, Error> {
        check_observation(&observation, self.steps())?;
        let observation = self.__transformed(observation).unwrap_or(observation);
        let forecast = Moments { mean: first.expected, covariance: first.covariance };
        Ok(Innovation::new::<Readings<Self, T, D, P, U>>(&observation, forecast))
    }

    /// Draws one path of the coming `steps` steps from the present belief, and shows `visit` each
    /// in turn. Each `seed` gives another path.
    ///
    /// # Errors
    ///
    /// If a value comes out NaN or infinite, or a state is undetermined.
    fn scenario(
        &self,
        steps: usize,
        seed: u64,
        visit: impl FnMut(Sample<[T; D], [T; P]>),
    ) -> Result<(), Error>
    where
        [T; U]: NoInputs,
    {
        self.scenario_with(NoInputs::none(steps), seed, visit)
    }

    /// Like [`scenario`](Self::scenario), with one step for each of `inputs`.
    ///
    /// # Errors
    ///
    /// Also if an input is not finite, or the model refuses it.
    fn scenario_with(
        &self,
        inputs: &[[T; U]],
        seed: u64,
        mut visit: impl FnMut(Sample<[T; D], [T; P]>),
    ) -> Result<(), Error> {
        let (mut step, mut is_finite) = (self.steps(), true);
        let outcome = self.__scenario(inputs, &mut Draws::new(seed), &mut |sample| {
            is_finite &= all_finite(&sample.state) && all_finite(&sample.observation);
            if is_finite {
                visit(sample);
                step += 1;
            }
        });
        if is_finite { outcome } else { Err(Error::NotFinite { quantity: "a scenario", step }) }
    }
}

/// The space of a filter's states if `K` is 0, and of its observations if it is 1.
pub(super) struct SpaceOf<
    F: ?Sized,
    T,
    const D: usize,
    const P: usize,
    const U: usize,
    const K: usize,
>(core::marker::PhantomData<(T, F)>);
pub(super) type States<F, T, const D: usize, const P: usize, const U: usize> =
    SpaceOf<F, T, D, P, U, 0>;
pub(super) type Readings<F, T, const D: usize, const P: usize, const U: usize> =
    SpaceOf<F, T, D, P, U, 1>;

impl<F, T: Real, const D: usize, const P: usize, const U: usize, const K: usize> crate::model::Space
    for SpaceOf<F, T, D, P, U, K>
where
    F: Predict<T, D, P, U> + ?Sized,
{
    const DOMAINS: &'static [Domain] = F::__DOMAINS[K];
}

/// The law of a coming observation: the engine's own mixture, and not a normal with its moments.
///
/// An angle's circle is cut opposite its mean direction, and its results lie in (-π, π].
pub struct Predictive<'a, F, T: Real, const D: usize, const P: usize, const U: usize = 0>
where
    F: Predict<T, D, P, U> + ?Sized,
{
    filter: &'a F,
    horizon: Horizon<'a, T, U>,
    ahead: F::Ahead,
}

impl<'a, F, T: Real, const D: usize, const P: usize, const U: usize> Predictive<'a, F, T, D, P, U>
where
    F: Predict<T, D, P, U> + ?Sized,
{
    #[inline]
    fn new(filter: &'a F, horizon: Horizon<'a, T, U>) -> Result<Self, Error> {
        Ok(Self { ahead: filter.__look_ahead(horizon)?, filter, horizon })
    }

    /// The least value of a component with this `probability` at or below it. For a return, the
    /// 0.01 quantile is the value-at-risk, with its sign.
    ///
    /// # Errors
    ///
    /// If `probability` is not in (0, 1), there is no such component or it is part of a rotation,
    /// a diffuse start leaves it undetermined, or the model's arithmetic fails.
    pub fn quantile(&self, component: usize, probability: f64) -> Result<T, Error> {
        self.weighted(unit(component)?.map(T::of)).quantile(probability)
    }

    /// The mean of a component below that quantile, with its sign.
    ///
    /// # Errors
    ///
    /// As [`quantile`](Self::quantile), or if the tail has no mean.
    pub fn shortfall(&self, component: usize, probability: f64) -> Result<T, Error> {
        self.weighted(unit(component)?.map(T::of)).shortfall(probability)
    }

    /// The probability that a component is at or below `value`.
    ///
    /// # Errors
    ///
    /// As [`quantile`](Self::quantile), or if `value` is NaN.
    pub fn cdf(&self, component: usize, value: T) -> Result<f64, Error> {
        self.weighted(unit(component)?.map(T::of)).cdf(value)
    }

    /// The law of a weighted sum of the components, such as a portfolio's return.
    pub fn weighted(&self, weights: [T; P]) -> WeightedSum<'_, F, T, D, P, U> {
        WeightedSum { of: self, weights: weights.map(T::to_f64) }
    }

    /// The probabilities below a reading and at or below it, unless the component has no law.
    pub(super) fn bracket(&self, component: usize, value: T) -> Result<Option<[f64; 2]>, Error> {
        if F::__DOMAINS[1].get(component).is_some_and(|own| own.is_curved() && !own.is_periodic()) {
            return Ok(None);
        }
        WeightedSum { of: self, weights: unit(component)? }.surveyed(|law| {
            if law.is_undetermined() {
                return Ok(None);
            }
            let through = law.cdf(value.to_f64())?;
            let before =
                if law.may_jump() { law.cdf(value.to_f64().next_down())? } else { through };
            Ok(Some([before, through]))
        })
    }

    fn step(&self) -> u64 {
        self.filter.steps() + self.horizon.earlier.len() as u64
    }
}

impl<F, T: Real, const D: usize, const P: usize, const U: usize> Debug
    for Predictive<'_, F, T, D, P, U>
where
    F: Predict<T, D, P, U> + ?Sized,
{
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Predictive").field("step", &self.step()).finish_non_exhaustive()
    }
}

/// The law of a weighted sum of a coming observation's components.
///
/// Its methods fail as those of [`Predictive`] do, and also if a weight is not finite, or is on an
/// angle or a rotation.
#[derive(Debug)]
pub struct WeightedSum<'a, F, T: Real, const D: usize, const P: usize, const U: usize = 0>
where
    F: Predict<T, D, P, U> + ?Sized,
{
    of: &'a Predictive<'a, F, T, D, P, U>,
    weights: [f64; P],
}

impl<F, T: Real, const D: usize, const P: usize, const U: usize> WeightedSum<'_, F, T, D, P, U>
where
    F: Predict<T, D, P, U> + ?Sized,
{
    /// The least value with this `probability` at or below it.
    pub fn quantile(&self, probability: f64) -> Result<T, Error> {
        let probability = checked_level(probability)?;
        narrowed(self.ask(&|law| law.quantile(probability))?, self.of.step())
    }

    /// The mean below that quantile, with its sign.
    pub fn shortfall(&self, probability: f64) -> Result<T, Error> {
        let probability = checked_level(probability)?;
        narrowed(self.ask(&|law| law.shortfall(probability))?, self.of.step())
    }

    /// The probability of a sum at or below `value`.
    pub fn cdf(&self, value: T) -> Result<f64, Error> {
        if value.is_nan() {
            return Err(Error::out_of_range("the value", f64::NAN, "a number"));
        }
        self.ask(&|law| law.cdf(value.to_f64()))
    }

    fn ask(&self, question: &dyn Fn(&mut Law<'_>) -> Result<f64, Error>) -> Result<f64, Error> {
        self.surveyed(|law| determined(law, self.of.step()).and_then(|()| question(law)))
    }

    fn surveyed<R>(
        &self,
        question: impl FnOnce(&mut Law<'_>) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let (Predictive { filter, horizon, ahead }, weights) = (self.of, &self.weights);
        let show = |mixture: &mut Mixture| {
            filter.__show_observation(ahead, *horizon, &mut Parts { weights, mixture })
        };
        let mut law = Law::new(&show, filter.__level(), T::EPSILON.to_f64(), self.of.step());
        law.survey(is_angle(F::__DOMAINS[1], weights)?)?;
        question(&mut law)
    }
}

pub(super) fn checked_level(probability: f64) -> Result<f64, Error> {
    if probability > 0.0 && probability < 1.0 {
        Ok(probability)
    } else {
        Err(Error::out_of_range("the probability", probability, "in (0, 1)"))
    }
}

fn unit<const N: usize>(component: usize) -> Result<[f64; N], Error> {
    if component < N {
        Ok(core::array::from_fn(|i| f64::from(i == component)))
    } else {
        Err(Error::out_of_range(
            "the component",
            component as f64,
            "below the number of components",
        ))
    }
}

/// Whether the sum is one angle. Any other must be of plain numbers.
fn is_angle(domains: &[Domain], weights: &[f64]) -> Result<bool, Error> {
    crate::error::check_finite("each weight", weights)?;
    let mut counted = domains.iter().zip(weights).filter(|(_, weight)| **weight != 0.0);
    match counted.find(|(domain, _)| domain.is_curved()) {
        None => Ok(false),
        Some((domain, 1.0))
            if domain.is_periodic() && weights.iter().filter(|w| **w != 0.0).count() == 1 =>
        {
            Ok(true)
        }
        Some(_) => Err(Error::UnsuitableModel {
            reason: "a rotation has no quantiles, nor has a sum with an angle in it; use `scenario`",
        }),
    }
}

fn determined(law: &Law<'_>, step: u64) -> Result<(), Error> {
    let quantity = "the variance that a diffuse start has left";
    if law.is_undetermined() { Err(Error::NotFinite { quantity, step }) } else { Ok(()) }
}

fn narrowed<T: Real>(value: f64, step: u64) -> Result<T, Error> {
    Some(T::of(value))
        .filter(|value| value.is_finite())
        .ok_or(Error::NotFinite { quantity: "the quantile", step })
}

/// One of some weighted choices, drawn by its weight; 0 if none has any.
pub(crate) fn pick<I: Iterator<Item = (usize, f64)>>(
    choices: impl Fn() -> I,
    draws: &mut Draws,
) -> usize {
    let mut rest = Noise::<f64>::uniform(draws) * choices().map(|choice| choice.1).sum::<f64>();
    let mut chosen = 0;
    for (choice, weight) in choices().filter(|choice| choice.1 > 0.0) {
        (chosen, rest) = (choice, rest - weight);
        if rest < 0.0 {
            break;
        }
    }
    chosen
}

/// A scenario that starts at the step `first`. `draw` is given the step before, with what was read
/// or drawn there, and the unobserved step to draw.
pub(crate) fn follow<M, T: Real, const D: usize, const P: usize>(
    (model, first, latest): (&M, u64, Option<&Step<M>>),
    inputs: &[M::Input],
    visit: Visit<'_, T, D, P>,
    mut draw: impl FnMut(Option<&Step<M>>, &Step<M>) -> Result<([T; D], [T; P]), Error>,
) -> Result<(), Error>
where
    M: Model<Real = T, Observation = [T; P]>,
{
    let mut before = latest.cloned();
    for (index, &input) in (first..).zip(inputs) {
        let step = Step::unobserved(model, index, input)?;
        // An engine need not keep a step that the transition does not read.
        let (state, observation) = draw(before.as_ref().or((index > 0).then_some(&step)), &step)?;
        visit(Sample { state, observation });
        before = Some(Step::new(model, index, observation, input)?);
    }
    Ok(())
}

/// The items of [`Predict`] for a wrapper, whose `$field` is a filter of the type `$inner`.
macro_rules! forward_predict {
    ($inner:ty, $($field:ident).+) => {
        type Ahead = <$inner as Predict<T, D, P, U>>::Ahead;
        const __DOMAINS: [&'static [$crate::model::Domain]; 2] = <$inner>::__DOMAINS;
        const __WIRING: $crate::model::Wiring = <$inner>::__WIRING;

        fn __level(&self) -> $crate::SimdLevel {
            self.$($field).+.__level()
        }

        fn __look_ahead(
            &self,
            horizon: $crate::running::Horizon<'_, T, U>,
        ) -> Result<Self::Ahead, Error> {
            self.$($field).+.__look_ahead(horizon)
        }

        fn __show_observation(
            &self,
            ahead: &Self::Ahead,
            horizon: $crate::running::Horizon<'_, T, U>,
            parts: &mut $crate::running::Parts<'_, P>,
        ) -> Result<(), Error> {
            self.$($field).+.__show_observation(ahead, horizon, parts)
        }

        #[inline]
        fn __forecast_reading(&self, input: [T; U]) -> Result<$crate::model::Moments<T, P>, Error> {
            self.$($field).+.__forecast_reading(input)
        }

        fn __show_state(&self, parts: &mut $crate::running::Parts<'_, D>) {
            self.$($field).+.__show_state(parts);
        }

        fn __scenario(
            &self,
            inputs: &[[T; U]],
            draws: &mut $crate::dist::Draws,
            visit: $crate::running::Visit<'_, T, D, P>,
        ) -> Result<(), Error> {
            self.$($field).+.__scenario(inputs, draws, visit)
        }

        fn __transformed(&self, observation: [T; P]) -> Option<[T; P]> {
            self.$($field).+.__transformed(observation)
        }
    };
}
pub(crate) use forward_predict;
