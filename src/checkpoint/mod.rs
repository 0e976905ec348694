//! Saving a running filter, and resuming it.

mod archive;
mod bytes;
#[cfg(feature = "alloc")]
mod words;

pub use archive::Archive;
pub(crate) use archive::{Kind, remembered};
#[cfg(feature = "alloc")]
pub use words::Checkpoint;

use crate::Error;
use crate::numeric::mix;

const VERSION: u32 = 3;

const DAMAGED: Error = refusal("it is damaged, for its checksum is wrong");
const OTHER_ENGINE: Error = refusal("it comes from another kind of filter");
const FOREIGN: Error =
    refusal("it comes from a filter with another model, precision, size or setting");
const IMPOSSIBLE: Error = refusal("it holds a state that this filter could not be in");

const fn refusal(reason: &'static str) -> Error {
    Error::InvalidCheckpoint { reason }
}

/// Saves and resumes a streaming filter. On one build and SIMD level, a resumed filter gives the
/// same bits as one that never stopped.
///
/// ```
/// use statefold::{models::StochVol, prelude::*};
///
/// let model = StochVol::new(-1.3, 0.99, 0.1)?;
/// let mut filter = model.particle_filter::<256>(7);
/// filter.step([0.4])?;
/// let saved = filter.checkpoint();
///
/// let mut resumed = model.particle_filter::<256>(7);
/// resumed.restore(&saved)?;
/// assert_eq!(resumed.step([1.0])?, filter.step([1.0])?);
/// # Ok::<(), statefold::Error>(())
/// ```
pub trait Resume: Persist {
    /// The filter's present state.
    #[cfg(feature = "alloc")]
    fn checkpoint(&self) -> Checkpoint {
        Checkpoint::of(self.clone())
    }

    /// Takes on a saved state. Build this filter as the saved one was built.
    ///
    /// # Errors
    ///
    /// If the checkpoint is damaged, or comes from another engine, precision, size, model or
    /// setting. The filter is then exactly as it was.
    #[cfg(feature = "alloc")]
    fn restore(&mut self, checkpoint: &Checkpoint) -> Result<(), Error> {
        *self = checkpoint.restored(self.clone())?;
        Ok(())
    }

    /// Writes the present state to the start of `buffer`, and returns its length. It needs no
    /// allocator. It borrows the filter mutably only to spare a copy of it.
    ///
    /// # Errors
    ///
    /// [`Error::TooLarge`] gives the length that is needed, and the buffer is then untouched.
    fn checkpoint_into(&mut self, buffer: &mut [u8]) -> Result<usize, Error> {
        bytes::write(self, buffer)
    }

    /// Takes on what [`checkpoint_into`](Self::checkpoint_into) wrote. Other bytes may follow it.
    ///
    /// # Errors
    ///
    /// As for `restore`, and a write that was cut short counts as damage. The filter is then as it
    /// was, unless the bytes were forged along with their checksum: that leaves it to be `reset`.
    fn restore_from_bytes(&mut self, bytes: &[u8]) -> Result<(), Error> {
        bytes::read(self, bytes)
    }
}

impl<F: Persist> Resume for F {}

/// The same in every release, and on every CPU.
pub(crate) fn hash(start: u64, words: impl IntoIterator<Item = u64>) -> u64 {
    words.into_iter().fold(start, |hash, word| mix(hash ^ word))
}

/// One walk over a filter's state serves both directions, so the two cannot drift apart. Its order
/// is the stored format: to change it is to make a new version. A walk that is not reading must
/// leave the filter as it was.
pub trait Persist: Clone {
    const ENGINE: &'static str;
    fn persist(&mut self, archive: &mut Archive);
}
