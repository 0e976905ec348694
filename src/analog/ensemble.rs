//! The analog form of the ensemble Kalman filter and smoother.

use nalgebra::{SMatrix, SVector};

use super::neighbours::Found;
use super::{Catalog, GaussianSensor};
use crate::checkpoint::Archive;
use crate::dist::{Draws, Noise};
use crate::error::check_capacity;
use crate::kalman::{Dynamics, EnsembleFilter};
use crate::model::{LinearModel, Model, Step};
use crate::numeric::sealed::Sealed;
use crate::numeric::{Column, Inline};
use crate::{Error, Real, SimdLevel};

const MAX_NEIGHBOURS: usize = 64;

impl<T: Real, const D: usize> Catalog<T, D> {
    /// An ensemble Kalman filter whose members start at random frames. Each moves by a normal draw
    /// with the weighted moments of its neighbours' successors, so unlike the hidden Markov model's
    /// states, it can leave the recorded frames.
    ///
    /// # Errors
    ///
    /// If the catalog has a delay, or more than 64 neighbours.
    pub fn ensemble_filter<const N: usize, const P: usize>(
        &self,
        sensor: GaussianSensor<D, P>,
        seed: u64,
    ) -> Result<EnsembleFilter<LinearModel<T, D, P>, N, Self>, Error> {
        let options = self.analogs();
        check_capacity("neighbours", options.neighbours, MAX_NEIGHBOURS)?;
        if options.delay > 1 {
            return Err(Error::out_of_range("an ensemble's delay", options.delay as f64, "1"));
        }
        let matrix = SMatrix::from_fn(|p, d| T::of((sensor.coordinates[p] == d).into()));
        let noise = SMatrix::from_fn(|p, q| T::of(sensor.covariance[p][q]));
        // Only the observation of this model is used.
        let model = LinearModel::new(
            (SVector::zeros(), SMatrix::zeros()),
            (SMatrix::zeros(), SMatrix::zeros()),
            (matrix, noise),
        )?;
        Ok(EnsembleFilter::new(model, self.clone(), seed))
    }

    /// The analogs nearest to a state; `None` if it is too large to measure.
    fn nearest<'a>(
        &self,
        state: [f64; D],
        room: &'a mut [Found; MAX_NEIGHBOURS],
    ) -> Option<&'a [Found]> {
        let (chain, mut point) = (&self.chain, [0.0; D]);
        chain
            .columns
            .iter()
            .zip(&mut point)
            .for_each(|(&(k, centre, inverse), x)| *x = (state[k] - centre) * inverse);
        let (point, best) = (&point[..chain.columns.len()], &mut room[..chain.rows.width]);
        if !point.iter().all(|x| x.abs() < 1e120) {
            return None;
        }
        // The closest analog's own neighbours are enough, so the search need go no further than they.
        let known = chain.rows.moves(chain.index.closest(point));
        let reach = known
            .map(|(successor, _)| chain.index.distance(point, successor - 1))
            .fold(0.0, f64::max);
        chain.index.nearest_within(point, reach, best);
        best.iter().all(|found| found.0.is_finite()).then_some(best)
    }
}

impl<T: Real, const D: usize> Sealed for Catalog<T, D> {}

impl<M: Model<Real = T, State = [T; D]>, T: Real, const D: usize> Dynamics<M> for Catalog<T, D> {
    fn identify(&self, archive: &mut Archive) {
        self.distinguish(archive);
    }

    fn advance<const N: usize>(
        &self,
        _: &M,
        _: SimdLevel,
        (before, _): (Option<&Step<M>>, &Step<M>),
        members: &mut [Column<T, N, Inline>; D],
        draws: &mut Draws,
    ) {
        let (frames, mut room) = (self.frames(), [(0.0, 0); MAX_NEIGHBOURS]);
        let state = |members: &[Column<T, N, Inline>; D], i: usize| {
            members.each_ref().map(|column| column[i].to_f64())
        };
        let mut typical = [0.0; N];
        for i in 0..if before.is_some() { N } else { 0 } {
            typical[i] = self
                .nearest(state(members, i), &mut room)
                .map_or(0.0, |best| best[best.len() / 2].0);
        }
        // The kernel's squared width is the median over members of their median squared distance.
        let width = typical.select_nth_unstable_by(N / 2, f64::total_cmp).1.max(f64::MIN_POSITIVE);
        for i in 0..N {
            let next = match before {
                None => Some(frames[(draws.bits() % frames.len() as u64) as usize]),
                Some(_) => self.nearest(state(members, i), &mut room).map(|best| {
                    let weight = |found: &Found| ((best[0].0 - found.0) / width).exp();
                    let total: f64 = best.iter().map(weight).sum();
                    let successors = || {
                        best.iter()
                            .map(|found| (frames[found.1 as usize + 1], weight(found) / total))
                    };
                    let mean: [f64; D] =
                        core::array::from_fn(|d| successors().map(|(x, share)| share * x[d]).sum());
                    // A shock along each successor gives their covariance, whatever its rank.
                    successors().fold(mean, |draw, (x, share)| {
                        let shock = share.sqrt() * Noise::<f64>::normal(draws);
                        core::array::from_fn(|d| draw[d] + shock * (x[d] - mean[d]))
                    })
                }),
            };
            (0..D).for_each(|d| members[d][i] = T::of(next.map_or(f64::NAN, |next| next[d])));
        }
    }
}
