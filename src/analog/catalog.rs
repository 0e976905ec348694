//! Recorded frames, and the moves between them.

use alloc::sync::Arc;
use alloc::vec;
use alloc::vec::Vec;
use core::fmt;
use core::marker::PhantomData;

use super::neighbours::{Found, Index};
use crate::chain::pruned::Rows;
use crate::checkpoint::Archive;
use crate::error::check_capacity;
use crate::{Error, Real};

/// How a [`Catalog`] finds and weighs the analogs of a frame.
#[derive(Clone, Copy, Debug, PartialEq)]
#[must_use]
pub struct Analogs {
    pub(super) neighbours: usize,
    pub(super) delay: usize,
    pub(super) scaled: bool,
    pub(super) bandwidth: Option<f64>,
}

impl Analogs {
    /// Each frame moves like its `neighbours` nearest frames, itself among them. 5 to 15 is usual.
    pub const fn new(neighbours: usize) -> Self {
        Self { neighbours, delay: 1, scaled: false, bandwidth: None }
    }

    /// Compares stacks of this many consecutive frames, for when one frame does not fix the next.
    /// Each trajectory's first `delay - 1` frames then cease to be states. The default is 1.
    pub const fn with_delay(self, delay: usize) -> Self {
        Self { delay, ..self }
    }

    /// Measures distances in each coordinate's standard deviations, not in its own units.
    pub const fn with_scaling(self) -> Self {
        Self { scaled: true, ..self }
    }

    /// Weighs a neighbour at distance `d` by `exp(-d² / (2 bandwidth²))`. By default each frame has
    /// its own bandwidth: the standard deviation of its neighbours' distances.
    pub const fn with_bandwidth(self, bandwidth: f64) -> Self {
        Self { bandwidth: Some(bandwidth), ..self }
    }

    /// The number of neighbours.
    pub const fn neighbours(&self) -> usize {
        self.neighbours
    }

    /// The number of frames in a stack.
    pub const fn delay(&self) -> usize {
        self.delay
    }

    fn check(&self) -> Result<(), Error> {
        match *self {
            Self { neighbours: 0, .. } => {
                Err(Error::out_of_range("the number of neighbours", 0.0, "at least 1"))
            }
            Self { delay: 0, .. } => Err(Error::out_of_range("the delay", 0.0, "at least 1")),
            Self { bandwidth: Some(width), .. } if !(width > 0.0 && width.is_finite()) => {
                Err(Error::out_of_range("the bandwidth", width, "finite and above 0"))
            }
            _ => Ok(()),
        }
    }
}

/// Trajectories of `D` coordinates, as a Markov chain over their frames. Clones share the data.
///
/// A frame with a NaN is left out, and cuts its trajectory in two. Duplicate frames stay separate
/// states, and constant columns play no part in the search.
#[derive(Clone)]
pub struct Catalog<T: Real, const D: usize> {
    pub(super) chain: Arc<FrameChain>,
    precision: PhantomData<T>,
}

pub(super) struct FrameChain {
    pub options: Analogs,
    /// The unbroken runs of frames, each as its numbers end to end.
    pub runs: Vec<Vec<f64>>,
    /// Each state's newest frame.
    frames: Vec<f64>,
    /// The columns that are searched, each with its centre and its inverse scale.
    pub columns: Vec<(usize, f64, f64)>,
    pub index: Index,
    pub rows: Rows,
}

impl<T: Real, const D: usize> Catalog<T, D> {
    /// Builds a catalog. With the `rayon` feature, neighbours are found in parallel.
    ///
    /// # Errors
    ///
    /// If an option is invalid, a value is infinite or beyond 10¹⁰⁰, fewer frames have a successor
    /// than there are neighbours, or the delay times the columns that vary is above 64.
    pub fn new(trajectories: &[impl AsRef<[[T; D]]>], analogs: Analogs) -> Result<Self, Error> {
        let runs = trajectories
            .iter()
            .flat_map(|frames| frames.as_ref().split(|frame| frame.iter().any(|x| x.is_nan())));
        let runs = runs
            .filter(|run| !run.is_empty())
            .map(|run| run.as_flattened().iter().map(|x| x.to_f64()).collect());
        Self::from_runs(runs.collect(), analogs)
    }

    pub(super) fn from_runs(runs: Vec<Vec<f64>>, analogs: Analogs) -> Result<Self, Error> {
        const { assert!(D > 0, "a frame needs a coordinate") };
        Ok(Self { chain: Arc::new(FrameChain::new(D, runs, analogs)?), precision: PhantomData })
    }

    /// Each state's frame, in the order of the trajectories.
    pub fn states(&self) -> impl ExactSizeIterator<Item = [T; D]> {
        self.frames().iter().map(|frame| frame.map(T::of))
    }

    /// The states that a state can move to, with their probabilities; none if it does not exist.
    pub fn moves(&self, state: usize) -> impl Iterator<Item = (usize, f64)> {
        let rows = &self.chain.rows;
        (state < rows.states())
            .then(|| rows.moves(state as u32))
            .into_iter()
            .flatten()
            .map(|(j, p)| (j as usize, p))
    }

    /// The options that it was built with.
    pub fn analogs(&self) -> Analogs {
        self.chain.options
    }

