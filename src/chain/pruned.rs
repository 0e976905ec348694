//! The passes for a huge, sparse chain, over only the states that hold any weight.
//!
//! A step costs the support's size times the moves from each state, however many states there are.
//! A state whose weight falls below 10⁻¹⁵⁰ leaves the support.

use alloc::{vec, vec::Vec};

use super::Belief;
use crate::numeric::GROUP;
use crate::{Error, Number, SimdLevel};

/// How many states a filter keeps after each step.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Pruning {
    /// All of them: exact, at a cost that grows with the catalog.
    None,
    /// This many of the heaviest, ties going to the lower index. The true state is often among the
    /// light ones that go, and the track is then lost.
    Heaviest(usize),
    /// This many, such that each state's expected weight is unchanged (Fearnhead and Clifford,
    /// 2003): the heavy ones as they are, and a systematic sample of the rest.
    Unbiased(usize),
}

/// The same number of moves from every state.
#[derive(Clone, Debug)]
pub(crate) struct Rows {
    pub width: usize,
    pub destinations: Vec<u32>,
    /// None is zero.
    pub probabilities: Vec<f64>,
}

impl Rows {
    pub fn states(&self) -> usize {
        self.destinations.len() / self.width
    }

    #[inline(always)]
    pub fn moves(&self, state: u32) -> impl Iterator<Item = (u32, f64)> + Clone {
        let row = state as usize * self.width..(state as usize + 1) * self.width;
        self.destinations[row.clone()].iter().copied().zip(self.probabilities[row].iter().copied())
    }

