//! A bank in a checkpoint.

use super::{Bank, Bankable};
use crate::checkpoint::{Archive, Persist};
use crate::{Error, Real};

/// After a restore, every outcome is [`Error::NoEstimate`] until that instrument's next tick.
impl<F: Bankable<T, D, P, U>, T: Real, const D: usize, const P: usize, const U: usize> Persist
    for Bank<F, T, D, P, U>
{
    const ENGINE: &'static str = "bank";

    fn persist(&mut self, archive: &mut Archive) {
        archive.identify(F::ENGINE.bytes().map(f64::from));
        for (n, filter) in self.filters.iter_mut().enumerate() {
            let (group, lane) = (&mut self.groups[n / T::LANES], n % T::LANES);
            group.refresh(lane, filter);
            filter.persist(archive);
            group.admit(lane, filter);
        }
        self.outcomes.fill(Err(Error::NoEstimate));
    }
}
