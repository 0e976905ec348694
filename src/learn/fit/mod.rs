//! Maximum likelihood.

mod options;
mod summary;

use alloc::{boxed::Box, vec, vec::Vec};
use core::cell::{Cell, RefCell};

use nalgebra::DMatrix;

pub use options::Fitting;
use options::Options;
pub use summary::{Fit, JointFit};

use super::likelihood::{Data, Extent, Layout, Pass, Series, boxed, make_pass};
use super::optimise::{Bfgs, Monitor, Objective, ROUGH, Starts, Verdict, search};
use super::parameters::{Transform, check_names, default_start, rebuild};
use crate::model::{Filter, Health, NoInputs, Parametric, Space as _, StateSpace};
use crate::{Error, Real};

/// The log-likelihood that may be left to gain, by default.
pub(super) const TOLERANCE: f64 = 1e-6;
/// The most times that a fit is taken up again, after the gates' verdicts or a grid have changed.
pub(super) const REVISIONS: usize = 8;
/// On nodes that are held, rows and starts that the grid cannot match ripple the likelihood by about this.
const GRID_RIPPLE: f64 = 1e-3;
/// The series that [`FitExt::fit_each`] takes between reports of progress.
const BATCH: usize = 64;

pub(super) fn default_iterations(coordinates: usize) -> usize {
    200 + 10 * coordinates
}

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
        fitting: Fitting<'_, Self>,
        filter: impl Fn(&Self) -> Result<F, Error>,
    ) -> Result<Fit<Self>, Error> {
        let mut series = Series::new(observations);
        series.inputs = fitting.inputs;
        Ok(Self::fit_jointly(&[series], fitting, filter)?.fits.swap_remove(0))
    }

    /// Fits independent series of any lengths, each from the model's first state. They share every
    /// parameter that is not [separate](Fitting::with_separate).
    ///
    /// # Errors
    ///
    /// As [`fit_with`](Self::fit_with), for the series taken together, or if one is empty.
    fn fit_jointly<F: Filter<T, D, P, U>>(
        series: &[Series<'_, Self>],
        Fitting { options, mut monitor, .. }: Fitting<'_, Self>,
        filter: impl Fn(&Self) -> Result<F, Error>,
    ) -> Result<JointFit<Self>, Error> {
        fit(series, &options, &mut monitor, &filter)
    }

    /// Fits each series on its own, on several threads with the `rayon` feature. One that fails
    /// does not stop the others. Progress counts series.
    fn fit_each<F: Filter<T, D, P, U>>(
        series: &[Series<'_, Self>],
        Fitting { options, mut monitor, .. }: Fitting<'_, Self>,
        filter: impl Fn(&Self) -> Result<F, Error> + Sync,
    ) -> Vec<Result<Fit<Self>, Error>> {
        let mut fits: Vec<_> =
            series.iter().map(|series| (series, Err(Error::NoEstimate))).collect();
        let stop = monitor.stop;
        monitor.progress.expect(series.len());
        for batch in fits.chunks_mut(if cfg!(feature = "rayon") { BATCH } else { 1 }) {
            crate::parallel::shares(batch, &|share| {
                for (series, result) in share {
                    let mut monitor = Monitor::default();
                    monitor.stop = stop;
                    let found =
                        fit(core::slice::from_ref(*series), &options, &mut monitor, &filter);
                    *result = found.map(|mut joint| joint.fits.swap_remove(0));
                }
            });
            batch.iter().for_each(|_| monitor.progress.advance());
        }
        fits.into_iter().map(|(_, fit)| fit).collect()
    }
}

impl<M, T: Real, const D: usize, const P: usize, const U: usize> FitExt<T, D, P, U> for M where
    M: Parametric<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>
{
}

fn fit<M, F: Filter<T, D, P, U>, T: Real, const D: usize, const P: usize, const U: usize>(
    series: &[Series<'_, M>],
    options: &Options<M>,
    monitor: &mut Monitor<'_>,
    filter: &dyn Fn(&M) -> Result<F, Error>,
) -> Result<JointFit<M>, Error>
where
    M: Parametric<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
{
    let data = series.iter().map(Data::new).collect::<Result<Vec<_>, _>>()?;
    options.check()?;
    check_names::<M>(&options.separate)?;
    let start = options.start.clone().map_or_else(default_start, Ok)?;
    let first =
        data.first().ok_or(Error::TooLittleData { quantity: "series", needed: 1, found: 0 })?;
    let transform = Transform::new(&start, &options.fixed, (first.given, &first.inputs))?;
    let layout = Layout::new::<M>(transform, data.len(), &options.separate);
    let extent = Extent::new(&data, layout.axes.len())?;
    if data.iter().any(|data| data.given.is_empty()) {
        return Err(Error::TooLittleData { quantity: "steps in each series", needed: 1, found: 0 });
    }

    // What is held still during a climb: each series' readings as they pass the gates, and its grid.
    let (data, grids) = (RefCell::new(data), RefCell::new(Vec::<Option<Box<F>>>::new()));
    grids.borrow_mut().resize_with(series.len(), || None);
    let has_gates = Cell::new(false);
    let build = |n: usize, model: &M| {
        let mut built = boxed(|| filter(model))?;
        has_gates.set(built.__as_passed([T::zero(); P]).is_some());
        grids.borrow()[n].iter().try_for_each(|grid| built.__take_nodes(grid).map(drop))?;
        Ok(built)
    };
    let by_steps = Cell::new(false);
    let passes = |n: usize, values: &[f64], pass: Pass<'_>| {
        let (ignore, build) = (&mut |_, _: &Health| (), |model: &M| build(n, model));
        let pass = match pass {
            Pass::Value | Pass::Slopes(_) if by_steps.get() => Pass::Steps(ignore),
            Pass::Value => Pass::Value,
            Pass::Slopes(slopes) => Pass::Slopes(slopes),
            Pass::Steps(visit) => Pass::Steps(visit),
        };
        make_pass((&start, values), &build, &data.borrow()[n], pass)
    };
    let limits @ (tolerance, limit) = (
        options.tolerance.unwrap_or(TOLERANCE),
        options.iterations.unwrap_or(default_iterations(layout.axes.len())),
    );
    let starts = match options.starts {
        Some(count) => Starts::Exactly(count),
        None if options.is_given => Starts::Given,
        None if StateSpace::<M>::REGIMES > 1 => Starts::UntilAgreed,
        None => Starts::IfInDoubt,
    };
    monitor.expect(limit.saturating_mul(options.starts.unwrap_or(1)));
    let objective = &mut Objective {
        layout: &layout,
        passes: &passes,
        extent: &extent,
        monitor,
        roughness: 0.0,
    };
    let point = objective.feasible_start(options.is_given)?;
    let origin = point.x.clone();
    let (bfgs, verdict, mut heights) = search(objective, point, starts, limits);

    let (mut widened, found) = (vec![false; series.len()], bfgs.point.value);
    let mut revise = |objective: &mut Objective<'_, '_>,
                      (mut bfgs, mut verdict): (Bfgs, Verdict)| {
        for revision in 0..if limit > 0 { REVISIONS } else { 0 } {
            // A backward pass knows only the textbook recursion, which a filter's options may depart from.
            let gap = objective.terms(&bfgs.point.x)?.sum() - bfgs.point.value;
            let mut has_changed = gap.abs() > ROUGH + 10.0 * bfgs.noise && !by_steps.replace(true);
            for (n, data) in data.borrow_mut().iter_mut().enumerate() {
                let model = rebuild(&start, &layout.values(n, bfgs.point.x.as_slice()))?;
                let mut grid = build(n, &model)?;
                let is_wider = grid.__widen((&data.readings, &data.inputs))?;
                if is_wider || (revision == 0 && build(n, &model)?.__take_nodes(&grid)?) {
                    (grids.borrow_mut()[n], has_changed) = (Some(grid), true);
                    objective.roughness = GRID_RIPPLE;
                }
                widened[n] |= is_wider;
                has_changed |= data.screen(&mut *build(n, &model)?)?;
            }
            if !has_changed || objective.monitor.is_stopped() {
                break;
            }
            let (point, iterations) =
                (objective.evaluate(bfgs.point.x.clone(), false)?, bfgs.iterations);
            // Gross outliers may have left the first estimate far off.
            (bfgs, verdict, _) = search(objective, point, Starts::Exactly(1), (tolerance, limit));
            bfgs.iterations += iterations;
        }
        Ok::<_, Error>((bfgs, verdict))
    };
    let (mut bfgs, mut verdict) = revise(objective, (bfgs, verdict))?;

    // Asks the gates at a point. Returns whether a verdict has changed, and the log-likelihood that
    // charges for rejected readings.
    let screen = |point: &[f64]| {
        let (mut has_changed, mut sum) = (false, 0.0);
        for (n, data) in data.borrow_mut().iter_mut().enumerate() {
            let mut gated = build(n, &rebuild(&start, &layout.values(n, point))?)?;
            has_changed |= data.screen(&mut *gated)?;
            sum += gated.log_likelihood();
        }
        Ok::<_, Error>((has_changed, sum))
    };
    // Outliers can mask themselves, by inflating the noise until the gates let them in. So the
    // verdicts of the starting model get a turn too.
    if has_gates.get() && limit > 0 && !objective.monitor.is_stopped() {
        let (_, best) = screen(bfgs.point.x.as_slice())?;
        let mut challenge = || {
            screen(origin.as_slice()).ok().filter(|&(has_changed, _)| has_changed)?;
            let point = objective.evaluate(origin.clone(), false).ok()?;
            let (bfgs, verdict, _) = search(objective, point, Starts::Exactly(1), limits);
            let other = revise(objective, (bfgs, verdict)).ok()?;
            (screen(other.0.point.x.as_slice()).ok()?.1 > best).then_some(other)
        };
        match challenge() {
            Some(other) => (bfgs, verdict) = other,
            None => _ = screen(bfgs.point.x.as_slice())?,
        }
    }
    heights.iter_mut().for_each(|height| *height += bfgs.point.value - found);

    let mut joint = conclude(objective, (&start, options.is_robust), &bfgs, &verdict)?;
    for ((fit, data), is_widened) in joint.fits.iter_mut().zip(&*data.borrow()).zip(widened) {
        let is_gated = |&t: &usize| {
            (0..P).any(|p| data.readings[t][p] != data.given[t][p] && !data.given[t][p].is_nan())
        };
        (0..data.given.len()).filter(is_gated).for_each(|t| fit.warn("gated", t));
        let offset = fit.log_likelihood - joint.log_likelihood;
        fit.starts = heights.iter().map(|height| height + offset).collect();
        (fit.evaluations, fit.is_widened) = (objective.monitor.evaluations, is_widened);
    }
    objective.monitor.progress.finish();
    Ok(joint)
}

/// Filters each series with its best model, and says what the search found there.
fn conclude<M: Parametric>(
    objective: &mut Objective<'_, '_>,
    (start, is_robust): (&M, bool),
    bfgs: &Bfgs,
    verdict: &Verdict,
) -> Result<JointFit<M>, Error> {
    let (Objective { layout, passes, .. }, point) = (&*objective, bfgs.point.x.as_slice());
    let (layout, passes, converged) =
        (*layout, *passes, matches!(verdict, Verdict::Maximum { .. }));
    let (active, unidentified, remark) = match verdict {
        Verdict::Maximum { active, unidentified, is_regular } => {
            let remark =
                "no standard errors: the likelihood is flat or not smooth in some direction";
            (&active[..], &unidentified[..], (!is_regular).then_some(remark))
        }
        _ if objective.monitor.is_stopped() => (&[][..], &[][..], Some(STOPPED)),
        Verdict::Unfinished => (&[][..], &[][..], Some(UNFINISHED)),
        Verdict::Rough => (&[][..], &[][..], Some(TOO_ROUGH)),
    };
    let root = match remark {
        None if is_robust => Some(sandwich(objective, bfgs)?),
        None => Some(bfgs.basis.clone()),
        Some(_) => None,
    };
    let mut fits = vec![];
    for (n, places) in layout.places.iter().enumerate() {
        let mut summarise = |values: &[f64]| {
            objective.monitor.evaluations += usize::from(n == 0);
            let mut fit = Fit::new(rebuild(start, values)?);
            fit.log_likelihood =
                passes(n, values, Pass::Steps(&mut |_, health| fit.note(health)))?.0;
            Ok::<_, Error>(fit)
        };
        let own = |place: usize| places.iter().position(|&own| own == place);
        let active: Vec<_> =
            active.iter().filter_map(|&(place, high)| Some((own(place)?, high))).collect();
        let mut values = layout.values(n, point);
        let mut fit = summarise(&values)?;
        // The search stops just short of a bound, which the filter may or may not accept.
        for (entries, end) in
            active.iter().filter_map(|&(c, high)| layout.transform.closed_end(c, high))
        {
            let mut exact = values.clone();
            entries.iter().for_each(|&k| exact[k] = end);
            let is_level = |other: &Fit<M>| {
                (other.log_likelihood - fit.log_likelihood).abs() < TOLERANCE + 4.0 * bfgs.noise
            };
            if let Some(other) = summarise(&exact).ok().filter(is_level) {
                (fit, values) = (other, exact);
            }
        }
        let parameter =
            |c: usize, high: bool| layout.transform.axes[c].parameters[usize::from(high)];
        fit.on_bounds =
            active.iter().map(|&(c, high)| M::PARAMETERS[parameter(c, high)].name).collect();
        let is_named = |&c: &usize| unidentified.contains(&places[c]);
        fit.unidentified = (0..places.len())
            .filter(is_named)
            .map(|c| M::PARAMETERS[parameter(c, false)].name)
            .collect();
        if let Some(root) = &root {
            fit.set_errors(
                &(layout.transform.jacobian(&layout.own(n, point)) * root.select_rows(places)),
            );
        }
        (fit.converged, fit.remark, fit.iterations) = (converged, remark, bfgs.iterations);
        fits.push(fit);
    }
    Ok(JointFit {
        log_likelihood: fits.iter().map(|fit| fit.log_likelihood).sum(),
        fits,
        converged,
    })
}

pub(super) const STOPPED: &str = "the search was stopped";
const UNFINISHED: &str =
    "no maximum was found: the iterations ran out, or there is none that the filter can reach";
const TOO_ROUGH: &str =
    "no maximum can be checked: the likelihood is rough, from rounding or from a random filter";

/// A root of `H⁻¹ S H⁻¹`, where `S` is the outer product of the steps' scores. In the basis, `H` is
/// minus the identity.
fn sandwich(objective: &mut Objective<'_, '_>, bfgs: &Bfgs) -> Result<DMatrix<f64>, Error> {
    let spacing = crate::Number::powf(bfgs.noise, 1.0 / 3.0).max(1e-3);
    let mut scores = vec![];
    for column in bfgs.basis.column_iter() {
        let [up, down] =
            [spacing, -spacing].map(|by| objective.terms(&(&bfgs.point.x + column * by)));
        scores.push((up? - down?) / (2.0 * spacing));
    }
    if scores.is_empty() {
        return Ok(bfgs.basis.clone());
    }
    Ok(&bfgs.basis * DMatrix::from_columns(&scores).qr().r().transpose())
}
