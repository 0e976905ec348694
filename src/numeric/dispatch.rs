//! Choosing the instruction set at run time.
//!
//! A kernel is a function generic over [`Isa`], entered through [`dispatch!`]. It gets the CPU's
//! features only by being inlined into that entry, so everything between the entry and a lane
//! operation is `#[inline(always)]`, and none of it is a closure or an iterator adaptor's body.

use core::fmt;

use fearless_simd::{Level, Simd};

/// An instruction set that this CPU is known to have.
///
/// Engines choose [`SimdLevel::best`]. Equal seeds give equal bits at one level; levels differ in
/// rounding, and so may the system's `exp` and `ln` on another machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct SimdLevel(Tier);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Tier {
    Baseline,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    #[cfg(target_arch = "x86_64")]
    Avx512,
    /// Lanes in plain Rust, as a check on the others.
    #[cfg(test)]
    Portable,
}

impl SimdLevel {
    /// What every CPU of the target has: SSE2 on x86-64, NEON on AArch64, scalar code elsewhere.
    pub const BASELINE: Self = Self(Tier::Baseline);

    /// The fastest level available.
    pub fn best() -> Self {
        Self::available().last().unwrap_or(Self::BASELINE)
    }

    /// Every available level, slowest first. Without the `std` feature, these are the levels that
    /// the compile-time target features guarantee.
    pub fn available() -> impl Iterator<Item = Self> {
        #[cfg_attr(not(target_arch = "x86_64"), expect(unused_variables))]
        let cpu = Level::try_detect().unwrap_or(Level::baseline());
        [
            #[cfg(test)]
            Some(Tier::Portable),
            Some(Tier::Baseline),
            #[cfg(target_arch = "x86_64")]
            cpu.as_avx2().map(|_| Tier::Avx2),
            #[cfg(target_arch = "x86_64")]
            cpu.as_avx512().map(|_| Tier::Avx512),
        ]
        .into_iter()
        .flatten()
        .map(Self)
    }

    #[cfg(all(not(test), avx2_only))]
    #[inline]
    pub(crate) fn require_avx2(self) {
        assert!(
            self.0 != Tier::Baseline || Self::best() != self,
            "these tests were built for AVX2"
        );
    }

    pub(crate) fn tier(self) -> Tier {
        self.0
    }
}

impl fmt::Display for SimdLevel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(dispatch!(@each *self, I => I::NAME))
    }
}

/// An instruction set as a type.
///
/// Only [`dispatch!`] names the implementors, and only after a [`SimdLevel`] has vouched for one.
/// Code instantiated with an `Isa` therefore runs only on a CPU that has it.
pub trait Isa: Simd {
    const NAME: &str;
    const IS_X86: bool = matches!(Self::NAME.as_bytes(), b"SSE2" | b"AVX2" | b"AVX-512");
    const IS_AVX2: bool = matches!(Self::NAME.as_bytes(), b"AVX2");
    const IS_AVX512: bool = matches!(Self::NAME.as_bytes(), b"AVX-512");

    fn proof() -> Self;
}

#[cfg(not(scalar_kernels))]
macro_rules! impl_isa {
    ($isa:ty, $name:literal) => {
        impl Isa for $isa {
            const NAME: &str = $name;

            #[inline(always)]
            #[allow(unsafe_code, unused_unsafe)]
            fn proof() -> Self {
                // SAFETY: `dispatch!` alone instantiates code with this type, either for a baseline
                // that the target guarantees or under a `Tier` that `SimdLevel::available` made
                // after detecting the features, as `require_avx2` checks too. AVX-512 includes AVX2.
                unsafe { Self::assume_supported() }
            }
        }
    };
}

#[cfg(target_arch = "x86_64")]
impl_isa!(fearless_simd::Avx2, "AVX2");
#[cfg(target_arch = "x86_64")]
impl_isa!(fearless_simd::Avx512, "AVX-512");

#[cfg(all(any(target_arch = "x86", target_arch = "x86_64"), target_feature = "sse2"))]
pub(crate) use fearless_simd::Sse2 as Baseline;
#[cfg(all(any(target_arch = "x86", target_arch = "x86_64"), target_feature = "sse2"))]
impl_isa!(Baseline, "SSE2");

