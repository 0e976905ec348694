//! Every cloud of a filter's run.

use alloc::vec::Vec;

use fearless_simd::{SimdBase, SimdMask, u32x16};

use super::super::PathModel;
use super::super::cloud::Cloud;
use crate::dist::NoNoise;
use crate::model::{Health, Layout, Model, Step, With, each};
use crate::numeric::{GROUP, Isa, Lanes, Storage};
use crate::{Error, Real, SimdLevel};

/// A particle filter's run over a series, from which [paths](Self::sample) are drawn. For each
/// particle and step it keeps the forward statistic, a weight and nine bytes more.
///
/// ```
/// use statefold::{models::StochVol, particle::Backward, prelude::*};
///
/// let model = StochVol::new(-1.3, 0.95, 0.3)?;
/// let returns = model.simulate(200, 1)?.observations;
/// let history = model.particle_filter::<256>(7).record(&returns)?;
///
/// let mut paths = history.sample(Backward::Mcmc(1), 64, 7)?;
/// paths.improve(10);
/// let smoothed = paths.trajectories()?;
/// assert!(smoothed.quantile(0.05)?[100][0] < smoothed.estimates[100].mean[0]);
/// assert!(paths.sweep_acceptance()[9] > 0.3);
/// # Ok::<(), statefold::Error>(())
/// ```
#[derive(Clone, Debug)]
pub struct History<K: PathModel> {
    pub(super) paths: K,
    pub(super) steps: Vec<Step<K::Model>>,
    pub(super) level: SimdLevel,
    pub(super) clouds: Clouds<<K::Model as Model>::Real>,
}

/// Particles to each entry of a cloud's guide.
const GUIDED: usize = 4;

/// Step after step, each with columns of `width` particles.
#[derive(Clone, Debug, Default)]
pub(super) struct Clouds<T> {
    pub width: usize,
    forwards: Vec<T>,
    pub log_weights: Vec<T>,
    /// The running sum of the weights, as a share of `u32::MAX`.
    cumulative: Vec<u32>,
    /// For evenly spaced shares, the first group of particles whose running sum reaches it.
    guide: Vec<u32>,
    pub ancestors: Vec<u32>,
    pub reports: Vec<(f64, Health)>,
}

impl<T: Real> Clouds<T> {
    pub fn reserve<X: Layout>(particles: usize, steps: usize) -> Result<Self, Error> {
        let mut clouds = Self { width: particles.next_multiple_of(GROUP), ..Self::default() };
        let size = steps.saturating_mul(clouds.width);
        let reserved = clouds.forwards.try_reserve_exact(size.saturating_mul(X::COUNT)).is_ok()
            && clouds.log_weights.try_reserve_exact(size).is_ok()
            && clouds.cumulative.try_reserve_exact(size).is_ok()
            && clouds.guide.try_reserve_exact(size / GUIDED).is_ok()
            && clouds.ancestors.try_reserve_exact(size).is_ok();
        let expected = "few enough for the history to fit in memory";
        reserved.then_some(clouds).ok_or(Error::out_of_range(
            "particles times steps",
            size as f64,
            expected,
        ))
    }

    pub fn push<X: Layout, const N: usize, S: Storage>(
        &mut self,
        cloud: &Cloud<T, X, N, S>,
        level: SimdLevel,
    ) {
        X::read::<T, _>(&mut X::zeros(), &cloud.states, &mut |_, column| {
            self.forwards.extend_from_slice(column)
        });
        let start = self.log_weights.len();
        self.log_weights.resize(start + self.width, T::zero());
        let weights = &mut self.log_weights[start..];
        cloud.expected_offspring(level, cloud.weights.total, false, weights);
        let scale = f64::from(u32::MAX) / weights.iter().map(|weight| weight.to_f64()).sum::<f64>();
        let mut sum = 0.0;
        self.cumulative.extend(weights.iter().map(|weight| {
            sum += weight.to_f64();
            (sum * scale + 0.5) as u32
        }));
        let (groups, shares) =
            (self.cumulative[start..].as_chunks::<GROUP>().0, (self.width / GUIDED) as u64);
        for (n, group) in groups.iter().enumerate() {
            let reached = if n + 1 < groups.len() {
                ((u64::from(group[GROUP - 1]) * shares) >> 32) + 1
            } else {
                shares
            };
            self.guide.resize(start / GUIDED + reached as usize, n as u32);
        }
        weights[..N].copy_from_slice(&cloud.log_weights[..N]);
        weights[N..].fill(T::of(f64::NEG_INFINITY));
        self.ancestors.extend((0..self.width).map(|i| cloud.ancestor(i) as u32));
    }

    #[inline(always)]
    pub fn column<X: Layout>(&self, t: usize, k: usize) -> &[T] {
        &self.forwards[(t * X::COUNT + k) * self.width..][..self.width]
    }

    #[inline(always)]
    pub fn load<X: Layout, I: Isa>(&self, t: usize, block: usize) -> With<X, Lanes<T, I>> {
        let mut value = X::zeros();
        each::<X, Lanes<T, I>>(
            &mut value,
            #[inline(always)]
            |k, lanes| *lanes = Lanes::load(self.column::<X>(t, k), block),
        );
        value
    }