    /// Adds the options, the frames and the ends of the trajectories to a checkpoint's identity.
    pub(super) fn distinguish(&self, archive: &mut Archive) {
        let Analogs { neighbours, delay, scaled, bandwidth } = self.chain.options;
        let width = bandwidth.map_or(0, f64::to_bits);
        archive.distinguish([neighbours as u64, delay as u64, scaled.into(), width]);
        for run in &self.chain.runs {
            archive.distinguish(run.iter().map(|x| x.to_bits()).chain([run.len() as u64]));
        }
    }

    #[inline(always)]
    pub(super) fn frames(&self) -> &[[f64; D]] {
        self.chain.frames.as_chunks().0
    }
}

impl<T: Real, const D: usize> fmt::Debug for Catalog<T, D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "Catalog of {} states, {:?}", self.frames().len(), self.chain.options)
    }
}

impl FrameChain {
    fn new(width: usize, runs: Vec<Vec<f64>>, options: Analogs) -> Result<Self, Error> {
        options.check()?;
        if let Some(&value) = runs.iter().flatten().find(|value| !(value.abs() <= 1e100)) {
            return Err(Error::out_of_range("a value in the catalog", value, "within ±1e100"));
        }
        let Analogs { neighbours, delay, .. } = options;
        let found = runs.iter().map(|run| (run.len() / width).saturating_sub(delay)).sum();
        if found < neighbours {
            return Err(Error::TooLittleData {
                quantity: "frames with a successor",
                needed: neighbours,
                found,
            });
        }
        let columns = searched_columns(width, &runs, options.scaled);
        let (mut frames, mut points, mut analogs) = (vec![], vec![], vec![]);
        for run in &runs {
            let mut stacks = run.windows(width * delay).step_by(width).peekable();
            while let Some(stack) = stacks.next() {
                analogs.extend(stacks.peek().map(|_| (frames.len() / width) as u32));
                frames.extend(&stack[stack.len() - width..]);
                for frame in stack.chunks(width) {
                    points.extend(
                        columns.iter().map(|&(k, centre, inverse)| (frame[k] - centre) * inverse),
                    );
                }
            }
        }
        let states = frames.len() / width;
        check_capacity("moves", states.saturating_mul(neighbours), u32::MAX as usize)?;
        let index = Index::new(columns.len() * delay, points, &analogs)?;
        let rows = moves(&index, &analogs, options);
        Ok(Self { options, runs, frames, columns, index, rows })
    }
}

/// Each state's moves: to the successors of its nearest `analogs`.
fn moves(index: &Index, analogs: &[u32], Analogs { neighbours, bandwidth, .. }: Analogs) -> Rows {
    /// States are searched for in parallel, this many at a time.
    const BATCH: usize = 1 << 14;
    let size = index.tour.len() * neighbours;
    let mut rows =
        Rows { width: neighbours, destinations: vec![0; size], probabilities: vec![0.0; size] };
    let mut found = vec![(0.0, 0); size.min(BATCH * neighbours)];
    for batch in index.tour.chunks(BATCH) {
        let mut searches: Vec<_> =
            batch.iter().copied().zip(found.chunks_mut(neighbours)).collect();
        crate::parallel::shares(&mut searches, &|searches| {
            for (state, best) in searches {
                index.nearest(index.point(*state), best);
                // Its duplicates may not crowd a frame out of its own row.
                if best[neighbours - 1].0 == 0.0
                    && !best.contains(&(0.0, *state))
                    && analogs.binary_search(state).is_ok()
                {
                    best[neighbours - 1].1 = *state;
                }
                weigh(best, bandwidth);
            }
        });
        for (state, best) in searches {
            for (place, &(probability, analog)) in (state as usize * neighbours..).zip(&*best) {
                (rows.destinations[place], rows.probabilities[place]) = (analog + 1, probability);
            }
        }
    }
    rows
}

/// The columns that vary, or the first if none does.
fn searched_columns(width: usize, runs: &[Vec<f64>], scaled: bool) -> Vec<(usize, f64, f64)> {
    let describe = |k: usize| {
        let values = || runs.iter().flat_map(|run| run.iter().skip(k).step_by(width));
        let (first, count) = (*values().next()?, values().count() as f64);
        let centre = first + values().map(|x| x - first).sum::<f64>() / count;
        let deviation = (values().map(|x| (x - centre).powi(2)).sum::<f64>() / count).sqrt();
        // Unscaled values are not centred either: rounding would break their exact ties.
        (deviation > 0.0).then_some(if scaled {
            (k, centre, deviation.recip())
        } else {
            (k, 0.0, 1.0)
        })
    };
    Some((0..width).filter_map(describe).collect::<Vec<_>>())
        .filter(|all| !all.is_empty())
        .unwrap_or(vec![(0, 0.0, 0.0)])
}

/// Turns sorted distances into probabilities. Distances that do not vary give equal ones.
fn weigh(best: &mut [Found], bandwidth: Option<f64>) {
    let count = best.len() as f64;
    let mean = best.iter().map(|found| found.0.sqrt()).sum::<f64>() / count;
    let own = best.iter().map(|found| (found.0.sqrt() - mean).powi(2)).sum::<f64>()
        / (count - 1.0).max(1.0);
    let variance = bandwidth.map_or(own, |width| width * width).max(f64::MIN_POSITIVE);
    let least = best[0].0;
    for (value, _) in &mut *best {
        // The floor keeps a product with any weight from underflowing.
        *value = ((least - *value) / (2.0 * variance)).max(-300.0).exp();
    }
    let total: f64 = best.iter().map(|found| found.0).sum();
    best.iter_mut().for_each(|(value, _)| *value /= total);
}
