//! A swarm in a checkpoint.

use super::cloud::Cloud;
use super::summary::Weights;
use super::swarm::{Settings, Swarm};
use crate::Real;
use crate::checkpoint::{Kind, Tape, remembered};
use crate::model::{Health, Layout};
use crate::numeric::Storage;

impl<T: Real, X: Layout, const N: usize, S: Storage, const LAG: usize> Swarm<T, X, N, S, LAG> {
    pub fn exchange(&mut self, tape: &mut Tape) {
        let Settings { seed, resampler, threshold, .. } = &mut self.settings;
        tape.sizes::<T>(&[N, LAG, X::COUNT, *resampler as usize]);
        tape.identify([*threshold]);
        tape.progress(&mut self.steps, &mut self.log_likelihood);
        *seed = tape.word(*seed, u64::MAX);
        tape.generator(&mut self.generator);
        for step in remembered(self.steps, LAG) {
            self.clouds.at_mut(step).exchange(tape, LAG > 0);
        }
        if self.watch.exchange(tape) {
            self.reserve.exchange(tape, false);
        }
    }
}

impl<T: Real, X: Layout, const N: usize, S: Storage> Cloud<T, X, N, S> {
    fn exchange(&mut self, tape: &mut Tape, with_ancestors: bool) {
        X::write::<T, _>(&mut self.states, &X::zeros(), &mut |column, _| {
            tape.numbers(&mut column[..N], Kind::Finite);
            column[N..].fill(T::zero());
        });
        tape.numbers(&mut self.log_weights[..N], Kind::Logarithm);
        self.log_weights[N..].fill(T::of(f64::NEG_INFINITY));
        let Weights { peak, total, total_of_squares } = &mut self.weights;
        for value in [peak, total, total_of_squares, &mut self.log_density] {
            tape.number(value, Kind::Finite);
        }
        let Weights { peak, total, total_of_squares } = self.weights;
        let logs = self.log_weights.iter().map(|log| log.to_f64());
        let heaviest = logs.fold(f64::NEG_INFINITY, f64::max);
        tape.require(heaviest == peak && total >= 1.0 && total_of_squares >= 1.0);
        for i in 0..if with_ancestors { N } else { 0 } {
            self.ancestors[i] = tape.word(self.ancestor(i) as u64, N as u64 - 1) as u32;
        }
        self.resampled = with_ancestors;

        let Health { mut lost_track, mut surprised, mut imprecise, .. } = self.health;
        if tape.version() > 1 {
            tape.number(&mut self.typical, Kind::Any);
            tape.require(!self.typical.is_nan());
            for flag in [&mut lost_track, &mut surprised, &mut imprecise] {
                tape.flag(flag);
            }
            self.health =
                Health { lost_track, surprised, imprecise, ..self.weights.health::<T>(N) };
        } else {
            (self.typical, self.health) = (f64::INFINITY, self.weights.health::<T>(N));
        }
    }
}
