//! The filter over a window of the data, and the slopes of its loss, by a pass back through it.

use alloc::vec;
use alloc::vec::Vec;

use super::pack::{Pack, WIDTH};
use super::parameters::{Parameters, Shape};
use crate::Number;
use crate::switching::training::count;
use crate::switching::training::data::{Data, Span};

/// The steps through which a slope is followed back.
pub(super) const WINDOW: usize = 128;

/// The loss is the filter's mean squared error, with this much of the smoother's, and of the
/// readings' negative log-likelihood. Those two keep the regimes true to their meaning.
const SMOOTHING: f32 = 0.3;
const LIKELIHOOD: f32 = 1.5;

/// Some spans end to end, cut into [`WIDTH`] stretches. A last stretch that is short goes round.
pub(super) struct Course {
    /// For each step: 0 where a span or a stretch starts and else 1, the states, the observations.
    packs: Vec<Pack>,
    pub windows: usize,
}

impl Course {
    pub fn new(data: &Data, spans: &[Span]) -> Self {
        let (rows, width): (usize, _) = (spans.iter().map(Span::len).sum(), data.columns.len());
        let windows = rows.div_ceil(WIDTH * WINDOW);
        let (steps, mut spans) = (windows * WINDOW, spans.iter().cycle());
        let (mut packs, mut span) = (vec![Pack::ZERO; steps * (1 + width)], 0..0);
        count!(lane < WIDTH => count!(step < steps => {
            let packs = &mut packs[step * (1 + width)..];
            if span.start == span.end {
                span = spans.next().cloned().unwrap_or_default();
            } else if step > 0 {
                packs[0].0[lane] = 1.0;
            }
            let row = data.row(span.start);
            count!(column < width => packs[1 + column].0[lane] = row[column] as f32);
            span.start += 1;
        }));
        Self { packs, windows }
    }

    pub fn window(&self, index: usize) -> &[Pack] {
        let length = self.packs.len() / self.windows;
        &self.packs[index % self.windows * length..][..length]
    }
}

/// Where each part lies in what a step records of a regime.
#[derive(Clone, Copy)]
pub(super) struct Record {
    /// The state's mean, less the regime's level.
    pub offset: usize,
    /// That before the step, times the probability before it.
    pub carried: usize,
    /// The mean of the offsets of the regimes that this one came from.
    pub mixed: usize,
    features: usize,
    whitened: usize,
    pub length: usize,
}

impl Record {
    pub const PROBABILITY: usize = 0;
    /// The probability before the step.
    pub const BEFORE: usize = 1;
    pub const INVERSE_PRIOR: usize = 2;

    fn new(shape: &Shape) -> Self {
        let [offset, carried, mixed, features] = [0, 1, 2, 3].map(|n| 3 + n * shape.states);
        let whitened = features + shape.features;
        Self { offset, carried, mixed, features, whitened, length: whitened + shape.observations }
    }
}

pub(super) struct Pass {
    shape: Shape,
    pub record: Record,
    /// The regimes after the window before, and then after each step.
    pub trace: Vec<Pack>,
    /// The estimate less the true state, at each step.
    pub misses: Vec<Pack>,
    /// [`Parameters::plain`].
    pub plain: Vec<f32>,
    latest_reading: Vec<Pack>,
}

impl Pass {
    pub fn new(Parameters { shape, shares, .. }: &Parameters) -> Self {
        let (shape, record) = (*shape, Record::new(shape));
        let mut trace = vec![Pack::ZERO; (WINDOW + 1) * shape.regimes * record.length];
        for (regime, &share) in
            trace.chunks_mut(record.length).skip(WINDOW * shape.regimes).zip(shares)
        {
            regime[Record::PROBABILITY] = Pack::of(share);
        }
        Self {
            shape,
            record,
            trace,
            misses: vec![Pack::ZERO; WINDOW * shape.states],
            plain: vec![],
            latest_reading: vec![Pack::ZERO; shape.observations],
        }
    }

    /// Filters a window, going on from the last. Returns the mean squared error.
    pub fn filter(&mut self, parameters: &Parameters, window: &[Pack]) -> f64 {
        self.plain = parameters.plain().iter().map(|&value| value as f32).collect();
        self.trace.copy_within(WINDOW * self.shape.regimes * self.record.length.., 0);
        self.forwards(parameters, window);
        let mut squares = Pack::ZERO;
        self.misses.iter().for_each(|miss| squares.add_product(miss, miss));
        squares.sum() / (self.misses.len() * WIDTH) as f64
    }

    /// The slopes of the loss per step, over the window that was filtered last.
    pub fn slopes(&self, parameters: &Parameters, window: &[Pack]) -> Vec<f64> {
        let mut sums = vec![Pack::ZERO; self.plain.len()];
        self.backwards(window, &mut sums);
        let mut slopes: Vec<_> =
            sums.iter().map(|sum| sum.sum() / (WINDOW * WIDTH) as f64).collect();
        parameters.chain_rule(&self.plain, &mut slopes);
        slopes
    }

