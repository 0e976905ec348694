//! A filter's latest entries, and the copies of it from which they can be replayed.

use crate::Error;
use crate::checkpoint::{Archive, Persist};
use crate::numeric::Ring;

/// A filter that can take on the state of a copy of itself. Every engine can, without allocating.
pub trait Rewind: Clone {
    /// Takes on the state of `other`, which has the same model and settings.
    fn rewind_to(&mut self, other: &Self) {
        self.clone_from(other);
    }
}

/// The filter after the entries at the positions `first..end`, of which there is room for `2 W + 4`.
///
/// The older copy is the filter before `first`, once there is an entry. The newer one is the filter
/// before `mark`, unless that is `first`. Each `take` gives a filter the entry at a position.
#[derive(Clone, Debug)]
pub(super) struct Window<F, E, const W: usize> {
    pub current: F,
    copies: [F; 2],
    older: usize,
    entries: Ring<[E; 2], W>,
    first: u64,
    mark: u64,
    end: u64,
}

impl<F, E: Copy, const W: usize> Window<F, E, W> {
    pub fn new(filter: F, blank: E) -> Self
    where
        F: Clone,
    {
        let (copies, entries) = ([filter.clone(), filter.clone()], Ring::new(|| [blank; 2]));
        Self { current: filter, copies, older: 0, entries, first: 0, mark: 0, end: 0 }
    }

    /// The same window with other room, which must hold its entries.
    pub fn resized<const V: usize>(self) -> Window<F, E, V> {
        let Self { current, copies, older, entries: old, first, mark, end } = self;
        let mut entries = Ring::new(|| *old.at(0));
        (first / 2..end.div_ceil(2)).for_each(|pair| *entries.at_mut(pair) = *old.at(pair));
        Window { current, copies, older, entries, first, mark, end }
    }

    pub fn positions(&self) -> core::ops::Range<u64> {
        self.first..self.end
    }

    pub fn len(&self) -> usize {
        (self.end - self.first) as usize
    }

    /// The position of the newer copy, if there is one.
    pub fn marked(&self) -> Option<u64> {
        (self.mark > self.first).then_some(self.mark)
    }

    /// The filter before the first entry, or as it is now if there is none.
    pub fn origin(&self) -> &F {
        if self.first == self.end { &self.current } else { &self.copies[self.older] }
    }

    pub fn entry(&self, position: u64) -> &E {
        &self.entries.at(position / 2)[position as usize % 2]
    }

    pub fn entry_mut(&mut self, position: u64) -> &mut E {
        &mut self.entries.at_mut(position / 2)[position as usize % 2]
    }

    /// Adds the entry that the current filter has just taken. The first needs a [`mark`](Self::mark) before it.
    pub fn push(&mut self, entry: E) {
        *self.entry_mut(self.end) = entry;
        self.end += 1;
    }

    /// Like the next two, it leaves the current filter to a [`replay`](Self::replay).
    pub fn replace(&mut self, position: u64, entry: E) {
        *self.entry_mut(position) = entry;
        self.unmark_after(position);
    }

    pub fn insert(&mut self, position: u64, entry: E) {
        (position..self.end).rev().for_each(|own| *self.entry_mut(own + 1) = *self.entry(own));
        self.end += 1;
        self.replace(position, entry);
    }

    pub fn remove(&mut self, position: u64) {
        self.end -= 1;
        (position..self.end).for_each(|own| *self.entry_mut(own) = *self.entry(own + 1));
        self.unmark_after(position);
    }

    fn unmark_after(&mut self, position: u64) {
        if self.mark > position {
            self.mark = self.first;
        }
    }

    /// Forgets every entry.
    pub fn close(&mut self) {
        (self.first, self.mark) = (self.end, self.end);
    }

    /// Closes the window, and gives the copies the current filter's model and settings.
    pub fn renew(&mut self)
    where
        F: Clone,
    {
        self.close();
        self.copies.iter_mut().for_each(|copy| copy.clone_from(&self.current));
    }

    /// The current filter, the older copy and the newer.
    pub fn filters(&mut self) -> [&mut F; 3] {
        let [zero, one] = &mut self.copies;
        if self.older == 0 {
            [&mut self.current, zero, one]
        } else {
            [&mut self.current, one, zero]
        }
    }

