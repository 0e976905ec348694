//! Many filters of one kind, stepped together with one to each SIMD lane.
//!
//! A bank's lanes take only the usual step. Anything else, from a first step to a bad tick, goes to
//! that instrument's own filter, so a bank has exactly that filter's conventions and errors.

mod checkpoint;
mod running;

use alloc::vec;
use alloc::vec::Vec;
use core::fmt::Debug;

use crate::checkpoint::Persist;
use crate::engine::{Progress, Strain};
use crate::error::check_length;
use crate::model::{Estimate, Filter, Health, Moments, NoInputs};
use crate::numeric::matrix::{Matrix, all_finite};
use crate::numeric::{GROUP, Isa, LaneMask, Lanes, Line, dispatch};
use crate::{Error, Number, Real, SimdLevel};

/// A filter that can join a [`Bank`]: an exact Kalman filter, a switching filter, or the grid
/// filter of a declared model. None may have a lag.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot join a bank",
    note = "a bank holds exact Kalman, switching or grid filters, without a lag"
)]
pub trait Bankable<T: Real, const D: usize, const P: usize, const U: usize>:
    Filter<T, D, P, U> + Persist + Send
{
    /// The parameters and the states of one block of filters, across lanes.
    #[doc(hidden)]
    type Block: Clone + Debug + Send;

    /// The parameters of these filters. Spare lanes are zeros.
    #[doc(hidden)]
    fn block(filters: &[Self]) -> Self::Block;

    /// Copies the state into a lane. Returns its progress if its next step can be taken there. If not, the
    /// filter takes that step itself, and is asked again after it.
    #[doc(hidden)]
    fn export(&self, block: &mut Self::Block, lane: usize) -> Option<Progress<T>>;

    #[doc(hidden)]
    fn import(&mut self, block: &Self::Block, lane: usize, progress: Progress<T>);

    /// Steps the lanes of the `tick` that it can, and leaves the others as they were.
    #[doc(hidden)]
    fn advance<I: Isa>(
        filters: &[Self],
        block: &mut Self::Block,
        tick: &Tick<'_, T, P, U>,
    ) -> Taken<T, I, D>;
}

/// One block's data. The slices have an entry for each filter.
#[derive(Debug)]
pub struct Tick<'a, T: Real, const P: usize, const U: usize> {
    pub(crate) observations: &'a [[T; P]],
    pub(crate) inputs: &'a [[T; U]],
    pub(crate) steps: &'a [u64],
    pub(crate) strains: &'a Line<T>,
    /// One bit for each lane that is to step.
    pub(crate) wanted: u64,
}

/// Entry `k` of every row, across lanes.
#[inline(always)]
pub(crate) fn across<T: Real, I: Isa, const N: usize>(rows: &[[T; N]]) -> [Lanes<T, I>; N] {
    let mut lanes = [Lanes::of(0.0); N];
    for k in 0..N {
        let mut line = Line::<T>::default();
        match rows.get(..T::LANES) {
            Some(whole) => (0..T::LANES).for_each(|lane| line[lane] = whole[lane][k]),
            None => line.iter_mut().zip(rows).for_each(|(value, row)| *value = row[k]),
        }
        lanes[k] = line.get();
    }
    lanes
}

/// The lanes whose bits are set, lowest first.
#[inline(always)]
pub(crate) fn set_bits(mut bits: u64) -> impl Iterator<Item = usize> {
    core::iter::from_fn(move || {
        let lane = (bits != 0).then_some(bits.trailing_zeros() as usize);
        bits &= bits.wrapping_sub(1);
        lane
    })
}

/// One bit for each of at most [`GROUP`] flags, the first lowest.
#[inline(always)]
fn packed(flags: &[bool]) -> u64 {
    // The product moves the low bit of each byte into the top byte.
    let byte = |eight: &[bool; 8]| {
        u64::from_le_bytes(eight.map(u8::from)).wrapping_mul(0x0102_0408_1020_4080) >> 56
    };
    let (eights, rest) = flags.as_chunks();
    let high = rest.iter().rev().fold(0, |bits, &flag| bits << 1 | u64::from(flag));
    eights.iter().rev().fold(high, |bits, eight| bits << 8 | byte(eight))
}

