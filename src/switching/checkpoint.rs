//! A switching filter in a checkpoint.

use super::belief::{Belief, Shock};
use super::filter::SwitchingFilter;
use crate::Real;
use crate::checkpoint::{Archive, Kind, Persist, remembered};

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
        archive.progress(&mut self.steps, &mut self.log_likelihood);
        for step in remembered(self.steps, LAG) {
            let belief = self.beliefs.at_mut(step);
            if archive.is_reading() {
                *belief = Belief::default();
            }
            archive.numbers(&mut belief.log_scale[..K], Kind::Logarithm);
            let origins = belief.origins.iter_mut().filter(|_| LAG > 0);
            for row in [&mut belief.scale, &mut belief.weights].into_iter().chain(origins) {
                archive.numbers(&mut row[..K], Kind::Nonnegative);
            }
            for a in 0..D {
                for row in [&mut belief.mean[a]].into_iter().chain(&mut belief.covariance[a][..=a])
                {
                    archive.numbers(&mut row[..K], Kind::Finite);
                }
            }
            archive.numbers(&mut belief.observation, Kind::Finite);
            archive.number(&mut belief.total, Kind::Nonnegative);
            archive.require(belief.total > T::zero());
            archive.number(&mut belief.log_density, Kind::Finite);
            archive.flag(&mut belief.out_of_range);
            belief.imprecise = self.engine.imprecise;
            if archive.version() > 1 {
                archive.flag(&mut belief.surprised);
                Shock::persist(&mut belief.shock, archive);
            }
            let mut is_gap = belief.gap.is_some();
            archive.flag(&mut is_gap);
            if is_gap && belief.gap.is_none() {
                belief.gap = Some(belief.regimes().map(|(_, law)| law));
            }
            for law in belief.gap.iter_mut().flatten() {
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
}

impl<T: Real, const D: usize, const K: usize> Shock<T, D, K> {
    pub fn persist(shock: &mut Option<Self>, archive: &mut Archive) {
        let (mut is_there, zeros) = (shock.is_some(), [T::zero(); D]);
        archive.flag(&mut is_there);
        if is_there {
            let blank = Self { mean: zeros, variances: zeros, effects: [zeros; K] };
            let Self { mean, variances, effects } = shock.get_or_insert(blank);
            for values in [mean, variances, effects.as_flattened_mut()] {
                archive.numbers(values, Kind::Any);
            }
        }
    }
}
