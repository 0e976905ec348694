//! Maximum likelihood where only particles apply.

use alloc::{boxed::Box, vec, vec::Vec};
use core::cell::RefCell;

use nalgebra::{DMatrix, DVector};

use super::chart::{Axis, Chart};
use super::noisy::Replicated;
use super::shaken::Shaken;
use super::space::{default_start, rebuild};
use super::surface::{Spot, Surface};
use super::{Fit, Fitting};
use crate::dist::{Draws, Noise};
use crate::model::{Filter, Learnable, NoInputs, ObservationDensity, Parametric, Simulate};
use crate::numeric::{Generator, Stream};
use crate::particle::ParticleExt;
use crate::{Error, Number, Real};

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
    /// If there are no more observations than parameters, they are all equal, or one is impossible
    /// for every particle.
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
        mut fitting: Fitting<'_, Self>,
        seed: u64,
    ) -> Result<Fit<Self>, Error>
    where
        Self: Learnable + Simulate + ObservationDensity,
    {
        let inputs = super::inputs_for(observations.len(), fitting.inputs)?;
        fitting.check()?;
        let given = fitting.start.is_some();
        let start = fitting.start.map_or_else(default_start, Ok)?;
        let chart = Chart::new(&start, &fitting.fixed, (observations, &inputs))?;
        super::check_data(observations, chart.len())?;

        let draws = RefCell::new(Draws::from(Generator::for_stream(seed, Stream::Training)));
        let run = |point: &[f64], mut fit: Option<&mut Fit<Self>>| {
            let model = rebuild(&start, &chart.values(point))?;
            let mut filter =
                model.heap_particle_filter::<N>(draws.borrow_mut().bits()).without_recovery();
            let term = |(t, (&y, &u))| {
                let estimate = filter.step_with(y, u)?;
                if let Some(fit) = &mut fit {
                    fit.note(t, &estimate.health);
                }
                Ok(estimate.log_density)
            };
            observations
                .iter()
                .zip(&*inputs)
                .enumerate()
                .map(term)
                .collect::<Result<Vec<_>, Error>>()
        };
        let plan = Plan {
            passes: fitting.iterations.unwrap_or(50),
            starts: fitting.starts.unwrap_or(1),
            perturbation: fitting.perturbation,
            replicates: fitting.replicates,
            draws: &draws,
        };
        let objective = |point: &[f64]| run(point, None);
        let progress = (&mut fitting.progress, plan.passes.saturating_mul(plan.starts));
        let mut surface = Surface::new(&objective, &chart.axes, observations, progress);
        surface.roughness = 1.0;
        let cloud_at = |point: &[f64]| -> Pass<'_> {
            let (mut shaken, model) = (Shaken::<T, D, K, N>::new(point), (&start, &chart));
            let series = (observations, &*inputs);
            Box::new(move |deviations, seed| shaken.pass(model, series, deviations, seed))
        };
        let (mut best, mut starts) = plan.search(&mut surface, chart.start(), given, &cloud_at)?;
        let tolerance = fitting.tolerance.unwrap_or(1.0);
        let mut verdict = judge(&mut surface, &best, tolerance);
        // Steps that shrank too soon get another chance, unless their number was given.
        for _ in 0..if fitting.iterations.is_none() { 2 } else { 0 } {
            let units = match verdict {
                Err(RISING) => best.units.clone(),
                Err(NOISY) => bold_units(&best, &chart.axes),
                _ => break,
            };
            let again = match plan.cool(&mut surface, &best.end.spot, units, &cloud_at) {
                Ok(again) if verdict == Err(RISING) => again,
                Ok(again) if again.end.log_likelihood > best.end.log_likelihood => again,
                _ => break,
            };
            best = Descent { trace: [best.trace, again.trace].concat(), ..again };
            verdict = judge(&mut surface, &best, tolerance);
        }
        if let Some(highest) = starts.iter_mut().max_by(|a, b| a.total_cmp(b)) {
            *highest = best.end.log_likelihood;
        }

        let point = best.end.spot.point.as_slice();
        let mut fit = Fit::new(rebuild(&start, &chart.values(point))?);
        run(point, Some(&mut fit))?;
        fit.log_likelihood = best.end.log_likelihood;
        fit.monte_carlo_error = Some(best.end.error);
        fit.trace =
            best.trace.iter().map(|(height, point)| (*height, chart.values(point))).collect();
        fit.converged = verdict.is_ok();
        match verdict {
            Ok(Some(root)) => fit.set_errors(&(chart.jacobian(point) * root)),
            Ok(None) => {
                fit.remark = Some("no standard errors: the likelihood is flat in some direction")
            }
            Err(reason) => fit.remark = Some(reason),
        }
        (fit.iterations, fit.evaluations, fit.starts) =
            (best.trace.len(), surface.evaluations + 1, starts);
        fitting.progress.finish();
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

