//! Particle filters that learn parameters as they go.

mod checkpoint;
mod options;
mod particle;
mod running;
mod tracer;

pub use options::{Learning, Method};

use crate::engine::progress_methods;
use crate::error::checked_fraction;
use crate::kalman::Normal;
use crate::learn::parameters::Selection;
use crate::model::{
    Estimate, Filter, Forecast, Learnable, Moments, Of, Parametric, RegimeFilter, Regimes,
    StateSpace, Step,
};
use crate::numeric::matrix::array;
use crate::particle::{Cloud, ParticleSystem, Settings, forecast, settings};
use crate::{Error, Heap, Number, Real, SimdLevel};
use options::is_probability;
use particle::{Free, Mover, Natural, Source, States};
use tracer::Tracer;

/// A particle is a state, and each parameter in its unconstrained form.
type Particle<M> = (<M as crate::model::Model>::State, <M as Parametric>::Parameters);

/// The regularised filters of Casarin and Marin, "Online data processing: comparison of Bayesian
/// regularized particle filters". Each of `N` particles carries its own parameters, and at every
/// observation those shrink towards their mean and are jittered, which keeps their mean and covariance.
///
/// The posterior is approximate. Over a long series it can also become far too narrow, and each
/// estimate from then on is [`collapsed`](crate::model::Health::collapsed). A particle whose parameters
/// the model would refuse gets no weight. `Probabilities` start from a uniform prior, and keep their
/// sum. The cloud is on the heap; a step allocates nothing. After a start from a posterior, the
/// log-likelihood covers only the observations since its window.
///
/// ```
/// use statefold::{learn::Learning, models::StochVol, prelude::*};
///
/// let model = StochVol::new(-1.0, 0.95, 0.3)?;
/// let mut filter = model.learning_filter::<2000>(Learning::new(7).with_fixed(&["phi"]))?;
/// for y in model.simulate(500, 1)?.observations {
///     filter.step(y)?;
/// }
/// let (low, high) = (filter.parameter_quantile(0.001)?, filter.parameter_quantile(0.999)?);
/// assert!(low[0] < -1.0 && -1.0 < high[0]);
/// assert!((filter.parameters()?.mean[1] - 0.95).abs() < 1e-12);
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct LearningFilter<M: Parametric, const N: usize> {
    model: M,
    sources: Of<M::Parameters, Source>,
    shrinkage: f64,
    auxiliary: bool,
    system: ParticleSystem<M, Particle<M>, N, Heap>,
    tracer: Tracer,
    /// What `reset` returns to.
    start: (Cloud<M::Real, Particle<M>, N, Heap>, Option<Step<M>>),
}

/// Builds a [`LearningFilter`] from a model.
pub trait LearnExt<T: Real, const D: usize, const K: usize>:
    Parametric<Real = T, State = [T; D], Parameters = [f64; K]>
{
    /// A filter that learns the parameters. Of this model's own values it uses only the fixed ones.
    ///
    /// # Errors
    ///
    /// If an option is invalid, or the filter starts from the prior and a parameter has none.
    fn learning_filter<const N: usize>(
        &self,
        learning: Learning<'_, Self>,
    ) -> Result<LearningFilter<Self, N>, Error>
    where
        Self: Learnable,
    {
        LearningFilter::new(self, &learning)
    }
}

impl<M, T: Real, const D: usize, const K: usize> LearnExt<T, D, K> for M where
    M: Parametric<Real = T, State = [T; D], Parameters = [f64; K]>
{
}

