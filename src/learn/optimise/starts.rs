//! The search for the highest maximum, from one start or from several.

use alloc::{vec, vec::Vec};

use nalgebra::DVector;

use super::bounds::VAGUE;
use super::maximum::COARSE;
use super::{Bfgs, Objective, Point, Verdict};
use crate::Number;
use crate::dist::{Draws, Noise};
use crate::learn::parameters::Kind;

/// How many starts to climb from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(in crate::learn) enum Starts {
    Exactly(usize),
    /// The user's own, and more only if that leads to a flat place, which may be a saddle.
    Given,
    /// One, and more unless it leads to a maximum with modest standard errors.
    IfInDoubt,
    /// Until several have led to the highest maximum.
    UntilAgreed,
}

/// Climbs that end this close in height count as the same.
const SAME: f64 = 0.05;
/// A lead in log-likelihood that chance hardly gives.
const CLEAR: f64 = 8.0;
/// The starts that are taken if the first leaves a doubt.
const IN_DOUBT: usize = 4;
/// A frequency gets four times this many starts across its range, and then a scan of at most so many points.
const FREQUENCY_STARTS: usize = 10;
const FREQUENCY_SCAN: usize = 4000;
/// A marked change in a step's log-density.
const MARKED: f64 = 0.35;
/// The scatter of starts grows by this share of the first, up to so many times that.
const WIDENING: f64 = 0.75;
const WIDEST_SCATTER: f64 = 3.0;
/// The logit of 0.95.
const LASTING: f64 = 3.0;
/// A handful of log-densities that exceed the rest by this much make a spike.
const SPIKE: f64 = 4.0;

struct Climb {
    bfgs: Bfgs,
    /// Once it has been finished.
    verdict: Option<Verdict>,
    is_spike: bool,
}

struct Search<'s, 'a, 'b> {
    objective: &'s mut Objective<'a, 'b>,
    first: Bfgs,
    climbs: Vec<Climb>,
    draws: Draws,
    drawn: usize,
    spreads: Vec<f64>,
    tolerance: f64,
    limit: usize,
    /// The iterations that a climb gets before it is compared with the others.
    coarse_limit: usize,
}

/// Returns the best climb, its verdict, and the value that each start led to.
pub(in crate::learn) fn search(
    objective: &mut Objective<'_, '_>,
    start: Point,
    starts: Starts,
    (tolerance, limit): (f64, usize),
) -> (Bfgs, Verdict, Vec<f64>) {
    let size = start.x.len();
    let scaled = if limit > 0 { objective.scale_to_data(start.clone()) } else { start.clone() };
    let mut first = Bfgs::new(objective, scaled, &|_| true);
    if limit == 0 {
        first.point = start;
    }
    let starts = if limit == 0 || size == 0 { Starts::Exactly(1) } else { starts };
    let (coarse_limit, draws) = (limit.min(60 + 6 * size), Draws::new(0));
    let mut search = Search {
        objective,
        first,
        climbs: vec![],
        draws,
        drawn: 1,
        spreads: vec![],
        tolerance,
        limit,
        coarse_limit,
    };
    let frequencies = (0..size).filter(|&k| search.objective.layout.axes[k].frequency.is_some());
    let frequencies: Vec<_> =
        frequencies.filter(|_| matches!(starts, Starts::IfInDoubt | Starts::UntilAgreed)).collect();
    let is_alone = matches!(starts, Starts::Exactly(1) | Starts::Given | Starts::IfInDoubt);
    search.enter(search.first.clone(), is_alone && frequencies.is_empty());
    frequencies.iter().for_each(|&k| search.cover(k));

    let most = (4 * size).clamp(12, 48);
    let mut chosen = match starts {
        Starts::Exactly(count) => search.go_on(count, count),
        Starts::UntilAgreed => search.go_on(3, most),
        Starts::Given | Starts::IfInDoubt => search.choose(),
    };
    let Climb { bfgs, verdict, .. } = &search.climbs[chosen];
    let is_regular = matches!(verdict, Some(Verdict::Maximum { is_regular: true, .. }));
    // A parameter that may lie almost anywhere between its bounds marks a bump on a plateau.
    let is_vague = |k: usize| {
        search.objective.layout.axes[k].kind == Kind::Shape && bfgs.basis.row(k).norm() > VAGUE
    };
    let count = match starts {
        Starts::Given if !is_regular && matches!(verdict, Some(Verdict::Maximum { .. })) => {
            IN_DOUBT
        }
        Starts::IfInDoubt if !is_regular || (0..size).any(is_vague) => IN_DOUBT,
        // Starts agree easily on regimes that are alike, or on one that is never visited.
        Starts::UntilAgreed if !is_regular => most,
        _ => 0,
    };
    if count > 0 {
        chosen = search.go_on(count, count);
    }
    let values = search.climbs.iter().map(|climb| climb.bfgs.point.value).collect();
    let Climb { bfgs, verdict, .. } = search.climbs.swap_remove(chosen);
    (bfgs, verdict.unwrap_or(Verdict::Unfinished), values)
}