/// What came of a step in lanes.
#[allow(missing_debug_implementations)]
pub struct Taken<T: Real, I: Isa, const D: usize> {
    pub(crate) done: LaneMask<T, I>,
    pub(crate) mean: [Lanes<T, I>; D],
    pub(crate) covariance: Matrix<Lanes<T, I>, D, D>,
    pub(crate) log_density: Lanes<T, I>,
    strain: Lanes<T, I>,
    pub(crate) warnings: Warnings,
}

/// The warnings that a step in lanes can raise, each with one bit for each lane.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Warnings {
    pub(crate) collapsed: u64,
    pub(crate) out_of_range: u64,
}

impl Warnings {
    #[inline(always)]
    fn of(&self, lane: usize) -> Health {
        let raised = |bits: u64| bits >> lane & 1 == 1;
        Health {
            collapsed: raised(self.collapsed),
            out_of_range: raised(self.out_of_range),
            ..Health::default()
        }
    }
}

impl<T: Real, I: Isa, const D: usize> Taken<T, I, D> {
    /// Of the lanes in `done`, keeps those whose results are finite, with room to be summed, and
    /// whose misfit needs no closer look.
    #[inline(always)]
    pub(crate) fn new<const P: usize, const U: usize>(
        tick: &Tick<'_, T, P, U>,
        done: LaneMask<T, I>,
        mean: [Lanes<T, I>; D],
        covariance: Matrix<Lanes<T, I>, D, D>,
        (log_density, misfit): (Lanes<T, I>, Lanes<T, I>),
    ) -> Self {
        let (strain, is_slight) = Strain::summed(tick.strains.get(), misfit);
        let done = done
            & is_slight
            & all_finite(&mean)
            & all_finite(covariance.as_flattened())
            & log_density.abs().less(Lanes::of(1e30));
        Self { done, mean, covariance, log_density, strain, warnings: Warnings::default() }
    }
}

/// One filter for each of many instruments, each with its own parameters. A step allocates nothing,
/// and one instrument's bad tick never touches another.
///
/// ```
/// use statefold::{Bank, models::StochVol, prelude::*};
///
/// let filter = |mu| StochVol::new(mu, 0.98, 0.15)?.cast::<f32>().grid_filter::<16>();
/// let mut bank = Bank::new([filter(-1.0)?, filter(0.0)?, filter(1.0)?]);
/// let refused = bank.step(&[[0.3], [f32::INFINITY], [0.0]], &[true, true, false])?;
/// assert_eq!(refused, 1);
/// assert!(bank.outcomes()[0].is_ok() && bank.outcomes()[1].is_err());
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct Bank<
    F: Bankable<T, D, P, U>,
    T: Real,
    const D: usize,
    const P: usize,
    const U: usize = 0,
> {
    /// A filter's state is stale while its lane holds it.
    filters: Vec<F>,
    groups: Vec<Group<F::Block, T>>,
    outcomes: Vec<Outcome<T, D>>,
    level: SimdLevel,
    /// Steps walk the groups to and fro, and so start with those that are still in the cache.
    backwards: bool,
}

type Outcome<T, const D: usize> = Result<Estimate<T, D>, Error>;

#[derive(Clone, Debug)]
struct Group<B, T: Real> {
    block: B,
    /// One bit for each lane that holds its filter's state.
    resident: u64,
    steps: [u64; GROUP],
    log_likelihoods: [f64; GROUP],
    strains: Line<T>,
}