impl<M, T: Real, const D: usize, const K: usize, const N: usize> LearningFilter<M, N>
where
    M: Learnable<Real = T, State = [T; D], Parameters = [f64; K]>,
{
    fn new(model: &M, learning: &Learning<'_, M>) -> Result<Self, Error> {
        let selection = Selection::new(model, &learning.fixed)?;
        let (mut cloud, mut draws) = (Cloud::<T, Particle<M>, N, Heap>::new(), learning.draws());
        cloud.log_weights[N..].fill(T::of(f64::NEG_INFINITY));
        for i in 0..N {
            let (values, state) = learning.particle(model, &selection, (i, N), &mut draws)?;
            for (c, free) in selection.point(values.as_ref()).into_iter().enumerate() {
                let k = selection.column(c);
                let free =
                    if is_probability::<M>(k) { Number::ln(values[k].max(1e-30)) } else { free };
                cloud.states.1[k][i] = T::of(free);
            }
            (0..D).for_each(|d| cloud.states.0[d][i] = state[d]);
        }
        let source = |k: usize| match selection.coordinate_of(k) {
            Some(c) => Source::Column(selection.column(c)),
            None => Source::Fixed(model.parameters()[k]),
        };
        let threshold = if learning.method == Method::Sis { 0.0 } else { 0.5 };
        let mut filter = Self {
            model: model.clone(),
            sources: core::array::from_fn(source),
            shrinkage: learning.shrinkage(selection.len(), N)?,
            auxiliary: learning.method == Method::Apf,
            system: ParticleSystem::new(Settings { threshold, ..Settings::new(learning.seed) }),

            tracer: Tracer::new(N),
            start: (cloud, learning.last_step(model)?),
        };
        filter.restart();
        Ok(filter)
    }

    settings!("0.5, or 0 for `Method::Sis`");

    fn restart(&mut self) {
        let ((cloud, step), system) = (&self.start, &mut self.system);
        system.reset();
        self.tracer.reset();
        system.track.latest_mut().cloud.copy_from(cloud);
        system.track.steps = step.as_ref().map_or(0, |step| step.index + 1);
        system.track.latest_step.clone_from(step);
    }

    fn natural(&self) -> Natural<'_, M, K> {
        Natural { model: &self.model, sources: &self.sources }
    }

    /// The mean and covariance of the parameters, in declared order and on their own scale.
    ///
    /// # Errors
    ///
    /// If they overflow.
    pub fn parameters(&self) -> Result<Moments<f64, K>, Error> {
        let summary = self.system.latest().summary(self.system.settings.level, &self.natural());
        summary.moments("the parameters' estimate", self.system.track.steps.saturating_sub(1))
    }

    /// For each parameter, the smallest value with at least `probability` of the weight at or below.
    ///
    /// # Errors
    ///
    /// If `probability` is not in `[0, 1]`.
    pub fn parameter_quantile(&self, probability: f64) -> Result<[f64; K], Error> {
        let probability = checked_fraction("a quantile's probability", probability)?;
        let (cloud, level) = (self.system.latest(), self.system.settings.level);
        Ok(core::array::from_fn(|k| match self.sources[k] {
            Source::Fixed(value) => value,
            _ if const { !M::SIMPLICES.is_empty() } && is_probability::<M>(k) => {
                cloud.quantile_of::<K>(level, &self.natural(), k, probability).to_f64()
            }
            Source::Column(c) => M::PARAMETERS[k]
                .bounds
                .constrain(cloud.quantile(level, &cloud.states.1[c][..], probability))
                .to_f64(),
        }))
    }

    /// For each state, the smallest value with at least `probability` of the weight at or below it.
    /// Angles and rotations are ranked by their offset from the mean.
    ///
    /// # Errors
    ///
    /// Before the first step, or if `probability` is not in `[0, 1]`.
    pub fn state_quantiles(&self, probability: f64) -> Result<[T; D], Error> {
        let probability = checked_fraction("a quantile's probability", probability)?;
        let (cloud, level) = (self.system.current()?, self.system.settings.level);
        Ok(cloud.quantiles_in::<StateSpace<M>, D>(level, &States, probability))
    }

    /// The same as [`state_quantiles`](Self::state_quantiles).
    #[deprecated(note = "use `state_quantiles`, since a forecast's `quantile` is of a reading")]
    pub fn quantile(&self, probability: f64) -> Result<[T; D], Error> {
        self.state_quantiles(probability)
    }

    /// How widely the parameters are spread, against the start: the geometric mean of their
    /// standard deviations along independent directions, in the unconstrained form. Learning lowers
    /// it as `1 / √steps`. A fall to zero means that they have collapsed, and will not move again.
    pub fn diversity(&self) -> f64 {
        let [start, now] = [&self.start.0, self.system.latest()]
            .map(|cloud| Self::spread(self.system.settings.level, cloud).factor.pivots);
        let ratios = (0..K).filter(|&k| start[k] > 0.0).map(|k| Number::ln(now[k] / start[k]));
        let (sum, count) =
            ratios.fold((0.0, 0.0), |(sum, count), ratio| (sum + ratio, count + 1.0));
        if count > 0.0 { Number::exp(0.5 * sum / count) } else { 0.0 }
    }

    /// The law of the unconstrained parameters, in factors that allow a singular covariance.
    fn spread(level: SimdLevel, cloud: &Cloud<T, Particle<M>, N, Heap>) -> Normal<f64, K> {
        let (mean, covariance) = cloud.summary(level, &Free).raw();
        Normal::new(mean, &covariance)
    }
}