    /// Walks the current filter, the latest copy of it, and the other. A reader must then [`resume`](Self::resume).
    pub fn persist_filters(&mut self, archive: &mut Archive)
    where
        F: Persist,
    {
        let is_marked = !archive.is_reading() && self.marked().is_some();
        let [current, older, newer] = self.filters();
        let order = if is_marked { [current, newer, older] } else { [current, older, newer] };
        order.into_iter().for_each(|filter| filter.persist(archive));
    }

    /// Makes room for `count` entries, of which the latest copy had taken `marked`.
    pub fn resume(&mut self, count: u64, marked: u64) {
        (self.first, self.mark, self.end) = (0, marked, count);
        self.older ^= usize::from(marked > 0);
    }
}

impl<F: Rewind, E: Copy, const W: usize> Window<F, E, W> {
    /// Copies the current filter, so that a replay can start here.
    pub fn mark(&mut self) {
        self.mark_at(self.end);
    }

    fn mark_at(&mut self, position: u64) {
        let copy = self.older ^ usize::from(position > self.first);
        self.copies[copy].rewind_to(&self.current);
        self.mark = position;
    }

    /// Moves the older copy on to `position`. As far as the mark, that is free.
    pub fn forget_before<R>(
        &mut self,
        position: u64,
        mut take: impl FnMut(&mut F, u64, &E) -> Result<R, Error>,
    ) -> Result<(), Error> {
        if self.marked().is_some_and(|mark| mark <= position) {
            (self.older, self.first) = (self.older ^ 1, self.mark);
        }
        while self.first < position {
            let entry = *self.entry(self.first);
            take(&mut self.copies[self.older], self.first, &entry)?;
            self.first += 1;
            self.mark = self.mark.max(self.first);
        }
        Ok(())
    }

    /// Takes the current filter from the latest copy to the end, and leaves the mark at `mark` if it
    /// passes that. There must be an entry after that copy. Returns what the last one gave.
    pub fn replay<R>(
        &mut self,
        mark: u64,
        mut take: impl FnMut(&mut F, u64, &E) -> Result<R, Error>,
    ) -> Result<R, Error> {
        let copy = self.older ^ usize::from(self.marked().is_some());
        self.current.rewind_to(&self.copies[copy]);
        let mut position = self.mark;
        loop {
            let entry = *self.entry(position);
            let outcome = take(&mut self.current, position, &entry);
            position += 1;
            if outcome.is_err() || position == self.end {
                return outcome;
            } else if position == mark {
                self.mark_at(mark);
            }
        }
    }
}

/// The hidden methods of `Filter` for a wrapper that has a `window`, and a filter in the given
/// field of each copy there. Learning takes no late readings.
macro_rules! forward_learning {
    ($($field:ident)?) => {
        fn __stop_recovering(&mut self) {
            self.window.filters().into_iter().for_each(|own| own$(.$field)?.__stop_recovering());
        }

        fn __gradient<N: $crate::model::Parametric>(
            &self,
            model: &N,
            series: (&[[T; P]], &[[T; U]]),
            gradient: Option<&mut [f64]>,
        ) -> Option<Result<f64, Error>> {
            self.window.current$(.$field)?.__gradient(model, series, gradient)
        }

        fn __take_nodes(&mut self, other: &Self) -> Result<bool, Error> {
            let has_moved = self.window.current$(.$field)?.__take_nodes(&other.window.current$(.$field)?);
            has_moved.inspect(|_| self.window.renew())
        }

        fn __widen(&mut self, series: (&[[T; P]], &[[T; U]])) -> Result<bool, Error> {
            self.window.current$(.$field)?.__widen(series).inspect(|_| self.window.renew())
        }

        fn __step_ungated(&mut self, observation: [T; P], input: [T; U]) -> Result<Estimate<T, D>, Error> {
            self.window.close();
            self.window.current$(.$field)?.__step_ungated(observation, input)
        }

        fn __as_passed(&self, observation: [T; P]) -> Option<[T; P]> {
            self.window.current$(.$field)?.__as_passed(observation)
        }
    };
}
pub(super) use forward_learning;
