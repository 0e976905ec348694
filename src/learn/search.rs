//! The search for the highest maximum, from one start or from several.

use alloc::{vec, vec::Vec};

use nalgebra::DVector;

use super::ascent::Ascent;
use super::summit::Verdict;
use super::surface::{Spot, Surface};
use crate::Number;
use crate::dist::{Draws, Noise};

/// How many starts to climb from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Starts {
    Exactly(usize),
    /// The user's own, and more only if that leads to a flat place, which may be a saddle.
    Given,
    /// One, and more unless it leads to a maximum with modest standard errors.
    IfInDoubt,
    /// Until several have led to the highest maximum.
    UntilAgreed,
}

/// What is left to gain when hills are compared.
const COARSE: f64 = 2e-3;
/// Climbs that end this close in height count as the same.
const SAME: f64 = 0.05;

/// A lead in log-likelihood that chance hardly gives.
const CLEAR: f64 = 8.0;

pub(super) struct Outcome {
    pub ascent: Ascent,
    pub verdict: Verdict,
    /// The height that each start led to.
    pub heights: Vec<f64>,
}

pub(super) fn search(
    surface: &mut Surface<'_, '_>,
    start: Spot,
    starts: Starts,
    (tolerance, limit): (f64, usize),
) -> Outcome {
    let size = start.point.len();
    let (start, widths) =
        if limit > 0 { surface.settle(start, vec![0.1; size]) } else { (start, vec![0.1; size]) };
    let mut first = Ascent::new(surface, start.clone(), widths, |_| true);
    first.survey(surface);
    let mut scatter = Scatter::new(start, first.widths.clone());
    let mut field = Field {
        climbs: vec![],
        base: scatter.centre.height(),
        tolerance,
        limit,
        coarse_limit: limit.min(40 + 2 * size),
    };
    let starts = if limit == 0 || size == 0 { Starts::Exactly(1) } else { starts };
    match starts {
        Starts::Exactly(1) | Starts::Given | Starts::IfInDoubt => field.climbs.push((first, None)),
        _ => field.enter(surface, first),
    }
    let mut go_on =
        |field: &mut Field, surface: &mut Surface<'_, '_>, least: usize, most: usize| {
            while scatter.drawn + 1 < most && (scatter.drawn + 1 < least || !field.is_agreed(size))
            {
                if let Some(ascent) = scatter.draw(surface) {
                    field.enter(surface, ascent);
                }
            }
            field.choose(surface)
        };
    let most = (4 * size).clamp(12, 48);
    let mut chosen = match starts {
        Starts::Exactly(count) => go_on(&mut field, surface, count, count),
        Starts::UntilAgreed => go_on(&mut field, surface, 3, most),
        Starts::Given | Starts::IfInDoubt => field.choose(surface),
    };
    let (ascent, verdict) = &field.climbs[chosen];
    let (is_top, is_flat, on_bound) = match verdict {
        Some(Verdict::Top { edges, root }) => {
            let is_idle = ascent.free().len() + edges.len() < size;
            (true, root.is_none() || is_idle, !edges.is_empty())
        }
        _ => (false, false, false),
    };
    // A parameter that may lie almost anywhere between its bounds marks a bump on a plateau.
    let is_vague = matches!(verdict, Some(Verdict::Top { root: Some(root), .. })
        if root.column_iter().any(|axis| surface.bounded_length(&axis.into_owned()) > 1.0));
    let count = match starts {
        Starts::Given if is_flat => 4,
        Starts::IfInDoubt if is_flat || is_vague || on_bound || !is_top => 4,
        // Starts agree easily on regimes that are alike, or on one that is never visited.
        Starts::UntilAgreed if is_flat || !is_top => most,
        _ => 0,
    };
    if count > 0 {
        chosen = go_on(&mut field, surface, count, count);
    }
    let heights = field.climbs.iter().map(|climb| climb.0.height()).collect();
    let (ascent, verdict) = field.climbs.swap_remove(chosen);
    Outcome { ascent, verdict: verdict.unwrap_or(Verdict::Unfinished), heights }
}

/// The climbs so far, each with its verdict once it has been finished.
struct Field {
    climbs: Vec<(Ascent, Option<Verdict>)>,
    /// The height of the first start.
    base: f64,
    tolerance: f64,
    limit: usize,
    /// The iterations that a climb gets before it is compared with the others.
    coarse_limit: usize,
}

impl Field {
    fn enter(&mut self, surface: &mut Surface<'_, '_>, mut ascent: Ascent) {
        // Close to the start, where regimes are alike, climbs may meet and still part again.
        let ends =
            self.ended().filter(|end| end.joined.is_none() && end.height() > self.base + CLEAR);
        surface.known = ends.map(|end| end.spot.clone()).collect();
        ascent.climb(surface, self.tolerance.max(COARSE), self.coarse_limit);
        surface.known.clear();
        self.climbs.push((ascent, None));
    }

