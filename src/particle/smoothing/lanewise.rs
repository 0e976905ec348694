//! A path model's methods and statistics in lanes.
//!
//! Each method gets one function per instruction set, which the compiler inlines if it is small. A
//! mixed model's are large, and a copy at every call would take minutes to compile.

use core::marker::PhantomData;

use super::super::PathModel;
use super::{Block, History};
use crate::dist::Draws;
use crate::model::{Layout, Model, Step, With, each};
use crate::numeric::{Isa, LaneMask, Lanes, shared};
use crate::{Number, Real};

pub(super) struct Lanewise<'a, K: PathModel, I> {
    pub paths: &'a K,
    pub steps: &'a [Step<K::Model>],
    isa: PhantomData<I>,
}

type In<L, T, I> = With<L, Lanes<T, I>>;

impl<'a, K: PathModel<Model: Model<Real = T>>, T: Real, I: Isa> Lanewise<'a, K, I> {
    #[inline(always)]
    pub fn new(history: &'a History<K>) -> Self {
        Self { paths: &history.paths, steps: &history.steps, isa: PhantomData }
    }

    /// `past` is not read at step 0.
    #[inline(always)]
    pub fn predict(
        &self,
        t: usize,
        past: &In<K::Forward, T, I>,
        draws: &mut Draws,
    ) -> In<K::Prediction, T, I> {
        let past = self.steps.get(t.wrapping_sub(1)).zip(Some(past));
        shared!(self.paths.predict::<Lanes<T, I>>(&self.steps[t], past, draws))
    }

    #[inline(always)]
    pub fn update(
        &self,
        t: usize,
        prediction: &In<K::Prediction, T, I>,
        sampled: &In<K::Sampled, T, I>,
    ) -> (In<K::Forward, T, I>, Lanes<T, I>) {
        shared!(self.paths.update(&self.steps[t], prediction, sampled))
    }

    /// `future` is not read at the last step.
    #[inline(always)]
    pub fn retreat(
        &self,
        t: usize,
        forward: &In<K::Forward, T, I>,
        future: &In<K::Backward, T, I>,
        draws: &mut Draws,
    ) -> In<K::Backward, T, I> {
        let future = self.steps.get(t + 1).zip(Some(future));
        shared!(self.paths.retreat::<Lanes<T, I>>(&self.steps[t], forward, future, draws))
    }

    #[inline(always)]
    pub fn log_future(
        &self,
        t: usize,
        prediction: &In<K::Prediction, T, I>,
        backward: &In<K::Backward, T, I>,
    ) -> Lanes<T, I> {
        shared!(self.paths.log_future(&self.steps[t], prediction, backward))
    }
}

impl<T: Real> Block<T> {
    #[inline(always)]
    pub fn load<L: Layout, I: Isa>(&self, t: usize) -> In<L, T, I> {
        let mut value = L::zeros();
        each::<L, Lanes<T, I>>(
            &mut value,
            #[inline(always)]
            |k, lanes| *lanes = Lanes::load(&self.sampled, t * L::COUNT + k),
        );
        value
    }

    #[inline(always)]
    pub fn store<L: Layout, I: Isa>(&mut self, t: usize, mut value: In<L, T, I>) {
        each::<L, Lanes<T, I>>(
            &mut value,
            #[inline(always)]
            |k, lanes| lanes.store(&mut self.sampled, t * L::COUNT + k),
        );
    }

    /// Decides Metropolis-Hastings moves, and counts those that would `change` something. A ratio
    /// of NaN is a refusal.
    #[inline(always)]
    pub fn decide<I: Isa>(
        &mut self,
        log_ratio: Lanes<T, I>,
        change: LaneMask<T, I>,
    ) -> LaneMask<T, I> {
        let uniform: Lanes<T, I> = crate::dist::Noise::uniform(&mut self.draws);
        let accepted = uniform.less(log_ratio.at_most(Lanes::of(0.0)).exp_weight());
        let counted = change & Lanes::first(self.used);
        self.proposed += f64::from(counted.count());
        self.accepted += f64::from((counted & accepted).count());
        accepted
    }
}