impl<F: Bankable<T, D, P, U>, T: Real, const D: usize, const P: usize, const U: usize>
    Bank<F, T, D, P, U>
{
    /// A bank of these filters, each in the state that it is in.
    pub fn new(filters: impl IntoIterator<Item = F>) -> Self {
        let filters: Vec<_> = filters.into_iter().collect();
        let (groups, outcomes) = (
            filters.chunks(T::LANES).map(Group::of).collect(),
            vec![Err(Error::NoEstimate); filters.len()],
        );
        Self { filters, groups, outcomes, level: SimdLevel::best(), backwards: false }
    }

    /// Runs the lanes on this instruction set, not on the best available.
    #[must_use]
    pub fn with_simd_level(self, level: SimdLevel) -> Self {
        Self { level, ..self }
    }

    /// Steps each instrument that has `ticked`; for the others no time passes. Returns how many
    /// ticks were refused.
    ///
    /// # Errors
    ///
    /// Only if a slice does not have one entry for each instrument.
    pub fn step(&mut self, observations: &[[T; P]], ticked: &[bool]) -> Result<usize, Error>
    where
        [T; U]: NoInputs,
    {
        self.step_with(observations, NoInputs::none(self.filters.len()), ticked)
    }

    /// Like [`step`](Self::step), with each instrument's inputs.
    ///
    /// # Errors
    ///
    /// As `step`.
    pub fn step_with(
        &mut self,
        observations: &[[T; P]],
        inputs: &[[T; U]],
        ticked: &[bool],
    ) -> Result<usize, Error> {
        let count = self.filters.len();
        check_length("the observations", count, observations.len())?;
        check_length("the inputs", count, inputs.len())?;
        check_length("the mask", count, ticked.len())?;
        let mut refused = 0;
        self.backwards = !self.backwards;
        for turn in 0..self.groups.len() {
            let n = if self.backwards { self.groups.len() - 1 - turn } else { turn };
            let own = n * T::LANES..count.min((n + 1) * T::LANES);
            let wanted = packed(&ticked[own.clone()]);
            let data = (&observations[own.clone()], &inputs[own.clone()], wanted);
            refused += self.groups[n].step(
                self.level,
                &mut self.filters[own.clone()],
                data,
                &mut self.outcomes[own],
            );
        }
        Ok(refused)
    }

    /// Steps each instrument through its own series, of any length, and returns every outcome. With
    /// the `rayon` feature, the instruments are shared among threads.
    ///
    /// # Errors
    ///
    /// Only if there is not one series for each instrument.
    pub fn run(
        &mut self,
        series: &[impl AsRef<[[T; P]]> + Sync],
    ) -> Result<Vec<Vec<Outcome<T, D>>>, Error>
    where
        [T; U]: NoInputs,
    {
        check_length("the list of series", self.filters.len(), series.len())?;
        let (level, mut all) = (
            self.level,
            series.iter().map(|own| Vec::with_capacity(own.as_ref().len())).collect::<Vec<_>>(),
        );
        let parts = self
            .filters
            .chunks_mut(T::LANES)
            .zip(self.outcomes.chunks_mut(T::LANES))
            .zip(all.chunks_mut(T::LANES));
        let mut parts: Vec<_> =
            self.groups.iter_mut().zip(series.chunks(T::LANES)).zip(parts).collect();
        crate::parallel::shares(&mut parts, &|parts| {
            for ((group, series), ((filters, outcomes), all)) in parts {
                let mut observations = vec![[T::zero(); P]; series.len()];
                for t in 0..series.iter().map(|own| own.as_ref().len()).max().unwrap_or(0) {
                    let live = || {
                        series
                            .iter()
                            .enumerate()
                            .filter_map(|(lane, own)| Some((lane, *own.as_ref().get(t)?)))
                    };
                    live().for_each(|(lane, y)| observations[lane] = y);
                    let wanted = live().fold(0, |bits, (lane, _)| bits | 1 << lane);
                    group.step(
                        level,
                        filters,
                        (&observations, NoInputs::none(series.len()), wanted),
                        outcomes,
                    );
                    live().for_each(|(lane, _)| all[lane].push(outcomes[lane]));
                }
            }
        });
        Ok(all)
    }

    /// What came of each instrument's latest tick; [`Error::NoEstimate`] before its first.
    pub fn outcomes(&self) -> &[Outcome<T, D>] {
        &self.outcomes
    }

    /// An instrument's filter, brought up to date: for its forecasts and its log-likelihood.
    pub fn filter(&mut self, instrument: usize) -> Option<&F> {
        let filter = self.filters.get_mut(instrument)?;
        self.groups[instrument / T::LANES].refresh(instrument % T::LANES, filter);
        Some(filter)
    }
}

