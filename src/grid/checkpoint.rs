//! A grid filter's checkpoint.

use super::engine::Marks;
use super::{Grid, GridFilter};
use crate::Real;
use crate::chain::Transitions;
use crate::checkpoint::{Archive, Kind, Persist, remembered};
use crate::model::Simulate;

impl<M, X, T: Real, const D: usize, const LAG: usize> Persist for GridFilter<M, X, LAG>
where
    M: Simulate<Real = T, State = [T; D]>,
    X: Transitions<Real = T>,
{
    const ENGINE: &'static str = "grid";

    fn persist(&mut self, archive: &mut Archive) {
        let (grid, count) = (&self.grid, self.grid.count);
        archive.model(&grid.model);
        archive.sizes::<T>(&[count, LAG]);
        archive.distinguish([grid.method]);
        archive.behaviour(&grid.model);
        archive.progress(&mut self.steps, &mut self.log_likelihood);
        let is_stored = LAG > 0 && archive.version() > 1;
        self.since =
            if is_stored { archive.word(self.since, self.steps.saturating_sub(1)) } else { 0 };
        let moved = grid.persist_nodes(archive);
        for step in remembered(self.steps, LAG) {
            let slice = self.slices.at_mut(step);
            slice.belief.persist(archive, count, LAG > 0);
            archive.numbers(&mut slice.centre, Kind::Finite);
            if !M::HOMOGENEOUS {
                archive.step(&grid.model, step + 1, &mut slice.step);
            }
            if archive.version() == 1 {
                slice.marks = grid.marks;
            } else {
                let Marks { lost, surprised, imprecise, known } = &mut slice.marks;
                [lost, surprised, imprecise, known].into_iter().for_each(|mark| archive.flag(mark));
                if slice.marks.lost {
                    archive.numbers(&mut slice.shadow[..count], Kind::Nonnegative);
                }
                if grid.keeps_logs() {
                    archive.numbers(&mut slice.belief.logs[..count], Kind::Logarithm);
                }
            }
            if let Some(nodes) = &moved {
                for weights in
                    [&mut slice.belief.weights, &mut slice.belief.prior, &mut slice.shadow]
                {
                    grid.carry_over(nodes, weights);
                }
            }
        }
    }
}

impl<M, X, T: Real, const D: usize> Grid<M, X>
where
    M: Simulate<Real = T, State = [T; D]>,
    X: Transitions<Real = T>,
{
    /// Nodes may differ in their last bits between machines, so they are compared and not hashed.
    /// Those that a simulation placed move with any change of a sampler. Returns the saved ones if so.
    fn persist_nodes(&self, archive: &mut Archive) -> Option<[X::Column; D]> {
        let (mut saved, mut apart) = (self.nodes.clone(), 0.0);
        for (saved, own) in saved.iter_mut().zip(&self.nodes) {
            saved[..self.count].iter_mut().for_each(|node| *node = archive.counterpart(*node));
            archive.recognise(saved.iter().all(|node| node.is_finite()));
            let widest = |gaps: &dyn Fn(usize) -> T| {
                (0..self.count).map(|i| gaps(i).abs().to_f64()).fold(0.0, f64::max)
            };
            apart = f64::max(apart, widest(&|i| saved[i] - own[i]) / widest(&|i| own[i] - own[0]));
        }
        archive.recognise(apart <= if self.is_simulated { 0.25 } else { 1e-4 });
        (apart > 1e-4 && archive.is_reading()).then_some(saved)
    }

    /// Moves weights from other `nodes` to these. Irregular nodes keep theirs.
    fn carry_over(&self, nodes: &[X::Column; D], weights: &mut X::Column) {
        let Some(cells) = &self.cells else { return };
        let before = core::mem::take(weights);
        for i in 0..self.count {
            let (place, _) = cells.place(nodes.each_ref().map(|column| column[i].to_f64()));
            cells.spread(place, before[i].to_f64(), weights);
        }
        weights.iter_mut().for_each(|weight| *weight = weight.flushed());
        let total = weights.iter().fold(T::MIN_POSITIVE, |sum, &weight| sum + weight);
        weights.iter_mut().for_each(|weight| *weight /= total);
    }
}