    /// Turns `smoothed` from the smoothed weights of the `next` support into those of `support`.
    /// `dense` has a zero for each state, before and after.
    pub fn trace_back(
        &self,
        support: &[Entry],
        next: &[Entry],
        smoothed: &mut Vec<f64>,
        dense: &mut [f64],
    ) {
        next.iter()
            .zip(&*smoothed)
            .for_each(|(entry, later)| dense[entry.state as usize] = later / entry.prior);
        let pulled = |entry: &Entry| {
            entry.weight * self.moves(entry.state).map(|(j, p)| p * dense[j as usize]).sum::<f64>()
        };
        smoothed.clear();
        smoothed.extend(support.iter().map(pulled));
        next.iter().for_each(|entry| dense[entry.state as usize] = 0.0);
        let inverse = sum(smoothed).recip();
        smoothed.iter_mut().for_each(|weight| *weight = (*weight * inverse).flushed());
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Entry {
    pub state: u32,
    /// The state's predicted probability, before the observation and the pruning.
    pub prior: f64,
    pub weight: f64,
}

/// Room for one step's work. Between steps, `dense` is all zeros.
#[derive(Clone, Debug)]
pub(crate) struct Workspace {
    dense: Vec<f64>,
    states: Vec<u32>,
    columns: [Vec<f64>; 3],
    count: usize,
}

impl Workspace {
    pub const BYTES_PER_STATE: usize = 36;

    pub fn new(states: usize) -> Self {
        // Written to now, so that no step meets a page fault.
        let column = || core::hint::black_box(vec![1.0; states.next_multiple_of(GROUP)]);
        let mut dense = column();
        dense.fill(0.0);
        Self {
            dense,
            states: vec![1; states + 1],
            columns: [column(), column(), column()],
            count: 0,
        }
    }

    /// Makes every state a candidate, with these probabilities or with equal ones.
    pub fn spread(&mut self, prior: Option<&[f64]>) {
        self.count = self.states.len() - 1;
        for i in 0..self.count {
            (self.states[i], self.columns[0][i]) =
                (i as u32, prior.map_or(1.0 / self.count as f64, |prior| prior[i]));
        }
    }

    /// Makes candidates of the states that the `support` leads to.
    pub fn predict(&mut self, rows: &Rows, support: &[Entry]) {
        let (dense, states, mut count) = (&mut self.dense[..], &mut self.states[..], 0);
        if support.len() * 4 < dense.len() {
            for entry in support {
                for (j, probability) in rows.moves(entry.state) {
                    let before = dense[j as usize];
                    dense[j as usize] = before + entry.weight * probability;
                    // Written every time and kept if new, since a branch here would be unpredictable.
                    states[count] = j;
                    count += usize::from(before.to_bits() == 0);
                }
            }
        } else {
            // A wide support is better listed in order, for the next step's cache.
            for entry in support {
                rows.moves(entry.state).for_each(|(j, p)| dense[j as usize] += entry.weight * p);
            }
            for j in 0..rows.states() {
                states[count] = j as u32;
                count += usize::from(dense[j] > 0.0);
            }
        }
        for (prior, &j) in self.columns[0].iter_mut().zip(&states[..count]) {
            *prior = core::mem::take(&mut dense[j as usize]);
        }
        self.count = count;
    }

    /// Weighs the candidates, if there is an observation. Returns its log-density.
    pub fn update(
        &mut self,
        level: SimdLevel,
        log_likelihood: Option<impl Fn(u32) -> f64>,
        step: u64,
    ) -> Result<f64, Error> {
        let (count, padded) = (self.count, self.count.next_multiple_of(GROUP));
        let [prior, logs, weights] = self.columns.each_mut().map(|column| &mut column[..padded]);
        let Some(log_likelihood) = log_likelihood else {
            weights.iter_mut().zip(&*prior).for_each(|(weight, prior)| *weight = prior.flushed());
            return Ok(0.0);
        };
        prior[count..].fill(0.0);
        logs[count..].fill(f64::NEG_INFINITY);
        logs.iter_mut()
            .zip(&self.states[..count])
            .for_each(|(log, &state)| *log = log_likelihood(state));
        let mut belief = Belief { prior, logs, weights, log_density: 0.0 };
        belief.update_in_logs(level, step)?;
        Ok(belief.log_density)
    }

    /// Writes the candidates that survive into `kept`, and returns how many there are.
    pub fn prune(&mut self, pruning: Pruning, uniform: f64, kept: &mut [Entry]) -> usize {
        let [prior, scratch, weights] =
            self.columns.each_mut().map(|column| &mut column[..self.count]);
        let (mut count, states) = (0, &self.states[..self.count]);
        let live = weights.iter().filter(|&&weight| weight > 0.0).count();
        // `kept` has a spare place at its end, for the same reason as `states`.
        let mut offer = |i: usize, weight: f64, taken: bool| {
            kept[count] = Entry { state: states[i], prior: prior[i], weight };
            count = (count + usize::from(taken)).min(kept.len() - 1);
        };
        match pruning {
            Pruning::Heaviest(limit) if live > limit => {
                scratch.copy_from_slice(weights);
                let least = *scratch.select_nth_unstable_by(limit - 1, |a, b| b.total_cmp(a)).1;
                let room = limit - weights.iter().filter(|&&weight| weight > least).count();
                (0..states.len()).for_each(|i| {
                    scratch[i] = if weights[i] == least { states[i].into() } else { f64::MAX }
                });
                let last = *scratch.select_nth_unstable_by(room - 1, f64::total_cmp).1 as u32;
                let taken =
                    |i: usize| weights[i] > least || weights[i] == least && states[i] <= last;
                let total: f64 = (0..states.len()).filter(|&i| taken(i)).map(|i| weights[i]).sum();
                (0..states.len()).for_each(|i| offer(i, weights[i] / total, taken(i)));
            }
            Pruning::Unbiased(limit) if live > limit => {
                let level = water_level(weights, scratch, limit);
                // In fixed point, a light state is taken when the running sum passes a whole number.
                const ONE: f64 = (1u64 << 40) as f64;
                let (mut position, scale) = ((uniform * ONE) as i64, ONE / level);
                for (i, &weight) in weights.iter().enumerate() {
                    let next = position + (weight * scale).at_most(ONE) as i64;
                    offer(i, weight.at_least(level), next >> 40 != position >> 40);
                    position = next;
                }
            }
            _ => (0..states.len()).for_each(|i| offer(i, weights[i], weights[i] > 0.0)),
        }
        count
    }
}

/// In eight parts, so that no addition waits for the one before.
fn sum(values: &[f64]) -> f64 {
    let (groups, rest) = values.as_chunks::<8>();
    let parts =
        groups.iter().fold([0.0; 8], |sums, group| core::array::from_fn(|k| sums[k] + group[k]));
    parts.iter().chain(rest).sum()
}

/// The `c` at which `Σ min(1, weight / c)` is `limit`. More than `limit` weights are positive.
fn water_level(weights: &[f64], scratch: &mut [f64], limit: usize) -> f64 {
    scratch.copy_from_slice(weights);
    let (mut level, mut light) = (sum(weights) / limit as f64, weights.len());
    // Each round sets the weights above the level aside, which can only lower it.
    loop {
        let before = core::mem::take(&mut light);
        for i in 0..before {
            scratch[light] = scratch[i];
            light += usize::from(scratch[i] < level);
        }
        let room = limit.saturating_sub(weights.len() - light);
        if light == before || room == 0 {
            return level;
        }
        level = sum(&scratch[..light]) / room as f64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pruned(weights: &[f64], pruning: Pruning, uniform: f64) -> Vec<f64> {
        let (mut work, mut kept, mut found) =
            (Workspace::new(weights.len()), [Entry::default(); 9], vec![0.0; weights.len()]);
        work.spread(Some(weights));
        work.update(SimdLevel::best(), None::<fn(u32) -> f64>, 0).unwrap();
        let count = work.prune(pruning, uniform, &mut kept);
        kept[..count].iter().for_each(|entry| found[entry.state as usize] = entry.weight);
        found
    }

    #[test]
    fn unbiased_pruning_keeps_every_expected_weight() {
        let (weights, mut mean) = ([0.05, 0.5, 0.0, 0.1, 0.25, 0.02, 0.08], [0.0; 7]);
        for n in 0..1000 {
            let found = pruned(&weights, Pruning::Unbiased(4), (f64::from(n) + 0.5) / 1000.0);
            assert_eq!(
                (found.iter().filter(|&&w| w > 0.0).count(), found[1], found[4]),
                (4, 0.5, 0.25)
            );
            (0..7).for_each(|i| mean[i] += found[i] / 1000.0);
        }
        assert!((0..7).all(|i| (mean[i] - weights[i]).abs() <= 0.125 / 1000.0), "{mean:?}");
    }

    #[test]
    fn the_heaviest_are_kept_with_ties_to_the_lower_index() {
        let found = pruned(&[0.125, 0.125, 0.25, 0.125, 0.25, 0.125], Pruning::Heaviest(3), 0.5);
        assert_eq!(found, [0.2, 0.0, 0.4, 0.0, 0.4, 0.0]);
    }
}