impl Search<'_, '_, '_> {
    /// Climbs far enough to compare it with others, unless it `is_alone`.
    fn enter(&mut self, mut bfgs: Bfgs, is_alone: bool) {
        let mut is_spike = false;
        if !is_alone {
            bfgs.climb(self.objective, self.tolerance.max(0.1 * COARSE), self.coarse_limit);
            // A regime can always shrink onto a few readings that happen to lie close together, and
            // gain what it likes by that.
            let mut terms: Vec<f64> =
                self.objective.terms(&bfgs.point.x).map_or(vec![], |terms| terms.data.into());
            terms.retain(|&term| term != 0.0);
            terms.sort_by(|a, b| b.total_cmp(a));
            let handful = (2 * bfgs.point.x.len()).min(terms.len() / 10);
            is_spike = handful > 0 && terms[0] > terms[handful] + SPIKE;
        }
        self.climbs.push(Climb { bfgs, verdict: None, is_spike });
    }

    fn start_at(&mut self, point: Point) {
        let bfgs = Bfgs::new(self.objective, point, &|_| true);
        self.enter(bfgs, false);
    }

    /// Starts all over the range of a frequency or a period, whose hills are too narrow to be found
    /// from afar. Then it scans that range about the best climb, as finely as the series resolves it.
    fn cover(&mut self, k: usize) {
        let Some((low, high)) = self.objective.layout.axes[k].frequency else { return };
        let steps = self.objective.extent.steps;
        // As shares of the range: even in the value, or in its logarithm, or in its inverse.
        let least = (low / high).max(1.0 / steps as f64);
        let even = |u: f64| u;
        let geometric = |u: f64| (Number::powf(least, u) - least) / (1.0 - least);
        let inverse = |u: f64| (least / (least + u * (1.0 - least)) - least) / (1.0 - least);
        let across = |objective: &mut Objective<'_, '_>,
                      from: &Point,
                      spread: &dyn Fn(f64) -> f64,
                      count: usize| {
            let shares = (0..count).map(|n| spread((n as f64 + 0.5) / count as f64));
            shares
                .filter_map(|share| objective.with(from, k, Number::ln(share / (1.0 - share))))
                .collect::<Vec<_>>()
        };
        // A cycle that dies out at once has no frequency to speak of, so half the starts have each
        // other bounded parameter, as its damping, near its upper bound.
        let mut lasting = self.first.point.clone();
        let is_shape = |c: &usize| {
            self.objective.layout.axes[*c].kind == Kind::Shape
                && self.objective.layout.axes[*c].frequency.is_none()
        };
        (0..lasting.x.len())
            .filter(is_shape)
            .for_each(|c| lasting.x[c] = lasting.x[c].max(LASTING));
        for from in [self.first.point.clone(), lasting] {
            for spread in [&even as &dyn Fn(f64) -> f64, &geometric] {
                across(self.objective, &from, spread, FREQUENCY_STARTS)
                    .into_iter()
                    .for_each(|point| self.start_at(point));
            }
        }
        for spread in [&even as &dyn Fn(f64) -> f64, &inverse] {
            let best = self.climbs[self.ranked()[0]].bfgs.point.clone();
            let points = across(self.objective, &best, spread, (2 * steps).min(FREQUENCY_SCAN));
            let peak = |n: &usize| points[*n].value > points[n - 1].value.max(points[n + 1].value);
            let mut peaks: Vec<_> = (1..points.len().saturating_sub(1)).filter(peak).collect();
            peaks.sort_by(|&a, &b| points[b].value.total_cmp(&points[a].value));
            peaks.into_iter().take(IN_DOUBT).for_each(|n| self.start_at(points[n].clone()));
        }
        // Any further frequency, and any further start, begins from this one's best.
        let best = self.climbs[self.ranked()[0]].bfgs.point.x[k];
        if let Some(point) = self.objective.with(&self.first.point, k, best) {
            self.first.point = point;
        }
    }

    /// Scatters starts about the first, at distances that do not depend on the data's units, until
    /// there are at `least` so many that agree or at `most` so many. Returns the best climb.
    fn go_on(&mut self, least: usize, most: usize) -> usize {
        let (steps, axes) = (self.objective.extent.steps as f64, &self.objective.layout.axes);
        while self.drawn < most && (self.drawn < least || !self.is_agreed()) {
            // Starts that fall back on one hill were too near, so each of them widens the next.
            let best = self.climbs[self.ranked()[0]].bfgs.point.value;
            let repeats = self
                .climbs
                .iter()
                .filter(|climb| (climb.bfgs.point.value - best).abs() < SAME)
                .count();
            let reach = (1.0 + WIDENING * (repeats.max(1) - 1) as f64).min(WIDEST_SCATTER);
            self.drawn += 1;
            if self.spreads.is_empty() {
                self.spreads = (0..axes.len()).map(|k| self.spread(k)).collect();
            }
            let shift = DVector::from_fn(axes.len(), |k, _| {
                reach * self.spreads[k] * Noise::<f64>::normal(&mut self.draws)
            });
            let centre = &self.first.point;
            let sane = |share: f64| {
                self.objective
                    .along(centre, &shift, share)
                    .filter(|point| point.value > centre.value - 10.0 * steps)
            };
            if let Some(point) = [1.0, 0.5, 0.2, 0.05].into_iter().find_map(sane) {
                self.start_at(point);
            }
        }
        self.choose()
    }

    /// A move of a coordinate that changes a typical step's log-density markedly.
    fn spread(&mut self, k: usize) -> f64 {
        let (steps, centre) = (self.objective.extent.steps as f64, &self.first.point);
        if self.objective.layout.axes[k].is_bounded() {
            return 1.0;
        }
        // What belongs to one regime matters less and less as it moves on.
        let least = MARKED * Number::sqrt(steps) * self.first.widths[k];
        let is_marked = |&spread: &f64| {
            let sides =
                [spread, -spread].map(|by| self.objective.with(centre, k, centre.x[k] + by));
            let changes = sides
                .map(|side| side.map_or(f64::INFINITY, |side| (side.value - centre.value).abs()));
            changes[0] + changes[1] > 0.5 * MARKED * MARKED * steps
        };
        [1.0, 2.0, 4.0, 8.0]
            .into_iter()
            .map(|factor| factor * least)
            .find(is_marked)
            .unwrap_or(16.0 * least)
    }

    /// Three climbs must have ended at the best height. That is enough only for a small model whose
    /// maximum stands clear of the start and of all others.
    fn is_agreed(&self) -> bool {
        // A climb that was cut off may be on its way to a spike.
        let ended = self
            .climbs
            .iter()
            .filter(|climb| !climb.is_spike && climb.bfgs.iterations < self.coarse_limit);
        let (values, size) = (ended.map(|climb| climb.bfgs.point.value), self.first.widths.len());
        let best = values.clone().fold(f64::MIN, f64::max);
        let within = |gap: f64| values.clone().filter(|&value| value > best - gap).count();
        let least = match best > self.first.point.value + CLEAR && within(CLEAR) == within(SAME) {
            true if size <= 6 => 0,
            true => size.min(12),
            false => (3 * size).min(24),
        };
        within(SAME) >= 3 && self.climbs.len() >= least
    }

    /// The climbs from the highest down, with spikes last. Among equals the earliest comes first, so
    /// that regimes keep the order that the start gave them.
    fn ranked(&self) -> Vec<usize> {
        let key = |n: usize| (!self.climbs[n].is_spike, self.climbs[n].bfgs.point.value);
        let mut order: Vec<_> = (0..self.climbs.len()).collect();
        order.sort_by(|&a, &b| key(b).0.cmp(&key(a).0).then(key(b).1.total_cmp(&key(a).1)));
        let best = key(order[0]);
        let equals = order
            .iter()
            .take_while(|&&n| key(n).0 == best.0 && key(n).1 > best.1 - 5.0 * COARSE)
            .count();
        order[..equals].sort_unstable();
        order
    }

    /// Finishes climbs in that order, until one is a maximum. If none is, the first stands.
    fn choose(&mut self) -> usize {
        let order = self.ranked();
        let is_maximum = |&n: &usize| {
            let Climb { bfgs, verdict, .. } = &mut self.climbs[n];
            let finish = || bfgs.finish(self.objective, self.tolerance, self.limit);
            matches!(verdict.get_or_insert_with(finish), Verdict::Maximum { .. })
        };
        order.into_iter().find(is_maximum).unwrap_or(0)
    }
}
