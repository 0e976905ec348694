//! Maximum likelihood where only particles apply.

mod noisy;
mod perturbed;

use alloc::{boxed::Box, vec, vec::Vec};
use core::cell::RefCell;

use nalgebra::{DMatrix, DVector};

use super::fit::STOPPED;
use super::likelihood::{self, Data, Extent, Layout, Series};
use super::optimise::{Bfgs, Objective};
use super::parameters::{Axis, Transform, default_start, rebuild};
use super::{Fit, Fitting};
use crate::dist::{Draws, Noise};
use crate::model::{Filter, Health, Learnable, NoInputs, ObservationDensity, Parametric, Simulate};
use crate::numeric::{Generator, Stream};
use crate::particle::ParticleExt;
use crate::{Error, Number, Real};
use noisy::Replicated;
use perturbed::Swarm;

/// A reading that every particle misses is left out, at this log-density in the data's own units.
const MISSED: f64 = -40.0;

/// Fits a model's parameters by iterated filtering: IF2, of Ionides, Nguyen, Atchadé, Stoev and
/// King (2015). It needs only draws from the transition, and the observations' density.
///
/// Each of `N` particles carries its own parameters, which take a random step at every observation.
/// Every pass over the data starts from the parameters that survived the one before, with smaller
/// steps. Where a Kalman, IMM or grid filter applies, [`fit`](super::FitExt::fit) is far faster and
/// more accurate.
///
/// The result has a [`trace`](Fit::trace), and a log-likelihood with its
/// [`monte_carlo_error`](Fit::monte_carlo_error). It has `converged` if further filters, run to
/// either side, find less than 1 left to gain. The standard errors come from those filters' scores,
/// and are rough.
///
/// ```no_run
/// use statefold::{learn::IterateExt, models::StochVol};
/// # use statefold::prelude::Simulate;
///
/// let returns = StochVol::new(-1.0, 0.9, 0.4)?.simulate(300, 1)?.observations;
/// let fit = StochVol::<f64>::fit_iterated::<256>(&returns, 7)?;
/// assert!((fit.model.mu() + 1.0).abs() < 1.0 && fit.trace.len() >= 50);
/// println!("{fit}");
/// # Ok::<(), statefold::Error>(())
/// ```
pub trait IterateExt<T: Real, const D: usize, const P: usize, const U: usize, const K: usize>:
    Parametric<Real = T, State = [T; D], Observation = [T; P], Input = [T; U], Parameters = [f64; K]>
{
    /// Fits every parameter, from its declared default or else from the middle of its bounds.
    ///
    /// # Errors
    ///
    /// If there are no more observations than parameters, or they are all equal.
    fn fit_iterated<const N: usize>(observations: &[[T; P]], seed: u64) -> Result<Fit<Self>, Error>
    where
        Self: Learnable + Simulate + ObservationDensity,
        [T; U]: NoInputs,
    {
        Self::fit_iterated_with::<N>(observations, Fitting::new(), seed)
    }

    /// Like [`fit_iterated`](Self::fit_iterated), with options, and with inputs if the model has any.
    ///
    /// # Errors
    ///
    /// Also if an option is invalid, or the inputs are missing or of another length.
    fn fit_iterated_with<const N: usize>(
        observations: &[[T; P]],
        Fitting { options, inputs, mut monitor }: Fitting<'_, Self>,
        seed: u64,
    ) -> Result<Fit<Self>, Error>
    where
        Self: Learnable + Simulate + ObservationDensity,
    {
        let mut series = Series::<Self>::new(observations);
        series.inputs = inputs;
        let data = [Data::new(&series)?];
        options.check()?;
        let (start, inputs) = (options.start.map_or_else(default_start, Ok)?, &*data[0].inputs);
        let transform = Transform::new(&start, &options.fixed, (observations, inputs))?;
        let layout = Layout::new::<Self>(transform, 1, &[]);
        let (extent, transform) = (Extent::new(&data, layout.axes.len())?, &layout.transform);
        let penalty =
            MISSED - extent.columns.iter().map(|column| Number::ln(column.1)).sum::<f64>();

        let draws = RefCell::new(Draws::from(Generator::for_stream(seed, Stream::Training)));
        let missed = RefCell::new(vec![]);
        let passes = |_, values: &[f64], mut pass: likelihood::Pass<'_>| {
            let (model, seed, mut sum) = (rebuild(&start, values)?, draws.borrow_mut().bits(), 0.0);
            let mut filter = model.heap_particle_filter::<N>(seed).without_recovery();
            missed.borrow_mut().clear();
            for (t, (&y, &u)) in observations.iter().zip(inputs).enumerate() {
                let (term, health) = match filter.step_with(y, u) {
                    Err(Error::ImpossibleObservation { .. }) => {
                        missed.borrow_mut().push(t);
                        (penalty, filter.step_with([T::of(f64::NAN); P], u)?.health)
                    }
                    found => found.map(|estimate| (estimate.log_density, estimate.health))?,
                };
                sum += term;
                if let likelihood::Pass::Steps(visit) = &mut pass {
                    visit(term, &health);
                }
            }
            Ok((sum, false))
        };
        let plan = Plan {
            passes: options.iterations.unwrap_or(50),
            starts: options.starts.unwrap_or(1),
            perturbation: options.perturbation,
            replicates: options.replicates,
            draws: &draws,
        };
        monitor.expect(plan.passes.saturating_mul(plan.starts));
        let monitor = &mut monitor;
        let mut objective = Objective {
            layout: &layout,
            passes: &passes,
            extent: &extent,
            monitor,
            roughness: 1.0,
        };
        let cloud_at = |point: &[f64]| -> Pass<'_> {
            let (mut swarm, model) =
                (Swarm::<T, D, K, N>::new(point, penalty), (&start, transform));
            Box::new(move |deviations, seed| {
                swarm.pass(model, (observations, inputs), deviations, seed)
            })
        };
        let (mut best, mut starts) = plan.search(&mut objective, options.is_given, &cloud_at)?;
        let tolerance = options.tolerance.unwrap_or(1.0);
        let mut verdict = judge(&mut objective, &best, tolerance);
        // Steps that shrank too soon get another chance, unless their number was given.
        for _ in 0..if options.iterations.is_none() { 2 } else { 0 } {
            let units = match verdict {
                Err(RISING) => best.units.clone(),
                Err(NOISY) => bold_units(&best, &layout.axes),
                _ => break,
            };
            let again = match plan.cool(&mut objective, &best.end.point, units, &cloud_at) {
                Ok(again) if verdict == Err(RISING) => again,
                Ok(again) if again.end.log_likelihood > best.end.log_likelihood => again,
                _ => break,
            };
            best = Cooling { trace: [best.trace, again.trace].concat(), ..again };
            verdict = judge(&mut objective, &best, tolerance);
        }
        if let Some(highest) = starts.iter_mut().max_by(|a, b| a.total_cmp(b)) {
            *highest = best.end.log_likelihood;
        }

        let point = best.end.point.as_slice();
        let mut fit = Fit::new(rebuild(&start, &transform.values(point))?);
        let note = &mut |_, health: &Health| fit.note(health);
        passes(0, &transform.values(point), likelihood::Pass::Steps(note))?;
        missed.borrow().iter().for_each(|&t| fit.warn("missed", t));
        fit.log_likelihood = best.end.log_likelihood;
        fit.monte_carlo_error = Some(best.end.error);
        fit.trace =
            best.trace.iter().map(|(height, point)| (*height, transform.values(point))).collect();
        fit.converged = verdict.is_ok();
        match verdict {
            Ok(Some(root)) => fit.set_errors(&(transform.jacobian(point) * root)),
            Ok(None) => {
                fit.remark = Some("no standard errors: the likelihood is flat in some direction")
            }
            Err(reason) => fit.remark = Some(reason),
        }
        (fit.iterations, fit.evaluations, fit.starts) =
            (best.trace.len(), objective.monitor.evaluations + 1, starts);
        objective.monitor.progress.finish();
        Ok(fit)
    }
}