impl<M, T: Real, const D: usize, const P: usize, const U: usize, const K: usize, const N: usize>
    Filter<T, D, P, U> for LearningFilter<M, N>
where
    M: Learnable<
            Real = T,
            State = [T; D],
            Observation = [T; P],
            Input = [T; U],
            Parameters = [f64; K],
        >,
{
    fn step_with(&mut self, observation: [T; P], input: [T; U]) -> Result<Estimate<T, D>, Error> {
        type S = f64;

        let Self { ref model, ref sources, shrinkage, auxiliary, .. } = *self;
        let level = self.system.settings.level;
        let mut estimate =
            self.system.step(model, (observation, input), &States, |cloud, before, step| {
                let law = Self::spread(level, cloud);
                // A step that teaches nothing need not disturb the parameters, nor need the prior's own draws.
                let keep = if step.is_observed() && step.index > 0 { shrinkage } else { 1.0 };
                let (root, width) = (law.root(), Number::sqrt(1.0 - keep * keep));
                Mover {
                    natural: Natural { model, sources },
                    before,
                    step,
                    auxiliary,
                    mean: law.mean.map(T::of),
                    pull: T::of(1.0 - keep),
                    root: array![K, K; i, j => width * root[i][j]].map(|row| row.map(T::of)),
                }
            })?;
        // A cloud that a wild reading has thinned may yet give way to the reserve.
        let is_learning = sources.iter().any(|source| matches!(source, Source::Column(_)));
        if is_learning && !self.system.track.is_in_doubt() {
            let (latest, is_observed) =
                (self.system.latest(), observation.iter().any(|y| !y.is_nan()));
            let ancestors = latest.resampled.then(|| &latest.ancestors[..N]);
            self.tracer.follow(
                self.system.track.steps,
                if is_observed { shrinkage } else { 1.0 },
                ancestors,
            );
        }
        estimate.health.collapsed |= self.tracer.has_degenerated;
        Ok(estimate)
    }

    fn forecast_with(&self, inputs: &[[T; U]]) -> Result<Forecast<T, D, P>, Error> {
        forecast(&self.model, &self.system, inputs, &self.natural())
    }

    progress_methods!(system.track);

    fn reset(&mut self) {
        self.restart();
    }
}

impl<M, T: Real, const D: usize, const K: usize, const N: usize> RegimeFilter
    for LearningFilter<M, N>
where
    M: Learnable<Real = T, State = [T; D], Parameters = [f64; K]> + Regimes,
{
    type Probabilities = M::Probabilities;

    fn regime_probabilities(&self) -> Result<M::Probabilities, Error> {
        self.system.regime_probabilities::<D>(&States)
    }
}