    #[inline(always)]
    pub fn gather<X: Layout, I: Isa>(&self, t: usize, indices: &[u32]) -> With<X, Lanes<T, I>> {
        let mut value = X::zeros();
        each::<X, Lanes<T, I>>(
            &mut value,
            #[inline(always)]
            |k, lanes| *lanes = Lanes::gather(self.column::<X>(t, k), indices),
        );
        value
    }

    /// Reads a step's cloud in order, which fetches it much faster than the `paths` would by
    /// their scattered reads. That pays unless they are too few to touch most of it.
    #[inline(always)]
    pub fn warm<X: Layout>(&self, t: usize, paths: usize) {
        fn touch<E: Copy>(values: &[E], t: usize, length: usize) {
            let lines = values[t * length..][..length].iter().step_by(64 / size_of::<E>());
            lines.for_each(|&value| _ = core::hint::black_box(value));
        }
        if paths * GROUP >= self.width {
            touch(&self.forwards, t, X::COUNT * self.width);
            touch(&self.cumulative, t, self.width);
            touch(&self.guide, t, self.width / GUIDED);
            touch(&self.ancestors, t, self.width);
        }
    }

    /// A particle for each lane's random word, in proportion to the weights.
    #[inline(always)]
    pub fn choose<I: Isa>(&self, t: usize, words: [u32; GROUP]) -> [u32; GROUP] {
        let groups = self.cumulative[t * self.width..][..self.width].as_chunks::<GROUP>().0;
        let guide = &self.guide[t * self.width / GUIDED..][..self.width / GUIDED];
        let (mut found, last) = ([0; GROUP], groups.len() - 1);
        for lane in 0..T::LANES {
            let word = words[lane] | 1;
            let mut first = guide[((u64::from(word) * guide.len() as u64) >> 32) as usize] as usize;
            // One step on is common, and so takes no branch. More are rare.
            first += usize::from((first < last) & (groups[first][GROUP - 1] < word));
            while first < last && groups[first][GROUP - 1] < word {
                first += 1;
            }
            let passed = u32x16::load_array(I::proof(), groups[first]).simd_lt(word).to_bitmask();
            found[lane] = (first * GROUP) as u32 + passed.count_ones().min(GROUP as u32 - 1);
        }
        found
    }
}

impl<K: PathModel<Model: Model<Real = T>>, T: Real> History<K> {
    /// The number of steps.
    pub fn len(&self) -> usize {
        self.steps.len()
    }

    /// Whether the series was empty.
    pub fn is_empty(&self) -> bool {
        self.steps.is_empty()
    }

    /// The filter's estimate of the series' log-density.
    pub fn log_likelihood(&self) -> f64 {
        self.clouds.reports.iter().fold(0.0, |sum, report| sum + report.0)
    }

    /// Shares `work` on blocks of paths among threads, unless waking them would take longer.
    pub(super) fn share<E: Send>(&self, blocks: &mut [E], work: &(dyn Fn(&mut [E]) + Sync)) {
        if self.len() * blocks.len() < 2000 {
            work(blocks)
        } else {
            crate::parallel::shares(blocks, work)
        }
    }

    /// The same clouds, under a model with the same forward statistic.
    pub(in crate::particle) fn map<J>(self, convert: impl FnOnce(K) -> J) -> History<J>
    where
        J: PathModel<Model = K::Model, Forward = K::Forward>,
    {
        History {
            paths: convert(self.paths),
            steps: self.steps,
            level: self.level,
            clouds: self.clouds,
        }
    }

    /// Refuses a model under which no path could ever leave its ancestry, by following one back.
    pub(super) fn check_noise(&self) -> Result<(), Error> {
        let Self { paths, steps, clouds, .. } = self;
        let Some(last) = steps.len().checked_sub(1) else { return Ok(()) };
        let (mut particle, mut backward) = (
            clouds.choose::<crate::numeric::Baseline>(last, [1 << 31; GROUP])[0] as usize,
            K::Backward::zeros::<T>(),
        );
        let (mut judged, mut free, mut broken) = (false, false, false);
        for t in (0..=last).rev() {
            let mut forward = K::Forward::zeros();
            each::<K::Forward, T>(&mut forward, |k, x| {
                *x = clouds.column::<K::Forward>(t, k)[particle]
            });
            let next = steps.get(t + 1);
            if let Some(next) =
                next.filter(|_| !K::Model::READS_OBSERVATION || steps[t].is_complete())
            {
                let prediction =
                    paths.predict::<T>(next, Some((&steps[t], &forward)), &mut NoNoise);
                let log: T = paths.log_future(next, &prediction, &backward);
                (judged, free, broken) = (true, free || log.is_finite(), broken || log.is_nan());
            }
            backward =
                paths.retreat::<T>(&steps[t], &forward, next.zip(Some(&backward)), &mut NoNoise);
            particle = clouds.ancestors[t * clouds.width + particle] as usize;
        }
        let reason = "part of it has no noise, so backward sampling could only retrace the ancestry; \
            marginalise noise-free states by declaring them `linear` and using `rao_blackwell_filter`, \
            and give the other states and the observations some noise";
        if broken || judged && !free { Err(Error::UnsuitableModel { reason }) } else { Ok(()) }
    }
}