impl<M, T: Real, const D: usize, const P: usize, const U: usize, const K: usize>
    IterateExt<T, D, P, U, K> for M
where
    M: Parametric<
            Real = T,
            State = [T; D],
            Observation = [T; P],
            Input = [T; U],
            Parameters = [f64; K],
        >,
{
}

/// Takes the next pass of one cloud, as [`Swarm::pass`] does.
type Pass<'a> = Box<dyn FnMut(&[f64], u64) -> Result<(f64, Vec<f64>), Error> + 'a>;

struct Plan<'a> {
    passes: usize,
    starts: usize,
    perturbation: f64,
    replicates: usize,
    draws: &'a RefCell<Draws>,
}

/// The passes from one start.
struct Cooling {
    trace: Vec<(f64, Vec<f64>)>,
    units: Vec<f64>,
    end: Replicated,
}

impl Plan<'_> {
    /// Returns the best of the starts, and the log-likelihood of each.
    fn search<'a>(
        &self,
        objective: &mut Objective<'_, '_>,
        given: bool,
        cloud_at: &dyn Fn(&[f64]) -> Pass<'a>,
    ) -> Result<(Cooling, Vec<f64>), Error> {
        let (root, mut start) =
            (Number::sqrt(objective.extent.steps as f64), objective.feasible_start(given)?);
        let mut guesses = vec![1.0; start.x.len()];
        if !given && self.passes > 0 {
            // The cloud moves slowly, so the parameters without bounds are brought near first.
            let (scaled, axes) = (objective.scale_to_data(start), &objective.layout.axes);
            let mut bfgs = Bfgs::new(objective, scaled, &|k| !axes[k].is_bounded());
            bfgs.climb(objective, 1.0, 10);
            (start, guesses) = (bfgs.point, bfgs.widths.iter().map(|width| width * root).collect());
        }
        let units = objective.units(&start.x, &guesses);

        let mut best = self.cool(objective, &start.x, units.clone(), cloud_at)?;
        let mut heights = vec![best.end.log_likelihood];
        for _ in 1..self.starts {
            let spread = |k: usize| {
                (0.5 * units[k]).min(if objective.layout.axes[k].is_bounded() {
                    1.0
                } else {
                    f64::MAX
                })
            };
            let shock = |k, _| spread(k) * Noise::<f64>::normal(&mut *self.draws.borrow_mut());
            let shift = DVector::from_fn(units.len(), shock);
            let other = [1.0, 0.3, 0.0]
                .into_iter()
                .find_map(|share| objective.along(&start, &shift, share));
            if let Some(Ok(found)) =
                other.map(|other| self.cool(objective, &other.x, units.clone(), cloud_at))
            {
                heights.push(found.end.log_likelihood);
                if found.end.log_likelihood > best.end.log_likelihood {
                    best = found;
                }
            }
        }
        Ok((best, heights))
    }

    /// With steps of `unit / m`, a cloud remembers about `m` observations. That memory grows
    /// geometrically, from a small part of the series to all of it.
    fn cool<'a>(
        &self,
        objective: &mut Objective<'_, '_>,
        start: &DVector<f64>,
        mut units: Vec<f64>,
        cloud_at: &dyn Fn(&[f64]) -> Pass<'a>,
    ) -> Result<Cooling, Error> {
        let (steps, mut pass) = (objective.extent.steps as f64, cloud_at(start.as_slice()));
        let (first, last) = (1.5 * Number::sqrt(steps), 2.0 * steps);
        let mut trace: Vec<(f64, Vec<f64>)> = vec![];
        for index in 0..self.passes {
            if objective.monitor.is_stopped() {
                break;
            }
            // The units at a poor start may be far from those near the top.
            if let Some((_, point)) = trace.last().filter(|_| index == self.passes / 3) {
                units = objective.units(&point.clone().into(), &units);
            }
            let deviation = |(&unit, axis): (&f64, &Axis)| {
                // A vague logarithm must not wander off onto its plateau, nor a mean so fast that it
                // does the state's work.
                let early = match axis.is_bounded() {
                    true => unit.min(2.0) / first,
                    false => unit / first.max(steps / 12.0),
                };
                let (early, late) = (early.max(3.0 * unit / last), unit / last);
                self.perturbation
                    * early
                    * Number::powf(late / early, index as f64 / self.passes as f64)
            };
            let deviations: Vec<_> =
                units.iter().zip(&objective.layout.axes).map(deviation).collect();
            let seed = self.draws.borrow_mut().bits();
            trace.push(pass(&deviations, seed)?);
            objective.monitor.evaluations += 1;
            objective.monitor.report();
        }
        // The last passes scatter about the top, and their mean is nearer to it than any one.
        let tail = &trace[trace.len() - (2 * trace.len()).div_ceil(5)..];
        let mean = |k: usize, _| match tail.len() {
            0 => start[k],
            count => tail.iter().map(|(_, point)| point[k]).sum::<f64>() / count as f64,
        };
        let end = objective.replicate(DVector::from_fn(units.len(), mean), self.replicates)?;
        Ok(Cooling { trace, units, end })
    }
}

