//! A particle system in a checkpoint.

use super::{ParticleSystem, Settings};
use crate::Real;
use crate::checkpoint::{Archive, Kind, remembered};
use crate::model::{Health, Layout};
use crate::numeric::Storage;
use crate::particle::cloud::Cloud;
use crate::particle::cloud::weights::Weights;

impl<T: Real, X: Layout, const N: usize, S: Storage, const LAG: usize>
    ParticleSystem<T, X, N, S, LAG>
{
    pub fn persist(&mut self, archive: &mut Archive) {
        let Settings { seed, resampler, threshold, .. } = &mut self.settings;
        archive.sizes::<T>(&[N, LAG, X::COUNT, *resampler as usize]);
        archive.identify([*threshold]);
        archive.progress(&mut self.steps, &mut self.log_likelihood);
        *seed = archive.word(*seed, u64::MAX);
        archive.generator(&mut self.generator);
        for step in remembered(self.steps, LAG) {
            self.clouds.at_mut(step).persist(archive, LAG > 0);
        }
        if self.watch.persist(archive) {
            self.reserve.persist(archive, false);
        }
    }
}

impl<T: Real, X: Layout, const N: usize, S: Storage> Cloud<T, X, N, S> {
    fn persist(&mut self, archive: &mut Archive, with_ancestors: bool) {
        X::write::<T, _>(&mut self.states, &X::zeros(), &mut |column, _| {
            archive.numbers(&mut column[..N], Kind::Finite);
            column[N..].fill(T::zero());
        });
        archive.numbers(&mut self.log_weights[..N], Kind::Logarithm);
        self.log_weights[N..].fill(T::of(f64::NEG_INFINITY));
        let Weights { peak, total, total_of_squares } = &mut self.weights;
        for value in [peak, total, total_of_squares, &mut self.log_density] {
            archive.number(value, Kind::Finite);
        }
        let Weights { peak, total, total_of_squares } = self.weights;
        let logs = self.log_weights.iter().map(|log| log.to_f64());
        let heaviest = logs.fold(f64::NEG_INFINITY, f64::max);
        archive.require(heaviest == peak && total >= 1.0 && total_of_squares >= 1.0);
        for i in 0..if with_ancestors { N } else { 0 } {
            self.ancestors[i] = archive.word(self.ancestor(i) as u64, N as u64 - 1) as u32;
        }
        self.resampled = with_ancestors;

        let Health { mut lost_track, mut surprised, mut imprecise, .. } = self.health;
        if archive.version() > 1 {
            archive.number(&mut self.typical, Kind::Any);
            archive.require(!self.typical.is_nan());
            for flag in [&mut lost_track, &mut surprised, &mut imprecise] {
                archive.flag(flag);
            }
            self.health =
                Health { lost_track, surprised, imprecise, ..self.weights.health::<T>(N) };
        } else {
            (self.typical, self.health) = (f64::INFINITY, self.weights.health::<T>(N));
        }
    }
}
