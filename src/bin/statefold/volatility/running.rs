//! Any engine on any of the models, behind one interface.

use statefold::chain::Dense;
use statefold::learn::{Learning, LearningFilter};
use statefold::model::Learnable;
use statefold::particle::Mode;
use statefold::prelude::*;
use statefold::running::{Diagnostics, Predict};
use statefold::switching::Training;
use statefold::{Checkpoint, Error, Heap};

use super::family::{Engine, Family, Gridded, Member, each};
use super::saved::Model;
use crate::Result;
use crate::health::complaints;
use crate::output::progress;

const PARTICLES: usize = 1024;
const LEARNERS: usize = 10_000;
/// A return of more predicted standard deviations than this is flagged.
const SURPRISE: f64 = 10.0;

type Smooth<F> = fn(F) -> Box<dyn Smoother<f64, 1, 1>>;
/// The parameters that have been learned, and their deviations.
type Learned = Result<(Family, Vec<f64>)>;

pub trait Running {
    fn step(
        &mut self,
        y: f64,
        diagnostics: Option<&mut Diagnostics<1>>,
    ) -> Result<Estimate<f64, 1>>;
    /// The next return's quantile at this level, and its mean below that.
    fn tail(&self, level: f64) -> Result<[f64; 2]>;
    fn log_likelihood(&self) -> f64;
    fn checkpoint(&self) -> Checkpoint;
    fn restore(&mut self, checkpoint: &Checkpoint) -> std::result::Result<(), Error>;
    fn learned(&self) -> Option<Learned>;
    fn into_smoother(self: Box<Self>) -> Option<Box<dyn Smoother<f64, 1, 1>>>;
}

struct Own<F> {
    filter: F,
    smooth: Option<Smooth<F>>,
    learned: Option<fn(&F) -> Learned>,
}

impl<F: Predict<f64, 1, 1> + Resume> Running for Own<F> {
    fn step(
        &mut self,
        y: f64,
        diagnostics: Option<&mut Diagnostics<1>>,
    ) -> Result<Estimate<f64, 1>> {
        let is_judged = diagnostics.is_some() && !y.is_nan();
        let transform = if is_judged { self.filter.predictive()?.cdf(0, y)? } else { f64::NAN };
        let estimate = self.filter.step([y])?;
        diagnostics.map_or(Ok(()), |own| own.record([transform], &estimate))?;
        Ok(estimate)
    }

    fn tail(&self, level: f64) -> Result<[f64; 2]> {
        let next = self.filter.predictive()?;
        Ok([next.quantile(0, level)?, next.shortfall(0, level)?])
    }

    fn log_likelihood(&self) -> f64 {
        self.filter.log_likelihood()
    }

    fn checkpoint(&self) -> Checkpoint {
        self.filter.checkpoint()
    }

    fn restore(&mut self, checkpoint: &Checkpoint) -> std::result::Result<(), Error> {
        self.filter.restore(checkpoint)
    }

    fn learned(&self) -> Option<Learned> {
        self.learned.map(|learned| learned(&self.filter))
    }

    fn into_smoother(self: Box<Self>) -> Option<Box<dyn Smoother<f64, 1, 1>>> {
        self.smooth.map(|smooth| smooth(self.filter))
    }
}

fn boxed<F: Predict<f64, 1, 1> + Resume + 'static>(
    filter: F,
    smooth: Smooth<F>,
) -> Box<dyn Running> {
    Box::new(Own { filter, smooth: Some(smooth), learned: None })
}

fn learned<M, const K: usize>(filter: &LearningFilter<M, LEARNERS>) -> Learned
where
    M: Member + Learnable<State = [f64; 1], Parameters = [f64; K]>,
{
    let moments = filter.parameters()?;
    let deviations = (0..K).map(|k| moments.covariance[(k, k)].sqrt()).collect();
    Ok((M::from_parameters(moments.mean.into())?.into_family(), deviations))
}

/// The other models cost more at each node.
pub fn most_nodes(family: Family) -> usize {
    if let Family::Normal(_) = family { 1024 } else { 256 }
}

/// The nodes that cover so many long-run deviations to either side, spaced by the shocks' size.
pub fn nodes_for(family: Family, reach: f64) -> usize {
    let spacing = (1.4 * family.shock()).min(0.4);
    ((2.0 * reach * family.deviation() / spacing) as usize)
        .saturating_add(1)
        .min(most_nodes(family))
}

pub fn grid(family: Family, reach: f64) -> Result<Box<dyn Running>> {
    let nodes = nodes_for(family, reach).max(64);
    macro_rules! sized {
        ($model:ident, $room:literal) => {{
            let grid = $model
                .grid_in::<Dense<f64, $room, Heap>>($model.discretiser(Some((nodes, reach))))?;
            boxed(grid.filter(), |filter| Box::new(filter.smoother()))
        }};
    }
    Ok(match (family, nodes) {
        (_, 64) => each!(family, model => sized!(model, 64)),
        (Family::Normal(model), 257..) => sized!(model, 1024),
        _ => each!(family, model => sized!(model, 256)),
    })
}

/// The model's engine, with any training done. A grid covers `reach` long-run deviations.
pub fn start(
    model: &mut Model,
    fixed: &[&'static str],
    seed: u64,
    reach: f64,
) -> Result<Box<dyn Running>> {
    Ok(match model.engine {
        Engine::Grid => grid(model.family, reach)?,
        Engine::Switching => {
            let train = || {
                let training = Training::new(seed).with_progress(progress("training"));
                each!(model.family, own => own.fit_switching_with(training))
                    .map(|trained| trained.model)
            };
            let switching = model.switching.take().map_or_else(train, Ok)?;
            boxed(model.switching.insert(switching).filter(), |filter| Box::new(filter.smoother()))
        }
        Engine::Particle => each!(model.family, own => {
            let filter = own.heap_particle_filter::<PARTICLES>(seed).with_proposal(Mode::new());
            boxed(filter, |filter| Box::new(filter.smoother()))
        }),
        Engine::Online => each!(model.family, own => {
            let filter = own.learning_filter::<LEARNERS>(Learning::new(seed).with_fixed(fixed))?;
            Box::new(Own { filter, smooth: None, learned: Some(learned) })
        }),
    })
}

/// The variance of a return, by this estimate of its logarithm.
pub fn variance(estimate: &Estimate<f64, 1>) -> f64 {
    (estimate.mean[0] + estimate.covariance[0] / 2.0).exp()
}

/// What is wrong with a step, if the one before it gave this variance.
pub fn faults(
    y: f64,
    variance: Option<f64>,
    estimate: &Estimate<f64, 1>,
) -> impl Iterator<Item = &'static str> + use<> {
    let is_far = variance.is_some_and(|variance| y * y > SURPRISE * SURPRISE * variance);
    let surprise = (is_far && estimate.health.is_sound())
        .then_some("the return is over 10 times the volatility before it");
    complaints(estimate.health).chain(surprise)
}
