//! Maximum likelihood.

use alloc::vec::Vec;

use super::chart::Chart;
use super::edges::Edge;
use super::search::{Outcome, Starts, search};
use super::space::{default_start, rebuild};
use super::summit::Verdict;
use super::surface::Surface;
use super::{Fit, Fitting};
use crate::model::{Filter, NoInputs, Parametric, Space as _, StateSpace};
use crate::{Error, Real};

/// Fits a model's parameters, within their declared bounds, by maximum likelihood.
///
/// `filter` builds the filter whose likelihood is maximised. It must be deterministic: a Kalman, an
/// IMM or a grid filter. The search finds the data's origin and units by itself, and reports
/// [`converged`](Fit::converged) only at a maximum that it has checked. No search can promise that
/// there is no higher one: see [`with_starts`](Fitting::with_starts).
pub trait FitExt<T: Real, const D: usize, const P: usize, const U: usize>:
    Parametric<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>
{
    /// Fits every parameter, from its declared default or else from the middle of its bounds.
    ///
    /// # Errors
    ///
    /// If there are no more observations than parameters, they are all equal, or the filter fails
    /// at the start.
    fn fit<F: Filter<T, D, P, U>>(
        observations: &[[T; P]],
        filter: impl Fn(&Self) -> Result<F, Error>,
    ) -> Result<Fit<Self>, Error>
    where
        [T; U]: NoInputs,
    {
        Self::fit_with(observations, Fitting::new(), filter)
    }

    /// Like [`fit`](Self::fit), with options, and with inputs if the model has any.
    ///
    /// # Errors
    ///
    /// Also if an option is invalid, or the inputs are missing or of another length.
    fn fit_with<F: Filter<T, D, P, U>>(
        observations: &[[T; P]],
        mut fitting: Fitting<'_, Self>,
        filter: impl Fn(&Self) -> Result<F, Error>,
    ) -> Result<Fit<Self>, Error> {
        let inputs = super::inputs_for(observations.len(), fitting.inputs)?;
        fitting.check()?;
        let given = fitting.start.is_some();
        let starts = match fitting.starts {
            Some(count) => Starts::Exactly(count),
            None if given => Starts::Given,
            None if StateSpace::<Self>::REGIMES > 1 => Starts::UntilAgreed,
            None => Starts::IfInDoubt,
        };
        let limits = (fitting.tolerance.unwrap_or(1e-6), fitting.iterations.unwrap_or(200));
        let start = fitting.start.map_or_else(default_start, Ok)?;
        let chart = Chart::new(&start, &fitting.fixed, (observations, &inputs))?;
        super::check_data(observations, chart.len())?;
        // One copy of the filter's code serves the search and the summary.
        let run = |model: &Self, mut fit: Option<&mut Fit<Self>>| {
            let (mut filter, mut terms) = (filter(model)?, Vec::with_capacity(observations.len()));
            filter.__stop_recovering();
            for (t, (&y, &u)) in observations.iter().zip(&*inputs).enumerate() {
                let estimate = filter.step_with(y, u)?;
                terms.push(estimate.log_density);
                if let Some(fit) = &mut fit {
                    fit.note(t, &estimate.health);
                }
            }
            Ok::<_, Error>(terms)
        };

        let objective = |point: &[f64]| run(&rebuild(&start, &chart.values(point))?, None);
        let progress =
            (&mut fitting.progress, limits.1.saturating_mul(fitting.starts.unwrap_or(1)));
        let mut surface = Surface::new(&objective, &chart.axes, observations, progress);
        let point = chart.start().into();
        let spot = if given { surface.try_at(point) } else { surface.foothold(point) }?;
        let outcome = search(&mut surface, spot, starts, limits);
        let evaluations = surface.evaluations;
        fitting.progress.finish();
        conclude(&start, &chart, outcome, evaluations, &run)
    }
}

impl<M, T: Real, const D: usize, const P: usize, const U: usize> FitExt<T, D, P, U> for M where
    M: Parametric<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>
{
}

/// Filters with the best model, and says what the search found there.
fn conclude<M: Parametric>(
    start: &M,
    chart: &Chart,
    Outcome { ascent, verdict, heights }: Outcome,
    evaluations: usize,
    run: &dyn Fn(&M, Option<&mut Fit<M>>) -> Result<Vec<f64>, Error>,
) -> Result<Fit<M>, Error> {
    let point = ascent.spot.point.as_slice();
    let summarise = |values: &[f64]| {
        let model = rebuild(start, values)?;
        let mut fit = Fit::new(model.clone());
        fit.log_likelihood = run(&model, Some(&mut fit))?.iter().sum();
        Ok::<_, Error>(fit)
    };
    let mut values = chart.values(point);
    let mut fit = summarise(&values)?;
    let mut passes = evaluations + 1;
    match verdict {
        Verdict::Top { edges, root } => {
            // The search stops just short of a bound, which the filter may or may not accept.
            for (places, end) in edges.iter().filter_map(|&(c, high)| chart.closed_end(c, high)) {
                let mut exact = values.clone();
                places.iter().for_each(|&k| exact[k] = end);
                let gap = |other: &Fit<M>| other.log_likelihood - fit.log_likelihood;
                let slack = 1e-9 + 4.0 * ascent.noise;
                if let Some(other) =
                    summarise(&exact).ok().filter(|o| (-slack..0.01).contains(&gap(o)))
                {
                    (fit, values) = (other, exact);
                }
                passes += 1;
            }
            let name =
                |&(c, high): &Edge| M::PARAMETERS[chart.axes[c].parameters[usize::from(high)]].name;
            (fit.converged, fit.on_bounds) = (true, edges.iter().map(name).collect());
            match root {
                Some(root) if root.is_square() => fit.set_errors(&(chart.jacobian(point) * root)),
                Some(root) if root.ncols() + edges.len() == root.nrows() => {
                    fit.remark = Some("no standard errors: a parameter is on its bound");
                }
                _ => {
                    fit.remark = Some(
                        "no standard errors: the likelihood is flat or not smooth in some direction",
                    )
                }
            }
        }
        Verdict::Unfinished => {
            fit.remark = Some(
                "no maximum was found: the iterations ran out, or there is none that the filter can reach",
            );
        }
        Verdict::Rough => {
            fit.remark = Some(
                "no maximum can be checked: the likelihood is rough, from rounding or from a random filter",
            );
        }
    }
    (fit.iterations, fit.evaluations, fit.starts) = (ascent.iterations, passes, heights);
    Ok(fit)
}
