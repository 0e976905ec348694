//! A switching filter in a checkpoint.

use super::belief::Belief;
use super::filter::SwitchingFilter;
use crate::Real;
use crate::checkpoint::{Archive, Kind, Persist};

impl<T: Real, const D: usize, const P: usize, const K: usize, const LAG: usize> Persist
    for SwitchingFilter<T, D, P, K, LAG>
{
    const ENGINE: &'static str = "switching";

    fn persist(&mut self, archive: &mut Archive) {
        archive.sizes::<T>(&[D, P, K, LAG]);
        for pair in self.engine.model.pairs.as_flattened() {
            archive.identify(
                [pair.probability]
                    .into_iter()
                    .chain(pair.state.offset)
                    .chain(pair.observation.covariance.into_iter().flatten()),
            );
        }
        self.engine
            .model
            .for_each_part(|values| archive.distinguish(values.iter().map(|x| x.to_bits())));
        let (track, imprecise, mut effects) = (&mut self.track, self.engine.imprecise, None);
        track.persist_progress(archive);
        for step in track.remembered() {
            let (belief, lost) = track.slot_mut(step);
            belief.persist_regimes(archive, LAG > 0, imprecise);
            if archive.version() > 1 {
                archive.flag(&mut belief.surprised);
                archive.flag(lost);
                effects = (archive.is_reading_version(2) && *lost)
                    .then(|| read_effects::<T, D, K>(archive));
            }
            belief.persist_gap(archive);
        }
        if let Some(effects) = effects {
            let mut reserve = track.latest().clone();
            (0..K * D).for_each(|n| reserve.mean[n % D][n / D] -= effects[n / D][n % D]);
            *track.resume_in_doubt(false) = reserve;
        }
        track.persist_watch(archive, |archive, reserve| {
            reserve.persist_regimes(archive, false, imprecise);
            reserve.persist_gap(archive);
        });
    }
}

/// Version 2 stored the state's moments before a wild reading, and how far that had moved each regime.
fn read_effects<T: Real, const D: usize, const K: usize>(archive: &mut Archive) -> [[T; D]; K] {
    let (mut moments, mut effects) = ([[T::zero(); D]; 2], [[T::zero(); D]; K]);
    archive.numbers(moments.as_flattened_mut(), Kind::Any);
    archive.numbers(effects.as_flattened_mut(), Kind::Any);
    effects
}

impl<T: Real, const D: usize, const P: usize, const K: usize> Belief<T, D, P, K> {
    fn persist_regimes(&mut self, archive: &mut Archive, with_origins: bool, imprecise: bool) {
        if archive.is_reading() {
            *self = Self { imprecise, ..Self::default() };
        }
        archive.numbers(&mut self.log_scale[..K], Kind::Logarithm);
        let origins = self.origins.iter_mut().filter(|_| with_origins);
        for row in [&mut self.scale, &mut self.weights].into_iter().chain(origins) {
            archive.numbers(&mut row[..K], Kind::Nonnegative);
        }
        for a in 0..D {
            for row in [&mut self.mean[a]].into_iter().chain(&mut self.covariance[a][..=a]) {
                archive.numbers(&mut row[..K], Kind::Finite);
            }
        }
        archive.numbers(&mut self.observation, Kind::Finite);
        archive.number(&mut self.total, Kind::Nonnegative);
        archive.require(self.total > T::zero());
        archive.number(&mut self.log_density, Kind::Finite);
        archive.flag(&mut self.out_of_range);
    }

    fn persist_gap(&mut self, archive: &mut Archive) {
        let mut is_gap = self.gap.is_some();
        archive.flag(&mut is_gap);
        if is_gap && self.gap.is_none() {
            self.gap = Some(self.regimes().map(|(_, law)| law));
        }
        for law in self.gap.iter_mut().flatten() {
            let (x, y) = (&mut law.state, &mut law.observation);
            for values in [
                &mut x.mean,
                x.covariance.as_flattened_mut(),
                &mut y.mean,
                y.covariance.as_flattened_mut(),
                law.cross.as_flattened_mut(),
            ] {
                archive.numbers(values, Kind::Finite);
            }
        }
    }
}