    /// Leaves out spikes, and the climbs that were cut off, which may be on their way to one.
    fn ended(&self) -> impl Iterator<Item = &Ascent> + Clone {
        let ascents = self.climbs.iter().map(|climb| &climb.0);
        ascents.filter(|end| end.iterations < self.coarse_limit && !is_spike(&end.spot))
    }

    /// Three climbs must have ended at the best height. That is enough only for a small model whose
    /// top stands clear of the start and of all other tops.
    fn is_agreed(&self, size: usize) -> bool {
        let heights = self.ended().map(Ascent::height);
        let best = heights.clone().fold(f64::MIN, f64::max);
        let within = |gap: f64| heights.clone().filter(|&height| height > best - gap).count();
        let is_plain = best > self.base + CLEAR && within(CLEAR) == within(SAME);
        let least = match is_plain {
            true if size <= 6 => 0,
            true => size.min(12),
            false => (3 * size).min(24),
        };
        within(SAME) >= 3 && self.climbs.len() >= least
    }

    /// Finishes climbs from the highest down, until one is a maximum; if none is, the first stands.
    /// Among equals the earliest wins, so that regimes keep the order that the start gave them.
    /// Spikes come last.
    fn choose(&mut self, surface: &mut Surface<'_, '_>) -> usize {
        let own = self.climbs.iter().enumerate().filter(|(_, climb)| climb.0.joined.is_none());
        let mut left: Vec<_> =
            own.map(|(n, (end, _))| (n, is_spike(&end.spot), end.height())).collect();
        while !left.is_empty() {
            let only_spikes = left.iter().all(|climb| climb.1);
            let heights = left.iter().map(|c| if c.1 == only_spikes { c.2 } else { f64::MIN });
            let best = heights.clone().fold(f64::MIN, f64::max);
            let place = { heights }.position(|height| height >= best - 5.0 * COARSE);
            let n = left.remove(place.unwrap_or(0)).0;
            let (ascent, verdict) = &mut self.climbs[n];
            let finish = || ascent.finish(surface, self.tolerance, self.limit);
            if matches!(verdict.get_or_insert_with(finish), Verdict::Top { .. }) {
                return n;
            }
        }
        0
    }
}

/// Whether a handful of readings are fitted fifty times as closely as the rest. A regime can
/// always shrink onto a few that happen to lie close together, and gain what it likes by that.
fn is_spike(spot: &Spot) -> bool {
    let mut terms: Vec<_> = spot.terms.iter().copied().filter(|&term| term != 0.0).collect();
    let handful = (2 * spot.point.len()).min(terms.len() / 10);
    handful > 0 && {
        let (highest, &mut next, _) = terms.select_nth_unstable_by(handful, |a, b| b.total_cmp(a));
        highest.iter().any(|&term| term > next + 4.0)
    }
}

/// Further starts, at distances that do not depend on the data's units.
struct Scatter {
    centre: Spot,
    widths: Vec<f64>,
    /// For each coordinate, a move that changes a typical step's log-density markedly.
    spreads: Vec<f64>,
    draws: Draws,
    drawn: usize,
}

impl Scatter {
    fn new(centre: Spot, widths: Vec<f64>) -> Self {
        Self { centre, widths, spreads: vec![], draws: Draws::new(0), drawn: 0 }
    }

    fn spread(&self, surface: &mut Surface<'_, '_>, k: usize) -> f64 {
        let target = 0.35 * Number::sqrt(surface.steps as f64);
        let (guess, longest) = match surface.axes[k].is_bounded() {
            true => (1.0, 1.0),
            false => (target * self.widths[k], 100.0 * target * self.widths[k]),
        };
        let found = surface.reach(&self.centre, k, (guess, longest), target);
        found.map_or(guess, |spot| spot.point[k] - self.centre.point[k])
    }

    fn draw(&mut self, surface: &mut Surface<'_, '_>) -> Option<Ascent> {
        if self.drawn == 0 {
            self.spreads = (0..self.widths.len()).map(|k| self.spread(surface, k)).collect();
        }
        self.drawn += 1;
        let reach = [1.0, 1.0, 1.5, 1.0, 2.0, 1.0, 1.5, 3.0][self.drawn % 8];
        let shock = |k: usize, _| reach * self.spreads[k] * Noise::<f64>::normal(&mut self.draws);
        let shift = DVector::from_fn(self.spreads.len(), shock);
        let spot = [1.0, 0.5, 0.2, 0.05].into_iter().find_map(|share| {
            let spot = surface.along(&self.centre, &shift, share)?;
            (self.centre.rise_to(&spot) > -10.0 * surface.steps as f64).then_some(spot)
        })?;
        Some(Ascent::new(surface, spot, self.widths.clone(), |_| true))
    }
}
