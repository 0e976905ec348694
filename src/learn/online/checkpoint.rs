//! A learning filter in a checkpoint.

use super::LearningFilter;
use super::particle::Source;
use crate::Real;
use crate::checkpoint::{Archive, Persist};
use crate::dist::NoNoise;
use crate::model::{Array, Learnable, Step};

impl<M, T: Real, const D: usize, const K: usize, const N: usize> Persist for LearningFilter<M, N>
where
    M: Learnable<Real = T, State = [T; D], Parameters = [f64; K]>,
{
    const ENGINE: &'static str = "learning";

    fn persist(&mut self, archive: &mut Archive) {
        archive.sizes::<T>(&[D, K, self.auxiliary.into()]);
        // The model's other values play no part.
        archive.identify(
            self.sources.map(
                |source| if let Source::Fixed(value) = source { value } else { f64::INFINITY },
            ),
        );
        archive.identify([self.shrinkage as f32 as f64]);
        let sizes = [M::Observation::LEN, M::Input::LEN].map(|size| size as u64);
        archive.distinguish(sizes.into_iter().chain([self.model.equations_hash()]));
        M::PARAMETERS.iter().for_each(|parameter| archive.label(parameter.name));
        // No hash sees hand-written equations, so compare what they give at one arbitrary point.
        let (values, state) = (self.natural().values(&[T::of(0.3); K]), [T::one(); D]);
        if let Ok(step) =
            Step::new(&self.model, 1, Array::repeat(T::one()), Array::repeat(T::one()))
        {
            let read = M::Observation::build(|_| T::one());
            archive.resemble(&self.model.sample_next_given(
                values,
                &step,
                state,
                read,
                &mut NoNoise,
            ));
            archive.resemble(&[self.model.observation_log_density_given(values, &step, state)]);
        }
        if archive.is_reading() {
            self.restart();
        }
        self.system.persist(archive, &self.model);
        self.tracer.persist(archive);
        archive.require(self.system.track.steps > 0 || self.start.1.is_none());
    }
}