    fn forwards(&mut self, parameters: &Parameters, window: &[Pack]) {
        let (shape, at, plain) = (self.shape, self.record, &self.plain[..]);
        let Shape { regimes, states, observations, features, .. } = shape;
        let (usual, shares) = (&parameters.usual[..], &parameters.shares[..]);
        let (trace, misses) = (&mut self.trace[..], &mut self.misses[..]);
        let (latest, stride) = (&mut self.latest_reading[..], regimes * at.length);
        let log_peak = |j| {
            let sharpness = |p| Number::ln(f64::from(plain[shape.of_sharpness(j, p)]));
            (0..observations).map(sharpness).sum::<f64>() as f32
        };
        let log_peaks = &(0..regimes).map(log_peak).collect::<Vec<_>>()[..];
        count!(step < WINDOW => {
            let row = &window[step * (1 + states + observations)..];
            let (goes_on, truth, reading) = (row[0], &row[1..], &row[1 + states..]);
            let (old, new) = trace[step * stride..].split_at_mut(stride);
            count!(i < regimes => {
                let own = i * at.length;
                let kept = old[own + Record::PROBABILITY] * goes_on;
                new[own + Record::BEFORE] = kept - (goes_on - 1.0) * shares[i];
                count!(d < states => new[own + at.carried + d] = kept * old[own + at.offset + d]);
            });
            let mut peak = Pack::of(f32::MIN);
            count!(j < regimes => {
                let (own, values) = (j * at.length, &plain[j * shape.row..]);
                let (moves, mut prior) = (&plain[shape.of_move(0, j)..], Pack::ZERO);
                count!(i < regimes => prior.add_scaled(&new[i * at.length + Record::BEFORE], moves[i * (shape.row - 1)]));
                let inverse = prior.recip();
                new[own + Record::INVERSE_PRIOR] = inverse;
                count!(d < states => {
                    let mut sum = Pack::ZERO;
                    count!(i < regimes => sum.add_scaled(&new[i * at.length + at.carried + d], moves[i * (shape.row - 1)]));
                    new[own + at.mixed + d] = sum * inverse;
                });

                let (own, mut squares) = (&mut new[own..], Pack::ZERO);
                count!(p < observations => {
                    let surprise = reading[p] - values[shape.centre + p];
                    own[at.features + p] = surprise;
                    own[at.features + observations + p] = surprise.max(Pack::ZERO - surprise) - usual[j * observations + p];
                    if features > 2 * observations {
                        own[at.features + 2 * observations + p] = latest[p] * goes_on;
                    }
                    let mut sum = Pack::ZERO;
                    count!(q < p + 1 => sum.add_scaled(&own[at.features + q], values[shape.whitener + p * observations + q]));
                    own[at.whitened + p] = sum;
                    squares.add_product(&sum, &sum);
                });
                own[Record::PROBABILITY] = squares * -0.5 + log_peaks[j];
                peak = peak.max(own[Record::PROBABILITY]);
                count!(a < states => {
                    let mut sum = Pack::of(values[shape.drift + a]);
                    count!(b < states => sum.add_scaled(&own[at.mixed + b], values[shape.matrix + a * states + b]));
                    count!(n < features => sum.add_scaled(&own[at.features + n], values[shape.gains + a * features + n]));
                    own[at.offset + a] = sum;
                });
            });
            let mut total = Pack::ZERO;
            count!(j < regimes => {
                let own = &mut new[j * at.length..];
                own[Record::PROBABILITY] = (own[Record::PROBABILITY] - peak).exp_weight() * own[Record::INVERSE_PRIOR].recip();
                total = total + own[Record::PROBABILITY];
            });
            let inverse = total.recip();
            count!(j < regimes => new[j * at.length + Record::PROBABILITY] = new[j * at.length + Record::PROBABILITY] * inverse);
            count!(d < states => {
                let mut miss = Pack::ZERO - truth[d];
                count!(j < regimes => {
                    let mean = new[j * at.length + at.offset + d] + plain[j * shape.row + shape.level + d];
                    miss.add_product(&new[j * at.length + Record::PROBABILITY], &mean);
                });
                misses[step * states + d] = miss;
            });
            count!(p < observations => latest[p] = reading[p]);
        });
    }

