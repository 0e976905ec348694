//! A particle system in a checkpoint.

use super::ParticleSystem;
use super::step::{Generation, Settings};
use crate::Real;
use crate::checkpoint::{Archive, Kind};
use crate::engine::Typical;
use crate::model::{Health, Layout, Model};
use crate::numeric::Storage;
use crate::particle::cloud::weights::Weights;

impl<M: Model<Real = T>, T: Real, X: Layout, const N: usize, S: Storage, const LAG: usize>
    ParticleSystem<M, X, N, S, LAG>
{
    pub fn persist(&mut self, archive: &mut Archive, model: &M) {
        let (Settings { seed, resampler, threshold, .. }, track) =
            (&mut self.settings, &mut self.track);
        archive.sizes::<T>(&[N, LAG, X::COUNT, *resampler as usize]);
        archive.identify([*threshold]);
        track.persist_progress(archive);
        *seed = archive.word(*seed, u64::MAX);
        archive.generator(&mut track.latest_mut().generator);
        for step in track.remembered() {
            let (generation, lost) = track.slot_mut(step);
            generation.persist(archive, lost, LAG > 0);
        }
        let generator = track.latest().generator.clone();
        track.read_sample_recovery(archive, |archive, reserve| {
            reserve.persist(archive, &mut false, false);
            reserve.generator = generator;
        });
        track.persist_step(archive, model);
        track.persist_watch(archive, |archive, reserve| {
            reserve.persist(archive, &mut false, false);
            archive.generator(&mut reserve.generator);
        });
    }
}

impl<T: Real, X: Layout, const N: usize, S: Storage> Generation<T, X, N, S> {
    fn persist(&mut self, archive: &mut Archive, lost: &mut bool, with_ancestors: bool) {
        let cloud = &mut self.cloud;
        X::write::<T, _>(&mut cloud.states, &X::zeros(), &mut |column, _| {
            archive.numbers(&mut column[..N], Kind::Finite);
            column[N..].fill(T::zero());
        });
        archive.numbers(&mut cloud.log_weights[..N], Kind::Logarithm);
        cloud.log_weights[N..].fill(T::of(f64::NEG_INFINITY));
        let Weights { peak, total, total_of_squares } = &mut cloud.weights;
        for value in [peak, total, total_of_squares, &mut self.log_density] {
            archive.number(value, Kind::Finite);
        }
        let Weights { peak, total, total_of_squares } = cloud.weights;
        let logs = cloud.log_weights.iter().map(|log| log.to_f64());
        let heaviest = logs.fold(f64::NEG_INFINITY, f64::max);
        archive.require(heaviest == peak && total >= 1.0 && total_of_squares >= 1.0);
        for i in 0..if with_ancestors { N } else { 0 } {
            cloud.ancestors[i] = archive.word(cloud.ancestor(i) as u64, N as u64 - 1) as u32;
        }
        cloud.resampled = with_ancestors;

        let Health { mut surprised, mut imprecise, .. } = self.health;
        if archive.version() > 1 {
            self.typical.persist(archive);
            [lost, &mut surprised, &mut imprecise].into_iter().for_each(|flag| archive.flag(flag));
        } else {
            (self.typical, surprised, imprecise) = (Typical::default(), false, false);
        }
        self.health = Health { surprised, imprecise, ..cloud.weights.health::<T>(N) };
    }
}
