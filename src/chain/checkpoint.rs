//! A chain filter in a checkpoint.

use super::Transitions;
use super::filter::ChainFilter;
use crate::Real;
use crate::checkpoint::{Archive, Kind, Persist, remembered};

impl<T: Real, X: Transitions<Real = T>, const LAG: usize> Persist for ChainFilter<X, LAG> {
    const ENGINE: &'static str = "chain";

    fn persist(&mut self, archive: &mut Archive) {
        archive.sizes::<T>(&[X::STATES, LAG]);
        for j in 0..X::STATES {
            self.chain
                .transitions
                .kernel()
                .for_each_origin(j, |i, entry| archive.identify([i as f64, entry.to_f64()]));
        }
        archive.distinguish(self.chain.initial[..X::STATES].iter().map(|p| p.to_f64().to_bits()));
        for j in 0..X::STATES {
            self.chain
                .transitions
                .kernel()
                .for_each_origin(j, |_, _| archive.distinguish([j as u64]));
        }
        archive.progress(&mut self.steps, &mut self.log_likelihood);
        for step in remembered(self.steps, LAG) {
            let belief = self.beliefs.at_mut(step);
            belief.persist(archive, X::STATES, LAG > 0);
            archive.numbers(&mut belief.logs[..X::STATES], Kind::Logarithm);
        }
    }
}
