//! Kalman filters across lanes.

use super::{KalmanFilter, Phase};
use crate::bank::{Bankable, Taken, Tick, across, set_bits};
use crate::engine::{Progress, normal_misfit};
use crate::kalman::arithmetic::lanewise;
use crate::kalman::arithmetic::normal::{Factored, Normal};
use crate::kalman::linearisation::{Exact, Linearisation};
use crate::kalman::recursion::checks::{is_plain, is_unremarkable};
use crate::model::local::{Factor, Local, LocalLaw};
use crate::model::{Layout, LinearGaussian, Step, With, read, write};
use crate::numeric::matrix::{affine, array, transpose};
use crate::numeric::place::built;
use crate::numeric::{Isa, LaneMask, Lanes, Line};
use crate::{Number, Real};

/// A law at the origin: its columns, its mean, and its noise's columns and pivots.
type Law<T, const R: usize, const D: usize> = ([[T; R]; D], [T; R], ([[T; R]; R], [T; R]));
type Lines<L, T> = <L as Layout>::Columns<Line<T>>;

#[derive(Clone, Debug)]
pub struct Block<T: Real, const D: usize, const P: usize> {
    belief: Normal<Line<T>, D>,
    transition: Lines<Law<T, D, D>, T>,
    observation: Lines<Law<T, P, D>, T>,
    /// The lanes that hold whichever of their laws never change.
    settled: u64,
}

#[inline(always)]
fn put<L: Layout, T: Real>(lines: &mut Lines<L, T>, lane: usize, value: &With<L, T>) {
    write::<L, T, Line<T>>(
        lines,
        value,
        #[inline(always)]
        |line, &value| line[lane] = value,
    );
}

#[inline(always)]
fn get<L: Layout, T: Real, I: Isa>(lines: &Lines<L, T>) -> With<L, Lanes<T, I>> {
    let mut value = L::zeros();
    read::<L, Lanes<T, I>, Line<T>>(
        &mut value,
        lines,
        #[inline(always)]
        |lanes, line| *lanes = line.get(),
    );
    value
}

#[inline(always)]
fn parts<T: Real, const R: usize, const D: usize>(law: LocalLaw<T, R, D>) -> Law<T, R, D> {
    (law.columns, law.mean, (law.noise.columns, law.noise.pivots))
}

#[inline(always)]
fn law_at<S: Number, const R: usize, const D: usize>(
    (columns, offset, (noise, pivots)): Law<S, R, D>,
    mean: &[S; D],
) -> LocalLaw<S, R, D> {
    Local::new(affine(&transpose(&columns), mean, &offset), columns, Factor::new(noise, pivots))
}

#[inline(always)]
fn difference<S: Number, const N: usize>(a: &[S; N], b: &[S; N]) -> [S; N] {
    array![N; i => a[i] - b[i]]
}

impl<M, T: Real, const D: usize, const P: usize, const U: usize> Bankable<T, D, P, U>
    for KalmanFilter<M>
where
    M: LinearGaussian<Real = T, State = [T; D], Observation = [T; P], Input = [T; U]>,
{
    type Block = Block<T, D, P>;

    fn block(_: &[Self]) -> Self::Block {
        Block {
            belief: built(Factored::<D>::columns_in::<Line<T>>),
            transition: built(Law::<T, D, D>::columns_in::<Line<T>>),
            observation: built(Law::<T, P, D>::columns_in::<Line<T>>),
            settled: 0,
        }
    }

    fn export(&self, block: &mut Self::Block, lane: usize) -> Option<Progress<T>> {
        put::<Factored<D>, T>(&mut block.belief, lane, &self.belief());
        self.track.progress().filter(|_| !matches!(self.route.phase, Phase::Careful))
    }

    fn import(&mut self, block: &Self::Block, lane: usize, progress: Progress<T>) {
        read::<Factored<D>, T, Line<T>>(
            self.track.catch_up(progress),
            &block.belief,
            |value, line| *value = line[lane],
        );
        self.route.phase = Phase::Running;
        self.route.calm.restart(progress.steps, self.route.calm.input);
    }

    #[inline(always)]
    fn advance<I: Isa>(
        filters: &[Self],
        block: &mut Self::Block,
        tick: &Tick<'_, T, P, U>,
    ) -> Taken<T, I, D> {
        // An infinite observation needs no check of its own: it makes the lane's result infinite.
        let mut ready = if M::READS_STEP { 0 } else { tick.wanted & block.settled };
        for lane in set_bits(tick.wanted ^ ready) {
            let model = &filters[lane].model;
            let step =
                Step::new(model, tick.steps[lane], tick.observations[lane], tick.inputs[lane]);
            let Ok(step) = step else { continue };
            let (level, origin) = (filters[lane].level, Normal::independent(T::zero()));
            if block.settled >> lane & 1 == 0 {
                let Ok(law) = Exact::transition(model, level, [&step; 2], &origin) else {
                    continue;
                };
                put::<Law<T, D, D>, T>(&mut block.transition, lane, &parts(law));
            }
            let Ok(law) = Exact::observation(model, level, &step, &origin) else { continue };
            put::<Law<T, P, D>, T>(&mut block.observation, lane, &parts(law));
            ready |= 1 << lane;
            block.settled |= u64::from(M::HOMOGENEOUS) << lane;
        }
        let old = get::<Factored<D>, T, I>(&block.belief);
        let law = law_at(get::<Law<T, D, D>, T, I>(&block.transition), &old.mean);
        let mut belief = lanewise::predict::<M, _, D>(&old, &law);
        let law = law_at(get::<Law<T, P, D>, T, I>(&block.observation), &belief.mean);
        let observation = across(tick.observations);
        let innovations = difference(&observation, &law.mean);
        let correction =
            lanewise::correct::<M, _, D, P>(&mut belief, &law, &observation, &innovations);
        for i in 0..D {
            belief.mean[i] += correction.shift[i];
        }
        belief.flush();
        // A lane that might raise a warning takes the filter's own step.
        let covariance = lanewise::covariance::<M, _, D>(&belief.factor);
        let is_ordinary = is_plain(&belief.mean, &covariance)
            & is_unremarkable(correction.distance, &correction.variances, &observation)
            & !correction.is_swamped(&lanewise::seen(&observation));
        let done = LaneMask::from_bits(ready) & is_ordinary;
        let mut readings = Lanes::of(0.0);
        for y in observation {
            readings += Lanes::select(y.is_nan(), Lanes::of(0.0), Lanes::of(1.0));
        }
        let fit =
            (correction.log_density(&observation), normal_misfit(correction.distance, readings));
        let taken = Taken::new(tick, done, belief.mean, covariance, fit);

        write::<Factored<D>, Lanes<T, I>, Line<T>>(
            &mut block.belief,
            &belief,
            #[inline(always)]
            |line, &lanes| line.set_where(taken.done, lanes),
        );
        taken
    }
}