/// Takes the next pass of one cloud, as [`Shaken::pass`] does.
type Pass<'a> = Box<dyn FnMut(&[f64], u64) -> Result<(f64, Vec<f64>), Error> + 'a>;

struct Plan<'a> {
    passes: usize,
    starts: usize,
    perturbation: f64,
    replicates: usize,
    draws: &'a RefCell<Draws>,
}

/// The passes from one start.
struct Descent {
    trace: Vec<(f64, Vec<f64>)>,
    units: Vec<f64>,
    end: Replicated,
}

impl Plan<'_> {
    /// Returns the best of the starts, and the log-likelihood of each.
    fn search<'a>(
        &self,
        surface: &mut Surface<'_, '_>,
        point: Vec<f64>,
        given: bool,
        cloud_at: &dyn Fn(&[f64]) -> Pass<'a>,
    ) -> Result<(Descent, Vec<f64>), Error> {
        let root = Number::sqrt(surface.steps as f64);
        let widths = vec![root.recip(); point.len()];
        let start =
            if given { surface.try_at(point.into()) } else { surface.foothold(point.into()) }?;
        let (start, widths) =
            if given || self.passes == 0 { (start, widths) } else { surface.settle(start, widths) };
        let units =
            surface.units(&start, &widths.iter().map(|width| width * root).collect::<Vec<_>>());

        let mut best = self.cool(surface, &start, units.clone(), cloud_at)?;
        let mut heights = vec![best.end.log_likelihood];
        for _ in 1..self.starts {
            let spread = |k: usize| {
                (0.5 * units[k]).min(if surface.axes[k].is_bounded() { 1.0 } else { f64::MAX })
            };
            let shock = |k, _| spread(k) * Noise::<f64>::normal(&mut *self.draws.borrow_mut());
            let shift = DVector::from_fn(units.len(), shock);
            let other =
                [1.0, 0.3, 0.0].into_iter().find_map(|share| surface.along(&start, &shift, share));
            if let Some(Ok(found)) =
                other.map(|other| self.cool(surface, &other, units.clone(), cloud_at))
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
        surface: &mut Surface<'_, '_>,
        start: &Spot,
        mut units: Vec<f64>,
        cloud_at: &dyn Fn(&[f64]) -> Pass<'a>,
    ) -> Result<Descent, Error> {
        let (steps, mut pass) = (surface.steps as f64, cloud_at(start.point.as_slice()));
        let (first, last) = (1.5 * Number::sqrt(steps), 2.0 * steps);
        let mut trace: Vec<(f64, Vec<f64>)> = vec![];
        for index in 0..self.passes {
            // The units at a poor start may be far from those near the top.
            if index == self.passes / 3
                && let Some(spot) =
                    trace.last().and_then(|(_, point)| surface.at(point.clone().into()))
            {
                units = surface.units(&spot, &units);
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
            let deviations: Vec<_> = units.iter().zip(surface.axes).map(deviation).collect();
            let seed = self.draws.borrow_mut().bits();
            trace.push(pass(&deviations, seed)?);
            surface.evaluations += 1;
            surface.report();
        }
        // The last passes scatter about the top, and their mean is nearer to it than any one.
        let tail = &trace[trace.len() - (2 * trace.len()).div_ceil(5)..];
        let mean = |k: usize, _| match tail.len() {
            0 => start.point[k],
            count => tail.iter().map(|(_, point)| point[k]).sum::<f64>() / count as f64,
        };
        let end = surface.replicate(DVector::from_fn(units.len(), mean), self.replicates)?;
        Ok(Descent { trace, units, end })
    }
}

const RISING: &str = "the likelihood still rises: start again from here, or take more iterations";

const NOISY: &str =
    "no maximum can be checked: the likelihood is too noisy; use more particles, or a better start";

/// A filter that has lost the data is so sensitive that the units measured there hardly move it.
fn bold_units(descent: &Descent, axes: &[Axis]) -> Vec<f64> {
    let least = |k: usize| match axes[k].is_bounded() {
        true => 0.5,
        false => 0.5 * descent.end.spot.point[k].abs(),
    };
    (0..axes.len()).map(|k| descent.units[k].max(least(k))).collect()
}

/// At a maximum, a root of the coordinates' covariance if there is one. Otherwise, what is wrong.
fn judge(
    surface: &mut Surface<'_, '_>,
    best: &Descent,
    tolerance: f64,
) -> Result<Option<DMatrix<f64>>, &'static str> {
    /// With more noise than this in one filter's log-likelihood, no slope near the top can be seen.
    const ROUGH: f64 = 3.0;
    if best.end.deviation > ROUGH {
        return Err(NOISY);
    }
    let found = surface.surroundings(&best.end, &best.units);
    let found = found.ok_or("no maximum can be checked: the filter fails nearby")?;
    if found.gain <= tolerance { Ok(found.root) } else { Err(RISING) }
}
