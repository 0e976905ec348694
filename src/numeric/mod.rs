//! Numbers, SIMD lanes, random bits and storage: what every engine is built from.

mod continuous;
mod dispatch;
mod doubled;
mod dual;
pub(crate) mod flow;
mod generator;
#[cfg_attr(scalar_kernels, path = "lanes/lone.rs")]
mod lanes;
#[cfg(feature = "alloc")]
mod line;
pub(crate) mod matrix;
mod number;
mod offset;
pub(crate) mod packed;
pub(crate) mod place;
mod pruned;
mod real;
mod ring;
mod root;
pub(crate) mod rotation;
#[cfg(soft_doubles)]
mod single;
mod stationary;
mod storage;

pub use continuous::discretise;
pub use dispatch::SimdLevel;
pub(crate) use dispatch::{Baseline, Isa, Tier, dispatch, shared};
pub use dual::Dual;
pub use generator::Generator;
pub(crate) use generator::{NORMALS_PER_ROUND, Stream, WORDS, mix};
pub(crate) use lanes::Lanes;
#[cfg(target_arch = "x86_64")]
pub(crate) use lanes::Window;
pub(crate) use number::entries::Entries;
pub use number::field::RealFieldFn;
pub(crate) use number::special::STIRLING;
pub(crate) use number::{Format, widened};
pub use number::{Mask, Number};
pub use number::{Real, Wide};
pub(crate) use number::{is_double, polynomial};
pub(crate) use offset::Offset;
pub(crate) use pruned::Pruned;
pub(crate) use ring::Ring;
pub use root::check_covariance;
pub(crate) use root::{Ldl, check_remainder};
pub(crate) use stationary::stationary_law;
pub use stationary::{StationaryLaw, stationary, stationary_chain};
#[cfg(feature = "alloc")]
pub use storage::Heap;
#[cfg(not(scalar_kernels))]
pub(crate) use storage::InlineTable;
pub(crate) use storage::{Column, GROUP, Table};
pub use storage::{Inline, Storage};
#[cfg(feature = "alloc")]
pub(crate) use {lanes::LaneMask, line::Line};

/// Public in a private module, so that other crates cannot implement the traits that require it.
pub(crate) mod sealed {
    pub trait Sealed {}
}

/// The smallest of the `values` with at least `probability` of them at or below it.
#[cfg(feature = "alloc")]
pub(crate) fn quantile(values: &mut [f64], probability: f64) -> Option<f64> {
    let rank = (-Number::floor(-probability * values.len() as f64) as usize).max(1);
    (rank <= values.len()).then(|| *values.select_nth_unstable_by(rank - 1, f64::total_cmp).1)
}