const RISING: &str = "the likelihood still rises: start again from here, or take more iterations";

const NOISY: &str =
    "no maximum can be checked: the likelihood is too noisy; use more particles, or a better start";

/// A filter that has lost the data is so sensitive that the units measured there hardly move it.
fn bold_units(descent: &Cooling, axes: &[Axis]) -> Vec<f64> {
    let least = |k: usize| match axes[k].is_bounded() {
        true => 0.5,
        false => 0.5 * descent.end.point[k].abs(),
    };
    (0..axes.len()).map(|k| descent.units[k].max(least(k))).collect()
}

/// At a maximum, a root of the coordinates' covariance if there is one. Otherwise, what is wrong.
fn judge(
    objective: &mut Objective<'_, '_>,
    best: &Cooling,
    tolerance: f64,
) -> Result<Option<DMatrix<f64>>, &'static str> {
    /// With more noise than this in one filter's log-likelihood, no slope near the top can be seen.
    const ROUGH: f64 = 3.0;
    if objective.monitor.is_stopped() {
        return Err(STOPPED);
    } else if best.end.deviation > ROUGH {
        return Err(NOISY);
    }
    let found = objective.surroundings(&best.end, &best.units);
    let found = found.ok_or("no maximum can be checked: the filter fails nearby")?;
    if found.gain <= tolerance { Ok(found.root) } else { Err(RISING) }
}
