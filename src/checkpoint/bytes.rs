//! A checkpoint in a caller's buffer: little-endian words, of which the last is a checksum.
//!
//! What stands for the model comes before the state. So it can be compared before anything is
//! overwritten, and no second filter is needed.

use super::archive::{Archive, Section};
use super::{DAMAGED, FOREIGN, IMPOSSIBLE, OTHER_ENGINE, Persist, VERSION, hash, refusal};
use crate::Error;

const MAGIC: u64 = u64::from_le_bytes(*b"statefld");
/// The first version that had this form.
const FIRST_VERSION: u32 = 2;
/// The magic word, the version, the engine, the identity, and the length of each section.
const HEADER: usize = 6;

type Word = [u8; 8];

fn checksum(words: &[Word]) -> u64 {
    hash(0, words.iter().copied().map(u64::from_le_bytes))
}

fn engine<F: Persist>() -> u64 {
    hash(0, F::ENGINE.bytes().map(u64::from))
}

pub(super) fn write<F: Persist>(filter: &mut F, buffer: &mut [u8]) -> Result<usize, Error> {
    let mut lengths = [0; 2];
    let identity = Archive::write(filter, VERSION, |section, _| lengths[section as usize] += 1);
    let (end, limit) = (HEADER + lengths[0] + lengths[1], buffer.len());
    let needed = (end + 1) * size_of::<Word>();
    let words = buffer.as_chunks_mut().0.get_mut(..=end);
    let words =
        words.ok_or(Error::TooLarge { quantity: "bytes for the checkpoint", needed, limit })?;

    let header =
        [MAGIC, VERSION.into(), engine::<F>(), identity, lengths[0] as u64, lengths[1] as u64];
    words[..HEADER].copy_from_slice(&header.map(u64::to_le_bytes));
    let (likeness, state) = words[HEADER..end].split_at_mut(lengths[0]);
    let mut sections = [likeness.iter_mut(), state.iter_mut()];
    Archive::write(filter, VERSION, |section, word| {
        sections[section as usize].next().into_iter().for_each(|place| *place = word.to_le_bytes());
    });
    words[end] = checksum(&words[..end]).to_le_bytes();
    Ok(needed)
}

pub(super) fn read<F: Persist>(filter: &mut F, bytes: &[u8]) -> Result<(), Error> {
    const CUT: Error = refusal("it is damaged, for it ends too soon");
    let words = bytes.as_chunks().0;
    let [magic, version, own_engine, identity, lengths @ ..] =
        words.first_chunk::<HEADER>().ok_or(CUT)?.map(u64::from_le_bytes);
    if magic != MAGIC {
        return Err(refusal("these bytes are not a checkpoint"));
    }
    let end = lengths[0].saturating_add(lengths[1]).saturating_add(HEADER as u64);
    let end = usize::try_from(end).ok().filter(|&end| end < words.len()).ok_or(CUT)?;
    if words[end] != checksum(&words[..end]).to_le_bytes() {
        return Err(DAMAGED);
    }
    let version = u32::try_from(version).ok().filter(|own| (FIRST_VERSION..=VERSION).contains(own));
    let version = version.ok_or(refusal("its version is newer than this release knows"))?;
    if own_engine != engine::<F>() {
        return Err(OTHER_ENGINE);
    }

    let (likeness, state) = words[HEADER..end].split_at(lengths[0] as usize);
    let sections = || [likeness, state].map(|words| words.iter().copied().map(u64::from_le_bytes));
    let [mut saved, _] = sections();
    let compared = Archive::walk(filter, version, false, &mut |section, own| match section {
        Section::Likeness => saved.next(),
        Section::State => Some(own),
    });
    if compared.identity != identity || compared.foreign || saved.next().is_some() {
        return Err(FOREIGN);
    }
    let mut saved = sections();
    let read =
        Archive::walk(filter, version, true, &mut |section, _| saved[section as usize].next());
    if read.invalid || saved[1].next().is_some() { Err(IMPOSSIBLE) } else { Ok(()) }
}