impl<B, T: Real> Group<B, T> {
    fn of<F, const D: usize, const P: usize, const U: usize>(filters: &[F]) -> Self
    where
        F: Bankable<T, D, P, U, Block = B>,
    {
        let (steps, log_likelihoods) = ([0; GROUP], [0.0; GROUP]);
        let mut group = Self {
            block: F::block(filters),
            resident: 0,
            steps,
            log_likelihoods,
            strains: Line::default(),
        };
        filters.iter().enumerate().for_each(|(lane, filter)| group.admit(lane, filter));
        group
    }

    fn admit<F, const D: usize, const P: usize, const U: usize>(&mut self, lane: usize, filter: &F)
    where
        F: Bankable<T, D, P, U, Block = B>,
    {
        let is_summable = filter.steps() > 0 && filter.log_likelihood().abs() < 1e300;
        let progress = is_summable.then(|| filter.export(&mut self.block, lane)).flatten();
        self.resident = self.resident & !(1 << lane) | u64::from(progress.is_some()) << lane;
        if let Some(Progress { steps, log_likelihood, strain }) = progress {
            (self.steps[lane], self.log_likelihoods[lane], self.strains[lane]) =
                (steps, log_likelihood, strain);
        }
    }

    fn refresh<F, const D: usize, const P: usize, const U: usize>(
        &self,
        lane: usize,
        filter: &mut F,
    ) where
        F: Bankable<T, D, P, U, Block = B>,
    {
        if self.resident >> lane & 1 == 1 {
            let (steps, log_likelihood) = (self.steps[lane], self.log_likelihoods[lane]);
            filter.import(
                &self.block,
                lane,
                Progress { steps, log_likelihood, strain: self.strains[lane] },
            );
        }
    }

    /// Returns how many ticks were refused.
    fn step<F, const D: usize, const P: usize, const U: usize>(
        &mut self,
        level: SimdLevel,
        filters: &mut [F],
        (observations, inputs, wanted): (&[[T; P]], &[[T; U]], u64),
        outcomes: &mut [Outcome<T, D>],
    ) -> usize
    where
        F: Bankable<T, D, P, U, Block = B>,
    {
        let mut left = wanted;
        if wanted & self.resident != 0 {
            left ^= dispatch!(level, I => {
                let tick = Tick { observations, inputs, steps: &self.steps[..filters.len()], strains: &self.strains, wanted: wanted & self.resident };
                let taken = F::advance::<I>(filters, &mut self.block, &tick);
                self.report(&taken, outcomes)
            });
        }
        let mut refused = 0;
        for lane in set_bits(left) {
            self.refresh(lane, &mut filters[lane]);
            outcomes[lane] = filters[lane].step_with(observations[lane], inputs[lane]);
            refused += usize::from(outcomes[lane].is_err());
            self.admit(lane, &filters[lane]);
        }
        refused
    }

    /// Returns the lanes that were done.
    #[inline(always)]
    fn report<I: Isa, const D: usize>(
        &mut self,
        taken: &Taken<T, I, D>,
        outcomes: &mut [Outcome<T, D>],
    ) -> u64 {
        let done = taken.done.bits();
        self.strains.set_where(taken.done, taken.strain);
        for (lane, outcome) in outcomes.iter_mut().enumerate().take(T::LANES) {
            if done >> lane & 1 == 1 {
                let own = |lanes: &Lanes<T, I>| lanes.as_slice()[lane];
                let covariance = taken.covariance.each_ref().map(|row| row.each_ref().map(own));
                let moments = Moments {
                    mean: taken.mean.each_ref().map(own).into(),
                    covariance: covariance.into(),
                };
                let log_density = own(&taken.log_density).to_f64();
                *outcome = Ok(Estimate::new(moments, log_density, taken.warnings.of(lane)));
                self.steps[lane] += 1;
                self.log_likelihoods[lane] += log_density;
            }
        }
        done
    }
}