#[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
pub(crate) use fearless_simd::Neon as Baseline;
#[cfg(all(target_arch = "aarch64", target_feature = "neon"))]
impl_isa!(Baseline, "NEON");

#[cfg(all(target_arch = "wasm32", target_feature = "simd128"))]
pub(crate) use fearless_simd::WasmSimd128 as Baseline;
#[cfg(all(target_arch = "wasm32", target_feature = "simd128"))]
impl_isa!(Baseline, "SIMD128");

#[cfg(scalar_kernels)]
pub(crate) use fearless_simd::Fallback as Baseline;

#[cfg(any(test, scalar_kernels))]
impl Isa for fearless_simd::Fallback {
    const NAME: &str = "portable";

    #[inline(always)]
    fn proof() -> Self {
        Self::new()
    }
}

/// `dispatch!(level, I => body)` compiles `body` once for each instruction set, with `I` naming
/// it, and runs the copy for `level`. Under `avx2_only` there is one copy, unless `@each` asks for all.
macro_rules! dispatch {
    (@each $level:expr, $isa:ident => $body:expr) => {
        match $crate::numeric::SimdLevel::tier($level) {
            #[cfg(not(target_arch = "x86_64"))]
            $crate::numeric::Tier::Baseline => dispatch!(@enter $crate::numeric::Baseline, $isa, $body),
            // Inlined, its locals would take stack while another level's kernel runs.
            #[cfg(target_arch = "x86_64")]
            $crate::numeric::Tier::Baseline => {
                $crate::numeric::place::apart(|| dispatch!(@enter $crate::numeric::Baseline, $isa, $body))
            }
            #[cfg(target_arch = "x86_64")]
            $crate::numeric::Tier::Avx2 => dispatch!(@enter fearless_simd::Avx2, $isa, $body),
            #[cfg(target_arch = "x86_64")]
            $crate::numeric::Tier::Avx512 => dispatch!(@enter fearless_simd::Avx512, $isa, $body),
            #[cfg(test)]
            $crate::numeric::Tier::Portable => dispatch!(@enter fearless_simd::Fallback, $isa, $body),
        }
    };
    // For a kernel that uses no vector wider than AVX2's, and so needs no copy for AVX-512.
    (@narrow $level:expr, $isa:ident => $body:expr) => {{
        #[cfg(all(target_arch = "x86_64", not(test), not(avx2_only)))]
        {
            match $crate::numeric::SimdLevel::tier($level) {
                $crate::numeric::Tier::Baseline => {
                    $crate::numeric::place::apart(|| dispatch!(@enter $crate::numeric::Baseline, $isa, $body))
                }
                _ => dispatch!(@enter fearless_simd::Avx2, $isa, $body),
            }
        }
        #[cfg(not(all(target_arch = "x86_64", not(test), not(avx2_only))))]
        {
            dispatch!($level, $isa => $body)
        }
    }};
    (@enter $set:ty, $isa:ident, $body:expr) => {{
        type $isa = $set;
        fearless_simd::Simd::vectorize(
            <$isa as $crate::numeric::Isa>::proof(),
            #[inline(always)]
            || $body,
        )
    }};
    ($level:expr, $isa:ident => $body:expr) => {{
        // Each is the block's value, since a variable in between would cost a copy.
        #[cfg(any(test, not(avx2_only)))]
        {
            dispatch!(@each $level, $isa => $body)
        }
        #[cfg(all(not(test), avx2_only))]
        {
            $crate::numeric::SimdLevel::require_avx2($level);
            dispatch!(@enter fearless_simd::Avx2, $isa, $body)
        }
    }};
}
pub(crate) use dispatch;

/// Gives an expression a function of its own, with the features of the `I` in scope. The compiler
/// then simplifies it once and inlines the result, where `#[inline(always)]` would paste its many
/// layers into every use first. That cuts build times, and unoptimised stack frames.
macro_rules! shared {
    ($expression:expr) => {
        fearless_simd::Simd::vectorize(
            I::proof(),
            #[inline(always)]
            || $expression,
        )
    };
}
pub(crate) use shared;
