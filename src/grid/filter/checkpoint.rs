//! A grid filter's checkpoint.

use crate::Real;
use crate::chain::Transitions;
use crate::checkpoint::{Archive, Kind, Persist};
use crate::engine::Typical;
use crate::grid::recursion::belief::{Marks, Slice};
use crate::grid::{Grid, GridFilter};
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
        let track = &mut self.track;
        archive.behaviour(&grid.model, track.accepted());
        track.persist_progress(archive);
        if LAG > 0 && archive.version() > 1 {
            track.persist_since(archive);
        }
        let (moved, mut reserve) = (grid.persist_nodes(archive), None);
        let carry = |weights: &mut X::Column| {
            moved.iter().for_each(|nodes| grid.carry_over(nodes, weights))
        };
        for step in track.remembered() {
            let (slice, lost) = track.slot_mut(step);
            slice.belief.persist(archive, count, LAG > 0);
            archive.numbers(&mut slice.centre, Kind::Finite);
            if !M::HOMOGENEOUS {
                archive.step(&grid.model, step + 1, &mut slice.step);
            }
            if archive.is_reading() {
                (slice.marks, slice.typical) = (grid.marks, Typical::default());
            }
            if archive.version() > 1 {
                let Marks { surprised, imprecise, known, .. } = &mut slice.marks;
                [&mut *lost, surprised, imprecise, known]
                    .into_iter()
                    .for_each(|mark| archive.flag(mark));
                // Version 2 kept, for each step that was lost, the weights without the wild reading.
                reserve = (archive.is_reading_version(2) && *lost).then(X::Column::default);
                reserve
                    .iter_mut()
                    .for_each(|own| archive.numbers(&mut own[..count], Kind::Nonnegative));
                grid.persist_logs(archive, slice);
            }
            [&mut slice.belief.weights, &mut slice.belief.prior].into_iter().for_each(carry);
        }
        if let Some(weights) = reserve {
            let is_blind = track.latest().marks.surprised;
            let reserve = track.resume_in_doubt(is_blind);
            (reserve.belief.weights, reserve.typical) = (weights, Typical::default());
            carry(&mut reserve.belief.weights);
            grid.complete(reserve);
        }
        if M::HOMOGENEOUS {
            track.persist_unread_step(archive, &grid.model);
        } else if archive.is_reading() {
            track.latest_step = track.current().ok().and_then(|slice| slice.step.clone());
        }
        if archive.version() > 2 && track.steps > 0 {
            track.latest_mut().typical.persist(archive);
        }
        track.persist_watch(archive, |archive, reserve| {
            archive.numbers(&mut reserve.belief.weights[..count], Kind::Nonnegative);
            archive.numbers(&mut reserve.centre, Kind::Finite);
            reserve.typical.persist(archive);
            grid.persist_logs(archive, reserve);
            carry(&mut reserve.belief.weights);
        });
    }
}

impl<M, X, T: Real, const D: usize> Grid<M, X>
where
    M: Simulate<Real = T, State = [T; D]>,
    X: Transitions<Real = T>,
{
    fn persist_logs(&self, archive: &mut Archive, slice: &mut Slice<M, X::Column>) {
        if self.keeps_logs() {
            archive.numbers(&mut slice.belief.logs[..self.count], Kind::Logarithm);
        }
    }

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
