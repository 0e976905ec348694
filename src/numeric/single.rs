//! `f32` arithmetic for a processor whose doubles are emulated.
//!
//! The maths library computes many `f32` functions in doubles, and `core` has no square root or fused
//! multiply-add on stable Rust. Cortex-M gets those two as instructions, and the rest are the lanes'.

use super::Real;
#[cfg(cortex_m_fpu)]
use super::number::is_double;

/// `a * b + c`, in one instruction where there is one. The compiler cannot simplify that, so it is for
/// kernels without literal zeros and ones.
#[inline(always)]
pub(super) fn fused<T: Real>(a: T, b: T, c: T) -> T {
    #[cfg(cortex_m_fpu)]
    if !is_double::<T>() {
        let single = |x: T| f32::from_bits(x.to_pattern() as u32);
        let mut sum = single(c);
        // SAFETY: the target has this instruction, which touches only these registers and the
        // floating-point status flags.
        #[allow(unsafe_code)]
        unsafe {
            core::arch::asm!(
                "vfma.f32 {}, {}, {}", inout(sreg) sum, in(sreg) single(a), in(sreg) single(b),
                options(pure, nomem, nostack),
            );
        }
        return T::from_pattern(sum.to_bits().into());
    }
    a * b + c
}

#[cfg(soft_doubles)]
#[inline(always)]
pub(super) fn sqrt(x: f32) -> f32 {
    let root;
    #[cfg(not(cortex_m_fpu))]
    {
        root = num_traits::Float::sqrt(x);
    }
    // SAFETY: as in `fused`.
    #[cfg(cortex_m_fpu)]
    #[allow(unsafe_code)]
    unsafe {
        core::arch::asm!("vsqrt.f32 {}, {}", lateout(sreg) root, in(sreg) x, options(pure, nomem, nostack));
    }
    root
}

/// The methods of `Number` for `f32` that must not reach the maths library. The others have defaults
/// that are built on these.
#[cfg(soft_doubles)]
macro_rules! functions {
    () => {
        #[inline(always)]
        fn sqrt(self) -> Self {
            super::single::sqrt(self)
        }

        #[inline(never)]
        fn sin_cos(self) -> (Self, Self) {
            let (sin, cos) = super::Lanes::<f32, super::Baseline>::splat(self).sin_cos();
            (sin.sum(), cos.sum())
        }

        super::single::functions!(exp ln atan);
    };
    ($($name:ident)*) => {$(
        #[inline(never)]
        fn $name(self) -> Self {
            super::Lanes::<f32, super::Baseline>::splat(self).$name().sum()
        }
    )*};
}
#[cfg(soft_doubles)]
pub(super) use functions;