    /// Adds the slopes in the plain values to `sums`. The smoother's probabilities count as given,
    /// and so does a centre within the features, since the drift makes up for that.
    fn backwards(&self, window: &[Pack], sums: &mut [Pack]) {
        let (shape, at, plain, trace) = (self.shape, self.record, &self.plain[..], &self.trace[..]);
        let Shape { regimes, states, observations, features, .. } = shape;
        let (stride, weight) = (regimes * at.length, 2.0 / states as f32);
        let mut room = vec![Pack::ZERO; regimes * (4 + 2 * states)];
        // The slopes in each regime's probability, prior, offset and unnormalised mixed offset.
        let (by_probability, room) = room.split_at_mut(regimes);
        let (by_prior, room) = room.split_at_mut(regimes);
        let (by_offset, room) = room.split_at_mut(regimes * states);
        let (by_mixed, room) = room.split_at_mut(regimes * states);
        let (smoothed, surplus) = room.split_at_mut(regimes);
        count!(j < regimes => smoothed[j] = trace[WINDOW * stride + j * at.length + Record::PROBABILITY]);
        count!(back < WINDOW => {
            let step = WINDOW - 1 - back;
            let row = &window[step * (1 + states + observations)..];
            let (old, new) = trace[step * stride..].split_at(stride);
            count!(d < states => {
                let (pull, mut miss) = (self.misses[step * states + d] * weight, Pack::ZERO - row[1 + d]);
                count!(j < regimes => {
                    let mean = new[j * at.length + at.offset + d] + plain[j * shape.row + shape.level + d];
                    miss.add_product(&smoothed[j], &mean);
                    by_probability[j].add_product(&pull, &mean);
                });
                let later_pull = miss * (weight * SMOOTHING);
                count!(j < regimes => {
                    let mut by_mean = new[j * at.length + Record::PROBABILITY] * pull;
                    by_mean.add_product(&smoothed[j], &later_pull);
                    sums[j * shape.row + shape.level + d].add_scaled(&by_mean, 1.0);
                    by_offset[j * states + d].add_scaled(&by_mean, 1.0);
                });
            });
            let mut common = Pack::of(LIKELIHOOD / observations as f32);
            count!(j < regimes => common.add_product(&new[j * at.length + Record::PROBABILITY], &by_probability[j]));
            count!(j < regimes => {
                let (own, values) = (&new[j * at.length..], &plain[j * shape.row..]);
                let (sums, by_offset) = (&mut sums[j * shape.row..], &by_offset[j * states..]);
                let by_log = own[Record::PROBABILITY] * (by_probability[j] - common);
                count!(p < observations => {
                    let (whitener, by_whitened) = (shape.whitener + p * observations, Pack::ZERO - by_log * own[at.whitened + p]);
                    sums[whitener + p].add_scaled(&by_log, 1.0 / values[whitener + p]);
                    count!(q < p + 1 => {
                        sums[whitener + q].add_product(&by_whitened, &own[at.features + q]);
                        sums[shape.centre + q].add_scaled(&by_whitened, -values[whitener + q]);
                    });
                });
                let mut through_mixed = Pack::ZERO;
                count!(a < states => {
                    let (by_own, mut sum) = (by_offset[a], Pack::ZERO);
                    sums[shape.drift + a].add_scaled(&by_own, 1.0);
                    count!(n < features => sums[shape.gains + a * features + n].add_product(&by_own, &own[at.features + n]));
                    count!(b < states => {
                        sums[shape.matrix + a * states + b].add_product(&by_own, &own[at.mixed + b]);
                        sum.add_scaled(&by_offset[b], values[shape.matrix + b * states + a]);
                    });
                    through_mixed.add_product(&sum, &own[at.mixed + a]);
                    by_mixed[j * states + a] = sum * own[Record::INVERSE_PRIOR];
                });
                by_prior[j] = (by_log - through_mixed) * own[Record::INVERSE_PRIOR];
                surplus[j] = smoothed[j] * own[Record::INVERSE_PRIOR];
            });
            count!(i < regimes => {
                let (own, old, first) = (&new[i * at.length..], &old[i * at.length..], shape.of_move(i, 0));
                let (moves, sums) = (&plain[first..], &mut sums[first..]);
                let (mut by_before, mut later) = (Pack::ZERO, Pack::ZERO);
                count!(j < regimes => {
                    sums[j].add_product(&own[Record::BEFORE], &by_prior[j]);
                    by_before.add_scaled(&by_prior[j], moves[j]);
                    later.add_scaled(&surplus[j], moves[j]);
                });
                let kept = old[Record::PROBABILITY] * row[0];
                count!(d < states => {
                    let mut by_carried = Pack::ZERO;
                    count!(j < regimes => {
                        sums[j].add_product(&own[at.carried + d], &by_mixed[j * states + d]);
                        by_carried.add_scaled(&by_mixed[j * states + d], moves[j]);
                    });
                    by_before.add_product(&by_carried, &old[at.offset + d]);
                    by_offset[i * states + d] = by_carried * kept;
                });
                by_probability[i] = by_before * row[0];
                smoothed[i] = kept * later + (old[Record::PROBABILITY] - kept);
            });
        });
    }
}

#[cfg(test)]
mod tests;
